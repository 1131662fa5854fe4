"""Diagnostics of a fitted field, from the residuals of the cells' means.

A *cell* is a square about half the finest knot spacing wide. The sufficient statistics keep each
cell's weighted mean, so these questions need no second pass over the data:

- Are the residuals within a cell correlated? The design effect compares their variance between
  cells with that within cells, as in a one-way analysis of variance.
- Does the fitted field overshoot in the gaps between the data?
- Are there gross outliers?
- Does the residuals' size vary from place to place? `local_variance` has that model.

Residuals are on the model's scale, that is after any transform.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.spatial import cKDTree

from xrbk._support import Array, cached
from xrbk.basis.index import Index
from xrbk.basis.kernels import passes
from xrbk.field import local_variance
from xrbk.field.cell_means import INDEPENDENT, CellMeans, Pooling
from xrbk.field.local_variance import Locality
from xrbk.field.posterior import Posterior
from xrbk.field.sums import Sums

_Z_90 = 1.645  # the 90% quantile of |z| for a standard normal

# The following were set by judgement.
_CROWDED_PER_CELL = 2  # crowded data have more observations than this for each cell,
_CROWDED_EXTRA = 30  # and so many more besides
_OVERSHOOT = 0.75  # the field may stray so many of the data's ranges from their midrange
_SUSPECT_Z = 6  # in robust standard deviations of z
_MAX_SUSPECTS = 5000
_NEIGHBOURS = 10  # that a suspect is compared with
_NEIGHBOUR_SPREADS = 3  # an outlier is so many of its neighbours' spreads from their median,
_SHARE_OF_RANGE = 0.125  # plus this share of the range of all the data
_HARMFUL_SHARE = 0.2  # of Σz²; outliers that make up less are not reported
_SQUARE_WIDTH = 2.0  # of the chequerboard that calibrates the local variance, in finest spacings


def crowded(sums: Sums) -> bool:
    """Say whether the cells hold enough observations each to show if those are correlated."""
    if sums.cells is None:
        return False
    return sums.count > _CROWDED_PER_CELL * len(sums.cells.weight) + _CROWDED_EXTRA


class Outliers(NamedTuple):
    """How many cells are outliers, and a description of the worst."""

    number: int
    value: float  # the worst cell's mean, on the model's scale
    place: tuple[float, float]  # its x and y
    sign: float  # of its residual


@dataclass(frozen=True, eq=False)
class CellResiduals:
    """The cells' means together with a fit to them. Each diagnostic is computed on demand."""

    index: Index
    sums: Sums  # of the single observations, also if the fit pooled them
    cells: CellMeans
    posterior: Posterior
    pooling: Pooling | None  # the fit's noise model for a cell's mean; None for independence

    @classmethod
    def of(
        cls, index: Index, sums: Sums, posterior: Posterior, pooling: Pooling | None
    ) -> CellResiduals | None:
        """Return the residuals, or None if the statistics do not hold the cells' means."""
        if sums.cells is None:
            return None
        return cls(index, sums, sums.cells, posterior, pooling)

    @cached
    def points(self) -> passes.Points:
        """The cells' centroids."""
        return self.cells.points(self.index)

    @cached
    def _residual_and_fit_variance(self) -> Array:
        """Each cell's mean less its fitted value, and that value's variance, as (2, cells)."""
        columns = self.cells.columns
        fitted, variance = self.posterior.evaluate(
            self.index, self.points, columns[:-1], self.posterior.mean[None], variance=True
        )
        return np.nan_to_num([columns[-1] - fitted, variance])

    @cached
    def z(self) -> Array:
        """Each cell's leave-one-out z-score."""
        pooling = self.pooling or INDEPENDENT
        noise_variance = pooling.variance(self.cells.weight) * self.posterior.scale
        residual, fit_variance = self._residual_and_fit_variance
        return local_variance.z_scores(residual, fit_variance, noise_variance)

    @property
    def freedom_within(self) -> int:
        """The degrees of freedom within cells: observations less cells."""
        return self.sums.count - len(self.cells.weight)

    @cached
    def _squares_between(self) -> float:
        """The weighted sum of squares of the cells' mean residuals."""
        residual, _ = self._residual_and_fit_variance
        return float(self.cells.weight @ residual**2)

    def _squares_in_total(self) -> float:
        """Return the weighted sum of squares of the single observations' residuals.

        The residuals are Zb - Sη for Z = [1, X, y] and b = [-β, 1], so the statistics give it as
        b'Z'V⁻¹Zb + η'(S'V⁻¹Sη - 2S'V⁻¹Zb).
        """
        sums = self.sums.complete(self.index)
        sums = sums.shifted(np.concatenate([[0.0], self.posterior.shift, sums.shift[-1:]]))
        rank = self.index.pattern.size
        eta = self.posterior.mean[:rank]
        b = np.append(-self.posterior.mean[rank:], 1)
        b[0] += sums.shift[-1]  # the statistics are of y less its shift
        squares = b @ sums.inner @ b
        squares += eta @ (self.index.pattern.matrix(sums.gram) @ eta - 2 * sums.cross @ b)
        return float(squares)

    @cached
    def variance_within(self) -> float:
        """The residuals' variance about their cell's mean, for an observation of unit weight."""
        squares_within = max(self._squares_in_total() - self._squares_between, 0.0)
        return squares_within / max(self.freedom_within, 1)

    def variance_about_map(self) -> tuple[float, float]:
        """Return the residuals' variance at unit weight, and its degrees of freedom.

        Those are the observations less the fit's leverages, which are taken at the cells.
        """
        _, fit_variance = self._residual_and_fit_variance
        noise_variance = (self.pooling or INDEPENDENT).variance(self.cells.weight)
        leverages = fit_variance / (noise_variance * self.posterior.scale)
        freedom = max(self.sums.count - float(leverages.sum()), 1.0)
        return self._squares_in_total() / freedom, freedom

    @property
    def design_effect(self) -> float:
        """How many times more the cells' means vary than independent residuals would make them."""
        if not crowded(self.sums):
            return 1.0
        variance_between = self._squares_between / len(self.cells.weight)
        return variance_between / max(self.variance_within, 1e-300)

    @cached
    def detrended(self) -> Array:
        """The cells' means, adjusted to the covariates' average values by the fitted slopes."""
        columns = self.cells.columns
        shift = self.posterior.shift
        slopes = self.posterior.mean[len(self.posterior.mean) - len(shift) :]
        return columns[-1] - slopes @ (columns[:-1] - shift[:, None])

    @property
    def finest_knots(self) -> Array:
        """The Cartesian positions of the finest level's knots, as (knots, 3)."""
        return self.index.meshes[int(np.argmin(self.index.spacings))].level.knots

    def beyond_data(self, field: Array) -> Array:
        """Return how far values of the field, at average covariates, lie outside the data's."""
        observed = self.detrended
        return np.maximum(np.maximum(field - observed.max(), observed.min() - field), 0)

    @property
    def range_of_data(self) -> float:
        """The range of the cells' means, at average covariates."""
        return float(np.ptp(self.detrended))

    def overshoots(self) -> bool:
        """Say whether the field goes far beyond the data's range, inside their bounding box."""
        index = self.index
        posterior = self.posterior
        knots = self.finest_knots
        centroids = self.cells.centroids
        in_box = (knots >= centroids.min(axis=1)) & (knots <= centroids.max(axis=1))
        points = index.group(*index.geometry.coordinates(knots), in_box[:, :2].all(axis=1))

        average_covariates = np.repeat(posterior.shift[:, None], len(knots), axis=1)
        (field,) = posterior.evaluate(
            index, points, average_covariates, posterior.mean[None], variance=False
        )
        observed = self.detrended
        midrange = (observed.max() + observed.min()) / 2
        return bool((abs(field - midrange) > _OVERSHOOT * np.ptp(observed)).any())

    def outliers(self) -> Outliers | None:
        """Find cells with a huge z-score that also stand out from their nearest neighbours.

        The result is None unless they weigh enough to harm the fit.
        """
        abs_z = abs(self.z)
        robust_deviation = np.quantile(abs_z, 0.9) / _Z_90
        suspect_count = min(np.sum(abs_z > _SUSPECT_Z * robust_deviation), _MAX_SUSPECTS)
        suspects = np.argsort(-abs_z)[:suspect_count]  # the worst comes first
        if not len(suspects) or len(abs_z) <= 2 * _NEIGHBOURS:
            return None

        centroids = self.cells.centroids.T
        outliers = suspects[_stand_out(centroids, self.detrended, suspects)]
        if not len(outliers) or np.sum(abs_z[outliers] ** 2) < _HARMFUL_SHARE * np.sum(abs_z**2):
            return None
        worst = outliers[0]
        x, y = self.index.geometry.coordinates(centroids[[worst]])
        return Outliers(
            number=len(outliers),
            value=self.cells.columns[-1, worst],
            place=(x[0], y[0]),
            sign=np.sign(self.z[worst]),
        )

    def choose_locality(self) -> tuple[Locality, bool]:
        """Calibrate the local variance, and say whether it beats one variance everywhere.

        The |z| on each colour of a chequerboard is predicted from that on the other colour.
        """
        abs_z = abs(self.z)
        points = self.points
        width = _SQUARE_WIDTH * min(self.index.spacings)
        axes = [axis for axis in (points.x, points.y, points.z) if len(axis)]
        black = local_variance.chequerboard([axis / width for axis in axes])
        from_white = self._window_sums(points, self._sums_at_knots(~black))
        from_black = self._window_sums(points, self._sums_at_knots(black))
        windows = np.where(black, from_white, from_black)
        return local_variance.calibrate(abs_z, abs_z.mean(), windows)

    def local_factor(self, locality: Locality) -> Array:
        """Return the local factor on the standard error, at the knots of the finest level."""
        knots = self.finest_knots
        points = self.index.group(*self.index.geometry.coordinates(knots))
        every_cell = np.ones(len(self.z), bool)
        windows = self._window_sums(points, self._sums_at_knots(every_cell))

        mean_abs_z = np.full(len(knots), abs(self.z).mean())
        for total, count in windows:
            mean_abs_z = local_variance.shrink(mean_abs_z, total, count, locality.shrinkage)
        _, narrowest_count = windows[-1]
        margin = local_variance.gap_margin(narrowest_count)
        return locality.factor * local_variance.floored(mean_abs_z) * margin

    def _sums_at_knots(self, chosen: Array) -> Array:
        """Return S'|z| and S'1 over the cells in the mask ``chosen``, as (2, knots)."""
        index = self.index
        points = passes.group(index.cells, (self.points.x, self.points.y, self.points.z), chosen)
        sums = Sums.of(index, points, abs(self.z)[None], None).complete(index)
        counts, totals = sums.shifted(np.zeros(2)).cross.T
        return np.array([totals, counts])

    def _window_sums(self, points: passes.Points, sums_at_knots: Array) -> Array:
        """Interpolate the total of |z| and the count to some points, with each level on its own.

        The result is (levels, 2, points), from the coarsest level to the finest.
        """
        index = self.index
        levels = len(index.spans)
        weights = np.zeros((levels, 2, index.pattern.size + 1))  # the last is for an intercept
        for window, level in enumerate(np.argsort(index.spacings)[::-1]):
            span = index.spans[level]
            weights[window, :, span] = sums_at_knots[:, span]
        rows = weights.reshape(2 * levels, -1)
        at_points = passes.predict(index.pattern, points, np.empty((0, 0)), np.empty(0), rows, None)
        return np.maximum(np.nan_to_num(at_points), 0).reshape(levels, 2, -1)


def _stand_out(positions: Array, values: Array, suspects: Array) -> Array:
    """Say for each suspect, an index, whether its value is far from its nearest neighbours'."""
    _, nearest = cKDTree(positions).query(positions[suspects], _NEIGHBOURS + 1)
    neighbour_values = values[nearest[:, 1:]]  # the nearest of all is the suspect itself
    low, median, high = np.quantile(neighbour_values, [0.15, 0.5, 0.85], axis=1)
    # Without the second term, any value would stand out among equal ones, such as dry gauges.
    robust_range = np.ptp(np.quantile(values, [0.02, 0.98]))
    limit = _NEIGHBOUR_SPREADS * (high - low) + _SHARE_OF_RANGE * robust_range
    return abs(values[suspects] - median) > limit
