_target_: jointpp.experiments.longitudinal.effects
replicates: 300
rate: 15
subjects: 300
