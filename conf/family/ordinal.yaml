_target_: jointpp.Ordinal
