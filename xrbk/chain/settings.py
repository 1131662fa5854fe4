"""This module holds what the caller asked of a fit, and the checks of it that need no data.

`public.options` makes the settings from a call's keywords. `observations.read` checks them against
the data, and `jobs.plan` chooses a route from them.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from xrbk._support import one_of, positive, whole
from xrbk.basis.functions import BasisFunctions
from xrbk.chain.grid_parameters import GridParameters
from xrbk.estimators.estimator import METHODS, Estimator
from xrbk.field.covariance import PRIORS, Covariance
from xrbk.field.dense import MOST_RANK
from xrbk.field.splines import Spline
from xrbk.field.transforms import UNBOUNDED, Bounds, checked_bounds
from xrbk.raster.course import Course

# The prior that each of the paper's methods takes by default.
_PRIOR_OF_METHOD = {"reduced": "identity", "em": "identity", "moments": "full"}


@dataclass(frozen=True, eq=False, kw_only=True)
class Settings:
    """These are the options of ``ds.rbk.fit``, whose docstring describes them.

    The fields with a comment are not options, or differ from the option of their name.
    """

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
    params_basis: BasisFunctions | None = None  # the basis that params= were fitted on
    grid_params: GridParameters | None = None  # params=, if they are a grid model's
    barrier: object = None
    per_slice: bool = False
    max_iterations: int | None = None
    detail: bool | float | None = None  # whether to add tiles, or their finest spacing
    solver: str | None = None  # "pyramid" or "tiles", if detail= named one
    variance: str | None = None
    robust: bool = False
    bounds: Bounds = UNBOUNDED
    footprint: str | None = None
    time: str | None = None
    step: str | float | None = None
    season: str | float | bool | None = None
    smooth: bool = False
    courses: tuple[Course, ...] = ()  # the smooth courses in params=, if they are a basis model's
    warn_of_outliers: bool = True  # false while robust= is finding them itself
    rough: bool = False  # the fit only prepares another, so a cheaper estimate will do
    progress: bool = False

    def __post_init__(self) -> None:
        """Refuse options that contradict each other, and give the others one form each."""
        one_of("variance", self.variance, (None, "local", "constant"))
        one_of("robust", self.robust, (True, False))
        one_of("smooth", self.smooth, (True, False))
        self._check_time()
        # The class is frozen, so its fields can be set only through `object`.
        object.__setattr__(self, "covariates", _covariates_as_tuple(self.covariates))
        self._check_footprint()
        object.__setattr__(self, "detail", _checked_detail(self.detail))
        object.__setattr__(self, "bounds", checked_bounds(self.bounds))

    @property
    def covariate_terms(self) -> tuple[str | Spline, ...]:
        """The covariates as a tuple, however they were given."""
        return cast("tuple[str | Spline, ...]", self.covariates)

    def _check_time(self) -> None:
        """Refuse the options that need ``time=`` without it, and those that cannot go with it."""
        if self.time is None:
            if self.step is not None:
                raise ValueError("step= is the width of the slices along time=. Pass time= too.")
            if self.smooth:
                raise ValueError("smooth= gives the course along time=. Pass time= too.")
            if self.season not in (None, False):
                raise ValueError("season= is a period along time=. Pass time= too.")
            return
        if self.trend in (None, "median_polish"):
            raise ValueError(f"time= fits a mean for each slice. Leave trend={self.trend!r} out.")
        if self.basis is not None and not self.basis.normalize:
            raise ValueError("time= needs a normalised basis. Leave basis= out, or normalise it.")

    def _check_footprint(self) -> None:
        """Refuse the options that cannot take values as means over cells."""
        one_of("footprint", self.footprint, (None, "cell"))
        if not self.footprint:
            return
        has_splines = any(isinstance(term, Spline) for term in self.covariate_terms)
        conflicts = {
            "transform=, since a mean of logs is no cell's mean. Use bounds=": self.transform,
            "a spline, which does not average. Pass powers of the fine covariate": has_splines,
            "detail=, since tiles take points. Leave that out": self.detail or self.solver,
            "smooth=. Smooth the cells first, and refine the result": self.smooth,
            "trend='median_polish'. Use another": self.trend == "median_polish",
            f"method={self.method!r}. Use 'reml'": self.method in ("moments", "reduced"),
        }
        for conflict, is_there in conflicts.items():
            if is_there:
                raise ValueError(f"footprint='cell' cannot go with {conflict}.")

    @property
    def estimator(self) -> Estimator:
        """The estimator that the options ask for. Reading it refuses those that do not agree."""
        one_of("prior", self.prior, (None, *PRIORS))
        one_of("method", self.method, (None, "reml", "ml", *MOST_RANK))
        one_of("anisotropy", self.anisotropy, (None, True, False))
        if self.max_iterations is not None:
            whole("max_iterations", self.max_iterations, 1)
        if self.params is not None:
            return self._estimator_of_params(self.params)

        prior, method = self._prior_and_method()
        estimator = Estimator(prior, method, self.anisotropy, self.max_iterations)
        if prior != "markov":
            if self.detail:
                raise ValueError(f"detail= needs prior='markov', not prior={prior!r}.")
            if self.anisotropy:
                raise ValueError(f"anisotropy=True needs prior='markov', not prior={prior!r}.")
            estimator = replace(estimator, anisotropy=False)
        self._check_dense_rank(method)
        return estimator

    def _prior_and_method(self) -> tuple[str, str]:
        """Return the prior and the method, with either filled in from the other if not given."""
        if self.prior is not None:
            prior = self.prior
        elif self.method in _PRIOR_OF_METHOD:
            prior = _PRIOR_OF_METHOD[self.method]
        elif self.basis is None or self.basis.on_lattices:
            prior = "markov"
        else:
            prior = "identity"  # scattered knots have no lattice for a Markov field
        method = self.method or METHODS[prior][0]
        if method not in METHODS[prior]:
            pairs = "; ".join(
                f"prior={name!r} with method={' or '.join(map(repr, methods))}"
                for name, methods in METHODS.items()
            )
            raise ValueError(
                f"prior={self.prior!r} cannot be fitted by method={self.method!r}. Use {pairs}."
            )
        return prior, method

    def _check_dense_rank(self, method: str) -> None:
        """Refuse a rank that is too high for a method with dense matrices."""
        limit = MOST_RANK.get(method)
        rank = self.basis.rank if self.basis else self.max_rank
        if limit and isinstance(rank, int) and rank > limit:
            raise ValueError(
                f"method={method!r} works on dense matrices, up to rank {limit:,}, and "
                f"this is rank {rank:,}. Use a coarser basis, or method='reml' with a sparse prior."
            )

    def _estimator_of_params(self, params: Covariance) -> Estimator:
        """Return the estimator for given parameters, which only says which likelihood to use."""
        if self.prior not in (None, params.prior):
            raise ValueError(f"params= are for prior={params.prior!r}. Leave prior= out.")
        if self.per_slice or self.anisotropy is not None:
            raise ValueError(
                "params= skips estimation, so per_slice= and anisotropy= have nothing to act on. "
                "Pass either params= or those."
            )
        return Estimator(params.prior, self.method or "reml")

    def check_slices(self, count: int) -> None:
        """Refuse a method that cannot share one covariance between so many slices."""
        method = self.estimator.method
        if count > 1 and method not in ("reml", "ml") and not self.per_slice:
            raise ValueError(
                f"method={method!r} fits one field at a time, and there are {count} slices. "
                "Pass per_slice=True, or use method='reml' or 'ml' to share the covariance."
            )

    def label(self, text: str) -> str | None:
        """Return the text for a line of progress, or None if progress is not wanted."""
        return text if self.progress else None


def _covariates_as_tuple(
    covariates: str | Spline | Iterable[str | Spline] | None,
) -> tuple[str | Spline, ...]:
    """Return ``covariates=`` as a tuple, whether it has no term, one or several."""
    if covariates is None:
        return ()
    if isinstance(covariates, str | Spline):
        return (covariates,)
    return tuple(covariates)


def _checked_detail(detail: bool | float | None) -> bool | float | None:
    """Return ``detail=`` as None, a Python bool, or a positive Python float."""
    if detail is None:
        return None
    if isinstance(detail, bool | np.bool_):
        return bool(detail)
    positive("detail", detail)
    return float(detail)
