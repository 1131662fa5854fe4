"""This module predicts slices from the other times: at the knots, and at the fixed places.

Each knot's or place's series goes through the Kalman smoother of `xrbk.field.series`, which leaves
out the time that it predicts. A slice that has data then adjusts that prediction by a regression of
its own values on it: for an amplitude at the knots, and for `Adjustments` at the places.

The functions take a window of ascending ``times``, with data for each, and the ``wanted`` times,
which need not be among them. Their results are (wanted time, row, knot or place), with these rows:

    MEAN                 the prediction
    EXCESS_VARIANCE      its error variance, beyond the mean of that over the slice's observations
    PERSISTENT_PATTERN   the slow part of the prediction
    NEW_SITE_VARIANCE    at the knots: the further variance at a site that no time observed
    IS_NEW_SITE          at the places, in that same row: one at such a site, and otherwise zero
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from xrbk._support import Array
from xrbk.components.history.state import TemporalCovariances
from xrbk.field.series import SmoothedSeries, TemporalCovariance, smooth_series

ROW_COUNT = 4
MEAN, EXCESS_VARIANCE, PERSISTENT_PATTERN, NEW_SITE_VARIANCE = range(ROW_COUNT)
IS_NEW_SITE = NEW_SITE_VARIANCE

# These were set by judgement.
FEW_PLACES = 12  # too few for a field in space, or for other times' weights, to be learnt
_LEVEL_ROUNDS = 4  # of alternating between the times' levels and the knots' pattern
_AMPLITUDE_RIDGE = 0.5  # times the residuals' variance; it holds the amplitude near one
_NEIGHBOURING_TIMES = 30  # to either side, that a time may lean on
_RIDGE = 1000.0  # as many observations as say that such a time has no weight of its own


def slice_levels(values: Array, error_variances: Array) -> Array:
    """Return each time's level, or NaN without data. The arguments are (time, knot).

    It is fitted by weighted least squares in value = level(time) + pattern(knot), so it does not
    depend on which part of the pattern a time saw.
    """
    weights = np.nan_to_num(1 / error_variances)
    values = np.nan_to_num(values)
    with np.errstate(invalid="ignore"):
        level = values.mean(axis=1)
        for _ in range(_LEVEL_ROUNDS):
            about_level = values - np.nan_to_num(level)[:, None]
            pattern = (weights * about_level).sum(axis=0) / weights.sum(axis=0)
            about_pattern = values - np.nan_to_num(pattern)
            level = (weights * about_pattern).sum(axis=1) / weights.sum(axis=1)
    return level


def predict_at_knots(
    covariances: TemporalCovariances, knot_count: int, times: Array, wanted: Array, *slices: Array
) -> Array:
    """Predict the smooth field and the trend at the wanted times from the other times.

    The ``slices`` are the window's blocks of `HistoryState.knots`. The last axis of the result has
    the knots and then the trend, which is the level and the slopes.
    """
    window = np.reshape(slices, (len(times), 2, -1))
    values = window[:, 0, :knot_count]
    error_variances = window[:, 1, :knot_count]
    slopes = window[:, 0, knot_count:]
    level = slice_levels(values, error_variances)
    trends = np.column_stack([level, slopes])
    values = values - level[:, None]

    prediction = np.zeros((len(wanted), ROW_COUNT, knot_count + trends.shape[1]))
    has_data = np.isfinite(level)
    if not has_data.any():
        return prediction * np.nan
    at_knots = prediction[:, :, :knot_count]  # these two are views
    of_trend = prediction[:, :, knot_count:]

    # First, every wanted time is predicted as if it had no data of its own.
    smoothed = _smooth_at(covariances.smooth_field, times, wanted, values, error_variances)
    at_knots[:, MEAN] = smoothed.mean
    at_knots[:, EXCESS_VARIANCE] = smoothed.variance
    at_knots[:, PERSISTENT_PATTERN] = smoothed.slow
    mean_trend = trends[has_data].mean(axis=0)
    smoothed_trend = _smooth_at(covariances.level, times, wanted, trends - mean_trend)
    of_trend[:, MEAN] = mean_trend + smoothed_trend.mean
    # The mean level is itself estimated from few times, which adds to the level's variance.
    at_knots[:, EXCESS_VARIANCE] += smoothed_trend.variance[:, :1] * (1 + 1 / has_data.sum())
    # The slopes borrow the level's correlation in time, with their own variances.
    unexplained_share = smoothed_trend.variance[:, 1:] / covariances.level.variance
    of_trend[:, EXCESS_VARIANCE, 1:] = unexplained_share * slopes[has_data].var(axis=0)
    of_trend[:, EXCESS_VARIANCE, 1:] += window[has_data, 1, knot_count:].mean(axis=0)

    # Then the times with data are adjusted to those. They leave their trend to the fit of their
    # anomalies, unless all the slices are one constant, as they are for few places.
    value_range = np.ptp(values[has_data]) + np.ptp(level[has_data])
    all_constant = value_range <= 1e-12 * abs(mean_trend[0])
    least_error_variance = np.fmin.reduce(error_variances)
    for wanted_row, window_row in _wanted_with_data(times, wanted, values):
        # A mean over the knots with these weights stands for one over the slice's observations.
        weights = 1 / error_variances[window_row] / np.sum(1 / error_variances[window_row])
        amplitude = _amplitude(values[window_row], smoothed.mean[wanted_row], weights)
        prediction[wanted_row, [MEAN, PERSISTENT_PATTERN]] *= amplitude
        if not all_constant:
            of_trend[wanted_row] = 0
        excess, at_new_site = _variances_to_add(
            covariances.smooth_field, smoothed.variance[wanted_row], least_error_variance, weights
        )
        at_knots[wanted_row, EXCESS_VARIANCE] = excess
        at_knots[wanted_row, NEW_SITE_VARIANCE] = at_new_site
    return prediction


def _amplitude(values: Array, predicted: Array, weights: Array) -> float:
    """Return the factor on a prediction that best fits a slice's values, shrunk towards one."""
    residuals = values - predicted
    predicted = predicted - weights @ predicted
    residuals = residuals - weights @ residuals
    denominator = weights @ (predicted**2 + _AMPLITUDE_RIDGE * residuals**2)
    return 1 + weights @ (predicted * residuals) / max(denominator, 1e-300)


