"""What the other times say of a slice: smoothly at the knots, and finely at fixed places.

The functions take a window of times, ascending, with a row of data for each, and the ``wanted``
times, which need not be among them.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from xrbk._support import Array
from xrbk.field.series import SmoothedSeries, TemporalCovariance, smooth_series

# The rows of a result. DOUBT is the variance beyond that at the slice's own observations, which
# the slice's residuals already show.
# STRANGE is, at the knots, what a place without a history adds to that; at places, whether one is.
MEAN, DOUBT, PATTERN, STRANGE = range(4)
FEW_PLACES = 12  # too few for a field in space, or for other times' weights, to be learnt
_PEERS = 30  # to either side
_RIDGE = 1000.0  # as many observations as say that a peer has no weight of its own
_AMPLITUDE_PRIOR = 0.5  # how much the amplitude's prior weighs against residuals of its own size


class Memories(NamedTuple):
    level: TemporalCovariance  # of the slices' means
    smooth: TemporalCovariance
    fine: TemporalCovariance

    @property
    def persistent_share(self) -> float:
        """The share of the variance about each slice's mean that lasts."""
        return (self.smooth.slow + self.fine.slow) / (self.smooth.variance + self.fine.variance)


def _recall_at(
    memory: TemporalCovariance,
    times: Array,
    wanted: Array,
    values: Array,
    errors: Array | None = None,
) -> SmoothedSeries:
    merged = np.union1d(times, wanted)

    def spread(rows: Array) -> Array:
        out = np.full((len(merged), rows.shape[1]), np.nan)
        out[np.searchsorted(merged, times)] = rows
        return out

    found = smooth_series(
        memory, merged, spread(values), None if errors is None else spread(errors)
    )
    rows = np.searchsorted(merged, wanted)
    return SmoothedSeries(found.mean[rows], found.variance[rows], found.slow[rows], found.deviance)


def _own_rows(times: Array, wanted: Array, values: Array) -> list[tuple[int, int]]:
    """The wanted times that have data, each with its row of the window."""
    rows = np.minimum(np.searchsorted(times, wanted), len(times) - 1)
    held = (times[rows] == wanted) & np.isfinite(values[rows]).any(axis=1)
    return [(at, rows[at]) for at in np.flatnonzero(held).tolist()]


def slice_levels(values: Array, errors: Array) -> Array:
    """Each time's mean, free of which part of a lasting pattern it saw. NaN without data."""
    weight, values = np.nan_to_num(1 / errors), np.nan_to_num(values)
    with np.errstate(invalid="ignore"):
        level = values.mean(axis=1)
        for _ in range(4):
            pattern = (weight * (values - np.nan_to_num(level)[:, None])).sum(0) / weight.sum(0)
            level = (weight * (values - np.nan_to_num(pattern))).sum(1) / weight.sum(1)
    return level


