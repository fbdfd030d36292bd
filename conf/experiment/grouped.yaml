_target_: jointpp.experiments.centres.grouped
replicates: 200
subjects: 300
