"""This module fits the temporal model, starting from a fit of each slice alone.

It collects the slices' smooth fields and their detail into a `HistoryState`. Then, for each series,
it estimates the covariances in time of the level, of the smooth field and of the detail. A sample
is enough for that: about a hundred times, at a few hundred knots or places.
"""

from __future__ import annotations

from dataclasses import replace

import dask.array as da
import numpy as np

from xrbk._support import Array, warn
from xrbk.blocks.keep import keep
from xrbk.blocks.progress import stage
from xrbk.chain.fit import Fit, Fitter
from xrbk.chain.notices import warn_of_empty
from xrbk.chain.observations import Observations
from xrbk.chain.settings import Settings
from xrbk.components.global_levels import Levels, levels_of
from xrbk.components.history.borrowed_slopes import with_borrowed_slopes
from xrbk.components.history.detail import with_detail
from xrbk.components.history.smooth_fields import constant_at_knots, knot_count, kriged_at_knots
from xrbk.components.history.smoother import FEW_PLACES, slice_levels
from xrbk.components.history.state import HistoryState, TemporalCovariances
from xrbk.estimators.temporal_covariance import estimate_temporal_covariance
from xrbk.field.series import TemporalCovariance, smooth_series

# These were set by judgement.
_LEAST_OBSERVATIONS = 10  # for a slice to count, where the others have many
_SLICES_FOR_A_FACTOR = 3  # the fullest of a series, from which the size of its variance is taken
_SAMPLED_TIMES = 128
_SAMPLED_PLACES = 500  # or knots
_JUDGED_TIMES = 16  # whose anomalies are held against the smoother's variance
_CYCLES = 3  # of the seasons, that the sampled times must span
_PHASES = 5  # in each cycle, at which they are taken if they cannot be consecutive


def fit_temporal_model(
    first_fit: Fit,
    observations: Observations | None,
    settings: Settings,
    fit_pattern: Fitter | None,
) -> HistoryState:
    """Return the history's state.

    ``observations`` are given only if their places are fixed, and the state then has the detail.
    """
    levels = levels_of(first_fit)
    timing = levels.spec.time
    assert timing
    slices = levels.slices
    times = timing.numbers(slices.coords[timing.name].variable)
    positions = np.arange(slices.count).reshape(slices.shape)
    series_positions = np.moveaxis(positions, slices.dims.index(timing.dim), -1)
    series_positions = series_positions.reshape(-1, len(times))

    used = levels.reduction.counts.used
    (fullest_sums,) = levels.reduction.sums.get([int(np.argmax(used))])
    shift = fullest_sums.shift[1:-1]  # without the constant's and the values'
    variance_factors = _variance_factors(levels, series_positions)
    few_places = None
    if observations and observations.source.cells_per_slice <= FEW_PLACES:
        few_places = observations.source
        empty = used == 0
        knots = constant_at_knots(levels, few_places, series_positions, empty, len(shift))
    else:
        least_used = min(_LEAST_OBSERVATIONS, np.median(used[used > 0]) / 2)
        empty = ~levels.reduction.counts.fittable | (used < least_used)
        knots = kriged_at_knots(levels, shift, empty, variance_factors)
        knots = keep(knots, settings.label("Solving slices"))

    # An empty slice is predicted from the other times, unless all of its series is empty.
    predictable = np.empty(slices.count, bool)
    predictable[series_positions] = ~empty[series_positions].all(axis=1, keepdims=True)
    warn_of_empty(levels.spec, slices, predictable)

    state = HistoryState(
        times=np.sort(times),
        series_positions=series_positions[:, np.argsort(times)],
        selected=tuple(range(slices.count)),
        empty=empty,
        covariances=(),
        basis=levels.basis,
        shift=shift,
        knots=knots,
    )
    state = with_borrowed_slopes(state, levels, fullest_sums, few_places)
    if observations and fit_pattern:
        state = with_detail(state, first_fit, observations, settings, fit_pattern)

    with stage(settings.label("Estimating the memory")):
        fine_variances = levels.estimation.covariances[0].fine_variance * variance_factors
        period = timing.period(settings.season, times)
        covariances = [
            _estimate_covariances(state, positions, fine_variances[positions[0]], period)
            for positions in state.series_positions
        ]
    if period and settings.season and not any(of_series.period for of_series in covariances):
        warn(
            f"season={settings.season!r} has no effect, since the values do not clearly repeat "
            "after that period. Check it, or leave season= out."
        )
    return replace(state, covariances=covariances)


def _variance_factors(levels: Levels, series_positions: Array) -> Array:
    """Return, for each slice, its series' variance over the one that all the slices share.

    Bands, for example, can differ widely in size.
    """
    factors = np.ones(series_positions.size)
    if len(series_positions) == 1:
        return factors
    used = levels.reduction.counts.used
    for positions in series_positions:
        fullest = positions[np.argsort(used[positions])[-_SLICES_FOR_A_FACTOR:]]
        posteriors = levels.posteriors.get(fullest.tolist())
        by_slice = [posterior.rescaled for posterior in posteriors if posterior is not None]
        if by_slice:
            factors[positions] = np.median(by_slice) or 1
    return factors


