_target_: jointpp.experiments.follow_up.memory
replicates: 200
scenario: [poisson, rhythm, bursts, recall]  # or rhythm_unrelated, bursts_unrelated
subjects: 300
