"""Bringing observations from the dask chunks that hold them to the tiles that need them.

A *tile* is a square of the map that is solved on its own, and is named by an integer. It needs all
the observations in and around it, whichever chunks they are in. So each chunk first sorts its rows
by tile, into a `RowsByTile`, and this module adds the tasks that collect each tile's `Delivery`.

On a grid a tile draws on a few chunks, and is solved as soon as those are read. For points in no
spatial order every chunk feeds most tiles, so all rows must wait until the last chunk is read. If
they are many, they wait in temporary files, or on a cluster with its workers.
"""

from __future__ import annotations

import itertools
import math
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from dask.task_spec import TaskRef

from xrbk._support import Array
from xrbk.blocks.graph import Graph
from xrbk.blocks.holding import active_client
from xrbk.blocks.scratch import Scratch

_COLUMNS = 4  # of a row: u, v, weight and value, as float64

# These were set by judgement. They affect memory and speed, and not the results.
_ROWS_WORTH_SPILLING = 3_000_000
_MIN_CHUNKS_TO_SPILL = 4
_MAX_PAIRS_IF_ORDERED = 8  # pairs of a chunk and a tile that it feeds, for each chunk and tile
_MAX_GROUPS = 100


@dataclass(frozen=True, eq=False)
class RowsByTile:
    """Some rows, sorted by the tile that needs them. Two of these merge with ``+``."""

    pieces: dict[int, list[Array]]  # for each tile, arrays of (rows, 4)

    def __add__(self, other: RowsByTile) -> RowsByTile:
        """Return the pieces of both, without copying any."""
        tiles = self.pieces | other.pieces
        return RowsByTile({tile: [*self.of(tile), *other.of(tile)] for tile in tiles})

    def __sizeof__(self) -> int:
        """Return the bytes held, for dask's memory accounting."""
        return sum(piece.nbytes for pieces in self.pieces.values() for piece in pieces)

    def of(self, tile: int) -> Sequence[Array]:
        """Return one tile's pieces, which may be none."""
        return self.pieces.get(tile, ())


class Spilled:
    """A `RowsByTile` whose rows are in a temporary file, one tile after another."""

    def __init__(self, folder: Scratch, tiles: Array, offsets: Array) -> None:
        """The ``tiles`` ascend. ``offsets`` has the row at which each starts, and then the end."""
        self._folder = folder
        self._tiles = tiles
        self._offsets = offsets

    def of(self, tile: int) -> Sequence[Array]:
        """Read one tile's rows back, as one piece or none."""
        index = int(np.searchsorted(self._tiles, tile))
        if index == len(self._tiles) or self._tiles[index] != tile:
            return ()
        start, stop = self._offsets[index : index + 2]
        return [np.array(self._folder.get(0, "r")[start:stop])]

    def __reduce__(self) -> tuple[object, ...]:
        """Pickle as a plain `RowsByTile`, since another process cannot rely on this one's file."""
        pieces = {tile: list(self.of(tile)) for tile in self._tiles.tolist()}
        return RowsByTile, (pieces,)


Delivery = Sequence[RowsByTile | Spilled]  # all of one tile's rows, and perhaps those of others too


def pieces_of(delivery: Delivery, tile: int) -> Iterator[Array]:
    """Iterate over one tile's arrays of rows."""
    return (piece for dealt in delivery for piece in dealt.of(tile))


def deliver(
    graph: Graph, chunks: Sequence[tuple[TaskRef, Sequence[int]]], rows_in_chunk: int
) -> Mapping[int, TaskRef]:
    """Add the shuffle to a graph, and return for each tile the task that gives its `Delivery`.

    ``chunks`` has, for each chunk, the task that gives its `RowsByTile` and the tiles it feeds.
    """
    tiles = sorted({tile for _, fed_tiles in chunks for tile in fed_tiles})
    if not _large_and_unordered(chunks, len(tiles), rows_in_chunk):
        return _deliver_in_groups(graph, chunks, tiles, group_size=1)
    if active_client() is None:
        files = [graph.add("xrbk-spill", _spill, dealt) for dealt, _ in chunks]
        return dict.fromkeys(tiles, graph.add("xrbk-deliver", _as_delivery, *files))
    # A cluster's workers spill by themselves. Tiles travel in groups, to keep the tasks few.
    groups = min(len(chunks), _MAX_GROUPS)
    return _deliver_in_groups(graph, chunks, tiles, group_size=math.ceil(len(tiles) / groups))


def _large_and_unordered(
    chunks: Sequence[tuple[TaskRef, Sequence[int]]], tile_count: int, rows_in_chunk: int
) -> bool:
    """Say whether the rows are many, and each chunk feeds so many tiles that all must wait."""
    chunk_count = len(chunks)
    if chunk_count * rows_in_chunk <= _ROWS_WORTH_SPILLING or chunk_count < _MIN_CHUNKS_TO_SPILL:
        return False
    pairs = sum(len(fed_tiles) for _, fed_tiles in chunks)
    third_of_all_pairs = chunk_count * tile_count / 3
    return pairs > min(third_of_all_pairs, _MAX_PAIRS_IF_ORDERED * (chunk_count + tile_count))


def _deliver_in_groups(
    graph: Graph,
    chunks: Sequence[tuple[TaskRef, Sequence[int]]],
    tiles: Sequence[int],
    group_size: int,
) -> dict[int, TaskRef]:
    """Add one delivery for each run of so many tiles, picked from the chunks that feed them."""
    group_of_tile = {tile: index // group_size for index, tile in enumerate(tiles)}
    picks_by_group = defaultdict(list)
    for dealt, fed_tiles in chunks:
        tiles_by_group = defaultdict(list)
        for tile in fed_tiles:
            tiles_by_group[group_of_tile[tile]].append(tile)
        for group, members in tiles_by_group.items():
            picks_by_group[group].append(graph.add("xrbk-pick", partial(_pick, members), dealt))
    deliveries = {
        group: graph.add("xrbk-deliver", _as_delivery, *picks)
        for group, picks in picks_by_group.items()
    }
    return {tile: deliveries[group_of_tile[tile]] for tile in tiles}


def _spill(dealt: RowsByTile) -> Spilled:
    """Write rows to a temporary file, which is removed when the result is no longer in use."""
    tiles = np.array(sorted(dealt.pieces), np.int64)
    pieces_by_tile = [dealt.of(tile) for tile in tiles.tolist()]
    row_counts = [sum(map(len, pieces)) for pieces in pieces_by_tile]
    rows = np.concatenate([np.empty((0, _COLUMNS)), *itertools.chain(*pieces_by_tile)])
    folder = Scratch(rows.nbytes)
    with folder.removed_on_failure():
        folder.put(0, rows)
    return Spilled(folder, tiles, np.cumsum([0, *row_counts]))


def _pick(tiles: Sequence[int], dealt: RowsByTile) -> RowsByTile:
    """Return only some tiles' pieces, so that the others need not be held or sent with them."""
    return RowsByTile({tile: dealt.pieces[tile] for tile in tiles if tile in dealt.pieces})


def _as_delivery(*parts: RowsByTile | Spilled) -> Delivery:
    """Collect the results of several tasks in one."""
    return list(parts)
