"""Maximising the penalised likelihood, and choosing its tuning values."""
