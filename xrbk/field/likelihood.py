"""The kriging equations and the likelihood, from the sufficient statistics alone.

The model is y = Xβ + Sη + e, with η ~ N(0, K) and e ~ N(0, σ²V) for a diagonal V. There are n
observations, p columns in the trend's matrix X and m basis functions in S. With Z = [X y],

    Q = σ²K⁻¹        M = S'V⁻¹S + Q                            (m, m)
    C = Z'V⁻¹Z - Z'V⁻¹S M⁻¹ S'V⁻¹Z                             (p + 1, p + 1)
    β = Cxx⁻¹Cxy     η = M⁻¹S'V⁻¹(y - Xβ)
    -2ℓ = d log 2πσ² + (Cyy - Cyx β) / σ² + log|M| - log|Q| + Σ log v

ML has d = n. REML, the *restricted* likelihood, has d = n - p and adds log|Cxx|. The value -2ℓ is
called the *deviance*, and σ² the *scale*.

Q depends on a *shape*: four parameters for each level of the basis, described in `priors`. The
*pattern* is the sparsity pattern of M, and a matrix "on the pattern" is a flat array of its entries
there.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np
from scipy.linalg import cho_solve, solve_triangular

from xrbk._support import Array, cached
from xrbk.basis.index import Structure
from xrbk.field.priors import Precision
from xrbk.field.system import System
from xrbk.linalg.cholesky import Cholesky
from xrbk.linalg.pattern import add_outer
from xrbk.linalg.threads import run_in_parallel

# A residual sum of squares below this share of y'V⁻¹y is rounding error in double precision.
_ROUNDING = 1e-14


class ScaleBounds(NamedTuple):
    """Bounds on σ². Within them it takes its most likely value, and equal bounds fix it."""

    low: float = 0.0
    high: float = math.inf


class Root(Protocol):
    """A square root R of M⁻¹ = RR', such as the inverse of a Cholesky factor of M."""

    def whiten(self, columns: Array) -> Array:
        """Return R' × columns."""

    def colour(self, columns: Array) -> Array:
        """Return R × columns, so that ``colour(whiten(b))`` is M⁻¹b."""

    def selected_inverse(self) -> Array:
        """Return M⁻¹ on the pattern."""


