# The arguments of jointpp.read_events.
_target_: jointpp.read_events
path: ???
subject: ???
point: ???
response: ???  # a column, a list of them, or null if nothing was measured
variable: null
where: null  # values by column
domain: null
outside: null  # or drop
subjects: null  # a file, or a list of files that are joined by id
subjects_id: null
subjects_where: null  # values by column of the subjects table
start: null
end: null
window: null  # in the plane, a column of each subject's own geometry
crs: null  # such as EPSG:4326
terminal: null  # why follow-up ended, or a date of death
causes: null  # its values that are events, or a name for each
censored: null  # its values that mean no event
covariates: null
varying: null  # covariates that change from visit to visit
maps: null  # a file of cells, or GeoTIFF files by name
categorical: null
scheduled: null  # a column, first, or all
cluster: null  # a column whose groups of subjects are the independent units
sampling_weights: null  # a column of each subject's weight
transform: null  # one, or one for each response
time_unit: null
origin: null  # a date, start, or a column such as the date of birth
decimal: null
dayfirst: null
encoding: null
sheet: null
