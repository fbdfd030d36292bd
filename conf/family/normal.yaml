_target_: jointpp.Normal
