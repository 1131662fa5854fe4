"""This module sums scattered points by cell, which is all that the grid model needs of them.

The knots are the *nodes* of an even grid, and the basis functions are bilinear. So a point's row of
S has four entries s, for the corners of the *cell* that it lies in. A cell is named by its first
corner, and the corners come in the order (0, 0), (0, 1), (1, 0), (1, 1) in rows and columns.

Let w be a point's entry in D⁻¹, and v its *layers*, which are the value and then the covariates.
"weights" is the user's ``weights=``, by which a point's δ has the variance σδ² / weights. Each
occupied cell keeps

    the count,    Σ w² / weights,    Σ w s s',    Σ w v s',    Σ w v v'.

Over all cells, the third adds up to S'D⁻¹S, a *stencil* that joins each node to eight neighbours.
The fourth adds up to the *moment* S'D⁻¹y. The last gives a cell's square error under any η, without
its points. The second lets σδ² be chosen after the summing; see `CellSums.weight_factors`.

A table of *points* has the columns: row, column, the layers, and perhaps w and 1 / weights. A table
of *records* has: row, column, and the sums above. Stencils have the shape (3, 3, row, column).
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from xrbk._compiling import hot, kernel, lesser
from xrbk._support import Array, cached

# The columns of a record. The moments follow the Gram matrix, and the products follow those.
ROW = 0
COLUMN = 1
_COUNT = 2
_FINE = 3
_GRAM = 4  # its upper triangle, row by row
_MOMENTS = 14
_CORNERS = 4


def record_width(layer_count: int) -> int:
    """Return the number of columns in a table of records."""
    return _MOMENTS + layer_count * (_CORNERS + layer_count)


class Standardising(NamedTuple):
    """This turns a point's layers v into the standardised value z = loadings'v - offset."""

    loadings: Array
    offset: float


class CellMeans(NamedTuple):
    """These describe the points of each occupied cell, with one entry for each."""

    weight: Array  # Σ w
    row: Array  # the weighted centroid, in nodes from the box's first
    column: Array
    layers: Array  # (layer, cell): the weighted means


@dataclass(frozen=True, eq=False)
class CellSums:
    """These are the sums of the occupied cells in a box. The box has one more node each way."""

    records: Array  # with rows and columns counted from the box's first cell
    shape: tuple[int, int]  # in cells
    layer_count: int

    @classmethod
    def of(
        cls,
        points: Sequence[tuple[Array, int, int]],
        records: Sequence[tuple[Array, int, int]],
        shape: tuple[int, int],
        layer_count: int,
        barrier: Array | None = None,
    ) -> CellSums:
        """Add up what lies in a box, from tables that each have the box's first row and column.

        ``barrier`` is true at those of the box's nodes that the field does not have. A point
        whose nearest node is one of them is left out.
        """
        capacity = min(sum(len(table) for table, _, _ in (*points, *records)), shape[0] * shape[1])
        totals = np.zeros((capacity, record_width(layer_count)))
        slots = np.full(shape, -1, np.int32)
        blocked = np.zeros((0, 0), bool) if barrier is None else np.ascontiguousarray(barrier)
        shares = np.empty(_CORNERS)
        count = 0
        for table, row, column in points:
            table = np.require(table, float, ["C", "W"])
            count = _add_points(
                table, row, column, layer_count, blocked, shares, slots, totals, count
            )
        for table, row, column in records:
            count = _add_records(
                np.require(table, float, ["C", "W"]), row, column, slots, totals, count
            )
        return cls(totals[:count], shape, layer_count)

    def __len__(self) -> int:
        return len(self.records)

    @property
    def node_shape(self) -> tuple[int, int]:
        return self.shape[0] + 1, self.shape[1] + 1

    @cached
    def cells(self) -> tuple[Array, Array]:
        """The row and the column of each occupied cell."""
        return self.records[:, ROW].astype(np.intp), self.records[:, COLUMN].astype(np.intp)

    @cached
    def counts(self) -> Array:
        """The number of points in each occupied cell."""
        return self.records[:, _COUNT].copy()

    @cached
    def means(self) -> CellMeans:
        table = np.empty((3 + self.layer_count, len(self)))
        _set_means(self.records, table)
        return CellMeans(table[0], table[1], table[2], table[3:])

    def subset(self, chosen: Array) -> CellSums:
        """Return the sums of the cells that a mask or some indices select."""
        return CellSums(self.records[chosen], self.shape, self.layer_count)

    def less(self, field: Array) -> CellSums:
        """Return the sums of the values less a field at the nodes, interpolated to the points."""
        records = self.records.copy()
        corners = np.empty(_CORNERS)
        _subtract(records, np.array(field, float, order="C"), self.layer_count, corners)
        return CellSums(records, self.shape, self.layer_count)

    def fine_shares(self) -> Array:
        """Return the variance of δ in each cell's weighted mean, over σδ²."""
        return self.records[:, _FINE] / self.means.weight**2

    def weight_factors(self, fine_variance: float) -> Array:
        """Return the factor on each cell's sums that allows for σδ², where w was 1 / error².

        The cell's weighted mean has the variance 1 / Σ w + σδ² Σ (w² / weights) / (Σ w)². The
        factor makes the cell's total weight the inverse of that.
        """
        if not fine_variance:
            return np.ones(len(self))
        return 1 / (1 + fine_variance * self.fine_shares() * self.means.weight)

    def system(
        self, factors: Array, standardising: Standardising, dtype: type = np.float32
    ) -> tuple[Array, Array]:
        """Return the stencil S'D⁻¹S and the moment S'D⁻¹z, with a factor on each cell's sums."""
        stencil: Array = np.zeros((3, 3, *self.node_shape), dtype)
        moment: Array = np.zeros(self.node_shape, dtype)
        _assemble(self.records, factors, *standardising, stencil, moment)
        return stencil, moment

    def residuals(
        self, standardising: Standardising, first: Array, second: Array
    ) -> tuple[Array, Array]:
        """Return each cell's weighted means of r and of r r₂.

        A point's residuals r and r₂ are its z less the bilinear interpolation of ``first`` and of
        ``second``, which are images of the nodes.
        """
        table = np.empty((2, len(self)))
        images = (np.ascontiguousarray(image, np.float32) for image in (first, second))
        _set_residuals(self.records, *standardising, *images, table)
        return table[0], table[1]


