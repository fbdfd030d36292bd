"""The machinery: modes, the Laplace marginal, its gradient and its curvature, for any sum of log densities over rows.

A subject has covariates and scores e, and its curves have coefficients (1, covariates, e) · Θ. Each part of the model
owns some of Θ's columns, and its rows say where a log density looks at that curve. Nothing here knows what a part is.

Shapes use n for subjects, c for covariate columns, p for scores, q for one part's columns of Θ and Q for all of them,
and J for the Gaussians that the score distribution mixes.
"""
