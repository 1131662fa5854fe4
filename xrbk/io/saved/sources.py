"""This module saves a model's observations chunk by chunk, and opens them lazily again.

The observations are a `Source`: the aligned input arrays, such as values, coordinates and weights.
A source may have several leading dims that number its *slices*, the separate fields of a batch.
Saved arrays have one such axis:

    (slices, *spatial dims)

An axis has length one where the array is the same all along it, as coordinates are for all slices.
"""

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
    """Save the slices at these positions, and return the description that `get_source` takes."""
    slice_axes = len(source.slices)
    descriptions = []
    for number, (role, array) in enumerate(source.arrays.items()):
        varies_by_slice = np.prod(array.shape[:slice_axes]) > 1
        slice_count = len(positions) if varies_by_slice else 1
        shape = [slice_count, *array.shape[slice_axes:]]
        descriptions.append({"role": role, "shape": shape, "dtype": array.dtype.str})
        _put_one_array(writer, f"{prefix}_{number}", source.only(role), positions[:slice_count])
    return {"chunks": source.chunks, "observations": descriptions}


def get_source(reader: Reader, prefix: str, stored: Attrs) -> Source:
    """Return, lazily, the source that ``stored`` describes. It has one axis for all the slices."""
    spatial_chunks = tuple(map(tuple, stored["chunks"]))
    slice_count = max(description["shape"][0] for description in stored["observations"])
    full_chunks = ((1,) * slice_count, *spatial_chunks)
    arrays = {}
    for number, description in enumerate(stored["observations"]):
        chunks = tuple(
            sizes if length > 1 else (1,)
            for sizes, length in zip(full_chunks, description["shape"], strict=True)
        )
        block_indices = np.ndindex(*map(len, chunks))
        names = [_block_name(f"{prefix}_{number}", index) for index in block_indices]
        arrays[description["role"]] = get_blocks(reader, names, chunks, description["dtype"])
    return Source(arrays, (slice_count,), spatial_chunks)


def _put_one_array(writer: Writer, folder: str, source: Source, positions: Sequence[int]) -> None:
    """Save the blocks of a source that has one array, for the slices at these positions."""

    def add_task(position: int, chunk: int, graph: Graph) -> TaskRef:
        return source.blocks(graph, position, chunk)[0]

    blocks: dict[str, partial[TaskRef]] = {}
    for saved_position, position in enumerate(positions):
        for chunk in range(source.chunk_count):
            ((_, index),) = source.indices(position, chunk)
            spatial_index = index[len(source.slices) :]
            name = _block_name(folder, (saved_position, *spatial_index))
            # Along an axis of length one, many chunks share a block, which is saved once.
            blocks.setdefault(name, partial(add_task, position, chunk))
    put_blocks(writer, blocks, source.cells_per_slice / source.chunk_count)


def _block_name(folder: str, index: tuple[int, ...]) -> str:
    """Return a block's name in the container, such as ``observations_0/2_0_1``."""
    return f"{folder}/{'_'.join(map(str, index))}"
