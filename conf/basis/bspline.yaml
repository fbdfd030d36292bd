_target_: jointpp.BSpline
knots: 5  # interior knots: a count, or their positions
degree: 3
