_target_: jointpp.TensorBSpline
knots: 3  # interior knots on both axes, or a pair
degree: 3
