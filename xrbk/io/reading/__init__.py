"""From xarray's labels and attributes to plain arrays of numbers."""
