_target_: jointpp.experiments.maps.horseshoe
replicates: 20
basis: [mesh, radial]
noise: [0.35, 0.5]  # its sd
