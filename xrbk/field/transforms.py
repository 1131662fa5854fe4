"""The predictive distribution of y, where log y, √y or y itself is normal."""

from __future__ import annotations

import numpy as np
from scipy.special import chndtrix, ndtr, ndtri

from xrbk._support import Array

TRANSFORMS = (None, "log", "sqrt")


def forward(transform: str | None, values: Array) -> Array:
    if transform is None:
        return values
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.log(values) if transform == "log" else np.sqrt(values)


def moments(transform: str | None, mean: Array, se: Array) -> tuple[Array, Array]:
    """The mean and standard deviation of y."""
    if transform == "log":
        expected = np.exp(mean + se**2 / 2)
        return expected, expected * np.sqrt(np.expm1(se**2))
    if transform == "sqrt":
        return mean**2 + se**2, se * np.sqrt(4 * mean**2 + 2 * se**2)
    return mean, se


def backward(transform: str | None, values: Array) -> Array:
    return np.exp(values) if transform == "log" else values**2 if transform else values


def quantile(transform: str | None, mean: Array, se: Array, level: float) -> Array:
    if transform != "sqrt":
        return backward(transform, mean + ndtri(level) * se)
    # Near zero both signs of the root count, which makes y a noncentral chi-square.
    result = (np.abs(mean) + ndtri(level) * se) ** 2
    near = np.abs(mean) < 8 * se
    result[near] = se[near] ** 2 * chndtrix(level, 1, (mean[near] / se[near]) ** 2)
    return result


def exceedance(transform: str | None, mean: Array, se: Array, threshold: float) -> Array:
    """P(y > threshold)."""
    limit = forward(transform, np.array(max(threshold, 0.0) if transform else threshold))
    with np.errstate(divide="ignore"):
        above = ndtr((mean - limit) / se)
        return above + ndtr((-mean - limit) / se) if transform == "sqrt" else above
