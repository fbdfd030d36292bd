"""The statistical model, as torch modules: some parts, and one distribution of all their scores.

A part is where its rows are, a density, and a list of terms. Shapes use n for subjects and p for scores.
"""