def _estimate_covariances(
    state: HistoryState, positions: Array, fine_variance: float, period: float | None
) -> TemporalCovariances:
    """Estimate the covariances of the series whose slices have these positions, in time order."""
    sampled = _times_to_sample(state.times, ~state.empty[positions], period)
    times = state.times[sampled]
    positions = positions[sampled]

    level, values, error_variances = _sample_of_knots(state, positions)
    of_smooth_field = estimate_temporal_covariance(times, values, error_variances, period)

    if state.places:
        residuals = _sample_of_detail(state, positions)
        of_detail = estimate_temporal_covariance(times, residuals, None, period)
    else:
        # No place comes twice, so the detail is pure noise.
        of_detail = TemporalCovariance(
            slow=0.0,
            slow_time=of_smooth_field.slow_time,
            fast=0.0,
            fast_time=of_smooth_field.fast_time,
            noise=fine_variance,
        )

    known_levels = level[np.isfinite(level)]
    mean_level = known_levels.sum() / max(len(known_levels), 1)
    of_level = estimate_temporal_covariance(times, level - mean_level, None, period)
    return TemporalCovariances(of_level, of_smooth_field, of_detail)


def _sample_of_knots(state: HistoryState, positions: Array) -> tuple[Array, Array, Array]:
    """Return some slices' levels, and at some knots the values about those, and their variances.

    The first is (time, 1), and the others are (time, knot).
    """
    # More knots are read than will be used, since those far from all data say nothing of the field.
    count = knot_count(state.basis)
    some_knots = slice(0, count, count // (8 * _SAMPLED_PLACES) + 1)
    values, error_variances = state.knots[positions, :, some_knots].compute().swapaxes(0, 1)
    level = slice_levels(values, error_variances)[:, None]
    least_variance = np.fmin.reduce(error_variances)
    near_data = _thinned(least_variance <= np.quantile(least_variance, 0.5))
    return level, (values - level)[:, near_data], error_variances[:, near_data]


def _sample_of_detail(state: HistoryState, positions: Array) -> Array:
    """Return some slices' detail at some of the places that they saw, as (time, place)."""
    residuals = state.detail["sample"][positions].compute().reshape(len(positions), -1)
    return residuals[:, _thinned(np.isfinite(residuals).any(axis=0))].astype(float)


def with_unexplained_variance(state: HistoryState, anomalies: da.Array) -> HistoryState:
    """Return the state with the variance that the smoother leaves out, at fixed places.

    The smoother takes a slice's kriging errors at the knots for errors of measurement. But they
    come from that slice's own values, and so are part of what a time without data would have shown.
    The ``anomalies`` are errors of predictions from the other times, and tell how much is missing.
    """
    anomalies = anomalies.reshape(state.series_positions.size, *state.detail["residuals"].shape[1:])
    unexplained = np.zeros(len(state.covariances))
    for series, covariances in enumerate(state.covariances):
        positions = state.series_positions[series]
        sampled = _times_to_sample(state.times, ~state.empty[positions], None)
        sampled = sampled[~state.empty[positions[sampled]]]
        if not len(sampled):
            continue
        times = state.times[sampled]
        positions = positions[sampled]
        _, values, error_variances = _sample_of_knots(state, positions)
        at_knots = smooth_series(covariances.smooth_field, times, values, error_variances)
        at_places = smooth_series(covariances.detail, times, _sample_of_detail(state, positions))
        claimed = np.median(at_knots.variance) + np.median(at_places.variance)
        judged = positions[:: len(positions) // _JUDGED_TIMES + 1]
        unexplained[series] = max(np.median(_variances_in_space(anomalies[judged])) - claimed, 0)
    return replace(state, unexplained=unexplained)


def _variances_in_space(values: da.Array) -> Array:
    """Return each slice's variance over the places that it saw. The first axis is the slices'."""
    axes = tuple(range(1, values.ndim))
    count = da.maximum(da.isfinite(values).sum(axis=axes, keepdims=True), 1)
    mean = da.nansum(values, axis=axes, keepdims=True) / count
    return (da.nansum((values - mean) ** 2, axis=axes) / count.ravel()).compute()


def _times_to_sample(times: Array, has_data: Array, period: float | None) -> Array:
    """Return the indices of the times to estimate from.

    They are the consecutive times that have the most data. If those span too few cycles to judge a
    season by, short stretches are taken at the same few phases of several cycles.
    """
    count = min(_SAMPLED_TIMES, len(times))
    start = np.argmax(np.convolve(has_data, np.ones(count), "valid"))
    fullest = start + np.arange(count)
    if not period or count == len(times) or np.ptp(times[fullest]) > _CYCLES * period:
        return fullest
    first_time = min(times[start], times[-1] - _CYCLES * period)
    in_cycles = np.flatnonzero((times >= first_time) & (times <= first_time + _CYCLES * period))
    since_a_phase = times[in_cycles] / period * _PHASES % 1
    return np.sort(in_cycles[np.argsort(since_a_phase)[:count]])


def _thinned(eligible: Array) -> Array:
    """Return the indices of at most `_SAMPLED_PLACES` of a mask's true entries, evenly spread."""
    indices = np.flatnonzero(eligible)
    return indices[:: len(indices) // _SAMPLED_PLACES + 1]