@dataclass(frozen=True, eq=False)
class Solution:
    """The kriging equations, solved at one value of Q.

    X and y are those of the `System`, whose trend has been made orthonormal.
    """

    index: Structure  # the basis's levels and pattern
    system: System  # the sufficient statistics
    root: Root
    restricted: bool  # REML, not ML
    whitened: Array  # R'S'V⁻¹Z, as (m, p + 1)
    trend_root: Array  # F with FF' = Cxx⁻¹, as (p, p)
    trend: Array  # β
    residual: float  # the generalised residual sum of squares, Cyy - Cyx β
    scale: float  # σ²
    deviance: float  # -2ℓ

    @classmethod
    def of(
        cls,
        index: Structure,
        system: System,
        root: Root,
        log_ratio: float,
        restricted: bool,
        bounds: ScaleBounds,
    ) -> Solution:
        """Find β, σ² and the deviance, given M's ``root`` and ``log_ratio`` = log|M| - log|Q|."""
        whitened = root.whiten(system.cross)
        c = system.inner - whitened.T @ whitened

        cxx_cholesky = np.zeros((0, 0))
        trend = np.zeros(0)
        trend_root = np.zeros((0, 0))
        if system.trend_terms:
            cxx_cholesky = np.linalg.cholesky(c[:-1, :-1])
            trend = cho_solve((cxx_cholesky, True), c[:-1, -1])
            trend_root = solve_triangular(cxx_cholesky, np.eye(system.trend_terms), lower=True).T

        residual = c[-1, -1] - c[-1, :-1] @ trend
        if not system.exact and residual <= _ROUNDING * system.inner[-1, -1]:
            raise np.linalg.LinAlgError("The residual is lost in rounding.")
        freedom = system.degrees_of_freedom(restricted)
        scale = float(np.clip(max(residual / freedom, system.least_variance), *bounds))

        deviance = freedom * math.log(2 * math.pi * scale) + residual / scale
        deviance += log_ratio + system.log_variance
        if restricted:
            deviance += 2 * np.log(np.diag(cxx_cholesky)).sum() + system.log_trend
        return cls(
            index=index,
            system=system,
            root=root,
            restricted=restricted,
            whitened=whitened,
            trend_root=trend_root,
            trend=trend,
            residual=residual,
            scale=scale,
            deviance=float(deviance),
        )

    @classmethod
    def sparse(
        cls,
        index: Structure,
        system: System,
        prior: Precision,
        restricted: bool,
        bounds: ScaleBounds,
    ) -> Solution:
        """Solve for a sparse Q, the ``prior``, by a sparse Cholesky factorisation of M."""
        entries = system.gram.copy()
        prior.add_to(entries)
        factor = Cholesky.of(index.tree, entries)
        log_ratio = factor.log_determinant - prior.log_determinant
        return cls.of(index, system, factor, log_ratio, restricted, bounds)

    @cached
    def _leverage_and_coefficients(self) -> Array:
        """M⁻¹S'V⁻¹[XF, y - Xβ], as (m, p + 1), from one back substitution."""
        whitened_x = self.whitened[:, :-1]
        whitened_residual = self.whitened[:, -1] - whitened_x @ self.trend
        return self.root.colour(np.column_stack([whitened_x @ self.trend_root, whitened_residual]))

    @property
    def coefficients(self) -> Array:
        """The posterior mean of η."""
        return self._leverage_and_coefficients[:, -1]

    @property
    def leverage(self) -> Array:
        """H = M⁻¹S'V⁻¹XF, as (m, p). The trend's uncertainty adds σ²HH' to the covariance of η."""
        return self._leverage_and_coefficients[:, :-1]

    @cached
    def inverse(self) -> Array:
        """M⁻¹ on the pattern."""
        return self.root.selected_inverse()

    def derivatives(self, prior: Precision, wanted: Array) -> tuple[Array, Array]:
        """Return the deviance's gradient, and the average information in place of its Hessian.

        ``wanted`` is a (levels, 4) mask of the shape's entries to differentiate by. With W = M⁻¹
        for ML and W = M⁻¹ + HH' for REML, the gradient is tr((W + ηη'/σ²) ∂Q) - tr(Q⁻¹∂Q).
        """
        columns = (self.coefficients / math.sqrt(self.scale))[:, None]
        if self.restricted:
            columns = np.hstack([self.leverage, columns])
        second_moment = self.inverse.copy()  # becomes W + ηη'/σ², on the pattern
        add_outer(self.index.pattern, second_moment, np.ascontiguousarray(columns))
        gradient, information = run_in_parallel(
            [
                lambda: prior.gradient(second_moment)[wanted],
                lambda: self._average_information(prior, wanted),
            ]
        )
        return gradient, information

    def _average_information(self, prior: Precision, wanted: Array) -> Array:
        """Return U'(Q⁻¹ - M⁻¹ - HH')U / σ², where U has a column ∂Q η for each wanted parameter."""
        count = int(wanted.sum())
        u = np.zeros((len(self.coefficients), count))
        information = np.zeros((count, count))

        # Q is block diagonal, so U'Q⁻¹U has one block for each level.
        start = 0
        for level, knots in enumerate(self.index.spans):
            parameters = slice(start, start + int(wanted[level].sum()))
            directions, whitened_directions = prior.directions(level, self.coefficients[knots])
            u[knots, parameters] = directions[:, wanted[level]]
            whitened_directions = whitened_directions[:, wanted[level]]
            information[parameters, parameters] = whitened_directions.T @ whitened_directions
            start = parameters.stop

        for projection in (self.root.whiten(u), self.leverage.T @ u):
            information -= projection.T @ projection

        freedom = self.system.degrees_of_freedom(self.restricted)
        if math.isclose(self.scale * freedom, self.residual):
            # σ² is not at a bound, so it is profiled out, and that takes away some information.
            residual_gradient = self.coefficients @ u
            information -= np.outer(residual_gradient, residual_gradient) / self.residual
        return information / self.scale
