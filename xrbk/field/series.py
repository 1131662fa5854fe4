"""Kriging along time at fixed places, by a Kalman smoother.

Each place's series has zero mean, and is the sum of two independent AR(1) processes and noise:

    y(t) = a(t) + b(t) + noise
    cov(a(t), a(t + lag)) = slow × exp(-lag / season)
    cov(b(t), b(t + lag)) = fast × exp(-lag / memory)

The slow part a is a place's lasting departure, and the fast part b is soon forgotten. The state
(a, b) is Markov, so the cost is linear in the number of times, which may be unevenly spaced. Every
value is predicted from the *other* times alone. All places share the times and the covariance.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from xrbk._compiling import greater, hot, kernel
from xrbk._support import Array

# For a periodic mean; all were set by judgement. In a saved model that states no width, the kernel
# over phases is half a time step wide, but within these shares of a cycle.
_MIN_PHASE_WIDTH = 0.015
_MAX_PHASE_WIDTH = 0.06
# The total weight of a place's plain mean, which takes over where no other cycle saw the phase.
_ANY_PHASE_WEIGHT = 0.02

# The planes of the smoother's output.
_MEAN, _VARIANCE, _SLOW_PART = range(3)


class TemporalCovariance(NamedTuple):
    """The parameters of the module's model. Durations are in the units of the times."""

    slow: float  # the variance of the slow part
    slow_time: float  # its correlation time; the length of a cycle is ``period``
    fast: float  # the variance of the fast part
    fast_time: float  # its correlation time
    noise: float  # the variance that belongs to one time alone
    period: float = 0.0  # if not zero, the model is of the departure from a periodic mean
    phase_width: float = 0.0  # of the kernel that smooths that mean, as a share of the period

    @property
    def variance(self) -> float:
        """The variance of one value."""
        return self.slow + self.fast + self.noise


class SmoothedSeries(NamedTuple):
    """The smoother's results. The arrays are (times, places)."""

    mean: Array  # each value's prediction from the other times alone
    variance: Array  # of that prediction's error, with the model's noise but no known errors
    slow: Array  # the estimate of the slow part, from all times
    deviance: float  # -2 log-likelihood of all the values, but for a constant


def smooth_series(
    memory: TemporalCovariance, times: Array, values: Array, errors: Array | None = None
) -> SmoothedSeries:
    """Predict every value from the other times, under the temporal covariance ``memory``.

    The ``times`` ascend. ``values`` is (times, places), with NaN where missing. ``errors`` holds
    any known error variances in the same shape, which add to the model's noise.
    """
    if memory.period:
        periodic_mean = in_other_cycles(times, values, memory.period, memory.phase_width)
        anomaly = smooth_series(memory._replace(period=0.0), times, values - periodic_mean, errors)
        return anomaly._replace(
            mean=anomaly.mean + periodic_mean, slow=anomaly.slow + periodic_mean.mean(axis=0)
        )

    # An infinite first step starts the filter from the stationary distribution.
    steps = np.diff(times, prepend=-np.inf)
    correlations = np.exp(-steps[:, None] / [memory.slow_time, memory.fast_time])
    series = np.ascontiguousarray(values.T, float)
    noise = np.full(series.shape, memory.noise)
    if errors is not None:
        noise += errors.T
    forecasts = np.empty((len(times), 5))
    out = np.empty((3, *series.shape))
    deviance = _smooth(memory.slow, memory.fast, correlations, series, noise, forecasts, out)
    return SmoothedSeries(
        mean=out[_MEAN].T,
        variance=out[_VARIANCE].T + memory.noise,
        slow=out[_SLOW_PART].T,
        deviance=deviance,
    )


def in_other_cycles(times: Array, values: Array, period: float, width: float) -> Array:
    """Return a periodic mean, such as a climatology, that leaves out each time's own cycle.

    For each time and place it is a mean of the values over half a period away, weighted by a
    Gaussian kernel in the difference of phase, whose standard deviation is ``width`` cycles.
    ``values`` and the result are (times, places).
    """
    lag_in_cycles = (times[:, None] - times) / period
    phase_difference = lag_in_cycles - np.round(lag_in_cycles)
    if not width:
        half_step = 0.5 * np.median(np.diff(times)) / period
        width = np.clip(half_step, _MIN_PHASE_WIDTH, _MAX_PHASE_WIDTH)
    weights = np.exp(-((phase_difference / width) ** 2) / 2) + _ANY_PHASE_WEIGHT / len(times)
    weights *= abs(lag_in_cycles) > 0.5
    observed = np.isfinite(values)
    return weights @ np.where(observed, values, 0) / (weights @ observed + 1e-12)


@kernel
def _smooth(
    slow: float,
    fast: float,
    correlations: Array,
    series: Array,
    noise: Array,
    forecasts: Array,
    out: Array,
) -> float:
    """Run a two-filter smoother at each place, fill ``out``, and return the deviance.

    ``series`` and its ``noise`` variances are (places, times), and ``out`` is (3, places, times).
    ``correlations`` is (times, 2): of each part with itself at the time before. ``forecasts`` is
    workspace, as (times, 5).
    """
    deviance = 0.0
    for place in range(len(series)):
        values = series[place]
        variances = noise[place]
        deviance = _filter(slow, fast, correlations, values, variances, forecasts, deviance)
        _join_with_future(slow, fast, correlations, values, variances, forecasts, out, place)
    return deviance


