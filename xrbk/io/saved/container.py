"""This module writes and reads the container in which models and statistics are saved.

The container is a Zarr group. It holds named arrays, the *labels* (the coordinates of a batch of
fields), and the *content*: one JSON document that describes the rest. The content lists a *digest*,
or checksum, of each array and of the labels, and has a digest itself. So whatever is truncated or
altered is refused when it is read. The keys are described in docs/format.md.
"""

from __future__ import annotations

import hashlib
import json
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import xarray as xr
import zarr
from zarr.abc.store import Store
from zarr.storage import LocalStore

from xrbk._support import Array, Attrs
from xrbk.io.storage import contents, stores
from xrbk.io.storage.addresses import StoreLike, address, resolve
from xrbk.io.storage.contents import ZarrArray
from xrbk.io.writing.exact import time_encoding
from xrbk.io.writing.labels import (
    index_from_json,
    pandas_labels_to_json,
    plain_labels,
    stacked_dims,
)

FORMAT = 4
# Only these are read. Other codecs, such as numcodecs' pickle, could run code from the file.
_SAFE_CODECS = {"bytes", "zstd", "vlen-utf8"}
# 32 MB in double precision, which trades the number of files against their size. Set by judgement.
_VALUES_PER_CHUNK = 2**22
# Numeric labels are saved with these attributes renamed. Otherwise xarray would decode times that
# were given as numbers, and they would come back as dates.
_HIDDEN_ATTRS = {"units": "xrbk_units", "calendar": "xrbk_calendar"}
# A container's top-level folders. Only these are cleared after a save that never finished.
_FOLDERS = (
    "anomalies_*", "basis", "cells", "census", "domain", "history*", "labels", "links_*",
    "observations_*", "parameters", "pattern", "posterior_*", "rejected_*", "stage_*", "start",
    "sums_*",
)  # fmt: skip


def digest(*arrays: Array) -> str:
    """Return a checksum of the arrays' values, whatever their byte order and layout in memory."""
    checksum = hashlib.sha256()
    for array in arrays:
        little_endian = array.dtype.newbyteorder("<")
        checksum.update(np.ascontiguousarray(array, little_endian).reshape(-1).data)
    return checksum.hexdigest()[:32]


def _digest_of_json(content: Attrs) -> str:
    """Return a checksum of a JSON document, whatever the order of its keys."""
    text = json.dumps(content, sort_keys=True)
    return hashlib.sha256(text.encode()).hexdigest()[:32]


def _digest_of_labels(labels: xr.Dataset) -> str:
    """Return a checksum of the labels as text, since some, such as dates, are objects."""
    as_text = {
        str(name): list(map(str, variable.values.ravel()))
        for name, variable in labels.variables.items()
    }
    return _digest_of_json(as_text)


