_target_: jointpp.experiments.outcomes.families
replicates: 40
family: [bernoulli, poisson, negative_binomial, censored]
subjects: 2000
