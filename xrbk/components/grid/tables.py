"""This module gives a `GridReduction`'s sums as lazy arrays.

Knots are numbered row by row, and a chunk holds a strip of whole rows.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from dask.array.core import normalize_chunks
from dask.base import tokenize

from xrbk._support import Array
from xrbk.blocks.graph import Graph
from xrbk.components.grid.statistics import GridReduction
from xrbk.raster.cell_sums import CellSums, Standardising

_KNOTS_IN_CHUNK = 2**19  # set by judgement
_SIDE = 1024  # of a chunk of pixels


def gram(reduction: GridReduction) -> xr.DataArray:
    """Return S'D⁻¹S over (*the slices' dims, knot, other_knot), in sparse chunks."""
    import sparse

    array = _by_strips(reduction, "gram", _gram_of_strip, ((reduction.nodes.size,),))
    meta = sparse.zeros((0,) * array.ndim)
    return _labelled(reduction, da.Array(array.dask, array.name, array.chunks, meta=meta))


def moment(reduction: GridReduction) -> xr.DataArray:
    """Return S'D⁻¹y over (*the slices' dims, knot)."""
    return _labelled(reduction, _by_strips(reduction, "moment", _moment_of_strip, ()))


def _strips(reduction: GridReduction) -> list[range]:
    """Return the rows of nodes in each chunk."""
    rows, columns = reduction.nodes.shape
    height = max(_KNOTS_IN_CHUNK // columns, 1)
    return [range(start, min(start + height, rows)) for start in range(0, rows, height)]


def _by_strips(
    reduction: GridReduction,
    name: str,
    of_strip: Callable[..., object],
    last_chunks: tuple[tuple[int, ...], ...],
) -> da.Array:
    """Return the array over (slice, knot, ...) whose chunks ``of_strip`` makes."""
    nodes = reduction.nodes
    graph = Graph(tokenize(reduction.token, name))
    # A node's sums come from the cells on both its sides.
    columns = range(-1 if nodes.wraps else 0, nodes.shape[1])
    blocks = []
    for position in range(reduction.slices.count):
        for strip in _strips(reduction):
            box = (range(max(strip.start - 1, 0), strip.stop), columns)
            make = partial(_strip, of_strip, strip, nodes.shape, nodes.wraps)
            blocks.append(reduction.task(graph, f"xrbk-{name}", position, box, make))
    knot_chunks = tuple(len(strip) * nodes.shape[1] for strip in _strips(reduction))
    return graph.array(blocks, ((1,) * reduction.slices.count, knot_chunks, *last_chunks), float)


def _strip(
    of_strip: Callable[..., object],
    strip: range,
    shape: tuple[int, int],
    wraps: bool,
    sums: CellSums,
    barrier: Array | None,
) -> object:
    """Assemble a strip's stencil and moment, and make its chunk of them."""
    value_alone = Standardising(np.eye(sums.layer_count)[0], 0.0)
    stencil, moments = sums.system(np.ones(len(sums)), value_alone, np.float64)
    inner = (slice(int(strip.start > 0), -1), slice(int(wraps), -1))
    return of_strip(strip, shape, stencil[..., *inner], moments[inner])


def _moment_of_strip(strip: range, shape: tuple[int, int], stencil: Array, moments: Array) -> Array:
    """Return a strip's entries of S'D⁻¹y, as (1, knot)."""
    return moments.reshape(1, -1)


def _gram_of_strip(strip: range, shape: tuple[int, int], stencil: Array, moments: Array) -> Any:
    """Return a strip's rows of S'D⁻¹S, as (1, knot, other knot)."""
    import sparse

    down, right, row, column = np.nonzero(stencil)
    knot = row * shape[1] + column
    other_knot = (strip.start + row + down - 1) * shape[1] + (column + right - 1) % shape[1]
    entries = stencil[down, right, row, column]
    return sparse.COO([0 * knot, knot, other_knot], entries, (1, moments.size, shape[0] * shape[1]))


def _labelled(reduction: GridReduction, array: da.Array) -> xr.DataArray:
    """Label an array over (slice, knot, ...), and give each knot its two coordinates."""
    nodes = reduction.nodes
    knots = da.arange(nodes.size, chunks=array.chunks[1:2])
    dims = ("knot", "other_knot")[: array.ndim - 1]
    rows, columns = da.divmod(knots, nodes.shape[1])
    frame = reduction.spec.frame
    names = ("x", "y") if nodes.to_model else (frame.x, frame.y)
    coords = {
        name: ("knot", indices.map_blocks(partial(np.take, axis), dtype=float))
        for name, axis, indices in zip(names, (nodes.x, nodes.y), (columns, rows), strict=True)
    }
    return reduction.slices.label(array, *dims).assign_coords(coords)  # type: ignore[arg-type]


def pixel_means(reduction: GridReduction) -> da.Array:
    """Return the mean value at each node, or NaN, as (*slices, y, x), for data on the nodes."""
    chunks = normalize_chunks(_SIDE, reduction.nodes.shape)
    rows, columns = (
        [range(start, min(start + _SIDE, size)) for start in range(0, size, _SIDE)]
        for size in reduction.nodes.shape
    )
    graph = Graph(tokenize(reduction.token, "pixels"))
    blocks = [
        reduction.task(graph, "xrbk-pixels", position, (in_rows, in_columns), _pixel_means)
        for position in range(reduction.slices.count)
        for in_rows in rows
        for in_columns in columns
    ]
    array = graph.array(blocks, ((1,) * reduction.slices.count, *chunks), float)
    return array.reshape(*reduction.slices.shape, *reduction.nodes.shape)


def _pixel_means(sums: CellSums, barrier: Array | None) -> Array:
    """Return a box's mean value in each cell, as (1, row, column)."""
    image = np.full(sums.shape, np.nan)
    image[sums.cells] = sums.means.layers[0]
    return image[None]
