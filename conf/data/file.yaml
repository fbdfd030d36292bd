# The arguments of jointpp.read_events.
_target_: jointpp.read_events
path: ???
subject: ???  # a column, or null if all the rows are one survey
point: ???
response: ???  # a column, a list of them, or null if nothing was measured
variable: null
trials: null  # a column of the trials behind each response, or one for each response
where: null  # values by column
domain: null
outside: null  # or drop
subjects: null  # a file, or a list of files that are joined by id
subjects_id: null
subjects_where: null  # values by column of the subjects table
start: null  # a column, or first
end: null  # a column, or one closing date
window: null  # in the plane, a column of each subject's own geometry
crs: null  # such as EPSG:4326
terminal: null  # why follow-up ended, or a date of death
causes: null  # its values that are events, or a name for each
censored: null  # its values that mean no event
last_seen: null  # when each subject was last known to be free of the terminal event
covariates: null
incomplete: null  # or drop, for the subjects who lack a covariate
varying: null  # covariates that change from visit to visit
maps: null  # a file of cells, or GeoTIFF files by name
categorical: null
scheduled: null  # a column, first, or all
cluster: null  # a column whose groups of subjects are the independent units
sampling_weights: null  # a column of each subject's weight
transform: null  # one, or one for each response
untransformable: null  # or missing, for the values where the transform is undefined
time_unit: null
origin: null  # a date, start, or a column such as the date of birth
words: null  # what a subject and an event are called
decimal: null
dayfirst: null
encoding: null
sheet: null
