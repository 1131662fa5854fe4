"""Geometry, knots, the cell index and the compiled kernels. Private."""
