name: contrasts
fit: null  # a saved fit; without one, the data are fitted first
classes: []  # your own classes that a saved fit used, as module.Class
by: ???  # a category, or values such as {age:[50,70]}
points: null  # by default, the average over the domain
of: null  # the part: response by default, or intensity, terminal, response[bili]
since: null  # compare the changes since this point
survivors: false
level: 0.95
original: false  # whether to undo data.transform before averaging
ratio: false  # of the means, in place of their difference
method: auto  # of the errors: or sandwich, observed, outer_product
