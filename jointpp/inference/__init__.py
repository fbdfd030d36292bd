"""How sure the estimates are, and whether the model suits the data: covariances, tests, residuals and checks."""
