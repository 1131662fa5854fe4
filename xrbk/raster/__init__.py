"""The mathematics of filling one window of pixels, in single precision and without dask."""
