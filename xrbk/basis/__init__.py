"""Geometry, lattices, levels and the index that the kernels read. Private."""
