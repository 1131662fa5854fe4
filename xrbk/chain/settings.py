"""What the caller asked of a fit, and the checks of it that need no data."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace
from itertools import compress
from typing import cast

import numpy as np

from xrbk._support import one_of, positive, whole
from xrbk.basis.functions import BasisFunctions
from xrbk.estimators.estimator import METHODS, Estimator
from xrbk.field.covariance import PRIORS, Covariance
from xrbk.field.dense import MOST_RANK
from xrbk.field.splines import Spline
from xrbk.field.transforms import UNBOUNDED, Bounds, checked_bounds


@dataclass(frozen=True, eq=False, kw_only=True)
class Settings:
    """The options of ``ds.rbk.fit``, which describes them."""

    x: str | None = None
    y: str | None = None
    geometry: str | None = None
    basis: BasisFunctions | None = None
    max_rank: int | None = None
    domain: object = None
    trend: str | None = "constant"
    covariates: str | Spline | Iterable[str | Spline] | None = None
    weights: str | None = None
    error: float | str | None = None
    transform: str | None = None
    prior: str | None = None
    method: str | None = None
    anisotropy: bool | None = None
    params: Covariance | None = None
    params_basis: BasisFunctions | None = None  # the one that their levels refer to
    per_slice: bool = False
    max_iterations: int | None = None
    detail: bool | float | None = None
    solver: str | None = None  # "pyramid" or "tiles", if detail= named one
    variance: str | None = None
    robust: bool = False
    bounds: Bounds = UNBOUNDED
    footprint: str | None = None
    time: str | None = None
    step: str | float | None = None
    season: str | float | bool | None = None
    warn_of_outliers: bool = True
    rough: bool = False  # for a fit that only prepares another
    progress: bool = False

    def __post_init__(self) -> None:
        one_of("variance", self.variance, (None, "local", "constant"))
        one_of("robust", self.robust, (True, False))
        if self.step is not None and self.time is None:
            raise ValueError("step= is the width of the slices along time=. Pass time= too.")
        if self.season not in (None, False) and self.time is None:
            raise ValueError("season= is a period along time=. Pass time= too.")
        if self.time is not None and self.trend in (None, "median_polish"):
            raise ValueError(f"time= fits a mean for each slice. Leave trend={self.trend!r} out.")
        if self.time is not None and self.basis is not None and not self.basis.normalize:
            raise ValueError("time= needs a normalised basis. Leave basis= out, or normalise it.")
        given = self.covariates
        terms = (given,) if isinstance(given, str | Spline) else () if given is None else given
        object.__setattr__(self, "covariates", tuple(terms))
        self._check_footprint()
        detail = bool(self.detail) if isinstance(self.detail, np.bool_) else self.detail
        if not isinstance(detail, bool | None):
            positive("detail", detail)
            detail = float(detail)
        object.__setattr__(self, "detail", detail)
        object.__setattr__(self, "bounds", checked_bounds(self.bounds))

    @property
    def terms(self) -> tuple[str | Spline, ...]:
        """The covariates, however they were given."""
        return cast("tuple[str | Spline, ...]", self.covariates)

    def _check_footprint(self) -> None:
        one_of("footprint", self.footprint, (None, "cell"))
        splines = any(isinstance(term, Spline) for term in self.terms)
        unfit = {
            "transform=, since a mean of logs is no cell's mean. Use bounds=": self.transform,
            "a spline, which does not average. Pass powers of the fine covariate": splines,
            "detail=, since tiles take points. Leave that out": self.detail or self.solver,
            "trend='median_polish'. Use another": self.trend == "median_polish",
            f"method={self.method!r}. Use 'reml'": self.method in ("moments", "reduced"),
        }
        for what in compress(unfit, unfit.values()) if self.footprint else ():
            raise ValueError(f"footprint='cell' cannot go with {what}.")

    @property
    def estimator(self) -> Estimator:
        """Fill in the prior and the method from each other, and refuse what makes no sense."""
        prior, method, basis = self.prior, self.method, self.basis
        one_of("prior", prior, (None, *PRIORS))
        one_of("method", method, (None, "reml", "ml", *MOST_RANK))
        one_of("anisotropy", self.anisotropy, (None, True, False))
        if self.max_iterations is not None:
            whole("max_iterations", self.max_iterations, 1)
        if self.params is not None:
            return self._fixed(self.params)
        usual = "markov" if basis is None or basis.on_lattices else "identity"
        implied = {"reduced": "identity", "em": "identity", "moments": "full"}
        chosen = prior or implied.get(method or "", usual)
        estimator = Estimator(
            chosen, method or METHODS[chosen][0], self.anisotropy, self.max_iterations
        )
        if estimator.method not in METHODS[chosen]:
            pairs = "; ".join(
                f"prior={p!r} with method={' or '.join(map(repr, m))}" for p, m in METHODS.items()
            )
            raise ValueError(f"prior={prior!r} cannot be fitted by method={method!r}. Use {pairs}.")
        if chosen != "markov":
            if self.detail:
                raise ValueError(f"detail= needs prior='markov', not prior={chosen!r}.")
            if self.anisotropy:
                raise ValueError(f"anisotropy=True needs prior='markov', not prior={chosen!r}.")
            estimator = replace(estimator, anisotropy=False)
        limit = MOST_RANK.get(estimator.method)
        rank = basis.rank if basis else self.max_rank
        if limit and isinstance(rank, int) and rank > limit:
            raise ValueError(
                f"method={estimator.method!r} works on dense matrices, up to rank {limit:,}, and "
                f"this is rank {rank:,}. Use a coarser basis, or method='reml' with a sparse prior."
            )
        return estimator

    def _fixed(self, params: Covariance) -> Estimator:
        if self.prior not in (None, params.prior):
            raise ValueError(f"params= are for prior={params.prior!r}. Leave prior= out.")
        if self.per_slice or self.anisotropy is not None:
            raise ValueError(
                "params= skips estimation, so per_slice= and anisotropy= have nothing to act on. "
                "Pass either params= or those."
            )
        return Estimator(params.prior, self.method or "reml")

    def check_slices(self, count: int) -> None:
        method = self.estimator.method
        if count > 1 and method not in ("reml", "ml") and not self.per_slice:
            raise ValueError(
                f"method={method!r} fits one field at a time, and there are {count} slices. "
                "Pass per_slice=True, or use method='reml' or 'ml' to share the covariance."
            )

    def label(self, text: str) -> str | None:
        """The text for a line of progress, or None if progress is not wanted."""
        return text if self.progress else None
