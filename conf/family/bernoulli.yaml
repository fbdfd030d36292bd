_target_: jointpp.Bernoulli
