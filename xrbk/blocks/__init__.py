"""The dask graphs. Private."""
