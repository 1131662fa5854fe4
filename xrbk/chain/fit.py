"""A fit: the global posterior of each slice, and the components chained to it."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple, TypeAlias

import numpy as np

from xrbk.chain.observations import Observations
from xrbk.chain.settings import Settings
from xrbk.chain.spec import ModelSpec
from xrbk.chain.statistics import Reduction

if TYPE_CHECKING:
    from xrbk.chain.component import Component

from dask.base import tokenize

from xrbk._support import Array
from xrbk.basis.functions import BasisFunctions
from xrbk.blocks.per_slice import PerSlice
from xrbk.estimators.estimator import Estimator
from xrbk.field.covariance import Covariance
from xrbk.field.posterior import Posterior
from xrbk.field.solving import as_used
from xrbk.field.transforms import UNBOUNDED, Bounds, Predictive
from xrbk.io.reading.aligning import Slices, Target
from xrbk.io.saved.container import digest


class Estimation(NamedTuple):
    """How the covariance was found."""

    method: str
    estimated: bool
    covariances: Sequence[Covariance]  # one for all slices, or one for each
    converged: Sequence[bool]  # likewise
    log_likelihood: float | None  # where it is not the posterior's own
    bounds: Bounds = UNBOUNDED

    @property
    def restricted(self) -> bool:
        return Estimator("", self.method).restricted

    def covariance(self, position: int) -> Covariance:
        return self.covariances[position % len(self.covariances)]


@dataclass(frozen=True, eq=False)
class Fit:
    """The record behind `xrbk.Model`."""

    reduction: Reduction
    estimation: Estimation
    posteriors: PerSlice[Posterior | None]  # None where a slice has too few observations
    rejected: tuple[Array, ...] = ()  # with robust=True, the keys of each slice's outliers
    components: tuple[Component, ...] = ()  # from the outermost in

    def with_predictive(self, predictive: Predictive) -> Fit:
        """The same fit, of a variable that has this transform and these bounds."""
        spec = replace(self.spec, terms=replace(self.spec.terms, transform=predictive.transform))
        return replace(
            self,
            reduction=replace(self.reduction, spec=spec),
            estimation=self.estimation._replace(bounds=predictive.bounds),
        )

    @property
    def spec(self) -> ModelSpec:
        return self.reduction.spec

    @property
    def basis(self) -> BasisFunctions:
        return self.reduction.basis

    @property
    def slices(self) -> Slices:
        return self.reduction.slices

    @property
    def predictive(self) -> Predictive:
        return Predictive(self.spec.terms.transform, self.estimation.bounds)

    @property
    def converged(self) -> bool:
        return all(self.estimation.converged)

    @cached_property
    def log_likelihood(self) -> float:
        if self.estimation.log_likelihood is not None:
            return self.estimation.log_likelihood
        return float(sum(self.posteriors.summarise(_log_likelihood)))

    @cached_property
    def token(self) -> str:
        stages = [each.stages for each in self.estimation.covariances]
        rest = repr((stages, self.estimation.bounds, [each.token for each in self.components]))
        if self.posteriors.token:
            return tokenize(self.posteriors.token, rest)
        parts = {} if self.posteriors.first is None else vars(self.posteriors.first)
        content = digest(*(np.asarray(part, float) for part in parts.values()))
        return tokenize(content, self.basis.token, repr(self.spec.terms), rest)

    def take(self, positions: Sequence[int], slices: Slices) -> Fit:
        estimation, posteriors = self.estimation, self.posteriors.take(positions)
        if len(estimation.covariances) > 1:
            estimation = estimation._replace(
                covariances=[estimation.covariances[at] for at in positions],
                converged=[estimation.converged[at] for at in positions],
            )
        if len(positions) == 1 and (posterior := posteriors.first) is not None:
            used = as_used(estimation.covariances[0], posterior)
            estimation = estimation._replace(covariances=[used])
        return Fit(
            self.reduction.take(positions, slices),
            estimation,
            posteriors,
            tuple(self.rejected[at] for at in positions) if self.rejected else (),
            tuple(each.take(positions) for each in self.components),
        )


# The way from data to a fit. Its basis also covers the target, if there is one.
Fitter: TypeAlias = Callable[[Observations, Settings, Target | None], Fit]


def _log_likelihood(posterior: Posterior | None) -> float:
    return 0.0 if posterior is None else posterior.log_likelihood
