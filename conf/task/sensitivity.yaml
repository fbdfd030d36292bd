name: sensitivity
fit: null  # a saved fit; without one, the data are fitted first
classes: []  # your own classes that a saved fit used, as module.Class
shifts: ???  # of the response at unplanned visits, such as [0,0.1,0.2]
by: null  # a covariate with two groups, or two of its values such as {arm:[placebo,high]}
points: null  # by default, the average over the domain
since: null  # compare the changes since this point
of: null  # one of several responses
level: 0.95
original: false  # whether to undo data.transform before averaging
method: auto  # of the errors: or sandwich, observed, outer_product
