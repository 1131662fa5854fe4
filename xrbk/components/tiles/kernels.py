"""Passes over points on one window of square lattices of quadratic B-splines.

Places (u, v) are in knot spacings from the window's corner, and knots ⌊u⌋ to ⌊u⌋ + 2 reach u. A
symmetric matrix on one lattice is held in *bands*, an (n, n, 13) array with each knot's entries
for the knots at `OFFSETS` from it. Its entries between a lattice and one `RATIO` times as coarse
are *links*, an (n, n, 4, 4) array for the coarse knots from `first_coarse` on.
"""

from __future__ import annotations

import numpy as np

from xrbk._compiling import hot, kernel
from xrbk._support import Array

RATIO = 4
OFFSETS = [(rows, columns) for rows in (-2, -1, 0) for columns in range(-2, 3)][:13]
_DIAGONAL = 12


def first_coarse(knot: Array) -> Array:
    return (knot + 2) // RATIO - 1


@hot
def _heights(place: float) -> tuple[np.uint64, tuple[float, float, float]]:
    """The first of the three knots that reach a place, and their functions there."""
    first = np.int64(place)
    on = place - first
    return np.uint64(first), (0.5 * (1 - on) ** 2, 0.75 - (on - 0.5) ** 2, 0.5 * on**2)


@hot
def _link(knot: np.uint64, coarse: np.uint64) -> np.uint64:
    """A coarse knot's place among a fine knot's links."""
    return coarse + np.uint64(1) - ((knot + np.uint64(2)) >> np.uint64(2))


@kernel
def add_to_cells(rows: Array, left: float, bottom: float, cells: Array) -> None:
    """Add ``rows`` of (u, v, weight, value) to the window's ``cells``, half a spacing wide.

    A cell holds Σ weight × (u, v, 1, value), with u and v counted from ``left`` and ``bottom``.
    """
    # Short of the far edges, so that a cell's mean place cannot round on to them.
    side = len(cells) / 2 - 1e-9
    for row in range(len(rows)):
        u, v, weight = rows[row, 0] - left, rows[row, 1] - bottom, rows[row, 2]
        if (u >= 0) & (u < side) & (v >= 0) & (v < side):
            i, j = np.uint64(2 * v), np.uint64(2 * u)
            cells[i, j, 0] += weight * u
            cells[i, j, 1] += weight * v
            cells[i, j, 2] += weight
            cells[i, j, 3] += weight * rows[row, 3]


@kernel
def list_cells(cells: Array, out: Array) -> int:
    """Put the mean u and v, weight and mean value of the occupied ``cells`` in ``out``'s rows."""
    count = 0
    for i in range(len(cells)):
        for j in range(len(cells)):
            weight = cells[i, j, 2]
            if weight > 0:
                out[0, count], out[1, count] = cells[i, j, 0] / weight, cells[i, j, 1] / weight
                out[2, count], out[3, count] = weight, cells[i, j, 3] / weight
                count += 1
    return count


@kernel
def add_gram(u: Array, v: Array, weight: Array, bands: Array) -> None:
    """Add S'WS to ``bands``."""
    for point in range(len(u)):
        (left, across), (bottom, up) = _heights(u[point]), _heights(v[point])
        for i in range(3):
            for j in range(3):
                row, column = bottom + np.uint64(i), left + np.uint64(j)
                height = weight[point] * up[i] * across[j]
                for k in range(3):
                    for m in range(3):
                        band = 5 * (k - i) + m - j + _DIAGONAL
                        if band <= _DIAGONAL:
                            bands[row, column, np.uint64(band)] += height * (up[k] * across[m])


@kernel
def add_links(u: Array, v: Array, weight: Array, links: Array) -> None:
    """Add to ``links`` the part of S'WS between the two lattices."""
    for point in range(len(u)):
        (left, across), (bottom, up) = _heights(u[point]), _heights(v[point])
        (west, wide), (south, tall) = _heights(u[point] / RATIO), _heights(v[point] / RATIO)
        for i in range(3):
            for j in range(3):
                row, column = bottom + np.uint64(i), left + np.uint64(j)
                a, b = _link(row, south), _link(column, west)
                height = weight[point] * up[i] * across[j]
                for k in range(3):
                    for m in range(3):
                        product = height * (tall[k] * wide[m])
                        links[row, column, a + np.uint64(k), b + np.uint64(m)] += product


@kernel
def scatter(u: Array, v: Array, values: Array, out: Array) -> None:
    """Add S'values to ``out``. They are (fields, points) and (fields, n, n)."""
    for point in range(len(u)):
        (left, across), (bottom, up) = _heights(u[point]), _heights(v[point])
        for field in range(len(out)):
            for i in range(3):
                part = up[i] * values[field, point]
                for j in range(3):
                    out[field, bottom + np.uint64(i), left + np.uint64(j)] += part * across[j]


@kernel
def gather(u: Array, v: Array, weights: Array, out: Array) -> None:
    """Set ``out`` to S × weights. They are (fields, points) and (fields, n, n)."""
    for point in range(len(u)):
        (left, across), (bottom, up) = _heights(u[point]), _heights(v[point])
        for field in range(len(weights)):
            total = 0.0
            for i in range(3):
                part = 0.0
                for j in range(3):
                    part += across[j] * weights[field, bottom + np.uint64(i), left + np.uint64(j)]
                total += up[i] * part
            out[field, point] = total


@kernel
def add_form(u: Array, v: Array, bands: Array, out: Array) -> None:
    """Add to ``out`` a'Ca, for each point's row a of S and the matrix C in ``bands``."""
    for point in range(len(u)):
        (left, across), (bottom, up) = _heights(u[point]), _heights(v[point])
        total = 0.0
        for i in range(3):
            for j in range(3):
                row, column = bottom + np.uint64(i), left + np.uint64(j)
                height, earlier = up[i] * across[j], 0.0
                for k in range(3):
                    for m in range(3):
                        band = 5 * (k - i) + m - j + _DIAGONAL
                        if band < _DIAGONAL:
                            earlier += bands[row, column, np.uint64(band)] * (up[k] * across[m])
                total += height * (2.0 * earlier + height * bands[row, column, _DIAGONAL])
        out[point] += total


@kernel
def add_linked_form(u: Array, v: Array, links: Array, out: Array) -> None:
    """Add to ``out`` the part of a'Ca that lies in ``links``."""
    for point in range(len(u)):
        (left, across), (bottom, up) = _heights(u[point]), _heights(v[point])
        (west, wide), (south, tall) = _heights(u[point] / RATIO), _heights(v[point] / RATIO)
        total = 0.0
        for i in range(3):
            for j in range(3):
                row, column = bottom + np.uint64(i), left + np.uint64(j)
                a, b, part = _link(row, south), _link(column, west), 0.0
                for k in range(3):
                    for m in range(3):
                        entry = links[row, column, a + np.uint64(k), b + np.uint64(m)]
                        part += entry * (tall[k] * wide[m])
                total += part * (up[i] * across[j])
        out[point] += 2.0 * total
