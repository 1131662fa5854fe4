"""Labels and CF metadata of the results. Attributes come from an allow-list."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from xrbk.field.batch import X, Y
from xrbk.io import crs
from xrbk.io.coordinates import Frame
from xrbk.io.reading import Target

KEPT = ("standard_name", "long_name", "units")
_OF_COORDINATES = (*KEPT, "axis", "positive", "cf_role", "calendar")
_TITLES = {
    "_se": "standard error of {}",
    "_trend": "trend of {}",
    "_spatial": "spatial part of {}",
    "_level": "spatial part of {} by level",
    "_smooth_se": "standard error of {} without fine-scale variation",
    "_variance_factor": "local factor on the error variance of {}",
    "_residual": "leave-one-out residual of {}",
    "_z": "leave-one-out z-score of {}",
    "_quantile": "quantile of {}",
    "_exceedance": "probability that {} exceeds the threshold",
}
_PARTS = ("_trend", "_spatial", "_level", "_smooth_se", "_residual")


def variable_attrs(
    name: str, attrs: Mapping[str, Any], suffix: str, with_se: bool, transform: str | None
) -> dict[str, Any]:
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
    holder = crs.mapping_name(data, None)
    labelled = data.set_coords([frame.x, frame.y]).coords.to_dataset()
    unwanted = [
        name
        for name, coordinate in labelled.coords.items()
        if not set(coordinate.dims) <= set(target.dims)
        or name in (holder, *variables, *target.slices.dims, *target.slices.coords.variables)
        or any(name in each.dims and not coordinate.ndim for each in variables.values())
    ]
    out = labelled.drop_vars(unwanted).assign_coords(target.slices.coords.coords).copy()
    for coordinate in out.variables.values():
        coordinate.attrs = {k: v for k, v in coordinate.attrs.items() if k in _OF_COORDINATES}
        coordinate.encoding = {}
    for name, role in ((frame.x, X), (frame.y, Y)):
        if name not in out.indexes:
            out = out.assign_coords({name: (*_bare(target.variables[role]), out[name].attrs)})

    mapping = None if holder is None else crs.plain(data.variables[holder].attrs)
    if mapping is None and frame.degrees == model.degrees:
        mapping = model.mapping
    if mapping is None and frame.degrees and (spherical or not model.degrees):
        mapping = crs.WGS84
    out = out.assign(variables)
    if mapping is None:
        return out
    if frame.degrees == crs.is_geographic(mapping):
        for name, attrs, axis in zip(
            (frame.x, frame.y), axis_attrs(frame.degrees), "XY", strict=True
        ):
            own = out.variables[name]
            own.attrs = attrs | ({"axis": axis} if name in out.dims else {}) | own.attrs
    holder = holder or "spatial_ref"
    for name in variables:
        out.variables[name].attrs["grid_mapping"] = holder
    # As a coordinate it is listed in "coordinates", so it is one again after a plain open_zarr.
    return out.assign_coords({holder: ((), np.int32(0), _current(mapping, out, frame))})


def _bare(variable: xr.Variable) -> tuple[tuple[Hashable, ...], Any]:
    return variable.dims, variable.data


def _current(mapping: Mapping[str, Any], out: xr.Dataset, frame: Frame) -> dict[str, Any]:
    """Keep a GeoTransform only while it still describes the coordinates."""
    attrs = dict(mapping)
    try:
        left, width, _, top, _, height = map(float, str(attrs["GeoTransform"]).split())
        for name, edge, step in ((frame.x, left, width), (frame.y, top, height)):
            centres = edge + step * (np.arange(out.sizes[name]) + 0.5)
            if not np.allclose(out[name], centres, rtol=0, atol=1e-6 * abs(step)):
                raise ValueError
    except (KeyError, ValueError):
        attrs.pop("GeoTransform", None)
    return attrs
