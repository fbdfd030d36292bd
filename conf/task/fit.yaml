name: fit
bootstrap: 0  # replicates
bootstrap_method: subjects  # or wild, or parametric
derivative: 0  # with 1 or 2, derivatives.csv has the curves' slopes or accelerations
# The question that report.html answers.
by: null  # a covariate, or values such as {age:[50,70]}; by default, the first covariate
points: null  # by default, the last time that is well observed
of: null  # the outcome, such as terminal or response[bili]
since: null  # compare the changes since this point
survivors: false
original: false  # whether to undo data.transform before averaging
ratio: null  # true or false; by default, ratios for rates, counts and geometric means
