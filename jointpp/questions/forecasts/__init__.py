"""What a fitted model says of single subjects: curves, forecasts and residuals."""
