"""A square lattice of knots on a flat chart, cut into tiles, and the sorting of points by tile.

A *chart* is a flat map of the plane or of part of the sphere. Positions (u, v) on the lattice are
in units of its fine knot spacing. Each tile owns a square *core*. It is solved on a larger
*window*, which adds a *halo* of data on every side. Across the edge of the core, its prediction is
blended with its neighbour's:

    |<- HALO ->|<------------ CORE ------------>|<- HALO ->|     the window, SIDE wide
           |<- | ->|                        |<- | ->|            BLEND to either side of an edge

A tile's *name* is one integer, which packs its chart, its row and its column.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from xrbk._compiling import greater, hot, kernel, lesser
from xrbk._support import Array
from xrbk.components.tiles.charts import ChartPoints

# These were set by judgement. Saved models record the first three, and cannot be read with others.
CORE = 104
HALO = 12
BLEND = 4
SIDE = CORE + 2 * HALO
# The chart's origin, the data's lower left corner, lies this far inside the first tile. So the
# tiles before it have no share in the map there, and a grid's pixels lie just off the knots.
_INSET = BLEND + 0.5137

# A name has so many bits for the column, as many for the row, and the chart above those.
_BITS = 28
_BIAS = 2 ** (_BITS - 1)  # added to rows and columns, which may be negative
_HASH_MULTIPLIER = np.uint64(0x9E3779B97F4A7C15)  # 2⁶⁴ over the golden ratio: Fibonacci hashing


@dataclass(frozen=True)
class Tiling:
    """The lattice of one knot spacing, which is in the chart's units."""

    spacing: float

    def to_lattice(self, u: Array, v: Array) -> tuple[Array, Array]:
        """Convert positions on the chart to positions on the lattice."""
        return u / self.spacing + _INSET, v / self.spacing + _INSET

    def to_chart(self, u: Array, v: Array) -> tuple[Array, Array]:
        """Convert positions on the lattice to positions on the chart."""
        return (u - _INSET) * self.spacing, (v - _INSET) * self.spacing

    def touched(self, points: ChartPoints, margin: float) -> Array:
        """Return the names of the tiles whose cores are within ``margin`` spacings of a point."""
        u, v = self.to_lattice(points.u, points.v)
        tiles, _, _ = _sort_by_tile(points.chart, u, v, margin, CORE, list_points=False)
        return tiles

    def count(self, points: ChartPoints, side: int) -> tuple[Array, Array]:
        """Count the points in squares of another ``side``, and return the names and the counts."""
        u, v = self.to_lattice(points.u, points.v)
        squares, starts, _ = _sort_by_tile(points.chart, u, v, 0, side, list_points=False)
        return squares, np.diff(starts)

    def beneath(self, finer: Tiling, tile: int, side: int = SIDE) -> list[int]:
        """Return the tiles whose predictions reach into the window of a ``finer`` lattice's tile.

        With another ``side``, ``tile`` names a plain square of that size, which has no halo.
        """
        left, bottom = corner(tile) if side == SIDE else corner(tile, core=side, halo=0)
        on_chart = finer.to_chart(np.array([left, left + side]), np.array([bottom, bottom + side]))
        u_limits, v_limits = self.to_lattice(*on_chart)
        rows = _tiles_reaching(*v_limits)
        columns = _tiles_reaching(*u_limits)
        return [_name(chart_of(tile), row, column) for row in rows for column in columns]


