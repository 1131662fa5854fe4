"""The sufficient statistics, through which alone the data enter the model.

The model is y = Xβ + Sη + e, where S holds the m basis functions at the n observations, X holds p
covariates, and e has the diagonal covariance σ²V. With Z = [1, X, y] - shift, the statistics are

    gram    S'V⁻¹S    (m, m), sparse
    cross   S'V⁻¹Z    (m, p + 2)
    inner   Z'V⁻¹Z    (p + 2, p + 2)

together with n and Σ log v. All are sums over the observations, so they add over chunks, files and
days. The *shift* is near the columns' means, and keeps y'V⁻¹y from losing its digits. Each batch
picks its own, and adding two sets of statistics moves them to a common one.

S'V⁻¹S is stored on the basis's sparsity *pattern*: compressed rows that hold each pair of knots
once. A batch stores only the rows of the knots that it touches.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from xrbk._compiling import kernel
from xrbk._support import Array
from xrbk.basis.index import Index
from xrbk.basis.kernels import passes
from xrbk.field.cell_means import CellMeans, Pooling

_POINTS_FOR_SHIFT = 1000  # a rough mean is enough
# Under pooling, the variation within cells counts as at most so many independent observations for
# each cell. Set by judgement.
_MAX_CONTRASTS_PER_CELL = 4
# A covariate with less than this share of its variation within cells has only rounding there.
_NEGLIGIBLE_SHARE = 1e-9


@dataclass(frozen=True, eq=False)
class Sums:
    """The sufficient statistics of some observations. Those of two batches merge with ``+``."""

    rows: Array  # the knots that the data touch, ascending
    lengths: Array  # the number of entries in each of those knots' rows of the pattern
    gram: Array  # those rows of S'V⁻¹S, end to end
    cross: Array  # those rows of S'V⁻¹Z
    inner: Array  # Z'V⁻¹Z; its first entry is the total weight
    shift: Array  # (p + 2,), with zero for the constant
    count: int  # n
    log_variance: float  # Σ log v
    # The data's means over small cells. Files of format 1 lack them, as do areal observations.
    cells: CellMeans | None = None

    @classmethod
    def of(
        cls, index: Index, points: passes.Points, columns: Array, variance: Array | None
    ) -> Sums:
        """Accumulate the statistics of some points, without forming S.

        ``columns`` is [X, y] as (p + 1, points), and ``variance`` is the diagonal of V, or None
        for all ones. Both run over every point, also those that ``points`` marks as unusable.
        """
        root_weight = np.empty(0)  # which the kernel reads as all ones
        if variance is not None:
            with np.errstate(divide="ignore", invalid="ignore"):
                root_weight = 1 / np.sqrt(variance)
        shift = _rough_means(columns, points.order, root_weight)
        totals = passes.accumulate(index.pattern, points, root_weight, columns, shift)
        return cls(
            rows=totals.rows,
            lengths=totals.lengths,
            gram=totals.gram,
            cross=totals.cross,
            inner=totals.inner,
            shift=np.append(0.0, shift),
            count=totals.used,
            log_variance=-totals.log_weight,
            cells=CellMeans.of(index, totals.quarters, shift),
        )

    def pooled(self, index: Index, pooling: Pooling) -> Sums:
        """Return the statistics with each cell's mean as one observation; see `cell_means`."""
        cells = self.cells
        if cells is None:
            raise ValueError(
                "These params= pool neighbouring observations, and these statistics were saved "
                "without the cells' means that this needs. Reduce the data again."
            )
        columns = cells.columns
        pooled = Sums.of(index, cells.points(index), columns, pooling.variance(cells.weight))
        has_covariates = len(columns) > 1
        freedom_within = self.count - len(cells.weight)
        if not has_covariates or freedom_within <= 0:
            return pooled

        # Covariates also vary within cells. That tells of their slopes, so it is added back, but
        # discounted, because the observations of a cell are not independent.
        discount = min(1, _MAX_CONTRASTS_PER_CELL * len(cells.weight) / freedom_within)
        noise_variance = pooling.shared * self.inner[0, 0] / self.count + pooling.independent
        norms, explained = self._regression_within_cells(cells)
        inner = pooled.inner.copy()
        inner[1:, 1:] += discount / noise_variance * np.outer(norms, norms) * explained
        return replace(pooled, inner=inner)

    def _regression_within_cells(self, cells: CellMeans) -> tuple[Array, Array]:
        """Return the norms of the columns of [X, y], and their explained products within cells.

        With W the sums of products about the cells' means, of columns divided by their norms, the
        second result is W[:, x] Wxx⁺ W[x, :]. It equals W except that the entry for y lacks the
        residual sum of squares, so it informs the slopes and leaves σ² alone.
        """
        centred_means = cells.columns - self.shift[1:, None]
        between = (centred_means * cells.weight) @ centred_means.T
        norms = np.sqrt(np.maximum(np.diag(self.inner)[1:], 1e-300))
        within = (self.inner[1:, 1:] - between) / np.outer(norms, norms)
        eigenvalues, eigenvectors = np.linalg.eigh(within[:-1, :-1])
        varies = eigenvalues > _NEGLIGIBLE_SHARE
        root = within[:, :-1] @ eigenvectors[:, varies] / np.sqrt(eigenvalues[varies])
        return norms, root @ root.T

    def minus_field(self, index: Index, weights: Array) -> Sums:
        """Return the statistics with y replaced by y - Sw, where w is the m ``weights``."""
        sums = self.complete(index)
        gram_w = index.pattern.matrix(sums.gram) @ weights  # S'V⁻¹Sw
        w_cross = weights @ sums.cross  # w'S'V⁻¹Z

        cross = sums.cross.copy()
        cross[:, -1] -= gram_w
        inner = sums.inner.copy()
        inner[-1] -= w_cross
        inner[:, -1] -= w_cross
        inner[-1, -1] += weights @ gram_w

        cells = sums.cells
        if cells is not None:
            with_intercept = np.append(weights, 0.0)[None]
            points = cells.points(index)
            (at_cells,) = passes.predict(
                index.pattern, points, np.empty((0, 0)), np.empty(0), with_intercept, None
            )
            totals = cells.totals.copy()
            totals[-1] -= cells.weight * np.nan_to_num(at_cells)
            cells = replace(cells, totals=totals)
        return replace(sums, cross=cross, inner=inner, cells=cells)

    def with_variance_times(self, factor: float) -> Sums:
        """Return the statistics with V multiplied by a factor."""
        cells = replace(self.cells, totals=self.cells.totals / factor) if self.cells else None
        return replace(
            self,
            gram=self.gram / factor,
            cross=self.cross / factor,
            inner=self.inner / factor,
            log_variance=self.log_variance + self.count * np.log(factor),
            cells=cells,
        )

    def with_columns(self, change: Array) -> Sums:
        """Return the statistics of [1, X, y] @ change, whose first column must stay constant."""
        return replace(
            self,
            cross=self.cross @ change,
            inner=change.T @ self.inner @ change,
            shift=self.shift @ change,
            cells=self.cells.with_columns(change) if self.cells else None,
        )

    def __sizeof__(self) -> int:
        """Return the bytes held, for dask's memory accounting."""
        arrays = [self.rows, self.lengths, self.gram, self.cross]
        if self.cells is not None:
            arrays.append(self.cells.totals)
        return sum(array.nbytes for array in arrays)

    def shifted(self, shift: Array) -> Sums:
        """Return the same statistics about another shift."""
        # The first column of Z is the constant, so the new Z is the old one times this matrix.
        change = np.eye(len(shift))
        change[0] += self.shift - shift
        return replace(
            self, cross=self.cross @ change, inner=change.T @ self.inner @ change, shift=shift
        )

    def __add__(self, other: Sums) -> Sums:
        """Return the statistics of both sets of observations, about their weighted mean shift."""
        if not self.count:
            return other
        if not other.count:
            return self
        share_of_weight = other.inner[0, 0] / (self.inner[0, 0] + other.inner[0, 0])
        shift = self.shift + share_of_weight * (other.shift - self.shift)
        parts = (self.shifted(shift), other.shifted(shift))

        length_of_row = np.zeros(max(self.rows[-1], other.rows[-1]) + 1, np.int64)
        for part in parts:
            length_of_row[part.rows] = part.lengths
        rows = np.flatnonzero(length_of_row)

        cells = None
        if self.cells is not None and other.cells is not None:
            cells = self.cells + other.cells
        return replace(_sum_on_rows(rows, length_of_row[rows], *parts), cells=cells)

    def complete(self, index: Index) -> Sums:
        """Return the same statistics with a row for every knot, touched or not."""
        if len(self.rows) == index.pattern.size:
            return self
        return _sum_on_rows(np.arange(index.pattern.size), np.diff(index.pattern.indptr), self)


