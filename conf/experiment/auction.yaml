# @package _global_
defaults:
  - override /data: palm

experiment:
  _target_: jointpp.experiments.auction.standard_errors
  replicates: 200