def _variances_to_add(
    covariance: TemporalCovariance, variance: Array, least_error_variance: Array, weights: Array
) -> tuple[Array, Array]:
    """Return the excess variance and that of a new site, at the knots of a slice with data.

    ``variance`` is the smoother's, and ``least_error_variance`` is each knot's at its best time.
    """
    mean_variance = weights @ variance
    # Between the places, all times err alike, so that error does not average away over the times.
    explained_share = max(1 - mean_variance / covariance.variance, 0)
    shared_error = explained_share * least_error_variance
    mean_shared_error = weights @ shared_error
    excess = variance - mean_variance + np.maximum(shared_error - mean_shared_error, 0)
    # The residuals at the places are too small by about as much as a new site's are larger.
    at_new_site = 2 * np.minimum(shared_error, mean_shared_error)
    return np.maximum(excess, 0), at_new_site


class Adjustments(NamedTuple):
    """These adjust the smoother's prediction p of the detail, since some days resemble others.

        prediction = p + a p + Σ b(t) × (detail at time t - p)

    The sum is over the neighbouring times t that saw the place. Each wanted time with data has its
    own a and b, from a ridge regression of its detail over a sample of places. Others have zeros.
    """

    coefficients: Array  # (wanted time, 1 + time): a, and then each b
    mean_variance: Array  # for each wanted time, the smoother's over the places that it saw


