_target_: jointpp.Binomial
