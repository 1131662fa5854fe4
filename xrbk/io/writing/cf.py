"""Labels and CF metadata of the results. Attributes come from an allow-list."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import xarray as xr

from xrbk._support import Attrs
from xrbk.io.reading import crs, units
from xrbk.io.reading.aligning import Target
from xrbk.io.reading.conventions import is_time
from xrbk.io.reading.coordinates import Frame, is_projected_axis
from xrbk.io.reading.variables import numeric
from xrbk.io.writing.exact import time_encoding

KEPT = ("standard_name", "long_name", "units")
_OF_COORDINATES = (*KEPT, "axis", "positive", "cf_role", "calendar")
_TITLES = {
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
_PARTS = ("_pattern", "_trend", "_spatial", "_level", "_smooth_se", "_residual")


def variable_attrs(
    name: str, attrs: Attrs, suffix: str, with_se: bool, transform: str | None
) -> Attrs:
    if not suffix:
        return dict(attrs) | ({"ancillary_variables": f"{name}_se"} if with_se else {})
    title, transformed = attrs.get("long_name", name), transform and suffix in _PARTS
    out = {"long_name": _TITLES[suffix].format(f"{transform} of {title}" if transformed else title)}
    if suffix in ("_exceedance", "_variance_factor", "_z"):
        out["units"] = "1"
    elif "units" in attrs and not transformed:
        out["units"] = attrs["units"]
    if suffix == "_se" and "standard_name" in attrs and " " not in attrs["standard_name"]:
        out["standard_name"] = f"{attrs['standard_name']} standard_error"
    return out


def axis_attrs(degrees: bool) -> tuple[dict[str, str], dict[str, str]]:
    if degrees:
        return (
            {"standard_name": "longitude", "units": "degrees_east"},
            {"standard_name": "latitude", "units": "degrees_north"},
        )
    return {"standard_name": "projection_x_coordinate"}, {
        "standard_name": "projection_y_coordinate"
    }


def on_target(
    variables: Mapping[str, xr.Variable], target: Target, model: Frame, spherical: bool
) -> xr.Dataset:
    """The variables with the target's coordinates, the slices' and the CRS."""
    data, frame = target.data, target.frame
    holder = crs.mapping_name(data, None, [*target.dims, frame.x])
    labelled = data.set_coords([frame.x, frame.y]).coords.to_dataset()
    unwanted = [
        name
        for name, coordinate in labelled.coords.items()
        if not (set(coordinate.dims) <= set(target.dims) or name in (frame.x, frame.y))
        or name in (*crs.holders(data), *variables, *target.slices.dims)
        or (name in target.slices.coords.variables and name not in target.slices.scalars)
        or (not coordinate.ndim and is_time(name, coordinate.variable))
        or any(name in each.dims and not coordinate.ndim for each in variables.values())
    ]
    out = labelled.drop_vars(unwanted)
    own = target.slices.coords.drop_vars(
        set(target.slices.scalars) & {*out.variables, *target.dims}
    )
    out = out.assign_coords(own.coords).copy()
    for coordinate in out.variables.values():
        coordinate.attrs = {k: v for k, v in coordinate.attrs.items() if k in _OF_COORDINATES}
        coordinate.encoding = time_encoding(coordinate)
    for name in (frame.x, frame.y):
        if name not in out.indexes:
            unpacked = numeric(
                data, name, "a coordinate", longitude=name == frame.x and frame.degrees
            )
            out = out.assign_coords({name: (unpacked.dims, unpacked.data, out[name].attrs)})

    mapping = None if holder is None else crs.plain(data.variables[holder].attrs)
    # Readers apply a CRS to the axes, which longitudes and latitudes on a projected grid are not.
    foreign = frame.degrees and any(
        is_projected_axis(dim, data.variables[dim])
        for dim in target.dims
        if dim in data.variables and dim not in (frame.x, frame.y)
    )
    if mapping is None and model.mapping and frame.degrees == model.degrees and not foreign:
        factor = units.change(model.working_units, frame.working_units) or (1.0, 0.0)
        mapping = (
            model.mapping
            if "crs_wkt" in model.mapping
            else crs.in_other_units(model.mapping, factor[0])
        )
    if mapping is None and frame.degrees and (spherical or not model.degrees) and not foreign:
        mapping = crs.WGS84
    out = out.assign(variables)
    if mapping is None:
        return out
    if frame.degrees == crs.is_geographic(mapping):
        for name, attrs, axis in zip(
            (frame.x, frame.y), axis_attrs(frame.degrees), "XY", strict=True
        ):
            stated = out.variables[name]
            stated.attrs = attrs | ({"axis": axis} if name in out.dims else {}) | stated.attrs
    holder = holder or "spatial_ref"
    for name in variables:
        out.variables[name].attrs["grid_mapping"] = holder
    # As a coordinate it is listed in "coordinates", so it is one again after a plain open_zarr.
    return out.assign_coords({holder: ((), np.int32(0), _current(mapping, out, frame))})


def _current(mapping: Attrs, out: xr.Dataset, frame: Frame) -> Attrs:
    """Keep a GeoTransform only while it still describes the coordinates."""
    attrs = dict(mapping)
    try:
        left, width, shear_x, top, shear_y, height = map(float, str(attrs["GeoTransform"]).split())
        x, y = out.variables[frame.x], out.variables[frame.y]
        down, across = x.dims if x.ndim == 2 else (*y.dims, *x.dims)
        corners = {down: [0, -1], across: [0, -1]}
        row, column = (xr.Variable([dim], [0.5, out.sizes[dim] - 0.5]) for dim in (down, across))
        for own, edge, by_column, by_row in ((x, left, width, shear_x), (y, top, shear_y, height)):
            off = own.isel(corners, missing_dims="ignore") - (
                edge + by_column * column + by_row * row
            )
            if not abs(off).max() <= 1e-6 * np.hypot(by_column, by_row):
                raise ValueError
    except (KeyError, ValueError):
        attrs.pop("GeoTransform", None)
    return attrs
