"""Adding slices to a finished map.

The new chunks lie beyond the arrays' ends, where no reader looks, until the metadata say so.
"""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr
import zarr
from zarr.abc.store import Store
from zarr.core.buffer import default_buffer_prototype

from xrbk._support import Array, Attrs
from xrbk.io.reading import crs
from xrbk.io.storage import contents, stores
from xrbk.io.storage.addresses import address, is_transactional
from xrbk.io.storage.contents import ZarrArray

_MARKER = "xrbk-appending.json"


def with_dim(data: xr.Dataset, dim: str) -> xr.Dataset:
    """A scalar coordinate becomes a dim of length one."""
    if dim not in data.coords:
        raise ValueError(
            f"append_dim={dim!r} needs labels, and the map has no such coordinate. Give the data "
            f"one, as in ds.assign_coords({dim}=...)."
        )
    if dim not in data.dims:
        encoding = data[dim].encoding
        data = data.expand_dims(dim)
        data[dim].encoding = encoding
    if not data.indexes[dim].is_unique:
        raise ValueError(f"The map repeats labels along {dim!r}. Drop the repeats first.")
    return data


def check(store: Store, data: xr.Dataset, dim: str) -> xr.Dataset:
    """The archive, if the data fit on to it. They may be just the coordinates of a map."""
    archive, name = _open(store, dim), address(store)
    if data.data_vars and _layout(archive, dim) != _layout(data, dim):
        raise ValueError(
            f"{name} holds {_layout(archive, dim)}, and this map {_layout(data, dim)}. "
            "Use the archive's variable, target and options."
        )
    for label, own in data.coords.variables.items():
        if own.ndim and dim not in own.dims and not _same(own, archive.variables.get(label)):
            raise ValueError(
                f"{name} is on another grid: its {label!r} differs. Use the archive as the target."
            )
    if data.data_vars and not crs.same(*(crs.grid_mapping(each, None) for each in (archive, data))):
        raise ValueError(
            f"{name} is on another grid: its CRS differs. Use the archive as the target."
        )
    labels = _encoded(data.variables[dim], archive.variables[dim], dim, name)
    there = np.isin(labels, _encoded(archive.variables[dim], archive.variables[dim], dim, name))
    if there.any():
        raise ValueError(
            f"{name} already has {dim}={data[dim].values[there][0]}. Leave that slice out, or "
            "write the archive anew."
        )
    return archive


def _layout(data: xr.Dataset, dim: str) -> dict[Hashable, object]:
    return {
        name: ({d: None if d == dim else n for d, n in each.sizes.items()}, each.attrs.get("units"))
        for name, each in data.variables.items()
        if dim in each.dims and name != dim
    }


def _same(one: xr.Variable, two: xr.Variable | None) -> bool:
    if two is None or one.sizes != two.sizes:
        return False
    two = two.transpose(*one.dims)
    if one.dtype.kind != "f":
        return bool((one.values == two.values).all())
    slack = 1e-7 * float(abs(one).max())
    return bool(((abs(one - two) <= slack) | (one.isnull() & two.isnull())).all())


def _open(store: Store, dim: str) -> xr.Dataset:
    """As it was before any append that was cut short."""
    with contents.quietly():
        consolidated = zarr.open_group(store, mode="r").metadata.consolidated_metadata is not None
        options: Attrs = {"consolidated": consolidated, "decode_timedelta": False}
        try:
            archive = xr.open_zarr(store, **options)
        except ValueError as error:
            raise ValueError(f"{address(store)} does not open as a map: {error}") from error
    if dim not in archive.indexes:
        raise ValueError(
            f"{address(store)} has no labelled dim {dim!r} to append along. Start an archive by "
            f"writing its first map with append_dim={dim!r}."
        )
    return archive


