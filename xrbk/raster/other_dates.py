"""This module predicts each date of a series of images from the other dates.

Each image is split into its mean and *bands* of detail, one for each spatial scale (see `bands`):

    image(t) = date mean(t) + Σ_k band_k(t).

In band k, the values of one cell on all dates are a vector x ~ N(0, C_k). Each band has its own
covariance between dates, because fine texture and broad weather persist in different ways. Each
date of a cell is kriged from its other dates, in two rounds:

1. From the dates on which that cell was observed.
2. From all other dates, with their gaps filled by the first round. By then the filled values are
   worth using, since they also carry what was observed around each gap.

A date's own pixels give its mean, but are left out of the kriging of its bands. `stack` adds what
they say. Two simpler predictors are here too, which treat each pixel alone: `krige_pixel_series`
and `interpolate_in_time`.

``values`` and the mask ``observed`` have the shape (date, row, column), in the order of time. The
values are in single precision, and NaN in the gaps. *Floor* k is the grid of band k, with cells 2^k
pixels wide. The constants here were set by judgement, on the stacks of benchmarks/cubes.py.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from xrbk._support import Array
from xrbk.raster.bands import join_bands, observed_cells, split_into_bands
from xrbk.raster.course import Course
from xrbk.raster.date_means import DateMeans
from xrbk.raster.dates import (
    Calendar,
    covariance_between_dates,
    krige_from_other_dates,
    semivariances,
)
from xrbk.raster.floors import halved
from xrbk.raster.smooth_fill import fill_smoothly, initial_fill

_VARIOGRAM_PIXELS = 4000  # at most so many give the variogram of the pixels' series
# The prior variance of a pixel's mean, over the sill. It is large, to approach ordinary kriging.
_PIXEL_MEAN_VARIANCE = 100.0
# In median steps between dates. A straight line over a longer span would cut across a season.
_LONGEST_LINE = 8
_LINE_FADE_POWER = 4  # how sharply a line loses its weight at about that span
_LINE_SEARCH_DATES = 2 * _LONGEST_LINE  # to either side, for a line's ends


class TemporalPrediction(NamedTuple):
    """A TemporalPrediction is each date as the other dates predict it, with its uncertainty."""

    mean: Array  # (date, row, column), without gaps
    # The first round's kriging variances. Item k is that of band k, on floor k. The exception is
    # band 0, whose variances are averaged on to floor 1.
    band_variances: list[Array]
    date_means: DateMeans
    fine_squares: list[Array]  # for each date, the mean square of the predicted band 0, on floor 1
    by_course: dict[int, Array] | None = None  # for each date that saw nothing, its smooth course


def predict_from_other_dates(
    values: Array, observed: Array, calendar: Calendar, course: Course | None = None
) -> TemporalPrediction:
    """Predict every pixel of every date, by the module's two rounds."""
    observed_by_band = observed_cells(observed)

    # Only images without gaps can be split. The cells that were not observed are then ignored.
    bands, date_means = split_into_bands(initial_fill(values, observed, calendar))
    band_variances = _krige_from_observed_dates(bands, observed_by_band, calendar)
    filled = join_bands(bands, DateMeans.of(date_means, observed, calendar).own)
    # This restores the observed pixels, and carries their residuals into the gaps.
    for filled_image, image in zip(filled, values, strict=True):
        filled_image += fill_smoothly(image - filled_image)

    by_course = _course_on_empty_dates(filled, observed, calendar, course) if course else None

    bands, date_means = split_into_bands(filled)
    _krige_from_all_dates(bands, observed_by_band, calendar)
    completed = DateMeans.of(date_means, observed, calendar)
    fine_squares = [halved(np.square(detail)) for detail in bands[0]]
    mean = join_bands(bands, completed.own)
    return TemporalPrediction(mean, band_variances, completed, fine_squares, by_course)


def _course_on_empty_dates(
    filled: Array, observed: Array, calendar: Calendar, course: Course
) -> dict[int, Array]:
    """Return the smooth course through the filled dates, on each date that has no data."""
    seen_shares = observed.mean(axis=(1, 2))
    has_data = seen_shares > 0
    if has_data.all() or not has_data.any():
        return {}
    times = calendar.times
    weights = np.zeros((np.count_nonzero(~has_data), len(times)), np.float32)
    weights[:, has_data] = course.weights(times[has_data], seen_shares[has_data], times[~has_data])[
        0
    ]
    images = np.tensordot(weights, filled, 1)
    # In a long break the course gives way to the bands, which know the seasons better.
    for image, date in zip(images, np.flatnonzero(~has_data), strict=True):
        span = 2 * abs(times[has_data] - times[date]).min() / calendar.step
        image += (1 - _line_weight(span)) * (filled[date] - image)
    return dict(zip(np.flatnonzero(~has_data).tolist(), images, strict=True))


