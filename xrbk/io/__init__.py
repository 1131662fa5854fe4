"""Coordinates, CF metadata, Zarr stores and the saved formats. Private."""
