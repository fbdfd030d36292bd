name: predict
fit: ???  # a saved fit
points: null  # a list, or a file that may have covariates too; an even grid by default
history_until: null
interval: null  # for the expected counts and sums; by default the domain after history_until
ahead: null  # or this long after the end of each subject's history
sums: false  # whether to forecast the sums of the responses too
level: 0.95
classes: []  # your own classes that the fit used, as module.Class
method: auto  # of the errors: or sandwich, observed, outer_product
