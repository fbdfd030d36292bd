"""How sure the estimates are: standard errors, intervals, the independence test and the bootstrap."""
