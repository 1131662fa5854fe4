"""This module finds coordinate reference systems (CRS) in a dataset, and converts between them.

A CRS is kept as a CF *grid mapping*, here `mapping`: a dict of attributes such as
``grid_mapping_name`` and ``crs_wkt``. In a dataset those sit on a scalar variable, the *holder*,
which data variables name in their ``grid_mapping`` attribute. Finding and copying a mapping needs
no pyproj, which is optional. Parsing one and transforming coordinates do.
"""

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
_DEFINING_ATTRS = {"crs_wkt", "grid_mapping_name", "spatial_ref"}
_FALSE_ORIGIN = ("false_easting", "false_northing")
# In metres. It leaves room for a false easting that starts with a zone's number. Set by judgement.
_LARGEST_FALSE_ORIGIN = 7e7
# CF's extended form of the grid_mapping attribute, as in "osgb: x y wgs84: lon lat".
_HOLDER_AND_COORDINATES = re.compile(r"(\S+):((?:\s+[^\s:]+(?=\s|$))*)")


def plain(attrs: Attrs) -> Attrs:
    """Return attributes with numpy's numbers and arrays turned into what JSON can hold."""
    return {str(key): np.asarray(value).tolist() for key, value in attrs.items()}


def holders(data: xr.Dataset) -> list[Hashable]:
    """Return the names of the variables that define a CRS, other than fields of data."""
    return [
        name
        for name, variable in data.variables.items()
        if _DEFINING_ATTRS & variable.attrs.keys()
        and (variable.size == 1 or name not in data.data_vars)
    ]


def cited_holders(data: xr.Dataset, var: Hashable | None) -> dict[str, list[str]]:
    """Return the holders that ``var`` names as its grid mapping, whether or not they exist.

    Each comes with the coordinates that it is said to apply to, which are usually none. If ``var``
    is None, all data variables are asked.
    """
    cited: dict[str, list[str]] = {}
    names = list(data.data_vars) if var is None else [var]
    for name in names:
        variable = data.variables[name]
        for attrs in (variable.attrs, variable.encoding):
            text = str(attrs.get("grid_mapping") or "").strip()
            entries = _HOLDER_AND_COORDINATES.findall(text)
            if entries:
                cited |= {holder: coordinates.split() for holder, coordinates in entries}
            elif text:
                cited[text] = []
    return cited


def mapping_name(
    data: xr.Dataset, var: Hashable | None, coordinates: Collection[Hashable] = ()
) -> Hashable | None:
    """Return the holder of the CRS of ``var``, or of the whole dataset if ``var`` is None.

    A holder that is cited for one of the ``coordinates`` comes first, then any other that is cited,
    and then any that is present. Holders of equal standing must agree.
    """
    present = holders(data)
    cited = cited_holders(data, var)
    for coordinate in coordinates:
        for name in present:
            if coordinate in cited.get(str(name), ()):
                return name
    if coordinates:
        # Any holder that still lists coordinates applies to others than these.
        present = [name for name in present if not cited.get(str(name))]
    candidates: list[Hashable] = [name for name in present if name in cited]
    if not candidates:
        candidates = present
    definitions = {str(_definition(data.variables[name].attrs)) for name in candidates}
    if len(definitions) > 1:
        raise ValueError(
            f"{', '.join(map(repr, candidates))} each hold a different CRS. Drop all but one."
        )
    return candidates[0] if candidates else None


def _definition(attrs: Attrs) -> Attrs:
    """Return a holder's attributes without GDAL's GeoTransform, which describes just one grid."""
    return {key: value for key, value in plain(attrs).items() if key != "GeoTransform"}


def grid_mapping(
    data: xr.Dataset, var: Hashable | None, coordinates: Collection[Hashable] = ()
) -> Attrs | None:
    """Return the mapping in the holder that `mapping_name` finds, or None if there is none."""
    name = mapping_name(data, var, coordinates)
    return None if name is None else _definition(data.variables[name].attrs)


