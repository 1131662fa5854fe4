"""This module computes the blocks of lazy arrays, stores them, and makes sure that they arrived.

A *block* is one chunk of a dask array. It covers one or more whole *stored objects* (Zarr's chunks,
or its shards), except at the start of an append, where it may complete an object that holds older
slices. Blocks whose objects exist already are skipped, which is how a write resumes. A large map is
computed in *waves*, groups of neighbouring blocks, to bound the memory (see `xrbk.blocks.waves`).
"""

from __future__ import annotations

import itertools
import json
import math
import zlib
from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from typing import NamedTuple, TypeAlias

import dask
import dask.array as da
import numpy as np
import xarray as xr
from dask.system import CPU_COUNT
from dask.task_spec import TaskRef
from zarr.abc.store import Store

from xrbk._support import Array, logger
from xrbk.blocks.graph import Graph
from xrbk.blocks.limits import MOST_CHUNKS, opening_size
from xrbk.blocks.waves import run_in_waves
from xrbk.io.storage import contents
from xrbk.io.storage.addresses import address
from xrbk.io.storage.zarr_internals import ZarrArray, chunk_key

# For each dim along which chunks were merged, the size of a chunk before and after.
MergedSizes: TypeAlias = Mapping[str, tuple[int, int]]

# A wave gives each worker two shares of work. A share has about so many cells, but at least one
# block and at most so many. All three numbers were set by judgement.
_SHARES_PER_WORKER = 2
_CELLS_FOR_A_TASK = 2**18
_MAX_BLOCKS_PER_SHARE = 32
# Chunks are merged if there are at least so many, of fewer than so many cells, until they have
# about so many cells. All three numbers were set by judgement.
_MANY_CHUNKS = 64
_TINY_CHUNK_CELLS = 2**14
_MERGED_CHUNK_CELLS = 2**16


class Block(NamedTuple):
    """A Block is one chunk of a dask array, and its place in a Zarr array."""

    array: ZarrArray
    lazy: da.Array
    position: tuple[int, ...]  # its index among the dask array's chunks
    region: tuple[slice, ...]  # of the Zarr array
    keys: list[str]  # of the stored objects that it covers
    # Whether those also hold older slices. If not, the block is done as soon as they exist.
    shares_chunks: bool


def merged_chunks(data: xr.Dataset) -> tuple[xr.Dataset, dict[str, tuple[int, int]]]:
    """Merge the data's chunks if they are many and tiny, and so cost more to schedule than to run.

    Also return the `MergedSizes`, so that the results can be stored in the original chunks.
    """
    lazy_variables = [
        variable for variable in data.variables.values() if variable.chunks is not None
    ]
    if not lazy_variables:
        return data, {}
    largest = max(lazy_variables, key=lambda variable: variable.size)
    sizes = {str(dim): max(lengths) for dim, lengths in largest.chunksizes.items()}
    cells_per_chunk = math.prod(sizes.values())
    # A dim in chunks of one is taken for a dim of slices, which stay apart.
    mergeable = {dim: size for dim, size in sizes.items() if 1 < size < data.sizes[dim]}
    # Beyond the limit, merging alone would take minutes, and the call is about to be refused.
    are_many = _MANY_CHUNKS <= largest.data.npartitions <= MOST_CHUNKS
    if not (are_many and mergeable and cells_per_chunk < _TINY_CHUNK_CELLS):
        return data, {}
    factor = math.ceil((_MERGED_CHUNK_CELLS / cells_per_chunk) ** (1 / len(mergeable)))
    new_sizes = {dim: min(factor * size, data.sizes[dim]) for dim, size in mergeable.items()}
    merged = data.copy()
    for variable in merged.variables.values():
        if variable.chunks is not None:
            dims = map(str, variable.dims)
            by_axis = {axis: new_sizes[dim] for axis, dim in enumerate(dims) if dim in new_sizes}
            variable.data = variable.data.rechunk(by_axis, method="tasks")
    return merged, {dim: (sizes[dim], new_size) for dim, new_size in new_sizes.items()}


def suits_waves(data: xr.Dataset) -> bool:
    """Return whether a map can be computed slice by slice, judging by the options that it records.

    All can, but for a fill by the pyramid with ``time=``. That solves many dates at once, and would
    have to solve them again for each one.
    """
    for key, text in data.attrs.items():
        if key.endswith("xrbk_options"):
            options = json.loads(text)
            if options.get("detail") == "pyramid" and options["time"]:
                return False
    return True


