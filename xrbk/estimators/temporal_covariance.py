"""Estimation of the covariance in time, from the series at some places.

Each series has zero mean and, as in `field.series`, the covariance

    slow × exp(-lag / season) + fast × exp(-lag / memory) + noise at lag zero

The model serves to predict each value from the other times. So the loss is the -2 log density of
those leave-one-out predictions. That hardly tells the slow part from the fast one, so a share of
the ordinary -2 log-likelihood is added. Both are averaged over the observed values.

A periodic mean is an average of the other cycles over nearby phases. Too narrow a kernel copies
those cycles' weather and noise into this one, and the series then zigzags between its dates. So
the kernel's width is estimated too, by the error of the same leave-one-out predictions.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

from xrbk._support import Array
from xrbk.field.series import TemporalCovariance, in_other_cycles, smooth_series

# All of these were set by judgement.
_MAX_PERIODIC_RESIDUAL = 0.7  # a periodic mean must leave less than this share of the variance
_LIKELIHOOD_WEIGHT = 0.5
_MIN_VARIANCE = 1e-5  # of each part, over the values' mean square
_MAX_VARIANCE = 3.0
_MIN_FAST_STEPS = 0.3  # the fast part's correlation time, in time steps
_MAX_FAST_STEPS = 30.0
_MAX_SLOW_SPANS = 1000.0  # the slow part's, in lengths of the record: as good as for ever
_SLOW_OVER_FAST = 4  # the slow part lasts at least so many times as long as the fast one can
# The widths that are tried for the kernel over phases, as shares of a cycle. The widest still keeps
# four fifths of a sine wave, and the narrowest is four days of a year.
_PHASE_WIDTHS = (0.1, 0.07, 0.05, 0.035, 0.025, 0.017, 0.012)
_START = (0.4, 10.0, 0.4, 2.0, 0.2)  # slow, season, fast, memory and noise, in `_Units`


class _Units(NamedTuple):
    """The data's own scales, in which the search measures the parameters."""

    variance: float  # the values' mean square, for the three variances
    span: float  # the length of the record, for the slow part's correlation time
    step: float  # the median time step, for the fast part's

    def covariance(self, log_parameters: Array) -> TemporalCovariance:
        """Return the covariance at a position of the search."""
        slow, season, fast, memory, noise = np.exp(log_parameters)
        return TemporalCovariance(
            slow=slow * self.variance,
            slow_time=season * self.span,
            fast=fast * self.variance,
            fast_time=memory * self.step,
            noise=noise * self.variance,
        )

    def log_bounds(self) -> list[tuple[float, float]]:
        """Return the bounds on each of the five parameters."""
        # The fast part lasts a third of the record at most.
        max_fast = min(max(self.span / self.step / 3, 1.0), _MAX_FAST_STEPS)
        min_slow = min(_SLOW_OVER_FAST * max_fast * self.step / self.span, _MAX_SLOW_SPANS - 1)
        variance = (np.log(_MIN_VARIANCE), np.log(_MAX_VARIANCE))
        slow_time = (np.log(min_slow), np.log(_MAX_SLOW_SPANS))
        fast_time = (np.log(_MIN_FAST_STEPS), np.log(max_fast))
        return [variance, slow_time, variance, fast_time, variance]


def estimate_temporal_covariance(
    times: Array, values: Array, errors: Array | None, period: float | None = None
) -> TemporalCovariance:
    """Estimate one covariance for all the places.

    The ``times`` ascend. ``values`` is (times, places), with NaN where missing, and ``errors``
    holds any known error variances. The result has the ``period`` only if a periodic mean explains
    clearly more than each place's constant mean. It then describes the departures from that.
    """
    observed = np.isfinite(values if errors is None else values + errors)
    if period and observed.any():
        periodic = _about_periodic_mean(times, values, errors, observed, period)
        if periodic:
            return periodic

    step = float(np.median(np.diff(times))) if len(times) > 1 else 1.0
    span = max(float(np.ptp(times)), step)
    mean_square = float(np.mean(values[observed] ** 2)) if observed.any() else 0.0
    if not mean_square or len(times) < 2:
        # Nothing can be learnt of the correlation. The smoother needs a noise above zero.
        noise = mean_square or 1e-100
        return TemporalCovariance(
            slow=0.0, slow_time=_MAX_SLOW_SPANS * span, fast=0.0, fast_time=step, noise=noise
        )

    units = _Units(mean_square, span, step)
    error_variances = 0 if errors is None else errors[observed]

    def loss(log_parameters: Array) -> float:
        """Return the loss that the module's docstring describes."""
        smoothed = smooth_series(units.covariance(log_parameters), times, values, errors)
        residuals = values[observed] - smoothed.mean[observed]
        variances = smoothed.variance[observed] + error_variances
        leave_one_out = np.mean(np.log(variances) + residuals**2 / variances)
        return float(leave_one_out + _LIKELIHOOD_WEIGHT * smoothed.deviance / observed.sum())

    bounds = units.log_bounds()
    start = np.clip(np.log(_START), *np.transpose(bounds))
    result = minimize(
        loss, start, method="L-BFGS-B", bounds=bounds, options={"ftol": 1e-6, "eps": 1e-6}
    )
    # Three digits are kept, so that rounding errors in the input do not reach the predictions.
    rounded = [float(f"{parameter:.3g}") for parameter in units.covariance(result.x)]
    return TemporalCovariance(*rounded)


