"""Coordinate reference systems, kept as CF grid mappings. Only converting needs pyproj."""

from __future__ import annotations

import json
import math
import re
from collections.abc import Collection, Hashable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from xrbk._support import Array, Attrs, extra
from xrbk.io.reading import units

if TYPE_CHECKING:
    from pyproj import CRS

WGS84 = {
    "grid_mapping_name": "latitude_longitude",
    "semi_major_axis": 6378137.0,
    "inverse_flattening": 298.257223563,
    "crs_wkt": 'GEOGCS["WGS 84",DATUM["WGS_1984",SPHEROID["WGS 84",6378137,298.257223563]],'
    'PRIMEM["Greenwich",0],UNIT["degree",0.0174532925199433],AXIS["Latitude",NORTH],'
    'AXIS["Longitude",EAST],AUTHORITY["EPSG","4326"]]',
}
_FALSE_ORIGIN = ("false_easting", "false_northing")
_ACROSS_THE_EARTH = 7e7  # metres, with room for a zone's number in the false easting


def plain(attrs: Attrs) -> Attrs:
    """Attributes as JSON would hold them."""
    return {str(key): np.asarray(value).tolist() for key, value in attrs.items()}


def holders(data: xr.Dataset) -> list[Hashable]:
    """The variables that define a CRS."""
    return [
        name
        for name, variable in data.variables.items()
        if {"crs_wkt", "grid_mapping_name", "spatial_ref"} & variable.attrs.keys()
        and (not variable.ndim or name not in data.data_vars or variable.size == 1)
    ]


def named(data: xr.Dataset, var: Hashable | None) -> dict[str, list[str]]:
    """The grid mappings that ``var``, or any variable, names, with any coordinates listed."""
    found: dict[str, list[str]] = {}
    for name in data.data_vars if var is None else [var]:
        for source in (data.variables[name].attrs, data.variables[name].encoding):
            text = str(source.get("grid_mapping") or "").strip()
            pairs = re.findall(r"(\S+):((?:\s+[^\s:]+(?=\s|$))*)", text) or [(text, "")] * bool(
                text
            )
            found |= {mapping: listed.split() for mapping, listed in pairs}
    return found


def mapping_name(
    data: xr.Dataset, var: Hashable | None, coordinates: Collection[Hashable] = ()
) -> Hashable | None:
    """The variable that holds the CRS of ``var``, or of the whole dataset, for some coordinates."""
    present, listed = holders(data), named(data, var)
    for coordinate in coordinates:
        for name in present:
            if coordinate in listed.get(str(name), ()):
                return name
    present = [name for name in present if not (coordinates and listed.get(str(name)))]
    found = [name for name in present if name in listed] or present
    if len({str(_definition(data.variables[name].attrs)) for name in found}) > 1:
        raise ValueError(
            f"{', '.join(map(repr, found))} each hold a different CRS. Drop all but one."
        )
    return found[0] if found else None


def _definition(attrs: Attrs) -> Attrs:
    return {key: value for key, value in plain(attrs).items() if key != "GeoTransform"}


def grid_mapping(
    data: xr.Dataset, var: Hashable | None, coordinates: Collection[Hashable] = ()
) -> Attrs | None:
    name = mapping_name(data, var, coordinates)
    return None if name is None else _definition(data.variables[name].attrs)


def is_geographic(mapping: Attrs) -> bool:
    if "grid_mapping_name" in mapping:
        return bool(mapping["grid_mapping_name"] == "latitude_longitude")
    text = str(mapping.get("crs_wkt", mapping.get("spatial_ref")))
    return text.startswith("GEOG") and "DERIVINGCONVERSION" not in text


def from_user(crs: object) -> Attrs:
    pyproj = extra("pyproj", "crs")
    try:
        parsed = pyproj.CRS.from_user_input(crs)
    except pyproj.exceptions.CRSError as error:
        raise ValueError(f"crs={crs!r} is not understood. Try a code like 'EPSG:3035'.") from error
    return plain(parsed.to_cf())


def from_text(text: str) -> Attrs:
    """A CRS that cannot be read is kept as it is, and refused only if it is needed."""
    try:
        return from_user(text)
    except (ValueError, ImportError):
        return WGS84 if text.upper() == "EPSG:4326" else {"crs_wkt": text}


