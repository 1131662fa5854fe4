"""The keyword options that several calls share."""

from __future__ import annotations

import difflib
from collections.abc import Sequence
from typing import Any, Literal, TypedDict

from numpy.typing import ArrayLike, DTypeLike

from xrbk._support import Attrs, Labelled, one_of
from xrbk.basis.regions import Pair
from xrbk.chain.settings import Settings
from xrbk.field.splines import Spline
from xrbk.io.writing.maps import StoreOptions
from xrbk.public.basis import Basis, functions_of
from xrbk.public.parameters import Parameters, covariance_of

NO_BASIS = "basis= must be an xrbk.Basis, such as xrbk.Basis.triangular(...)."


class DataOptions(TypedDict, total=False):
    x: str
    y: str
    geometry: Literal["plane", "sphere"]
    basis: Basis
    max_rank: int
    domain: tuple[Pair, Pair] | Labelled
    trend: Literal["constant", "linear", "median_polish"] | None
    covariates: Sequence[str | Spline]
    weights: str
    error: float | str
    transform: Literal["log", "sqrt"] | None
    footprint: Literal["cell"] | None
    time: str | None
    step: str | float | None


class FitOptions(TypedDict, total=False):
    prior: Literal["markov", "identity", "full"]
    method: Literal["reml", "ml", "reduced", "em", "moments"]
    anisotropy: bool | None
    params: Parameters
    per_slice: bool
    max_iterations: int
    variance: Literal["local", "constant"] | None
    bounds: tuple[float | None, float | None] | None
    season: str | float | Literal[False] | None


class PredictOptions(TypedDict, total=False):
    se: bool
    parts: bool
    quantiles: ArrayLike
    exceed: ArrayLike
    dtype: DTypeLike


class ModelOptions(DataOptions, FitOptions, total=False):
    detail: bool | float | Literal["pyramid", "tiles"] | None
    robust: bool


class WriteOptions(PredictOptions, StoreOptions, total=False):
    pass


class KrigeOptions(ModelOptions, WriteOptions, total=False):
    pass


class FillOptions(ModelOptions, StoreOptions, total=False):
    dtype: DTypeLike


def known(options: Attrs, kind: type) -> None:
    for name in options.keys() - set(names := sorted(kind.__annotations__)):
        close = difflib.get_close_matches(name, names, 1)
        hint = f"Did you mean {close[0]}=?" if close else f"The options are {', '.join(names)}."
        raise TypeError(f"{name}= is not an option of this call. {hint}")


def pick(options: Attrs, kind: type) -> Any:
    return {name: value for name, value in options.items() if name in kind.__annotations__}


def settings_of(options: Attrs, progress: bool, fills: bool = False) -> Settings:
    """The model's options, with the public handles among them opened.

    Only a call that ``fills`` the data's own gaps may ask for the pyramid.
    """
    given = pick(options, ModelOptions)
    if fills and given.get("footprint"):
        raise ValueError("footprint= is for fit, krige and reduce. Leave it out here.")
    if isinstance(given.get("detail"), str):
        one_of("detail", given["detail"], ("pyramid", "tiles", True, False))
        if (solver := given.pop("detail")) == "pyramid" and not fills:
            raise ValueError(
                "detail='pyramid' fills a grid's own gaps and makes no model. Use it with fill() "
                "or cross_validate(), or leave it out here."
            )
        given["solver"] = solver
    if (basis := given.get("basis")) is not None:
        given["basis"] = functions_of(basis, NO_BASIS)
    if (params := given.get("params")) is not None:
        if not isinstance(params, Parameters):
            raise TypeError("params= must be an xrbk.Parameters, such as model.params.")
        given["params"] = covariance_of(params)
        if params.basis is not None:
            given["params_basis"] = functions_of(params.basis, NO_BASIS)
    return Settings(**given, progress=progress)
