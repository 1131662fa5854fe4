"""The likelihood from the sums alone, with its gradient and average information."""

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
from xrbk.linalg.threads import side_by_side


class Scale(NamedTuple):
    """Bounds on σ². Within them it takes its most likely value; equal bounds fix it."""

    low: float = 0.0
    high: float = math.inf


class Root(Protocol):
    """A square root R of M⁻¹ = RR'."""

    def whiten(self, columns: Array) -> Array: ...

    def colour(self, columns: Array) -> Array: ...

    def selected_inverse(self) -> Array: ...


@dataclass(frozen=True, eq=False)
class Solution:
    """One solve with M = G + Q.

    C = Z'V⁻¹Z - Z'V⁻¹S M⁻¹ S'V⁻¹Z,  β = Cxx⁻¹Cxy,  η = M⁻¹S'V⁻¹(y - Xβ), and
    -2ℓ = d log 2πσ² + (Cyy - Cyx β) / σ² + log|M| - log|Q| + Σ log v,
    where ML has d = n, and REML has d = n - p and adds log|Cxx|.
    """

    index: Structure
    system: System
    root: Root
    restricted: bool
    whitened: Array  # R'S'V⁻¹Z
    trend_root: Array  # F with FF' = Cxx⁻¹
    trend: Array
    residual: float
    scale: float
    deviance: float  # -2ℓ

    @classmethod
    def of(
        cls,
        index: Structure,
        system: System,
        root: Root,
        log_ratio: float,
        restricted: bool,
        bounds: Scale,
    ) -> Solution:
        """``log_ratio`` is log|M| - log|Q|."""
        whitened = root.whiten(system.cross)
        reduced = system.inner - whitened.T @ whitened
        lower, trend, trend_root = reduced[:-1, :-1], np.zeros(0), np.zeros((0, 0))
        if system.terms:
            lower = np.linalg.cholesky(lower)
            trend = cho_solve((lower, True), reduced[:-1, -1])
            trend_root = solve_triangular(lower, np.eye(len(lower)), lower=True).T
        residual = reduced[-1, -1] - reduced[-1, :-1] @ trend
        if not system.exact and residual <= 1e-14 * system.inner[-1, -1]:
            raise np.linalg.LinAlgError("The residual is lost in rounding.")
        freedom = system.count - restricted * system.terms
        scale = float(np.clip(max(residual / freedom, system.least_variance), *bounds))
        deviance = freedom * math.log(2 * math.pi * scale) + residual / scale
        deviance += log_ratio + system.log_variance
        if restricted:
            deviance += 2 * np.log(np.diag(lower)).sum() + system.log_trend
        return cls(
            index, system, root, restricted, whitened, trend_root, trend, residual, scale,
            float(deviance),
        )  # fmt: skip

    @classmethod
    def sparse(
        cls, index: Structure, system: System, prior: Precision, restricted: bool, bounds: Scale
    ) -> Solution:
        values = system.gram.copy()
        prior.add_to(values)
        factor = Cholesky.of(index.tree, values)
        log_ratio = factor.log_determinant - prior.log_determinant
        return cls.of(index, system, factor, log_ratio, restricted, bounds)

    @cached
    def _solved(self) -> Array:
        columns = self.whitened[:, :-1]
        sides = [columns @ self.trend_root, self.whitened[:, -1] - columns @ self.trend]
        return self.root.colour(np.column_stack(sides))

    @property
    def coefficients(self) -> Array:
        """η."""
        return self._solved[:, -1]

    @property
    def leverage(self) -> Array:
        """M⁻¹S'V⁻¹X F: how the trend's uncertainty spreads to the coefficients."""
        return self._solved[:, :-1]

    @cached
    def inverse(self) -> Array:
        """M⁻¹ on the pattern."""
        return self.root.selected_inverse()

    def slope(self, prior: Precision, wanted: Array) -> tuple[Array, Array]:
        """The gradient of -2ℓ by the ``wanted`` entries of the shape, and the average information.

        With W = M⁻¹ (plus the leverage's square for REML) and u = ∂Q η, the gradient is
        tr((W + ηη'/σ²) ∂Q) - tr(Q⁻¹∂Q), and the information is u'(Q⁻¹ - W)u / σ².
        """
        leverage = self.leverage if self.restricted else self.leverage[:, :0]
        columns = np.column_stack([leverage, self.coefficients / math.sqrt(self.scale)])
        second_moment = self.inverse.copy()
        add_outer(self.index.pattern, second_moment, np.ascontiguousarray(columns))
        gradient, information = side_by_side(
            [
                lambda: prior.gradient(second_moment)[wanted],
                lambda: self._information(prior, wanted),
            ]
        )
        return gradient, information

    def _information(self, prior: Precision, wanted: Array) -> Array:
        count = int(wanted.sum())
        moved, information = np.zeros((len(self.coefficients), count)), np.zeros((count, count))
        first = 0
        for level, span in enumerate(self.index.spans):
            own = slice(first, first := first + int(wanted[level].sum()))
            change, rooted = prior.directions(level, self.coefficients[span])
            moved[span, own], rooted = change[:, wanted[level]], rooted[:, wanted[level]]
            information[own, own] = rooted.T @ rooted
        for explained in (self.root.whiten(moved), self.leverage.T @ moved):
            information -= explained.T @ explained
        freedom = self.system.count - self.restricted * self.system.terms
        if math.isclose(self.scale * freedom, self.residual):
            # σ² follows the other parameters.
            along = self.coefficients @ moved
            information -= np.outer(along, along) / self.residual
        return information / self.scale
