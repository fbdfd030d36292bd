_target_: jointpp.experiments.crossed.study.crossed
replicates: 100
replay: null  # the number of one draw, to see its features and its faults
