"""What users call: `fit`, the `Fit` that it returns, mending, and saved fits."""
