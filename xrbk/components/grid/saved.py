"""This module saves the grid model's lattice and statistics. docs/format.md has the layout.

Statistics are saved as the records of their occupied cells, in one array for each square of the
lattice that has any. So their size is bounded by the grid's, however many points there were.
"""

from __future__ import annotations

import itertools
from functools import partial

import dask.array as da
import numpy as np

from xrbk._support import Array, Attrs, Lazy
from xrbk.blocks.graph import Graph
from xrbk.chain.fit import SliceCounts
from xrbk.chain.spec import ModelSpec
from xrbk.components.grid.buckets import Box, Piece, Saved
from xrbk.components.grid.nodes import Nodes
from xrbk.components.grid.statistics import GridReduction
from xrbk.io.reading.aligning import Slices
from xrbk.io.saved.blocks import get_array, put_array
from xrbk.io.saved.container import Reader, Writer
from xrbk.io.storage.addresses import address
from xrbk.raster.cell_sums import COLUMN, ROW, CellSums

# These were set by judgement.
_SIDE = 256  # of a saved square, in cells
_SQUARES_AT_ONCE = 16
_BARRIER_CHUNK = 2048


def put_nodes(writer: Writer, nodes: Nodes) -> Attrs:
    """Save a lattice's axes, and return the rest of it as JSON."""
    writer.put("pyramid/x", nodes.x)
    writer.put("pyramid/y", nodes.y)
    return nodes.to_json()


def get_nodes(reader: Reader, stored: Attrs) -> Nodes:
    """Open the lattice that `put_nodes` saved."""
    return Nodes.from_json(stored, reader.get("pyramid/x"), reader.get("pyramid/y"))


def put_barrier(writer: Writer, barrier: Lazy | None) -> Attrs | None:
    """Save any barrier, and return its description."""
    if barrier is None:
        return None
    chunked = da.asarray(barrier).rechunk(_BARRIER_CHUNK)
    put_array(writer, "pyramid/barrier", chunked)
    return {"chunks": chunked.chunks}


def get_barrier(reader: Reader, stored: Attrs | None) -> da.Array | None:
    """Open, lazily, any barrier that `put_barrier` saved."""
    return get_array(reader, "pyramid/barrier", stored["chunks"], "bool") if stored else None


def put_grid_reduction(writer: Writer, reduction: GridReduction) -> None:
    """Sum and save the squares that have points, a few at a time."""
    rows, columns = (range(0, size, _SIDE) for size in reduction.nodes.shape)
    squares = [
        (position, row, column)
        for position, pieces in enumerate(reduction.pieces)
        for row, column in itertools.product(rows, columns)
        if any(piece.overlaps(_box(reduction.nodes, row, column)) for piece in pieces)
    ]
    saved = []
    for start in range(0, len(squares), _SQUARES_AT_ONCE):
        group = squares[start : start + _SQUARES_AT_ONCE]
        graph = Graph()
        tasks = [
            reduction.task(
                graph,
                "xrbk-save",
                position,
                _box(reduction.nodes, row, column),
                partial(_records, row, column),
            )
            for position, row, column in group
        ]
        for square, records in zip(group, graph.run(tasks), strict=True):
            if len(records):
                writer.put(_name(*square), records)
                saved.append(square)
    writer.content["grid_sums"] = {
        "nodes": put_nodes(writer, reduction.nodes),
        "barrier": put_barrier(writer, reduction.barrier),
        "squares": saved,
        "side": _SIDE,
        "on_nodes": reduction.on_nodes,
        "fine_is_free": reduction.fine_is_free,
    }


def get_grid_reduction(
    reader: Reader, spec: ModelSpec, slices: Slices, counts: SliceCounts
) -> GridReduction:
    """Open saved statistics. Each square is read when it is needed."""
    stored = reader.content["grid_sums"]
    nodes = get_nodes(reader, stored["nodes"])
    pieces: list[list[Piece]] = [[] for _ in range(slices.count)]
    for position, row, column in stored["squares"]:
        table = Saved(reader, _name(position, row, column))
        pieces[position].append(
            Piece(table, _box(nodes, row, column, stored["side"]), is_summed=True)
        )
    return GridReduction(
        spec,
        slices,
        counts,
        (address(reader.store),),
        nodes,
        get_barrier(reader, stored["barrier"]),
        tuple(map(tuple, pieces)),
        reader.token,
        stored["on_nodes"],
        stored["fine_is_free"],
    )


def _name(position: int, row: int, column: int) -> str:
    """Return the name of a square's array."""
    return f"pyramid/sums_{position}_{row}_{column}"


def _box(nodes: Nodes, row: int, column: int, side: int = _SIDE) -> Box:
    """Return the cells of the square that starts at this one."""
    rows, columns = nodes.shape
    return range(row, min(row + side, rows)), range(column, min(column + side, columns))


def _records(row: int, column: int, sums: CellSums, barrier: Array | None) -> Array:
    """Return a square's records, with their rows and columns on the whole lattice."""
    records = np.array(sums.records)
    records[:, ROW] += row
    records[:, COLUMN] += column
    return records
