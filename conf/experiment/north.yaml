_target_: jointpp.experiments.maps.north
replicates: 60
basis: radial
subjects: 100
