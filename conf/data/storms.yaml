_target_: jointpp.datasets.storms
projected: false  # true measures distances and areas on the Earth, and not in degrees
