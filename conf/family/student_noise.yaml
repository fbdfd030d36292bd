_target_: jointpp.StudentNoise
df: null  # estimated unless it is given
