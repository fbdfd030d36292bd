# @package _global_
# The auctions, with the settings of section 6 of the paper.
data:
  _target_: jointpp.datasets.palm
  path: ???
components: [2, 3]
smoothing: [1.0e-4, 1.0e-4, 1.0e-6, 1.0e-4]
