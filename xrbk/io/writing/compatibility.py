"""This module decides whether a map can be appended to an archive and still read back as it is.

The archive is given *raw*: with its numbers as stored, and their packing and units as attributes.
``dim`` is the dim along which it grows, and ``where`` is its address, for messages.
"""

from __future__ import annotations

from collections.abc import Hashable, Mapping

import numpy as np
import xarray as xr

from xrbk._support import Array, Attrs, warn
from xrbk.io.reading import crs, units
from xrbk.io.reading.packing import SCALING
from xrbk.io.writing.exact import as_stored, decoded, equal

# Two grids are the same if their coordinates differ by at most this share of a cell. Set by
# judgement.
_CELL_TOLERANCE = 0.01
# Where there is no cell to go by, coordinates may differ by rounding, relative to their size.
_SINGLE_PRECISION_TOLERANCE = 2e-7
_DOUBLE_PRECISION_TOLERANCE = 1e-12


def with_dim(data: xr.Dataset, dim: str) -> xr.Dataset:
    """Return a map with unique labels along ``dim``, which it may have as a scalar coordinate."""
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
    """Return each of a map's coordinates along ``dim``, encoded as the archive stores it.

    It is an error if one cannot be stored exactly, if a label is there already, or if any other
    coordinate differs from the archive's.
    """
    labels = {}
    crs_holders = {*crs.holders(data), *crs.holders(archive)}
    for name, coordinate in data.coords.variables.items():
        stored = archive.variables.get(name)
        if stored is not None and dim in stored.dims and set(coordinate.dims) <= set(stored.dims):
            sizes = {stored_dim: data.sizes[stored_dim] for stored_dim in stored.dims}
            broadcast = coordinate.to_base_variable().set_dims(sizes)
            labels[str(name)] = as_stored(broadcast.compute(), stored, name, where)
            continue
        describes_grid = coordinate.ndim > 0 and dim not in coordinate.dims
        # `require_same_variables` compares the CRS, and warns of any coordinate that is left out.
        if name in crs_holders or (stored is None and not describes_grid):
            continue
        is_axis = name in data.indexes
        if stored is not None and _same_coordinate(coordinate.compute(), stored.compute(), is_axis):
            continue
        if describes_grid:
            raise ValueError(
                f"{where} is on another grid: its {name!r} differs. Use the archive as the target."
            )
        raise ValueError(
            f"{where} has one {name!r} for all its slices, and this map's differs. Drop "
            f"it, or start an archive in which it runs along {dim!r}."
        )
    is_repeated = np.isin(labels[dim], archive.variables[dim].values)
    if is_repeated.any():
        raise ValueError(
            f"{where} already has {dim}={data[dim].values[is_repeated][0]}. Leave that slice out, "
            "or write the archive anew."
        )
    return labels


def require_same_variables(archive: xr.Dataset, data: xr.Dataset, dim: str, where: str) -> None:
    """Refuse a map unless it has the archive's variables and CRS, and would be stored exactly."""
    new_variables = {name: array.variable for name, array in data.data_vars.items()}
    stored_variables = {
        name: variable
        for name, variable in archive.variables.items()
        if name not in data.coords and (dim in variable.dims or name in new_variables)
    }
    new_sizes = _sizes_apart_from(dim, new_variables)
    stored_sizes = _sizes_apart_from(dim, stored_variables)
    all_grow = all(dim in variable.dims for variable in new_variables.values())
    if new_sizes != stored_sizes or not all_grow:
        raise ValueError(
            f"{where} holds {stored_sizes}, and this map {new_sizes}. "
            "Use the archive's variable, target and options."
        )
    for name, variable in new_variables.items():
        _require_same_encoding(name, variable, stored_variables[name], where)
    if not crs.same(crs.grid_mapping(archive, None), crs.grid_mapping(data, None)):
        raise ValueError(
            f"{where} is on another grid: its CRS differs. Use the archive as the target."
        )
    accounted_for = {*archive.variables, *crs.holders(data)}
    left_out = [name for name in data.coords if name not in accounted_for]
    if left_out:
        warn(f"{where} has no coordinate {left_out[0]!r}, so this map's is left out.")


