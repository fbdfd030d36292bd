name: totals
fit: null  # a saved fit; without one, the data are fitted first
classes: []  # your own classes that a saved fit used, as module.Class
over: null  # [start,end], bounds, a map file, a file of cells or {depth:[100,200]}; by default each window
level: 0.95
area: null  # the column of that file with each cell's area, or one area for all
original: false  # whether to undo data.transform before averaging
method: auto  # of the errors: or sandwich, observed, outer_product
