"""Kriging along time at one place: a slow part, a part that forgets, and noise."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from xrbk._compiling import greater, kernel
from xrbk._support import Array

_PHASE_WIDTHS = (0.015, 0.06)  # of a cycle: the least and the most that a phase is averaged over
_ANY_PHASE = 0.02  # the weight of a place's mean, which serves where no cycle saw the phase


class TemporalCovariance(NamedTuple):
    """The covariance at a lag is slow × exp(-lag / season) + fast × exp(-lag / memory)."""

    slow: float
    season: float
    fast: float
    memory: float
    noise: float  # the variance that belongs to one time alone
    period: float = 0.0  # if not zero, all that is of the departure from other cycles' values

    @property
    def variance(self) -> float:
        return self.slow + self.fast + self.noise


class SmoothedSeries(NamedTuple):
    """Each as (times, places). A value is predicted from the other times alone."""

    mean: Array
    variance: Array  # of the error, with the noise
    slow: Array  # the slow part, from all times
    deviance: float  # -2ℓ of all the values, but for a constant


def smooth_series(
    memory: TemporalCovariance, times: Array, values: Array, errors: Array | None = None
) -> SmoothedSeries:
    """``values`` are (times, places), NaN where missing, with the variances ``errors``.

    The times ascend.
    """
    if memory.period:
        usual = in_other_cycles(times, values, memory.period)
        found = smooth_series(memory._replace(period=0.0), times, values - usual, errors)
        return found._replace(mean=found.mean + usual, slow=found.slow + usual.mean(axis=0))
    steps = np.diff(times, prepend=-np.inf)
    decay = np.exp(-steps[:, None] / [memory.season, memory.memory])
    series = np.ascontiguousarray(values.T, float)
    noise = np.full(series.shape, memory.noise) + (0 if errors is None else errors.T)
    out = np.empty((3, *series.shape))
    arrays = series, np.ascontiguousarray(noise), np.empty((len(times), 5)), out
    deviance = _smooth(memory.slow, memory.fast, decay, *arrays)
    return SmoothedSeries(out[0].T, out[1].T + memory.noise, out[2].T, deviance)


def in_other_cycles(times: Array, values: Array, period: float) -> Array:
    """For each time and place, the mean of the values at about that phase of the other cycles."""
    cycles, seen = (times[:, None] - times) / period, np.isfinite(values)
    width = np.clip(0.5 * np.median(np.diff(times)) / period, *_PHASE_WIDTHS)
    weights = np.exp(-(((cycles - np.round(cycles)) / width) ** 2) / 2) + _ANY_PHASE / len(times)
    weights *= abs(cycles) > 0.5
    return weights @ np.where(seen, values, 0) / (weights @ seen + 1e-12)


@kernel
def _smooth(
    slow: float, fast: float, decay: Array, series: Array, noise: Array, before: Array, out: Array
) -> float:
    """A Kalman filter forwards and an information filter backwards, joined at each time.

    ``series`` and its ``noise`` are (places, times). ``decay`` is each step's correlation for the
    two parts. ``before`` is spare, for the forward mean and covariance. ``out`` is as in
    `SmoothedSeries`.
    """
    deviance = 0.0
    for place in range(len(series)):
        values, a, b, paa, pab, pbb = series[place], 0.0, 0.0, 0.0, 0.0, 0.0
        for time in range(len(values)):
            r, s = decay[time, 0], decay[time, 1]
            a, b, pab = r * a, s * b, r * s * pab
            paa, pbb = r * r * (paa - slow) + slow, s * s * (pbb - fast) + fast
            before[time, 0], before[time, 1] = a, b
            before[time, 2], before[time, 3], before[time, 4] = paa, pab, pbb
            if np.isfinite(values[time] + noise[place, time]):
                ka, kb = paa + pab, pab + pbb
                weight = 1 / (ka + kb + noise[place, time])
                surprise = (values[time] - a - b) * weight
                deviance += surprise * surprise / weight - np.log(weight)
                a, b = a + ka * surprise, b + kb * surprise
                paa, pab, pbb = (
                    paa - ka * ka * weight,
                    pab - ka * kb * weight,
                    pbb - kb * kb * weight,
                )
        # What the later times say of the two parts: a precision J, and J times their mean.
        ha = hb = jaa = jab = jbb = 0.0
        for time in range(len(values) - 1, -1, -1):
            a, b = before[time, 0], before[time, 1]
            paa, pab, pbb = before[time, 2], before[time, 3], before[time, 4]
            # The joint covariance is (I + PJ)⁻¹P.
            m00, m01 = 1 + paa * jaa + pab * jab, paa * jab + pab * jbb
            m10, m11 = pab * jaa + pbb * jab, 1 + pab * jab + pbb * jbb
            scale = 1 / (m00 * m11 - m01 * m10)
            u, v = a + paa * ha + pab * hb, b + pab * ha + pbb * hb
            a, b = (m11 * u - m01 * v) * scale, (m00 * v - m10 * u) * scale
            with_slow = (m11 * (paa + pab) - m01 * (pab + pbb)) * scale
            variance = greater(with_slow + (m00 * (pab + pbb) - m10 * (paa + pab)) * scale, 0.0)
            out[0, place, time], out[1, place, time], out[2, place, time] = a + b, variance, a
            if np.isfinite(values[time] + noise[place, time]):
                out[2, place, time] += (
                    with_slow * (values[time] - a - b) / (variance + noise[place, time])
                )
                weight = 1 / noise[place, time]
                ha, hb = ha + weight * values[time], hb + weight * values[time]
                jaa, jab, jbb = jaa + weight, jab + weight, jbb + weight
            # One step back: J becomes F'(I + JQ)⁻¹JF.
            r, s = decay[time, 0], decay[time, 1]
            qa, qb = slow * (1 - r * r), fast * (1 - s * s)
            m00, m01, m10, m11 = 1 + jaa * qa, jab * qb, jab * qa, 1 + jbb * qb
            scale = 1 / (m00 * m11 - m01 * m10)
            ha, hb = r * (m11 * ha - m01 * hb) * scale, s * (m00 * hb - m10 * ha) * scale
            jaa, jab, jbb = (
                r * r * (m11 * jaa - m01 * jab) * scale,
                r * s * (m11 * jab - m01 * jbb) * scale,
                s * s * (m00 * jbb - m10 * jab) * scale,
            )
    return deviance
