"""Bringing rows from the chunks that hold them to the tiles that need them."""

from __future__ import annotations

import os
import tempfile
import weakref
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from dask.task_spec import TaskRef

from xrbk._support import Array
from xrbk.blocks.graph import Graph
from xrbk.blocks.holding import active_client

_ROWS_WORTH_SPILLING = 3_000_000


@dataclass(frozen=True, eq=False)
class Dealt:
    """One chunk's rows of four columns, sorted by the tile that needs them."""

    pieces: dict[int, list[Array]]

    def __add__(self, other: Dealt) -> Dealt:
        tiles = self.pieces | other.pieces
        return Dealt({t: [*self.pieces.get(t, ()), *other.pieces.get(t, ())] for t in tiles})

    def __sizeof__(self) -> int:
        return sum(piece.nbytes for pieces in self.pieces.values() for piece in pieces)

    def of(self, tile: int) -> Sequence[Array]:
        return self.pieces.get(tile, ())


class Spilled:
    """A `Dealt` in a temporary file, which is removed when this object is."""

    def __init__(self, dealt: Dealt) -> None:
        handle, self._path = tempfile.mkstemp(prefix="xrbk-")
        weakref.finalize(self, os.remove, self._path)
        self._tiles = np.array(sorted(dealt.pieces), np.int64)
        self._start = np.zeros(len(self._tiles) + 1, np.int64)
        with open(handle, "wb") as file:
            for at, tile in enumerate(self._tiles.tolist()):
                file.writelines(piece.data for piece in dealt.of(tile))
                self._start[at + 1] = file.tell()

    def of(self, tile: int) -> Sequence[Array]:
        at = int(np.searchsorted(self._tiles, tile))
        if at == len(self._tiles) or self._tiles[at] != tile:
            return ()
        start, stop = self._start[at : at + 2]
        return [np.fromfile(self._path, float, (stop - start) // 8, offset=start).reshape(-1, 4)]

    def __reduce__(self) -> tuple[object, ...]:
        # Another process cannot rely on this one's file.
        return Dealt, ({tile: list(self.of(tile)) for tile in self._tiles.tolist()},)


Delivery = Sequence[Dealt | Spilled]


def pieces_of(delivery: Delivery, tile: int) -> Iterator[Array]:
    return (piece for each in delivery for piece in each.of(tile))


def deliver(
    graph: Graph, chunks: Sequence[tuple[TaskRef, Sequence[int]]], rows_in_chunk: int
) -> Mapping[int, TaskRef]:
    """For each tile a task that gives its `Delivery`, from each chunk's `Dealt` and its tiles."""
    tiles = sorted({tile for _, own in chunks for tile in own})
    links = sum(len(own) for _, own in chunks)
    # Where every chunk feeds most tiles, none can be solved until all chunks are read.
    unordered = (
        len(chunks) * rows_in_chunk > _ROWS_WORTH_SPILLING
        and len(chunks) > 3
        and (links > min(len(chunks) * len(tiles) / 3, 8 * (len(chunks) + len(tiles))))
    )
    if unordered and active_client() is None:
        files = [graph.add("xrbk-spill", Spilled, dealt) for dealt, _ in chunks]
        return dict.fromkeys(tiles, graph.add("xrbk-deliver", _listed, *files))
    # Workers spill by themselves. Tiles travel in groups, to keep the tasks few.
    together = -(-len(tiles) // min(len(chunks), 100)) if unordered else 1
    group_of = {tile: at // together for at, tile in enumerate(tiles)}
    picked = defaultdict(list)
    for dealt, own in chunks:
        groups = defaultdict(list)
        for tile in own:
            groups[group_of[tile]].append(tile)
        for group, members in groups.items():
            picked[group].append(graph.add("xrbk-pick", partial(_pick, members), dealt))
    deliveries = {group: graph.add("xrbk-deliver", _listed, *own) for group, own in picked.items()}
    return {tile: deliveries[group_of[tile]] for tile in tiles}


def _pick(tiles: Sequence[int], dealt: Dealt) -> Dealt:
    return Dealt({tile: dealt.pieces[tile] for tile in tiles if tile in dealt.pieces})


def _listed(*parts: Dealt | Spilled) -> Delivery:
    return list(parts)
