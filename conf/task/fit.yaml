name: fit
bootstrap: 0  # replicates
bootstrap_method: subjects  # or wild, or parametric
derivative: 0  # with 1 or 2, derivatives.csv has the curves' slopes or accelerations
