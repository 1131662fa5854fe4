"""This module computes a lazy array once, and keeps the result for several passes to read.

A small array is kept in memory. A large one stays on the workers if a cluster is in use, and goes
into temporary files otherwise. `keep` gives back a dask array with the same chunks. `shelved` may
give a `Shelf`, from which a task reads only the part that it needs.

A ``label`` is the text of the line of progress, or None to show none.
"""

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

_BYTES_IN_MEMORY = 2**24  # the most that counts as small. Set by judgement.


def keep(array: da.Array, label: str | None = None) -> da.Array:
    """Compute an array now, and return one with the same chunks that reads the kept values."""
    reading = Graph(f"kept-{array.name}")
    if array.nbytes <= _BYTES_IN_MEMORY:
        tasks = [reading.share(block) for block in _blocks_in_memory(array, label)]
        return reading.array(tasks, array.chunks, array.dtype)
    client = active_client()
    if client is not None:
        return persisted(array, client)
    folder = _blocks_in_files(array, label)
    tasks = [reading.add("xrbk-kept", folder.get, number) for number in range(array.npartitions)]
    return reading.array(tasks, array.chunks, array.dtype)


def run_keeping(
    graph: Graph,
    to_keep: Sequence[TaskRef],
    kept_bytes: float,
    to_return: Sequence[TaskRef],
    label: str | None,
) -> tuple[list[object], list[Any]]:
    """Run a graph once for two lists of results: arrays to keep, and small values to return.

    The arrays take ``kept_bytes`` in all. They come back first, as handles for `Graph.share`.
    """
    count = len(to_keep)
    is_small = kept_bytes <= _BYTES_IN_MEMORY
    if is_small or active_client() is not None:
        left_on_workers = 0 if is_small else count
        results = graph.run([*to_keep, *to_return], label, keep=left_on_workers)
        return results[:count], results[count:]
    folder = Scratch()
    saving = [
        graph.add("xrbk-keep", folder.put, number, task) for number, task in enumerate(to_keep)
    ]
    results = graph.run([*saving, *to_return], label)
    reading = Graph()
    loading = [reading.add("xrbk-kept", folder.get, number) for number in range(count)]
    return list(reading.delayed(loading)), results[count:]


@dataclass(frozen=True, eq=False)
class Shelf:
    """A shelf is an array in temporary files, of which a task can read any part by itself."""

    name: str  # of the dask array that it is a copy of
    folder: Scratch  # it has a file for each chunk, numbered in C order
    chunks: tuple[tuple[int, ...], ...]
    dtype: np.dtype

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(sum, self.chunks))

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def block(self, index: tuple[int, ...]) -> Array:
        """Return the chunk at this index, mapped from its file and not yet read."""
        chunk_counts = [len(sizes) for sizes in self.chunks]
        number = int(np.ravel_multi_index(index, chunk_counts))
        return self.folder.get(number, "r")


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
    """Keep an array that will be read in windows that cut across its chunks.

    It becomes a `Shelf` where `keep` would use files. An array in memory is returned as it is.
    """
    if not isinstance(array, da.Array):
        return array
    copies = _copies.get()
    if copies is None:
        copies = {}
    if array.name not in copies:
        if active_client() is not None or array.nbytes <= _BYTES_IN_MEMORY:
            copies[array.name] = keep(array, label)
        else:
            folder = _blocks_in_files(array, label)
            copies[array.name] = Shelf(array.name, folder, array.chunks, array.dtype)
    return copies[array.name]


def _blocks_in_memory(array: da.Array, label: str | None) -> list[Array]:
    """Compute an array's chunks, and return them in C order."""
    graph = Graph()
    blocks = [graph.chunk(array, index) for index in np.ndindex(array.numblocks)]
    return graph.run([graph.add("xrbk-keep", np.asarray, block) for block in blocks], label)


def _blocks_in_files(array: da.Array, label: str | None) -> Scratch:
    """Compute an array's chunks into a temporary folder, numbered in C order."""
    graph = Graph()
    folder = Scratch()
    blocks = [graph.chunk(array, index) for index in np.ndindex(array.numblocks)]
    saving = [
        graph.add("xrbk-keep", folder.put, number, block) for number, block in enumerate(blocks)
    ]
    graph.run(saving, label)
    return folder
