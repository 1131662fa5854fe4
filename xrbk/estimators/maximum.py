"""REML and ML estimation for the sparse priors, from one field or from several.

The search minimises the *deviance*, -2ℓ, over a *shape*: a (levels, 4) array with a row for each
lattice of knots in the basis. Its columns are

    log(variance / σ²),   log(range / knot spacing),   and two components of anisotropy

The trend β and the noise variance σ² are profiled out; `field.likelihood` has the formula. Several
fields are taken as independent. They share the shape, each has its own β and σ², and their
deviances add.

Unless the caller decides, the search begins with isotropy, and frees the anisotropy only if a score
test beats the Hannan–Quinn penalty.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from xrbk._support import Array, logger
from xrbk.basis.index import Structure
from xrbk.estimators.estimate import Estimate
from xrbk.estimators.optimize import minimize, newton_step
from xrbk.field.covariance import from_shape
from xrbk.field.likelihood import ScaleBounds, Solution
from xrbk.field.priors import RANGE, STRETCH, VARIANCE, Precision, precision
from xrbk.field.system import System
from xrbk.linalg.buffers import recycling

_ANISOTROPY = slice(STRETCH, None)  # the last two columns of a shape

# The following were set by judgement. Variances are over that of an average observation's noise.
DEFAULT_ITERATIONS = 100
_MIN_VARIANCE = 1e-8
_MIN_START_VARIANCE = 0.02
_START_RANGE = 4.0  # in knot spacings
_START_TOTAL_TO_NOISE = 10  # the data's variance about the trend, over the noise's
_CLEAR_EVIDENCE = 2  # so many penalties in favour of anisotropy cut the isotropic search short


class Limits(NamedTuple):
    """Bounds on a shape. Beyond the defaults, the matrices are singular to rounding."""

    least_range: float = 0.3  # in knot spacings
    most_range: float | tuple[float, ...] = 300.0  # for all levels, or for each
    most_stretch: float = 5.0  # on the size of each component of anisotropy
    most_variance: float = 1e8  # over the variance of an average observation's noise


# For the automatic basis. A level with a range below one spacing and a huge variance can mimic
# noise at the data, and then swings wildly in the gaps.
AUTOMATIC_LIMITS = Limits(least_range=1.0)


@dataclass(frozen=True, eq=False)
class Objective:
    """The likelihood to maximise: its data, its form and the bounds on its parameters."""

    index: Structure  # the basis's levels and sparsity pattern
    systems: Sequence[System]  # the sufficient statistics of each field
    prior: str = "markov"
    restricted: bool = True  # REML, not ML
    scale: ScaleBounds = ScaleBounds()  # bounds on σ²
    report: Callable[[float], None] = lambda deviance: None  # called after each evaluation
    limits: Limits = Limits()

    @property
    def mean_weight(self) -> float:
        """The observations' mean weight. An average one has the noise variance σ² over this."""
        return float(np.mean([system.mean_weight for system in self.systems]))

    def bounds(self) -> tuple[Array, Array]:
        """Return the lowest and the highest shape that is allowed."""
        low = np.empty((len(self.index.meshes), 4))
        low[:, VARIANCE] = np.log(_MIN_VARIANCE / self.mean_weight)
        low[:, RANGE] = np.log(self.limits.least_range)
        low[:, _ANISOTROPY] = -self.limits.most_stretch
        high = np.empty_like(low)
        high[:, VARIANCE] = np.log(self.limits.most_variance / self.mean_weight)
        high[:, RANGE] = np.log(self.limits.most_range)
        high[:, _ANISOTROPY] = self.limits.most_stretch
        return low, high

    def first_guess(self) -> Array:
        """Return an isotropic shape whose levels share the data's variance equally."""
        levels = len(self.index.meshes)
        total_variance = np.mean([system.residual_variance for system in self.systems])
        noise_variance = np.clip(total_variance / _START_TOTAL_TO_NOISE, *self.scale)
        shape = np.zeros((levels, 4))
        shape[:, VARIANCE] = np.log(total_variance / noise_variance / self.mean_weight / levels)
        shape[:, RANGE] = np.log(_START_RANGE)
        return shape


@recycling()  # each factorisation reuses the memory of the last
def maximize(
    objective: Objective,
    start: Array | None = None,
    *,
    anisotropy: bool | None = None,
    tolerance: float | None = None,
    max_iterations: int = DEFAULT_ITERATIONS,
) -> Estimate:
    """Find a local maximum of the likelihood, from the shape ``start`` or from a first guess.

    ``anisotropy=None`` estimates anisotropy if the start has some, or if it passes a score test.
    The search ends when a step promises to lower the deviance by less than ``tolerance``.
    """
    shape = objective.first_guess() if start is None else start.copy()
    # The likelihood is flat in the log of a vanishing variance, so such a level could not return.
    min_start = np.log(_MIN_START_VARIANCE / objective.mean_weight)
    shape[:, VARIANCE] = np.maximum(shape[:, VARIANCE], min_start)
    if anisotropy is False:
        shape[:, _ANISOTROPY] = 0
    if tolerance is None:
        tolerance = default_tolerance(objective.index.pattern.size) * len(objective.systems)

    markov = objective.prior == "markov"
    may_be_anisotropic = markov and anisotropy is not False
    isotropic = np.zeros(shape.shape, bool)
    isotropic[:, VARIANCE] = True
    isotropic[:, RANGE] = markov
    estimable = isotropic.copy()
    estimable[:, _ANISOTROPY] = may_be_anisotropic
    search = _Search(objective, estimable, tolerance, max_iterations)

    needs_test = may_be_anisotropic and anisotropy is None and not shape[:, _ANISOTROPY].any()
    if needs_test:
        count = sum(system.count for system in objective.systems)
        penalty = anisotropy_penalty(len(shape), count)
        shape, converged = search.run(
            shape, isotropic, until=lambda: search.score(isotropic) > _CLEAR_EVIDENCE * penalty
        )
        if search.score(isotropic) > penalty:
            shape, converged = search.run(shape, estimable)
    else:
        shape, converged = search.run(shape, estimable)

    best = search.latest
    assert best is not None
    covariance = from_shape(objective.index, objective.prior, shape, best.scale)
    return Estimate(covariance, converged, best.deviance, best.scale, shape, best.solution)


