"""Answers to the questions that a study asks: means, contrasts, totals, total effects, tests and validation."""
