_target_: jointpp.experiments.outcomes.curves
replicates: 200
curved: [false, true]
share: 0.5  # of the subjects who are treated
subjects: 300