def at_knots(memories: Memories, count: int, times: Array, wanted: Array, *slices: Array) -> Array:
    """Predict the smooth field at the wanted times from the other times.

    Each slice holds its field and that field's variance at ``count`` knots, then its slopes. The
    result has the level between the knots and the slopes. Both are zero for a slice with data,
    which estimates its own, unless all slices are one constant, as they are for few places.
    """
    stack = np.reshape(slices, (len(times), 2, -1))
    values, errors, slopes = stack[:, 0, :count], stack[:, 1, :count], stack[:, 0, count:]
    trend = np.column_stack([slice_levels(values, errors), slopes])
    values = values - trend[:, :1]
    found = _recall_at(memories.smooth, times, wanted, values, errors)
    out = np.zeros((len(wanted), 4, count + trend.shape[1]))
    out[:, :STRANGE, :count] = np.stack(found[:3], axis=1)
    if not (known := np.isfinite(trend[:, 0])).any():
        return out * np.nan
    usual = trend[known].mean(axis=0)
    level = _recall_at(memories.level, times, wanted, trend - usual)
    out[:, MEAN, count:] = usual + level.mean
    # The usual level is itself a mean of few times.
    out[:, DOUBT, :count] += level.variance[:, :1] * (1 + 1 / known.sum())
    forgotten = level.variance[:, 1:] / memories.level.variance
    out[:, DOUBT, count + 1 :] = forgotten * slopes[known].var(axis=0)
    one_level = np.ptp(values[known]) + np.ptp(trend[known, 0]) <= 1e-12 * abs(usual[0])
    for at, row in _own_rows(times, wanted, values):
        weight = 1 / errors[row] / np.sum(1 / errors[row])
        expected, left = found.mean[at], values[row] - found.mean[at]
        expected, left = expected - weight @ expected, left - weight @ left
        spread = weight @ (expected**2 + _AMPLITUDE_PRIOR * left**2)
        out[at, [MEAN, PATTERN]] *= 1 + weight @ (expected * left) / max(spread, 1e-300)
        if not one_level:
            out[at, :, count:] = 0
        typical = weight @ found.variance[at]
        # Between the places, all times err alike, so that error does not average away.
        lasting = max(1 - typical / memories.smooth.variance, 0) * np.fmin.reduce(errors)
        doubt = found.variance[at] - typical + np.maximum(lasting - weight @ lasting, 0)
        out[at, DOUBT, :count] = np.maximum(doubt, 0)
        # The residuals at the places are too small by about as much as a new place's are larger.
        out[at, STRANGE, :count] = 2 * np.minimum(lasting, weight @ lasting)
    return out


class Peers(NamedTuple):
    """How each wanted time departs from the usual way to remember: some days resemble others."""

    weights: Array  # (wanted, 1 + times): on what was recalled, and on each time's gap from that
    typical: Array  # the variance at its own observations

    @classmethod
    def of(cls, memory: TemporalCovariance, times: Array, wanted: Array, *sample: Array) -> Peers:
        values = np.reshape(sample, (len(times), -1)).astype(float)
        found = _recall_at(memory, times, wanted, values)
        weights, typical = np.zeros((len(wanted), 1 + len(times))), np.zeros(len(wanted))
        for at, row in _own_rows(times, wanted, values):
            seen, apart = np.isfinite(values[row]), abs(np.arange(len(times)) - row)
            others, expected = np.flatnonzero((apart > 0) & (apart <= _PEERS)), found.mean[at, seen]
            terms = np.vstack([expected, np.nan_to_num(values[others][:, seen] - expected)])
            left = values[row, seen] - expected
            ridge = _RIDGE * max(np.mean(left**2), 1e-6 * memory.variance) * np.eye(len(terms))
            if values.shape[1] > FEW_PLACES:
                weights[at, [0, *(1 + others)]] = np.linalg.solve(
                    terms @ terms.T + ridge, terms @ left
                )
            typical[at] = found.variance[at, seen].mean()
        return cls(weights, typical)


def at_places(
    memory: TemporalCovariance,
    times: Array,
    wanted: Array,
    peers: Peers,
    unseen: Array,
    *slices: Array,
) -> Array:
    """Predict the detail at fixed places from the other times.

    ``unseen`` is the pattern and its variance at places that have no history, and NaN elsewhere.
    """
    values = np.reshape(slices, (len(times), -1))
    found, seen = _recall_at(memory, times, wanted, values), np.isfinite(values)
    own, others = peers.weights[:, :1], peers.weights[:, 1:]
    mean = found.mean * (1 + own - others @ seen) + others @ np.where(seen, values, 0)
    strange = np.broadcast_to(~seen.any(axis=0), mean.shape)
    out = np.stack([mean, found.variance - peers.typical[:, None], found.slow, strange], axis=1)
    pattern, variance = unseen.reshape(2, -1)
    at = np.isfinite(pattern)
    out[:, MEAN, at] = out[:, PATTERN, at] = pattern[at]
    out[:, DOUBT, at] -= np.maximum(memory.slow - variance[at], 0)
    out[:, DOUBT] = np.maximum(out[:, DOUBT], 0)
    return out.reshape(len(wanted), 4, *slices[0].shape[1:]).astype(np.float32)
