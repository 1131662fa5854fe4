"""Sums of proper scores for normal predictions."""

from __future__ import annotations

import numpy as np
from scipy.special import ndtr, ndtri

from xrbk._support import Array

SCORES = ("mae", "rmse", "crps", "interval_score", "coverage")
Z_95 = 1.96  # standard errors to either side of a 95% interval
NOMINAL = np.array([0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.95, 0.99])


def score_sums(error: Array, se: Array) -> Array:
    """The count, the sums behind `SCORES`, and the hits of each `NOMINAL` interval."""
    size, half_width = np.abs(error), ndtri(0.975) * se
    z = np.divide(size, se, out=np.where(size > 0, np.inf, 0.0), where=se > 0)
    density = np.exp(-(np.minimum(z, 40) ** 2) / 2) / np.sqrt(2 * np.pi)
    crps = size * (2 * ndtr(z) - 1) + se * (2 * density - 1 / np.sqrt(np.pi))
    interval = 2 * half_width + 40 * np.maximum(size - half_width, 0)
    hits = [z <= limit for limit in ndtri(0.5 + NOMINAL / 2)]
    parts = [size, size**2, crps, interval, size <= half_width, *hits]
    return np.array([len(size), *(part.sum() for part in parts)], float)


def score_means(sums: Array) -> dict[str, Array]:
    """From `score_sums` along the last axis."""
    with np.errstate(invalid="ignore"):
        means = np.moveaxis(sums[..., 1:] / sums[..., :1], -1, 0)
    scores = dict(zip(SCORES, means, strict=False))
    scores["rmse"] = np.sqrt(scores["rmse"])
    return scores | {"n": sums[..., 0].astype(int)}
