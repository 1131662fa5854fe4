"""The search for the fine-scale variance σδ², where the observations also have known errors.

An observation's noise variance is σδ² / weight + error². Its two parts vary differently between
observations, so each trial value of σδ² weights the data anew, and needs its own sufficient
statistics. Those cost a pass over the data, but one pass can give them for several values.

So the profile *deviance*, -2ℓ with all other parameters at their best, is sampled at a few *nodes*
in up to three passes, and interpolated in between. The search variable is

    u = log(σδ² + offset)

where the offset is about the smallest known variance. In u the deviance is nearly
a + bu + c exp(-u), as it is in the log of any normal variance.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from xrbk._support import Array

Statistics = TypeVar("Statistics")  # whatever the caller's pass gives for one value of σδ²

# All of these were set by judgement.
_NEGLIGIBLE_GAIN = 0.1  # in deviance; less is not worth a third pass
_CONVERGED_GAIN = 1.0  # if the interpolation still promises this much, the search has failed
_MIN_FINE_VARIANCE = 1e-7  # as a share of the whole noise variance
_MIN_OFFSET = 1e-6  # likewise
# The first pass has three nodes close around a guess, and a coarse ladder in case that is far off.
_GUESS_STEP = 0.25  # in u
_LADDER_NODES = 8
_LADDER_TOP = 4  # in whole noise variances
# The second pass has nodes at so many steps from the interpolated minimum. Near σδ² = 0 the few
# most exact observations decide, on a much finer scale, so there it has more.
_SECOND_STEPS = (-1, 0, 1, 3)
_STEPS_NEAR_ZERO = (-0.3, 0.004, 0.02, 0.08, 0.3)
_STEPS_IN_BRACKET = 7  # a step is the distance between the best node's neighbours, over this


class ErrorSizes(NamedTuple):
    """A summary of weight × error², the known variance on the same scale as σδ²."""

    low: float  # the 1% quantile
    median: float
    typical: float  # the median of those above zero, which is the first value of σδ² to try

    @classmethod
    def of(cls, known_variances: Array) -> ErrorSizes:
        """Summarise weight × error² over a sample of the observations."""
        low, median = np.quantile(known_variances, [0.01, 0.5]).tolist()
        positive = known_variances[known_variances > 0]
        return cls(low, median, float(np.median(positive)) if positive.size else 1.0)


class FineVariance(NamedTuple, Generic[Statistics]):
    """The best value of σδ² that was tried, with its statistics."""

    value: float
    sums: Statistics
    converged: bool


def search(
    sizes: ErrorSizes,
    free_scale: float,
    reduce: Callable[[Sequence[float]], Sequence[Statistics]],
    deviance: Callable[[float, Statistics], float],
    rough: bool = False,
) -> FineVariance[Statistics]:
    """Find the σδ² of least deviance in at most three passes, or in one if ``rough``.

    ``reduce`` makes a pass, and gives the statistics for each of some values of σδ². ``deviance``
    fits the model to one of them. ``free_scale`` comes from a first fit at σδ² = ``sizes.typical``:
    it is the factor by which that fit would multiply all the noise variances.
    """
    noise_variance = free_scale * (sizes.typical + sizes.median)  # both parts, of a median row
    profile = _Profile(
        reduce,
        deviance,
        offset=max(sizes.low, _MIN_OFFSET * noise_variance),
        min_fine_variance=_MIN_FINE_VARIANCE * noise_variance,
    )

    guess = profile.node_at(noise_variance - sizes.median)
    top = profile.node_at(_LADDER_TOP * noise_variance)
    ladder = np.linspace(profile.lowest_node, top, _LADDER_NODES)
    ladder = ladder[np.abs(ladder - guess) > 2 * _GUESS_STEP]
    # The deviance is flat near σδ² = 0, so the walk downhill starts well above that.
    first_node = max(guess, profile.node_at(noise_variance / 10))
    profile.sample([*ladder, guess - _GUESS_STEP, guess, guess + _GUESS_STEP], first_node)

    converged = True
    if not rough:
        _refine(profile)
        converged = profile.minimum().gain < _CONVERGED_GAIN
    assert profile.best is not None
    best_node, statistics = profile.best
    return FineVariance(profile.fine_variance_at(best_node), statistics, converged)


class _Minimum(NamedTuple):
    """The minimum of the interpolated deviance."""

    u: float
    gain: float  # over the best node so far
    step: float  # a distance in u at which to examine it


@dataclass
class _Profile(Generic[Statistics]):
    """The profile deviance, as far as it has been sampled."""

    reduce: Callable[[Sequence[float]], Sequence[Statistics]]
    deviance: Callable[[float, Statistics], float]
    offset: float
    min_fine_variance: float
    deviances: dict[float, float] = field(default_factory=dict)  # by node
    best: tuple[float, Statistics] | None = None  # the best node; no other's statistics are kept

    @property
    def lowest_node(self) -> float:
        """The u that stands for σδ² = 0."""
        return self.node_at(0.0)

    def node_at(self, fine_variance: float) -> float:
        """Return u for a value of σδ²."""
        return float(np.log(self.offset + max(fine_variance, self.min_fine_variance)))

    def fine_variance_at(self, u: float) -> float:
        """Return σδ² for a value of u."""
        return max(float(np.exp(u)) - self.offset, self.min_fine_variance)

    def sample(self, nodes: Sequence[float], first_node: float) -> None:
        """Make one pass for these nodes, and fit them going downhill from near ``first_node``.

        Fits are dear too, so the nodes beyond a rise in the deviance are never fitted.
        """
        allowed_nodes = {max(float(node), self.lowest_node) for node in nodes}
        new_nodes = sorted(allowed_nodes - self.deviances.keys())
        fine_variances = [self.fine_variance_at(node) for node in new_nodes]
        unfitted = dict(zip(new_nodes, self.reduce(fine_variances), strict=True))

        to_fit = [min(new_nodes, key=lambda node: abs(node - first_node))]
        while to_fit:
            for node in to_fit:
                self._fit(node, unfitted.pop(node))
            assert self.best is not None
            all_nodes = sorted([*self.deviances, *unfitted])
            best = all_nodes.index(self.best[0])
            neighbours = all_nodes[max(best - 1, 0) : best + 2]
            to_fit = [node for node in neighbours if node in unfitted]

    def _fit(self, node: float, statistics: Statistics) -> None:
        """Record the deviance at a node, and keep its statistics if it is the best so far."""
        self.deviances[node] = self.deviance(self.fine_variance_at(node), statistics)
        if self.best is None or self.deviances[node] < self.deviances[self.best[0]]:
            self.best = (node, statistics)

    def minimum(self) -> _Minimum:
        """Fit a + bu + c exp(-u) to the three nodes around the best, and find its minimum."""
        nodes = np.array(sorted(self.deviances))
        deviances = np.array([self.deviances[node] for node in nodes])
        best = int(np.argmin(deviances))
        first = max(min(best - 1, len(nodes) - 3), 0)
        three = slice(first, first + 3)

        def curve_terms(u: Array) -> Array:
            """Return the three functions, in a form that stays distinct for close nodes."""
            distance = u - nodes[best]
            return np.column_stack([np.ones(len(u)), distance, np.expm1(-distance) + distance])

        rises = deviances[three] - deviances[best]
        coefficients = np.linalg.lstsq(curve_terms(nodes[three]), rises)[0]

        # Look between the best node's neighbours, or some way beyond it where it has none.
        low = nodes[best - 1] if best > 0 else max(self.lowest_node, nodes[0] - 1)
        high = nodes[best + 1] if best + 1 < len(nodes) else nodes[-1] + 2
        grid = np.linspace(low, high, 20001)
        curve = curve_terms(grid) @ coefficients
        return _Minimum(
            u=float(grid[np.argmin(curve)]),
            gain=float(-curve.min()),
            step=float(high - low) / _STEPS_IN_BRACKET,
        )

    def has_sampled(self, u: float) -> bool:
        """Say whether u is already a node. The lowest does not count: finer ones may beat it."""
        return u > self.lowest_node and min(abs(u - node) for node in self.deviances) < 1e-9


def _refine(profile: _Profile[Statistics]) -> None:
    """Make the second pass, around the interpolated minimum, and a third if that still pays."""
    minimum = profile.minimum()
    if profile.has_sampled(minimum.u):
        return
    steps: list[float] = list(_SECOND_STEPS)
    if minimum.u - minimum.step < profile.lowest_node:
        steps += _STEPS_NEAR_ZERO
    profile.sample([minimum.u + count * minimum.step for count in steps], minimum.u)

    minimum = profile.minimum()
    if profile.has_sampled(minimum.u) or minimum.gain < _NEGLIGIBLE_GAIN:
        return
    profile.sample([minimum.u], minimum.u)
