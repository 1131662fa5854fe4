"""Adding slices to a finished map.

The new chunks lie beyond the arrays' ends, where no reader looks, until the metadata say so. A
marker records how the archive stood and what is being added, so that a repeat can resume, and so
that metadata which were only half put can be taken back.
"""

from __future__ import annotations

import json
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np
import xarray as xr
import zarr
from dask.base import tokenize
from zarr.abc.store import Store
from zarr.core.buffer import default_buffer_prototype
from zarr.storage import ZipStore

from xrbk._support import Array, Attrs, cached
from xrbk.io.storage import contents, stores
from xrbk.io.storage.addresses import address, is_transactional
from xrbk.io.storage.contents import ZarrArray
from xrbk.io.writing.chunks import Block, blocks_of, suits_waves, write_blocks
from xrbk.io.writing.fitting_on import labels_to_add, require_same_variables

_MARKER = "xrbk-appending.json"


def require_appendable(store: Store) -> None:
    """Ask before anything else, since opening a zip file for writing empties it."""
    inner = Path(store.path) if isinstance(store, ZipStore) else None
    if not store.supports_deletes and (
        inner.exists() and inner.stat().st_size if inner else contents.top_level(store)
    ):
        raise ValueError(
            f"A {type(store).__name__} cannot replace its metadata, so nothing can be appended to "
            f"{address(store)}. Keep the archive in a folder or an object store."
        )


class Archive:
    """An archive as its arrays have it. Consolidated metadata may be out of date."""

    def __init__(self, store: Store, dim: str) -> None:
        self.store, self.dim, self.name = store, dim, address(store)
        with contents.quietly():
            group = zarr.open_group(store, mode="r", use_consolidated=False)
            self.arrays = dict(group.arrays())
        if dim not in self.arrays or _dims(self.arrays[dim]) != (dim,):
            raise ValueError(
                f"{self.name} has no labelled dim {dim!r} to append along. Start an archive by "
                f"writing its first map with append_dim={dim!r}."
            )
        self.growing = [name for name, each in self.arrays.items() if dim in _dims(each)]
        marker = None if is_transactional(store) else contents.read(store, _MARKER)
        self.marker = json.loads(marker or b"null")
        self._labels = np.asarray(self.arrays[dim][:])
        self.length = self._whole_length()

    @cached
    def raw(self) -> xr.Dataset:
        """Undecoded, and lazy but for the labels."""
        with contents.quietly():
            opened = xr.backends.ZarrStore.open_group(self.store, mode="r", consolidated=False)
            variables = dict(opened.get_variables())
        cut = {self.dim: slice(self.length)}
        return xr.Dataset(
            {name: each.isel(cut, missing_dims="ignore") for name, each in variables.items()}
            | {self.dim: (self.dim, self._labels[: self.length], variables[self.dim].attrs)}
        )

    def lengths(self) -> set[int]:
        return {self.arrays[k].shape[_dims(self.arrays[k]).index(self.dim)] for k in self.growing}

    def state(self) -> str:
        return _digest(self._labels[: self.length])

    def _whole_length(self) -> int:
        """Without what an append had half published when it was cut short."""
        lengths, marker = self.lengths(), self.marker
        if isinstance(marker, dict) and marker["publishing"]:
            start, stop = marker["start"], marker["stop"]
            added = len(self._labels) == start or _digest(self._labels[start:]) == marker["added"]
            if lengths <= {start, stop} and added and self.consolidated_length() == start:
                return start
        if len(lengths) > 1 and not isinstance(marker, str):  # which is an older release's
            raise ValueError(
                f"The arrays of {self.name} differ in length along {self.dim!r}. Let its other "
                f"writer finish, or resize them all to {min(lengths)}."
            )
        return min(lengths)

    def consolidated_length(self) -> int | None:
        with contents.quietly():
            listed = zarr.open_group(self.store, mode="r").metadata.consolidated_metadata
        return getattr(listed and listed.metadata.get(self.dim), "shape", [None])[0]

    def resized(self, name: str, length: int) -> ZarrArray:
        """A handle on one of the growing arrays, whatever its stored metadata say."""
        array = self.arrays[name]
        shape = [
            length if d == self.dim else n for d, n in zip(_dims(array), array.shape, strict=True)
        ]
        return stores.handle(self.store, name, replace(array.metadata, shape=tuple(shape)))

    def publish(self, length: int) -> None:
        """Set the arrays' length. Most readers go by the consolidated metadata, which come last."""
        for name in self.growing:
            metadata = self.resized(name, length).metadata
            documents: Attrs = metadata.to_buffer_dict(default_buffer_prototype())
            for key in documents.keys() - {".zattrs"}:
                contents.put(self.store, f"{name}/{key}", documents[key].to_bytes())
        if not is_transactional(self.store):
            with contents.quietly():
                zarr.consolidate_metadata(self.store)


