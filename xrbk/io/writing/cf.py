"""This module gives results their coordinates, their CRS and their CF attributes.

The coordinates come from the *target*, which holds the places that were predicted at, and from the
*slices*, the positions along any further dims such as time. Only attributes that are known to stay
true are copied from the input. Others, such as a valid range or a packing, would mislead.
"""

from __future__ import annotations

from collections.abc import Hashable, Mapping

import numpy as np
import xarray as xr

from xrbk._support import Attrs
from xrbk.io.reading import crs, units
from xrbk.io.reading.aligning import Target
from xrbk.io.reading.conventions import is_time
from xrbk.io.reading.coordinates import Frame, is_projected_axis
from xrbk.io.reading.packing import SCALING
from xrbk.io.reading.variables import numeric
from xrbk.io.writing.exact import time_encoding

# The attributes that are copied from the input's variable, and from its coordinates.
KEPT_ATTRS = ("standard_name", "long_name", "units")
_KEPT_FOR_COORDINATES = (*KEPT_ATTRS, "axis", "positive", "cf_role", "calendar")
# A result is named after the input, with one of these suffixes if it is not the prediction itself.
_LONG_NAME_BY_SUFFIX = {
    "_se": "standard error of {}",
    "_trend": "trend of {}",
    "_spatial": "spatial part of {}",
    "_pattern": "persistent pattern of {}",
    "_level": "spatial part of {} by level",
    "_smooth_se": "standard error of {} without fine-scale variation",
    "_variance_factor": "local factor on the error variance of {}",
    "_residual": "leave-one-out residual of {}",
    "_z": "leave-one-out z-score of {}",
    "_quantile": "quantile of {}",
    "_exceedance": "probability that {} exceeds the threshold",
}
# With transform=, these stay on the transformed scale, and so do not have the input's units.
_ON_MODEL_SCALE = ("_pattern", "_trend", "_spatial", "_level", "_smooth_se", "_residual")
_DIMENSIONLESS = ("_exceedance", "_variance_factor", "_z")
_GEOTRANSFORM_TOLERANCE = 1e-6  # as a share of a cell; set by judgement


def inherited_attrs(attrs: Attrs) -> Attrs:
    """Return the attributes of a variable that its results inherit, as text.

    rioxarray gives the names of a raster's bands as a tuple in ``long_name``, which stays one.
    """
    inherited: dict[str, object] = {key: str(attrs[key]) for key in KEPT_ATTRS if key in attrs}
    if np.ndim(attrs.get("long_name", "")) == 1:
        inherited["long_name"] = tuple(str(name or "") for name in attrs["long_name"])
    return inherited


def coordinate_attrs(attrs: Attrs) -> dict[str, object]:
    """Return the attributes of a coordinate that stay true on a result."""
    return {key: value for key, value in attrs.items() if key in _KEPT_FOR_COORDINATES}


def variable_attrs(
    name: str, attrs: Attrs, suffix: str, with_se: bool, transform: str | None
) -> Attrs:
    """Return the attributes of the result ``name + suffix``, from the input's kept ``attrs``.

    ``with_se`` says whether the results include a standard error, for the prediction to point to.
    """
    if not suffix:
        link_to_error = {"ancillary_variables": f"{name}_se"} if with_se else {}
        return dict(attrs) | link_to_error
    is_transformed = bool(transform) and suffix in _ON_MODEL_SCALE
    pattern = _LONG_NAME_BY_SUFFIX[suffix]
    if is_transformed:
        pattern = pattern.format(f"{transform} of {{}}")
    subject = attrs.get("long_name", name)
    result_attrs: dict[str, object] = {}
    if isinstance(subject, tuple):
        result_attrs["long_name"] = tuple(pattern.format(band or name) for band in subject)
    else:
        result_attrs["long_name"] = pattern.format(subject)
    if suffix in _DIMENSIONLESS:
        result_attrs["units"] = "1"
    elif "units" in attrs and not is_transformed:
        result_attrs["units"] = attrs["units"]
    # CF allows one modifier after a standard name, so one that has a space takes no other.
    if suffix == "_se" and "standard_name" in attrs and " " not in attrs["standard_name"]:
        result_attrs["standard_name"] = f"{attrs['standard_name']} standard_error"
    return result_attrs


