"""This package has the compiled loops that evaluate the basis functions at millions of points.

Each function is zero beyond a short distance from its knot, so a point meets only a few of them.
`grid` divides space into cells, `cells` lists the knots that reach each cell, and `overlaps` finds
the pairs of knots that interact. `points` sorts points into the cells. `passes` then goes through
the cells to form sums or predictions, using the dense steps of `table` and `quarters`, which are
written with the vector instructions of `simd`.
"""
