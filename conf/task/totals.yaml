name: totals
fit: null  # a saved fit; without one, the data are fitted first
classes: []  # your own classes that a saved fit used, as module.Class
over: null  # [start,end], bounds, a map file or a file of cells; by default each window
level: 0.95
original: false  # whether to undo data.transform before averaging
method: auto  # of the errors: or sandwich, observed, outer_product