@dataclass
class Writer:
    """A Writer fills a container. It is made by `writing`, which also completes the container."""

    draft: stores.Draft
    content: dict[str, Any] = field(default_factory=dict)  # callers add what JSON can hold
    digests: dict[str, str] = field(default_factory=dict)  # by the name of the array

    def put(self, name: str, array: Array) -> None:
        """Save an array in chunks of whole rows, and record its digest."""
        array = np.asarray(array)
        row_shape = array.shape[1:]
        values_per_row = max(int(np.prod(row_shape)), 1)
        rows_per_chunk = min(len(array), _VALUES_PER_CHUNK // values_per_row)
        # Zarr allows no chunk of length zero, even in an empty array.
        chunks = tuple(max(length, 1) for length in (rows_per_chunk, *row_shape))
        zarr.create_array(
            self.draft.outline, name=name, shape=array.shape, dtype=array.dtype, chunks=chunks
        )
        if array.size:
            self.draft.array(name)[...] = array
        self.digests[name] = digest(array)

    def put_labels(self, labels: xr.Dataset) -> None:
        """Save a batch's coordinates in plain form, with what it takes to restore them."""
        self.content["stacked"] = stacked_dims(labels)
        in_pandas_types = pandas_labels_to_json(labels)
        if in_pandas_types:
            self.content["pandas_labels"] = in_pandas_types
        labels = plain_labels(labels).copy()
        for variable in labels.variables.values():
            variable.encoding = time_encoding(variable)
            if variable.dtype.kind in "fiu":
                variable.attrs = _with_keys_renamed(variable.attrs, _HIDDEN_ATTRS)
        labels.to_zarr(
            self.draft.outline, group="labels", mode="a", consolidated=False, zarr_format=3
        )
        # The digest is of the labels as they read back, which is what a reader can verify.
        self.digests["labels"] = _digest_of_labels(_open_labels(self.draft.outline))


def _open_labels(store: Store) -> xr.Dataset:
    """Load a container's labels, and give hidden attributes their names back."""
    labels = xr.open_zarr(store, group="labels", consolidated=False, chunks=None, zarr_format=3)
    original_names = {hidden: name for name, hidden in _HIDDEN_ATTRS.items()}
    for variable in labels.variables.values():
        variable.attrs = _with_keys_renamed(variable.attrs, original_names)
    return labels.load()


def _with_keys_renamed(attrs: Attrs, new_names: dict[str, str]) -> dict[str, Any]:
    """Return the attributes, with new names for those that have one."""
    return {new_names.get(name) or name: value for name, value in attrs.items()}


@contextmanager
def writing(
    store: StoreLike, overwrite: bool, storage_options: Attrs | None, inputs: tuple[str, ...]
) -> Iterator[Writer]:
    """Yield a `Writer`, and publish the container if the block ends without an error.

    ``inputs`` are the addresses that the data are read from, which must not be overwritten.
    """
    destination = resolve(store, storage_options)
    # A local container is replaced only once the new one is whole, so it may be the one being read.
    replaces_container = isinstance(destination, LocalStore) and _is_container(destination)
    protected = () if replaces_container else inputs
    with (
        stores.publishing(destination, overwrite, None, _FOLDERS, protected) as draft,
        contents.quietly(),
    ):
        writer = Writer(draft)
        group = zarr.create_group(draft.outline, zarr_format=3)
        yield writer
        # The round trip gives the content as a reader will see it, with lists for tuples.
        content = json.loads(json.dumps(writer.content | {"digests": writer.digests}))
        group.attrs.update(xrbk_format=FORMAT, xrbk=content, xrbk_digest=_digest_of_json(content))


def _is_container(store: LocalStore) -> bool:
    """Return whether a folder holds a saved model or saved statistics."""
    metadata = store.root / "zarr.json"
    return metadata.is_file() and b'"xrbk_format"' in metadata.read_bytes()


class Damaged(ValueError):
    """This error says that a container is incomplete, or has changed since it was saved."""

    def __init__(self, where: str, what: str) -> None:
        # Both stay in ``args``, so that the error can be pickled and sent back by a worker.
        super().__init__(where, what)

    def __str__(self) -> str:
        where, what = self.args
        return f"{where} is damaged or truncated ({what}). Copy it again, or fit and save anew."


@dataclass(frozen=True, eq=False)
class Reader:
    """A Reader gives the arrays and labels of a container, and verifies each as it is read."""

    store: Store
    content: Attrs
    token: str  # the content's digest, which identifies all that was saved
    version: int  # the format in which it was saved

    @classmethod
    def open(cls, store: StoreLike, storage_options: Attrs | None) -> Reader:
        """Open a container, verify its content, and check that no chunk is missing."""
        source = contents.for_reading(resolve(store, storage_options))
        where = address(source)
        attrs = _container_attrs(source, where)
        version = attrs["xrbk_format"]
        if version > FORMAT:
            raise ValueError(
                f"{where} has format {version}, and this xrbk reads up to {FORMAT}. Upgrade xrbk."
            )
        content = attrs.get("xrbk")
        if not isinstance(content, dict) or attrs.get("xrbk_digest") != _digest_of_json(content):
            raise Damaged(where, "its attributes fail their checksum")
        reader = cls(source, content, attrs["xrbk_digest"], version)
        for name in content["digests"].keys() - {"labels"}:
            with reader.checking(name):
                array = reader.array(name)
                if array.size and array.nchunks_initialized < array.nchunks:
                    raise ValueError
        return reader

    @contextmanager
    def checking(self, name: str) -> Iterator[None]:
        """Report any failure inside the block as damage to the named array."""
        try:
            yield
        except MemoryError:
            raise
        except Exception as error:  # each codec and store has its own
            raise Damaged(address(self.store), f"{name} is missing or altered") from error

    def array(self, name: str) -> ZarrArray:
        """Open an array without reading its values, provided that its codecs are safe."""
        metadata = json.loads(contents.read(self.store, f"{name}/zarr.json") or b"")
        codecs = {codec["name"] for codec in metadata["codecs"]}
        if not codecs <= _SAFE_CODECS:
            raise ValueError("It names a codec that xrbk never writes.")
        return zarr.open_array(self.store, path=name, mode="r", zarr_format=3)

    def __contains__(self, name: str) -> bool:
        return name in self.content["digests"]

    def get(self, name: str) -> Array:
        """Read an array, and verify it against its digest."""
        with self.checking(name):
            array = np.asarray(self.array(name)[...])
            if digest(array) != self.content["digests"][name]:
                raise ValueError("The checksum differs.")
        return array

    def labels(self) -> xr.Dataset:
        """Read and verify the batch's coordinates, and rebuild pandas' types and indexes."""
        with self.checking("labels"), contents.quietly():
            # xarray would run any codec, so each array's codecs are checked first.
            for key in contents.keys(self.store, "labels/"):
                if key.endswith("/zarr.json") and key != "labels/zarr.json":
                    self.array(key.removesuffix("/zarr.json"))
            labels = _open_labels(self.store)
            if _digest_of_labels(labels) != self.content["digests"]["labels"]:
                raise ValueError("The checksum differs.")
        for name, stored in self.content.get("pandas_labels", {}).items():
            plain = labels.variables[name]
            labels = labels.assign_coords(
                {name: (plain.dims, index_from_json(stored), plain.attrs)}
            )
        return labels.set_index(self.content["stacked"])


def _container_attrs(store: Store, where: str) -> Attrs:
    """Return the attributes of a finished container, or raise an error that says what is there."""
    if isinstance(store, LocalStore) and not store.root.exists():
        raise FileNotFoundError(f"There is nothing at {where}. Check the path.")
    not_a_container = ValueError(
        f"{where} is not a model or statistics saved by xrbk, or has lost its zarr.json. "
        "A map from write() opens with xarray.open_zarr()."
    )
    if isinstance(store, LocalStore) and not store.root.is_dir():
        raise not_a_container
    if stores.is_unfinished(store):
        raise Damaged(where, "its writing never finished")
    try:
        attrs: Attrs = zarr.open_group(store, mode="r", zarr_format=3, use_consolidated=False).attrs
    except FileNotFoundError:
        raise not_a_container from None
    except Exception as error:
        raise Damaged(where, "zarr.json is unreadable") from error
    if not isinstance(attrs.get("xrbk_format"), int):
        raise not_a_container
    return attrs