@hot
def _filter(
    slow: float,
    fast: float,
    correlations: Array,
    values: Array,
    noise: Array,
    forecasts: Array,
    deviance: float,
) -> float:
    """Run a Kalman filter forwards over one series, and return ``deviance`` plus the series' own.

    The state has the mean (a, b) and the covariance P = [[paa, pab], [pab, pbb]]. Each row of
    ``forecasts`` receives those five numbers given the earlier times alone.
    """
    a = b = 0.0
    paa = pab = pbb = 0.0
    for time in range(len(values)):
        # Predict: the state decays towards its stationary distribution.
        ra = correlations[time, 0]
        rb = correlations[time, 1]
        a = ra * a
        b = rb * b
        paa = ra * ra * (paa - slow) + slow
        pab = ra * rb * pab
        pbb = rb * rb * (pbb - fast) + fast
        forecasts[time, 0] = a
        forecasts[time, 1] = b
        forecasts[time, 2] = paa
        forecasts[time, 3] = pab
        forecasts[time, 4] = pbb

        # Update with the observation of a + b, if there is one.
        if np.isfinite(values[time] + noise[time]):
            cov_ay = paa + pab
            cov_by = pab + pbb
            precision = 1 / (cov_ay + cov_by + noise[time])
            scaled_innovation = (values[time] - a - b) * precision
            deviance += scaled_innovation * scaled_innovation / precision - np.log(precision)
            a += cov_ay * scaled_innovation
            b += cov_by * scaled_innovation
            paa -= cov_ay * cov_ay * precision
            pab -= cov_ay * cov_by * precision
            pbb -= cov_by * cov_by * precision
    return deviance


@hot
def _join_with_future(
    slow: float,
    fast: float,
    correlations: Array,
    values: Array,
    noise: Array,
    forecasts: Array,
    out: Array,
    place: int,
) -> None:
    """Run an information filter backwards, join it with the forecasts, and fill a place's output.

    What the later times say of the state is a precision J = [[jaa, jab], [jab, jbb]] and a vector
    h = (ha, hb), which is J times their mean. With the forecast's mean x and covariance P, the
    state given all other times has the mean (I + PJ)⁻¹(x + Ph) and the covariance (I + PJ)⁻¹P.
    """
    ha = hb = 0.0
    jaa = jab = jbb = 0.0
    for time in range(len(values) - 1, -1, -1):
        paa = forecasts[time, 2]
        pab = forecasts[time, 3]
        pbb = forecasts[time, 4]

        # Join past and future. The matrix m is I + PJ, and (u, v) is x + Ph.
        m00 = 1 + paa * jaa + pab * jab
        m01 = paa * jab + pab * jbb
        m10 = pab * jaa + pbb * jab
        m11 = 1 + pab * jab + pbb * jbb
        per_determinant = 1 / (m00 * m11 - m01 * m10)
        u = forecasts[time, 0] + paa * ha + pab * hb
        v = forecasts[time, 1] + pab * ha + pbb * hb
        a = (m11 * u - m01 * v) * per_determinant
        b = (m00 * v - m10 * u) * per_determinant
        cov_ay = (m11 * (paa + pab) - m01 * (pab + pbb)) * per_determinant
        cov_by = (m00 * (pab + pbb) - m10 * (paa + pab)) * per_determinant
        variance = greater(cov_ay + cov_by, 0.0)  # of a + b
        out[_MEAN, place, time] = a + b
        out[_VARIANCE, place, time] = variance
        out[_SLOW_PART, place, time] = a

        # This time's own observation counts for the slow part, and for the earlier times.
        if np.isfinite(values[time] + noise[time]):
            innovation = values[time] - a - b
            out[_SLOW_PART, place, time] += cov_ay * innovation / (variance + noise[time])
            precision = 1 / noise[time]
            ha += precision * values[time]
            hb += precision * values[time]
            jaa += precision
            jab += precision
            jbb += precision

        # Step back through the transition F = diag(ra, rb), whose noise is Q = diag(qa, qb).
        # With m now I + JQ, h becomes Fm⁻¹h and J becomes Fm⁻¹JF.
        ra = correlations[time, 0]
        rb = correlations[time, 1]
        qa = slow * (1 - ra * ra)
        qb = fast * (1 - rb * rb)
        m00 = 1 + jaa * qa
        m01 = jab * qb
        m10 = jab * qa
        m11 = 1 + jbb * qb
        per_determinant = 1 / (m00 * m11 - m01 * m10)
        earlier_ha = ra * (m11 * ha - m01 * hb) * per_determinant
        earlier_hb = rb * (m00 * hb - m10 * ha) * per_determinant
        earlier_jaa = ra * ra * (m11 * jaa - m01 * jab) * per_determinant
        earlier_jab = ra * rb * (m11 * jab - m01 * jbb) * per_determinant
        earlier_jbb = rb * rb * (m00 * jbb - m10 * jab) * per_determinant
        ha = earlier_ha
        hb = earlier_hb
        jaa = earlier_jaa
        jab = earlier_jab
        jbb = earlier_jbb
