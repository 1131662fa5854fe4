"""This module kriges each pixel's series along time, to give its smooth *course*.

A pixel's value at the time t is taken as

    x(t) = f(t) + δ(t),

where δ is the date's own noise: its haze, its weather, the angle of the view. The course f has an
unknown mean, and with the lag h and the period P of any season, the covariance

    sill × [(1 - s) (1 + h / ℓ) exp(-h / ℓ) + s exp(-(1 - cos(2π h / P)) / w²)].

The range ℓ is long, so between the dates f is nearly a cubic smoothing spline, as in Whittaker's
smoother. Beyond them it returns to its mean and its season, and its error grows. The sill, in units
of δ's variance, and the season's share s are chosen by hiding each date in turn.

Series have the shape (date, pixel). The constants were set by judgement, on the stacks of
benchmarks/calendars.py and of benchmarks/cubes.py.
"""

from __future__ import annotations

import itertools
import math
from typing import NamedTuple

import numpy as np

from xrbk._support import Array
from xrbk.field.scoring import Z_95
from xrbk.raster.dates import Calendar, krige_from_other_dates
from xrbk.raster.errors import DataSize

_RANGE_IN_STEPS = 10.0  # ℓ, where a step is the median time between dates
_SEASON_WIDTH = 1.0  # w, in radians
_MEAN_VARIANCE = 100.0  # over the sill. It is large, to approach ordinary kriging
_LOG_SILLS = np.log(10) * np.arange(-1.0, 4.6, 0.5)
_SEASON_SHARES = (0.0, 0.15, 0.5)
_USUAL_SILL = 80.0  # the middle of a Cauchy prior on its log
_LOG_SILL_SPREAD = 0.5

_COVERAGE = 0.95
_COVERAGE_MARGIN = 0.08  # is added to that, over the root of the number of dates
_MOST_COVERAGE = 0.99

_LEAST_DATES = 4  # that saw a pixel, for it to be tried
_MOST_PIXELS = 250
_STRETCHES = 4
_STRETCH_DATES = 30
_LEAST_NOISE = 1e-10
_PRIOR_DATES = 6  # the weight of the usual noise in a pixel's own
_ALIKE_SHARE = 0.5  # of a filled value's variance, that it shares with the pixel's other gaps


class Course(NamedTuple):
    """A Course holds the covariance along time. Its sill is in units of δ's variance."""

    length: float  # ℓ, in the unit of the times
    sill: float
    season_share: float
    period: float | None
    noise: float  # the variance of δ at a usual pixel, for standardised values
    factor: float = 1.0  # on all standard errors, so that 95% intervals held 95% of hidden values
    common_share: float = 0.5  # of a hidden date's square error, that all its pixels have in common
    largest_error: float = 1e6  # the size of the data, which no standard error exceeds

    @property
    def width(self) -> float:
        """The width of the equivalent spline's kernel: how far a date bears, if all are seen."""
        step = self.length / _RANGE_IN_STEPS
        spline_penalty = self.length**3 / (4 * self.sill * (1 - self.season_share))
        return 2 * (spline_penalty * step) ** 0.25

    def covariance(self, times: Array, other_times: Array) -> Array:
        """Return the covariance of f between two sets of times, with that of its unknown mean."""
        lag = abs(times[:, None] - other_times)
        correlation = (1 + lag / self.length) * np.exp(-lag / self.length)
        if self.period:
            seasonal = np.exp((np.cos(2 * np.pi * lag / self.period) - 1) / _SEASON_WIDTH**2)
            correlation += self.season_share * (seasonal - correlation)
        return self.sill * (correlation + _MEAN_VARIANCE)

    def precision(self, times: Array, seen_shares: Array) -> Array:
        """Return the inverse covariance of filled dates. One that saw little counts for little."""
        relative_shares = seen_shares / seen_shares.max()
        return np.linalg.inv(self.covariance(times, times) + np.diag(1 / relative_shares))

    def weights(self, times: Array, seen_shares: Array, wanted: Array) -> tuple[Array, Array]:
        """Return the weights (wanted time, date) that give f, and the variance of each estimate."""
        cross = self.covariance(wanted, times)
        weights = cross @ self.precision(times, seen_shares)
        variance = self.sill * (1 + _MEAN_VARIANCE) - np.sum(weights * cross, axis=1)
        # Weights that add to one give the same course in any units, such as K and °C.
        weights += (1 - weights.sum(axis=1, keepdims=True)) * seen_shares / seen_shares.sum()
        return weights, np.maximum(variance, 0)

    def pixel_noise(self, times: Array, seen_shares: Array, filled: Array, seen: Array) -> Array:
        """Return each pixel's variance of δ, from how well its seen dates predict each other."""
        precision = self.precision(times, seen_shares)
        whitening = (precision / np.sqrt(precision.diagonal())[:, None]).astype(np.float32)
        squares = np.square(whitening @ (filled - filled.mean(axis=0)))
        # The filled values have no δ of their own to show.
        return self.shrunk(np.sum(squares, axis=0, where=seen), seen.sum(axis=0))

    def shrunk(self, square_sums: Array, counts: Array) -> Array:
        """Return mean squares that are drawn towards the usual noise."""
        return (square_sums + _PRIOR_DATES * self.noise) / (counts + _PRIOR_DATES)


