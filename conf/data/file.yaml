# The arguments of jointpp.read_events.
_target_: jointpp.read_events
path: ???
subject: ???
point: ???
response: ???  # a column, or a list of them
variable: null
where: null  # values by column
domain: null
outside: null  # or drop
subjects: null
subjects_id: null
start: null
end: null
window: null  # in the plane, a column of each subject's own geometry
crs: null  # such as EPSG:4326
terminal: null  # why follow-up ended, or a date of death
censored: null  # its values that mean no event
covariates: null
varying: null  # covariates that change from visit to visit
categorical: null
scheduled: null
transform: null  # one, or one for each response
time_unit: null
origin: null
decimal: null
dayfirst: null
encoding: null
sheet: null
