"""This module fills gaps quickly and roughly, to give `other_dates` complete images to start from.

One image is filled from its own block means, which are filled in the same way. A series of images
is taken as

    value(date, pixel) = pattern(pixel) + a smooth departure(date, pixel),

and the two parts are estimated in turns, as in a median polish but with means. Where the dates
span a cycle of seasons, each pixel's pattern also swings with it, by its own sine wave.

An image has the shape (row, column), and a series has (date, row, column). Gaps are NaN.
"""

from __future__ import annotations

import numpy as np

from xrbk._support import Array
from xrbk.raster.dates import Calendar
from xrbk.raster.floors import blurred, doubled, halved

# Rounds in which a date's departure is a constant, and then a smooth image. Set by judgement.
_CONSTANT_ROUNDS = 3
_SMOOTH_ROUNDS = 2
_SEASONAL_ROUNDS = 4
_SWING_PRIOR_DATES = 1  # the weight of "no swing" at a pixel


def fill_smoothly(image: Array) -> Array:
    """Return an image whose gaps hold its own smoothed values. One without data becomes zero."""
    gaps = np.isnan(image)
    if not gaps.any() or gaps.all():
        return np.nan_to_num(image)
    if image.shape == (2, 2):  # it cannot be halved any further
        return np.where(gaps, image[~gaps].mean(), image)
    return np.where(gaps, _smoothed(image, gaps), image)


def initial_fill(values: Array, observed: Array, calendar: Calendar) -> Array:
    """Return a series without gaps: the persistent pattern, plus each date's filled departure."""
    filled = np.empty_like(values)
    filled[:] = _persistent_pattern(values, observed)
    if calendar.period:
        filled += _seasonal_swing(values - filled, observed, calendar.times / calendar.period)
    for image, filled_image in zip(values, filled, strict=True):
        filled_image += fill_smoothly(image - filled_image)
    return filled


def _seasonal_swing(departures: Array, observed: Array, cycles: Array) -> Array:
    """Return each pixel's sine wave on each date, apart from the wave that all pixels share.

    Without it, a winter that hides half a scene would be taken to be like the half that is seen.
    """
    angles = 2 * np.pi * cycles
    terms = np.column_stack([np.ones(len(angles)), np.cos(angles), np.sin(angles)]).astype(
        np.float32
    )
    mask = observed.reshape(len(terms), -1)
    series = np.where(mask, departures.reshape(mask.shape), np.float32(0))
    products = (terms[:, :, None] * terms[:, None, :]).reshape(len(terms), -1)
    gram = (mask.T.astype(np.float32) @ products).reshape(-1, 3, 3)
    inverse_gram = np.linalg.inv(gram + _SWING_PRIOR_DATES * np.eye(3, dtype=np.float32))

    swing = np.zeros_like(series)
    for _ in range(_SEASONAL_ROUNDS):
        offsets = np.sum(series - swing, axis=1, where=mask) / np.maximum(mask.sum(axis=1), 1)
        moments = (mask * (series - offsets[:, None].astype(np.float32))).T @ terms
        swing = terms @ np.einsum("pij,pj->ip", inverse_gram, moments)
    return swing.reshape(departures.shape)


def _smoothed(image: Array, gaps: Array) -> Array:
    """Return a smooth image without gaps, from the observed means of blocks of 2 x 2 cells."""
    zero_filled_mean = halved(np.where(gaps, np.float32(0), image))
    observed_share = halved(~gaps)
    block_means = np.full_like(zero_filled_mean, np.nan)
    np.divide(zero_filled_mean, observed_share, out=block_means, where=observed_share > 0)
    return doubled(blurred(fill_smoothly(block_means)), image.shape)


def _persistent_pattern(values: Array, observed: Array) -> Array:
    """Return the image (row, column) that all dates share, once their departures are taken off.

    A plain mean over the dates would show the edges of each date's clouds.
    """
    date_counts = observed.sum(axis=0, dtype=np.float32)
    date_counts[date_counts == 0] = np.nan  # such a pixel is filled from its neighbours
    dates_with_data = np.flatnonzero(observed.any(axis=(1, 2)))
    pattern = np.zeros_like(date_counts)
    for round_number in range(_CONSTANT_ROUNDS + _SMOOTH_ROUNDS):
        residual_sum = np.zeros_like(pattern)
        for date in dates_with_data:
            residual = values[date] - pattern
            if round_number < _CONSTANT_ROUNDS:
                residual -= residual[observed[date]].mean()
            else:
                residual -= _smoothed(residual, ~observed[date])
            np.add(residual_sum, residual, out=residual_sum, where=observed[date])
        pattern = fill_smoothly(pattern + residual_sum / date_counts)
    return pattern
