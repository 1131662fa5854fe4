"""This module saves a model's `FixedPlaces`, and opens them again.

Numbers are saved as arrays, and large ones block by block, which stay lazy when they are opened.
Other labels, such as stations' names, join the slices' labels. A CRS is saved as its attributes.
"""

from __future__ import annotations

import json
from collections.abc import Hashable
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from xrbk._support import Attrs
from xrbk.chain.fixed_places import SMALL_VARIABLE, FixedPlaces
from xrbk.io.reading import crs
from xrbk.io.reading.packing import SCALING
from xrbk.io.saved.blocks import get_array, put_array
from xrbk.io.saved.container import Reader, Writer
from xrbk.io.writing import cf
from xrbk.io.writing.labels import stacked_dims
from xrbk.io.writing.maps import is_storable_name

_KEY = "fixed_places"
_PREFIX = "census/fixed"
_ATTRS_OF_NUMBERS = ("flag_values", "flag_meanings", *SCALING)


def put_places(writer: Writer, places: FixedPlaces) -> xr.Dataset:
    """Save the places, but for those labels that are returned, to be saved with the slices'."""
    data = places.data
    in_multi_index = [name for levels in stacked_dims(data).values() for name in levels]
    numbers = []
    labels = []
    for name, variable in data.variables.items():
        is_plain = isinstance(variable.dtype, np.dtype) and variable.dtype.kind in "fiub"
        if is_plain and name not in in_multi_index:
            numbers.append(name)
        elif is_storable_name(str(name)) and variable.size <= SMALL_VARIABLE:
            labels.append(name)
    writer.content[_KEY] = {
        "chunks": list(places.chunks.items()),
        "grid_mapping": places.grid_mapping,
        "order": places.order,
        "labels": list(map(str, labels)),
        "arrays": [
            _put_numbers(writer, f"{_PREFIX}_{number}", places, name)
            for number, name in enumerate(numbers)
        ],
    }
    writer.put(f"{_PREFIX}_times", places.times)
    writer.put(f"{_PREFIX}_granules", places.granules)
    saved_labels = data.drop_vars([name for name in data.variables if name not in labels]).copy()
    for label in saved_labels.variables.values():
        label.attrs = cf.coordinate_attrs(label.attrs)
    return saved_labels.compute()


def names_of_labels(reader: Reader) -> list[str]:
    """Return the names of those saved labels that are the places', and not the slices'."""
    return list(reader.content.get(_KEY, {}).get("labels", ()))


def get_places(reader: Reader, labels: xr.Dataset) -> FixedPlaces | None:
    """Return the places of a saved model, if it has any. ``labels`` are all that it has saved."""
    if _KEY not in reader.content:
        return None
    stored = reader.content[_KEY]
    data = labels.drop_vars([name for name in labels.variables if name not in stored["labels"]])
    for number, description in enumerate(stored["arrays"]):
        variable = _get_numbers(reader, f"{_PREFIX}_{number}", description)
        assign = data.assign_coords if description["is_coordinate"] else data.assign
        data = assign({description["name"]: variable})
    return FixedPlaces(
        data,
        dict(stored["chunks"]),
        stored["grid_mapping"],
        tuple(stored["order"]),
        reader.get(f"{_PREFIX}_times"),
        reader.get(f"{_PREFIX}_granules"),
    )


def _put_numbers(writer: Writer, key: str, places: FixedPlaces, name: Hashable) -> Attrs:
    """Save one variable's values, and return its description."""
    variable = places.data.variables[name]
    attrs = variable.attrs
    if name not in crs.holders(places.data):
        meaning = {key: attrs[key] for key in _ATTRS_OF_NUMBERS if key in attrs}
        attrs = cf.coordinate_attrs(attrs) | meaning
    description: dict[str, Any] = {
        "name": str(name),
        "is_coordinate": name in places.data.coords,
        "sizes": [(str(dim), size) for dim, size in variable.sizes.items()],
        "attrs": json.loads(json.dumps(crs.plain(attrs), default=str)),
    }
    if variable.size <= SMALL_VARIABLE or name in places.data.xindexes:
        writer.put(key, variable.values.ravel())
        return description
    chunks = tuple(places.chunks.get(str(dim), "auto") for dim in variable.dims)
    blocks = da.asarray(variable.data).rechunk(chunks)
    put_array(writer, key, blocks)
    return description | {"chunks": blocks.chunks, "dtype": blocks.dtype.str}


def _get_numbers(reader: Reader, key: str, description: Attrs) -> xr.Variable:
    """Return the variable that `_put_numbers` saved."""
    sizes = dict(description["sizes"])
    if "chunks" in description:
        blocks = get_array(reader, key, description["chunks"], description["dtype"])
        return xr.Variable(tuple(sizes), blocks, description["attrs"])
    values = reader.get(key).reshape(tuple(sizes.values()))
    return xr.Variable(tuple(sizes), values, description["attrs"])
