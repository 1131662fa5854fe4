"""Writing a lazy Dataset to Zarr, chunk by chunk, resuming where an earlier attempt stopped."""

from __future__ import annotations

import json
import math
import numbers
import re
import uuid
from collections.abc import Hashable, Mapping, Sequence
from datetime import datetime
from typing import Literal, TypedDict

import dask.array as da
import numpy as np
import xarray as xr
import zarr
from dask.base import tokenize
from zarr.abc.store import Store
from zarr.codecs import BloscCodec
from zarr.core.array import CompressorsLike

from xrbk._support import Array, Attrs, one_of, whole
from xrbk.blocks.holding import active_client
from xrbk.io.reading.conventions import geometries
from xrbk.io.storage import contents, stores
from xrbk.io.storage.addresses import StoreLike, is_transactional, resolve
from xrbk.io.writing.archives import Archive, append, require_appendable
from xrbk.io.writing.chunks import blocks_of, suits_waves, write_blocks
from xrbk.io.writing.exact import DURATIONS, roomy
from xrbk.io.writing.fitting_on import labels_to_add, with_dim
from xrbk.io.writing.packing import packed

_LABELS_TO_A_CHUNK = 4096  # of an archive, which every append reads


class StoreOptions(TypedDict, total=False):
    overwrite: bool
    zarr_format: int
    chunks: Mapping[str, int]
    shards: Mapping[str, int]
    compressors: CompressorsLike
    storage_options: Attrs
    append_dim: str


def check_destination(
    store: StoreLike,
    options: StoreOptions,
    inputs: Sequence[str],
    labels: xr.Dataset,
    names: Sequence[Hashable] = (),
) -> Store:
    """Raise now what `write_map` would, from the map's coordinates and its variables' names."""
    one_of("zarr_format", options.get("zarr_format", 3), (2, 3))
    if options.get("shards") and options.get("zarr_format") == 2:
        raise ValueError("shards= needs zarr_format=3.")
    for name in map(str, (*names, *labels.variables)):
        if re.search(r"[/\\]", name) or not name.strip(".") or name in contents.METADATA:
            raise ValueError(f"Zarr cannot hold a variable named {name!r}. Rename it first.")
    try:
        zarr.create_array(
            {},
            shape=(1,),
            dtype=float,
            zarr_format=_format(options),
            compressors=options.get("compressors"),
        )
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"compressors= must be Zarr codecs for this zarr_format: {error}"
        ) from error
    destination = resolve(store, options.get("storage_options"))
    if is_transactional(destination) and (options.get("zarr_format") == 2 or active_client()):
        raise ValueError(
            "Icechunk takes zarr_format=3, from this process. On a cluster, pass the lazy map to "
            "icechunk.xarray.to_icechunk()."
        )
    if (dim := options.get("append_dim")) is not None:
        if options.get("overwrite"):
            raise ValueError(
                "append_dim= adds to a store and overwrite= replaces it. Pass one of them."
            )
        labels = with_dim(labels, dim)
        require_appendable(destination)
    if dim is not None and stores.state_of(destination) == "finished":
        archive = Archive(destination, dim)
        labels_to_add(archive.raw, _storable(labels), dim, archive.name)
    else:
        stores.inspect(destination, options.get("overwrite", False), inputs)
    stores.try_writing(destination)
    return destination


def write_map(
    data: xr.Dataset,
    store: StoreLike,
    options: StoreOptions,
    inputs: Sequence[str],
    progress: bool,
    merged: Mapping[str, tuple[int, int]],
) -> xr.Dataset:
    """Write or append a map, and open the store. ``merged`` is as `merged_chunks` gave it."""
    destination, dim = check_destination(store, options, inputs, data), options.get("append_dim")
    data = _storable(data if dim is None else with_dim(data, dim))
    label = "Writing" if progress else None
    if dim is not None and stores.state_of(destination) == "finished":
        append(Archive(destination, dim), data, _fingerprint(data, ""), label)
    else:
        _create(*_laid_out(data, options, merged), destination, options, inputs, label)
    return _opened(destination)


def _opened(store: Store) -> xr.Dataset:
    """With dask keys of its own: xarray's would be those of whatever the store held before."""
    options: Attrs = {"consolidated": False if is_transactional(store) else None, "chunks": None}
    with contents.quietly():
        try:
            out = xr.open_zarr(contents.for_reading(store), decode_timedelta=DURATIONS, **options)
        except ValueError:  # times such as "months since" were written as they were given
            out = xr.open_zarr(contents.for_reading(store), decode_times=False, **options)
    for name, each in out.variables.items():
        if name not in out.indexes:
            chunks = each.encoding.get("preferred_chunks", {})
            each.data = each.chunk(chunks, name=f"xrbk-stored-{uuid.uuid4().hex}").data
    return out


