_target_: jointpp.experiments.follow_up.responses
replicates: 200
subjects: 300