def _tiles_reaching(low: float, high: float) -> range:
    """Return, along one axis, the tiles that have a share in the blend between two positions."""
    return range(int((low - BLEND) // CORE), int((high + BLEND) // CORE) + 1)


def _name(chart: int, row: int, column: int) -> int:
    """Pack a tile's chart, row and column into its name."""
    return (chart << (2 * _BITS)) | ((row + _BIAS) << _BITS) | (column + _BIAS)


def chart_of(tile: int) -> int:
    """Return the chart that a tile lies on."""
    return tile >> (2 * _BITS)


def corner(tile: int, core: int = CORE, halo: int = HALO) -> tuple[float, float]:
    """Return (u, v) of the lower left corner of a tile's window."""
    row = (tile >> _BITS) % 2**_BITS - _BIAS
    column = tile % 2**_BITS - _BIAS
    return float(column * core - halo), float(row * core - halo)


def with_neighbours(tiles: Iterable[int]) -> set[int]:
    """Return some tiles together with the eight neighbours of each."""
    offsets = [(rows << _BITS) + columns for rows in (-1, 0, 1) for columns in (-1, 0, 1)]
    return {tile + offset for tile in tiles for offset in offsets}


def blend(u: Array, v: Array) -> Array:
    """Return a tile's share in the prediction, at positions from the corner of its window.

    It is a product of smooth steps along u and v. The shares of all tiles add to one.
    """
    share = np.empty(len(u))
    _fill_shares(u, v, share)
    return share


@hot
def _ramp(position: float) -> float:
    """Return 0 outside the blending strips, 1 inside them both, and a straight line across each."""
    depth = CORE / 2 + BLEND - abs(position - SIDE / 2)
    return lesser(greater(depth / (2 * BLEND), 0.0), 1.0)


@kernel
def _fill_shares(u: Array, v: Array, share: Array) -> None:
    """Fill ``share`` with the result of `blend`. The smooth step is 3t² - 2t³."""
    for point in range(len(u)):
        s = _ramp(u[point])
        t = _ramp(v[point])
        share[point] = s * s * (3 - 2 * s) * t * t * (3 - 2 * t)


def by_tile(
    chart: int, u: Array, v: Array, margin: float, core: int = CORE
) -> Iterator[tuple[int, Array]]:
    """Yield each tile whose core is within ``margin`` of some points, with their indices."""
    tiles, starts, order = _sort_by_tile(chart, u, v, margin, core, list_points=True)
    for index, tile in enumerate(tiles.tolist()):
        yield tile, order[starts[index] : starts[index + 1]]


def _sort_by_tile(
    chart: int, u: Array, v: Array, margin: float, core: int, list_points: bool
) -> tuple[Array, Array, Array]:
    """Sort points by the tiles within ``margin`` of them, of which a point may have up to four.

    The results are the tiles' names in ascending order, where each tile's run of points starts (and
    where the last ends), and the points' indices, which are empty unless ``list_points``.

    This is a counting sort. Few of the possible tiles have points, so the counts are kept in a hash
    table.
    """
    no_points = np.zeros(0, np.int64)
    if not len(u):
        return no_points, np.zeros(1, np.int64), no_points
    tiles_in_box = (np.ptp(u) / core + 3) * (np.ptp(v) / core + 3)
    max_tiles = min(tiles_in_box, 4 * len(u))
    table_size = 2 ** int(np.log2(max_tiles) + 2)  # a power of two that stays under half full
    names = np.full(table_size, -1)
    counters = np.zeros(table_size, np.int64)
    _count_or_list(u, v, float(margin), 1 / core, names, counters, no_points)

    slots = np.flatnonzero(counters)
    slots = slots[np.argsort(names[slots])]
    starts = np.append(0, np.cumsum(counters[slots]))
    order = no_points
    if list_points:
        order = np.empty(starts[-1], np.int64)
        counters[slots] = starts[:-1]
        _count_or_list(u, v, float(margin), 1 / core, names, counters, order)
    return names[slots] | (chart << (2 * _BITS)), starts, order


@kernel
def _count_or_list(
    u: Array, v: Array, margin: float, per_core: float, names: Array, counters: Array, order: Array
) -> None:
    """Advance a tile's counter for each point within ``margin`` of it.

    If ``order`` is not empty, the point's index is first written there, at the counter. ``names``
    is the hash table, with linear probing and -1 in free slots. ``per_core`` is one over the side
    of a core. Points too far out for their tile to have a name are skipped.
    """
    slot_mask = np.uint64(len(names) - 1)
    reach = margin * per_core
    # Consecutive points are usually close. One that is within `interior` of the middle of the last
    # tile belongs to that tile alone, and needs no look-up.
    interior = 0.499999 / per_core - margin
    middle_u = middle_v = np.inf
    last_slot = np.uint64(0)
    for point in range(len(u)):
        if (abs(u[point] - middle_u) < interior) & (abs(v[point] - middle_v) < interior):
            if len(order):
                order[np.uint64(counters[last_slot])] = point
            counters[last_slot] += 1
            continue

        # The position in tiles, with the bias that names have.
        x = u[point] * per_core + _BIAS
        y = v[point] * per_core + _BIAS
        if not ((x > 1) & (y > 1) & (x < 2 * _BIAS - 1) & (y < 2 * _BIAS - 1)):
            continue
        for row in range(np.int64(y - reach), np.int64(y + reach) + 1):
            for column in range(np.int64(x - reach), np.int64(x + reach) + 1):
                name = (row << _BITS) | column
                slot = ((np.uint64(name) * _HASH_MULTIPLIER) >> np.uint64(32)) & slot_mask
                while names[slot] != name and names[slot] >= 0:
                    slot = (slot + np.uint64(1)) & slot_mask
                names[slot] = name
                if len(order):
                    order[counters[slot]] = point
                counters[slot] += 1
                last_slot = slot
        middle_u = (np.floor(x + reach) - _BIAS + 0.5) / per_core
        middle_v = (np.floor(y + reach) - _BIAS + 0.5) / per_core


@kernel
def add_at(out: Array, chosen: Array, share: Array, values: Array) -> None:
    """Do ``out[:, chosen] += share * values`` without temporary arrays."""
    for row in range(len(values)):
        for point in range(len(chosen)):
            out[row, np.uint64(chosen[point])] += share[point] * values[row, point]


def rows_at(u: Array, v: Array, at: Array, source: Array, weight: Array, value: Array) -> Array:
    """Return rows of (u, v, weight, value) for one tile's points, leaving out missing values.

    ``at`` holds their indices into ``u`` and ``v``, which cover the points on one chart. For each
    point on that chart, ``source`` is its index into ``weight`` and ``value``.
    """
    rows = np.empty((len(at), 4))
    count = _fill_rows(u, v, at, source, (weight, value), rows)
    return rows[:count]


@kernel
def _fill_rows(
    u: Array, v: Array, at: Array, source: Array, data: tuple[Array, Array], rows: Array
) -> int:
    """Fill ``rows`` for `rows_at`, and return how many there are."""
    weight, value = data
    count = 0
    for point in at:
        observation = source[point]
        rows[count, 0] = u[point]
        rows[count, 1] = v[point]
        rows[count, 2] = weight[observation]
        rows[count, 3] = value[observation]
        # The next row overwrites one with a missing value, which saves a branch.
        count += np.isfinite(value[observation])
    return count
