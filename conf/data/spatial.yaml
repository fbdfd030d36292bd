# Simulated, on a region with a hole and an island.
_target_: jointpp.datasets.spatial_design
subjects: 200
rate: 30
correlation: 0.7
seed: ${seed}
