"""Zarr stores: where they are, what they hold, and how to replace one safely."""
