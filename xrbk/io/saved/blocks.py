"""Lazy arrays in a saved model: each block is a flat array of its own."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from operator import methodcaller

import dask.array as da
import numpy as np
from dask.task_spec import TaskRef

from xrbk._support import Array
from xrbk.blocks.graph import Graph
from xrbk.io.saved.container import Reader, Writer

_CELLS_AT_ONCE = 2e7


def put_blocks(
    writer: Writer, blocks: Mapping[str, Callable[[Graph], TaskRef]], cells: float
) -> None:
    """Compute and save named blocks, a few at a time. Each has about so many ``cells``."""
    names, step = list(blocks), max(int(_CELLS_AT_ONCE / cells), 1)
    for start in range(0, len(names), step):
        graph, some = Graph(), names[start : start + step]
        tasks = [graph.add("xrbk-save", np.ravel, blocks[name](graph)) for name in some]
        for name, block in zip(some, graph.run(tasks), strict=True):
            writer.put(name, block)


def get_blocks(
    reader: Reader, names: Sequence[str], chunks: Sequence[Sequence[int]], dtype: str
) -> da.Array:
    """A lazy array from saved blocks, whose ``names`` are in C order."""
    graph, tasks = Graph(f"{names[0]}-{reader.token}"), []
    for name, index in zip(names, np.ndindex(*map(len, chunks)), strict=True):
        shape = [sizes[at] for sizes, at in zip(chunks, index, strict=True)]
        tasks.append(graph.add("xrbk-load", partial(_get, name, shape), graph.share(reader)))
    return graph.array(tasks, tuple(map(tuple, chunks)), dtype)


def put_array(writer: Writer, name: str, array: da.Array) -> None:
    """Save a lazy array's own chunks, numbered in C order."""
    blocks = {
        f"{name}_{at}": methodcaller("chunk", array, index)
        for at, index in enumerate(np.ndindex(array.numblocks))
    }
    put_blocks(writer, blocks, math.prod(array.chunksize))


def get_array(reader: Reader, name: str, chunks: Sequence[Sequence[int]], dtype: str) -> da.Array:
    names = [f"{name}_{at}" for at in range(math.prod(map(len, chunks)))]
    return get_blocks(reader, names, chunks, dtype)


def _get(name: str, shape: list[int], reader: Reader) -> Array:
    return reader.get(name).reshape(shape)
