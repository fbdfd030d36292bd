_target_: jointpp.experiments.paper.independence
replicates: 500
rate: 30
subjects: 200
correlation: [0, 0.2, 0.7]