def fit_adjustments(
    covariance: TemporalCovariance, times: Array, wanted: Array, *samples: Array
) -> Adjustments:
    """Fit the adjustments, from each of the window's slices at a sample of the places."""
    values = np.reshape(samples, (len(times), -1)).astype(float)
    smoothed = _smooth_at(covariance, times, wanted, values)
    coefficients = np.zeros((len(wanted), 1 + len(times)))
    mean_variance = np.zeros(len(wanted))
    for wanted_row, window_row in _wanted_with_data(times, wanted, values):
        seen = np.isfinite(values[window_row])
        mean_variance[wanted_row] = smoothed.variance[wanted_row, seen].mean()
        if values.shape[1] <= FEW_PLACES:
            continue
        steps_away = abs(np.arange(len(times)) - window_row)
        neighbours = np.flatnonzero((steps_away > 0) & (steps_away <= _NEIGHBOURING_TIMES))
        predicted = smoothed.mean[wanted_row, seen]
        regressors = np.vstack([predicted, np.nan_to_num(values[neighbours][:, seen] - predicted)])
        residuals = values[window_row, seen] - predicted
        ridge = _RIDGE * max(np.mean(residuals**2), 1e-6 * covariance.variance)
        normal_matrix = regressors @ regressors.T + ridge * np.eye(len(regressors))
        solution = np.linalg.solve(normal_matrix, regressors @ residuals)
        coefficients[wanted_row, 0] = solution[0]
        coefficients[wanted_row, 1 + neighbours] = solution[1:]
    return Adjustments(coefficients, mean_variance)


def predict_at_places(
    covariance: TemporalCovariance,
    times: Array,
    wanted: Array,
    adjustments: Adjustments,
    unseen: Array,
    *slices: Array,
) -> Array:
    """Predict the detail in one chunk of the fixed places, from the other times.

    The ``slices`` are the window's residuals there, each (1, *places). ``unseen`` has the kriged
    pattern and its variance at the pixels that no time saw, and NaN elsewhere.
    """
    values = np.reshape(slices, (len(times), -1))
    seen = np.isfinite(values)
    smoothed = _smooth_at(covariance, times, wanted, values)

    on_prediction = adjustments.coefficients[:, :1]
    on_times = adjustments.coefficients[:, 1:]
    from_times = on_times @ np.where(seen, values, 0)
    mean = smoothed.mean * (1 + on_prediction - on_times @ seen) + from_times
    excess = smoothed.variance - adjustments.mean_variance[:, None]
    is_new_site = np.broadcast_to(~seen.any(axis=0), mean.shape)
    prediction = np.stack([mean, excess, smoothed.slow, is_new_site], axis=1)

    # Where the pattern was kriged, its kriging variance replaces that of the slow part.
    pattern, pattern_variance = unseen.reshape(2, -1)
    kriged = np.isfinite(pattern)
    prediction[:, MEAN, kriged] = pattern[kriged]
    prediction[:, PERSISTENT_PATTERN, kriged] = pattern[kriged]
    explained_variance = np.maximum(covariance.slow - pattern_variance[kriged], 0)
    prediction[:, EXCESS_VARIANCE, kriged] -= explained_variance

    prediction[:, EXCESS_VARIANCE] = np.maximum(prediction[:, EXCESS_VARIANCE], 0)
    return prediction.reshape(len(wanted), ROW_COUNT, *slices[0].shape[1:]).astype(np.float32)


def _smooth_at(
    covariance: TemporalCovariance,
    times: Array,
    wanted: Array,
    values: Array,
    error_variances: Array | None = None,
) -> SmoothedSeries:
    """Run the smoother on (time, place) values, and return its rows for the wanted times."""
    all_times = np.union1d(times, wanted)

    def on_all_times(rows: Array) -> Array:
        padded = np.full((len(all_times), rows.shape[1]), np.nan)
        padded[np.searchsorted(all_times, times)] = rows
        return padded

    if error_variances is not None:
        error_variances = on_all_times(error_variances)
    smoothed = smooth_series(covariance, all_times, on_all_times(values), error_variances)
    rows = np.searchsorted(all_times, wanted)
    return SmoothedSeries(
        smoothed.mean[rows], smoothed.variance[rows], smoothed.slow[rows], smoothed.deviance
    )


def _wanted_with_data(times: Array, wanted: Array, values: Array) -> list[tuple[int, int]]:
    """Return each wanted time that has data, as its index among the wanted and in the window."""
    window_rows = np.minimum(np.searchsorted(times, wanted), len(times) - 1)
    has_data = (times[window_rows] == wanted) & np.isfinite(values[window_rows]).any(axis=1)
    return [(row, window_rows[row]) for row in np.flatnonzero(has_data).tolist()]
