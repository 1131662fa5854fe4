"""What the cells' means say of a fitted field: how its residuals correlate, vary and stray."""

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

_BLOCK = 2.0  # in finest spacings
_MOST_SUSPECTS, _BUDDIES = 5000, 10


def crowded(sums: Sums) -> bool:
    """Whether cells hold enough observations each to show if those are correlated."""
    return sums.cells is not None and sums.count > 2 * len(sums.cells.weight) + 30


class Outliers(NamedTuple):
    number: int
    value: float  # the mean of the worst cell, on the model's scale
    place: tuple[float, float]
    sign: float  # of its residual


@dataclass(frozen=True, eq=False)
class CellResiduals:
    index: Index
    sums: Sums
    cells: CellMeans
    posterior: Posterior
    pooling: Pooling | None

    @classmethod
    def of(
        cls, index: Index, sums: Sums, posterior: Posterior, pooling: Pooling | None
    ) -> CellResiduals | None:
        """None for statistics that were saved without cells."""
        return cls(index, sums, sums.cells, posterior, pooling) if sums.cells else None

    @cached
    def points(self) -> passes.Points:
        return self.cells.points(self.index)

    @cached
    def _fitted(self) -> Array:
        """The residual, and the variance of the fit."""
        posterior, columns = self.posterior, self.cells.columns
        out = posterior.evaluate(self.index, self.points, columns[:-1], posterior.mean[None], True)
        return np.nan_to_num([columns[-1] - out[0], out[1]])

    @cached
    def z(self) -> Array:
        noise = (self.pooling or INDEPENDENT).variance(self.cells.weight) * self.posterior.scale
        return local_variance.z_scores(self._fitted[0], self._fitted[1], noise)

    @property
    def freedom_within(self) -> int:
        return self.sums.count - len(self.cells.weight)

    @cached
    def _between(self) -> float:
        return float(self.cells.weight @ self._fitted[0] ** 2)

    @cached
    def within(self) -> float:
        """The residuals' variance about their cell's mean, at unit weight."""
        sums = self.sums.complete(self.index)
        sums = sums.shifted(np.concatenate([[0.0], self.posterior.shift, sums.shift[-1:]]))
        rank = self.index.pattern.size
        knots, on_columns = self.posterior.mean[:rank], np.append(-self.posterior.mean[rank:], 1)
        on_columns[0] += sums.shift[-1]
        total = on_columns @ sums.inner @ on_columns
        total += knots @ (
            self.index.pattern.matrix(sums.gram) @ knots - 2 * sums.cross @ on_columns
        )
        return max(float(total) - self._between, 0.0) / max(self.freedom_within, 1)

    @property
    def design_effect(self) -> float:
        """How many times more the cells' means vary than they would if residuals were white."""
        if not crowded(self.sums):
            return 1.0
        return self._between / len(self.cells.weight) / max(self.within, 1e-300)

    def swings(self) -> bool:
        """Whether the field goes far beyond the data's range in gaps between them."""
        index, posterior = self.index, self.posterior
        level = int(np.argmin(index.spacings))
        knots, place = index.meshes[level].level.knots, self.cells.totals[1:4] / self.cells.weight
        inside = (place.min(axis=1)[:, None] <= knots.T) & (place.max(axis=1)[:, None] >= knots.T)
        points = index.group(*index.geometry.coordinates(knots), inside[:2].all(axis=0))
        at_mean = np.repeat(posterior.shift[:, None], len(knots), axis=1)
        field = posterior.evaluate(index, points, at_mean, posterior.mean[None], False)[0]
        seen = self._detrended
        return bool((abs(field - (seen.max() + seen.min()) / 2) > 0.75 * np.ptp(seen)).any())

    @cached
    def _detrended(self) -> Array:
        columns, shift = self.cells.columns, self.posterior.shift
        slopes = self.posterior.mean[len(self.posterior.mean) - len(shift) :]
        return columns[-1] - slopes @ (columns[:-1] - shift[:, None])

    def outliers(self) -> Outliers | None:
        """Values that stand out from their neighbours, if they weigh enough to harm the fit."""
        size, values = abs(self.z), self._detrended
        usual = np.quantile(size, 0.9) / 1.645
        suspects = np.argsort(-size)[: min(np.sum(size > 6 * usual), _MOST_SUSPECTS)]
        if not len(suspects) or len(size) <= 2 * _BUDDIES:
            return None
        place = (self.cells.totals[1:4] / self.cells.weight).T
        buddies = values[cKDTree(place).query(place[suspects], _BUDDIES + 1)[1][:, 1:]]
        low, middle, high = np.quantile(buddies, [0.15, 0.5, 0.85], axis=1)
        # Among neighbours that are all alike, such as dry gauges, any other value would stand out.
        apart = (
            abs(values[suspects] - middle)
            > 3 * (high - low) + 0.5 * np.ptp(np.quantile(values, [0.02, 0.98])) / 4
        )
        found = suspects[apart]
        if np.sum(size[found] ** 2) < 0.2 * np.sum(size**2) or not len(found):
            return None
        x, y = self.index.geometry.coordinates(place[found[:1]])
        return Outliers(
            len(found), self.cells.columns[-1, found[0]], (x[0], y[0]), np.sign(self.z[found[0]])
        )

    def choose_locality(self) -> tuple[Locality, bool]:
        size, points = abs(self.z), self.points
        width = _BLOCK * min(self.index.spacings)
        first = local_variance.halves([axis / width for axis in points[1:4] if len(axis)])
        windows = np.where(
            first,
            self._around(points, self._totals(~first)),
            self._around(points, self._totals(first)),
        )
        return local_variance.calibrate(size, size.mean(), windows)

    def local_factor(self, locality: Locality) -> Array:
        """On the standard error, at the knots of the finest level."""
        index = self.index
        knots = index.meshes[int(np.argmin(index.spacings))].level.knots
        totals = self._totals(np.ones(len(self.z), bool))
        expected = np.full(len(knots), abs(self.z).mean())
        for total, count in self._around(index.group(*index.geometry.coordinates(knots)), totals):
            expected = local_variance.shrink(expected, total, count, locality.shrinkage)
        return locality.factor * local_variance.bounded(expected) * local_variance.doubt(count)

    def _totals(self, chosen: Array) -> Array:
        """S'|z| and S'1 over the chosen cells."""
        index, points = self.index, self.points
        points = passes.group(index.cells, (points.x, points.y, points.z), chosen)
        sums = Sums.of(index, points, abs(self.z)[None], None).complete(index)
        return sums.shifted(np.zeros(2)).cross.T[::-1]

    def _around(self, points: passes.Points, totals: Array) -> Array:
        """Each level's interpolation of ``totals``, from the widest to the narrowest."""
        index = self.index
        weights = np.zeros((len(index.spans), 2, index.pattern.size + 1))
        for at, level in enumerate(np.argsort(index.spacings)[::-1]):
            weights[at, :, index.spans[level]] = totals[:, index.spans[level]]
        rows = weights.reshape(-1, weights.shape[-1])
        out = passes.predict(index.pattern, points, np.empty((0, 0)), np.empty(0), rows, None)
        return np.maximum(np.nan_to_num(out), 0).reshape(len(weights), 2, -1)
