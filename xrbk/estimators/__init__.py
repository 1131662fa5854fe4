"""Estimation of the covariance parameters, and the automatic choice of a basis. Private.

`estimator` is the entry: it takes sufficient statistics, and runs the chosen method. REML and ML
are in `maximum`, which uses the Newton method in `optimize`. `automatic_basis` chooses the knots by
trial fits on a sample. The other modules each handle one special case.
"""
