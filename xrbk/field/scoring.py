"""Scores of normal predictions against held-out values, for validation.

With the error e, the standard error s, z = |e| / s, and h = 1.96 s the half-width of the 95%
interval, a prediction's scores are

    CRPS             |e|(2Φ(z) - 1) + s(2φ(z) - 1/√π)
    interval score   2h + (2 / 0.05) max(|e| - h, 0)
    coverage         1 if |e| ≤ h, and otherwise 0

besides the absolute and the squared error. Each batch gives sums, which add over batches and are
turned into means at the end. s is used as given: to score against noisy values, the caller must
include their measurement error in it.
"""

from __future__ import annotations

import numpy as np
from scipy.special import ndtr, ndtri

from xrbk._support import Array

SCORES = ("mae", "rmse", "crps", "interval_score", "coverage")
# Standard errors to either side of a 95% interval. The scores here use the unrounded quantile.
Z_95 = 1.96
# The nominal coverages of the central intervals whose actual coverage is counted.
NOMINAL = np.array([0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.95, 0.99])
_MISS_PENALTY = 40  # 2 / 0.05
_MAX_Z = 40  # beyond it the normal density is zero in double precision


def score_sums(error: Array, se: Array) -> Array:
    """Return one vector: the count, a sum for each of `SCORES`, and each `NOMINAL` interval's hits.

    Both arguments are finite, of shape (n,). The sum for "rmse" is that of the squared errors.
    """
    abs_error = np.abs(error)
    z_if_certain = np.where(abs_error > 0, np.inf, 0.0)
    z = np.divide(abs_error, se, out=z_if_certain, where=se > 0)
    density = np.exp(-(np.minimum(z, _MAX_Z) ** 2) / 2) / np.sqrt(2 * np.pi)
    crps = abs_error * (2 * ndtr(z) - 1) + se * (2 * density - 1 / np.sqrt(np.pi))

    half_width = ndtri(0.975) * se
    interval_score = 2 * half_width + _MISS_PENALTY * np.maximum(abs_error - half_width, 0)
    covered = abs_error <= half_width
    hits = [z <= limit for limit in ndtri(0.5 + NOMINAL / 2)]

    scores = [abs_error, abs_error**2, crps, interval_score, covered, *hits]
    return np.array([len(abs_error), *(score.sum() for score in scores)], float)


def score_means(sums: Array) -> dict[str, Array]:
    """Return each of `SCORES` and the count "n", from `score_sums` laid along the last axis."""
    with np.errstate(invalid="ignore"):  # an empty group gets NaN
        means = sums[..., 1:] / sums[..., :1]
    # The hits come after the named scores, and are left out here.
    scores = dict(zip(SCORES, np.moveaxis(means, -1, 0), strict=False))
    scores["rmse"] = np.sqrt(scores["rmse"])
    scores["n"] = sums[..., 0].astype(int)
    return scores
