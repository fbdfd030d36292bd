_target_: jointpp.experiments.follow_up.death
replicates: 200
everything: false  # true adds memory and a second response
subjects: 300
