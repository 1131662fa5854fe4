"""This module is the entry point for writing a *map*, a lazy Dataset of results, to Zarr.

`check_destination` refuses a store that will not work, before any time is spent on a fit.
`write_map` then writes a new store chunk by chunk, or appends to an archive. Either can resume
where an earlier attempt stopped, which it recognises by a *fingerprint* of the map.
"""

from __future__ import annotations

import re
import uuid
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal, TypedDict

import dask.array as da
import xarray as xr
import zarr
from dask.base import tokenize
from zarr.abc.store import Store
from zarr.codecs import BloscCodec

from xrbk._support import Attrs, one_of, warn
from xrbk.blocks.holding import active_client
from xrbk.io.storage import contents, stores
from xrbk.io.storage.addresses import StoreLike, address, is_transactional, resolve
from xrbk.io.writing import layout
from xrbk.io.writing.archives import Archive, append, require_appendable
from xrbk.io.writing.chunks import (
    Block,
    MergedSizes,
    blocks_of,
    suits_waves,
    write_blocks,
    write_opening,
)
from xrbk.io.writing.compatibility import labels_to_add, with_dim
from xrbk.io.writing.exact import DURATION_CODER
from xrbk.io.writing.labels import plain_labels

# By the suffix of its files, another format's name and the call that writes a result in it.
_OTHER_FORMATS = {
    r"tiff?|geotiff?|gtiff?|cog": ("GeoTIFF", "result[name].rio.to_raster(path), from rioxarray"),
    r"nc[34]?|cdf|netcdf|h5|hdf5": ("netCDF", "result.to_netcdf(path)"),
}


class StoreOptions(TypedDict, total=False):
    """The user's options for writing, which `Model.write` documents."""

    overwrite: bool
    zarr_format: int
    chunks: Mapping[str, int]
    shards: Mapping[str, int]
    compressors: Any  # as zarr.create_array takes them
    storage_options: Attrs
    append_dim: str


@dataclass(frozen=True, eq=False)
class Destination:
    """A Destination is a store that has passed `check_destination`.

    Passing it on in place of the store spares opening its archive again.
    """

    store: Store
    archive: Archive | None  # None unless the map is to be appended to one that exists


def check_destination(
    store: StoreLike | Destination,
    options: StoreOptions,
    inputs: Sequence[str],
    labels: xr.Dataset,
    names: Sequence[Hashable] = (),
) -> Destination:
    """Raise now whatever `write_map` would, as far as it can be known before the map exists.

    ``labels`` holds the map's coordinates, and ``names`` are its variables'. ``inputs`` are the
    addresses that the data are read from, which must not be overwritten.
    """
    _check_format(options)
    _check_names([*names, *labels.variables])
    _check_compressors(options)
    if not isinstance(store, Destination):
        store = Destination(resolve(store, options.get("storage_options")), None)
        _warn_of_other_format(address(store.store))
    zarr_store = store.store
    if is_transactional(zarr_store) and (_zarr_format(options) == 2 or active_client()):
        raise ValueError(
            "Icechunk takes zarr_format=3, from this process. On a cluster, pass the lazy map to "
            "icechunk.xarray.to_icechunk()."
        )
    overwrite = options.get("overwrite", False)
    dim = options.get("append_dim")
    archive = None
    if dim is not None:
        if overwrite:
            raise ValueError(
                "append_dim= adds to a store and overwrite= replaces it. Pass one of them."
            )
        labels = with_dim(plain_labels(labels), dim)
        archive = _existing_archive(store, dim)
    if archive is None:
        stores.check_harmless(zarr_store, overwrite, inputs)
    else:
        # Only its errors are wanted here.
        labels_to_add(archive.raw, layout.storable(labels), archive.dim, archive.name)
    stores.try_writing(zarr_store)
    return Destination(zarr_store, archive)


def _warn_of_other_format(where: str) -> None:
    """Warn if a store's address ends as the name of a GeoTIFF or a netCDF file does."""
    for suffixes, (format_name, call) in _OTHER_FORMATS.items():
        if re.search(rf"\.({suffixes})/*$", where, re.IGNORECASE):
            warn(
                f"{where} is named like a {format_name} file, but will be a Zarr store. Name it "
                f".zarr, or leave the store out and write {format_name} with {call}."
            )


def _check_format(options: StoreOptions) -> None:
    """Refuse an unknown Zarr format, or shards in a format that has none."""
    one_of("zarr_format", options.get("zarr_format", 3), (2, 3))
    if options.get("shards") and _zarr_format(options) == 2:
        raise ValueError("shards= needs zarr_format=3.")


def is_storable_name(name: str) -> bool:
    """Return whether the name of a variable could be the name of its folder."""
    return not (re.search(r"[/\\]", name) or not name.strip(".") or name in contents.METADATA_FILES)


def _check_names(names: Iterable[Hashable]) -> None:
    """Refuse the name of a variable that could not be the name of its folder."""
    for name in map(str, names):
        if not is_storable_name(name):
            raise ValueError(f"Zarr cannot hold a variable named {name!r}. Rename it first.")


