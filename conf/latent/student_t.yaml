_target_: jointpp.StudentT
df: null  # estimated