def leave_one_out_mean(covariance: Array, values: Array) -> Array:
    """Return each date's conditional mean given all the others, for values without gaps.

    ``values`` and the result have the shape (date, cell). For one cell's x ~ N(0, C), with the
    precision P = C⁻¹,

        E[x_t given the rest] = x_t - (P x)_t / P_tt.
    """
    precision = np.linalg.inv(covariance)
    scaled_precision = (precision / precision.diagonal()[:, None]).astype(np.float32)
    residuals = scaled_precision @ values
    return np.subtract(values, residuals, out=residuals)


def _krige_from_observed_dates(
    bands: Sequence[Array], observed_by_band: Sequence[Array], calendar: Calendar
) -> list[Array]:
    """Overwrite the bands with the first round's means, and return its variances."""
    variances = []
    for floor, (band, observed) in enumerate(zip(bands, observed_by_band, strict=True)):
        observations = _observations_by_cell(band, observed)
        covariance = covariance_between_dates(observations, calendar)
        mean, variance = krige_from_other_dates(covariance, observations)
        band[:] = mean.reshape(band.shape)
        variance = variance.reshape(band.shape)
        # The standard errors need nothing finer than floor 1, which takes a quarter of the memory.
        variances.append(halved(variance) if floor == 0 else variance)
    return variances


def _krige_from_all_dates(
    bands: Sequence[Array], observed_by_band: Sequence[Array], calendar: Calendar
) -> None:
    """Overwrite the bands with the second round's means. Only observed cells give each C_k."""
    for band, observed in zip(bands, observed_by_band, strict=True):
        covariance = covariance_between_dates(_observations_by_cell(band, observed), calendar)
        mean = leave_one_out_mean(covariance, band.reshape(len(band), -1))
        band[:] = mean.reshape(band.shape)


def _observations_by_cell(band: Array, observed: Array) -> Array:
    """Return a band in the shape (date, cell), with NaN where it was not observed."""
    return np.where(observed, band, np.nan).reshape(len(band), -1)


def krige_pixel_series(values: Array, calendar: Calendar) -> Array:
    """Krige each value from the other observed dates of its own pixel, as (date, row, column).

    All pixels share one stationary variogram in time, and each has its own unknown mean.
    """
    series = values.reshape(len(values), -1)
    stride = series.shape[1] // _VARIOGRAM_PIXELS + 1
    covariance = calendar.fit_covariance(*semivariances(series[:, ::stride]))
    correlation = covariance / covariance[0, 0]
    mean = krige_from_other_dates(correlation + _PIXEL_MEAN_VARIANCE, series)[0]
    return mean.reshape(values.shape)


def interpolate_in_time(
    values: Array, observed: Array, calendar: Calendar, date: int, fallback: Array
) -> Array:
    """Return one date (row, column) from straight lines between each pixel's neighbours in time.

    A line gives way to the image ``fallback`` as its span grows, and wholly where it lacks an end.
    """
    earlier_dates = range(date - 1, -1, -1)
    later_dates = range(date + 1, len(values))
    before, lag_before = _nearest_observation(values, observed, calendar, date, earlier_dates)
    after, lag_after = _nearest_observation(values, observed, calendar, date, later_dates)
    span = lag_before + lag_after
    line = (before * lag_after + after * lag_before) / span
    line_weight = _line_weight(span / calendar.step)
    adjustment = np.nan_to_num(line_weight * (line - fallback))
    return fallback + adjustment.astype(np.float32)


def _line_weight(span: Array) -> Array:
    """Return how far an interpolation is trusted across a span, which is in steps between dates."""
    return np.exp(-((span / _LONGEST_LINE) ** _LINE_FADE_POWER))


def _nearest_observation(
    values: Array, observed: Array, calendar: Calendar, date: int, other_dates: range
) -> tuple[Array, Array]:
    """Return each pixel's first observation among ``other_dates``, and its time from ``date``.

    Both are NaN for a pixel that has none among the first `_LINE_SEARCH_DATES`.
    """
    value = np.full(values.shape[1:], np.nan, np.float32)
    lag = np.full(values.shape[1:], np.nan, np.float32)
    # Nearer dates come later, and overwrite the further ones.
    for other_date in reversed(other_dates[:_LINE_SEARCH_DATES]):
        time_apart = abs(calendar.times[other_date] - calendar.times[date])
        np.copyto(value, values[other_date], where=observed[other_date])
        np.copyto(lag, time_apart, where=observed[other_date])
    return value, lag
