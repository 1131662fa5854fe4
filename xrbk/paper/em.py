"""The EM algorithm of Katzfuss and Cressie, from sums.

The n × n updates reduce, by the Woodbury identity, to
    K  ← σ²M⁻¹ + ηη'
    σδ² ← σδ² + σδ⁴/n · [(r - Sη)'V⁻¹(r - Sη)/σ⁴ - (n - tr M⁻¹G)/σ²],    r = y - Xβ,
with β at its generalised least-squares value. The identity prior averages K's diagonal by level.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple, cast

import numpy as np

from xrbk._support import Array
from xrbk.basis.index import Index
from xrbk.field import dense
from xrbk.field.likelihood import Scale, Solution
from xrbk.field.system import System

# The gain in log-likelihood per observation at which to stop. A full K has no interior maximum:
# it creeps towards rank one, gaining ever less.
_TOLERANCE = {False: 1e-7, True: 1e-4}


class EmFit(NamedTuple):
    covariance: Array  # K, or its diagonal
    solution: Solution
    converged: bool


def fit_em(
    index: Index,
    system: System,
    full: bool,
    bounds: Scale,
    max_iterations: int,
    report: Callable[[float], None],
) -> EmFit:
    """σ² is ``bounds.low`` plus σδ², unless the bounds fix it."""
    gram, level = index.pattern.matrix(system.gram).toarray(), index.level_of
    # Nine tenths of the variance to the basis, and a tenth to δ.
    fine = 0.1 * system.residual_variance if bounds.low < bounds.high else 0.0
    start = 0.9 * system.residual_variance * system.count / np.trace(gram)
    covariance = start * np.eye(len(gram)) if full else np.full(len(gram), start)
    previous = np.inf
    for iteration in range(max_iterations + 1):
        scale = max(bounds.low + fine, system.least_variance)
        solution = dense.solve(index, system, covariance / scale, False, Scale(scale, scale), gram)
        report(solution.deviance)
        converged = (
            system.exact or previous - solution.deviance < 2 * _TOLERANCE[full] * system.count
        )
        if converged or iteration == max_iterations:
            break
        previous, mean = solution.deviance, solution.coefficients
        root = cast(dense.DenseRoot, solution.root).matrix
        inverse = root @ root.T
        weights = np.append(-solution.trend, 1.0)
        misfit = weights @ system.inner @ weights + mean @ (
            gram @ mean - 2 * system.cross @ weights
        )
        fine += (
            fine**2
            / system.count
            * (misfit / scale - system.count + np.vdot(inverse, gram))
            / scale
        )
        if full:
            covariance = scale * inverse + np.outer(mean, mean)
        else:
            covariance = (
                np.bincount(level, scale * np.diag(inverse) + mean**2) / np.bincount(level)
            )[level]
    return EmFit(covariance, solution, bool(converged))
