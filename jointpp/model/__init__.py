"""The statistical model, as torch modules: an ordered collection of parts, and one distribution of their scores.

Shapes use n for subjects, q for basis functions, c for covariate columns and p for scores.
"""
