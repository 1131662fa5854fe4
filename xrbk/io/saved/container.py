"""The saved container: JSON attributes and checksummed arrays in a Zarr group."""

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

FORMAT = 3
# Other codecs, such as numcodecs' pickle, could run code from the file.
_CODECS = {"bytes", "zstd", "vlen-utf8"}
_CHUNK = 2**22
_HIDDEN = {"units": "xrbk_units", "calendar": "xrbk_calendar"}
_FOLDERS = (
    "anomalies_*", "basis", "cells", "census", "history*", "labels", "links_*", "observations_*",
    "parameters", "pattern", "posterior_*", "rejected_*", "stage_*", "start", "sums_*",
)  # fmt: skip


def digest(*arrays: Array) -> str:
    total = hashlib.sha256()
    for array in arrays:
        total.update(np.ascontiguousarray(array, array.dtype.newbyteorder("<")).reshape(-1).data)
    return total.hexdigest()[:32]


def _digest_of_text(content: Attrs) -> str:
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()[:32]


def _digest_of_labels(labels: xr.Dataset) -> str:
    return _digest_of_text(
        {str(k): list(map(str, v.values.ravel())) for k, v in labels.variables.items()}
    )


@dataclass
class Writer:
    draft: stores.Draft
    content: dict[str, Any] = field(default_factory=dict)
    digests: dict[str, str] = field(default_factory=dict)

    def put(self, name: str, array: Array) -> None:
        array = np.asarray(array)
        width = max(int(np.prod(array.shape[1:])), 1)
        chunks = (max(min(len(array), _CHUNK // width), 1), *(max(n, 1) for n in array.shape[1:]))
        zarr.create_array(
            self.draft.outline, name=name, shape=array.shape, dtype=array.dtype, chunks=chunks
        )
        if array.size:
            self.draft.array(name)[...] = array
        self.digests[name] = digest(array)

    def put_labels(self, labels: xr.Dataset) -> None:
        stacked = [
            dim for dim, index in labels.indexes.items() if index.nlevels > 1 and dim in labels.dims
        ]
        self.content["stacked"] = {dim: list(labels.indexes[dim].names) for dim in stacked}
        labels = labels.reset_index(stacked).copy()
        for each in labels.variables.values():
            each.encoding = time_encoding(each)
            if each.dtype.kind in "fiu":  # or undecoded times would come back as dates
                each.attrs = {_HIDDEN.get(k, k): value for k, value in each.attrs.items()}
        labels.to_zarr(
            self.draft.outline, group="labels", mode="a", consolidated=False, zarr_format=3
        )
        self.digests["labels"] = _digest_of_labels(_open_labels(self.draft.outline))


def _open_labels(store: Store) -> xr.Dataset:
    labels = xr.open_zarr(store, group="labels", consolidated=False, chunks=None, zarr_format=3)
    shown = {hidden: key for key, hidden in _HIDDEN.items()}
    for each in labels.variables.values():
        each.attrs = {shown.get(key, key): value for key, value in each.attrs.items()}
    return labels.load()


@contextmanager
def writing(
    store: StoreLike, overwrite: bool, storage_options: Attrs | None, inputs: tuple[str, ...]
) -> Iterator[Writer]:
    destination = resolve(store, storage_options)
    # A local store is replaced only once the new one is whole, so it may be the one being read.
    protected = () if isinstance(destination, LocalStore) and _is_record(destination) else inputs
    with (
        stores.publishing(destination, overwrite, None, _FOLDERS, protected) as draft,
        contents.quietly(),
    ):
        writer = Writer(draft)
        group = zarr.create_group(draft.outline, zarr_format=3)
        yield writer
        content = json.loads(json.dumps(writer.content | {"digests": writer.digests}))
        group.attrs.update(xrbk_format=FORMAT, xrbk=content, xrbk_digest=_digest_of_text(content))


def _is_record(store: LocalStore) -> bool:
    root = store.root / "zarr.json"
    return root.is_file() and b'"xrbk_format"' in root.read_bytes()


class Damaged(ValueError):
    def __init__(self, where: str, what: str) -> None:
        super().__init__(where, what)

    def __str__(self) -> str:
        where, what = self.args
        return f"{where} is damaged or truncated ({what}). Copy it again, or fit and save anew."


@dataclass(frozen=True, eq=False)
class Reader:
    store: Store
    content: Attrs
    token: str
    version: int

    @classmethod
    def open(cls, store: StoreLike, storage_options: Attrs | None) -> Reader:
        source = contents.for_reading(resolve(store, storage_options))
        name = address(source)
        if isinstance(source, LocalStore) and not source.root.exists():
            raise FileNotFoundError(f"There is nothing at {name}. Check the path.")
        foreign = ValueError(
            f"{name} is not a model or statistics saved by xrbk, or has lost its zarr.json. "
            "A map from write() opens with xarray.open_zarr()."
        )
        if isinstance(source, LocalStore) and not source.root.is_dir():
            raise foreign
        if stores.is_unfinished(source):
            raise Damaged(name, "its writing never finished")
        try:
            attrs: Attrs = zarr.open_group(
                source, mode="r", zarr_format=3, use_consolidated=False
            ).attrs
        except FileNotFoundError:
            raise foreign from None
        except Exception as error:
            raise Damaged(name, "zarr.json is unreadable") from error
        if not isinstance(version := attrs.get("xrbk_format"), int):
            raise foreign
        if version > FORMAT:
            raise ValueError(
                f"{name} has format {version}, and this xrbk reads up to {FORMAT}. Upgrade xrbk."
            )
        content = attrs.get("xrbk")
        if not isinstance(content, dict) or attrs.get("xrbk_digest") != _digest_of_text(content):
            raise Damaged(name, "its attributes fail their checksum")
        reader = cls(source, content, attrs["xrbk_digest"], version)
        for array in content["digests"].keys() - {"labels"}:
            with reader.checking(array):
                opened = reader.array(array)
                if opened.size and opened.nchunks_initialized < opened.nchunks:
                    raise ValueError
        return reader

    @contextmanager
    def checking(self, name: str) -> Iterator[None]:
        try:
            yield
        except MemoryError:
            raise
        except Exception as error:  # each codec and store has its own
            raise Damaged(address(self.store), f"{name} is missing or altered") from error

    def array(self, name: str) -> ZarrArray:
        stored = json.loads(contents.read(self.store, f"{name}/zarr.json") or b"")
        if not {codec["name"] for codec in stored["codecs"]} <= _CODECS:
            raise ValueError("It names a codec that xrbk never writes.")
        return zarr.open_array(self.store, path=name, mode="r", zarr_format=3)

    def __contains__(self, name: str) -> bool:
        return name in self.content["digests"]

    def get(self, name: str) -> Array:
        with self.checking(name):
            array = np.asarray(self.array(name)[...])
            if digest(array) != self.content["digests"][name]:
                raise ValueError("The checksum differs.")
        return array

    def labels(self) -> xr.Dataset:
        with self.checking("labels"), contents.quietly():
            for key in contents.keys(self.store, "labels/"):
                if key.endswith("/zarr.json") and key != "labels/zarr.json":
                    self.array(key.removesuffix("/zarr.json"))
            labels = _open_labels(self.store)
            if _digest_of_labels(labels) != self.content["digests"]["labels"]:
                raise ValueError("The checksum differs.")
        return labels.set_index(self.content["stacked"])
