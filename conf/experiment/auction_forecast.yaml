# @package _global_
defaults:
  - override /data: palm

experiment:
  _target_: jointpp.experiments.auction.forecasts
  uses_data: true  # it is given a fit to the data group's events
  folds: 10
  history_until: 5
