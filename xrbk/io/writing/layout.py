"""This module decides how a map is laid out in Zarr: its variables' types, chunks and shards.

Three sizes are kept apart along each dim. A *chunk* is what Zarr compresses and a reader decodes.
A *stored object* is one file: a shard of several chunks if there are shards, and else one chunk.
A *task* of dask computes a whole number of stored objects, so that no two tasks write to one.

A *map* is the Dataset that is written. An *archive* is a stored map that grows along one dim, and
its *labels* are the coordinates along that dim.
"""

from __future__ import annotations

import math
from collections.abc import Hashable, Mapping

import dask.array as da
import xarray as xr

from xrbk._support import Attrs, one_of, whole
from xrbk.io.writing.chunks import MergedSizes
from xrbk.io.writing.exact import widened_for_appending
from xrbk.io.writing.labels import plain_labels
from xrbk.io.writing.packing import packed

# Every append reads all of an archive's labels, so they are kept in few chunks. Set by judgement.
_LABELS_PER_CHUNK = 4096


def storable(data: xr.Dataset) -> xr.Dataset:
    """Return a copy of a map that Zarr can hold.

    Its coordinates become `plain_labels`, and its variables are packed as their encoding asks.
    """
    data = plain_labels(data)
    data = data.assign({name: packed(array.variable) for name, array in data.data_vars.items()})
    return data.copy()


def with_room_to_grow(data: xr.Dataset, dim: str) -> xr.Dataset:
    """Encode the labels of an archive's first map so that later ones will fit beside them."""
    labels = {
        name: widened_for_appending(coordinate)
        for name, coordinate in data.coords.variables.items()
        if coordinate.dims == (dim,)
    }
    data = data.assign_coords(labels)
    for name, coordinate in labels.items():
        data.variables[name].encoding = coordinate.encoding | {"chunks": (_LABELS_PER_CHUNK,)}
    return data


def chunked_for_storing(
    data: xr.Dataset,
    chunks: Mapping[str, int],
    shards: Mapping[str, int],
    compressors: object,
    merged: MergedSizes,
) -> tuple[xr.Dataset, Attrs]:
    """Rechunk a map's lazy variables in place into tasks, and return it with their Zarr encoding.

    ``chunks`` and ``shards`` are the user's sizes by dim. Chunks default to the map's own, or to
    the input's where those were ``merged`` for the computation, which gives each such dim's chunk
    size before and after.
    """
    default_chunks = {
        dim: max(lengths)
        for array in data.data_vars.values()
        for dim, lengths in array.chunksizes.items()
    }
    task_sizes: dict[Hashable, int] = {}
    for dim, (size_before, size_after) in merged.items():
        if default_chunks.get(dim) == size_after:
            default_chunks[dim] = size_before
            task_sizes[dim] = size_after
    chunk_sizes = _chunk_sizes(data, default_chunks, chunks, shards)

    encoding: dict[Hashable, dict[str, object]] = {}
    for name, variable in data.variables.items():
        if variable.chunks is None:
            continue
        if variable.dtype.kind not in "fiu" or not variable.ndim or not variable.size:
            variable.load()  # these need xarray's own encoders
            continue
        chunk_shape = []
        object_shape = []
        task_shape = []
        for variable_dim in variable.dims:
            chunk_size = chunk_sizes.get(variable_dim, max(variable.chunksizes[variable_dim]))
            object_size = shards.get(str(variable_dim), chunk_size)
            objects_per_task = math.ceil(task_sizes.get(variable_dim, object_size) / object_size)
            chunk_shape.append(chunk_size)
            object_shape.append(object_size)
            task_shape.append(object_size * objects_per_task)
        variable.data = da.rechunk(variable.data, tuple(task_shape), method="tasks")
        encoding[name] = {"chunks": tuple(chunk_shape), "compressors": compressors}
        if shards:
            encoding[name]["shards"] = tuple(object_shape)
    return data, encoding


def _chunk_sizes(
    data: xr.Dataset,
    defaults: Mapping[Hashable, int],
    chunks: Mapping[str, int],
    shards: Mapping[str, int],
) -> dict[Hashable, int]:
    """Check the user's chunks and shards, and return the size of a Zarr chunk along each dim."""
    for dim, size in (*chunks.items(), *shards.items()):
        one_of("A dim in chunks= or shards", dim, data.dims)
        whole(f"The size of {dim!r} in chunks= or shards", size, 1)
    sizes = dict(defaults)
    for dim, shard_size in shards.items():
        sizes[dim] = min(shard_size, sizes.get(dim, shard_size))
    sizes.update(chunks.items())
    for dim, shard_size in shards.items():
        if shard_size % sizes[dim]:
            raise ValueError(
                f"A shard of {shard_size} along {dim!r} is no multiple of the chunk, "
                f"{sizes[dim]}. Pass chunks= that divide shards=."
            )
    return sizes
