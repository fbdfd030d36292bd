_target_: jointpp.experiments.centres.centres
replicates: 200
centres: 20  # of ten patients each
