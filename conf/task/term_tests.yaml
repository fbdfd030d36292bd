name: term_tests
fit: null  # a saved fit; without one, the data are fitted first
classes: []  # your own classes that a saved fit used, as module.Class
method: auto  # of the errors: or sandwich, observed, outer_product
