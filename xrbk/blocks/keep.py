"""This module computes a lazy array once, and keeps the result for several passes to read.

A small array is kept in memory. A large one stays on the workers if a cluster is in use, and goes
into temporary files otherwise. `keep` gives back a dask array with the same chunks. `shelved` may
give a `Shelf`, from which a task reads only the part that it needs.

A copy is named after its content. The array's own name would not do: dask names an array from a
store after the path, so a copy made before the store was corrected would pass for a later one.

A ``label`` is the text of the line of progress, or None to show none.
"""

from __future__ import annotations

import hashlib
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from functools import partial
from operator import itemgetter
from typing import Any

import dask.array as da
import numpy as np
from dask.base import tokenize
from dask.task_spec import TaskRef

from xrbk._support import Array, Lazy
from xrbk.blocks.graph import Graph
from xrbk.blocks.holding import active_client, persisted
from xrbk.blocks.limits import instalments
from xrbk.blocks.scratch import Scratch, require_room

_BYTES_IN_MEMORY = 2**24  # the most that counts as small. Set by judgement.


def keep(array: da.Array, label: str | None = None) -> da.Array:
    """Compute an array now, and return one with the same chunks that reads the kept values."""
    if _needs_files(array.nbytes):
        shelf = _put_on_shelf(array, label)
        reading = Graph(shelf.name)
        numbers = range(array.npartitions)
        tasks = [reading.add("xrbk-kept", shelf.folder.get, number) for number in numbers]
        return reading.array(tasks, array.chunks, array.dtype)
    client = active_client() if array.nbytes > _BYTES_IN_MEMORY else None
    name, blocks = _copy_chunks(array, _as_array, label, stay_on_workers=client is not None)
    if client is not None:
        return persisted(f"xrbk-{name}", blocks, array, client)
    reading = Graph(name)
    return reading.array([reading.share(block) for block in blocks], array.chunks, array.dtype)


def require_room_to_keep(arrays: Iterable[object]) -> None:
    """Refuse to start on several arrays, unless there is scratch space for all that need it."""
    sizes = [array.nbytes for array in arrays if isinstance(array, da.Array)]
    needed_bytes = sum(filter(_needs_files, sizes))
    if needed_bytes:
        require_room(needed_bytes)


def _needs_files(size: float) -> bool:
    """Return whether so many bytes are kept in temporary files, not in memory or on a cluster."""
    return size > _BYTES_IN_MEMORY and active_client() is None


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
    if not _needs_files(kept_bytes):
        left_on_workers = count if kept_bytes > _BYTES_IN_MEMORY else 0
        results = graph.run([*to_keep, *to_return], label, keep=left_on_workers)
        return results[:count], results[count:]
    folder = Scratch(kept_bytes)
    saving = [
        graph.add("xrbk-keep", folder.put, number, task) for number, task in enumerate(to_keep)
    ]
    with folder.removed_on_failure():
        results = graph.run([*saving, *to_return], label)
    reading = Graph()
    loading = [reading.add("xrbk-kept", folder.get, number) for number in range(count)]
    return list(reading.delayed(loading)), results[count:]


@dataclass(frozen=True, eq=False)
class Shelf:
    """A shelf is an array in temporary files, of which a task can read any part by itself."""

    name: str  # it depends on the content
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
        make_copy = _put_on_shelf if _needs_files(array.nbytes) else keep
        copies[array.name] = make_copy(array, label)
    return copies[array.name]


def _put_on_shelf(array: da.Array, label: str | None) -> Shelf:
    """Compute an array's chunks into a temporary folder."""
    folder = Scratch(array.nbytes)
    with folder.removed_on_failure():
        name, _ = _copy_chunks(array, folder.put, label)
    return Shelf(name, folder, array.chunks, array.dtype)


def _copy_chunks(
    array: da.Array,
    copy: Callable[[int, Array], object],
    label: str | None,
    stay_on_workers: bool = False,
) -> tuple[str, list[Any]]:
    """Compute ``copy(number, chunk)`` for an array's chunks, which are numbered in C order.

    Return the name for the copy, and the results. The tasks have random keys, so that those which
    ``stay_on_workers`` are never taken for another call's.
    """
    results: list[Any] = []
    digests: list[str] = []
    for numbers in instalments(range(array.npartitions)):
        graph = Graph()
        copying = []
        digesting = []
        for number in numbers:
            index = tuple(map(int, np.unravel_index(number, array.numblocks)))
            both = graph.add(
                "xrbk-keep", partial(_copy_and_digest, copy, number), graph.chunk(array, index)
            )
            copying.append(graph.add("xrbk-copy", itemgetter(0), both))
            digesting.append(graph.add("xrbk-digest", itemgetter(1), both))
        count = len(numbers)
        is_last = len(results) + count == array.npartitions
        computed = graph.run(
            [*copying, *digesting], label if is_last else None, count if stay_on_workers else 0
        )
        results += computed[:count]
        digests += computed[count:]
    return f"kept-{tokenize(array.name, ''.join(digests))}", results


def _copy_and_digest(
    copy: Callable[[int, Array], object], number: int, block: Array
) -> tuple[object, str]:
    """Return the result of copying a chunk, and a hash of the chunk's values."""
    values = np.ascontiguousarray(block)
    return copy(number, block), hashlib.sha1(values.data, usedforsecurity=False).hexdigest()


def _as_array(number: int, block: Array) -> Array:
    """Return a chunk as it is kept in memory, where it needs no number."""
    return np.asarray(block)
