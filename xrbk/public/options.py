"""This module lists the keyword options that several calls share, and turns them into `Settings`.

Each class is a group of options, and a call takes one group as its ``**options``. The docstrings of
``fit``, `Model.predict` and `Model.write` say what the options mean.
"""

from __future__ import annotations

import difflib
from collections.abc import Hashable, Sequence
from typing import Any, Literal, TypedDict

import xarray as xr
from numpy.typing import ArrayLike, DTypeLike

from xrbk._support import Attrs, Labelled, one_of, warn
from xrbk.basis.regions import Pair
from xrbk.chain.settings import Settings
from xrbk.field.splines import Spline
from xrbk.io.writing.maps import StoreOptions
from xrbk.public.basis import Basis, functions_of
from xrbk.public.parameters import Parameters, courses_of, covariance_of, grid_parameters_of

NO_BASIS = "basis= must be an xrbk.Basis, such as xrbk.Basis.triangular(...)."


class DataOptions(TypedDict, total=False):
    """These options decide the sums that the data are reduced to. ``reduce`` takes them."""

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
    detail: bool | float | Literal["pyramid", "tiles"] | None
    barrier: xr.DataArray | str | None


class FitOptions(TypedDict, total=False):
    """These options decide how a model is fitted to the sums. `Statistics.fit` takes them."""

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
    """These options decide which maps are made. `Model.predict` takes them."""

    se: bool
    parts: bool
    quantiles: ArrayLike
    exceed: ArrayLike
    dtype: DTypeLike


class ReachOptions(TypedDict, total=False):
    """These options decide where maps are made. `Model.predict` takes them too."""

    where: xr.DataArray | Hashable | None
    max_distance: float | None


class ModelOptions(DataOptions, FitOptions, total=False):
    """These are all the options of ``fit``. Those added here need the data themselves."""

    robust: bool
    smooth: bool


class WriteOptions(PredictOptions, ReachOptions, StoreOptions, total=False):
    """These are the options of `Model.write`, which predicts and stores."""


class KrigeOptions(ModelOptions, WriteOptions, total=False):
    """These are the options of ``krige``, which fits, predicts and may store."""


class FillOptions(ModelOptions, StoreOptions, total=False):
    """These are the options of ``fill``, which fits, fills the gaps and may store."""

    dtype: DTypeLike


def refuse_unknown(options: Attrs, group: type) -> None:
    """Refuse an option that is not in this group, and suggest the one that may have been meant."""
    names = sorted(group.__annotations__)
    for name in options:
        if name in names:
            continue
        similar = difflib.get_close_matches(name, names, 1)
        hint = f"Did you mean {similar[0]}=?" if similar else f"The options are {', '.join(names)}."
        raise TypeError(f"{name}= is not an option of this call. {hint}")


def options_among(options: Attrs, group: type) -> Any:
    """Return those of the options that are in this group."""
    return {name: value for name, value in options.items() if name in group.__annotations__}


def settings_of(options: Attrs, progress: bool, fills: bool = False) -> Settings:
    """Return the model's options as settings, with a `Basis` or `Parameters` unwrapped.

    A call that ``fills`` the data's own gaps cannot take them as means over cells.
    """
    fields = options_among(options, ModelOptions)
    if fills and fields.get("footprint"):
        raise ValueError("footprint= is for fit, krige and reduce. Leave it out here.")
    if fills and fields.get("smooth"):
        raise ValueError("smooth= changes the observed values too, so it is for fit and krige.")

    if isinstance(fields.get("detail"), str):
        solver = fields.pop("detail")
        one_of("detail", solver, ("pyramid", "tiles", True, False))
        fields["solver"] = solver

    if fields.get("basis") is not None:
        fields["basis"] = functions_of(fields["basis"], NO_BASIS)

    params = fields.get("params")
    if params is not None:
        if not isinstance(params, Parameters):
            raise TypeError("params= must be an xrbk.Parameters, such as model.params.")
        fields["grid_params"] = grid_parameters_of(params)
        fields["params"] = None if fields["grid_params"] else covariance_of(params)
        fields["courses"] = courses_of(params)
        if params.basis is not None:
            fields["params_basis"] = functions_of(params.basis, NO_BASIS)
        if fields["params"] and fields.get("max_iterations") is not None:
            warn("max_iterations= has no effect, since params= skips estimation. Leave it out.")
    return Settings(**fields, progress=progress)
