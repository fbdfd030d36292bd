_target_: jointpp.Gaussian
