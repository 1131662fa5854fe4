"""This module turns coordinates of any kind into ones that Zarr can hold.

xarray's coordinates may hold pandas' own types, geometries or any other objects, under indexes of
any class. A stored map gets the nearest plain form. A saved model also records pandas' types as
JSON, so that its slices are selected by the same labels after it is opened.
"""

from __future__ import annotations

import json
import numbers
from collections.abc import Hashable
from datetime import datetime
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xrbk._support import Array, Attrs
from xrbk.io.reading.conventions import geometries


def stacked_dims(data: xr.Dataset) -> dict[Hashable, list[Hashable]]:
    """Return the dims that have a MultiIndex, each with the names of its levels."""
    return {
        dim: list(index.index.names)
        for dim, index in data.xindexes.items()
        if dim in data.dims and isinstance(index, xr.indexes.PandasMultiIndex)
    }


def plain_labels(data: xr.Dataset) -> xr.Dataset:
    """Return a dataset whose coordinates are numbers, times or text, under default indexes.

    Geometries become WKT, a MultiIndex its levels, categories their values, periods their first
    moments, dates with a time zone UTC, intervals text, and other objects JSON.
    """
    for name in geometries(data):
        shapes = data.variables[name]
        wkt = np.array([getattr(shape, "wkt", "") for shape in np.ravel(shapes.values)], object)
        data = data.drop_vars([name])
        data = data.assign_coords({name: (shapes.dims, wkt.reshape(shapes.shape))})
    data = data.reset_index(list(stacked_dims(data)))
    data = _with_default_indexes(data)
    for name, coordinate in data.coords.variables.items():
        if _has_pandas_type(coordinate) or coordinate.dtype == object:
            objects = _as_objects(coordinate)
            if _has_pandas_type(coordinate) or not _xarray_can_encode(objects):
                plain = _plain_array(objects)
                data = data.assign_coords({name: (coordinate.dims, plain, coordinate.attrs)})
    return data


def _with_default_indexes(data: xr.Dataset) -> xr.Dataset:
    """Replace each index that is not pandas' by what a reader of the store would build."""
    names = [
        name for name, index in data.xindexes.items() if type(index) is not xr.indexes.PandasIndex
    ]
    coordinates = {}
    for name in names:
        given = data.variables[name]
        values = given.data if _has_pandas_type(given) else given.values
        coordinates[name] = xr.Variable(given.dims, values, given.attrs, given.encoding)
    return data.drop_vars(names).assign_coords(coordinates)


def _has_pandas_type(variable: xr.Variable) -> bool:
    """Return whether a variable holds one of pandas' own types, such as categories."""
    return not isinstance(variable.dtype, np.dtype)


def _as_objects(variable: xr.Variable) -> Array:
    """Return a variable's labels as an array of objects."""
    if _has_pandas_type(variable) and variable.ndim == 1:
        return np.asarray(variable.to_index().astype(object))
    return np.asarray(variable.values, object)


def _xarray_can_encode(objects: Array) -> bool:
    """Return whether an array of objects holds only text, only numbers or only naive dates."""
    if any(getattr(item, "tzinfo", None) for item in objects.flat):
        return False
    if all(hasattr(item, "calendar") for item in objects.flat):
        return True
    return any(
        all(isinstance(item, kind) for item in objects.flat)
        for kind in (str, bytes, numbers.Real, datetime)
    )


def _is_missing(item: object) -> bool:
    """Return whether a label is None, NaN or one of pandas' missing values."""
    return pd.isna(item) is True


def _plain_item(item: Any) -> Any:
    """Return a period or a zoned date as a naive date, an interval as text, and None if missing."""
    if _is_missing(item):
        return None
    if isinstance(item, pd.Period):
        return item.start_time
    if isinstance(item, datetime) and item.tzinfo:
        return pd.Timestamp(item).tz_convert(None)
    return str(item) if isinstance(item, pd.Interval) else item


def _plain_array(objects: Array) -> Array:
    """Return labels as numbers or times if they all are, and else as text."""
    items = [_plain_item(item) for item in objects.flat]
    present = [item for item in items if item is not None]
    kinds = (numbers.Real, datetime, pd.Timedelta)
    if present and any(all(isinstance(item, kind) for item in present) for kind in kinds):
        inferred = pd.Series(items).to_numpy()
        if inferred.dtype != object:
            return inferred.reshape(objects.shape)
    return np.array(list(map(_as_text, items)), object).reshape(objects.shape)


def _as_text(item: object) -> str:
    """Return a text as it is, None as an empty text, and anything else as JSON."""
    if item is None:
        return ""
    if isinstance(item, str):
        return item
    return json.dumps(item, default=_json_substitute)


def _json_substitute(item: object) -> object:
    """Return a sorted list for a set, and a text for anything else that JSON cannot hold."""
    return sorted(item, key=repr) if isinstance(item, set | frozenset) else str(item)


def pandas_labels_to_json(labels: xr.Dataset) -> dict[str, Attrs]:
    """Return, by name, the categories, periods and intervals among some one-dimensional labels."""
    restorable = pd.CategoricalDtype | pd.PeriodDtype | pd.IntervalDtype
    return {
        str(name): _index_to_json(variable.to_index())
        for name, variable in labels.variables.items()
        if variable.ndim == 1 and isinstance(variable.dtype, restorable)
    }


def _index_to_json(index: Any) -> Attrs:
    """Return a pandas index as JSON."""
    if isinstance(index, pd.CategoricalIndex):
        categories = _index_to_json(index.categories)
        return {"categories": categories, "codes": index.codes.tolist(), "ordered": index.ordered}
    if isinstance(index, pd.IntervalIndex):
        left = _index_to_json(index.left)
        return {"left": left, "right": _index_to_json(index.right), "closed": index.closed}
    values = [item if isinstance(item, int) else str(item) for item in index.tolist()]
    is_text = pd.api.types.is_string_dtype(index.dtype)  # whose name differs between releases
    return {"values": values, "dtype": "object" if is_text else str(index.dtype)}


def index_from_json(stored: Attrs) -> Any:
    """Return one of the indexes that `pandas_labels_to_json` stored."""
    if "categories" in stored:
        categories = index_from_json(stored["categories"])
        return pd.Index(pd.Categorical.from_codes(stored["codes"], categories, stored["ordered"]))
    if "closed" in stored:
        left = index_from_json(stored["left"])
        return pd.IntervalIndex.from_arrays(
            left, index_from_json(stored["right"]), stored["closed"]
        )
    if stored["dtype"] == "object":
        return pd.Index(stored["values"])
    return pd.Index(stored["values"], dtype=object).astype(stored["dtype"])
