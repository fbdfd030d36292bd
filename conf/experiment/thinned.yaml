_target_: jointpp.experiments.sampling.thinned
replicates: 100
curves: [life_expectancy, temperature, wages]
subjects: 200
