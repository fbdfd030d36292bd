_target_: jointpp.experiments.robustness.robustness
replicates: 100
scores: [gaussian, t4, outliers]
subjects: 200
