_target_: jointpp.Tweedie
power: null  # estimated unless it is given
