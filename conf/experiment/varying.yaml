_target_: jointpp.experiments.outcomes.varying
replicates: 100
subjects: 300
