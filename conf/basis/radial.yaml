_target_: jointpp.Radial
centres: 40  # a count, or [x, y] pairs
bandwidth: null
