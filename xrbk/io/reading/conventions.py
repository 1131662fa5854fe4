"""This module brings the habits of other libraries and formats to those of CF, as data come in.

After `as_dataset`, the rest of xrbk can assume a Dataset with units in attributes, coordinates as
numbers, and any CRS in a grid mapping variable. `without_repeats` undoes the stacking of fixed
coordinates along time, as in WRF's output or in concatenated files.
"""

from __future__ import annotations

import sys
from collections.abc import Hashable, Iterable

import numpy as np
import xarray as xr

from xrbk._collector import objects_held_by
from xrbk._support import Attrs
from xrbk.io.reading import crs
from xrbk.io.reading.coordinates import Frame, frames_of

# The attributes in which various libraries state a CRS, in order of precedence.
_CRS_ATTRIBUTES = ("crs", "_CRS", "crs_wkt", "spatial_ref", "proj4", "pyproj_srs")
# A column of objects is taken for geometries if one is among its first so many. Set by judgement.
_OBJECTS_INSPECTED = 100


def as_dataset(data: object, what: str) -> xr.Dataset:
    """Return a Dataset, DataArray or GeoDataFrame as a Dataset that follows CF.

    ``what`` names the argument in the error for any other type.
    """
    if isinstance(data, xr.DataArray):
        has_usable_name = data.name is not None and data.name not in data.coords
        data = data.to_dataset(name=data.name if has_usable_name else "value")
    elif hasattr(data, "geometry") and hasattr(data, "to_xarray"):
        data = data.to_xarray()  # a GeoDataFrame
    if not isinstance(data, xr.Dataset):
        raise TypeError(
            f"The {what} must be an xarray Dataset or DataArray, not {type(data).__name__}. "
            "Make a grid with xrbk.grid(), or convert a table with df.to_xarray()."
        )
    dataset = _without_quantities(data)
    dataset = _with_point_coordinates(dataset)
    dataset = _with_crs_of_indexes(dataset)
    return _with_crs_variable(dataset)


def _without_quantities(data: xr.Dataset) -> xr.Dataset:
    """Replace pint's quantities by plain arrays with a ``units`` attribute."""
    if "pint" not in sys.modules:
        return data
    plain_variables = {}
    for name, variable in data.variables.items():
        # Asking a variable for its data would load it from its file, so look at what it holds.
        if any(hasattr(held, "magnitude") for held in objects_held_by(variable)):
            quantity = variable.data
            attrs = variable.attrs | {"units": str(quantity.units)}
            plain_variables[name] = xr.Variable(variable.dims, quantity.magnitude, attrs)
    if not plain_variables:
        return data
    if hasattr(data, "pint"):  # pint-xarray also has indexes of its own, which only it can undo
        return data.pint.dequantify()
    return data.assign(plain_variables)


def geometries(data: xr.Dataset) -> list[Hashable]:
    """Return the names of the variables that hold shapely objects."""
    return [name for name, variable in data.variables.items() if _holds_geometries(variable)]


def _holds_geometries(variable: xr.Variable) -> bool:
    """Return whether a variable holds shapely objects. A dask array is not computed to find out."""
    if not variable.size or variable.chunks is not None:
        return False
    if str(variable.dtype) == "geometry":
        return True
    if variable.dtype != object:
        return False
    return any(hasattr(item, "geom_type") for item in variable.values.flat[:_OBJECTS_INSPECTED])


def _has_coordinates(data: xr.Dataset) -> bool:
    """Return whether the dataset has at least one pair of variables that could be x and y."""
    try:
        return bool(frames_of(data, None))
    except ValueError:  # there are several, for x= and y= to choose from
        return True


def _with_point_coordinates(data: xr.Dataset) -> xr.Dataset:
    """Add coordinates from a column of point geometries, unless there are some already."""
    names = geometries(data)
    if not names or _has_coordinates(data):
        return data
    import shapely

    name = names[0]
    variable = data.variables[name]
    missing = np.array(None)  # shapely gives NaN as its coordinates
    points = np.asarray(variable.values, object)
    points = np.where(shapely.is_geometry(points), points, missing)
    has_other_shapes = (shapely.get_type_id(points) > shapely.GeometryType.POINT).any()
    if len(names) > 1 or has_other_shapes:
        raise ValueError(
            f"Only one column of points can serve as coordinates, and {names} holds other shapes "
            "or is several. Take the centroids, or drop the others."
        )
    points = np.where(shapely.is_empty(points), missing, points)

    column_crs = _crs_of_geometries(data, name)
    mapping = crs.from_user(column_crs) if column_crs else crs.grid_mapping(data, None)
    is_geographic = bool(mapping and crs.is_geographic(mapping))
    coords: dict[str, object] = {
        "lon" if is_geographic else "x": (variable.dims, shapely.get_x(points)),
        "lat" if is_geographic else "y": (variable.dims, shapely.get_y(points)),
    }
    if column_crs:
        coords["spatial_ref"] = ((), np.int32(0), mapping)
    return data.set_coords(name).assign_coords(coords)


