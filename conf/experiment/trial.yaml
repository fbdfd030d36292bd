_target_: jointpp.experiments.trial.trial
replicates: 300
curves: [false, true]  # random lines, or two estimated components with an effect curve
subjects: 300
