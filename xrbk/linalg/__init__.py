"""This private package solves with the sparse, symmetric matrix M of the kriging equations.

`pattern` stores such matrices. `dissection` orders the unknowns and `symbolic` lays out the factor,
once for each basis. `cholesky` then factorises any matrix on that pattern, with the dense steps of
`fronts` and `substitution`. The other modules manage LAPACK, threads and memory for them.
"""