def course_errors(weights: Array, errors: Array) -> Array:
    """Return the variance (wanted time, pixel) that the errors of filled values add to a course."""
    alike = np.square(weights @ errors)
    independent = np.square(weights) @ np.square(errors)
    return independent + np.float32(_ALIKE_SHARE) * (alike - independent)


def fit_course(series: Array, calendar: Calendar) -> Course:
    """Fit the covariance to a sample of pixels, which are NaN in their gaps. Times ascend."""
    dates = _dates_to_fit(calendar)
    calendar = calendar._replace(times=calendar.times[dates])
    series = series[dates]
    length = _RANGE_IN_STEPS * calendar.step
    usual = Course(length, _USUAL_SILL, 0.0, calendar.period, noise=1.0)
    counts = np.isfinite(series).sum(axis=0)
    if not (counts > 1).any():
        return usual
    departures = series[:, counts > 1] - np.nanmean(series[:, counts > 1], axis=0)
    size = DataSize(float(np.nanstd(series)), float(np.nanmax(series) - np.nanmin(series)) / 2)
    usual = usual._replace(
        noise=2 * float(np.nanvar(departures)) + _LEAST_NOISE,
        largest_error=max(size.half_range, size.far_error, _LEAST_NOISE),
    )
    series = series[:, (counts >= _LEAST_DATES) & (np.fmax.reduce(series) > np.fmin.reduce(series))]
    if not series.shape[1]:
        return usual
    series = series[:, :: series.shape[1] // _MOST_PIXELS + 1]
    series = series - np.nanmean(series, axis=0)
    seen_counts = np.isfinite(series).sum(axis=1)

    shares = _SEASON_SHARES if calendar.period else _SEASON_SHARES[:1]
    candidates = np.array(list(itertools.product(_LOG_SILLS, shares)))
    losses = []
    for log_sill, share in candidates:
        course = usual._replace(sill=math.exp(log_sill), season_share=share)
        errors, _ = _hidden_date_errors(course, series, calendar.times)
        # Each date is one trial, and no hazy one should decide alone.
        by_date = np.sqrt(np.nansum(errors**2, axis=1) / np.maximum(seen_counts, 1))
        losses.append(2 * math.log(seen_counts @ by_date + 1e-30))
    date_count = seen_counts.sum() ** 2 / (seen_counts @ seen_counts)
    # Few dates cannot tell the candidates apart, so they are averaged. With n the effective number
    # of dates, a candidate's weight is its mean RMSE to the power -2n, times the prior.
    chances = np.exp(-date_count * (np.array(losses) - min(losses)))
    chances /= 1 + ((candidates[:, 0] - math.log(_USUAL_SILL)) / _LOG_SILL_SPREAD) ** 2
    log_sill, share = np.average(candidates, axis=0, weights=chances)
    course = usual._replace(sill=math.exp(log_sill), season_share=float(share))
    coverage = _COVERAGE + _COVERAGE_MARGIN / math.sqrt(date_count)
    return _with_calibrated_errors(course, series, calendar.times, min(coverage, _MOST_COVERAGE))


def _dates_to_fit(calendar: Calendar) -> Array:
    """Return all the dates, or of a long series a few stretches, which lie whole seasons apart."""
    times = calendar.times
    if len(times) <= _STRETCHES * _STRETCH_DATES:
        return np.arange(len(times))
    offsets = np.linspace(0, times[-_STRETCH_DATES] - times[0], _STRETCHES)
    if calendar.period:
        offsets = np.floor(offsets / calendar.period) * calendar.period
    starts = np.searchsorted(times, times[0] + offsets)
    return np.unique(np.minimum(starts[:, None] + np.arange(_STRETCH_DATES), len(times) - 1))


def _hidden_date_errors(course: Course, series: Array, times: Array) -> tuple[Array, Array]:
    """Return each seen value's error when it is kriged from the other dates, and its variance."""
    covariance = course.covariance(times, times) + np.eye(len(times))
    mean, variance = krige_from_other_dates(covariance, series)
    return mean - series, variance


def _with_calibrated_errors(course: Course, series: Array, times: Array, coverage: float) -> Course:
    """Return the course with the usual noise, and the factor under which its intervals hold."""
    errors, variance = _hidden_date_errors(course, series, times)
    squares = errors**2 / variance
    course = course._replace(noise=float(np.nanmean(squares)) + _LEAST_NOISE)
    # A pixel's noise is taken from its other dates, as it will be for a date that is predicted.
    seen = np.isfinite(squares)
    noise = course.shrunk(np.nansum(squares, axis=0) - squares, seen.sum(axis=0) - 1)
    half_width = np.quantile(np.sqrt(squares / noise)[seen], coverage)
    z_scores = np.nan_to_num(errors / np.sqrt(variance * noise))
    common = np.sum(z_scores.sum(axis=1) ** 2 / np.maximum(seen.sum(axis=1), 1))
    common_share = float(common / (np.sum(z_scores**2) + 1e-30))
    return course._replace(factor=float(half_width / Z_95) + 1e-6, common_share=common_share)