def axis_attrs(degrees: bool) -> tuple[dict[str, str], dict[str, str]]:
    """Return the CF attributes of longitude and latitude, or else of projected x and y."""
    if degrees:
        x_attrs = {"standard_name": "longitude", "units": "degrees_east"}
        y_attrs = {"standard_name": "latitude", "units": "degrees_north"}
    else:
        x_attrs = {"standard_name": "projection_x_coordinate"}
        y_attrs = {"standard_name": "projection_y_coordinate"}
    return x_attrs, y_attrs


def on_target(
    variables: Mapping[str, xr.Variable], target: Target, model: Frame, spherical: bool
) -> xr.Dataset:
    """Return results as a Dataset, with the coordinates of the target and its slices, and a CRS.

    ``model`` is the frame of the data that were fitted, and ``spherical`` their geometry.
    """
    frame = target.frame
    holder = crs.mapping_name(target.data, None, [*target.dims, frame.x])
    result = _coordinates(variables, target).assign(variables)
    for name in variables:
        _drop_stale_band_names(result.variables[name], target)
    if holder is None:
        mapping = _implied_mapping(target, model, spherical)
    else:
        mapping = crs.plain(target.data.variables[holder].attrs)
    if mapping is None:
        return result
    if frame.degrees == crs.is_geographic(mapping):
        _describe_axes(result, frame)
    if not holder:
        holder = "spatial_ref"
    for name in variables:
        result.variables[name].attrs["grid_mapping"] = holder
    mapping = dict(mapping)
    if not _geotransform_is_valid(mapping, result, frame):
        mapping.pop("GeoTransform", None)
    # As a coordinate it is listed in "coordinates", so it is one again after a plain open_zarr.
    coordinate = xr.Variable((), np.int32(0), mapping)
    index = target.data.xindexes.get(holder)  # such as xproj's
    indexes = {} if index is None else {holder: index}
    return result.assign_coords(xr.Coordinates({holder: coordinate}, indexes))


def _drop_stale_band_names(variable: xr.Variable, target: Target) -> None:
    """Remove a result's names of bands, in place, if a selection has left another number."""
    names = variable.attrs.get("long_name")
    if isinstance(names, tuple) and len(names) not in (*target.slices.shape, target.slices.count):
        del variable.attrs["long_name"]


def _coordinates(variables: Mapping[str, xr.Variable], target: Target) -> xr.Dataset:
    """Return the coordinates for some results: the target's that apply, and the slices'."""
    frame = target.frame
    coords = target.data.set_coords([frame.x, frame.y]).coords.to_dataset()
    coords = coords.drop_vars(
        [
            name
            for name, coordinate in coords.variables.items()
            if not _carries_over(name, coordinate, variables, target)
        ]
    )
    # A scalar time of the fitted data gives way to a coordinate of the target with its name.
    overridden = set(target.slices.scalar_times) & {*coords.variables, *target.dims}
    coords = coords.assign_coords(target.slices.coords.drop_vars(overridden).coords)
    # Dataset.copy() would share with the user's data any variable that has a custom index.
    copies = {name: variable.copy(deep=False) for name, variable in coords.variables.items()}
    coords = xr.Coordinates(copies, dict(coords.xindexes)).to_dataset()
    for coordinate in coords.variables.values():
        coordinate.attrs = coordinate_attrs(coordinate.attrs)
        coordinate.encoding = time_encoding(coordinate)
    # Any packing has just been dropped from the attributes, so x and y must be unpacked.
    for name in (frame.x, frame.y):
        is_packed = any(key in target.data.variables[name].attrs for key in SCALING)
        if name in coords.xindexes and is_packed:
            coords = coords.drop_indexes(list(coords.xindexes.get_all_coords(name)))
        if name not in coords.xindexes:
            is_longitude = name == frame.x and frame.degrees
            unpacked = numeric(target.data, name, "a coordinate", longitude=is_longitude)
            attrs = coords[name].attrs
            coords = coords.assign_coords({name: (unpacked.dims, unpacked.data, attrs)})
    return coords