def _rough_means(columns: Array, usable: Array, root_weight: Array) -> Array:
    """Return each column's weighted mean over some of the points whose indices are ``usable``."""
    if not len(usable):
        return np.zeros(len(columns))
    sample = usable[:: len(usable) // _POINTS_FOR_SHIFT + 1]
    weights = root_weight[sample] ** 2 if len(root_weight) else None
    # Averaging the departures from one point gives a constant column exactly its value.
    first = columns[:, sample[0]]
    return first + np.average(columns[:, sample] - first[:, None], axis=1, weights=weights)


def _sum_on_rows(rows: Array, lengths: Array, *parts: Sums) -> Sums:
    """Add up statistics that have one shift, on ``rows`` that include all of theirs.

    The cells' means are not added: the result has those of the first part.
    """
    row_starts = np.cumsum(lengths) - lengths
    gram = np.zeros(lengths.sum())
    cross = np.zeros((len(rows), len(parts[0].shift)))
    for part in parts:
        positions = np.searchsorted(rows, part.rows)
        _add_rows(gram, row_starts[positions], part.gram, part.lengths)
        cross[positions] += part.cross
    return Sums(
        rows=rows,
        lengths=lengths,
        gram=gram,
        cross=cross,
        inner=np.sum([part.inner for part in parts], axis=0),
        shift=parts[0].shift,
        count=sum(part.count for part in parts),
        log_variance=sum(part.log_variance for part in parts),
        cells=parts[0].cells,
    )


@kernel
def _add_rows(total: Array, starts: Array, values: Array, lengths: Array) -> None:
    """Add rows of the given ``lengths``, end to end in ``values``, to ``total`` at ``starts``."""
    source = 0
    for row in range(len(starts)):
        for entry in range(lengths[row]):
            total[np.uint64(starts[row] + entry)] += values[np.uint64(source + entry)]
        source += lengths[row]