def _dims(array: ZarrArray) -> tuple[str, ...]:
    named = getattr(array.metadata, "dimension_names", None) or array.attrs.get("_ARRAY_DIMENSIONS")
    return tuple(map(str, named)) if isinstance(named, list | tuple) else ()


def _digest(labels: Array) -> str:
    return tokenize(repr(labels.tolist()))


def append(archive: Archive, data: xr.Dataset, fingerprint: str, label: str | None) -> None:
    """Add a map that is ready for storing. A failure leaves the archive as it was."""
    store, dim, start = archive.store, archive.dim, archive.length
    require_same_variables(archive.raw, data, dim, archive.name)
    labels, stop = labels_to_add(archive.raw, data, dim, archive.name), start + data.sizes[dim]
    arrays, blocks = {name: archive.resized(name, stop) for name in archive.growing}, []
    for name in map(str, data.data_vars):
        blocks += _beyond_the_end(data.variables[name], arrays[name], dim, start)

    def write() -> None:
        write_blocks(store, blocks, label, suits_waves(data))
        for name, values in labels.items():
            axis = _dims(arrays[name]).index(dim)
            arrays[name][(*[slice(None)] * axis, slice(start, None))] = values

    if is_transactional(store):
        shared = [key for block in blocks if not block.fresh for key in block.keys]
        documents = [f"{name}/zarr.json" for name in archive.growing]
        with stores.undone_on_failure(store, [*documents, *shared]):
            archive.publish(stop)  # it takes no chunk beyond an array's end, and shows nothing yet
            contents.delete(store, contents.existing(store, _fresh_keys(blocks)))
            write()
        return
    marker = {"map": fingerprint, "start": start, "stop": stop, "before": archive.state()}
    marker |= {"added": _digest(labels[dim]), "publishing": False}
    if archive.lengths() != {start} or archive.consolidated_length() != start:
        archive.publish(start)
    if archive.marker not in (marker, marker | {"publishing": True}):
        contents.delete(store, [_MARKER])
        contents.delete(store, contents.existing(store, _fresh_keys(blocks)))
    contents.put(store, _MARKER, json.dumps(marker).encode())
    write()
    if (now := Archive(store, dim)).length != start or now.marker != marker:
        raise OSError(
            f"Another writer has appended to {archive.name} meanwhile, and the two may have mixed "
            f"from position {start}. Check those slices, and let one writer append at a time."
        )
    contents.put(store, _MARKER, json.dumps(marker | {"publishing": True}).encode())
    try:
        archive.publish(stop)
    except BaseException:
        with suppress(Exception):  # else the next append takes it back
            archive.publish(start)
        raise
    with suppress(OSError):  # the slices are there, and the marker no longer matches
        contents.delete(store, [_MARKER])


def _fresh_keys(blocks: Sequence[Block]) -> list[str]:
    return [key for block in blocks if block.fresh for key in block.keys]


def _beyond_the_end(variable: xr.Variable, array: ZarrArray, dim: str, start: int) -> list[Block]:
    """A variable's blocks, cut as the array's stored objects are."""
    variable = variable.transpose(*_dims(array))
    chunks = dict(zip(variable.dims, array.shards or array.chunks, strict=True))
    step, count = chunks[dim], variable.sizes[dim]
    ends = [0, *range(step - start % step, count, step), count]
    lazy = variable.chunk({**chunks, dim: tuple(np.diff(ends).tolist())}).data
    return list(blocks_of(array, lazy, tuple(start * (each == dim) for each in variable.dims)))