def is_geographic(mapping: Attrs) -> bool:
    """Return whether a CRS is in true longitudes and latitudes, and not in rotated ones."""
    if "grid_mapping_name" in mapping:
        return bool(mapping["grid_mapping_name"] == "latitude_longitude")
    wkt = str(mapping.get("crs_wkt", mapping.get("spatial_ref")))
    return wkt.startswith("GEOG") and "DERIVINGCONVERSION" not in wkt


def is_rotated(mapping: Attrs | None) -> bool:
    """Return whether a CRS is in longitudes and latitudes about a rotated pole."""
    return mapping is not None and mapping.get("grid_mapping_name") == "rotated_latitude_longitude"


def from_user(crs: object) -> Attrs:
    """Return the mapping for anything that pyproj accepts as a CRS."""
    pyproj = extra("pyproj", "crs")
    try:
        parsed = pyproj.CRS.from_user_input(crs)
    except pyproj.exceptions.CRSError as error:
        raise ValueError(f"crs={crs!r} is not understood. Try a code like 'EPSG:3035'.") from error
    return plain(parsed.to_cf())


def from_text(text: str) -> Attrs:
    """Return the mapping for a CRS found in an attribute.

    A text that cannot be parsed is kept as it is, and refused only if a conversion needs it.
    """
    try:
        return from_user(text)
    except (ValueError, ImportError):
        return WGS84 if text.upper() == "EPSG:4326" else {"crs_wkt": text}


def _have_equal_attrs(first: Attrs | None, second: Attrs | None) -> bool:
    """Return whether two mappings are spelled identically, which can be told without pyproj."""
    return json.dumps(first, sort_keys=True) == json.dumps(second, sort_keys=True)


def same(first: Attrs | None, second: Attrs | None) -> bool:
    """Return whether two mappings define one CRS, or are both absent."""
    if first is None or second is None:
        return first is None and second is None
    if _have_equal_attrs(first, second):
        return True
    first_system, _ = _pyproj_system(first, None)
    second_system, _ = _pyproj_system(second, None)
    return bool(first_system.equals(second_system, ignore_axis_order=True))


def in_other_units(mapping: Attrs, factor: float) -> Attrs:
    """Return the mapping for coordinates that have been multiplied by a factor.

    CF gives the false origin in the coordinates' own units, so it is multiplied too.
    """
    return dict(mapping) | {key: mapping[key] * factor for key in _FALSE_ORIGIN if key in mapping}


def _pyproj_system(mapping: Attrs, coordinate_units: str | None) -> tuple[CRS, float]:
    """Return the pyproj CRS, and the factor that takes the coordinates to that CRS's units."""
    pyproj = extra("pyproj", "crs")
    metres_per_unit = units.metres_per(coordinate_units)
    degrees_per_unit = units.degrees_per(coordinate_units)
    if degrees_per_unit and mapping.get("grid_mapping_name") == "geostationary":
        # The coordinates are scan angles, which PROJ wants multiplied by the satellite's height.
        metres_per_unit = math.radians(degrees_per_unit) * mapping["perspective_point_height"]
    # pyproj reads the false origin as metres. One that would lie beyond the Earth if it were in
    # the coordinates' units is in metres already.
    if metres_per_unit and all(
        abs(mapping.get(key, 0)) * metres_per_unit < _LARGEST_FALSE_ORIGIN for key in _FALSE_ORIGIN
    ):
        mapping = in_other_units(mapping, metres_per_unit)
    try:
        system = pyproj.CRS.from_cf(dict(mapping))
    except (pyproj.exceptions.CRSError, KeyError) as error:
        raise ValueError(
            f"The CRS {str(mapping)[:100]} is not understood. Set it with rio.write_crs()."
        ) from error
    if coordinate_units is None:
        return system, 1.0
    # pyproj gives the size of an axis's unit in radians or in metres.
    unit_size = metres_per_unit
    if system.is_geographic:
        unit_size = math.radians(degrees_per_unit) if degrees_per_unit else None
    axis = system.axis_info[0]
    if not unit_size:
        raise ValueError(
            f"Coordinates in {coordinate_units!r} cannot be placed in the CRS {system.name!r}. "
            f"Convert them to {axis.unit_name}, or correct their units attribute."
        )
    # Fourteen digits drop rounding errors, so that equal units give exactly one.
    return system, float(f"{unit_size / axis.unit_conversion_factor:.14g}")