def anisotropy_penalty(levels: int, count: int) -> float:
    """Return the Hannan–Quinn penalty 2k log log n on the deviance, for two parameters a level."""
    # From n = 16 on, log log n exceeds one.
    return 4 * levels * float(np.log(np.log(max(count, 16))))


def default_tolerance(rank: int) -> float:
    """Return the gain in deviance that is worth another step, for a basis of ``rank`` functions.

    A gain of one is a move of about one standard error in the parameters. The tolerance grows with
    the rank because steps become dear. The numbers were set by judgement.
    """
    return max(min((rank / 4e4) ** 2, rank / 2e4), 1e-3)


@dataclass(eq=False)
class _Evaluation:
    """The likelihood at one shape."""

    shape: Array
    estimable: Array  # a mask of the shape's entries that derivatives are taken by
    prior: Precision
    deviance: float  # summed over the fields
    scale: float  # σ², averaged over the fields
    solution: Solution | None  # kept only for a single field
    derivatives_by_field: list[tuple[Array, Array]]  # gradient and information, once computed

    @classmethod
    def at(cls, objective: Objective, shape: Array, estimable: Array) -> _Evaluation:
        """Solve every field's kriging equations at a shape.

        A factorisation can fill most of the memory. So with several fields, each one's derivatives
        are taken at once and its factor is dropped. A single field's wait until they are needed.
        """
        index = objective.index
        fields = len(objective.systems)
        prior = precision(index, objective.prior, shape)
        deviance = 0.0
        scale = 0.0
        solution = None
        derivatives_by_field = []
        for system in objective.systems:
            solution = Solution.sparse(index, system, prior, objective.restricted, objective.scale)
            deviance += solution.deviance
            scale += solution.scale / fields
            if fields > 1:
                derivatives_by_field.append(solution.derivatives(prior, estimable))
                solution = None
        logger.debug("rank %d: -2 log-likelihood %.3f", index.pattern.size, deviance)
        objective.report(deviance)
        return cls(shape, estimable, prior, deviance, scale, solution, derivatives_by_field)

    def derivatives(self, free: Array) -> tuple[Array, Array]:
        """Return the gradient and the average information, for a mask of the shape's entries."""
        if self.solution is not None and not self.derivatives_by_field:
            self.derivatives_by_field.append(self.solution.derivatives(self.prior, self.estimable))
        gradients, informations = zip(*self.derivatives_by_field, strict=True)
        gradient = np.sum(gradients, axis=0)
        information = np.sum(informations, axis=0)
        kept = np.flatnonzero(free[self.estimable])
        return gradient[kept], information[np.ix_(kept, kept)]


class _FreeView(NamedTuple):
    """An evaluation as the optimiser sees it: as a function of the free entries alone."""

    evaluation: _Evaluation
    free: Array  # a mask of the shape's entries

    @property
    def value(self) -> float:
        """The deviance."""
        return self.evaluation.deviance

    def derivatives(self) -> tuple[Array, Array]:
        """Return the gradient and the average information."""
        return self.evaluation.derivatives(self.free)


@dataclass(eq=False)
class _Search:
    """Successive runs of the optimiser on one objective, which share their latest evaluation."""

    objective: Objective
    estimable: Array  # a mask of the shape's entries that any run may free
    tolerance: float
    max_iterations: int
    latest: _Evaluation | None = None

    def run(
        self, start: Array, free: Array, until: Callable[[], bool] = lambda: False
    ) -> tuple[Array, bool]:
        """Optimise the ``free`` entries of a shape, and return it and whether that converged.

        ``until`` can end the run early. Afterwards, ``latest`` is the evaluation at the result.
        """
        low, high = self.objective.bounds()
        evaluate = partial(self._evaluate, start, free)
        position, converged = minimize(
            evaluate,
            start[free],
            (low[free], high[free]),
            self.tolerance,
            self.max_iterations,
            until,
        )
        return evaluate(position).evaluation.shape, converged

    def score(self, isotropic: Array) -> float:
        """Return the fall in deviance that freeing the anisotropy promises, at the latest shape.

        ``isotropic`` is the mask of the other entries. Far from their optimum any new parameter
        seems to help, so what they alone still promise is taken off twice.
        """
        return self._promised_gain(self.estimable) - 2 * self._promised_gain(isotropic)

    def _promised_gain(self, free: Array) -> float:
        """Return the predicted gain of one Newton step in the ``free`` entries."""
        assert self.latest is not None
        low, high = self.objective.bounds()
        shape = self.latest.shape
        gradient, information = self.latest.derivatives(free)
        step_bounds = ((low - shape)[free], (high - shape)[free])
        _, gain = newton_step(gradient, information, step_bounds, radius=1.0)
        return gain

    def _evaluate(self, start: Array, free: Array, position: Array) -> _FreeView:
        """Evaluate the shape ``start`` with its ``free`` entries moved to ``position``."""
        shape = start.copy()
        shape[free] = position
        if self.latest is None or not np.array_equal(self.latest.shape, shape):
            self.latest = None  # frees the old factorisation before the new one is made
            self.latest = _Evaluation.at(self.objective, shape, self.estimable)
        return _FreeView(self.latest, free)
