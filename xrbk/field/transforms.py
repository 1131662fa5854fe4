"""Transforms and bounds: from a normal prediction back to the distribution of the data.

Kriging is done on the *model's scale*, on g(y), where g is the logarithm, the square root or the
identity. It gives a normal variable N with a mean and a standard error. On the *data's scale*,

    y = g⁻¹(N clipped to [g(low), g(high)])

So the normal is censored, not truncated: all the probability beyond a bound sits on that bound.
Quantiles pass straight through this map. The mean and variance of y have closed forms, given here.

Under a transform those moments come from the normal's far tail, of which the data say nothing. So
they are taken at the largest standard error, up to that of N, for which

    sd(y) ≤ s = max(the largest observed |y|, |the median of y|),    and    var(y) ≤ s E y.

The second holds for any y between 0 and s, and is asked only under a transform.

The quantiles keep the standard error of N, and with it their coverage. They are held only to
Cantelli's inequality, P(y > E y + k s) ≤ 1 / (1 + k²), which any y with those moments obeys.

Without a transform, data that sit on a bound, as rain does on zero, are censored already. The mean
of N then estimates the mean of y itself, and to censor it again would add rain everywhere. So it is
only clipped, and sd(y) is taken about that.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from xrbk._support import Array

TRANSFORMS = (None, "log", "sqrt")
Bounds = tuple[float | None, float | None]  # on the data's scale; None is no bound
UNBOUNDED: Bounds = (None, None)

# Limits of double precision.
_MAX_Z = 40  # beyond it the normal's density and tail are zero
_MAX_EXPONENT = 700  # exp overflows a little above it
_MIN_SE = 1e-150  # stands in for zero, and can still be squared
_HALVINGS = 24  # of the search for a lower standard error, which then has single precision


def checked_bounds(bounds: Any) -> Bounds:
    """Return a user's ``bounds=`` as floats, with None for an open end, or raise a ValueError."""
    try:
        given_low, given_high = bounds or UNBOUNDED
        low = -np.inf if given_low is None else float(given_low)
        high = np.inf if given_high is None else float(given_high)
    except (TypeError, ValueError):
        low = high = np.nan  # refused below
    if not low < high:
        raise ValueError(
            f"bounds= must be (low, high), rising, with None for no bound; got {bounds!r}."
        )
    return (None if low == -np.inf else low), (None if high == np.inf else high)


def forward(transform: str | None, values: Array) -> Array:
    """Take values from the data's scale to the model's."""
    if transform is None:
        return values
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.log(values) if transform == "log" else np.sqrt(values)


class ValueRange(NamedTuple):
    """A ValueRange holds the least and the greatest observed value. By default they are unknown."""

    low: float = np.nan
    high: float = np.nan

    @property
    def largest(self) -> float:
        """The largest magnitude of a value."""
        return max(-self.low, self.high)

    @classmethod
    def spanning(cls, ranges: Iterable[ValueRange]) -> ValueRange:
        """Return the range of several sets of data together, which is unknown if any one's is."""
        lows, highs = np.array(list(ranges)).T
        return cls(float(lows.min()), float(highs.max()))


UNKNOWN_RANGE = ValueRange()


