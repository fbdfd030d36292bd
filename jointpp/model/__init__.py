"""The model as torch modules, and its Laplace marginal likelihood.

Shapes use n for subjects, q for basis functions, c for covariate columns, p = p₁ + p₂ for scores, and J for the
Gaussians that the score distribution mixes.
"""
