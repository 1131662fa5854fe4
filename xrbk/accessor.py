"""The ``.rbk`` accessors. They hold no state and only delegate."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from functools import wraps

import xarray as xr


class _Method:
    """The function of the same name in `public.calls`, which is imported on first use."""

    def __init__(self, fills_in_var: bool = False) -> None:
        self._fills_in_var = fills_in_var

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __get__(self, instance: object, owner: type) -> Callable[..., object]:
        from xrbk.io.reading.conventions import as_dataset
        from xrbk.public import calls

        function, fills_in_var = getattr(calls, self._name), self._fills_in_var

        @wraps(function)
        def method(self: DatasetAccessor, *arguments: object, **options: object) -> object:
            data = as_dataset(self._data, "data")
            given = list(data.data_vars) if fills_in_var else []
            if given and arguments and isinstance(arguments[0], str):
                raise TypeError(f"A DataArray is its own variable. Leave {arguments[0]!r} out.")
            return function(data, *given, *arguments, **options)

        signature = inspect.signature(function)
        first, *rest = signature.parameters.values()
        own = [first.replace(name="self", annotation=first.empty), *rest[fills_in_var:]]
        method.__signature__ = signature.replace(parameters=own)  # type: ignore[attr-defined]
        setattr(owner, self._name, method)
        return getattr(instance or owner, self._name)


@xr.register_dataset_accessor("rbk")
class DatasetAccessor:
    """Reduced basis kriging of a Dataset's variables, as ``ds.rbk``."""

    def __init__(self, data: xr.Dataset) -> None:
        self._data = data

    fit = _Method()
    reduce = _Method()
    krige = _Method()
    fill = _Method()
    design = _Method()
    cross_validate = _Method()
    select = _Method()


@xr.register_dataarray_accessor("rbk")
class DataArrayAccessor:
    """The same calls without ``var``. Covariates, weights and errors are among the coordinates."""

    def __init__(self, data: xr.DataArray) -> None:
        self._data = data

    fit = _Method(fills_in_var=True)
    reduce = _Method(fills_in_var=True)
    krige = _Method(fills_in_var=True)
    fill = _Method(fills_in_var=True)
    design = _Method()
    cross_validate = _Method(fills_in_var=True)
    select = _Method(fills_in_var=True)
