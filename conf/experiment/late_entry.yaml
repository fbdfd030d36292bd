_target_: jointpp.experiments.trial.late_entry
replicates: 200
subjects: 600  # before the deaths that come ahead of entry
