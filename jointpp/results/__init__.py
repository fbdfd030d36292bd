"""The fitted model as users meet it: `Fit`, its summary and its file."""
