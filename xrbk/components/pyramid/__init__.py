"""Filling an evenly spaced grid with the pixels themselves as the unknowns."""
