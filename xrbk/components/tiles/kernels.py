"""Compiled loops over points, for a basis of quadratic B-splines on square lattices.

S is the basis matrix, with a row a for each point. It is never formed: these loops give S'WS, S'y,
Sη and a'Ca directly. A position (u, v) is in knot spacings from the lower left corner of a square
window. Along each axis the three knots ⌊u⌋ to ⌊u⌋ + 2 reach it, so a row of S has 3 × 3 entries on
a lattice. Arrays over an n × n lattice are indexed [row, column], which is [v, u].

A window has a fine lattice, and a coarse one with `RATIO` times its spacing. A symmetric matrix
over both is stored in two kinds of arrays:

    bands   (n, n, 13)    within one lattice: a knot's entries for the knots at `OFFSETS` from it
    links   (n, n, 4, 4)  a fine knot's entries for the 4 × 4 coarse knots from `first_coarse` on

Indices are unsigned, which spares numba its test for negative ones.
"""

from __future__ import annotations

import numpy as np

from xrbk._compiling import hot, kernel
from xrbk._support import Array

RATIO = 4  # the shift by two bits in `_link_index` relies on this value
# A B-spline overlaps those of the 5 × 5 knots around it. By symmetry, a knot stores only the 12
# that come before it in row order, and then itself. These are their (row, column) offsets.
OFFSETS = [(rows, columns) for rows in (-2, -1, 0) for columns in range(-2, 3)][:13]
_DIAGONAL = 12  # the band of the offset (0, 0)

# The columns of a table of observations, and the sums that a cell keeps of them.
_U, _V, _WEIGHT, _VALUE = range(4)


def first_coarse(knot: Array) -> Array:
    """Return, along one axis, the first coarse knot whose B-spline can overlap a fine knot's."""
    return (knot + 2) // RATIO - 1


@hot
def _b_splines(position: float) -> tuple[np.uint64, tuple[float, float, float]]:
    """Return the first of the three knots that reach a position, and their B-splines there."""
    first = np.int64(position)
    t = position - first
    return np.uint64(first), (0.5 * (1 - t) ** 2, 0.75 - (t - 0.5) ** 2, 0.5 * t**2)


@hot
def _link_index(fine_knot: np.uint64, coarse_knot: np.uint64) -> np.uint64:
    """Return coarse_knot - first_coarse(fine_knot): its index among the fine knot's links."""
    return coarse_knot + np.uint64(1) - ((fine_knot + np.uint64(2)) >> np.uint64(2))


@kernel
def add_to_cells(rows: Array, left: float, bottom: float, cells: Array) -> None:
    """Add ``rows`` of (u, v, weight, value) to a window's square ``cells``, half a spacing wide.

    The window's corner is at (``left``, ``bottom``), and rows outside it are skipped. ``cells`` is
    (2 side, 2 side, 4), and sums weight × (u, v, 1, value) with u and v taken from that corner.
    """
    # Stop short of the far edges, so that a cell's mean position cannot round on to them.
    side = len(cells) / 2 - 1e-9
    for row in range(len(rows)):
        u = rows[row, _U] - left
        v = rows[row, _V] - bottom
        weight = rows[row, _WEIGHT]
        if (u >= 0) & (u < side) & (v >= 0) & (v < side):
            i = np.uint64(2 * v)
            j = np.uint64(2 * u)
            cells[i, j, _U] += weight * u
            cells[i, j, _V] += weight * v
            cells[i, j, _WEIGHT] += weight
            cells[i, j, _VALUE] += weight * rows[row, _VALUE]


@kernel
def list_cells(cells: Array, out: Array) -> int:
    """List the occupied ``cells`` in the columns of ``out``, and return how many there are.

    The rows of ``out`` receive the mean u, the mean v, the total weight and the mean value.
    """
    count = 0
    for i in range(len(cells)):
        for j in range(len(cells)):
            weight = cells[i, j, _WEIGHT]
            if weight > 0:
                out[_U, count] = cells[i, j, _U] / weight
                out[_V, count] = cells[i, j, _V] / weight
                out[_WEIGHT, count] = weight
                out[_VALUE, count] = cells[i, j, _VALUE] / weight
                count += 1
    return count


@kernel
def add_gram(u: Array, v: Array, weight: Array, bands: Array) -> None:
    """Add one lattice's S'WS to ``bands``, where W has the points' weights on its diagonal."""
    for point in range(len(u)):
        first_column, along_u = _b_splines(u[point])
        first_row, along_v = _b_splines(v[point])
        # Visit each pair of the point's nine knots, (i, j) and (k, m).
        for i in range(3):
            for j in range(3):
                row = first_row + np.uint64(i)
                column = first_column + np.uint64(j)
                weighted = weight[point] * along_v[i] * along_u[j]
                for k in range(3):
                    for m in range(3):
                        band = 5 * (k - i) + m - j + _DIAGONAL
                        if band <= _DIAGONAL:
                            product = weighted * (along_v[k] * along_u[m])
                            bands[row, column, np.uint64(band)] += product


