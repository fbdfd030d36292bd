name: validate
fit: null  # a saved fit; without one, the data are fitted first
classes: []  # your own classes that a saved fit used, as module.Class
history_until: ???  # one time, or a list
horizon: ???  # the time to reach, or a list
folds: null  # cross-validate by subject
of: null  # terminal, intensity for counts, or response for sums
against: null  # or cox, to compare forecasts of survival with a plain Cox model's
method: auto