def _encoded(labels: xr.Variable, stored: xr.Variable, name: Hashable, where: str) -> Array:
    """As the archive holds such values; an error if that would change them."""
    kept = {key: stored.encoding[key] for key in ("units", "calendar") if key in stored.encoding}
    values, dtype = labels.values, np.dtype(stored.encoding.get("dtype", stored.dtype))
    if ("units" in kept) != (labels.dtype.kind == "M" or hasattr(values.flat[0], "calendar")):
        raise ValueError(f"{name!r} is a date in only one of {where} and this map. Convert it.")
    if kept:
        timed = xr.Variable(labels.dims, values, encoding=kept | {"dtype": np.dtype(float)})
        values = xr.coders.CFDatetimeCoder().encode(timed).values
    converted = values.astype(dtype)
    if dtype.kind != "f" and not (converted == values).all():
        raise ValueError(
            f"{where} keeps {name!r} as {dtype} {kept.get('units', '')}, which cannot hold "
            f"{labels.values[converted != values][0]}. Write it anew with a finer encoding."
        )
    return converted


class Extension:
    """The arrays of an archive, made longer for some new slices."""

    def __init__(self, store: Store, data: xr.Dataset, dim: str) -> None:
        self._store, self._dim, archive = store, dim, check(store, data, dim)
        self.start, self.arrays = archive.sizes[dim], dict[str, ZarrArray]()
        self.lazy, self._small = dict[str, xr.Variable](), dict[str, tuple[int, Array]]()
        for name, variable in data.variables.items():
            if dim not in variable.dims:
                continue
            stored = archive.variables[name]
            variable, shape = variable.transpose(*stored.dims), dict(stored.sizes)
            shape[dim] += data.sizes[dim]
            with contents.quietly():
                metadata: Any = zarr.open_array(store, path=str(name), mode="r").metadata
            array = stores.handle(store, str(name), replace(metadata, shape=tuple(shape.values())))
            self.arrays[str(name)] = array
            if variable.chunks is None or variable.dtype.kind != "f":
                self._small[str(name)] = (
                    stored.get_axis_num(dim),
                    _encoded(variable, stored, name, address(store)),
                )
            elif array.dtype.kind != "f" or {"scale_factor", "add_offset"} & stored.encoding.keys():
                raise ValueError(
                    f"{address(store)} packs {name!r}. Append to it with xarray's to_zarr."
                )
            else:
                self.lazy[str(name)] = self._on_stored_chunks(variable, array)

    def _on_stored_chunks(self, variable: xr.Variable, array: ZarrArray) -> xr.Variable:
        chunks: dict[Hashable, int] = dict(
            zip(variable.dims, array.shards or array.chunks, strict=True)
        )
        step, count = chunks[self._dim], variable.sizes[self._dim]
        ends = [0, *range(step - self.start % step, count, step), count]
        return variable.chunk({**chunks, self._dim: tuple(np.diff(ends).tolist())})

    def offsets(self, name: str) -> tuple[int, ...]:
        return tuple(self.start * (dim == self._dim) for dim in self.lazy[name].dims)

    def begin(self, fingerprint: str, fresh: set[str]) -> None:
        """Of the ``fresh`` keys, keep those that an attempt with this fingerprint has left."""
        if is_transactional(self._store):
            self._publish()  # it takes no chunk beyond an array's end, and shows nothing yet
        elif contents.read(self._store, _MARKER) != (marker := f'"{fingerprint}"'.encode()):
            contents.delete(self._store, fresh & contents.keys(self._store))
            contents.put(self._store, _MARKER, marker)

    def finish(self) -> None:
        for name, (axis, values) in self._small.items():
            self.arrays[name][(*[slice(None)] * axis, slice(self.start, None))] = values
        if not is_transactional(self._store):
            self._publish()
            with contents.quietly():
                zarr.consolidate_metadata(self._store)
            contents.delete(self._store, [_MARKER])

    def _publish(self) -> None:
        if not is_transactional(self._store):
            # Readers go by the consolidated metadata, which change in one put, and last.
            with contents.quietly():
                if zarr.open_group(self._store, mode="r").metadata.consolidated_metadata is None:
                    zarr.consolidate_metadata(self._store)
        for name, array in self.arrays.items():
            documents: Attrs = array.metadata.to_buffer_dict(default_buffer_prototype())
            for key, content in documents.items():
                contents.put(self._store, f"{name}/{key}", content.to_bytes())
