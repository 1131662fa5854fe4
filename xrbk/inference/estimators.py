"""One entry to the estimators that need nothing but the statistics."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from xrbk._support import Array
from xrbk.basis.basis import Basis
from xrbk.inference.em import fit_em
from xrbk.inference.likelihood import Scale, Solution
from xrbk.inference.maximum import Objective, maximize
from xrbk.inference.parameters import Parameters, from_shape, solve
from xrbk.inference.posterior import Posterior
from xrbk.inference.reduced import fit_reduced
from xrbk.inference.sums import Sums
from xrbk.inference.system import NotEnoughData, System
from xrbk.inference.terms import Terms

METHODS = {
    "markov": ("reml", "ml"),
    "identity": ("reml", "ml", "reduced", "em"),
    "full": ("em", "moments"),
}


class Estimated(NamedTuple):
    parameters: Parameters
    converged: bool
    deviance: float  # of the estimator's own likelihood
    scale: float
    shape: Array | None = None  # to start a similar fit from
    solution: Solution | None = None


@dataclass(frozen=True)
class Estimator:
    prior: str
    method: str
    anisotropy: bool | None = None
    max_iterations: int | None = None
    report: Callable[[float], None] = field(default=lambda deviance: None, compare=False)

    @property
    def restricted(self) -> bool:
        return self.method in ("reml", "reduced")

    def run(
        self,
        basis: Basis,
        terms: Terms,
        sums: Sequence[Sums],
        start: Array | None = None,
        bounds: Scale | None = None,
        noise_sums: tuple[Sums, Sums] | None = None,
    ) -> Estimated:
        """Estimate from one field or, with REML and ML, one shape from several."""
        systems = [terms.system(basis, each) for each in sums]
        bounds = terms.noise.scale if bounds is None else bounds
        if self.method == "em":
            return self._em(basis, terms, systems[0], bounds)
        if self.method == "reduced":
            return self._reduced(basis, terms, systems[0], noise_sums)
        return self._maximum(basis, terms, systems, start, bounds)

    def _maximum(
        self, basis: Basis, terms: Terms, systems: list[System], start: Array | None, bounds: Scale
    ) -> Estimated:
        varying = [system for system in systems if not system.exact]
        objective = Objective(
            basis._index, varying or systems[:1], self.prior, self.restricted, bounds, self.report
        )
        found = maximize(
            objective,
            start if self.prior == "markov" else None,
            anisotropy=self.anisotropy,
            max_iterations=(self.max_iterations or 100) if varying else 0,
        )
        parameters = from_shape(basis, self.prior, found.shape, found.scale, terms.noise)
        converged = found.converged or not varying
        solution = found.solution if len(systems) == 1 else None
        return Estimated(parameters, converged, found.deviance, found.scale, found.shape, solution)

    def _em(self, basis: Basis, terms: Terms, system: System, bounds: Scale) -> Estimated:
        full, index = self.prior == "full", basis._index
        covariance, solution, converged = fit_em(
            index, system, full, bounds, self.max_iterations or 5000, self.report
        )
        parameters = Parameters(
            prior=self.prior,
            fine_variance=terms.noise.fine_variance(solution.scale),
            variances=() if full else [covariance[span.start] for span in index.spans],
            covariance=covariance if full else None,
        )
        return Estimated(parameters, converged, solution.deviance, solution.scale, None, solution)

    def _reduced(
        self, basis: Basis, terms: Terms, system: System, noise_sums: tuple[Sums, Sums] | None
    ) -> Estimated:
        found = fit_reduced(
            basis._index, system, terms.noise.error**2, noise_sums, self.max_iterations or 500
        )
        parameters = Parameters(
            prior="identity", fine_variance=found.fine_variance, variances=found.variances.tolist()
        )
        return Estimated(
            parameters, found.converged, -2 * found.log_likelihood, found.fine_variance
        )


def posterior_at(
    basis: Basis, terms: Terms, sums: Sums, parameters: Parameters, restricted: bool
) -> Posterior | None:
    """None where the observations are too few, as in an empty slice of a batch."""
    try:
        system = terms.system(basis, sums)
    except NotEnoughData:
        return None
    solution, factor = solve(basis, system, parameters, terms.noise, restricted)
    return Posterior.of(solution, terms.noise.fine_variance(solution.scale), factor)


def as_used(parameters: Parameters, posterior: Posterior) -> Parameters:
    """The parameters of one field, with any rescaling applied."""
    if not parameters.rescale:
        return parameters
    covariance = parameters.covariance
    return replace(
        parameters,
        fine_variance=posterior.fine_variance,
        variances=np.multiply(parameters.variances, posterior.rescaled).tolist(),
        covariance=None if covariance is None else covariance * posterior.rescaled,
        rescale=False,
    )


def lacks_structure(system: System, posterior: Posterior, restricted: bool, bounds: Scale) -> bool:
    """Whether the spatial part raises the likelihood no more than chance would."""
    freedom = system.count - restricted * system.terms
    scale = np.clip(system.residual_variance, *bounds)
    deviance = freedom * np.log(2 * np.pi * scale) + system.inner[-1, -1] / scale
    deviance += system.log_variance + restricted * system.log_trend
    return bool(system.exact or deviance + 2 * posterior.log_likelihood < 10)
