"""Whether a map may be added to an archive, so that it will read back as it is."""

from __future__ import annotations

from collections.abc import Hashable, Mapping

import numpy as np
import xarray as xr

from xrbk._support import Array, Attrs, warn
from xrbk.io.reading import crs, units
from xrbk.io.writing.exact import as_stored, decoded, equal
from xrbk.io.writing.packing import PACKING

_OF_A_CELL = 0.01  # how far two grids' coordinates may differ by rounding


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


def labels_to_add(archive: xr.Dataset, data: xr.Dataset, dim: str, where: str) -> dict[str, Array]:
    """The map's coordinates along ``dim`` as the raw ``archive`` would hold them.

    An error if they do not fit on to it, or if another coordinate differs from the archive's.
    """
    found, holders = {}, {*crs.holders(data), *crs.holders(archive)}
    for name, own in data.coords.variables.items():
        stored = archive.variables.get(name)
        if stored is not None and dim in stored.dims and set(own.dims) <= set(stored.dims):
            shaped = own.to_base_variable().set_dims({d: data.sizes[d] for d in stored.dims})
            found[str(name)] = as_stored(shaped.compute(), stored, name, where)
        elif name in holders or (stored is None and (dim in own.dims or not own.ndim)):
            continue
        elif stored is None or not _same(own.compute(), stored.compute(), name in data.indexes):
            raise ValueError(
                f"{where} is on another grid: its {name!r} differs. Use the archive as the target."
                if own.ndim and dim not in own.dims
                else f"{where} has one {name!r} for all its slices, and this map's differs. Drop "
                f"it, or start an archive in which it runs along {dim!r}."
            )
    if (there := np.isin(found[dim], archive.variables[dim].values)).any():
        raise ValueError(
            f"{where} already has {dim}={data[dim].values[there][0]}. Leave that slice out, or "
            "write the archive anew."
        )
    return found


def require_same_variables(archive: xr.Dataset, data: xr.Dataset, dim: str, where: str) -> None:
    """Refuse a map whose variables the raw ``archive`` lacks, or would round or misread."""
    ours = {name: each.variable for name, each in data.data_vars.items()}
    theirs = {
        name: each
        for name, each in archive.variables.items()
        if name not in data.coords and (dim in each.dims or name in ours)
    }
    if _layout(theirs, dim) != _layout(ours, dim) or any(dim not in v.dims for v in ours.values()):
        raise ValueError(
            f"{where} holds {_layout(theirs, dim)}, and this map {_layout(ours, dim)}. "
            "Use the archive's variable, target and options."
        )
    for name, own in ours.items():
        stored = theirs[name]
        stated = [each.attrs.get("units") for each in (own, stored)]
        if stated[0] != stated[1] and (None in stated or units.change(*stated) != (1, 0)):
            raise ValueError(
                f"{where} holds {name!r} in {stated[1]!r}, and this map in {stated[0]!r}. "
                "Convert it."
            )
        if _packing(own) != _packing(stored) or not np.can_cast(own.dtype, stored.dtype):
            raise ValueError(
                f"{where} holds {name!r} as {stored.dtype}{_packing(stored) or ''}, which would "
                f"change this map's {own.dtype}{_packing(own) or ''}. Pass the archive's dtype=, "
                "or append with xarray's to_zarr, which rounds."
            )
    if not crs.same(*(crs.grid_mapping(each, None) for each in (archive, data))):
        raise ValueError(
            f"{where} is on another grid: its CRS differs. Use the archive as the target."
        )
    if lost := [
        name for name in data.coords if name not in (*archive.variables, *crs.holders(data))
    ]:
        warn(f"{where} has no coordinate {lost[0]!r}, so this map's is left out.")


def _layout(variables: Mapping[Hashable, xr.Variable], dim: str) -> dict[Hashable, object]:
    return {
        name: {d: None if d == dim else n for d, n in each.sizes.items()}
        for name, each in variables.items()
    }


def _packing(variable: xr.Variable) -> Attrs:
    """A float's fill value is none, since a gap reads back as one whatever that is."""
    keys = ("scale_factor", "add_offset") if variable.dtype.kind == "f" else PACKING
    return {k: np.ravel(v).tolist()[0] for k, v in variable.attrs.items() if k in keys}


def _same(own: xr.Variable, raw: xr.Variable, axis: bool) -> bool:
    if own.sizes != raw.sizes:
        return False
    one, two = decoded(own), decoded(raw.transpose(*own.dims))
    if not {one.dtype.kind, two.dtype.kind} <= set("fiu"):
        return bool(equal(one.values, two.values).all())
    stated = one.attrs.get("units"), two.attrs.get("units")
    if None not in stated and units.change(*stated) != (1, 0):
        return False
    first, second = one.values.astype(float), two.values.astype(float)
    size = np.fmax.reduce(abs(first), axis=None, initial=0)
    rounded = np.float32 in (one.dtype, two.dtype) or first.size > 1
    slack = size * (2e-7 if rounded else 1e-12)
    if first.size > 1 and (axis or first.ndim > 1):
        steps = [abs(np.diff(first, axis=at)) for at in range(first.ndim)]
        cell = max(np.median(each[each > 0]) if (each > 0).any() else 0 for each in steps)
        slack = _OF_A_CELL * cell if cell else slack
    elif first.size > 1:  # points, whose cell is the room that each has
        slack = min(slack, _OF_A_CELL * np.ptp(first[np.isfinite(first)]) / np.sqrt(first.size))
    return bool(np.allclose(first, second, 0, slack, equal_nan=True))
