"""This module sums the observations within each quarter of a cell, while their table is at hand.

A quarter is a square about half the finest spacing of the knots wide. Its sums are

    Σw × (1, x, y, z, each column of the data less its shift),

over its points with weights w. From them come its mean place and mean value, which later show
whether nearby observations share their errors, without a second pass over the data. The points
are a *strip* of one cell, laid out as `table` describes. x, y and z are a place in the space of
`geometry`: in km on the sphere, and with z = 0 on the plane.

What is a quarter here is called a *cell* in `field.cell_means`, and wherever the data are pooled.
"""

from __future__ import annotations

from xrbk._compiling import greater, hot
from xrbk._support import Array
from xrbk.basis.kernels.cells import CellTable
from xrbk.basis.kernels.grid import cell_centre
from xrbk.basis.kernels.simd import LANES, constant, exceeds, fma, load, load_four, store, totals
from xrbk.basis.kernels.table import ROOT_WEIGHT, STRIDE, Workspace, X, Y, Z

SUM_OF_Z = 3  # its number among the sums; those of the data's columns come after it


@hot
def add_to_one_quarter(strip: Array, count: int, sums: Array) -> None:
    """Add Σw × (1, x, y, z) to the first four ``sums``, for a cell that is itself a quarter.

    Crowded points are grouped in such cells, of half the usual width. The caller fills in the sums
    of the data's columns, which it has already as their products with the constant.
    """
    total_weight = x_sum = y_sum = z_sum = constant(0.0)
    for lane in range(0, count, LANES):
        root_weight = load(strip, ROOT_WEIGHT * STRIDE + lane)
        weight = root_weight * root_weight
        total_weight = total_weight + weight
        x_sum = fma(weight, load(strip, X * STRIDE + lane), x_sum)
        y_sum = fma(weight, load(strip, Y * STRIDE + lane), y_sum)
        z_sum = fma(weight, load(strip, Z * STRIDE + lane), z_sum)
    store(sums, 0, load_four(sums, 0) + totals(total_weight, x_sum, y_sum, z_sum))


@hot
def add_to_four_quarters(
    cells: CellTable,
    workspace: Workspace,
    constant_row: int,
    extra_rows: int,
    count: int,
    sums: Array,
) -> None:
    """Add a strip of ``count`` points to ``sums``, which has a column for each quarter of the cell.

    The table has ``extra_rows`` rows from ``constant_row`` on: the constant, then the data. So
    ``sums`` has the shape (3 + extra_rows, 4).
    East and north here mean a greater u and a greater v on the cell's face.
    """
    strip = workspace.strip
    face, u_centre, v_centre = cell_centre(cells.grid, strip[X, 0], strip[Y, 0], strip[Z, 0])
    u_axis = (3 - face // 2) % 3
    v_axis = (4 - face // 2) % 3
    for quantity in range(SUM_OF_Z + extra_rows):
        if quantity == SUM_OF_Z and not cells.grid.spherical:
            continue
        # Coordinates come from the strip. The rest come from the table, already times √w.
        is_coordinate = 0 < quantity <= SUM_OF_Z
        source = strip if is_coordinate else workspace.table
        row = quantity - 1 if is_coordinate else constant_row + greater(quantity - SUM_OF_Z, 0)
        south_west = south_east = north_west = north_east = constant(0.0)
        for lane in range(0, count, LANES):
            root_weight = load(strip, ROOT_WEIGHT * STRIDE + lane)
            factor = root_weight * root_weight if is_coordinate else root_weight
            weighted = load(source, row * STRIDE + lane) * factor
            # Multiplying by one or zero sends each point to its quarter without a branch.
            is_east = exceeds(load(strip, u_axis * STRIDE + lane), constant(u_centre))
            is_north = exceeds(load(strip, v_axis * STRIDE + lane), constant(v_centre))
            east = weighted * is_east
            west = weighted - east
            south_west = south_west + (west - west * is_north)
            south_east = south_east + (east - east * is_north)
            north_west = fma(west, is_north, north_west)
            north_east = fma(east, is_north, north_east)
        by_quarter = totals(south_west, south_east, north_west, north_east)
        store(sums, 4 * quantity, load_four(sums, 4 * quantity) + by_quarter)
