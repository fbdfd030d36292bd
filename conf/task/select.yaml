name: select
maximum: [4, 4]
folds: 5  # or loo
