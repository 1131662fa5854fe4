"""One entry to the estimators that need nothing but the statistics."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from xrbk._support import Array
from xrbk.basis.functions import BasisFunctions
from xrbk.estimators.estimate import Estimate
from xrbk.estimators.maximum import Limits, Objective, maximize
from xrbk.estimators.warm_start import start_from_sums
from xrbk.field.cell_means import Pooling
from xrbk.field.covariance import Covariance, floats
from xrbk.field.likelihood import Scale
from xrbk.field.posterior import Posterior
from xrbk.field.sums import Sums
from xrbk.field.system import System
from xrbk.field.terms import Terms
from xrbk.paper.em import fit_em
from xrbk.paper.reduced import fit_reduced

METHODS = {
    "markov": ("reml", "ml"),
    "identity": ("reml", "ml", "reduced", "em"),
    "full": ("em", "moments"),
}


@dataclass(frozen=True)
class Estimator:
    prior: str
    method: str
    anisotropy: bool | None = None
    max_iterations: int | None = None
    limits: Limits = Limits()
    tolerance: float | None = None  # of the likelihood's maximum, in -2ℓ
    report: Callable[[float], None] = field(default=lambda deviance: None, compare=False)

    @property
    def restricted(self) -> bool:
        return self.method in ("reml", "reduced")

    def run(
        self,
        basis: BasisFunctions,
        terms: Terms,
        sums: Sequence[Sums],
        start: Array | None = None,
        bounds: Scale | None = None,
        noise_sums: tuple[Sums, Sums] | None = None,
        pooling: Pooling | None = None,
    ) -> Estimate:
        """Estimate from one field or, with REML and ML, one shape from several."""
        systems = [terms.system(basis, each, pooling) for each in sums]
        bounds = terms.noise.scale if bounds is None else bounds
        if self.method == "em":
            return self._em(basis, terms, systems[0], bounds)
        if self.method == "reduced":
            return self._reduced(basis, terms, systems[0], noise_sums)
        if start is None and self.prior == "markov" and not pooling:
            start = start_from_sums(basis, terms, sums[0])
        found = self._maximum(basis, terms, systems, start, bounds)
        return found._replace(covariance=replace(found.covariance, pooling=pooling))

    def _maximum(
        self,
        basis: BasisFunctions,
        terms: Terms,
        systems: list[System],
        start: Array | None,
        bounds: Scale,
    ) -> Estimate:
        varying = [system for system in systems if not system.exact]
        objective = Objective(
            basis.index,
            varying or systems[:1],
            self.prior,
            self.restricted,
            bounds,
            self.report,
            self.limits,
        )
        found = maximize(
            objective,
            start if self.prior == "markov" else None,
            anisotropy=self.anisotropy,
            tolerance=self.tolerance,
            max_iterations=(self.max_iterations or 100) if varying else 0,
        )
        fine_variance = terms.noise.fine_variance(found.scale)
        return found._replace(
            covariance=replace(found.covariance, fine_variance=fine_variance),
            converged=found.converged or not varying,
            solution=found.solution if len(systems) == 1 else None,
        )

    def _em(self, basis: BasisFunctions, terms: Terms, system: System, bounds: Scale) -> Estimate:
        full, index = self.prior == "full", basis.index
        covariance, solution, converged = fit_em(
            index, system, full, bounds, self.max_iterations or 5000, self.report
        )
        parameters = Covariance(
            prior=self.prior,
            fine_variance=terms.noise.fine_variance(solution.scale),
            variances=() if full else floats(covariance[[span.start for span in index.spans]]),
            matrix=covariance if full else None,
        )
        return Estimate(parameters, converged, solution.deviance, solution.scale, None, solution)

    def _reduced(
        self,
        basis: BasisFunctions,
        terms: Terms,
        system: System,
        noise_sums: tuple[Sums, Sums] | None,
    ) -> Estimate:
        found = fit_reduced(
            basis.index, system, terms.noise.error**2, noise_sums, self.max_iterations or 500
        )
        parameters = Covariance(
            prior="identity", fine_variance=found.fine_variance, variances=floats(found.variances)
        )
        return Estimate(parameters, found.converged, -2 * found.log_likelihood, found.fine_variance)


def lacks_structure(system: System, posterior: Posterior, restricted: bool, bounds: Scale) -> bool:
    """Whether the spatial part raises the likelihood no more than chance would."""
    freedom = system.count - restricted * system.terms
    scale = np.clip(system.residual_variance, *bounds)
    deviance = freedom * np.log(2 * np.pi * scale) + system.inner[-1, -1] / scale
    deviance += system.log_variance + restricted * system.log_trend
    return bool(system.exact or deviance + 2 * posterior.log_likelihood < 10)
