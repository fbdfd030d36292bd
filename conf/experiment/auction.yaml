# @package _global_
defaults:
  - override /data: palm

experiment:
  _target_: jointpp.experiments.auction.standard_errors
  uses_data: true  # it is given a fit to the data group's events
  replicates: 200
