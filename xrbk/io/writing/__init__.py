"""Labelling results, and writing them as maps or into archives."""
