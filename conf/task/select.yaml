name: select
maximum: null  # such as [4, 4], to fit every pair up to that; by default the counts go as high as the data ask
folds: 5  # or loo
# The question that report.html answers.
by: null  # a covariate, or values such as {age:[50,70]}; by default, the first covariate
points: null  # by default, the last time that is well observed
of: null  # the outcome, such as terminal or response[bili]
since: null  # compare the changes since this point
survivors: false
original: false  # whether to undo data.transform before averaging
ratio: null  # true or false; by default, ratios for rates, counts and geometric means
