"""The terms that a linear predictor is the sum of, and the columns that the terms are built from.

Every term is a sum of products of the form

    (a column that describes the subject)  ×  (a coefficient)  ×  (a column that describes the point).

A term lists its products as `Block`s. It knows nothing of the other terms, nor of where its columns will stand in a
design matrix: `design.Layout` works that out.
"""
