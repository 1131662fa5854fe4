"""How a field forgets, from the histories of some places."""

from __future__ import annotations

import numpy as np
from scipy.optimize import minimize

from xrbk._support import Array
from xrbk.field.series import TemporalCovariance, in_other_cycles, smooth_series

_SEASON_PAYS = 0.7  # the share of the variance that it may leave


def estimate_temporal_covariance(
    times: Array, values: Array, errors: Array | None, period: float | None = None
) -> TemporalCovariance:
    """Maximise the score of predicting each value from the other times, which is its use.

    The memory takes the ``period`` if other cycles say clearly more than each place's mean.
    """
    seen = np.isfinite(values if errors is None else values + errors)
    if period and seen.any():
        left = values - in_other_cycles(times, values, period)
        about_mean = values - np.where(seen, values, 0).sum(axis=0) / np.maximum(
            seen.sum(axis=0), 1
        )
        if np.mean(left[seen] ** 2) < _SEASON_PAYS * np.mean(about_mean[seen] ** 2):
            return estimate_temporal_covariance(times, left, errors)._replace(period=period)
    step = float(np.median(np.diff(times))) if len(times) > 1 else 1.0
    span = max(float(np.ptp(times)), step)
    total = float(np.mean(values[seen] ** 2)) if seen.any() else 0.0
    if not total or len(times) < 2:
        return TemporalCovariance(0.0, 1000 * span, 0.0, step, total or 1e-100)
    known = 0 if errors is None else errors[seen]

    def memory_at(logs: Array) -> TemporalCovariance:
        slow, season, fast, memory, noise = np.exp(logs)
        return TemporalCovariance(
            slow * total, season * span, fast * total, memory * step, noise * total
        )

    def loss(logs: Array) -> float:
        memory = memory_at(logs)
        found = smooth_series(memory, times, values, errors)
        variance = found.variance[seen] + known
        given_others = np.log(variance) + (values[seen] - found.mean[seen]) ** 2 / variance
        # The likelihood tells the slow part from the fast, which that score hardly does.
        return float(given_others.mean() + 0.5 * found.deviance / seen.sum())

    shares = (np.log(1e-5), np.log(3.0))
    # The slow part lasts longer than the fast one ever does.
    longest = min(max(span / step / 3, 1.0), 30.0)
    bounds = [
        shares,
        (np.log(min(4 * longest * step / span, 999)), np.log(1000.0)),
        shares,
        (np.log(0.3), np.log(longest)),
        shares,
    ]
    start = np.clip(np.log([0.4, 10.0, 0.4, 2.0, 0.2]), *np.transpose(bounds))
    found = minimize(
        loss, start, method="L-BFGS-B", bounds=bounds, options={"ftol": 1e-6, "eps": 1e-6}
    )
    return TemporalCovariance(*(float(f"{each:.3g}") for each in memory_at(found.x)))
