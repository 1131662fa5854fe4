"""REML and ML for the sparse priors, for one field or several that share a shape."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from xrbk._support import Array, logger
from xrbk.basis.index import Structure
from xrbk.estimators.estimate import Estimate
from xrbk.estimators.optimize import minimize, newton_step
from xrbk.field.covariance import from_shape
from xrbk.field.likelihood import Scale, Solution
from xrbk.field.priors import RANGE, STRETCH, VARIANCE, precision
from xrbk.field.system import System
from xrbk.linalg.buffers import recycling


class Limits(NamedTuple):
    """On a shape. Beyond the usual ones, B or M is singular to rounding."""

    least_range: float = 0.3  # in spacings
    most_range: float | tuple[float, ...] = 300.0  # for all levels, or for each
    most_stretch: float = 5.0
    most_variance: float = 1e8  # over the noise's


# A level with a shorter range and a huge variance can mimic noise, and then swings in the gaps.
AUTOMATIC_LIMITS = Limits(least_range=1.0)


@dataclass(frozen=True, eq=False)
class Objective:
    index: Structure
    systems: Sequence[System]
    prior: str = "markov"
    restricted: bool = True
    scale: Scale = Scale()
    report: Callable[[float], None] = lambda deviance: None
    limits: Limits = Limits()

    @property
    def mean_weight(self) -> float:
        return float(np.mean([system.mean_weight for system in self.systems]))

    def bounds(self) -> tuple[Array, Array]:
        limits, (low, high) = self.limits, np.empty((2, len(self.index.meshes), 4))
        low[:, VARIANCE] = np.log(1e-8 / self.mean_weight)
        high[:, VARIANCE] = np.log(limits.most_variance / self.mean_weight)
        low[:, RANGE], high[:, RANGE] = np.log(limits.least_range), np.log(limits.most_range)
        low[:, STRETCH:], high[:, STRETCH:] = -limits.most_stretch, limits.most_stretch
        return low, high

    def first_guess(self) -> Array:
        """Equal shares of the variance for the levels, and less for the noise."""
        shape = np.zeros((len(self.index.meshes), 4))
        total = np.mean([system.residual_variance for system in self.systems])
        noise = np.clip(total / 10, *self.scale)
        shape[:, VARIANCE] = np.log(total / noise / self.mean_weight / len(shape))
        shape[:, RANGE] = np.log(4.0)
        return shape


class _Point:
    def __init__(self, objective: Objective, shape: Array, wanted: Array) -> None:
        self._prior, self._wanted = precision(objective.index, objective.prior, shape), wanted
        self.shape = shape
        self._slopes: list[tuple[Array, Array]] = []
        self.solution: Solution | None = None
        self.value = self.scale = 0.0
        for system in objective.systems:
            solution = Solution.sparse(
                objective.index, system, self._prior, objective.restricted, objective.scale
            )
            self.value += solution.deviance
            self.scale += solution.scale / len(objective.systems)
            if len(objective.systems) == 1:
                self.solution = solution
            else:
                self._slopes.append(solution.slope(self._prior, wanted))
            del solution
        logger.debug("rank %d: -2 log-likelihood %.3f", objective.index.pattern.size, self.value)
        objective.report(self.value)

    def slope(self, free: Array) -> tuple[Array, Array]:
        if self.solution and not self._slopes:
            self._slopes.append(self.solution.slope(self._prior, self._wanted))
        gradient, information = (np.sum(parts, axis=0) for parts in zip(*self._slopes, strict=True))
        kept = np.flatnonzero(free[self._wanted])
        return gradient[kept], information[np.ix_(kept, kept)]


class _Held(NamedTuple):
    """A point seen through the free parameters only."""

    whole: _Point
    free: Array

    @property
    def value(self) -> float:
        return self.whole.value

    def slope(self) -> tuple[Array, Array]:
        return self.whole.slope(self.free)


@recycling()
def maximize(
    objective: Objective,
    start: Array | None = None,
    *,
    anisotropy: bool | None = None,
    tolerance: float | None = None,
    max_iterations: int = 100,
) -> Estimate:
    """Maximise the likelihood. ``anisotropy=None`` keeps anisotropy if it passes a score test."""
    shape = objective.first_guess() if start is None else start.copy()
    # The likelihood is flat in the log of a vanishing variance, so such a level could not return.
    shape[:, VARIANCE] = np.maximum(shape[:, VARIANCE], np.log(0.02 / objective.mean_weight))
    count = sum(system.count for system in objective.systems)
    if tolerance is None:
        tolerance = default_tolerance(objective.index.pattern.size) * len(objective.systems)
    isotropic = np.zeros(shape.shape, bool)
    isotropic[:, : STRETCH if objective.prior == "markov" else RANGE] = True
    wanted = isotropic | (objective.prior == "markov" and anisotropy is not False)
    if anisotropy is False:
        shape[:, STRETCH:] = 0
    low, high = objective.bounds()

    latest: list[_Point] = []

    def search(start: Array, free: Array, until: Callable[[], bool]) -> tuple[Array, bool]:
        def evaluate(position: Array) -> _Held:
            moved = start.copy()
            moved[free] = position
            if not (latest and np.array_equal(latest[0].shape, moved)):
                latest.clear()
                latest.append(_Point(objective, moved, wanted))
            return _Held(latest[0], free)

        bounds = low[free], high[free]
        position, converged = minimize(
            evaluate, start[free], bounds, tolerance, max_iterations, until
        )
        return evaluate(position).whole.shape, converged

    def anisotropy_pays(times: float) -> bool:
        point, gains = latest[0], []
        for free in (wanted, isotropic):
            room = (low - point.shape)[free], (high - point.shape)[free]
            gains.append(newton_step(*point.slope(free), room, 1.0)[1])
        # Far from the maximum, any new parameter seems to help.
        return gains[0] - 2 * gains[1] > times * anisotropy_penalty(len(shape), count)

    undecided = anisotropy is None and not shape[:, STRETCH:].any() and wanted[0, STRETCH]
    if undecided:
        shape, converged = search(shape, isotropic, lambda: anisotropy_pays(2))
    if not undecided or anisotropy_pays(1):
        shape, converged = search(shape, wanted, lambda: False)
    best = latest[0]
    covariance = from_shape(objective.index, objective.prior, shape, best.scale)
    return Estimate(covariance, converged, best.value, best.scale, shape, best.solution)


def anisotropy_penalty(levels: int, count: int) -> float:
    """Hannan and Quinn's, in -2ℓ, for two parameters a level."""
    return 4 * levels * float(np.log(np.log(max(count, 16))))


def default_tolerance(rank: int) -> float:
    """In -2ℓ. One unit is a standard error of the parameters; steps are dear at a large rank."""
    return max(min((rank / 4e4) ** 2, rank / 2e4), 1e-3)
