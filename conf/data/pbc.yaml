# @package _global_
# A patient has about five unscheduled visits, which can support one intensity component at most.
data:
  _target_: jointpp.datasets.pbc
components: [1, 2]
