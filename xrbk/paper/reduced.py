"""This module maximises the reduced likelihood of Pazdernik, Maitra, Nychka and Sain.

The model for n observations and m basis functions is

    y = Xβ + Sη + δ + ε,    η ~ N(0, K),    D = cov(δ + ε) = σδ²Vδ + σε²Vε.

K is diagonal, with one variance for each level, that is, each resolution, of the basis. Those
variances and the fine-scale variance σδ² are estimated. The measurement error σε²Vε is known.

A tilde means that the trend has been projected out. With S̃ = Q₁R₁ and an orthonormal Q₁, the data
are *reduced* to r numbers, where r ≤ m is the rank of S̃. Their likelihood is cheap:

    y* = Q₁'ỹ ~ N(0, Σ*),    Σ* = R₁KR₁' + Q₁'DQ₁.

The paper finds Q₁ and R₁ by a QR decomposition of the (n, m) matrix S̃. Here they come from sums:
if S̃'S̃ = UΛU', then R₁ = Λ^½U' and Q₁ = S̃UΛ^-½. These differ from the paper's pair by a rotation,
which the likelihood does not see, and they exist even if S̃ is rank deficient.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_factor, cho_solve
from scipy.optimize import minimize

from xrbk._support import Array
from xrbk.basis.index import Index
from xrbk.field.dense import nonzero_eigenpairs
from xrbk.field.sums import Sums
from xrbk.field.system import NotEnoughData, System

# Each variance is sought as a share of the value at which it alone would explain y*. These are
# δ's share at the start, the bounds on a share's logarithm, and the optimiser's tolerances. All
# were set by judgement.
_STARTING_SHARE_OF_FINE = 0.02
_LOG_SHARE_BOUNDS = (-16, 8)
_TOLERANCES = {"ftol": 1e-12, "gtol": 1e-5}
_OUT_OF_ITERATIONS = 1  # the status with which L-BFGS-B says so


class ReducedFit(NamedTuple):
    """This is the result of `fit_reduced`."""

    variances: Array  # of η, for each level
    fine_variance: float  # σδ²
    log_likelihood: float  # of y*
    converged: bool  # false only if the iterations ran out


class _Components(NamedTuple):
    """These are the matrices of Σ* = known + Σ variance × unscaled.

    Each is (r, r). If they are all diagonal, each is held as a vector.
    """

    known: Array  # σε²Q₁'VεQ₁
    unscaled: list[Array]  # each level's part of R₁R₁', and then Q₁'VδQ₁


def fit_reduced(
    index: Index,
    system: System,
    error_variance: float,
    noise_sums: tuple[Sums, Sums] | None,
    max_iterations: int,
) -> ReducedFit:
    """Estimate the variances for the basis of ``index``, from the unweighted sums in ``system``.

    If Vδ or Vε varies, ``noise_sums`` are the sums weighted by Vδ and by σε²Vε. Otherwise both
    matrices are the identity, and ``error_variance`` is σε².
    """
    # The system's X is orthonormal, and its y is already ỹ. So S̃'S̃ = S'S - S'XX'S, and S̃'ỹ = S'ỹ.
    gram = index.pattern.matrix(system.gram).toarray()
    basis_on_trend = system.cross[:, :-1]  # S'X
    basis_on_data = system.cross[:, -1]  # S'ỹ
    eigenvalue_bound = gram.sum(axis=1).max()  # which sets the size of rounding errors
    eigenvalues, eigenvectors = nonzero_eigenpairs(
        gram - basis_on_trend @ basis_on_trend.T, eigenvalue_bound
    )
    level_count = len(index.spans)
    if len(eigenvalues) < level_count + 1:
        raise NotEnoughData("The basis adds too little to the trend for method='reduced'.")
    r_inverse = eigenvectors / np.sqrt(eigenvalues)  # Q₁ = S̃R₁⁻¹
    reduced_data = r_inverse.T @ basis_on_data
    reduced_count = len(reduced_data)

    if noise_sums is None and level_count == 1:
        # Every matrix is diagonal, so the likelihood costs only O(m).
        known = np.full(reduced_count, error_variance)
        unscaled = [eigenvalues, np.ones(reduced_count)]
    else:
        r1 = (eigenvectors * np.sqrt(eigenvalues)).T  # R₁, as (r, m)
        unscaled = [r1[:, knots] @ r1[:, knots].T for knots in index.spans]
        if noise_sums is None:
            unscaled.append(np.eye(reduced_count))
            known = error_variance * np.eye(reduced_count)
        else:
            fine_sums, error_sums = noise_sums
            unscaled.append(_reduced_noise(fine_sums, index, system, r_inverse))
            known = _reduced_noise(error_sums, index, system, r_inverse)
    components = _Components(known, unscaled)
    return _maximise(reduced_data, components, system.least_variance, max_iterations)


def _reduced_noise(weighted_sums: Sums, index: Index, system: System, r_inverse: Array) -> Array:
    """Return Q₁'VQ₁ = R₁⁻ᵀS̃'VS̃R₁⁻¹, from sums that are weighted by a diagonal V.

    Since S̃ = S - XX'S, it follows that S̃'VS̃ = S'VS - S'VXX'S - S'XX'VS + S'X(X'VX)X'S.
    """
    sums = weighted_sums.complete(index).shifted(system.shift)
    to_trend = system.change[:, :-1]  # turns the columns of the sums into the orthonormal X
    basis_on_trend = system.cross[:, :-1]  # S'X
    mixed_term = sums.cross @ to_trend @ basis_on_trend.T
    trend_term = basis_on_trend @ (to_trend.T @ sums.inner @ to_trend) @ basis_on_trend.T
    detrended = index.pattern.matrix(sums.gram).toarray() - mixed_term - mixed_term.T
    detrended += trend_term
    return r_inverse.T @ detrended @ r_inverse


def _maximise(
    reduced_data: Array, components: _Components, least_variance: float, max_iterations: int
) -> ReducedFit:
    """Find the most likely variance of each component, searching over the logarithms of shares."""
    traces = [part.sum() if part.ndim == 1 else np.trace(part) for part in components.unscaled]
    sum_of_squares = np.maximum(reduced_data @ reduced_data, least_variance)
    # At its full variance, one component alone would explain the reduced data.
    full_variances = sum_of_squares / np.maximum(traces, 1e-300)
    at_full_variance = [
        variance * part for variance, part in zip(full_variances, components.unscaled, strict=True)
    ]
    count = len(at_full_variance)
    start = np.log(np.append(np.full(count - 1, 1 / count), _STARTING_SHARE_OF_FINE))
    starting_deviance, _ = _deviance(start, reduced_data, components.known, at_full_variance)

    def change_in_deviance(log_shares: Array) -> tuple[float, Array]:
        # The optimiser's tolerance is relative, and the deviance depends on the data's units.
        deviance, gradient = _deviance(log_shares, reduced_data, components.known, at_full_variance)
        return deviance - starting_deviance, gradient

    optimum = minimize(
        change_in_deviance,
        start,
        jac=True,
        method="L-BFGS-B",
        bounds=[_LOG_SHARE_BOUNDS] * count,
        options={"maxiter": max_iterations, **_TOLERANCES},
    )
    variances = full_variances * np.exp(optimum.x)
    return ReducedFit(
        variances=variances[:-1],
        fine_variance=variances[-1],
        log_likelihood=-(optimum.fun + starting_deviance) / 2,
        converged=optimum.status != _OUT_OF_ITERATIONS,
    )


def _deviance(
    log_shares: Array, reduced_data: Array, known: Array, parts: list[Array]
) -> tuple[float, Array]:
    """Return -2ℓ = y*'Σ*⁻¹y* + log|Σ*| + r log 2π, and its gradient in the ``log_shares`` θ.

    Σ* = known + Σ exp(θₖ)Pₖ for the ``parts`` Pₖ, and r is the length of y*. With a = Σ*⁻¹y*, the
    derivative in θₖ is exp(θₖ) tr[(Σ*⁻¹ - aa')Pₖ].
    """
    shares = np.exp(log_shares)
    covariance = known + sum(share * part for share, part in zip(shares, parts, strict=True))
    if covariance.ndim == 1:
        a = reduced_data / covariance
        log_determinant = np.log(covariance).sum()
        slope_in_covariance = 1 / covariance - a**2
    else:
        factor = cho_factor(covariance, lower=True)
        inverse = cho_solve(factor, np.eye(len(reduced_data)))
        a = inverse @ reduced_data
        log_determinant = 2 * np.log(np.diag(factor[0])).sum()
        slope_in_covariance = inverse - np.outer(a, a)
    deviance = reduced_data @ a + log_determinant + len(reduced_data) * np.log(2 * np.pi)
    gradient = shares * [np.vdot(slope_in_covariance, part) for part in parts]
    return float(deviance), gradient
