name: means
fit: null  # a saved fit; without one, the data are fitted first
classes: []  # your own classes that a saved fit used, as module.Class
points: null  # by default, the average over the domain
by: null  # a category, a list of them, or values such as {age:[50,70]}
of: null  # the part: response by default, or intensity, terminal, response[bili]
survivors: false
derivative: 0  # or 1 for the slope along time, or 2 for the acceleration
level: 0.95
original: false  # whether to undo data.transform before averaging
method: auto  # of the errors: or sandwich, observed, outer_product
