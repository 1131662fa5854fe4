"""This module registers ``.rbk`` on xarray's Dataset and DataArray.

Each method is the function of the same name in `public.calls`, with the data as its first argument.
That module is imported on first use, which keeps ``import xrbk`` quick. The accessors hold no state
but the data, because xarray drops them on every copy.
"""

from __future__ import annotations

import inspect
from collections.abc import Callable
from functools import wraps

import xarray as xr


class _LazyMethod:
    """This descriptor stands in for a method, and puts the real one in its place on first use.

    With ``supplies_var``, the method passes the DataArray's own name as the argument ``var``.
    """

    def __init__(self, supplies_var: bool = False) -> None:
        self._supplies_var = supplies_var

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __get__(self, instance: object, owner: type) -> Callable[..., object]:
        from xrbk.public import calls

        method = _as_method(getattr(calls, self._name), self._supplies_var)
        setattr(owner, self._name, method)
        return getattr(owner if instance is None else instance, self._name)


def _as_method(function: Callable[..., object], supplies_var: bool) -> Callable[..., object]:
    """Return a function of (data, var, ...) as an accessor's method, with its docstring."""
    from xrbk.io.reading.conventions import as_dataset

    @wraps(function)
    def method(self: DatasetAccessor, *arguments: object, **options: object) -> object:
        data = as_dataset(self._data, "data")
        if not supplies_var:
            return function(data, *arguments, **options)
        if arguments and isinstance(arguments[0], str):
            raise TypeError(f"A DataArray is its own variable. Leave {arguments[0]!r} out.")
        return function(data, *data.data_vars, *arguments, **options)

    # help() and editors should show ``self`` in place of the arguments that the method supplies.
    signature = inspect.signature(function)
    data_parameter, *parameters = signature.parameters.values()
    self_parameter = data_parameter.replace(name="self", annotation=inspect.Parameter.empty)
    if supplies_var:
        parameters = parameters[1:]
    shown = signature.replace(parameters=[self_parameter, *parameters])
    method.__signature__ = shown  # type: ignore[attr-defined]
    return method


@xr.register_dataset_accessor("rbk")
class DatasetAccessor:
    """This is ``ds.rbk``, which kriges a Dataset's variables."""

    def __init__(self, data: xr.Dataset) -> None:
        self._data = data

    fit = _LazyMethod()
    reduce = _LazyMethod()
    krige = _LazyMethod()
    fill = _LazyMethod()
    design = _LazyMethod()
    cross_validate = _LazyMethod()
    select = _LazyMethod()


@xr.register_dataarray_accessor("rbk")
class DataArrayAccessor:
    """This is ``da.rbk``, which has the same calls without ``var``.

    Covariates, weights and errors must be among the array's coordinates.
    """

    def __init__(self, data: xr.DataArray) -> None:
        self._data = data

    fit = _LazyMethod(supplies_var=True)
    reduce = _LazyMethod(supplies_var=True)
    krige = _LazyMethod(supplies_var=True)
    fill = _LazyMethod(supplies_var=True)
    design = _LazyMethod()
    cross_validate = _LazyMethod(supplies_var=True)
    select = _LazyMethod(supplies_var=True)
