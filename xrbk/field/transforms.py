"""The predictive distribution of y, where log y, √y or y itself is a normal clipped to bounds."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import ndtr, ndtri

from xrbk._support import Array

TRANSFORMS = (None, "log", "sqrt")
Bounds = tuple[float | None, float | None]
UNBOUNDED: Bounds = (None, None)


def checked_bounds(bounds: Any) -> Bounds:
    try:
        low, high = (None if end is None else float(end) for end in bounds or UNBOUNDED)
        if (-np.inf if low is None else low) < (np.inf if high is None else high):
            return None if low == -np.inf else low, None if high == np.inf else high
    except (TypeError, ValueError):
        pass
    raise ValueError(
        f"bounds= must be (low, high), rising, with None for no bound; got {bounds!r}."
    )


def forward(transform: str | None, values: Array) -> Array:
    if transform is None:
        return values
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.log(values) if transform == "log" else np.sqrt(values)


@dataclass(frozen=True)
class Predictive:
    """The methods take the normal's mean and standard deviation. Each bound holds a mass."""

    transform: str | None = None
    bounds: Bounds = UNBOUNDED

    @property
    def normal(self) -> bool:
        return not self.transform and self.bounds == UNBOUNDED

    @property
    def _ends(self) -> tuple[float, float]:
        """In y."""
        low, high = self.bounds
        low = -np.inf if low is None else low
        return max(low, 0.0) if self.transform else low, np.inf if high is None else high

    @property
    def limits(self) -> tuple[float, float]:
        """On the normal's scale."""
        low, high = forward(self.transform, np.array(self._ends))
        return float(low), float(high)

    def value(self, normal: Array) -> Array:
        inside = np.clip(normal, *self.limits)
        back = (
            np.exp(inside) if self.transform == "log" else inside**2 if self.transform else inside
        )
        return np.clip(back, *self._ends)

    def quantile(self, mean: Array, se: Array, level: float) -> Array:
        return self.value(mean + ndtri(level) * se)

    def exceedance(self, mean: Array, se: Array, threshold: float) -> Array:
        """P(y > threshold)."""
        low, high = self._ends
        if not low <= threshold < high:
            return np.where(np.isnan(mean), np.nan, float(threshold < low))
        limit = forward(self.transform, np.array(threshold))
        return ndtr((mean - limit) / np.maximum(se, 1e-150))

    def moments(self, mean: Array, se: Array) -> tuple[Array, Array]:
        """The mean and standard deviation of y."""
        if self.normal:
            return mean, se
        if self.transform == "log" and self.bounds == UNBOUNDED:
            expected = np.exp(mean + se**2 / 2)
            return expected, expected * np.sqrt(np.expm1(se**2))
        # Moments are of x, the normal less the nearest value in bounds, so that little cancels.
        centre, se = np.clip(mean, *self.limits), np.maximum(se, 1e-150)
        ends = [np.clip((limit - mean) / se, -40, 40) for limit in self.limits]
        if self.transform == "log":
            grown = [_exponential(power, mean - centre, se, ends) for power in (1, 2)]
            first, second = (
                np.exp(centre) * (grown[0] - 1),
                np.exp(2 * centre) * (grown[1] - 2 * grown[0] + 1),
            )
        else:
            x = _powers(mean - centre, se, ends, 4 if self.transform else 2)
            first, second = x[1], x[2]
            if self.transform:
                first = 2 * centre * x[1] + x[2]
                second = 4 * centre * (centre * x[2] + x[3]) + x[4]
        expected = np.clip(self.value(centre) + first, *self._ends)
        return expected, np.sqrt(np.maximum(second - first**2, 0))


def _powers(mean: Array, se: Array, ends: list[Array], most: int) -> list[Array]:
    """E xᵏ up to ``most``, for x = mean + se z with z clipped to the ends."""
    at = [mean + se * end for end in ends]
    density = [se * np.exp(-(end**2) / 2) / np.sqrt(2 * np.pi) for end in ends]
    tails = ndtr(ends[0]), ndtr(-ends[1])
    inside = [np.where(ends[0] > 0, ndtr(-ends[0]) - tails[1], ndtr(ends[1]) - tails[0])]
    for k in range(1, most + 1):
        edges = at[0] ** (k - 1) * density[0] - at[1] ** (k - 1) * density[1]
        inside.append(mean * inside[-1] + (k - 1) * se**2 * inside[max(k - 2, 0)] + edges)
    # An end that was cut short at 40 stands for a bound on which x is zero, or which holds nothing.
    at = [np.where(abs(end) < 40, each, 0.0) for each, end in zip(at, ends, strict=True)]
    return [inside[k] + at[0] ** k * tails[0] + at[1] ** k * tails[1] for k in range(most + 1)]


def _exponential(power: int, mean: Array, se: Array, ends: list[Array]) -> Array:
    """E exp(power × x), for x as in `_powers`."""
    low, high = (np.exp(power * np.where(abs(end) < 40, mean + se * end, 0.0)) for end in ends)
    between = ndtr(ends[1] - power * se) - ndtr(ends[0] - power * se)
    inside = np.exp(np.minimum(power * mean + (power * se) ** 2 / 2, 700)) * between
    return inside + low * ndtr(ends[0]) + high * ndtr(-ends[1])
