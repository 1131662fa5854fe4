"""Coordinate reference systems, kept as CF grid mappings. Only converting needs pyproj."""

from __future__ import annotations

import json
from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from xrbk._support import Array, extra

WGS84 = {
    "grid_mapping_name": "latitude_longitude",
    "semi_major_axis": 6378137.0,
    "inverse_flattening": 298.257223563,
    "crs_wkt": 'GEOGCS["WGS 84",DATUM["WGS_1984",SPHEROID["WGS 84",6378137,298.257223563]],'
    'PRIMEM["Greenwich",0],UNIT["degree",0.0174532925199433],AXIS["Latitude",NORTH],'
    'AXIS["Longitude",EAST],AUTHORITY["EPSG","4326"]]',
}
_METRES = {
    prefix + spelling + plural: size
    for prefix, size in (("", 1.0), ("kilo", 1000.0))
    for spelling in ("metre", "meter")
    for plural in ("", "s")
} | {"m": 1.0, "km": 1000.0}


def metres_per(units: object) -> float | None:
    return _METRES.get(str(units).strip().lower())


def plain(attrs: Mapping[Any, Any]) -> dict[str, Any]:
    """Attributes as JSON would hold them."""
    return {str(key): np.asarray(value).tolist() for key, value in attrs.items()}


def mapping_name(data: xr.Dataset, var: Hashable | None) -> Hashable | None:
    """The variable that holds the CRS of ``var``, or of the whole dataset."""
    users = data.data_vars if var is None else [var]
    named = {
        str(source["grid_mapping"]).split(":")[0]
        for name in users
        for source in (data.variables[name].attrs, data.variables[name].encoding)
        if "grid_mapping" in source
    }
    holders = [
        name
        for name, variable in data.variables.items()
        if {"crs_wkt", "grid_mapping_name", "spatial_ref"} & variable.attrs.keys()
    ]
    holders = [name for name in holders if name in named] or holders
    if len({str(_definition(data.variables[name].attrs)) for name in holders}) > 1:
        raise ValueError(
            f"{', '.join(map(repr, holders))} each hold a different CRS. Drop all but one."
        )
    return holders[0] if holders else None


def _definition(attrs: Mapping[Any, Any]) -> dict[str, Any]:
    return {key: value for key, value in plain(attrs).items() if key != "GeoTransform"}


def grid_mapping(data: xr.Dataset, var: Hashable | None) -> dict[str, Any] | None:
    name = mapping_name(data, var)
    return None if name is None else _definition(data.variables[name].attrs)


def is_geographic(mapping: Mapping[str, Any]) -> bool:
    if "grid_mapping_name" in mapping:
        return bool(mapping["grid_mapping_name"] == "latitude_longitude")
    text = str(mapping.get("crs_wkt", mapping.get("spatial_ref")))
    return text.startswith("GEOG") and "DERIVINGCONVERSION" not in text


def from_user(crs: Any) -> dict[str, Any]:
    pyproj = extra("pyproj", "crs")
    try:
        parsed = pyproj.CRS.from_user_input(crs)
    except pyproj.exceptions.CRSError as error:
        raise ValueError(f"crs={crs!r} is not understood. Try a code like 'EPSG:3035'.") from error
    return plain(parsed.to_cf())


@dataclass(frozen=True)
class Conversion:
    """Scale to the source CRS's units, transform, and scale to the model's units."""

    before: float
    source: str | None
    destination: str | None
    after: float

    @classmethod
    def of(
        cls,
        source: Mapping[str, Any] | None,
        source_units: str | None,
        destination: Mapping[str, Any] | None,
        destination_units: str | None,
    ) -> Conversion | None:
        """None if the coordinates need no change."""
        sizes = metres_per(source_units), metres_per(destination_units)
        if (
            source is not None
            and destination is not None
            and (
                json.dumps(source, sort_keys=True) != json.dumps(destination, sort_keys=True)
                or (sizes[0] is None) != (sizes[1] is None)
            )
        ):
            pyproj = extra("pyproj", "crs")
            one, two = pyproj.CRS.from_cf(dict(source)), pyproj.CRS.from_cf(dict(destination))
            before, after = (
                size / system.axis_info[0].unit_conversion_factor if size else 1.0
                for size, system in zip(sizes, (one, two), strict=True)
            )
            if not one.equals(two, ignore_axis_order=True):
                return cls(before, one.to_wkt(), two.to_wkt(), 1 / after)
            ratio = before / after
        else:
            ratio = sizes[0] / sizes[1] if sizes[0] and sizes[1] else 1.0
        return None if ratio == 1 else cls(ratio, None, None, 1.0)

    def __call__(self, x: Array, y: Array) -> tuple[Array, Array]:
        x, y = np.broadcast_arrays(x.astype(float) * self.before, y.astype(float) * self.before)
        if self.source:
            pyproj = extra("pyproj", "crs")
            change = pyproj.Transformer.from_crs(self.source, self.destination, always_xy=True)
            x, y = (np.reshape(part, x.shape) for part in change.transform(x, y))
        return x * self.after, y * self.after