def _check_compressors(options: StoreOptions) -> None:
    """Refuse compressors that zarr does not accept, by trying them on an array in memory."""
    try:
        zarr.create_array(
            {},
            shape=(1,),
            dtype=float,
            zarr_format=_zarr_format(options),
            compressors=options.get("compressors"),
        )
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"compressors= must be Zarr codecs for this zarr_format: {error}"
        ) from error


def _existing_archive(destination: Destination, dim: str) -> Archive | None:
    """Return the archive at a destination, or None if one has yet to be started there."""
    require_appendable(destination.store)
    if stores.state_of(destination.store) != "finished":
        return None
    # A long fit may lie between two checks, during which another writer may have appended.
    if destination.archive is not None and destination.archive.is_up_to_date():
        return destination.archive
    return Archive.open(destination.store, dim)


def write_map(
    data: xr.Dataset,
    store: StoreLike | Destination,
    options: StoreOptions,
    inputs: Sequence[str],
    progress: bool,
    merged: MergedSizes,
) -> xr.Dataset:
    """Write or append a map, and return the whole store, opened lazily.

    ``merged`` tells which of the input's chunks `merged_chunks` joined for the computation.
    """
    destination = check_destination(store, options, inputs, data)
    dim = options.get("append_dim")
    if dim is not None:
        data = with_dim(plain_labels(data), dim)
    data = layout.storable(data)
    label = "Writing" if progress else None
    if destination.archive is None:
        _create(data, destination.store, options, merged, inputs, label)
    else:
        append(destination.archive, data, _fingerprint(data, ""), label)
    return _open_written(destination.store)


def _create(
    data: xr.Dataset,
    store: Store,
    options: StoreOptions,
    merged: MergedSizes,
    inputs: Sequence[str],
    label: str | None,
) -> None:
    """Write a storable map as a new store, or in place of an old one."""
    dim = options.get("append_dim")
    if dim is not None:
        data = layout.with_room_to_grow(data, dim)
    data, encoding = layout.chunked_for_storing(
        data,
        dict(options.get("chunks") or {}),
        dict(options.get("shards") or {}),
        options.get("compressors", _default_compressors(options)),
        merged,
    )
    overwrite = options.get("overwrite", False)
    fingerprint = _fingerprint(data, repr(encoding))
    names = list(map(str, data.variables))
    with stores.publishing(store, overwrite, fingerprint, names, inputs) as draft:
        # xarray writes the metadata and the variables in memory. The lazy ones are left to us.
        with contents.quietly():
            _with_stand_ins(data, encoding).to_zarr(
                draft.outline,
                compute=False,
                consolidated=not is_transactional(store),
                encoding=encoding,
                zarr_format=_zarr_format(options),
            )
        write_opening(draft.store, [(draft.array(name), data[name].data) for name in encoding])
        blocks: list[Block] = []
        for name in encoding:
            blocks += blocks_of(draft.array(name), data[name].data)
        write_blocks(draft.store, blocks, label, suits_waves(data), list_store=True)


def _with_stand_ins(data: xr.Dataset, names: Iterable[Hashable]) -> xr.Dataset:
    """Return a map with one empty chunk for each named variable, so that xarray plans no tasks."""
    outline = data.copy()
    for name in names:
        variable = outline.variables[name]
        variable.data = da.empty(variable.shape, dtype=variable.dtype, chunks=-1)
    return outline


def _open_written(store: Store) -> xr.Dataset:
    """Open a store lazily, under dask keys that have never been used.

    xarray would derive the keys from the store's path. They would then be those of whatever the
    store held before, and dask could answer with old chunks that it still has.
    """
    options: Attrs = {"consolidated": False if is_transactional(store) else None, "chunks": None}
    store = contents.for_reading(store)
    with contents.quietly():
        try:
            written = xr.open_zarr(store, decode_timedelta=DURATION_CODER, **options)
        except ValueError:  # times such as "months since" were written as they were given
            written = xr.open_zarr(store, decode_times=False, **options)
    for name, variable in written.variables.items():
        if name not in written.indexes:
            chunks = variable.encoding.get("preferred_chunks", {})
            variable.data = variable.chunk(chunks, name=f"xrbk-stored-{uuid.uuid4().hex}").data
    return written


def _zarr_format(options: StoreOptions) -> Literal[2, 3]:
    """Return the Zarr format to write, which is 3 by default."""
    return 2 if options.get("zarr_format") == 2 else 3


def _default_compressors(options: StoreOptions) -> list[object]:
    """Return Blosc with LZ4 and byte shuffling, as the chosen format spells it."""
    if _zarr_format(options) == 2:
        return [{"id": "blosc", "cname": "lz4", "clevel": 5, "shuffle": 1}]
    return [BloscCodec(cname="lz4", clevel=5, shuffle="shuffle")]


def _fingerprint(data: xr.Dataset, encoding: str) -> str:
    """Return a token that identifies a map and its encoding, without computing the map."""
    variables = [
        (name, variable.dims, _identity_of_values(variable), variable.attrs)
        for name, variable in data.variables.items()
    ]
    return tokenize(variables, encoding)


def _identity_of_values(variable: xr.Variable) -> object:
    """Return something that identifies a variable's values, and is the same in every process."""
    if variable.chunks is not None:
        return variable.data.name  # dask derives it from all that went into the array
    if variable.dtype == object:
        return repr(variable.values.tolist())
    return variable.values