@hot
def _gram(record: Array, first: int, second: int) -> float:
    """Return the entry of a cell's Gram matrix for two corners."""
    low = lesser(first, second)
    high = first + second - low
    return record[_GRAM + low * (7 - low) // 2 + high]


@hot
def _moment_of_ones(record: Array, corner: int) -> float:
    """Return Σ w s at a corner. It is a row sum, since a point's four entries add to one."""
    return (
        _gram(record, corner, 0)
        + _gram(record, corner, 1)
        + _gram(record, corner, 2)
        + _gram(record, corner, 3)
    )


@hot
def _moment(record: Array, corner: int, loadings: Array, offset: float) -> float:
    """Return Σ w z s at a corner."""
    total = -offset * _moment_of_ones(record, corner)
    for layer in range(len(loadings)):
        total += loadings[layer] * record[_MOMENTS + _CORNERS * layer + corner]
    return total


@hot
def _keep_to_one_side(shares: Array, blocked: Array, row: int, column: int, nearest: int) -> None:
    """Renormalise s over the corners that are linked, within the cell, to the ``nearest`` one."""
    for corner in range(_CORNERS):
        if blocked[row + corner // 2, column + corner % 2]:
            shares[corner] = 0.0
    beside = blocked[row + nearest // 2, column + 1 - nearest % 2]
    across = blocked[row + 1 - nearest // 2, column + nearest % 2]
    if beside and across:
        shares[3 - nearest] = 0.0
    total = shares[0] + shares[1] + shares[2] + shares[3]
    for corner in range(_CORNERS):
        shares[corner] /= total


@kernel
def _add_points(
    points: Array,
    first_row: int,
    first_column: int,
    layer_count: int,
    blocked: Array,
    shares: Array,
    slots: Array,
    totals: Array,
    count: int,
) -> int:
    """Add the points in the box to their cells' records, and return how many records are in use.

    ``slots`` has the number of each cell's record, or -1. ``shares`` is work space for s.
    """
    rows, columns = slots.shape
    has_weights = points.shape[1] > 2 + layer_count
    for index in range(len(points)):
        point = points[index]
        row = int(point[ROW]) - first_row
        column = int(point[COLUMN]) - first_column
        if row < 0 or row >= rows or column < 0 or column >= columns:
            continue
        down = point[ROW] - int(point[ROW])
        right = point[COLUMN] - int(point[COLUMN])
        shares[0] = (1 - down) * (1 - right)
        shares[1] = (1 - down) * right
        shares[2] = down * (1 - right)
        shares[3] = down * right
        if len(blocked):
            nearest = 2 * (down > 0.5) + (right > 0.5)
            if blocked[row + nearest // 2, column + nearest % 2]:
                continue
            _keep_to_one_side(shares, blocked, row, column, nearest)

        if slots[row, column] < 0:
            slots[row, column] = count
            totals[count, ROW] = row
            totals[count, COLUMN] = column
            count += 1
        record = totals[slots[row, column]]
        weight = point[2 + layer_count] if has_weights else 1.0
        record[_COUNT] += 1
        record[_FINE] += weight * weight * (point[3 + layer_count] if has_weights else 1.0)
        entry = _GRAM
        for first in range(_CORNERS):
            for second in range(first, _CORNERS):
                record[entry] += weight * shares[first] * shares[second]
                entry += 1
        for layer in range(layer_count):
            for corner in range(_CORNERS):
                record[entry] += weight * point[2 + layer] * shares[corner]
                entry += 1
        for layer in range(layer_count):
            for other in range(layer_count):
                record[entry] += weight * point[2 + layer] * point[2 + other]
                entry += 1
    return count


@kernel
def _add_records(
    records: Array, first_row: int, first_column: int, slots: Array, totals: Array, count: int
) -> int:
    """Do as `_add_points` does, with cells that were summed before."""
    rows, columns = slots.shape
    for index in range(len(records)):
        row = int(records[index, ROW]) - first_row
        column = int(records[index, COLUMN]) - first_column
        if row < 0 or row >= rows or column < 0 or column >= columns:
            continue
        if slots[row, column] < 0:
            slots[row, column] = count
            totals[count, ROW] = row
            totals[count, COLUMN] = column
            count += 1
        for entry in range(_COUNT, records.shape[1]):
            totals[slots[row, column], entry] += records[index, entry]
    return count


@kernel
def _subtract(records: Array, field: Array, layer_count: int, corners: Array) -> None:
    """Take a field from the first layer of each record. ``corners`` is work space for it."""
    products = _MOMENTS + _CORNERS * layer_count
    for index in range(len(records)):
        record = records[index]
        for corner in range(_CORNERS):
            row = int(record[ROW]) + corner // 2
            corners[corner] = field[row, int(record[COLUMN]) + corner % 2]
        for corner in range(_CORNERS):
            fitted = 0.0
            for other in range(_CORNERS):
                fitted += _gram(record, corner, other) * corners[other]
            record[products] += corners[corner] * fitted
            for layer in range(layer_count):
                product = corners[corner] * record[_MOMENTS + _CORNERS * layer + corner]
                record[products + layer] -= product
                record[products + layer_count * layer] -= product
            record[_MOMENTS + corner] -= fitted


@kernel
def _set_means(records: Array, table: Array) -> None:
    """Write the fields of `CellMeans` into the rows of a table."""
    for index in range(len(records)):
        record = records[index]
        right = _moment_of_ones(record, 1)
        below = _moment_of_ones(record, 2)
        opposite = _moment_of_ones(record, 3)
        weight = _moment_of_ones(record, 0) + right + below + opposite
        table[0, index] = weight
        table[1, index] = record[ROW] + (below + opposite) / weight
        table[2, index] = record[COLUMN] + (right + opposite) / weight
        for layer in range(len(table) - 3):
            total = 0.0
            for corner in range(_CORNERS):
                total += record[_MOMENTS + _CORNERS * layer + corner]
            table[3 + layer, index] = total / weight


@kernel
def _assemble(
    records: Array, factors: Array, loadings: Array, offset: float, stencil: Array, moment: Array
) -> None:
    """Add each cell's sums to the stencil and the moment at its corners."""
    for index in range(len(records)):
        record = records[index]
        factor = factors[index]
        for corner in range(_CORNERS):
            row = np.uintp(int(record[ROW]) + corner // 2)
            column = np.uintp(int(record[COLUMN]) + corner % 2)
            moment[row, column] += factor * _moment(record, corner, loadings, offset)
            for other in range(_CORNERS):
                down = other // 2 - corner // 2
                right = other % 2 - corner % 2
                stencil[1 + down, 1 + right, row, column] += factor * _gram(record, corner, other)


@kernel
def _set_residuals(
    records: Array, loadings: Array, offset: float, first: Array, second: Array, table: Array
) -> None:
    """Write each cell's means of r and of r r₂, from Σ w r r₂ = z'z - (η + η₂)'S'z + η'S'S η₂."""
    layer_count = len(loadings)
    products = _MOMENTS + _CORNERS * layer_count
    for index in range(len(records)):
        record = records[index]
        row = int(record[ROW])
        column = int(record[COLUMN])
        weight = 0.0
        z_total = 0.0
        fit_total = 0.0
        product = 0.0
        for corner in range(_CORNERS):
            node = first[row + corner // 2, column + corner % 2]
            moment = _moment(record, corner, loadings, offset)
            weight += _moment_of_ones(record, corner)
            z_total += moment
            fit_total += node * _moment_of_ones(record, corner)
            product -= node * moment + second[row + corner // 2, column + corner % 2] * moment
            for other in range(_CORNERS):
                entry = _gram(record, corner, other)
                product += node * entry * second[row + other // 2, column + other % 2]
        # Σ w z² = Σ w (loadings'v)² - 2 offset Σ w z - offset² Σ w
        product -= offset * (2 * z_total + offset * weight)
        for layer in range(layer_count):
            for other in range(layer_count):
                entry = record[products + layer_count * layer + other]
                product += loadings[layer] * loadings[other] * entry
        table[0, index] = (z_total - fit_total) / weight
        table[1, index] = product / weight
