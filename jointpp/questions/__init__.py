"""What can be asked of a fit: means, contrasts, totals and forecasts, and the `Solution` that answers."""
