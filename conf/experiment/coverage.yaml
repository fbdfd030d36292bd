_target_: jointpp.experiments.coverage.coverage
replicates: 200
design: [50 subjects, 300 subjects, 10 clusters, 30 clusters, informative weights, ten surveys]
