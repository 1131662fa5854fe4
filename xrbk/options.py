"""The keyword options that several calls share, and the checks that need no data."""

from __future__ import annotations

import difflib
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Literal, TypedDict

from numpy.typing import ArrayLike, DTypeLike

from xrbk._support import one_of, whole
from xrbk.basis.basis import Basis
from xrbk.inference.dense import MOST_RANK
from xrbk.inference.estimators import METHODS, Estimator
from xrbk.inference.parameters import PRIORS, Parameters
from xrbk.inference.splines import Spline
from xrbk.io.maps import StoreOptions


class DataOptions(TypedDict, total=False):
    x: str
    y: str
    geometry: Literal["plane", "sphere"]
    basis: Basis
    max_rank: int
    domain: Any
    trend: Literal["constant", "linear", "median_polish"] | None
    covariates: Sequence[str | Spline]
    weights: str
    error: float | str
    transform: Literal["log", "sqrt"] | None


class FitOptions(TypedDict, total=False):
    prior: Literal["markov", "identity", "full"]
    method: Literal["reml", "ml", "reduced", "em", "moments"]
    anisotropy: bool | None
    params: Parameters
    per_slice: bool
    max_iterations: int


class PredictOptions(TypedDict, total=False):
    se: bool
    parts: bool
    quantiles: ArrayLike
    exceed: ArrayLike
    dtype: DTypeLike


class ModelOptions(DataOptions, FitOptions, total=False):
    pass


class WriteOptions(PredictOptions, StoreOptions, total=False):
    pass


class KrigeOptions(ModelOptions, WriteOptions, total=False):
    pass


class FillOptions(ModelOptions, StoreOptions, total=False):
    pass


def known(options: Mapping[str, Any], kind: Any) -> None:
    for name in options.keys() - kind.__optional_keys__:
        names = sorted(kind.__optional_keys__)
        close = difflib.get_close_matches(name, names, 1)
        hint = f"Did you mean {close[0]}=?" if close else f"The options are {', '.join(names)}."
        raise TypeError(f"{name}= is not an option of this call. {hint}")


def pick(options: Mapping[str, Any], kind: Any) -> Any:
    return {name: value for name, value in options.items() if name in kind.__optional_keys__}


def estimator_for(options: FitOptions, basis: Basis | None) -> Estimator:
    """Fill in the prior and the method from each other, and refuse what makes no sense."""
    prior, method = options.get("prior"), options.get("method")
    anisotropy, params = options.get("anisotropy"), options.get("params")
    one_of("prior", prior, (None, *PRIORS))
    one_of("method", method, (None, "reml", "ml", *MOST_RANK))
    one_of("anisotropy", anisotropy, (None, True, False))
    if (steps := options.get("max_iterations")) is not None:
        whole("max_iterations", steps, 1)
    if params is not None:
        return _fixed(params, options)
    usual = "markov" if basis is None or basis._on_lattices else "identity"
    chosen = prior or {"reduced": "identity", "em": "identity", "moments": "full"}.get(
        method or "", usual
    )
    estimator = Estimator(chosen, method or METHODS[chosen][0], anisotropy, steps)
    if estimator.method not in METHODS[chosen]:
        pairs = "; ".join(
            f"prior={p!r} with method={' or '.join(map(repr, m))}" for p, m in METHODS.items()
        )
        raise ValueError(f"prior={prior!r} cannot be fitted by method={method!r}. Use {pairs}.")
    if chosen != "markov":
        if anisotropy:
            raise ValueError(f"anisotropy=True needs prior='markov', not prior={chosen!r}.")
        estimator = replace(estimator, anisotropy=False)
    limit = MOST_RANK.get(estimator.method)
    rank = basis.rank if basis else dict(options).get("max_rank")
    if limit and isinstance(rank, int) and rank > limit:
        raise ValueError(
            f"method={estimator.method!r} works on dense matrices, up to rank {limit:,}, and this "
            f"is rank {rank:,}. Use a coarser basis, or method='reml' with a sparse prior."
        )
    return estimator


def _fixed(params: Parameters, options: FitOptions) -> Estimator:
    if not isinstance(params, Parameters):
        raise TypeError("params= must be an xrbk.Parameters, such as model.params.")
    if options.get("prior") not in (None, params.prior):
        raise ValueError(f"params= are for prior={params.prior!r}. Leave prior= out.")
    if options.get("per_slice") or options.get("anisotropy") is not None:
        raise ValueError(
            "params= skips estimation, so per_slice= and anisotropy= have nothing to act on. "
            "Pass either params= or those."
        )
    return Estimator(params.prior, options.get("method") or "reml")