def is_rotated(mapping: Attrs | None) -> bool:
    return mapping is not None and mapping.get("grid_mapping_name") == "rotated_latitude_longitude"


def same(one: Attrs | None, two: Attrs | None) -> bool:
    if (
        one is None
        or two is None
        or json.dumps(one, sort_keys=True) == json.dumps(two, sort_keys=True)
    ):
        return (one is None) == (two is None)
    return bool(_system(one, None)[0].equals(_system(two, None)[0], ignore_axis_order=True))


def in_other_units(mapping: Attrs, factor: float) -> Attrs:
    """CF gives the false origin in the coordinates' own units."""
    return dict(mapping) | {key: mapping[key] * factor for key in _FALSE_ORIGIN if key in mapping}


def _system(mapping: Attrs, stated: str | None) -> tuple[CRS, float]:
    """The pyproj CRS, and the factor from coordinates in the ``stated`` units to its own."""
    pyproj = extra("pyproj", "crs")
    metres, degrees = units.metres_per(stated), units.degrees_per(stated)
    if degrees and mapping.get("grid_mapping_name") == "geostationary":
        metres = math.radians(degrees) * mapping["perspective_point_height"]  # of a scan angle
    # An origin that would lie beyond the Earth was given in metres after all.
    if metres and all(
        abs(mapping.get(key, 0)) * metres < _ACROSS_THE_EARTH for key in _FALSE_ORIGIN
    ):
        mapping = in_other_units(mapping, metres)
    try:
        system = pyproj.CRS.from_cf(dict(mapping))
    except (pyproj.exceptions.CRSError, KeyError) as error:
        raise ValueError(
            f"The CRS {str(mapping)[:100]} is not understood. Set it with rio.write_crs()."
        ) from error
    if stated is None:
        return system, 1.0
    size = degrees and math.radians(degrees) if system.is_geographic else metres
    if not size:
        raise ValueError(
            f"Coordinates in {stated!r} cannot be placed in the CRS {system.name!r}. Convert them "
            f"to {system.axis_info[0].unit_name}, or correct their units attribute."
        )
    return system, float(f"{size / system.axis_info[0].unit_conversion_factor:.14g}")


@dataclass(frozen=True)
class Conversion:
    """Scale to the source CRS's units, transform, and scale to the model's units."""

    before: float = 1.0
    source: str | None = None
    destination: str | None = None
    after: float = 1.0
    middle: float | None = None  # x is an angle, to be kept within 180° of this

    @classmethod
    def of(
        cls,
        source: Attrs | None,
        source_units: str | None,
        destination: Attrs | None,
        destination_units: str | None,
        middle: float | None = None,
    ) -> Conversion | None:
        """The conversion between two systems, or None if the coordinates need no change."""
        # Equal mappings need no pyproj, unless the units bear on them.
        alike = json.dumps(source, sort_keys=True) == json.dumps(destination, sort_keys=True) and (
            source_units == destination_units
            or (
                source_units
                and destination_units
                and units.change(source_units, destination_units)
                and not any((source or {}).get(key) for key in _FALSE_ORIGIN)
            )
            or (source is not None and is_geographic(source))
        )
        if source is None or destination is None or alike:
            ratio = float(
                units.converted(np.ones(()), source_units, destination_units, "The target's x")
            )
        else:
            (one, before), (two, after) = (
                _system(source, source_units),
                _system(destination, destination_units),
            )
            if not one.equals(two, ignore_axis_order=True):
                return cls(before, one.to_wkt(), two.to_wkt(), 1 / after, middle)
            ratio = before / after
        return None if ratio == 1 and middle is None else cls(ratio, middle=middle)

    def __call__(self, x: Array, y: Array) -> tuple[Array, Array]:
        x, y = np.broadcast_arrays(x.astype(float) * self.before, y.astype(float) * self.before)
        if self.source:
            pyproj = extra("pyproj", "crs")
            change = pyproj.Transformer.from_crs(self.source, self.destination, always_xy=True)
            x, y = (np.reshape(part, x.shape) for part in change.transform(x, y))
        return near(x * self.after, self.middle), y * self.after


def near(longitudes: Any, middle: float | None) -> Any:
    """The same angles, within 180° of the middle."""
    if middle is None:
        return longitudes
    with np.errstate(invalid="ignore"):
        return longitudes - 360 * np.round((longitudes - middle) / 360)
