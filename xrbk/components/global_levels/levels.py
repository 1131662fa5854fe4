"""This module holds what fitting the global levels gives: sums, covariance and posteriors."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from dask.base import tokenize

from xrbk.basis.functions import BasisFunctions
from xrbk.blocks.per_slice import PerSlice
from xrbk.chain.spec import ModelSpec
from xrbk.components.global_levels.statistics import Reduction
from xrbk.estimators.estimator import Estimator
from xrbk.field.covariance import Covariance
from xrbk.field.posterior import Posterior
from xrbk.field.solving import as_used
from xrbk.field.transforms import UNBOUNDED, Bounds, Predictive
from xrbk.io.reading.aligning import Slices
from xrbk.io.saved.container import digest


class Estimation(NamedTuple):
    """An estimation records the covariance parameters, and how they were found."""

    method: str
    estimated: bool  # false if they were given as params=
    covariances: Sequence[Covariance]  # one for all slices, or one for each
    converged: Sequence[bool]  # likewise
    log_likelihood: float | None  # only where the method has another than the posterior's
    bounds: Bounds = UNBOUNDED  # of the variable

    @property
    def restricted(self) -> bool:
        """Whether the likelihood is restricted, as in REML."""
        return Estimator("", self.method).restricted

    def covariance(self, position: int) -> Covariance:
        """Return the parameters of the slice at this position."""
        return self.covariances[position % len(self.covariances)]


@dataclass(frozen=True, eq=False)
class Levels:
    """These are the fitted global levels of every slice."""

    reduction: Reduction
    estimation: Estimation
    posteriors: PerSlice[Posterior | None]  # None where a slice has too few observations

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
        observed = self.reduction.counts.value_range
        return Predictive(self.spec.terms.transform, self.estimation.bounds, observed)

    @property
    def converged(self) -> bool:
        return all(self.estimation.converged)

    @cached_property
    def log_likelihood(self) -> float:
        """The sum over the slices."""
        if self.estimation.log_likelihood is not None:
            return self.estimation.log_likelihood
        return float(sum(self.posteriors.summarise(_log_likelihood)))

    @cached_property
    def token(self) -> str:
        """A name for all that bears on a prediction, from which dask's keys are made."""
        stages = [
            (covariance.stages, covariance.shared_variance)
            for covariance in self.estimation.covariances
        ]
        beyond_posterior = repr((stages, self.predictive))
        if self.posteriors.token:
            return tokenize(self.posteriors.token, beyond_posterior)
        # A single posterior is in memory, and is named by its content.
        posterior = self.posteriors.first
        fields = {} if posterior is None else dict(vars(posterior))
        far = fields.pop("far", None) or ()
        arrays = [*fields.values(), *far]
        content = digest(*(np.asarray(array, float) for array in arrays))
        return tokenize(content, self.basis.token, repr(self.spec.terms), beyond_posterior)

    def with_covariances(self, covariances: Sequence[Covariance]) -> Levels:
        """Return the same posteriors with other parameters, as when tiles add their own."""
        return replace(self, estimation=self.estimation._replace(covariances=covariances))

    def take(self, positions: Sequence[int], slices: Slices) -> Levels:
        """Return the levels of the slices at these positions, which ``slices`` label."""
        estimation = self.estimation
        posteriors = self.posteriors.take(positions)
        if len(estimation.covariances) > 1:
            estimation = estimation._replace(
                covariances=[estimation.covariances[at] for at in positions],
                converged=[estimation.converged[at] for at in positions],
            )
        if len(positions) == 1 and posteriors.first is not None:
            # Each slice of a batch rescales the shared variances. Alone, it shows its own.
            rescaled = as_used(estimation.covariances[0], posteriors.first)
            estimation = estimation._replace(covariances=[rescaled])
        return Levels(self.reduction.take(positions, slices), estimation, posteriors)


def _log_likelihood(posterior: Posterior | None) -> float:
    """Return a slice's log-likelihood, which is zero if it was not fitted."""
    return 0.0 if posterior is None else posterior.log_likelihood
