"""What prediction needs of a solve, and prediction itself."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from xrbk._support import Array
from xrbk.basis.index import Index
from xrbk.basis.kernels import passes
from xrbk.field.likelihood import Solution


@dataclass(frozen=True, eq=False)
class Posterior:
    """The joint law of the weights on t = [basis, 1, X - shift], so that the smooth field is t'c.

    Its variance is σ²a'M⁻¹a + |t'loadings|², or σ²(a'M⁻¹a + r'Cxx⁻¹r) with r = x₀ - X'V⁻¹S M⁻¹a.
    """

    mean: Array
    covariance: Array  # σ²M⁻¹ on the pattern
    loadings: Array  # how a standard normal for each trend term moves every weight
    shift: Array
    scale: float  # σ²
    fine_variance: float  # σδ²
    log_likelihood: float
    rescaled: float  # this field's K over that of the parameters it was given
    local: Array  # the factor on the standard error at the finest knots; empty if there is none

    @classmethod
    def of(cls, solution: Solution, fine_variance: float, rescaled: float = 1.0) -> Posterior:
        system = solution.system
        trend = system.change[:-1, :-1] @ solution.trend - system.change[:-1, -1]
        trend[0] += system.shift[-1]
        on_trend = system.change[:-1, :-1] @ solution.trend_root
        return cls(
            np.concatenate([solution.coefficients, trend]),
            solution.inverse * solution.scale,
            np.vstack([-solution.leverage, on_trend]) * np.sqrt(solution.scale),
            system.shift[1:-1],
            solution.scale,
            fine_variance,
            -solution.deviance / 2,
            rescaled,
            np.empty(0),
        )

    def __sizeof__(self) -> int:
        return self.mean.nbytes + self.covariance.nbytes + self.loadings.nbytes

    def evaluate(
        self, index: Index, points: passes.Points, columns: Array, weights: Array, variance: bool
    ) -> Array:
        """t'c for each row of ``weights``, then the smooth field's variance; NaN if uncovered."""
        spread = (_plain(self.covariance), _plain(self.loadings)) if variance else None
        return passes.predict(
            index.pattern, points, columns, _plain(self.shift), _plain(weights), spread
        )

    def without(self, index: Index, span: slice) -> Posterior:
        """With one level's weights at zero."""
        kept = np.ones(len(self.mean), bool)
        kept[span] = False
        pairs = kept[index.pattern.rows()] & kept[index.pattern.indices]
        return replace(
            self,
            mean=self.mean * kept,
            covariance=self.covariance * pairs,
            loadings=self.loadings * kept[:, None],
        )

    @property
    def trend(self) -> Array:
        """The coefficients of [1, X], and their standard errors, as two rows."""
        count = 1 + len(self.shift)
        unshift = np.eye(count)
        unshift[0, 1:] = -self.shift
        se = np.linalg.norm(unshift @ self.loadings[-count:], axis=1)
        return np.array([unshift @ self.mean[-count:], se])


def _plain(values: Array) -> Array:
    return np.require(values, float, ["C", "W"])
