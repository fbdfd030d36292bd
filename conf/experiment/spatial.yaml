_target_: jointpp.experiments.spatial.recovery
replicates: 100
basis: [radial, tensor]
subjects: [50, 200]
