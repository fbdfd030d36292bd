name: covariance_surface
fit: null  # a saved fit; without one, the data are fitted first
classes: []  # your own classes that a saved fit used, as module.Class
points: null  # an even grid by default
of: null  # the part: response by default, or intensity, response[bili]