def _differ_at_most_in_scale(
    source: Attrs, source_units: str | None, destination: Attrs, destination_units: str | None
) -> bool:
    """Return whether it is plain, without pyproj, that a factor takes one system to the other."""
    if not _have_equal_attrs(source, destination):
        return False
    if source_units == destination_units:
        return True
    if (
        source_units
        and destination_units
        and units.factor_and_offset(source_units, destination_units)
    ):
        # With a false origin, the same attributes mean another CRS in other units.
        has_false_origin = any(source.get(key) for key in _FALSE_ORIGIN)
        if not has_false_origin:
            return True
    # Longitudes and latitudes have no false origin, so their units can only change the scale.
    return is_geographic(source)


@dataclass(frozen=True)
class Conversion:
    """A Conversion takes a target's coordinates to a model's: it scales, transforms and scales.

    It holds only numbers and text, so that it can travel to dask's workers.
    """

    scale_before: float = 1.0  # to the source CRS's units, or to the model's if there is no CRS
    source: str | None = None  # as WKT; None if there is no transformation
    destination: str | None = None
    scale_after: float = 1.0  # from the destination CRS's units to the model's
    middle: float | None = None  # for a model in rotated longitudes: x is kept within 180° of this

    @classmethod
    def of(
        cls,
        source: Attrs | None,
        source_units: str | None,
        destination: Attrs | None,
        destination_units: str | None,
        middle: float | None = None,
    ) -> Conversion | None:
        """Return the conversion between two systems, or None if coordinates need no change.

        If either has no CRS, only the units are converted.
        """
        if (
            source is None
            or destination is None
            or _differ_at_most_in_scale(source, source_units, destination, destination_units)
        ):
            one_unit = np.ones(())
            scale = float(
                units.converted(one_unit, source_units, destination_units, "The target's x")
            )
        else:
            source_system, source_scale = _pyproj_system(source, source_units)
            destination_system, destination_scale = _pyproj_system(destination, destination_units)
            if not source_system.equals(destination_system, ignore_axis_order=True):
                return cls(
                    scale_before=source_scale,
                    source=source_system.to_wkt(),
                    destination=destination_system.to_wkt(),
                    scale_after=1 / destination_scale,
                    middle=middle,
                )
            scale = source_scale / destination_scale
        if scale == 1 and middle is None:
            return None
        return cls(scale, middle=middle)

    def __call__(self, x: Array, y: Array) -> tuple[Array, Array]:
        """Return the converted coordinates, broadcast to one shape."""
        x = x.astype(float) * self.scale_before
        y = y.astype(float) * self.scale_before
        x, y = np.broadcast_arrays(x, y)
        if self.source:
            pyproj = extra("pyproj", "crs")
            transformer = pyproj.Transformer.from_crs(self.source, self.destination, always_xy=True)
            shape = x.shape
            x, y = transformer.transform(x, y)
            x = np.reshape(x, shape)
            y = np.reshape(y, shape)
        return wrap_longitudes(x * self.scale_after, self.middle), y * self.scale_after


def wrap_longitudes(longitudes: Any, middle: float | None) -> Any:
    """Shift longitudes by whole turns to within 180° of a middle, if one is given."""
    if middle is None:
        return longitudes
    with np.errstate(invalid="ignore"):
        return longitudes - 360 * np.round((longitudes - middle) / 360)
