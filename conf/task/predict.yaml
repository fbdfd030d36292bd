name: predict
fit: ???  # a saved fit
points: null  # an even grid by default
history_until: null
interval: null  # for the expected number of events; by default the domain after history_until
level: 0.95
classes: []  # your own classes that the fit used, as module.Class
method: auto  # of the errors: or sandwich, observed, outer_product