def blocks_of(
    array: ZarrArray, lazy: da.Array, offsets: tuple[int, ...] | None = None
) -> Iterator[Block]:
    """Yield the blocks of a dask array that is to be stored at some offsets in a Zarr array."""
    object_shape = array.shards or array.chunks
    if offsets is None:
        offsets = (0,) * lazy.ndim
    edges_by_axis = [
        np.cumsum((offset, *lengths)).tolist()
        for offset, lengths in zip(offsets, lazy.chunks, strict=True)
    ]
    for position in np.ndindex(lazy.numblocks):
        region = []
        objects_by_axis = []
        shares_chunks = False
        for edges, index, object_size in zip(edges_by_axis, position, object_shape, strict=True):
            start = edges[index]
            stop = edges[index + 1]
            region.append(slice(start, stop))
            objects_by_axis.append(range(start // object_size, math.ceil(stop / object_size)))
            if start % object_size:
                shares_chunks = True
        keys = [chunk_key(array, indices) for indices in itertools.product(*objects_by_axis)]
        yield Block(array, lazy, position, tuple(region), keys, shares_chunks)


def write_blocks(
    store: Store,
    blocks: Sequence[Block],
    label: str | None,
    in_waves: bool,
    list_store: bool = False,
) -> None:
    """Compute and store the blocks that are not there yet, and check that all have arrived.

    ``label`` heads a line of progress, if one is wanted. With ``list_store``, one listing tells
    what is there, which is quicker than asking for each key if the store holds little else.
    """
    needed_keys = {key for block in blocks for key in block.keys}

    def keys_in_store() -> set[str]:
        return contents.keys(store) if list_store else contents.existing(store, needed_keys)

    present = keys_in_store()
    to_write = [
        block for block in blocks if block.shares_chunks or not present.issuperset(block.keys)
    ]
    chunk_count = sum(len(block.keys) for block in to_write)
    logger.info("Writing %d chunks to %s.", chunk_count, address(store))

    waves = _split_into_waves(to_write) if to_write and in_waves else [to_write]
    graph = Graph()
    wave_tasks = []
    for wave in waves:
        storing = [_add_storing_task(graph, block) for block in wave]
        wave_tasks.append([graph.add("xrbk-stored", _as_list, *storing)])
    checksums_by_wave = run_in_waves(graph, wave_tasks, label)

    # An object that also holds older slices exists whether or not a worker's write reached it, so
    # it is read back.
    written = zip(itertools.chain(*waves), itertools.chain(*checksums_by_wave), strict=True)
    went_astray = any(
        checksum is not None and checksum != _checksum(block.array, block.array[block.region])
        for block, checksum in written
    )
    if went_astray or needed_keys - keys_in_store():
        raise OSError(
            f"The chunks that the workers wrote are not in {address(store)}. "
            "Write to a store that this process and every worker share."
        )


def write_opening(store: Store, arrays: Sequence[tuple[ZarrArray, da.Array]]) -> None:
    """Write the first blocks of any large arrays, before all are planned (see `blocks.limits`).

    `write_blocks` then finds them in the store, as it does when it resumes.
    """
    blocks: list[Block] = []
    for array, lazy in arrays:
        blocks += itertools.islice(blocks_of(array, lazy), opening_size(lazy.npartitions))
    if blocks:
        write_blocks(store, blocks, None, in_waves=True)


def _split_into_waves(blocks: Sequence[Block]) -> list[list[Block]]:
    """Group blocks slice by slice, and down strips of the map, so that each wave borders the last.

    Blocks of different variables at one place, such as a mean and its error, stay in one wave.
    """
    workers = dask.config.get("num_workers", None) or CPU_COUNT
    shares = _SHARES_PER_WORKER * workers
    place_of = partial(_place_in_sweep, strip_width=shares)
    waves: list[list[Block]] = []
    cells_in_wave = 0.0
    for _, group in itertools.groupby(sorted(blocks, key=place_of), key=place_of):
        blocks_here = list(group)
        block_cells = math.prod(blocks_here[0].lazy.chunksize)
        share_cells = np.clip(_CELLS_FOR_A_TASK, block_cells, _MAX_BLOCKS_PER_SHARE * block_cells)
        if not waves or cells_in_wave >= shares * share_cells:
            waves.append([])
            cells_in_wave = 0
        waves[-1] += blocks_here
        cells_in_wave += block_cells
    return waves


def _place_in_sweep(block: Block, strip_width: int) -> tuple[list[int], int, int, int]:
    """Return a block's slice, its vertical strip of the map, and its row and column of blocks."""
    slice_indices = []
    spatial_indices = [0, 0]  # these stand in if there are fewer than two spatial axes
    for index, size in zip(block.position, block.lazy.chunksize, strict=True):
        if size == 1:
            slice_indices.append(index)
        else:
            spatial_indices.append(index)
    row, column = spatial_indices[-2:]
    return slice_indices, column // strip_width, row, column


def _add_storing_task(graph: Graph, block: Block) -> TaskRef:
    """Add the task that stores a block once it is computed."""
    store_region = partial(_store, block.region, block.shares_chunks)
    array = graph.share(block.array)
    values = graph.chunk(block.lazy, block.position)
    return graph.add("xrbk-store", store_region, array, values)


def _store(
    region: tuple[slice, ...], needs_checksum: bool, array: ZarrArray, values: Array
) -> int | None:
    """Write values to a region of an array, and return their checksum if it is needed."""
    array[region] = values
    return _checksum(array, values) if needs_checksum else None


def _checksum(array: ZarrArray, values: object) -> int:
    """Return a checksum of some values in the type that an array stores."""
    return zlib.crc32(np.ascontiguousarray(values, array.dtype).data)


def _as_list(*checksums: int | None) -> list[int | None]:
    """Gather the results of a wave's tasks."""
    return list(checksums)
