"""This module appends slices to an *archive*: a stored map that grows along one dim.

An append has two phases. First the new chunks are written beyond the arrays' ends, where no reader
looks. Then they are *published*: each array's metadata get the new length, and last of all the
consolidated metadata, which most readers go by.

Throughout, the store holds a *marker*, a JSON file with these keys:

- "map": a fingerprint of what is being added, so that a repeat of the same append can resume.
- "start" and "stop": the archive's length before and after.
- "before" and "added": digests of the old labels and of the new ones.
- "publishing": whether the second phase has begun. If a crash cuts that short, the next append
  takes it back.

An Icechunk session needs no marker, since readers see nothing until the user commits.
"""

from __future__ import annotations

import json
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from dask.base import tokenize
from zarr.abc.store import Store
from zarr.storage import ZipStore

from xrbk._support import Array, Attrs, cached
from xrbk.io.storage import contents, stores
from xrbk.io.storage.addresses import address, is_transactional
from xrbk.io.storage.zarr_internals import (
    ZarrArray,
    array_like,
    dims_of,
    format_of,
    metadata_document,
)
from xrbk.io.writing.chunks import Block, blocks_of, suits_waves, write_blocks
from xrbk.io.writing.compatibility import labels_to_add, require_same_variables
from xrbk.io.writing.packing import recoded

_MARKER = "xrbk-appending.json"
_ARRAY_METADATA_FILE = {2: ".zarray", 3: "zarr.json"}  # by Zarr format


def require_appendable(store: Store) -> None:
    """Refuse a store that has content but cannot replace a key, such as a zip file.

    This must be asked before the store is opened, since opening a zip file to write empties it.
    """
    if store.supports_deletes:
        return
    if isinstance(store, ZipStore):
        path = Path(store.path)
        has_content = path.exists() and path.stat().st_size > 0
    else:
        has_content = bool(contents.top_level(store))
    if has_content:
        raise ValueError(
            f"A {type(store).__name__} cannot replace its metadata, so nothing can be appended to "
            f"{address(store)}. Keep the archive in a folder or an object store."
        )


