"""This module finds which two variables of a dataset are its x and y, and what they mean.

The answer is a `Frame`. The arguments ``x=`` and ``y=`` decide if they are given. Otherwise each
variable's *kind* ("lon", "lat", "x" or "y") is taken from its CF attributes, or else from its name.
`data_frame` does this for the observations. `target_frame` does it for a target, the places to
predict at, and also finds how to convert its coordinates to the model's.
"""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import numpy as np
import xarray as xr

from xrbk._support import Array, Attrs
from xrbk.basis.footprint import bounding_box
from xrbk.io.reading import crs
from xrbk.io.reading.units import degrees_per, metres_per

# These three tables are by kind of coordinate.
_USUAL_NAMES = {
    "lon": ("lon", "longitude", "long", "lons", "lng", "nav_lon"),
    "lat": ("lat", "latitude", "lats", "nav_lat"),
    "x": ("x", "easting", "xc", "rlon"),
    "y": ("y", "northing", "yc", "rlat"),
}
_STANDARD_NAMES = {
    "lon": ("longitude",),
    "lat": ("latitude",),
    "x": ("projection_x_coordinate", "grid_longitude"),
    "y": ("projection_y_coordinate", "grid_latitude"),
}
_CF_UNITS = {
    "lon": ("degree_east", "degrees_east", "degree_e", "degrees_e", "degreee", "degreese"),
    "lat": ("degree_north", "degrees_north", "degree_n", "degrees_n", "degreen", "degreesn"),
}
_KIND_OF_AXIS = {"X": "x", "Y": "y"}
_BOUNDS_SUFFIXES = ("_bnds", "_bounds", "_vertices")


@dataclass(frozen=True)
class Frame:
    """A Frame names a pair of coordinates, and gives their units and their CRS."""

    x: str
    y: str
    degrees: bool  # whether they are true longitude and latitude
    units: str | None  # as the x variable states them
    mapping: Attrs | None  # the CRS, as the attributes of a CF grid mapping
    middle: float | None = None  # the centre of the data's rotated longitudes, if x holds those
    lost: str | None = None  # the name of a grid mapping that the data cite but do not have

    @property
    def working_units(self) -> str | None:
        """The units after reading. None for longitude and latitude, which are then degrees."""
        return None if self.degrees else self.units


def _declared_kind(variable: xr.Variable) -> str | None:
    """Return the kind of coordinate that a variable's standard name or units declare, if any."""
    for kind, standard_names in _STANDARD_NAMES.items():
        if str(variable.attrs.get("standard_name")) in standard_names:
            return kind
    for kind, spellings in _CF_UNITS.items():
        if str(variable.attrs.get("units")).lower() in spellings:
            return kind
    return None


def _kind(name: Hashable, variable: xr.Variable) -> str | None:
    """Return a variable's kind: as declared, else by its name, else by its ``axis`` attribute."""
    declared = _declared_kind(variable)
    if declared:
        return declared
    for kind, usual_names in _USUAL_NAMES.items():
        if str(name).strip().lower() not in usual_names:
            continue
        # A "longitude" in metres has been projected, and has kept its old name.
        if kind in ("lon", "lat") and metres_per(variable.attrs.get("units")):
            return "x" if kind == "lon" else "y"
        return kind
    return _KIND_OF_AXIS.get(str(variable.attrs.get("axis")))


def is_projected_axis(name: Hashable, variable: xr.Variable) -> bool:
    """Return whether a variable is an x or a y, as opposed to a longitude or a latitude."""
    return _kind(name, variable) in ("x", "y")


def _best_of_kind(
    data: xr.Dataset, candidates: Sequence[Hashable], kind: str, preferred: Sequence[str]
) -> list[Hashable]:
    """Return the candidates of a kind that have the best claim: several if they tie."""
    claims = {}
    for name in candidates:
        variable = data.variables[name]
        if _kind(name, variable) == kind:
            # Each criterion decides only where those before it tie.
            claims[name] = (
                variable.ndim > 0,
                name in preferred,
                _declared_kind(variable) is not None,
                "axis" in variable.attrs,
            )
    return [name for name, claim in claims.items() if claim == max(claims.values())]


def _best_pair(
    data: xr.Dataset,
    candidates: Sequence[Hashable],
    kinds: tuple[str, str],
    preferred: Sequence[str],
) -> tuple[str, str] | None:
    """Return a name for each of two kinds, or None if either has none. A tie is an error."""
    x_names = _best_of_kind(data, candidates, kinds[0], preferred)
    y_names = _best_of_kind(data, candidates, kinds[1], preferred)
    if not x_names or not y_names:
        return None
    for kind, names in zip(kinds, (x_names, y_names), strict=True):
        if len(names) > 1:
            raise ValueError(
                f"Each of {', '.join(map(repr, names))} could be the {kind} coordinate. "
                "Pass x= and y=, or drop the others."
            )
    return str(x_names[0]), str(y_names[0])