@dataclass(frozen=True)
class Predictive:
    """The distribution of y. The methods take the ``mean`` and ``se`` of N at each target."""

    transform: str | None = None
    bounds: Bounds = UNBOUNDED
    observed: ValueRange = UNKNOWN_RANGE  # of the data

    @property
    def normal(self) -> bool:
        """Whether y is N itself."""
        return not self.transform and self.bounds == UNBOUNDED

    @property
    def _support(self) -> tuple[float, float]:
        """The least and greatest possible y. Under either transform, y is not negative."""
        given_low, given_high = self.bounds
        low = -np.inf if given_low is None else given_low
        high = np.inf if given_high is None else given_high
        if self.transform:
            low = max(low, 0.0)
        return low, high

    @property
    def limits(self) -> tuple[float, float]:
        """The values at which N is clipped, on the model's scale."""
        low, high = forward(self.transform, np.array(self._support))
        return float(low), float(high)

    def value(self, normal: Array) -> Array:
        """Take values of N to the data's scale."""
        values = np.clip(normal, *self.limits)
        if self.transform == "log":
            values = np.exp(values)
        elif self.transform == "sqrt":
            values = values**2
        # Rounding may have carried a value just past its bound.
        return np.clip(values, *self._support)

    def quantile(self, mean: Array, se: Array, level: float) -> Array:
        """Return the quantile of y at the probability ``level``."""
        quantile = self.value(mean + ndtri(level) * se)
        if not self._is_held or not 0 < level < 1:
            return quantile
        data_mean, _ = self.moments(mean, se)
        return np.minimum(quantile, data_mean + self._size(mean) * np.sqrt(level / (1 - level)))

    def exceedance(self, mean: Array, se: Array, threshold: float) -> Array:
        """Return P(y > threshold), for a threshold on the data's scale."""
        low, high = self._support
        if not low <= threshold < high:
            certain_answer = float(threshold < low)
            return np.where(np.isnan(mean), np.nan, certain_answer)
        model_threshold = forward(self.transform, np.array(threshold))
        probability = ndtr((mean - model_threshold) / np.maximum(se, _MIN_SE))
        if not self._is_held:
            return probability
        data_mean, _ = self.moments(mean, se)
        sizes_above = np.maximum(threshold - data_mean, 0) / self._size(mean)
        return np.minimum(probability, 1 / (1 + sizes_above**2))

    def moments(self, mean: Array, se: Array) -> tuple[Array, Array]:
        """Return the mean and the standard deviation of y, held to the data's size."""
        if self.normal:
            return mean, se
        if not self._is_held:
            return self._exact_moments(mean, se)
        mean, se = np.broadcast_arrays(mean, se)
        with np.errstate(over="ignore", invalid="ignore"):  # what overflows is replaced below
            data_mean, data_sd = map(np.array, self._exact_moments(mean, se))
            too_wide = ~self._are_held(data_mean, data_sd, self._size(mean)) & np.isfinite(
                mean + se
            )
            if too_wide.any():
                centre = mean[too_wide].astype(float)
                lowered = self._lowered_se(centre, se[too_wide].astype(float))
                data_mean[too_wide], data_sd[too_wide] = self._exact_moments(centre, lowered)
        if self._is_censored_already:
            median = self.value(mean)
            data_sd = np.minimum(np.hypot(data_sd, data_mean - median), self._size(mean))
            data_mean = median
        return data_mean, np.where(se == 0, 0, data_sd)

    @property
    def _is_censored_already(self) -> bool:
        """Whether the data reach a bound, and were fitted as they are."""
        low, high = self._support
        return not self.transform and (self.observed.low <= low or self.observed.high >= high)

    @property
    def _is_held(self) -> bool:
        """Whether y is held to the data's size. Data that are all zero have none."""
        return not self.normal and 0 < self.observed.largest < np.inf

    def _size(self, mean: Array) -> Array:
        """Return s, the most that the standard deviation of y may be."""
        return np.maximum(self.observed.largest, abs(self.value(mean)))

    def _are_held(self, data_mean: Array, data_sd: Array, size: Array) -> Array:
        """Return where these moments obey the module's inequalities."""
        if self.transform:
            size = np.sqrt(size * np.minimum(size, data_mean))
        return data_sd <= size

    def _lowered_se(self, mean: Array, se: Array) -> Array:
        """Return the largest standard error, below ``se``, at which the moments are held."""
        size = self._size(mean)
        if self.transform == "log" and self.bounds == UNBOUNDED:
            # With u = exp(se² / 2) and r = s / median, the limits are u⁴ - u² = r² and u³ - u = r.
            ratio = np.exp(np.minimum(np.log(size) - mean, _MAX_EXPONENT / 2))
            quartic_root = np.sqrt(0.5 + np.hypot(0.5, ratio))
            cubic_root = np.cosh(np.arccosh(np.sqrt(27 / 4) * ratio) / 3) * np.sqrt(4 / 3)
            return np.sqrt(2 * np.log(np.minimum(quartic_root, cubic_root)))
        lowered = np.zeros_like(se)
        for halving in range(1, _HALVINGS + 1):
            trial = lowered + se / 2**halving
            data_mean, data_sd = self._exact_moments(mean, trial)
            lowered = np.where(self._are_held(data_mean, data_sd, size), trial, lowered)
        return lowered

    def _exact_moments(self, mean: Array, se: Array) -> tuple[Array, Array]:
        """Return the mean and the standard deviation of y, however large they are."""
        if self.transform == "log" and self.bounds == UNBOUNDED:
            lognormal_mean = np.exp(mean + se**2 / 2)
            return lognormal_mean, lognormal_mean * np.sqrt(np.expm1(se**2))

        # Moments about the median, not about zero, keep the variance from cancelling.
        median = np.clip(mean, *self.limits)
        first, second = self._moments_about(median, mean, np.maximum(se, _MIN_SE))
        data_mean = np.clip(self.value(median) + first, *self._support)
        return data_mean, np.sqrt(np.maximum(second - first**2, 0))

    def _moments_about(self, centre: Array, mean: Array, se: Array) -> tuple[Array, Array]:
        """Return E d and E d² for d = y - g⁻¹(c), where c is the ``centre`` on the model's scale.

        With x the clipped N less c, d is eᶜ(eˣ - 1) for the logarithm, 2cx + x² for the square
        root, and otherwise x itself.
        """
        z_low, z_high = (np.clip((limit - mean) / se, -_MAX_Z, _MAX_Z) for limit in self.limits)
        offset = mean - centre
        if self.transform == "log":
            exp_x = _censored_exponential_moment(1, offset, se, z_low, z_high)
            exp_2x = _censored_exponential_moment(2, offset, se, z_low, z_high)
            return np.exp(centre) * (exp_x - 1), np.exp(2 * centre) * (exp_2x - 2 * exp_x + 1)
        if self.transform == "sqrt":
            _, x1, x2, x3, x4 = _censored_moments(4, offset, se, z_low, z_high)
            return 2 * centre * x1 + x2, 4 * centre * (centre * x2 + x3) + x4
        _, x1, x2 = _censored_moments(2, offset, se, z_low, z_high)
        return x1, x2


