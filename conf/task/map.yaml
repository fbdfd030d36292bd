name: map
fit: null  # a saved fit; without one, the data are fitted first
classes: []  # your own classes that a saved fit used, as module.Class
by: null  # a category, or values such as {depth:[100,200]}, with bands for each
of: null  # the part: response by default, or intensity, response[cod]
subject: null  # one subject, such as a year, in place of the population mean
cell: null  # the side of a cell, in the points' unit; by default that of the maps, or 1/200 of the region
original: false  # whether to undo data.transform before averaging
level: 0.95
method: auto  # of the errors: or sandwich, observed, outer_product
