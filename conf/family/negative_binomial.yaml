_target_: jointpp.NegativeBinomial
