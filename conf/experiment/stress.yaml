_target_: jointpp.experiments.stress.stress
replicates: 1000
replay: null  # the number of one draw, to see it in full