@kernel
def add_links(u: Array, v: Array, weight: Array, links: Array) -> None:
    """Add the part of S'WS between the two lattices to ``links``. (u, v) is in fine spacings."""
    for point in range(len(u)):
        first_column, along_u = _b_splines(u[point])
        first_row, along_v = _b_splines(v[point])
        coarse_column, coarse_u = _b_splines(u[point] / RATIO)
        coarse_row, coarse_v = _b_splines(v[point] / RATIO)
        # Pair each of the point's fine knots (i, j) with each of its coarse knots (k, m).
        for i in range(3):
            for j in range(3):
                row = first_row + np.uint64(i)
                column = first_column + np.uint64(j)
                link_i = _link_index(row, coarse_row)
                link_j = _link_index(column, coarse_column)
                weighted = weight[point] * along_v[i] * along_u[j]
                for k in range(3):
                    for m in range(3):
                        product = weighted * (coarse_v[k] * coarse_u[m])
                        links[row, column, link_i + np.uint64(k), link_j + np.uint64(m)] += product


@kernel
def scatter(u: Array, v: Array, values: Array, out: Array) -> None:
    """Add one lattice's S' × ``values``, which are (fields, points), to ``out``, (fields, n, n)."""
    for point in range(len(u)):
        first_column, along_u = _b_splines(u[point])
        first_row, along_v = _b_splines(v[point])
        for field in range(len(out)):
            for i in range(3):
                row = first_row + np.uint64(i)
                row_share = along_v[i] * values[field, point]
                for j in range(3):
                    out[field, row, first_column + np.uint64(j)] += row_share * along_u[j]


@kernel
def gather(u: Array, v: Array, coefficients: Array, out: Array) -> None:
    """Set ``out``, (fields, points), to one lattice's S × ``coefficients``, (fields, n, n)."""
    for point in range(len(u)):
        first_column, along_u = _b_splines(u[point])
        first_row, along_v = _b_splines(v[point])
        for field in range(len(coefficients)):
            total = 0.0
            for i in range(3):
                row = first_row + np.uint64(i)
                row_total = 0.0
                for j in range(3):
                    row_total += along_u[j] * coefficients[field, row, first_column + np.uint64(j)]
                total += along_v[i] * row_total
            out[field, point] = total


@kernel
def add_quadratic_form(u: Array, v: Array, bands: Array, out: Array) -> None:
    """Add a'Ca to ``out`` for each point, for the matrix C in one lattice's ``bands``."""
    for point in range(len(u)):
        first_column, along_u = _b_splines(u[point])
        first_row, along_v = _b_splines(v[point])
        total = 0.0
        for i in range(3):
            for j in range(3):
                row = first_row + np.uint64(i)
                column = first_column + np.uint64(j)
                a = along_v[i] * along_u[j]
                off_diagonal = 0.0  # over the earlier knots, each of which stands for two entries
                for k in range(3):
                    for m in range(3):
                        band = 5 * (k - i) + m - j + _DIAGONAL
                        if band < _DIAGONAL:
                            entry = bands[row, column, np.uint64(band)]
                            off_diagonal += entry * (along_v[k] * along_u[m])
                total += a * (2.0 * off_diagonal + a * bands[row, column, _DIAGONAL])
        out[point] += total


@kernel
def add_linked_quadratic_form(u: Array, v: Array, links: Array, out: Array) -> None:
    """Add to ``out`` the part of a'Ca between the two lattices, 2 a_fine' C a_coarse."""
    for point in range(len(u)):
        first_column, along_u = _b_splines(u[point])
        first_row, along_v = _b_splines(v[point])
        coarse_column, coarse_u = _b_splines(u[point] / RATIO)
        coarse_row, coarse_v = _b_splines(v[point] / RATIO)
        total = 0.0
        for i in range(3):
            for j in range(3):
                row = first_row + np.uint64(i)
                column = first_column + np.uint64(j)
                link_i = _link_index(row, coarse_row)
                link_j = _link_index(column, coarse_column)
                over_coarse = 0.0
                for k in range(3):
                    for m in range(3):
                        entry = links[row, column, link_i + np.uint64(k), link_j + np.uint64(m)]
                        over_coarse += entry * (coarse_v[k] * coarse_u[m])
                total += over_coarse * (along_v[i] * along_u[j])
        out[point] += 2.0 * total