@dataclass(frozen=True, eq=False)
class Archive:
    """An Archive is a stored map as it stood when it was opened.

    It goes by each array's own metadata, since another writer may have left the consolidated
    metadata out of date.
    """

    store: Store
    dim: str  # along which it grows
    backend: xr.backends.ZarrStore  # xarray's view of the group
    arrays: Mapping[str, ZarrArray]
    labels: Array  # along ``dim`` as they are stored, with any that were only half published
    marker: Any  # None if there is none; a dict; or a text, from an older release of xrbk

    @classmethod
    def open(cls, store: Store, dim: str) -> Archive:
        """Open the archive in a store. Only its metadata, labels and marker are read."""
        with contents.quietly():
            backend = xr.backends.ZarrStore.open_group(store, mode="r", consolidated=False)
            arrays = dict(backend.arrays())
        if dim not in arrays or dims_of(arrays[dim]) != (dim,):
            raise ValueError(
                f"{address(store)} has no labelled dim {dim!r} to append along. Start an archive "
                f"by writing its first map with append_dim={dim!r}."
            )
        marker = _read_marker(store)
        return cls(store, dim, backend, arrays, np.asarray(arrays[dim][:]), marker)

    @property
    def name(self) -> str:
        return address(self.store)

    @cached
    def growing_axes(self) -> dict[str, int]:
        """The position of the growing dim, for each array that has it."""
        return {
            name: dims_of(array).index(self.dim)
            for name, array in self.arrays.items()
            if self.dim in dims_of(array)
        }

    @cached
    def array_lengths(self) -> set[int]:
        """The lengths of the growing arrays. In a sound archive there is just one."""
        return {self.arrays[name].shape[axis] for name, axis in self.growing_axes.items()}

    @cached
    def length(self) -> int:
        """The number of slices, without those of an append that was only half published."""
        if self._is_half_published():
            return int(self.marker["start"])
        lengths = self.array_lengths
        crashed_in_older_release = isinstance(self.marker, str)
        if len(lengths) > 1 and not crashed_in_older_release:
            raise ValueError(
                f"The arrays of {self.name} differ in length along {self.dim!r}. Let its other "
                f"writer finish, or resize them all to {min(lengths)}."
            )
        return min(lengths)

    def _is_half_published(self) -> bool:
        """Return whether the marker's append stopped while publishing, and nothing came after."""
        marker = self.marker
        if not isinstance(marker, dict) or not marker["publishing"]:
            return False
        start = marker["start"]
        if not self.array_lengths <= {start, marker["stop"]}:
            return False
        if len(self.labels) != start and _digest(self.labels[start:]) != marker["added"]:
            return False  # those slices are another writer's
        return bool(self.consolidated_length() == start)

    @cached
    def raw(self) -> xr.Dataset:
        """The archive's `length` slices, undecoded, and lazy but for the labels."""
        with contents.quietly():
            stored = dict(self.backend.get_variables())
        whole_slices = {self.dim: slice(self.length)}
        variables = {
            name: variable.isel(whole_slices, missing_dims="ignore")
            for name, variable in stored.items()
        }
        labels = self.labels[: self.length]
        variables[self.dim] = xr.Variable([self.dim], labels, stored[self.dim].attrs)
        return xr.Dataset(variables)

    @property
    def zarr_format(self) -> int:
        return format_of(self.arrays[self.dim])

    @property
    def metadata_file(self) -> str:
        """The name of the file, in each array's folder, that holds its shape."""
        return _ARRAY_METADATA_FILE[self.zarr_format]

    def consolidated_length(self) -> int | None:
        """Read the length that the consolidated metadata give now, or None if they give none."""
        if self.zarr_format == 3:
            consolidated = _read_json(self.store, "zarr.json").get("consolidated_metadata") or {}
            entry = self.dim
        else:
            consolidated = _read_json(self.store, ".zmetadata")
            entry = f"{self.dim}/.zarray"
        labels_metadata = consolidated.get("metadata", {}).get(entry)
        return labels_metadata["shape"][0] if labels_metadata else None

    def _stored_metadata(self, name: str) -> Attrs:
        """Read an array's metadata as they are in the store now, or {} if it has gone."""
        return _read_json(self.store, f"{name}/{self.metadata_file}")

    def has_length_now(self, length: int) -> bool:
        """Return whether every growing array has this length in the store at this moment."""
        for name, axis in self.growing_axes.items():
            metadata = self._stored_metadata(name)
            if not metadata or metadata["shape"][axis] != length:
                return False
        return True

    def is_up_to_date(self) -> bool:
        """Return whether the growing arrays, the labels and the marker are still as when opened."""
        for name in self.growing_axes:
            as_opened = json.loads(metadata_document(self.arrays[name], self.metadata_file))
            if self._stored_metadata(name) != as_opened:
                return False
        labels = np.asarray(self.arrays[self.dim][:])
        return _digest(labels) == _digest(self.labels) and _read_marker(self.store) == self.marker

    def resized(self, name: str, length: int) -> ZarrArray:
        """Return a growing array with another length, without changing its stored metadata."""
        array = self.arrays[name]
        shape = list(array.shape)
        shape[self.growing_axes[name]] = length
        return array_like(array, self.store, name, tuple(shape))

    def publish(self, length: int) -> None:
        """Store a length in the metadata of each growing array, and then consolidate them."""
        for name in self.growing_axes:
            document = metadata_document(self.resized(name, length), self.metadata_file)
            contents.put(self.store, f"{name}/{self.metadata_file}", document)
        if not is_transactional(self.store):
            contents.consolidate(self.store)


def append(archive: Archive, data: xr.Dataset, fingerprint: str, label: str | None) -> None:
    """Append a map that is ready for storing. A failure leaves the archive as it was.

    ``fingerprint`` identifies the map, and ``label`` heads a line of progress, if one is wanted.
    """
    dim = archive.dim
    require_same_variables(archive.raw, data, dim, archive.name)
    new_labels = labels_to_add(archive.raw, data, dim, archive.name)
    start = archive.length
    stop = start + data.sizes[dim]
    grown_arrays = {name: archive.resized(name, stop) for name in archive.growing_axes}
    blocks = []
    for name in map(str, data.data_vars):
        what = f"{name!r} in {archive.name}"
        variable = recoded(data.variables[name], archive.raw.variables[name], what)
        blocks += _blocks_beyond_the_end(variable, grown_arrays[name], dim, start)

    def write_slices() -> None:
        write_blocks(archive.store, blocks, label, suits_waves(data))
        for name, values in new_labels.items():
            earlier_axes = (slice(None),) * archive.growing_axes[name]
            grown_arrays[name][(*earlier_axes, slice(start, None))] = values

    if is_transactional(archive.store):
        _append_in_session(archive, stop, blocks, write_slices)
        return
    marker = {
        "map": fingerprint,
        "start": start,
        "stop": stop,
        "before": _digest(archive.labels[:start]),
        "added": _digest(new_labels[dim]),
        "publishing": False,
    }
    _start_or_resume(archive, marker, blocks)
    write_slices()
    if not archive.has_length_now(start) or _read_marker(archive.store) != marker:
        raise OSError(
            f"Another writer has appended to {archive.name} meanwhile, and the two may have mixed "
            f"from position {start}. Check those slices, and let one writer append at a time."
        )
    _publish_or_take_back(archive, marker)


