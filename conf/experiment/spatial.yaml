_target_: jointpp.experiments.spatial.recovery
replicates: 150
basis: [radial, tensor]
subjects: [50, 200]
