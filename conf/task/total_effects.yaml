name: total_effects
fit: null  # a saved fit; without one, the data are fitted first
classes: []  # your own classes that a saved fit used, as module.Class