def _about_periodic_mean(
    times: Array, values: Array, errors: Array | None, observed: Array, period: float
) -> TemporalCovariance | None:
    """Return the covariance about the best periodic mean, or None if no such mean pays."""
    # A kernel under half a time step would fit the dates as well, but make steps between them.
    least_width = min(0.5 * np.median(np.diff(times)) / period, _PHASE_WIDTHS[0])
    widths = [width for width in _PHASE_WIDTHS if width >= least_width]
    anomalies = [values - in_other_cycles(times, values, period, width) for width in widths]
    closest = min(anomalies, key=lambda anomaly: np.mean(anomaly[observed] ** 2))
    if not _period_pays(values, closest, observed):
        return None

    # The smoother makes up for a mean that is too smooth, but not for one that is noisy. So the
    # widths are judged by what it leaves, and not by the anomalies themselves.
    covariance = estimate_temporal_covariance(times, closest, errors)
    squared_errors = []
    for anomaly in anomalies:
        residuals = anomaly - smooth_series(covariance, times, anomaly, errors).mean
        squared_errors.append(np.where(observed, residuals**2, 0).sum(axis=1))
    chosen = _first_as_good_as_best(np.array(squared_errors)[:, observed.any(axis=1)])
    if anomalies[chosen] is not closest:
        covariance = estimate_temporal_covariance(times, anomalies[chosen], errors)
    return covariance._replace(period=period, phase_width=widths[chosen])


def _first_as_good_as_best(losses: Array) -> int:
    """Return the first row of (candidate, time) losses within a standard error of the best."""
    excess = losses - losses[np.argmin(losses.sum(axis=1))]
    standard_errors = excess.std(axis=1) / np.sqrt(losses.shape[1])
    return int(np.argmax(excess.mean(axis=1) <= standard_errors))


def _period_pays(values: Array, anomalies: Array, observed: Array) -> bool:
    """Say whether the departures from a periodic mean are clearly smaller than from a constant."""
    counts = np.maximum(observed.sum(axis=0), 1)
    place_means = np.where(observed, values, 0).sum(axis=0) / counts
    about_constant = np.mean((values - place_means)[observed] ** 2)
    about_periodic = np.mean(anomalies[observed] ** 2)
    return bool(about_periodic < _MAX_PERIODIC_RESIDUAL * about_constant)


def regress_along_time(times: Array, series: Array, columns: Array) -> Array:
    """Return the slopes of a series on (time, column) values, and their variances, as (2, column).

    This is generalised least squares with a constant, at the covariance Σ of the ordinary one's
    residuals. The smoother applies Σ⁻¹: an entry of Σ⁻¹v is v's leave-one-out residual there, over
    that residual's variance.
    """
    sizes = columns.std(axis=0)
    design = np.column_stack([np.ones(len(times)), (columns - columns.mean(axis=0)) / sizes])
    series = series - series.mean()
    residuals = series - design @ np.linalg.lstsq(design, series)[0]
    covariance = estimate_temporal_covariance(times, residuals[:, None], None)
    smoothed = smooth_series(covariance, times, design)
    weighted = (design - smoothed.mean) / smoothed.variance
    inverse = np.linalg.pinv(weighted.T @ design)
    slopes = inverse @ (weighted.T @ series)
    return np.array([slopes[1:] / sizes, np.diag(inverse)[1:] / sizes**2])
