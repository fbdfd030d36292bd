_target_: jointpp.Gamma