def _is_georeferenced(frame: Frame) -> bool:
    """Return whether x and y have a CRS or units of length. Otherwise they may be mere indices."""
    return bool(frame.mapping or metres_per(frame.units))


def frames_of(data: xr.Dataset, var: Hashable | None, preferred: Sequence[str] = ()) -> list[Frame]:
    """Return the frames that could place ``var``, or the whole dataset if ``var`` is None.

    There are at most two, and the first is the default. Projected coordinates come first if the
    file says that they are lengths or gives their CRS; otherwise longitude and latitude do. Among
    several variables of one kind, the ``preferred`` names win.
    """
    bounds = {
        (variable.attrs | variable.encoding).get("bounds") for variable in data.variables.values()
    }
    candidates = [
        name
        for name, variable in data.variables.items()
        if name != var
        and name not in bounds
        and not str(name).lower().endswith(_BOUNDS_SUFFIXES)
        and (var is None or set(variable.dims) <= set(data.variables[var].dims))
    ]
    lon_lat = _best_pair(data, candidates, ("lon", "lat"), preferred)
    x_y = _best_pair(data, candidates, ("x", "y"), preferred)
    frames = [_named_frame(data, var, *names) for names in (lon_lat, x_y) if names]
    if len(frames) == 2 and _is_georeferenced(frames[1]) and not frames[1].degrees:
        frames.reverse()
    # A scalar longitude and latitude, such as a radar's site, cannot place values that x and y do.
    frames.sort(key=lambda frame: data[frame.x].ndim + data[frame.y].ndim == 0)
    return frames


def _variable_name(data: xr.Dataset, name: str) -> str:
    """Return a coordinate's name as the dataset spells it, which may be with stray spaces."""
    if name not in data.variables:
        by_stripped_name = {str(actual).strip(): str(actual) for actual in data.variables}
        name = by_stripped_name.get(str(name).strip(), name)
    if name not in data.variables:
        raise ValueError(
            f"There is no coordinate {name!r}. Choose x= and y= from "
            f"{', '.join(map(repr, data.variables))}."
        )
    return name


def _named_frame(data: xr.Dataset, var: Hashable | None, x: str, y: str) -> Frame:
    """Return the frame of the coordinates with these names."""
    x = _variable_name(data, x)
    y = _variable_name(data, y)
    x_variable = data.variables[x]
    x_kind = _kind(x, x_variable)
    y_kind = _kind(y, data.variables[y])
    if x == y or x_kind == "lat" or y_kind == "lon":
        raise ValueError(
            f"x={x!r} and y={y!r} look swapped or repeated: x is the longitude or easting, "
            "and y the latitude or northing."
        )
    mapping = crs.grid_mapping(data, var, [x])
    units = x_variable.attrs.get("units")
    crs_is_geographic = mapping is not None and crs.is_geographic(mapping)
    is_lon_lat = x_kind == "lon" and y_kind == "lat"
    degrees = is_lon_lat or (crs_is_geographic and not metres_per(units))

    lost = None
    if not mapping and not degrees:
        absent_holders = crs.cited_holders(data, var).keys() - data.variables.keys()
        lost = next(iter(absent_holders), None)

    middle = None
    rotated = crs.is_rotated(mapping) or x_variable.attrs.get("standard_name") == "grid_longitude"
    if rotated and not degrees and degrees_per(units or "degree") == 1:
        middle = _middle_longitude(x_variable.values)

    if degrees != crs_is_geographic:
        mapping = None  # it describes the dataset's other pair of coordinates
    return Frame(x, y, degrees, str(units) if units else None, mapping, middle, lost)


def _middle_longitude(longitudes: Array) -> float | None:
    """Return the middle of the arc that some longitudes cover, or None if none is finite."""
    longitudes = longitudes[np.isfinite(longitudes)].astype(float)
    if not len(longitudes):
        return None
    if np.ptp(longitudes) < 180 or np.diff(np.unique(longitudes)).max() < 180:
        return float(longitudes.min() + longitudes.max()) / 2
    # The numbers jump by half a turn or more, so the arc crosses the seam of their convention.
    on_equator = np.column_stack([longitudes, 0 * longitudes])
    west, east = bounding_box(on_equator, True).x
    return float(crs.wrap_longitudes((west + east) / 2, longitudes[0]))


