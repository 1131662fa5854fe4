"""The ``.rbk`` accessors. They hold no state and only delegate."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from functools import wraps
from typing import Any

import xarray as xr

from xrbk.io.conventions import as_dataset
from xrbk.public import calls


def _method(function: Callable[..., Any], fills_in_var: bool = False) -> Any:
    @wraps(function)
    def method(self: Any, *arguments: Any, **options: Any) -> Any:
        data = as_dataset(self._data, "data")
        given = list(data.data_vars) if fills_in_var else []
        if given and arguments and isinstance(arguments[0], str):
            raise TypeError(f"A DataArray is its own variable. Leave {arguments[0]!r} out.")
        return function(data, *given, *arguments, **options)

    signature = inspect.signature(function)
    first, *rest = signature.parameters.values()
    own = [first.replace(name="self", annotation=first.empty), *rest[fills_in_var:]]
    method.__signature__ = signature.replace(parameters=own)  # type: ignore[attr-defined]
    return method


@xr.register_dataset_accessor("rbk")
class DatasetAccessor:
    """Reduced basis kriging of a Dataset's variables, as ``ds.rbk``."""

    def __init__(self, data: xr.Dataset) -> None:
        self._data = data

    fit = _method(calls.fit)
    reduce = _method(calls.reduce)
    krige = _method(calls.krige)
    fill = _method(calls.fill)
    design = _method(calls.design)
    cross_validate = _method(calls.cross_validate)
    select = _method(calls.select)


@xr.register_dataarray_accessor("rbk")
class DataArrayAccessor:
    """The same calls without ``var``. Covariates, weights and errors are among the coordinates."""

    def __init__(self, data: xr.DataArray) -> None:
        self._data = data

    fit = _method(calls.fit, True)
    reduce = _method(calls.reduce, True)
    krige = _method(calls.krige, True)
    fill = _method(calls.fill, True)
    design = _method(calls.design)
    cross_validate = _method(calls.cross_validate, True)
    select = _method(calls.select, True)
