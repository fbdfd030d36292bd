"""A fitted model, and everything that can be computed from it."""