def _append_in_session(
    archive: Archive, stop: int, blocks: Sequence[Block], write_slices: Callable[[], None]
) -> None:
    """Append in an Icechunk session, and leave the session as it was if that fails."""
    metadata_keys = [f"{name}/{archive.metadata_file}" for name in archive.growing_axes]
    shared_chunk_keys = [key for block in blocks if block.shares_chunks for key in block.keys]
    with stores.undone_on_failure(archive.store, [*metadata_keys, *shared_chunk_keys]):
        # Icechunk takes no chunk beyond an array's end, so here the metadata come first.
        archive.publish(stop)
        _delete_leftover_chunks(archive.store, blocks)
        write_slices()


def _start_or_resume(archive: Archive, marker: dict[str, Any], blocks: Sequence[Block]) -> None:
    """Clear up after any earlier append, keeping its chunks only if it added the same map."""
    start = marker["start"]
    if archive.array_lengths != {start} or archive.consolidated_length() != start:
        archive.publish(start)
    is_same_append = archive.marker in (marker, marker | {"publishing": True})
    if not is_same_append:
        # The old marker goes first, so that it never vouches for chunks that are partly deleted.
        contents.delete(archive.store, [_MARKER])
        _delete_leftover_chunks(archive.store, blocks)
    _write_marker(archive.store, marker)


def _publish_or_take_back(archive: Archive, marker: dict[str, Any]) -> None:
    """Show the new slices to readers, or restore the old length if that fails."""
    _write_marker(archive.store, marker | {"publishing": True})
    try:
        archive.publish(marker["stop"])
    except BaseException:
        with suppress(Exception):  # if this fails too, the next append takes it back
            archive.publish(marker["start"])
        raise
    with suppress(OSError):  # the slices are there, and a marker that stays will match nothing
        contents.delete(archive.store, [_MARKER])


def _delete_leftover_chunks(store: Store, blocks: Sequence[Block]) -> None:
    """Delete old chunks beyond the archive's end, which would pass for finished blocks."""
    keys = [key for block in blocks if not block.shares_chunks for key in block.keys]
    contents.delete(store, contents.existing(store, keys))


def _blocks_beyond_the_end(
    variable: xr.Variable, array: ZarrArray, dim: str, start: int
) -> list[Block]:
    """Cut a variable into blocks that match the array's stored chunks, from ``start`` onwards."""
    variable = variable.transpose(*dims_of(array))
    chunks = dict(zip(variable.dims, array.shards or array.chunks, strict=True))
    chunk_length = chunks[dim]
    slice_count = variable.sizes[dim]
    # The first block fills whatever room the archive's last chunk has left.
    room = chunk_length - start % chunk_length
    edges = [0, *range(room, slice_count, chunk_length), slice_count]
    lazy = variable.chunk({**chunks, dim: tuple(np.diff(edges).tolist())}).data
    offsets = tuple(start if name == dim else 0 for name in variable.dims)
    return list(blocks_of(array, lazy, offsets))


def _digest(labels: Array) -> str:
    """Return a checksum of some labels, whatever their type."""
    return tokenize(repr(labels.tolist()))


def _read_json(store: Store, key: str) -> Attrs:
    """Return the JSON object under a key, or {} if there is no such key."""
    content = contents.read(store, key)
    return json.loads(content) if content else {}


def _read_marker(store: Store) -> Any:
    """Return the marker of an unfinished append, or None if there is none."""
    if is_transactional(store):
        return None
    content = contents.read(store, _MARKER)
    return json.loads(content) if content else None


def _write_marker(store: Store, marker: Attrs) -> None:
    """Record in the store that an append is under way."""
    contents.put(store, _MARKER, json.dumps(marker).encode())
