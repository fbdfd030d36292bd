# Section 5 of the paper.
_target_: jointpp.datasets.paper_design
subjects: 200
rate: 30
alpha: 0.75
correlation: 0.7
seed: ${seed}
