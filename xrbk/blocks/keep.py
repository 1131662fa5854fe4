"""Computing an array once, for several passes to read."""

from __future__ import annotations

import math
import weakref
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import dask.array as da
import numpy as np
from dask.task_spec import TaskRef

from xrbk._support import Array, Lazy
from xrbk.blocks.graph import Graph
from xrbk.blocks.holding import Scratch, active_client, persisted

_BYTES_IN_MEMORY = 2**24


def keep(array: da.Array, label: str | None = None) -> da.Array:
    """In memory if it is small; else on the workers of a cluster, or in temporary files."""
    if array.nbytes > _BYTES_IN_MEMORY and (client := active_client()) is not None:
        return persisted(array, client)
    graph, kept = Graph(), Graph(f"kept-{array.name}")
    blocks = [graph.chunk(array, index) for index in np.ndindex(array.numblocks)]
    if array.nbytes <= _BYTES_IN_MEMORY:
        done = graph.run([graph.add("xrbk-keep", np.asarray, block) for block in blocks], label)
        return kept.array([kept.share(block) for block in done], array.chunks, array.dtype)
    folder = _saved(array, label)
    loading = [kept.add("xrbk-kept", folder.get, at) for at in range(len(blocks))]
    return kept.array(loading, array.chunks, array.dtype)


def run_keeping(
    graph: Graph, large: Sequence[TaskRef], size: float, small: Sequence[TaskRef], label: str | None
) -> tuple[list[object], list[Any]]:
    """Compute some ``small`` results, and keep ``large`` arrays of ``size`` bytes in all.

    Those come back as handles for `Graph.share`.
    """
    count = len(large)
    if size <= _BYTES_IN_MEMORY or active_client() is not None:
        done = graph.run([*large, *small], label, keep=count * (size > _BYTES_IN_MEMORY))
        return done[:count], done[count:]
    folder, kept = Scratch(), Graph()
    saving = [graph.add("xrbk-keep", folder.put, at, each) for at, each in enumerate(large)]
    done = graph.run([*saving, *small], label)
    loading = [kept.add("xrbk-kept", folder.get, at) for at in range(count)]
    return list(kept.delayed(loading)), done[count:]


@dataclass(frozen=True, eq=False)
class Shelf:
    """An array in temporary files, of which a task can read any part without the rest."""

    name: str  # of the dask array
    folder: Scratch
    chunks: tuple[tuple[int, ...], ...]
    dtype: np.dtype

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(sum, self.chunks))

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def block(self, index: tuple[int, ...]) -> Array:
        return self.folder.get(int(np.ravel_multi_index(index, [*map(len, self.chunks)])), "r")


_shelves = weakref.WeakValueDictionary[str, Shelf]()  # by the name of the dask array


def shelved(array: Lazy, label: str | None = None) -> Lazy | Shelf:
    """`keep`, for an array that will be read in windows that cut across its chunks."""
    if not isinstance(array, da.Array):
        return array
    if active_client() is not None or array.nbytes <= _BYTES_IN_MEMORY:
        return keep(array, label)
    if (shelf := _shelves.get(array.name)) is None:
        shelf = _shelves[array.name] = Shelf(
            array.name, _saved(array, label), array.chunks, array.dtype
        )
    return shelf


def _saved(array: da.Array, label: str | None) -> Scratch:
    graph, folder = Graph(), Scratch()
    blocks = [graph.chunk(array, index) for index in np.ndindex(array.numblocks)]
    graph.run([graph.add("xrbk-keep", folder.put, *each) for each in enumerate(blocks)], label)
    return folder