def _sizes_apart_from(dim: str, variables: Mapping[Hashable, xr.Variable]) -> Attrs:
    """Return each variable's sizes by dim, with None for the size along ``dim``."""
    return {
        name: {other: None if other == dim else size for other, size in variable.sizes.items()}
        for name, variable in variables.items()
    }


def _require_same_encoding(
    name: Hashable, new: xr.Variable, stored: xr.Variable, where: str
) -> None:
    """Refuse a variable in other units or packing than the archive's, or of a wider type."""
    new_units = new.attrs.get("units")
    stored_units = stored.attrs.get("units")
    if new_units != stored_units:
        both_stated = new_units is not None and stored_units is not None
        if not (both_stated and _are_equivalent(new_units, stored_units)):
            raise ValueError(
                f"{where} holds {name!r} in {stored_units!r}, and this map in {new_units!r}. "
                "Convert it."
            )
    if _packing(new) != _packing(stored) or not np.can_cast(new.dtype, stored.dtype):
        raise ValueError(
            f"{where} holds {name!r} as {stored.dtype}{_packing(stored) or ''}, which would "
            f"change this map's {new.dtype}{_packing(new) or ''}. Pass the archive's dtype=, "
            "or append with xarray's to_zarr, which rounds."
        )


def _are_equivalent(first_units: object, second_units: object) -> bool:
    """Return whether two units are spellings of the same, such as "m" and "metre"."""
    return units.factor_and_offset(first_units, second_units) == (1, 0)


def _packing(variable: xr.Variable) -> Attrs:
    """Return the attributes that decide what a raw variable's numbers mean.

    The codes for a gap are not among them, since `packing.recoded` translates those.
    """
    keys = (*SCALING, "_Unsigned")
    attrs = variable.attrs
    return {key: np.ravel(value).tolist()[0] for key, value in attrs.items() if key in keys}


def _same_coordinate(new: xr.Variable, stored: xr.Variable, is_axis: bool) -> bool:
    """Return whether a map's coordinate equals the archive's raw one, but for rounding."""
    if new.sizes != stored.sizes:
        return False
    stored = decoded(stored.transpose(*new.dims))
    new = decoded(new)
    if new.dtype.kind not in "fiu" or stored.dtype.kind not in "fiu":
        return bool(equal(new.values, stored.values).all())
    new_units = new.attrs.get("units")
    stored_units = stored.attrs.get("units")
    both_stated = new_units is not None and stored_units is not None
    if both_stated and not _are_equivalent(new_units, stored_units):
        return False
    values = new.values.astype(float)
    tolerance = _tolerance(values, is_axis, np.float32 in (new.dtype, stored.dtype))
    return bool(
        np.allclose(values, stored.values.astype(float), rtol=0, atol=tolerance, equal_nan=True)
    )


def _tolerance(values: Array, is_axis: bool, single_precision: bool) -> float:
    """Return how far another coordinate may be from these values, and still count as the same."""
    magnitude = np.fmax.reduce(abs(values), axis=None, initial=0)
    if values.size <= 1:
        relative = _SINGLE_PRECISION_TOLERANCE if single_precision else _DOUBLE_PRECISION_TOLERANCE
        return float(magnitude * relative)
    # Coordinates of places may have been through single precision, whatever their type now.
    rounding = magnitude * _SINGLE_PRECISION_TOLERANCE
    if is_axis or values.ndim > 1:
        cell = max(_typical_step(values, axis) for axis in range(values.ndim))
        return float(_CELL_TOLERANCE * cell if cell else rounding)
    # Scattered points have no cells, so their mean spacing in two dimensions stands in.
    extent = np.ptp(values[np.isfinite(values)])
    return float(min(rounding, _CELL_TOLERANCE * extent / np.sqrt(values.size)))


def _typical_step(values: Array, axis: int) -> float:
    """Return the median size of the nonzero steps along an axis, or zero if there are none."""
    steps = abs(np.diff(values, axis=axis))
    nonzero_steps = steps[steps > 0]
    return float(np.median(nonzero_steps)) if nonzero_steps.size else 0.0
