"""This module finds *spikes*: outliers in time, such as a cloud that a mask missed.

A value's *neighbours* are the two observations before it and the two after it, at the same place.
With ``low`` and ``high`` the middle two of those four,

    excess    = max(value - high, low - value)
    deviation = |value - (low + high) / 2|.

A value is a spike if its excess is over five robust standard deviations, which are estimated from
the deviations. So a step, such as a harvest, is no spike, and one more spike among the neighbours
does no harm. In images, a spike that is several pixels wide takes its fainter surroundings with it.

Arrays have the shape (date, *places), in the order of time, and are NaN in the gaps.
"""

from __future__ import annotations

import numpy as np
from scipy import ndimage

from xrbk._support import Array

# These were set by judgement.
_SPIKE_THRESHOLD = 5.0  # in robust standard deviations
_PATCH_THRESHOLD = 2.0  # likewise, for a pixel that is connected to a wide spike
_PATCH_MARGIN = 2  # pixels around such a patch, for a cloud's thin edge
_MIN_OBSERVATIONS = 10  # in the whole array; with fewer, nothing is a spike
_SAMPLE_SIZE = 100_000  # at most so many deviations give a standard deviation

# For a standard normal z, the 75% quantile of |z| is 1.15.
_QUANTILE = 0.75
_NORMAL_QUANTILE = 1.15


def spikes(values: Array) -> Array:
    """Return a mask of the spikes, in the shape of ``values``.

    The search runs twice. The second is without the first's spikes, and without each date's overall
    offset. Those offsets can vary by far more than a faint spike, and would hide it.
    """
    observed = np.isfinite(values)
    if np.count_nonzero(observed) < _MIN_OBSERVATIONS:
        return np.zeros_like(observed)
    centred = (values - values[observed].mean()).astype(np.float32)
    strong_spikes = _find_spikes(centred, allow_noisy_dates=False)
    centred[strong_spikes] = np.nan
    _remove_date_offsets(centred)
    faint_spikes = _find_spikes(centred, allow_noisy_dates=True)
    return (strong_spikes | faint_spikes) & observed


def _remove_date_offsets(values: Array) -> None:
    """Subtract from each date, in place, its median departure from the places' means."""
    date_counts = np.isfinite(values).sum(axis=0)
    place_means = np.nansum(values, axis=0) / np.maximum(date_counts, 1)
    for image in values:
        departures = (image - place_means)[np.isfinite(image)]
        if len(departures):
            image -= np.median(departures)


def _find_spikes(values: Array, allow_noisy_dates: bool) -> Array:
    """Return a mask of the values whose excess is too large, and of the patches around them.

    With ``allow_noisy_dates``, a date is judged by its own standard deviation if that is larger
    than the one of all dates.
    """
    excess, deviation = _compare_with_neighbours(values)
    is_spike = np.zeros(values.shape, bool)
    pooled_scale = _robust_standard_deviation(deviation)
    if not pooled_scale > 0:
        return is_spike
    for date in range(len(values)):
        scale = pooled_scale
        if allow_noisy_dates:
            scale = max(pooled_scale, _robust_standard_deviation(deviation[date]))
        is_spike[date] = excess[date] > _SPIKE_THRESHOLD * scale
        if is_spike[date].ndim == 2:
            is_spike[date] |= _patches_around(is_spike[date], excess[date], scale)
    return is_spike


def _patches_around(is_spike: Array, excess: Array, scale: float) -> Array:
    """Return a mask (row, column) of the fainter patches that hold an image's wide spikes.

    A spike is wide if it has a pixel whose four adjacent pixels are spikes too.
    """
    cores = ndimage.binary_erosion(is_spike, border_value=1)
    if not cores.any():
        return cores
    patches = ndimage.binary_propagation(cores, mask=excess > _PATCH_THRESHOLD * scale)
    return ndimage.binary_dilation(patches, iterations=_PATCH_MARGIN)


def _robust_standard_deviation(deviations: Array) -> float:
    """Estimate a standard deviation from a quantile of absolute deviations, or return zero.

    Deviations of zero are left out, since dry days say nothing of how much the rain varies.
    """
    # An odd stride is less apt to keep meeting the same columns.
    stride = (deviations.size // _SAMPLE_SIZE + 1) | 1
    sample = deviations.ravel()[::stride]
    positive = sample[sample > 0]
    if len(positive) == 0:
        return 0.0
    return float(np.quantile(positive, _QUANTILE)) / _NORMAL_QUANTILE


def _compare_with_neighbours(values: Array) -> tuple[Array, Array]:
    """Return the excess and the deviation of each value, as the module defines them."""
    no_neighbours = np.full((2, *values.shape[1:]), np.nan, np.float32)

    # A pass forwards notes the two observations before each value, the nearer one first.
    earlier = np.empty((2, *values.shape), np.float32)
    neighbours = no_neighbours
    for date, image in enumerate(values):
        earlier[:, date] = neighbours
        neighbours = _with_nearer(neighbours, image)

    # A pass backwards has the two after it. To save memory, the results overwrite the notes.
    excess, deviation = earlier
    neighbours = no_neighbours
    for date in reversed(range(len(values))):
        image = values[date]
        excess[date], deviation[date] = _excess_and_deviation(image, earlier[:, date], neighbours)
        neighbours = _with_nearer(neighbours, image)
    return excess, deviation


def _with_nearer(neighbours: Array, image: Array) -> Array:
    """Update each place's last two observations (2, *places), wherever one more date has data."""
    return np.where(np.isnan(image), neighbours, [image, neighbours[0]])


def _excess_and_deviation(image: Array, before: Array, after: Array) -> tuple[Array, Array]:
    """Compare one date with its neighbours on both sides, which are (2, *places), nearest first.

    Missing neighbours are NaN. With neighbours on one side only, those are ``low`` and ``high``.
    """
    side_minima = np.array([np.fmin(*before), np.fmin(*after)])
    side_maxima = np.array([np.fmax(*before), np.fmax(*after)])
    # The middle two of four are the larger of the sides' minima, and the smaller of their maxima.
    low, high = np.sort([np.fmax(*side_minima), np.fmin(*side_maxima)], axis=0)
    deviation = abs(image - (low + high) / 2)

    # At the end of a series, a trend would pass for a spike. So there the excess counts for half,
    # and against a single neighbour it does not count at all.
    side_count = np.isfinite(side_minima).sum(axis=0)
    excess = np.maximum(image - high, low - image) * side_count / 2
    too_few_neighbours = (side_count < 2) & np.isnan(before[1]) & np.isnan(after[1])
    return np.where(too_few_neighbours, np.nan, excess), deviation