def _carries_over(
    name: Hashable, coordinate: xr.Variable, variables: Mapping[str, xr.Variable], target: Target
) -> bool:
    """Return whether one of the target's coordinates belongs on the results."""
    slices = target.slices
    is_x_or_y = name in (target.frame.x, target.frame.y)
    if not is_x_or_y and not set(coordinate.dims) <= set(target.dims):
        return False
    # The CRS, the results and the slices' labels are added separately, and need their names.
    if name in (*crs.holders(target.data), *variables, *slices.dims):
        return False
    if name in slices.coords.variables and name not in slices.scalar_times:
        return False
    if coordinate.ndim:
        return True
    # A target's own date says nothing of when the results apply.
    names_a_dim = any(name in variable.dims for variable in variables.values())
    return not (is_time(name, coordinate) or names_a_dim)


def _implied_mapping(target: Target, model: Frame, spherical: bool) -> Attrs | None:
    """Return the CRS for a target that states none: the model's, WGS 84, or None."""
    frame = target.frame
    # Readers apply a CRS to a grid's axes. If those are projected, and longitude and latitude are
    # only auxiliary coordinates, then a geographic CRS would misplace the grid.
    if frame.degrees and _has_projected_axes(target):
        return None
    if model.mapping and frame.degrees == model.degrees:
        if "crs_wkt" in model.mapping:
            return model.mapping
        factor, _ = units.factor_and_offset(model.working_units, frame.working_units) or (1.0, 0.0)
        return crs.in_other_units(model.mapping, factor)
    # WGS 84 is stated only if it was assumed: on the sphere, or to convert to projected data.
    if frame.degrees and (spherical or not model.degrees):
        return crs.WGS84
    return None


def _has_projected_axes(target: Target) -> bool:
    """Return whether any spatial dim, other than the frame's own, is labelled as an x or a y."""
    variables = target.data.variables
    return any(
        is_projected_axis(dim, variables[dim])
        for dim in target.dims
        if dim in variables and dim not in (target.frame.x, target.frame.y)
    )


def _describe_axes(result: xr.Dataset, frame: Frame) -> None:
    """Add to x and y, in place, the CF attributes by which GIS readers recognise them."""
    x_attrs, y_attrs = axis_attrs(frame.degrees)
    for name, defaults, axis in ((frame.x, x_attrs, "X"), (frame.y, y_attrs, "Y")):
        if name in result.dims:
            defaults["axis"] = axis
        coordinate = result.variables[name]
        coordinate.attrs = defaults | coordinate.attrs


def _geotransform_is_valid(mapping: Attrs, result: xr.Dataset, frame: Frame) -> bool:
    """Return whether a mapping has a GeoTransform that still gives the grid's four corner cells.

    That is GDAL's affine map from a column and a row to x and y. It goes stale when a grid is
    cropped or thinned.
    """
    x = result.variables[frame.x]
    y = result.variables[frame.y]
    try:
        terms = map(float, str(mapping["GeoTransform"]).split())
        x_origin, x_per_column, x_per_row, y_origin, y_per_column, y_per_row = terms
        row_dim, column_dim = x.dims if x.ndim == 2 else (*y.dims, *x.dims)
        corners = {row_dim: [0, -1], column_dim: [0, -1]}
        # GDAL counts from the grid's outer edge, so the centres lie at halves.
        row = xr.Variable([row_dim], [0.5, result.sizes[row_dim] - 0.5])
        column = xr.Variable([column_dim], [0.5, result.sizes[column_dim] - 0.5])
        for coordinate, origin, per_column, per_row in (
            (x, x_origin, x_per_column, x_per_row),
            (y, y_origin, y_per_column, y_per_row),
        ):
            expected = origin + per_column * column + per_row * row
            error = abs(coordinate.isel(corners, missing_dims="ignore") - expected).max()
            if not error <= _GEOTRANSFORM_TOLERANCE * np.hypot(per_column, per_row):
                return False
    except (KeyError, ValueError):  # there is none, it is malformed, or the places are no grid
        return False
    return True
