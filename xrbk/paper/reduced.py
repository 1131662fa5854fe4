"""The QR-reduced likelihood of Pazdernik, Maitra, Nychka and Sain, from sums.

With the trend projected out, S̃ = Q₁R₁ and y* = Q₁'ỹ ~ N(0, R₁KR₁' + D*), where D* = Q₁'DQ₁.
If S̃'S̃ = UΛU', then R₁ = Λ^½U' and Q₁ = S̃UΛ^-½ serve: they differ from the triangular pair by a
rotation, which the likelihood does not see, and they exist when S̃ is rank deficient.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_factor, cho_solve
from scipy.optimize import minimize

from xrbk._support import Array
from xrbk.basis.index import Index
from xrbk.field.dense import range_of
from xrbk.field.sums import Sums
from xrbk.field.system import NotEnoughData, System


class ReducedFit(NamedTuple):
    variances: Array
    fine_variance: float
    log_likelihood: float
    converged: bool


def fit_reduced(
    index: Index,
    system: System,
    error_variance: float,
    noise_sums: tuple[Sums, Sums] | None,
    max_iterations: int,
) -> ReducedFit:
    """``system`` is unweighted. ``noise_sums`` are weighted by Vδ and by σε²Vε, if those vary."""
    gram = index.pattern.matrix(system.gram).toarray()
    on_trend = system.cross[:, :-1]
    values, vectors = range_of(gram - on_trend @ on_trend.T, gram.sum(axis=1).max())
    if len(values) < len(index.spans) + 1:
        raise NotEnoughData("The basis adds too little to the trend for method='reduced'.")
    to_reduced = vectors / np.sqrt(values)
    reduced = to_reduced.T @ system.cross[:, -1]

    def projected(sums: Sums) -> Array:
        """Q₁'VQ₁, from S'VS, S'VX and X'VX."""
        sums, change = sums.complete(index).shifted(system.shift), system.change[:, :-1]
        mixed = sums.cross @ change @ on_trend.T
        whole = index.pattern.matrix(sums.gram).toarray() - mixed - mixed.T
        whole += on_trend @ (change.T @ sums.inner @ change) @ on_trend.T
        return to_reduced.T @ whole @ to_reduced

    if noise_sums is None and len(index.spans) == 1:
        # Every matrix is diagonal, so an evaluation is O(m).
        parts, known = [values, np.ones(len(values))], np.full(len(values), error_variance)
    else:
        triangle = (vectors * np.sqrt(values)).T
        parts = [triangle[:, span] @ triangle[:, span].T for span in index.spans]
        fine, known = np.eye(len(values)), error_variance * np.eye(len(values))
        if noise_sums:
            fine, known = map(projected, noise_sums)
        parts.append(fine)

    sizes = np.array([part.sum() if part.ndim == 1 else np.trace(part) for part in parts])
    units = np.maximum(reduced @ reduced, system.least_variance) / np.maximum(sizes, 1e-300)
    start = np.log(np.append(np.full(len(parts) - 1, 1 / len(parts)), 0.02))
    objective = _deviance(
        reduced, [unit * part for unit, part in zip(units, parts, strict=True)], known
    )
    offset = objective(start)[0]

    def gain(position: Array) -> tuple[float, Array]:
        # The optimiser's tolerance is relative, and the value depends on the data's units.
        value, slope = objective(position)
        return value - offset, slope

    found = minimize(
        gain,
        start,
        jac=True,
        method="L-BFGS-B",
        bounds=[(-16, 8)] * len(parts),
        options={"maxiter": max_iterations, "ftol": 1e-12, "gtol": 1e-5},
    )
    estimates = units * np.exp(found.x)
    return ReducedFit(estimates[:-1], estimates[-1], -(found.fun + offset) / 2, found.status != 1)


def _deviance(
    reduced: Array, parts: list[Array], known: Array
) -> Callable[[Array], tuple[float, Array]]:
    """-2ℓ = y*'Σ*⁻¹y* + log|Σ*| + m log 2π for Σ* = known + Σ exp(θ) part, and its gradient."""

    def evaluate(position: Array) -> tuple[float, Array]:
        weights = np.exp(position)
        covariance = known + sum(weight * part for weight, part in zip(weights, parts, strict=True))
        if covariance.ndim == 1:
            solved, log_determinant = reduced / covariance, np.log(covariance).sum()
            excess = 1 / covariance - solved**2
        else:
            factor = cho_factor(covariance, lower=True)
            inverse = cho_solve(factor, np.eye(len(reduced)))
            solved, log_determinant = inverse @ reduced, 2 * np.log(np.diag(factor[0])).sum()
            excess = inverse - np.outer(solved, solved)
        value = reduced @ solved + log_determinant + len(reduced) * np.log(2 * np.pi)
        return float(value), weights * [np.vdot(excess, part) for part in parts]

    return evaluate
