name: fit
bootstrap: 0  # replicates
bootstrap_method: subjects  # or wild, or parametric
