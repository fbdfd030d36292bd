_target_: jointpp.Poisson
