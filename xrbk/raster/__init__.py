"""This package holds the mathematics of filling, gridding and refining one window of a grid.

A *window* is a box of pixels that fits in memory. Everything here works on plain arrays, mostly in
single precision, and knows nothing of xarray or dask. The layers above cut a scene into windows.

To fill one image:
    `floors` halves and doubles images, and `grain` estimates their local anisotropy.
    `relax` solves for the gaps at one resolution, and `pyramid` does so from coarse to fine.
    `poles` solves them again around a pole of the globe.

To fill a time series of images:
    `dates` estimates the covariance between dates, and `bands` splits the images by scale.
    `other_dates` predicts each date from the others, starting from `smooth_fill`.
    `stack` adds each date's interpolated residuals, and `never_observed` fills what remains.
    `date_means` says how far a sliver of data tells a date's mean.
    `pixel_spread` finds the pixels that the other dates predict badly.
    `isolation` finds the places that lie far from the bulk of a date's data.
    `stack_errors` gives the standard errors, and `spikes` finds outliers in time.
    `course` smooths each pixel's series, and so predicts between and beyond the dates.

To interpolate scattered points to the nodes of a grid:
    `cell_sums` sums them by cell, and `links` joins the nodes around any barrier.
    `node_system` solves the kriging equations, and `point_fill` blends a few solutions.

To give standard errors:
    `errors` models them, and `calibration` fits the model.
    `rehearsal` cross-validates a fill, on the pixels that `hiding` or `hiding_dates` choose.
    For points, `point_rehearsal` cross-validates on the cells that `point_trial` hides,
    `noisy_calibration` fits the model, and `near_data` corrects it beside the data.
    `point_limits` holds it to rules far from the data.
    `correlation` says how the errors go together, for draws and regional means.

To go from cell means to finer pixels:
    `cell_axes` places targets among the cells, and `area_to_point` kriges them.
    `refining` rehearses that, and `refining_errors` carries its error over to any rectangle.
    `keeping_means` keeps the cells' means within bounds.
"""
