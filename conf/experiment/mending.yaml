_target_: jointpp.experiments.mending.mending
replicates: 200
scenario: [correct, recall, rhythm]
subjects: 300
