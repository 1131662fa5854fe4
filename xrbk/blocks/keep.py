"""Computing an array once, for several passes to read."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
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
    kept = Graph(f"kept-{array.name}")
    if array.nbytes <= _BYTES_IN_MEMORY:
        graph = Graph()
        blocks = [graph.chunk(array, index) for index in np.ndindex(array.numblocks)]
        computed = graph.run([graph.add("xrbk-keep", np.asarray, block) for block in blocks], label)
        tasks = [kept.share(block) for block in computed]
    else:
        folder = _saved(array, label)
        tasks = [kept.add("xrbk-kept", folder.get, at) for at in range(array.npartitions)]
    return kept.array(tasks, array.chunks, array.dtype)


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


# The copies that `shelved` has made inside `sharing_copies`, by the name of the dask array.
_copies = ContextVar[dict[str, da.Array | Shelf] | None]("copies", default=None)


@contextmanager
def sharing_copies() -> Iterator[None]:
    """Inside this block, an array that is `shelved` twice is read only once.

    The block must not outlast one call of the library: a dask array's name tells where its
    values are stored, and not what they are now.
    """
    previous = _copies.set({})
    try:
        yield
    finally:
        _copies.reset(previous)


def shelved(array: Lazy, label: str | None = None) -> Lazy | Shelf:
    """`keep` an array that will be read in windows that cut across its chunks."""
    if not isinstance(array, da.Array):
        return array
    copies = _copies.get()
    if copies is None:
        copies = {}
    if array.name not in copies:
        if active_client() is not None or array.nbytes <= _BYTES_IN_MEMORY:
            copies[array.name] = keep(array, label)
        else:
            copies[array.name] = Shelf(array.name, _saved(array, label), array.chunks, array.dtype)
    return copies[array.name]


def _saved(array: da.Array, label: str | None) -> Scratch:
    graph, folder = Graph(), Scratch()
    blocks = [graph.chunk(array, index) for index in np.ndindex(array.numblocks)]
    graph.run([graph.add("xrbk-keep", folder.put, *each) for each in enumerate(blocks)], label)
    return folder
