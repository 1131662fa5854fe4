"""Finding the coordinates: by argument, then by CF attributes, then by usual names."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import numpy as np
import xarray as xr

from xrbk._support import Array, Attrs
from xrbk.basis.footprint import bounding_box
from xrbk.io.reading import crs
from xrbk.io.reading.units import degrees_per, metres_per

_NAMES = {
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
_DEGREES = {
    kind: {f"degree{s}{end}" for s in ("", "s") for end in (f"_{way}", f"_{way[0]}", way[0])}
    for kind, way in (("lon", "east"), ("lat", "north"))
}


@dataclass(frozen=True)
class Frame:
    """A pair of coordinates and what they mean."""

    x: str
    y: str
    degrees: bool  # longitude and latitude
    units: str | None
    mapping: Attrs | None  # the attributes of the CF grid mapping
    middle: float | None = None  # of rotated longitudes, which repeat every 360°
    lost: str | None = None  # a grid mapping that the data name but do not have

    @property
    def working_units(self) -> str | None:
        """Longitudes and latitudes are read as degrees, whatever they came in."""
        return None if self.degrees else self.units


def _declared(variable: xr.Variable) -> str | None:
    """Which coordinate the attributes say this is."""
    attrs = variable.attrs
    for kind, names in _STANDARD_NAMES.items():
        if str(attrs.get("standard_name")) in names:
            return kind
    for kind, spellings in _DEGREES.items():
        if str(attrs.get("units")).lower() in spellings:
            return kind
    return None


def _kind(name: Hashable, variable: xr.Variable) -> str | None:
    if declared := _declared(variable):
        return declared
    named = next(
        (kind for kind, names in _NAMES.items() if str(name).strip().lower() in names), None
    )
    if named in ("lon", "lat") and metres_per(variable.attrs.get("units")):
        return "x" if named == "lon" else "y"
    return named or {"X": "x", "Y": "y"}.get(str(variable.attrs.get("axis")))


def _pair(
    data: xr.Dataset,
    candidates: Sequence[Hashable],
    kinds: tuple[str, str],
    preferred: Sequence[str],
) -> tuple[str, str] | None:
    found = []
    for kind in kinds:
        scores = {
            name: (
                data.variables[name].ndim > 0,
                name in preferred,
                _declared(data.variables[name]) is not None,
                "axis" in data.variables[name].attrs,
            )
            for name in candidates
            if _kind(name, data.variables[name]) == kind
        }
        found.append([name for name, score in scores.items() if score == max(scores.values())])
    if not all(found):
        return None
    for kind, names in zip(kinds, found, strict=True):
        if len(names) > 1:
            raise ValueError(
                f"Each of {', '.join(map(repr, names))} could be the {kind} coordinate. "
                "Pass x= and y=, or drop the others."
            )
    return str(found[0][0]), str(found[1][0])


def frames_of(data: xr.Dataset, var: Hashable | None, preferred: Sequence[str] = ()) -> list[Frame]:
    """The pairs that could place ``var``, or a target, with the one to use by default first.

    Projected coordinates come first if the file says that they are lengths or gives their CRS;
    otherwise x and y may be mere indices, and longitude and latitude come first.
    """
    bounds = {(each.attrs | each.encoding).get("bounds") for each in data.variables.values()}
    candidates = [
        name
        for name, variable in data.variables.items()
        if name != var
        and name not in bounds
        and not str(name).lower().endswith(("_bnds", "_bounds", "_vertices"))
        and (var is None or set(variable.dims) <= set(data.variables[var].dims))
    ]
    pairs = [_pair(data, candidates, kinds, preferred) for kinds in (("lon", "lat"), ("x", "y"))]
    frames = [named_frame(data, var, *pair) for pair in pairs if pair]
    if len(frames) == 2 and (frames[1].mapping or metres_per(frames[1].units)):
        frames = frames if frames[1].degrees else frames[::-1]
    return frames


def is_projected_axis(name: Hashable, variable: xr.Variable) -> bool:
    return _kind(name, variable) in ("x", "y")


def named_frame(data: xr.Dataset, var: Hashable | None, x: str, y: str) -> Frame:
    padded = {str(name).strip(): str(name) for name in data.variables}
    x, y = (
        name if name in data.variables else padded.get(str(name).strip(), name) for name in (x, y)
    )
    for name in (x, y):
        if name not in data.variables:
            raise ValueError(
                f"There is no coordinate {name!r}. Choose x= and y= from "
                f"{', '.join(map(repr, data.variables))}."
            )
    kinds = _kind(x, data.variables[x]), _kind(y, data.variables[y])
    if x == y or kinds[0] == "lat" or kinds[1] == "lon":
        raise ValueError(
            f"x={x!r} and y={y!r} look swapped or repeated: x is the longitude or easting, "
            "and y the latitude or northing."
        )
    mapping = crs.grid_mapping(data, var, [x])
    geographic = mapping is not None and crs.is_geographic(mapping)
    units = data.variables[x].attrs.get("units")
    degrees = kinds == ("lon", "lat") or (geographic and not metres_per(units))
    lost = (
        None
        if mapping or degrees
        else next(iter(crs.named(data, var).keys() - data.variables.keys()), None)
    )
    rotated = (
        crs.is_rotated(mapping) or data.variables[x].attrs.get("standard_name") == "grid_longitude"
    )
    middle = (
        _middle(data.variables[x].values)
        if rotated and not degrees and degrees_per(units or "degree") == 1
        else None
    )
    return Frame(
        x,
        y,
        degrees,
        str(units) if units else None,
        mapping if degrees == geographic else None,
        middle,
        lost,
    )


def _middle(longitudes: Array) -> float | None:
    """The middle of some longitudes, in the convention of the first one."""
    known = longitudes[np.isfinite(longitudes)].astype(float)
    if not len(known):
        return None
    if np.ptp(known) < 180 or np.diff(np.unique(known)).max() < 180:
        return float(known.min() + known.max()) / 2
    box = bounding_box(np.column_stack([known, 0 * known]), True)
    return float(crs.near(sum(box.x) / 2, known[0]))


def data_frame(
    data: xr.Dataset, var: Hashable | None, x: str | None, y: str | None, geometry: str | None
) -> Frame:
    if (x is None) != (y is None):
        raise ValueError("Pass both x= and y=, or neither.")
    if x is not None and y is not None:
        frames = [named_frame(data, var, x, y)]
    elif not (frames := frames_of(data, var)):
        others = ", ".join(str(name) for name in data.variables if name != var)
        which = "" if var is None else f" for {var!r}"
        raise ValueError(
            f"No coordinates found{which} among ({others}). Pass x= and y=, "
            "after adding them with assign_coords() if the dims have no labels. A DataArray "
            "leaves behind those that are data variables of its Dataset: call ds.rbk there, or "
            "ds.set_coords() first."
        )
    if geometry != "sphere":
        return frames[0]
    for frame in frames:
        if frame.degrees or not (frame.mapping or metres_per(frame.units)):
            return Frame(frame.x, frame.y, True, frame.units, frame.mapping)
    raise ValueError(
        f"The sphere needs longitude and latitude, but {frames[0].x!r} and {frames[0].y!r} are "
        "projected. Use geometry='plane' and a planar basis."
    )


def target_frame(target: xr.Dataset, model: Frame) -> tuple[Frame, crs.Conversion | None]:
    """The target's coordinates, and how to take them to the model's if they differ."""
    frames = frames_of(target, None, (model.x, model.y))
    if model.x in target.variables and model.y in target.variables:
        same = named_frame(target, None, model.x, model.y)
        if not (same.degrees or same.mapping or metres_per(same.units)):
            same = Frame(same.x, same.y, model.degrees, same.units, None, lost=same.lost)
        frames.insert(0, same)
    if not frames:
        raise ValueError(
            f"The target has no coordinates like {model.x!r} and {model.y!r} among "
            f"({', '.join(map(str, target.variables))}). Rename them, or use xrbk.grid()."
        )
    alike = [frame for frame in frames if frame.degrees == model.degrees]
    for frame in (*alike, *frames):
        own, other = (
            each.mapping or (crs.WGS84 if each.degrees else None) for each in (frame, model)
        )
        if frame.degrees == model.degrees and not (frame.mapping and model.mapping):
            for lacking, known in ((frame, model), (model, frame)):
                if lacking.lost and known.mapping:
                    raise _lost(lacking)
            return frame, crs.Conversion.of(
                None, frame.working_units, None, model.working_units, model.middle
            )
        if own and other:
            return frame, crs.Conversion.of(
                own, frame.working_units, other, model.working_units, model.middle
            )
    unplaced, sample = ("target", frames[0]) if model.degrees else ("data", model)
    if sample.lost:
        raise _lost(sample)
    raise ValueError(
        f"The data are in {model.x!r} and {model.y!r} and the target in {frames[0].x!r} and "
        f"{frames[0].y!r}, but the {unplaced} has no CRS for {sample.x!r} and {sample.y!r}. Give "
        "it one, with rio.write_crs() or xrbk.grid(crs=), or use the same coordinates in both."
    )


def _lost(frame: Frame) -> ValueError:
    return ValueError(
        f"The CRS of {frame.x!r} and {frame.y!r} is in the variable {frame.lost!r}, which stayed "
        f"behind in the Dataset. Call ds.set_coords({frame.lost!r}) before taking a DataArray, or "
        "open the file with decode_coords='all'."
    )
