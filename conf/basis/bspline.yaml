_target_: jointpp.BSpline
knots: 5  # interior knots: a count, or their positions
degree: 3
periodic: false  # whether the two ends join, as for the time of day
