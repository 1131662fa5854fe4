"""This module saves lazy arrays in a container, and opens them lazily again.

Each block of a dask array is saved flat, as an array of its own. It so has its own checksum, and
can be read and verified without the others.
"""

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

# How many values are computed before they are saved: 160 MB in double precision. More would keep
# more workers busy and take more memory. Set by judgement.
_CELLS_AT_ONCE = 2e7


def put_blocks(
    writer: Writer, blocks: Mapping[str, Callable[[Graph], TaskRef]], cells: float
) -> None:
    """Compute and save some blocks, a few at a time, so that memory stays bounded.

    ``blocks`` maps each block's name to a function that adds its task to a graph. ``cells`` is
    the rough number of values in one block.
    """
    names = list(blocks)
    blocks_at_once = max(int(_CELLS_AT_ONCE / cells), 1)
    for start in range(0, len(names), blocks_at_once):
        graph = Graph()
        group = names[start : start + blocks_at_once]
        tasks = [graph.add("xrbk-save", np.ravel, blocks[name](graph)) for name in group]
        for name, block in zip(group, graph.run(tasks), strict=True):
            writer.put(name, block)


def get_blocks(
    reader: Reader, names: Sequence[str], chunks: Sequence[Sequence[int]], dtype: str
) -> da.Array:
    """Return the lazy array that has these saved blocks, whose ``names`` are in C order."""
    graph = Graph(f"{names[0]}-{reader.token}")
    block_indices = np.ndindex(*map(len, chunks))
    tasks = []
    for name, index in zip(names, block_indices, strict=True):
        shape = [sizes[at] for sizes, at in zip(chunks, index, strict=True)]
        tasks.append(graph.add("xrbk-load", partial(_read_block, name, shape), graph.share(reader)))
    return graph.array(tasks, tuple(map(tuple, chunks)), dtype)


def put_array(writer: Writer, name: str, array: da.Array) -> None:
    """Save the blocks of a lazy array as ``<name>_0``, ``<name>_1`` and so on, in C order."""
    blocks = {
        f"{name}_{number}": methodcaller("chunk", array, index)
        for number, index in enumerate(np.ndindex(array.numblocks))
    }
    put_blocks(writer, blocks, math.prod(array.chunksize))


def get_array(reader: Reader, name: str, chunks: Sequence[Sequence[int]], dtype: str) -> da.Array:
    """Return, lazily, an array that `put_array` saved with these chunks."""
    block_count = math.prod(map(len, chunks))
    names = [f"{name}_{number}" for number in range(block_count)]
    return get_blocks(reader, names, chunks, dtype)


def _read_block(name: str, shape: list[int], reader: Reader) -> Array:
    """Read a flat block, and give it back its shape."""
    return reader.get(name).reshape(shape)