def _create(
    data: xr.Dataset,
    encoding: Attrs,
    destination: Store,
    options: StoreOptions,
    inputs: Sequence[str],
    label: str | None,
) -> None:
    fingerprint, names = _fingerprint(data, repr(encoding)), list(map(str, data.variables))
    with stores.publishing(
        destination, options.get("overwrite", False), fingerprint, names, inputs
    ) as draft:
        with contents.quietly():
            data.to_zarr(
                draft.outline, compute=False, consolidated=not is_transactional(destination),
                encoding=encoding, zarr_format=_format(options),
            )  # fmt: skip
        blocks = [
            block for name in encoding for block in blocks_of(draft.array(name), data[name].data)
        ]
        write_blocks(draft.store, blocks, label, suits_waves(data), listed=True)


def _format(options: StoreOptions) -> Literal[2, 3]:
    return 2 if options.get("zarr_format") == 2 else 3


def _storable(data: xr.Dataset) -> xr.Dataset:
    """The map as Zarr can hold it: packed, with stacked indexes spread out and objects as text."""
    for name in geometries(data):
        own = data.variables[name]
        text = np.array([getattr(shape, "wkt", "") for shape in np.ravel(own.values)], object)
        data = data.drop_vars([name]).assign_coords({name: (own.dims, text.reshape(own.shape))})
    stacked = [dim for dim in data.dims if getattr(data.indexes.get(dim), "nlevels", 1) > 1]
    data = data.reset_index(stacked)
    for name, own in data.coords.variables.items():
        if own.dtype == object and not _is_plain(own.values):
            text = np.array([*map(_as_text, own.values.flat)], object).reshape(own.shape)
            data = data.assign_coords({name: (own.dims, text, own.attrs)})
    data = data.assign({name: packed(each.variable) for name, each in data.data_vars.items()})
    return data.copy()


def _is_plain(objects: Array) -> bool:
    """Whether xarray can encode them: all text, all numbers or all dates."""
    kinds = (str, bytes, numbers.Real, datetime)
    return all(hasattr(each, "calendar") for each in objects.flat) or any(
        all(isinstance(each, kind) for each in objects.flat) for kind in kinds
    )


def _as_text(item: object) -> str:
    if item is None or isinstance(item, str):
        return item or ""
    return json.dumps(
        item,
        default=lambda odd: sorted(odd, key=repr) if isinstance(odd, set | frozenset) else str(odd),
    )


def _fingerprint(data: xr.Dataset, encoding: str) -> str:
    return tokenize(
        [(name, v.dims, _identity(v), v.attrs) for name, v in data.variables.items()], encoding
    )


def _identity(variable: xr.Variable) -> object:
    if variable.chunks is not None:
        return variable.data.name
    return repr(variable.values.tolist()) if variable.dtype == object else variable.values


def _laid_out(
    data: xr.Dataset, options: StoreOptions, merged: Mapping[str, tuple[int, int]]
) -> tuple[xr.Dataset, Attrs]:
    """Chunk the data so that one task owns each stored object, and give the matching encoding."""
    if (along := options.get("append_dim")) is not None:
        growing = {k: roomy(v) for k, v in data.coords.variables.items() if v.dims == (along,)}
        data = data.assign_coords(growing)
        for name, each in growing.items():
            data.variables[name].encoding = each.encoding | {"chunks": (_LABELS_TO_A_CHUNK,)}
    inner = {
        dim: max(sizes) for v in data.data_vars.values() for dim, sizes in v.chunksizes.items()
    }
    spanned = {dim: after for dim, (_, after) in merged.items() if inner.get(dim) == after}
    inner |= {dim: merged[dim][0] for dim in spanned}
    chunks, shards = dict(options.get("chunks") or {}), dict(options.get("shards") or {})
    for dim, size in (*chunks.items(), *shards.items()):
        one_of("A dim in chunks= or shards", dim, data.dims)
        whole(f"The size of {dim!r} in chunks= or shards", size, 1)
    inner |= {dim: min(size, inner.get(dim, size)) for dim, size in shards.items()} | chunks
    if uneven := [dim for dim, size in shards.items() if size % inner[dim]]:
        raise ValueError(
            f"A shard of {shards[uneven[0]]} along {uneven[0]!r} is no multiple of the chunk, "
            f"{inner[uneven[0]]}. Pass chunks= that divide shards=."
        )
    encoding: dict[Hashable, dict[str, object]] = {}
    for name, variable in data.variables.items():
        if variable.chunks is None:
            continue
        if variable.dtype.kind not in "fiu" or not variable.ndim or not variable.size:
            variable.load()  # these need xarray's own encoders
            continue
        own = tuple(inner.get(dim, max(variable.chunksizes[dim])) for dim in variable.dims)
        outer = tuple(
            shards.get(str(dim), size) for dim, size in zip(variable.dims, own, strict=True)
        )
        tasks = tuple(
            size * math.ceil(spanned.get(str(dim), size) / size)
            for dim, size in zip(variable.dims, outer, strict=True)
        )
        variable.data = da.rechunk(variable.data, tasks, method="tasks")
        encoding[name] = {"chunks": own, "compressors": options.get("compressors", _blosc(options))}
        if shards:
            encoding[name]["shards"] = outer
    return data, encoding


def _blosc(options: StoreOptions) -> CompressorsLike:
    if options.get("zarr_format") == 2:
        return [{"id": "blosc", "cname": "lz4", "clevel": 5, "shuffle": 1}]
    return [BloscCodec(cname="lz4", clevel=5, shuffle="shuffle")]
