"""The posterior of the basis coefficients and the trend, and kriging from it.

At a target, let a hold the m basis functions and x the p covariates of the trend. The field without
its fine-scale variation, the *smooth* field, is t'c with

    t = [a, 1, x - shift]         c = [η, intercept, slopes]

The m + 1 + p entries of c are the *weights*. Given the data they are normal, and

    var(t'c) = σ²a'M⁻¹a + |t'loadings|²

where M is the matrix of the kriging equations in `likelihood`. The first term is the simple kriging
variance. The second is what an unknown trend adds in universal kriging.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from xrbk._support import Array
from xrbk.basis.index import Index
from xrbk.basis.kernels import passes
from xrbk.field.far_field import FarField
from xrbk.field.likelihood import Solution


@dataclass(frozen=True, eq=False)
class Posterior:
    """All that prediction needs of a solve. It is much smaller than the Cholesky factor."""

    mean: Array  # (m + 1 + p,): of the weights
    covariance: Array  # σ²M⁻¹, only for the pairs of knots on the basis's sparsity pattern
    loadings: Array  # (m + 1 + p, trend terms): the trend's error is this × standard normals
    shift: Array  # (p,): near the covariates' means
    scale: float  # σ²
    fine_variance: float  # σδ²
    log_likelihood: float
    rescaled: float  # this field's K over the K of the parameters that it was given
    local_factor: Array  # on the standard error, at the finest knots; empty for none
    far: FarField | None = None  # what the map is blended with, away from the data

    @classmethod
    def of(cls, solution: Solution, fine_variance: float, rescaled: float = 1.0) -> Posterior:
        """Take the posterior from a solution, with the trend back in the covariates' units."""
        system = solution.system
        trend_loadings = system.change[:-1, :-1] @ solution.trend_root
        return cls(
            mean=mean_weights(solution),
            covariance=solution.inverse * solution.scale,
            loadings=np.vstack([-solution.leverage, trend_loadings]) * np.sqrt(solution.scale),
            shift=system.shift[1:-1],
            scale=solution.scale,
            fine_variance=fine_variance,
            log_likelihood=-solution.deviance / 2,
            rescaled=rescaled,
            local_factor=np.empty(0),
        )

    def __sizeof__(self) -> int:
        """Return the bytes held, for dask's memory accounting."""
        return self.mean.nbytes + self.covariance.nbytes + self.loadings.nbytes

    def evaluate(
        self, index: Index, points: passes.Points, columns: Array, weights: Array, variance: bool
    ) -> Array:
        """Return t'c for each row c of ``weights``, as (rows, points).

        ``columns`` holds the covariates as (p, points). If ``variance`` is true, one more row holds
        the smooth field's variance. Points that the basis does not cover get NaN.
        """
        uncertainty = None
        if variance:
            uncertainty = (_for_kernel(self.covariance), _for_kernel(self.loadings))
        shift = _for_kernel(self.shift)
        weights = _for_kernel(weights)
        return passes.predict(index.pattern, points, columns, shift, weights, uncertainty)

    def without(self, index: Index, span: slice) -> Posterior:
        """Return the posterior with a ``span`` of the coefficients, one level's, fixed at zero."""
        kept = np.ones(len(self.mean), bool)
        kept[span] = False
        kept_pairs = kept[index.pattern.rows()] & kept[index.pattern.indices]
        return replace(
            self,
            mean=self.mean * kept,
            covariance=self.covariance * kept_pairs,
            loadings=self.loadings * kept[:, None],
        )

    @property
    def trend(self) -> Array:
        """The coefficients of [1, x], with no shift, and their standard errors, as (2, 1 + p)."""
        count = 1 + len(self.shift)
        unshift = np.eye(count)
        unshift[0, 1:] = -self.shift
        weights = self.mean[-count:].copy()
        loadings = np.column_stack([self.loadings[-count:], np.zeros(count)])
        if self.far:
            # Levels of huge variance leave the intercept nearly free. The one that is reported
            # is the tame solve's, to which the map returns.
            weights[0] = self.far.mean[-count]
            loadings[0] = 0
            loadings[0, -1] = np.sqrt(self.far.intercept_variance)
        return np.array([unshift @ weights, np.linalg.norm(unshift @ loadings, axis=1)])


def mean_weights(solution: Solution) -> Array:
    """Return a solution's mean of [η, intercept, slopes], in the covariates' own units."""
    system = solution.system
    # The system made the trend's columns orthonormal, and took their least-squares fit and a
    # shift off y. These lines undo all three.
    to_original_columns = system.change[:-1, :-1]
    least_squares_trend = -system.change[:-1, -1]
    trend = to_original_columns @ solution.trend + least_squares_trend
    trend[0] += system.shift[-1]
    return np.concatenate([solution.coefficients, trend])


def _for_kernel(values: Array) -> Array:
    """Return a contiguous, writable float64 array. Any other kind would be compiled for anew."""
    return np.require(values, float, ["C", "W"])
