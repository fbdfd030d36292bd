# @package _global_
defaults:
  - override /data: palm

experiment:
  _target_: jointpp.experiments.auction.forecasts
  folds: 10
  history_until: 5
