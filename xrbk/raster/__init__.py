"""This package holds the mathematics of filling and refining one window of a regular grid.

A *window* is a box of pixels that fits in memory. Everything here works on plain arrays, mostly in
single precision, and knows nothing of xarray or dask. The layers above cut a scene into windows.

To fill one image:
    `floors` halves and doubles images, and `grain` estimates their local anisotropy.
    `relax` solves for the gaps at one resolution, and `pyramid` does so from coarse to fine.

To fill a time series of images:
    `dates` estimates the covariance between dates, and `bands` splits the images by scale.
    `other_dates` predicts each date from the others, starting from `smooth_fill`.
    `stack` adds each date's interpolated residuals, and `never_observed` fills what remains.
    `spikes` finds outliers in time.

To give standard errors:
    `errors` models them. `rehearsal` cross-validates a fill, and `calibration` fits the model.

To go from cell means to finer pixels:
    `refining` does area-to-point kriging.
"""
