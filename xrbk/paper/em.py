"""This module estimates the covariance by the EM algorithm of Katzfuss and Cressie.

The model for n observations and m basis functions is

    y = Xβ + Sη + δ + ε,    η ~ N(0, K),    cov(δ + ε) = σ²V,    σ² = σδ² + σε²,

where δ is fine-scale variation and the measurement error's variance σε² is known. With the (m, m)
matrices G = S'V⁻¹S and M = G + σ²K⁻¹, the coefficients given the data have the mean
η̂ = M⁻¹S'V⁻¹r and the covariance σ²M⁻¹. Here r = y - Xβ, with β from generalised least squares.
By the Woodbury identity, the algorithm's n × n updates become

    K   ← σ²M⁻¹ + η̂η̂'
    σδ² ← σδ² + σδ⁴/n × [(r - Sη̂)'V⁻¹(r - Sη̂) / σ⁴ - (n - tr M⁻¹G) / σ²],

so only sums over the data are needed. K is either *full*, or has one variance for each level, that
is, each resolution, of the basis. That variance is the level's mean of the update's diagonal.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple, cast

import numpy as np

from xrbk._support import Array
from xrbk.basis.index import Index
from xrbk.field import dense
from xrbk.field.likelihood import ScaleBounds, Solution
from xrbk.field.system import System

# All these constants were set by judgement.
# The iteration stops when a step gains less than this in log-likelihood for each observation.
_TOLERANCE = 1e-7
# A full K has no interior maximum. It creeps towards rank one, gaining ever less.
_TOLERANCE_FOR_FULL = 1e-4
# At the start, the variance around the trend is shared out like this.
_STARTING_SHARE_OF_BASIS = 0.9
_STARTING_SHARE_OF_FINE = 0.1


class EmFit(NamedTuple):
    """This is the result of `fit_em`."""

    covariance: Array  # K, (m, m), or its diagonal, (m,), if it is not full
    solution: Solution  # the solve with that K, which also holds σ² and the likelihood
    converged: bool


def fit_em(
    index: Index,
    system: System,
    full: bool,
    bounds: ScaleBounds,
    max_iterations: int,
    report: Callable[[float], None],
) -> EmFit:
    """Estimate K and σ² from the sums in ``system``, for the basis of ``index``.

    ``bounds.low`` is σε². If ``bounds.high`` equals it, then σ² is held there. ``report`` is called
    at each step with the deviance, which is -2 × the log-likelihood.
    """
    gram = index.pattern.matrix(system.gram).toarray()
    rank = len(gram)
    total_variance = system.residual_variance
    fine_variance = _STARTING_SHARE_OF_FINE * total_variance if bounds.low < bounds.high else 0.0
    # For K = ρI, the mean variance of Sη is ρ tr(G) / n.
    knot_variance = _STARTING_SHARE_OF_BASIS * total_variance * system.count / np.trace(gram)
    covariance = knot_variance * np.eye(rank) if full else np.full(rank, knot_variance)
    tolerance = _TOLERANCE_FOR_FULL if full else _TOLERANCE
    previous_deviance = np.inf
    for iteration in range(max_iterations + 1):
        # The E step finds the distribution of η given the data.
        noise_variance = max(bounds.low + fine_variance, system.least_variance)
        held_noise = ScaleBounds(noise_variance, noise_variance)
        restricted = False
        solution = dense.solve(
            index, system, covariance / noise_variance, restricted, held_noise, gram
        )
        report(solution.deviance)
        gain = (previous_deviance - solution.deviance) / 2
        converged = system.exact or gain < tolerance * system.count
        if converged or iteration == max_iterations:
            break
        previous_deviance = solution.deviance
        root = cast(dense.DenseRoot, solution.root).matrix
        m_inverse = root @ root.T

        # The M step updates the parameters.
        fine_variance = _next_fine_variance(
            fine_variance,
            noise_variance,
            system.count,
            residual_squares=_residual_sum_of_squares(system, gram, solution),
            effective_parameters=np.vdot(m_inverse, gram),
        )
        eta = solution.coefficients
        if full:
            covariance = noise_variance * m_inverse + np.outer(eta, eta)
        else:
            covariance = _level_means(noise_variance * np.diag(m_inverse) + eta**2, index.level_of)
    return EmFit(covariance, solution, bool(converged))


def _residual_sum_of_squares(system: System, gram: Array, solution: Solution) -> float:
    """Return (r - Sη)'V⁻¹(r - Sη) = r'V⁻¹r + η'(Gη - 2S'V⁻¹r), where r = y - Xβ.

    With Z = [X y], the system's ``inner`` is Z'V⁻¹Z and its ``cross`` is S'V⁻¹Z.
    """
    eta = solution.coefficients
    to_residual = np.append(-solution.trend, 1.0)  # r is Z times this
    around_trend = to_residual @ system.inner @ to_residual
    return around_trend + eta @ (gram @ eta - 2 * system.cross @ to_residual)


def _next_fine_variance(
    fine_variance: float,
    noise_variance: float,
    count: int,
    residual_squares: float,
    effective_parameters: float,
) -> float:
    """Return the update of σδ², given σδ², σ², n, (r - Sη)'V⁻¹(r - Sη) and tr M⁻¹G."""
    excess = residual_squares / noise_variance - count + effective_parameters
    return fine_variance + fine_variance**2 / count * excess / noise_variance


def _level_means(values: Array, level_of: Array) -> Array:
    """Replace each knot's value by the mean over the knots of its level."""
    means = np.bincount(level_of, values) / np.bincount(level_of)
    return means[level_of]
