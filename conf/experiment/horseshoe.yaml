_target_: jointpp.experiments.maps.horseshoe
replicates: 20
basis: [mesh, radial]
