"""Sparse symmetric matrices: ordering, Cholesky factor and selected inverse. Private."""
