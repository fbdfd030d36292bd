"""The distributions that a response can have, given its linear predictor."""
