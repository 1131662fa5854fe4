"""This module moves normal predictions so that, clipped to bounds, they keep a given mean.

For a *group* of parts with the areas a, the means μ and the standard errors σ, it solves

    Σ a E clip(μ + shift + σ n) / Σ a = goal

for the group's one shift, where n is a standard normal. With x the distance of μ + shift inside the
nearer bound, and L that between the bounds, the expected distance of the clipped value is

    ramp(x) - ramp(x - L),    ramp(x) = σ φ(x / σ) + x Φ(x / σ).

That dies out as a normal tail does, so Newton's method works on its logarithm, within a bracket.
A group whose goal is a bound lies on it everywhere, and has no error.
"""

from __future__ import annotations

import numpy as np
from scipy.special import ndtr

from xrbk._support import Array

# Limits of double precision.
_FAR = 8.0  # in standard errors: a bound this far away has no effect
_MAX_Z = 40.0
_TINY = 1e-150
_TOLERANCE = 1e-9  # of the distance from the bound
_MOST_STEPS = 60  # enough for bisection alone


def shifted_to_means(
    mean: Array, se: Array, areas: Array, groups: Array, goals: Array, limits: tuple[float, float]
) -> tuple[Array, Array]:
    """Return the parts' shifted means and their standard errors. The first four arrays are flat.

    ``groups`` indexes ``goals``. A group stays as it is if its goal is NaN, or if the ``limits``
    are far from it and from all its parts.
    """
    low, high = limits
    is_at_low = goals <= low
    is_at_high = goals >= high
    is_close = (mean - _FAR * se < low) | (mean + _FAR * se > high)
    is_solved = (np.bincount(groups, is_close, len(goals)) > 0) & (goals > low) & (goals < high)

    parts = np.flatnonzero(is_solved[groups])
    numbers = (np.cumsum(is_solved) - 1)[groups[parts]]
    goals = goals[is_solved]
    sign = np.where(goals - low <= high - goals, 1.0, -1.0)
    bound = np.where(sign > 0, low, high)
    inside = sign[numbers] * (mean[parts] - bound[numbers])
    shares = areas[parts] / np.bincount(numbers, areas[parts])[numbers]
    shifts = _shifts(inside, se[parts] + _TINY, shares, numbers, sign * (goals - bound), high - low)

    mean = mean.copy()
    mean[parts] += (sign * shifts)[numbers]
    # Just beyond its bound, a normal without spread is clipped to it exactly.
    mean[is_at_low[groups]] = low - _TOLERANCE * abs(low) - np.sqrt(_TINY)
    mean[is_at_high[groups]] = high + _TOLERANCE * abs(high) + np.sqrt(_TINY)
    return mean, np.where((is_at_low | is_at_high)[groups], 0, se)


def _shifts(
    inside: Array, se: Array, shares: Array, groups: Array, goals: Array, span: float
) -> Array:
    """Solve the module's equation, where all is measured inwards from each group's nearer bound."""
    count = len(goals)
    least = np.full(count, np.inf)
    np.minimum.at(least, groups, -inside - _MAX_Z * se)
    most = np.full(count, -np.inf)
    np.maximum.at(most, groups, goals[groups] - inside)
    shifts = goals - np.bincount(groups, shares * inside, count)
    is_open = np.ones(count, bool)
    for _ in range(_MOST_STEPS):
        moved = inside + shifts[groups]
        expected, slope = _ramp(moved, se)
        if np.isfinite(span):
            beyond, slope_beyond = _ramp(moved - span, se)
            expected -= beyond
            slope -= slope_beyond
        found = np.maximum(np.bincount(groups, shares * expected, count), _TINY)
        excess = np.log(found / goals)
        is_open &= abs(excess) > _TOLERANCE
        if not is_open.any():
            break
        least = np.where(excess < 0, shifts, least)
        most = np.where(excess > 0, shifts, most)
        newton = shifts - excess * found / (np.bincount(groups, shares * slope, count) + _TINY)
        is_bracketed = (newton > least) & (newton < most) & (found > _TINY)
        shifts = np.where(is_open, np.where(is_bracketed, newton, (least + most) / 2), shifts)
        remains = is_open[groups]
        inside, se, shares, groups = (each[remains] for each in (inside, se, shares, groups))
    return shifts


def _ramp(mean: Array, se: Array) -> tuple[Array, Array]:
    """Return E max(N, 0) for a normal N, and its derivative by the mean."""
    z = np.clip(mean / se, -_MAX_Z, _MAX_Z)
    above = ndtr(z)
    return se * np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi) + mean * above, above
