"""Finding values that stand out from their place's other dates, such as a cloud that a mask missed.

Arrays are (date, *places), in the order of time.
"""

from __future__ import annotations

import numpy as np
from scipy import ndimage

from xrbk._support import Array

_SPIKE, _SKIRT = 5.0, 2.0  # in robust standard deviations: what starts a patch, and what joins it
_MARGIN = 2  # pixels around a patch, for a cloud's thin edge
_Z_AT_75 = 1.15  # the normal's 75% quantile of |z|


def spikes(values: Array) -> Array:
    """A mask of the spikes. In images a spike takes with it the patch that it stands on."""
    seen = np.isfinite(values)
    if np.count_nonzero(seen) < 10:
        return np.zeros_like(seen)
    values = (values - values[seen].mean()).astype(np.float32)
    found = _standing_out(values, False)
    values[found] = np.nan
    # Without the dates' own levels, which may differ by far more, fainter ones show.
    count = np.isfinite(values).sum(axis=0)
    pattern = np.nansum(values, axis=0) / np.maximum(count, 1)
    for own in values:
        if len(left := (own - pattern)[np.isfinite(own)]):
            own -= np.median(left)
    return (found | _standing_out(values, True)) & seen


def _standing_out(values: Array, by_date: bool) -> Array:
    beyond, off = _against_neighbours(values)
    found, usual = np.zeros(values.shape, bool), _spread(off)
    for date in range(len(values) * (usual > 0)):
        spread = max(usual, _spread(off[date])) if by_date else usual
        found[date] = cores = beyond[date] > _SPIKE * spread
        if cores.ndim == 2 and (wide := ndimage.binary_erosion(cores, border_value=1)).any():
            patch = ndimage.binary_propagation(wide, mask=beyond[date] > _SKIRT * spread)
            found[date] |= ndimage.binary_dilation(patch, iterations=_MARGIN)
    return found


def _spread(sizes: Array) -> float:
    """Of those that differ at all, since a dry day's zeros say nothing of the rain's."""
    some = sizes.ravel()[:: sizes.size // 100_000 + 1 | 1]
    return float(np.quantile(some[some > 0], 0.75)) / _Z_AT_75 if (some > 0).any() else 0.0


def _against_neighbours(values: Array) -> tuple[Array, Array]:
    """How far each value lies outside the middle two of its four neighbours, and from their mean.

    The neighbours are the two values seen before and the two after. So a step, such as a harvest,
    does not stand out, and one other spike among them does no harm.
    """
    beyond, off = np.full((2, *values.shape), np.nan, np.float32)
    last = np.full((2, *values.shape[1:]), np.nan, np.float32)
    for date, own in enumerate(values):  # the results' room holds the earlier two meanwhile
        beyond[date], off[date] = last
        last = np.where(np.isnan(own), last, [own, last[0]])
    last[:] = np.nan
    for date, own in reversed(list(enumerate(values))):
        before = beyond[date], off[date]
        lows, highs = (np.array([end(*before), end(*last)]) for end in (np.fmin, np.fmax))
        low, high = np.sort([np.fmax(*lows), np.fmin(*highs)], axis=0)
        sides, lone = np.isfinite(lows).sum(axis=0), np.isnan(before[1]) & np.isnan(last[1])
        # At a series' end, a trend would pass for a spike.
        excess = np.maximum(own - high, low - own) * sides / 2
        beyond[date] = np.where(lone & (sides < 2), np.nan, excess)
        off[date] = abs(own - (low + high) / 2)
        last = np.where(np.isnan(own), last, [own, last[0]])
    return beyond, off