def _censored_moments(
    order: int, mean: Array, se: Array, z_low: Array, z_high: Array
) -> list[Array]:
    """Return E xᵏ for k from 0 to ``order``, where x = mean + se × z.

    z is a standard normal clipped to [z_low, z_high]. Integration by parts gives the part Iₖ from
    between the bounds, with φ the normal density:

        Iₖ = mean Iₖ₋₁ + (k - 1) se² Iₖ₋₂ + se (x_lowᵏ⁻¹ φ(z_low) - x_highᵏ⁻¹ φ(z_high))
    """
    x_low = mean + se * z_low
    x_high = mean + se * z_high
    density_low = se * np.exp(-(z_low**2) / 2) / np.sqrt(2 * np.pi)
    density_high = se * np.exp(-(z_high**2) / 2) / np.sqrt(2 * np.pi)
    mass_low = ndtr(z_low)
    mass_high = ndtr(-z_high)

    # Of the two ways to write I₀, take the one that subtracts small numbers.
    between = [np.where(z_low > 0, ndtr(-z_low) - mass_high, ndtr(z_high) - mass_low)]
    for k in range(1, order + 1):
        boundary_terms = x_low ** (k - 1) * density_low - x_high ** (k - 1) * density_high
        two_before = between[max(k - 2, 0)]  # for k = 1 its factor is zero
        between.append(mean * between[k - 1] + (k - 1) * se**2 * two_before + boundary_terms)

    x_low = _value_on_bound(mean, se, z_low)
    x_high = _value_on_bound(mean, se, z_high)
    return [between[k] + x_low**k * mass_low + x_high**k * mass_high for k in range(order + 1)]


def _censored_exponential_moment(
    power: int, mean: Array, se: Array, z_low: Array, z_high: Array
) -> Array:
    """Return E exp(power × x), for x as in `_censored_moments`."""
    uncensored = np.exp(np.minimum(power * mean + (power * se) ** 2 / 2, _MAX_EXPONENT))
    share_between = ndtr(z_high - power * se) - ndtr(z_low - power * se)
    from_low = np.exp(power * _value_on_bound(mean, se, z_low)) * ndtr(z_low)
    from_high = np.exp(power * _value_on_bound(mean, se, z_high)) * ndtr(-z_high)
    return uncensored * share_between + from_low + from_high


def _value_on_bound(mean: Array, se: Array, z: Array) -> Array:
    """Return x on a bound that lies z standard errors from the mean.

    A z that was cut short at `_MAX_Z` no longer says where its bound is. But such a bound has
    either no probability or all of it, and then it is the median, where x is zero.
    """
    return np.where(abs(z) < _MAX_Z, mean + se * z, 0.0)