def data_frame(
    data: xr.Dataset, var: Hashable | None, x: str | None, y: str | None, geometry: str | None
) -> Frame:
    """Return the frame of the observations of ``var``, given the user's options."""
    if (x is None) != (y is None):
        raise ValueError("Pass both x= and y=, or neither.")
    if x is not None and y is not None:
        frames = [_named_frame(data, var, x, y)]
    else:
        frames = frames_of(data, var)
    if not frames:
        other_names = ", ".join(str(name) for name in data.variables if name != var)
        for_variable = "" if var is None else f" for {var!r}"
        raise ValueError(
            f"No coordinates found{for_variable} among ({other_names}). Pass x= and y=, "
            "after adding them with assign_coords() if the dims have no labels. A DataArray "
            "leaves behind those that are data variables of its Dataset: call ds.rbk there, or "
            "ds.set_coords() first."
        )
    if geometry != "sphere":
        return frames[0]
    for frame in frames:
        # On the sphere, coordinates that say nothing of themselves are taken for degrees.
        if frame.degrees or not _is_georeferenced(frame):
            return Frame(frame.x, frame.y, True, frame.units, frame.mapping)
    raise ValueError(
        f"The sphere needs longitude and latitude, but {frames[0].x!r} and {frames[0].y!r} are "
        "projected. Use geometry='plane' and a planar basis."
    )


def target_frame(target: xr.Dataset, model: Frame) -> tuple[Frame, crs.Conversion | None]:
    """Return the target's frame, and the conversion to the model's if one is needed."""
    frames = _candidate_frames(target, model)
    # A frame of the model's own kind, degrees or not, is tried first.
    frames_of_same_kind = [frame for frame in frames if frame.degrees == model.degrees]
    for frame in (*frames_of_same_kind, *frames):
        if frame.degrees == model.degrees and not (frame.mapping and model.mapping):
            # A side without a CRS is taken to share the other's, unless it has lost its own.
            if frame.lost and model.mapping:
                raise _lost_crs_error(frame)
            if model.lost and frame.mapping:
                raise _lost_crs_error(model)
            return frame, crs.Conversion.of(
                None, frame.working_units, None, model.working_units, model.middle
            )
        target_mapping = _mapping_or_default(frame)
        model_mapping = _mapping_or_default(model)
        if target_mapping and model_mapping:
            return frame, crs.Conversion.of(
                target_mapping,
                frame.working_units,
                model_mapping,
                model.working_units,
                model.middle,
            )
    # One side is in degrees, and the other is projected but has no CRS.
    side = "target" if model.degrees else "data"
    projected = frames[0] if model.degrees else model
    if projected.lost:
        raise _lost_crs_error(projected)
    raise ValueError(
        f"The data are in {model.x!r} and {model.y!r} and the target in {frames[0].x!r} and "
        f"{frames[0].y!r}, but the {side} has no CRS for {projected.x!r} and {projected.y!r}. Give "
        "it one, with rio.write_crs() or xrbk.grid(crs=), or use the same coordinates in both."
    )


def _candidate_frames(target: xr.Dataset, model: Frame) -> list[Frame]:
    """Return a target's frames, led by the one with the model's names if it has those."""
    frames = frames_of(target, None, (model.x, model.y))
    if model.x in target.variables and model.y in target.variables:
        frame = _named_frame(target, None, model.x, model.y)
        if not frame.degrees and not _is_georeferenced(frame):
            # Coordinates that say nothing of themselves mean what the model's mean.
            frame = Frame(frame.x, frame.y, model.degrees, frame.units, None, lost=frame.lost)
        frames.insert(0, frame)
    if not frames:
        raise ValueError(
            f"The target has no coordinates like {model.x!r} and {model.y!r} among "
            f"({', '.join(map(str, target.variables))}). Rename them, or use xrbk.grid()."
        )
    return frames


def _mapping_or_default(frame: Frame) -> Attrs | None:
    """Return a frame's CRS. Longitudes and latitudes without one are taken to be on WGS 84."""
    if frame.mapping:
        return frame.mapping
    return crs.WGS84 if frame.degrees else None


def _lost_crs_error(frame: Frame) -> ValueError:
    """Return the error for a frame whose grid mapping is cited but absent."""
    return ValueError(
        f"The CRS of {frame.x!r} and {frame.y!r} is in the variable {frame.lost!r}, which stayed "
        f"behind in the Dataset. Call ds.set_coords({frame.lost!r}) before taking a DataArray, or "
        "open the file with decode_coords='all'."
    )
