name: select
maximum: null  # such as [4, 4], to fit every pair up to that; by default the counts go as high as the data ask
folds: 5  # or loo
