"""One square lattice over a chart, cut into tiles. Lengths are in its fine spacings."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from xrbk._compiling import greater, kernel, lesser
from xrbk._support import Array
from xrbk.components.tiles.charts import Charted

CORE = 104
HALO = 12  # a tile takes data from this far outside its core
BLEND = 4  # and its map fades into its neighbour's over this far to either side of the edge
SIDE = CORE + 2 * HALO
# Data start clear of the tiles before the origin, with a grid's pixels just off the knots.
_INSET = BLEND + 0.5137
_BITS = 28
_ZERO = 2 ** (_BITS - 1)


@dataclass(frozen=True)
class Tiling:
    """A tile is named by one integer, which holds its chart, row and column."""

    spacing: float

    def place(self, u: Array, v: Array) -> tuple[Array, Array]:
        """Positions in fine spacings, from positions in the chart's units."""
        return u / self.spacing + _INSET, v / self.spacing + _INSET

    def unplace(self, u: Array, v: Array) -> tuple[Array, Array]:
        return (u - _INSET) * self.spacing, (v - _INSET) * self.spacing

    def touched(self, points: Charted, margin: float) -> Array:
        """The tiles within a margin of the points."""
        return _sort(points.chart, *self.place(points.u, points.v), margin, CORE, False)[0]

    def count(self, points: Charted, side: int) -> tuple[Array, Array]:
        """The occupied squares of some other side, named as tiles are, and their points."""
        names, start, _ = _sort(points.chart, *self.place(points.u, points.v), 0, side, False)
        return names, np.diff(start)

    def beneath(self, finer: Tiling, tile: int, side: int = SIDE) -> list[int]:
        """The tiles whose maps reach into the window of a finer lattice's tile.

        A window of another ``side`` has no halo.
        """
        left, bottom = corner(tile) if side == SIDE else corner(tile, side, 0)
        box = self.place(*finer.unplace(*np.array([[left, left + side], [bottom, bottom + side]])))
        columns, rows = (
            range(int((low - BLEND) // CORE), int((high + BLEND) // CORE) + 1) for low, high in box
        )
        return [_name(chart_of(tile), row, column) for row in rows for column in columns]


def _name(chart: int, row: int, column: int) -> int:
    return (chart << 2 * _BITS) | (row + _ZERO) << _BITS | (column + _ZERO)


def with_neighbours(tiles: Iterable[int]) -> set[int]:
    steps = [(rows << _BITS) + columns for rows in (-1, 0, 1) for columns in (-1, 0, 1)]
    return {tile + step for tile in tiles for step in steps}


def chart_of(tile: int) -> int:
    return tile >> 2 * _BITS


def corner(tile: int, core: int = CORE, halo: int = HALO) -> tuple[float, float]:
    """The lower left of a tile's window, in fine spacings."""
    row, column = (tile >> _BITS) % 2**_BITS - _ZERO, tile % 2**_BITS - _ZERO
    return float(column * core - halo), float(row * core - halo)


def blend(u: Array, v: Array) -> Array:
    """A tile's share of the map at places in its window."""
    share = np.empty(len(u))
    _blend(u, v, share)
    return share


@kernel
def _blend(u: Array, v: Array, share: Array) -> None:
    """Fill ``share`` with the product of a smooth step along u and one along v."""
    for point in range(len(u)):
        a = lesser(greater((CORE / 2 + BLEND - abs(u[point] - SIDE / 2)) / (2 * BLEND), 0.0), 1.0)
        b = lesser(greater((CORE / 2 + BLEND - abs(v[point] - SIDE / 2)) / (2 * BLEND), 0.0), 1.0)
        share[point] = a * a * (3 - 2 * a) * b * b * (3 - 2 * b)


def by_tile(
    chart: int, u: Array, v: Array, margin: float, core: int = CORE
) -> Iterator[tuple[int, Array]]:
    """Each tile that is within a margin of some points, with the indices of those."""
    tiles, start, order = _sort(chart, u, v, margin, core, True)
    for at, tile in enumerate(tiles.tolist()):
        yield tile, order[start[at] : start[at + 1]]


def _sort(
    chart: int, u: Array, v: Array, margin: float, core: int, listed: bool
) -> tuple[Array, Array, Array]:
    """A counting sort by tile, through a hash table."""
    if not len(u):
        return np.zeros(0, np.int64), np.zeros(1, np.int64), np.zeros(0, np.int64)
    most = min((np.ptp(u) / core + 3) * (np.ptp(v) / core + 3), 4 * len(u))
    size = 2 ** int(np.log2(most) + 2)
    names, counts = np.full(size, -1), np.zeros(size, np.int64)
    _visit(u, v, float(margin), 1 / core, names, counts, counts[:0])
    slots = np.flatnonzero(counts)
    slots = slots[np.argsort(names[slots])]
    start = np.append(0, np.cumsum(counts[slots]))
    order = np.empty(start[-1] * listed, np.int64)
    if len(order):
        counts[slots] = start[:-1]
        _visit(u, v, float(margin), 1 / core, names, counts, order)
    return names[slots] | chart << 2 * _BITS, start, order


@kernel
def _visit(
    u: Array, v: Array, margin: float, per_core: float, names: Array, ends: Array, order: Array
) -> None:
    """Advance a tile's entry of ``ends`` for each point near it, listing them in any ``order``.

    ``names`` is a hash table of tiles, -1 where free. Points too far out to name are left out.
    """
    mask, reach = np.uint64(len(names) - 1), margin * per_core
    # The middle of the last tile visited, well inside which the next point is likely to be.
    middle_u, middle_v, clear, alone = np.inf, np.inf, 0.499999 / per_core - margin, np.uint64(0)
    for point in range(len(u)):
        if (abs(u[point] - middle_u) < clear) & (abs(v[point] - middle_v) < clear):
            if len(order):
                order[np.uint64(ends[alone])] = point
            ends[alone] += 1
            continue
        x, y = u[point] * per_core + _ZERO, v[point] * per_core + _ZERO
        if not ((x > 1) & (y > 1) & (x < 2 * _ZERO - 1) & (y < 2 * _ZERO - 1)):
            continue
        for row in range(np.int64(y - reach), np.int64(y + reach) + 1):
            for column in range(np.int64(x - reach), np.int64(x + reach) + 1):
                name = row << _BITS | column
                slot = (np.uint64(name) * np.uint64(0x9E3779B97F4A7C15) >> np.uint64(32)) & mask
                while names[slot] != name and names[slot] >= 0:
                    slot = (slot + np.uint64(1)) & mask
                names[slot], alone = name, slot
                if len(order):
                    order[ends[slot]] = point
                ends[slot] += 1
        middle_u = (np.floor(x + reach) - _ZERO + 0.5) / per_core
        middle_v = (np.floor(y + reach) - _ZERO + 0.5) / per_core


@kernel
def add_at(out: Array, chosen: Array, share: Array, values: Array) -> None:
    """``out[:, chosen] += share * values``."""
    for row in range(len(values)):
        for point in range(len(chosen)):
            out[row, np.uint64(chosen[point])] += share[point] * values[row, point]


def rows_at(u: Array, v: Array, at: Array, source: Array, weight: Array, value: Array) -> Array:
    """Rows of (u, v, weight, value) for the points ``at``, but for those whose value is NaN.

    ``source`` is each point's index into the weights and values.
    """
    rows = np.empty((len(at), 4))
    return rows[: _fill_rows(u, v, at, source, (weight, value), rows)]


@kernel
def _fill_rows(
    u: Array, v: Array, at: Array, source: Array, data: tuple[Array, Array], rows: Array
) -> int:
    """The arrays are those of `rows_at`. Gives the number of rows filled."""
    (weight, value), count = data, 0
    for point in at:
        own = source[point]
        rows[count, 0], rows[count, 1] = u[point], v[point]
        rows[count, 2], rows[count, 3] = weight[own], value[own]
        count += np.isfinite(value[own])
    return count