def _crs_of_geometries(data: xr.Dataset, name: Hashable) -> object:
    """Return the CRS of a column of geometries, or None if it has none.

    xvec keeps it on the index. geopandas keeps it on the array, which xarray may have wrapped.
    """
    variable = data.variables[name]
    for owner in (data.xindexes.get(name), variable.data, getattr(variable.data, "array", None)):
        system = getattr(owner, "crs", None)
        if system:
            return system
    return variable.attrs.get("crs")


def _with_crs_of_indexes(data: xr.Dataset) -> xr.Dataset:
    """State in a scalar coordinate's attributes the CRS that its index holds, as xproj's does."""
    for name, index in data.xindexes.items():
        system = getattr(index, "crs", None)
        if system is not None and not data.variables[name].ndim:
            mapping = crs.from_user(system)
            if name not in crs.holders(data) or not crs.same(crs.plain(data[name].attrs), mapping):
                holder = xr.Variable((), np.int32(0), mapping)
                data = data.assign_coords(xr.Coordinates({name: holder}, {name: index}))
    return data


def _with_crs_variable(data: xr.Dataset) -> xr.Dataset:
    """Turn each CRS stated in an attribute into a grid mapping, unless there is one already."""
    if crs.holders(data):
        return data
    crs_by_variable = {
        name: _stated_crs(array.attrs, data.attrs) for name, array in data.data_vars.items()
    }
    # The first distinct CRS goes into "spatial_ref", and any others into "spatial_ref1" and so on.
    holder_by_crs: dict[str, str] = {}
    for text in (*crs_by_variable.values(), _stated_crs(data.attrs)):
        if text and text not in holder_by_crs:
            number = len(holder_by_crs)
            holder_by_crs[text] = f"spatial_ref{number}" if number else "spatial_ref"
    if not holder_by_crs:
        return data
    data = data.copy().assign_coords(
        {holder: ((), np.int32(0), crs.from_text(text)) for text, holder in holder_by_crs.items()}
    )
    for name, text in crs_by_variable.items():
        if text:
            data.variables[name].attrs["grid_mapping"] = holder_by_crs[text]
    return data


def _stated_crs(*attribute_sets: Attrs) -> str | None:
    """Return, as text, the first CRS that any of these sets of attributes states."""
    for attrs in attribute_sets:
        for key in _CRS_ATTRIBUTES:
            value = attrs.get(key)
            if isinstance(value, dict):  # as GDAL writes it in Zarr
                value = value.get("wkt") or value.get("url")
            if value is not None and str(value).strip():
                return f"EPSG:{value}" if str(value).isdigit() else str(value)
    return None


def without_repeats(
    data: xr.Dataset, frame: Frame, dims: Iterable[Hashable] | None = None
) -> xr.Dataset:
    """Drop from x and y each dim along which they merely repeat, such as time for fixed stations.

    Only ``dims`` are considered, if they are given. The other variables keep all their dims.
    """
    coordinates = {name: data.variables[name] for name in (frame.x, frame.y)}
    spanned_dims = dict.fromkeys([*coordinates[frame.x].dims, *coordinates[frame.y].dims])
    changed = False
    for dim in spanned_dims:
        if dims is not None and dim not in dims:
            continue
        is_only_dim = any(variable.dims == (dim,) for variable in coordinates.values())
        are_numbers = all(variable.dtype.kind in "fiu" for variable in coordinates.values())
        if dim in coordinates or is_only_dim or not are_numbers:
            continue
        # Anything repeats along a dim of length one, which may yet be a grid's only row.
        if data.sizes[dim] == 1 and not dims and not _is_time_dim(data, dim):
            continue
        if _repeat_along(list(coordinates.values()), dim):
            for name, variable in coordinates.items():
                if dim in variable.dims:
                    # The maximum is the repeated value, and skips positions where that is missing.
                    coordinates[name] = variable.max([dim], keep_attrs=True)
            changed = True
    if not changed:
        return data
    for name, variable in coordinates.items():
        variable.encoding = data.variables[name].encoding
    return data.assign_coords(coordinates)


def _repeat_along(variables: list[xr.Variable], dim: Hashable) -> bool:
    """Return whether all the variables are constant along a dim, missing values aside."""
    # The first two positions settle nearly every case, without reading the rest.
    for positions in (slice(2), slice(None)):
        for variable in variables:
            if dim not in variable.dims:
                continue
            part = variable.isel({dim: positions})
            # A station that one file lacks has NaN there, which does not mean that it has moved.
            greatest = part.fillna(-np.inf).max(dim)
            least = part.fillna(np.inf).min(dim)
            if (greatest > least).any():
                return False
    return True


def _is_time_dim(data: xr.Dataset, dim: Hashable) -> bool:
    """Return whether a dim is time, by its name or by its labels."""
    return str(dim).lower() == "time" or (dim in data.coords and is_time(dim, data.variables[dim]))


def is_time(name: Hashable, variable: xr.Variable) -> bool:
    """Return whether a variable holds times, by its type, its name or its CF attributes."""
    if variable.dtype.kind in "Mm" or str(name).lower() == "time":
        return True
    if variable.attrs.get("axis") == "T" or " since " in str(variable.attrs.get("units")):
        return True
    # Dates in other calendars are cftime objects.
    holds_objects = variable.dtype == object and variable.size > 0
    return holds_objects and hasattr(variable.values.flat[0], "calendar")
