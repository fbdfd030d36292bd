_target_: jointpp.experiments.spatial.recovery
replicates: 60
basis: [radial, tensor]
subjects: [50, 200]
