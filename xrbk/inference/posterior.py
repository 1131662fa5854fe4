"""What prediction needs of a solve, and prediction itself."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from xrbk._support import Array
from xrbk.basis import kernels
from xrbk.basis.index import Index
from xrbk.inference.likelihood import Solution
from xrbk.linalg.pattern import add_outer


@dataclass(frozen=True, eq=False)
class Posterior:
    """The joint law of the weights on t = [basis, 1, X - shift], so that the smooth field is t'c.

    Expanding t'Ct gives σ²(a'M⁻¹a + r'Cxx⁻¹r) with r = x₀ - X'V⁻¹S M⁻¹a.
    """

    mean: Array
    covariance: Array  # between knots, on the pattern
    trend_covariance: Array  # from every weight to the trend's
    shift: Array
    scale: float  # σ²
    fine_variance: float  # σδ²
    log_likelihood: float
    rescaled: float  # this field's K over that of the parameters it was given

    @classmethod
    def of(cls, solution: Solution, fine_variance: float, rescaled: float = 1.0) -> Posterior:
        system = solution.system
        trend = system.change[:-1, :-1] @ solution.trend - system.change[:-1, -1]
        trend[0] += system.shift[-1]
        loadings = trend_loadings(solution)
        covariance = solution.inverse * solution.scale
        add_outer(solution.index.pattern, covariance, loadings)
        return cls(
            np.concatenate([solution.coefficients, trend]),
            covariance,
            loadings @ loadings[-len(trend) :].T,
            system.shift[1:-1],
            solution.scale,
            fine_variance,
            -solution.deviance / 2,
            rescaled,
        )

    def __sizeof__(self) -> int:
        return self.mean.nbytes + self.covariance.nbytes + self.trend_covariance.nbytes

    def evaluate(
        self, index: Index, points: kernels.Points, columns: Array, weights: Array, variance: bool
    ) -> Array:
        """t'c for each row of ``weights``, then the smooth field's variance; NaN if uncovered."""
        covariance = _plain(self.covariance), _plain(self.trend_covariance)
        out = kernels.predict(
            index.pattern,
            points,
            columns,
            _plain(self.shift),
            _plain(weights),
            covariance,
            variance,
        )
        if variance:
            np.maximum(out[-1], 0, out=out[-1])
        return out


def trend_loadings(solution: Solution) -> Array:
    """How independent standard normals, one for each trend term, move every weight."""
    on_trend = solution.system.change[:-1, :-1] @ solution.trend_root
    return _plain(np.vstack([-solution.leverage, on_trend]) * np.sqrt(solution.scale))


def _plain(values: Array) -> Array:
    return np.require(values, float, ["C", "W"])
