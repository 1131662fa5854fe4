"""The sums through which the data enter, and how they add."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from xrbk._compiling import kernel
from xrbk._support import Array
from xrbk.basis.index import Index
from xrbk.basis.kernels import passes
from xrbk.field.cell_means import CellMeans, Pooling


@dataclass(frozen=True, eq=False)
class Sums:
    """S'V⁻¹S, S'V⁻¹Z and Z'V⁻¹Z for Z = [1, X, y] - shift, on the knots that the data touch.

    The shift keeps y'V⁻¹y from cancelling. Each block picks its own, and adding reconciles them.
    """

    rows: Array
    lengths: Array  # of those rows in the pattern
    gram: Array
    cross: Array
    inner: Array
    shift: Array
    count: int
    log_variance: float  # Σ log v
    cells: CellMeans | None = None  # which the first format did not save

    @classmethod
    def of(
        cls, index: Index, points: passes.Points, columns: Array, variance: Array | None
    ) -> Sums:
        """``columns`` is [X, y]' for every point, also those that ``points`` leaves out."""
        root_weight = np.empty(0)
        if variance is not None:
            with np.errstate(divide="ignore", invalid="ignore"):
                root_weight = 1 / np.sqrt(variance)
        shift = _centre(columns, points.order, root_weight)
        found = passes.accumulate(index.pattern, points, root_weight, columns, shift)
        cells = CellMeans.of(index, found.quarters, shift)
        return cls(*found[:5], np.append(0.0, shift), found.used, -found.log_weight, cells)

    def pooled(self, index: Index, pooling: Pooling) -> Sums:
        """The sums with each cell's mean as one observation."""
        if self.cells is None:
            raise ValueError(
                "These params= pool neighbouring observations, and these statistics were saved "
                "without the cells' means that this needs. Reduce the data again."
            )
        cells, columns = self.cells, self.cells.columns
        pooled = Sums.of(index, cells.points(index), columns, pooling.variance(cells.weight))
        freedom = self.count - len(cells.weight)
        if len(columns) == 1 or freedom <= 0:
            return pooled
        # Covariates also vary within cells. That tells of their slopes, as a few rows would.
        centred = columns - self.shift[1:, None]
        size = np.sqrt(np.maximum(np.diag(self.inner)[1:], 1e-300))
        within = (self.inner[1:, 1:] - (centred * cells.weight) @ centred.T) / np.outer(size, size)
        values, vectors = np.linalg.eigh(within[:-1, :-1])
        slopes = within[:, :-1] @ vectors[:, values > 1e-9] / np.sqrt(values[values > 1e-9])
        worth = min(1, 4 * len(cells.weight) / freedom)
        worth /= pooling.shared * self.inner[0, 0] / self.count + pooling.own
        inner = pooled.inner.copy()
        inner[1:, 1:] += worth * np.outer(size, size) * (slopes @ slopes.T)
        return replace(pooled, inner=inner)

    def less(self, index: Index, weights: Array) -> Sums:
        """The sums of y - S weights."""
        sums = self.complete(index)
        moved, along = index.pattern.matrix(sums.gram) @ weights, weights @ sums.cross
        cross, inner, cells = sums.cross.copy(), sums.inner.copy(), sums.cells
        cross[:, -1] -= moved
        inner[-1] -= along
        inner[:, -1] -= along
        inner[-1, -1] += weights @ moved
        if cells:
            totals, row = cells.totals.copy(), np.append(weights, 0.0)[None]
            at_cells = passes.predict(
                index.pattern, cells.points(index), np.empty((0, 0)), np.empty(0), row, None
            )
            totals[-1] -= cells.weight * np.nan_to_num(at_cells[0])
            cells = replace(cells, totals=totals)
        return replace(sums, cross=cross, inner=inner, cells=cells)

    def __sizeof__(self) -> int:
        cells = self.cells.totals.nbytes if self.cells else 0
        return cells + sum(part.nbytes for part in (self.rows, self.lengths, self.gram, self.cross))

    def shifted(self, shift: Array) -> Sums:
        change = np.eye(len(shift))
        change[0] += self.shift - shift
        return replace(
            self, cross=self.cross @ change, inner=change.T @ self.inner @ change, shift=shift
        )

    def __add__(self, other: Sums) -> Sums:
        if not (self.count and other.count):
            return self if self.count else other
        share = other.inner[0, 0] / (self.inner[0, 0] + other.inner[0, 0])
        shift = self.shift + share * (other.shift - self.shift)
        parts = self.shifted(shift), other.shifted(shift)
        length_of = np.zeros(max(self.rows[-1], other.rows[-1]) + 1, np.int64)
        for part in parts:
            length_of[part.rows] = part.lengths
        rows = np.flatnonzero(length_of)
        cells = self.cells + other.cells if self.cells and other.cells else None
        return replace(_collect(rows, length_of[rows], *parts), cells=cells)

    def complete(self, index: Index) -> Sums:
        """The same sums with a row for every knot."""
        if len(self.rows) == index.pattern.size:
            return self
        return _collect(np.arange(index.pattern.size), np.diff(index.pattern.indptr), self)


def _centre(columns: Array, usable: Array, root_weight: Array) -> Array:
    """Near the weighted mean, and exactly the value of a constant column."""
    if not len(usable):
        return np.zeros(len(columns))
    some = usable[:: len(usable) // 1000 + 1]
    first = columns[:, some[0]]
    weights = root_weight[some] ** 2 if len(root_weight) else None
    return first + np.average(columns[:, some] - first[:, None], axis=1, weights=weights)


def _collect(rows: Array, lengths: Array, *parts: Sums) -> Sums:
    start = np.cumsum(lengths) - lengths
    gram, cross = np.zeros(lengths.sum()), np.zeros((len(rows), len(parts[0].shift)))
    for part in parts:
        places = np.searchsorted(rows, part.rows)
        _add_rows(gram, start[places], part.gram, part.lengths)
        cross[places] += part.cross
    return Sums(
        rows, lengths, gram, cross, np.sum([part.inner for part in parts], axis=0), parts[0].shift,
        sum(part.count for part in parts), sum(part.log_variance for part in parts), parts[0].cells,
    )  # fmt: skip


@kernel
def _add_rows(total: Array, start: Array, values: Array, lengths: Array) -> None:
    """Add rows of the given ``lengths``, packed in ``values``, to ``total`` at their ``start``."""
    source = 0
    for row in range(len(start)):
        for step in range(lengths[row]):
            total[np.uint64(start[row] + step)] += values[np.uint64(source + step)]
        source += lengths[row]
