"""Other libraries' ways to say the same thing, brought to CF's as data come in."""

from __future__ import annotations

import sys
from collections.abc import Hashable, Iterable

import numpy as np
import xarray as xr

from xrbk._collector import objects_held_by
from xrbk._support import Attrs
from xrbk.io.reading import crs
from xrbk.io.reading.coordinates import Frame, frames_of

_CRS_ATTRIBUTES = ("crs", "_CRS", "crs_wkt", "spatial_ref", "proj4", "pyproj_srs")


def as_dataset(data: object, what: str) -> xr.Dataset:
    if isinstance(data, xr.DataArray):
        name = "value" if data.name is None or data.name in data.coords else data.name
        data = data.to_dataset(name=name)
    elif hasattr(data, "geometry") and hasattr(data, "to_xarray"):
        data = data.to_xarray()  # a GeoDataFrame
    if not isinstance(data, xr.Dataset):
        raise TypeError(
            f"The {what} must be an xarray Dataset or DataArray, not {type(data).__name__}. "
            "Make a grid with xrbk.grid(), or convert a table with df.to_xarray()."
        )
    return _with_crs_variable(_with_point_coordinates(_without_quantities(data)))


def _without_quantities(data: xr.Dataset) -> xr.Dataset:
    """pint's units become attributes."""
    if "pint" not in sys.modules:
        return data
    # Asking a variable for its data would load it from its file, so look at what it holds.
    plain = {
        name: xr.Variable(
            each.dims, each.data.magnitude, each.attrs | {"units": str(each.data.units)}
        )
        for name, each in data.variables.items()
        if any(hasattr(part, "magnitude") for part in objects_held_by(each))
    }
    if plain and hasattr(data, "pint"):  # pint-xarray also has indexes of its own
        return data.pint.dequantify()
    return data.assign(plain) if plain else data


def geometries(data: xr.Dataset) -> list[Hashable]:
    """The variables that hold shapely objects."""
    return [
        name
        for name, each in data.variables.items()
        if each.size
        and each.chunks is None
        and (
            str(each.dtype) == "geometry"
            or (
                each.dtype == object
                and any(hasattr(v, "geom_type") for v in each.values.flat[:100])
            )
        )
    ]


def _with_point_coordinates(data: xr.Dataset) -> xr.Dataset:
    """Add coordinates from point geometries, unless there are some already."""
    if not (names := geometries(data)):
        return data
    import shapely

    try:
        if frames_of(data, None):
            return data
    except ValueError:  # there are several, for x= and y= to choose from
        return data
    name, variable = names[0], data.variables[names[0]]
    shapes = np.asarray(variable.values, object)
    shapes = np.where(shapely.is_geometry(shapes), shapes, np.array(None))
    if len(names) > 1 or (shapely.get_type_id(shapes) > 0).any():
        raise ValueError(
            f"Only one column of points can serve as coordinates, and {names} holds other shapes "
            "or is several. Take the centroids, or drop the others."
        )
    holders = data.xindexes.get(name), variable.data, getattr(variable.data, "array", None)
    system = next(
        filter(None, (getattr(each, "crs", None) for each in holders)), variable.attrs.get("crs")
    )
    mapping = crs.from_user(system) if system else crs.grid_mapping(data, None)
    shapes = np.where(shapely.is_empty(shapes), np.array(None), shapes)
    labels = ("lon", "lat") if mapping and crs.is_geographic(mapping) else ("x", "y")
    places = shapely.get_x(shapes), shapely.get_y(shapes)
    coords: dict[str, object] = {
        label: (variable.dims, own) for label, own in zip(labels, places, strict=True)
    }
    if system:
        coords["spatial_ref"] = (), np.int32(0), mapping
    return data.set_coords(name).assign_coords(coords)


def _with_crs_variable(data: xr.Dataset) -> xr.Dataset:
    """Turn a CRS in an attribute into a grid mapping, unless a variable holds one."""
    if crs.holders(data):
        return data
    stated = {name: _stated_crs(each.attrs, data.attrs) for name, each in data.data_vars.items()}
    texts = list(dict.fromkeys(filter(None, [*stated.values(), _stated_crs(data.attrs)])))
    if not texts:
        return data
    holder = {text: f"spatial_ref{at or ''}" for at, text in enumerate(texts)}
    data = data.copy().assign_coords(
        {holder[text]: ((), np.int32(0), crs.from_text(text)) for text in texts}
    )
    for name, text in stated.items():
        if text:
            data.variables[name].attrs["grid_mapping"] = holder[text]
    return data


def _stated_crs(*holders: Attrs) -> str | None:
    for value in (attrs[key] for attrs in holders for key in _CRS_ATTRIBUTES if key in attrs):
        if isinstance(value, dict):  # GDAL's
            value = value.get("wkt") or value.get("url")
        if value is not None and str(value).strip():
            return f"EPSG:{value}" if str(value).isdigit() else str(value)
    return None


def without_repeats(
    data: xr.Dataset, frame: Frame, dims: Iterable[Hashable] | None = None
) -> xr.Dataset:
    """The coordinates without any dim, among ``dims``, along which they merely repeat."""
    pair = {name: data.variables[name] for name in (frame.x, frame.y)}
    spanned = list(dict.fromkeys(dim for each in pair.values() for dim in each.dims))
    changed = False
    for dim in [dim for dim in spanned if dims is None or dim in dims]:
        if dim in pair or any(
            each.dims == (dim,) or each.dtype.kind not in "fiu" for each in pair.values()
        ):
            continue
        dated = dim in data.coords and is_time(dim, data.variables[dim])
        if data.sizes[dim] == 1 and not (dims or dated or str(dim).lower() == "time"):
            continue
        # The first two positions settle nearly every case, without reading the rest.
        if all(
            _constant(each.isel({dim: cut}, missing_dims="ignore"), dim)
            for cut in (slice(2), slice(None))
            for each in pair.values()
        ):
            pair = {
                name: each.max([dim], keep_attrs=True) if dim in each.dims else each
                for name, each in pair.items()
            }
            changed = True
    for name, each in pair.items() if changed else ():
        each.encoding = data.variables[name].encoding
    return data.assign_coords(pair) if changed else data


def _constant(variable: xr.Variable, dim: Hashable) -> bool:
    if dim not in variable.dims:
        return True
    # A station that one file lacks has no place there, which is no other place.
    return not bool((variable.fillna(-np.inf).max(dim) > variable.fillna(np.inf).min(dim)).any())


def is_time(name: Hashable, variable: xr.Variable) -> bool:
    attrs = variable.attrs
    return (
        variable.dtype.kind in "Mm"
        or str(name).lower() == "time"
        or attrs.get("axis") == "T"
        or " since " in str(attrs.get("units"))
        or (
            variable.dtype == object
            and variable.size > 0
            and hasattr(variable.values.flat[0], "calendar")
        )
    )
