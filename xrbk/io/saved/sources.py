"""Observations in a saved model, chunk by chunk."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial

import numpy as np
from dask.task_spec import TaskRef

from xrbk._support import Attrs
from xrbk.blocks.graph import Graph
from xrbk.blocks.source import Source
from xrbk.io.saved.blocks import get_blocks, put_blocks
from xrbk.io.saved.container import Reader, Writer


def put_source(writer: Writer, prefix: str, source: Source, positions: Sequence[int]) -> Attrs:
    """Save the slices at these positions, and give the description that `get_source` takes."""
    arrays = []
    for number, (name, array) in enumerate(source.arrays.items()):
        # Saved arrays have one leading axis for the slices, of length one if those share it.
        varies = np.prod(array.shape[: len(source.slices)]) > 1
        shape = [len(positions) if varies else 1, *array.shape[len(source.slices) :]]
        arrays.append({"role": name, "shape": shape, "dtype": array.dtype.str})
        _put_blocks(writer, f"{prefix}_{number}", source.only(name), positions[: shape[0]])
    return {"chunks": source.chunks, "observations": arrays}


def get_source(reader: Reader, prefix: str, stored: Attrs) -> Source:
    """Lazily, with one axis for all the slices."""
    chunks, count, arrays = tuple(map(tuple, stored["chunks"])), len(reader.content["numbers"]), {}
    for number, each in enumerate(stored["observations"]):
        own = tuple(
            sizes if n > 1 else (1,)
            for sizes, n in zip(((1,) * count, *chunks), each["shape"], strict=True)
        )
        names = [_block_name(f"{prefix}_{number}", at) for at in np.ndindex(*map(len, own))]
        arrays[each["role"]] = get_blocks(reader, names, own, each["dtype"])
    return Source(arrays, (count,), chunks)


def _put_blocks(writer: Writer, folder: str, source: Source, positions: Sequence[int]) -> None:
    def task(position: int, chunk: int, graph: Graph) -> TaskRef:
        return source.blocks(graph, position, chunk)[0]

    blocks: dict[str, partial[TaskRef]] = {}
    for at, position in enumerate(positions):
        for chunk in range(source.chunk_count):
            ((_, index),) = source.indices(position, chunk)
            name = _block_name(folder, (at, *index[len(source.slices) :]))
            blocks.setdefault(name, partial(task, position, chunk))
    put_blocks(writer, blocks, source.rows / source.chunk_count)


def _block_name(folder: str, index: tuple[int, ...]) -> str:
    return f"{folder}/{'_'.join(map(str, index))}"
