_target_: jointpp.experiments.sampling.one_survey
replicates: 200
beta: [0, 1.5]
points: 150
