"""One entry to the estimators of the covariance that need only the sufficient statistics.

The model is y = Xβ + Sη + noise, with η ~ N(0, K) and the noise's covariance σ²V. The *prior* is
the form of K, and the *method* is how K and σ² are estimated:

    "reml", "ml"   the restricted or the full likelihood, in `maximum`
    "em"           the EM algorithm, in `paper.em`
    "reduced"      the likelihood of the data projected on the basis, in `paper.reduced`

The method of moments needs the observations themselves, and is run elsewhere.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from xrbk._support import Array
from xrbk.basis.functions import BasisFunctions
from xrbk.estimators.estimate import Estimate
from xrbk.estimators.maximum import DEFAULT_ITERATIONS, Limits, Objective, maximize
from xrbk.estimators.warm_start import start_from_sums
from xrbk.field.cell_means import Pooling
from xrbk.field.covariance import Covariance, floats
from xrbk.field.likelihood import ScaleBounds
from xrbk.field.posterior import Posterior
from xrbk.field.sums import Sums
from xrbk.field.system import System
from xrbk.field.terms import Terms
from xrbk.paper.em import fit_em
from xrbk.paper.reduced import fit_reduced

# The methods that each prior allows.
METHODS = {
    "markov": ("reml", "ml"),
    "identity": ("reml", "ml", "reduced", "em"),
    "full": ("em", "moments"),
}

# The following were set by judgement.
_EM_ITERATIONS = 5000
_REDUCED_ITERATIONS = 500
_CHANCE_GAIN = 10  # a spatial part may lower -2 log-likelihood by this much in pure noise


@dataclass(frozen=True)
class Estimator:
    """A prior, a method and the settings of its search."""

    prior: str
    method: str
    anisotropy: bool | None = None  # None lets a score test decide
    max_iterations: int | None = None  # None takes the method's default
    limits: Limits = Limits()  # on the parameters, for REML and ML
    tolerance: float | None = None  # for REML and ML, in -2 log-likelihood
    # Called with -2 log-likelihood after each evaluation, to show progress.
    report: Callable[[float], None] = field(default=lambda deviance: None, compare=False)

    @property
    def restricted(self) -> bool:
        """Whether the method's likelihood has the trend projected out."""
        return self.method in ("reml", "reduced")

    def run(
        self,
        basis: BasisFunctions,
        terms: Terms,
        sums: Sequence[Sums],
        start: Array | None = None,
        bounds: ScaleBounds | None = None,
        noise_sums: tuple[Sums, Sums] | None = None,
        pooling: Pooling | None = None,
    ) -> Estimate:
        """Estimate the covariance from ``sums``, which has the statistics of each field.

        REML and ML fit one K / σ² to all the fields; the other methods use the first alone.
        ``start`` is the ``shape`` of an earlier estimate, and ``bounds`` replace the noise model's
        own on σ². ``noise_sums`` are for the reduced likelihood with unequal noise; see
        `fit_reduced`. With a ``pooling``, the model is fitted to the data's means over small cells.
        """
        systems = [terms.system(basis, field_sums, pooling) for field_sums in sums]
        if bounds is None:
            bounds = terms.noise.scale_bounds
        if self.method == "em":
            return self._run_em(basis, terms, systems[0], bounds)
        if self.method == "reduced":
            return self._run_reduced(basis, terms, systems[0], noise_sums)
        if start is None and self.prior == "markov" and not pooling:
            start = start_from_sums(basis, terms, sums[0])
        estimate = self._run_likelihood(basis, terms, systems, start, bounds)
        return estimate._replace(covariance=replace(estimate.covariance, pooling=pooling))

    def _run_likelihood(
        self,
        basis: BasisFunctions,
        terms: Terms,
        systems: list[System],
        start: Array | None,
        bounds: ScaleBounds,
    ) -> Estimate:
        """Estimate by REML or ML."""
        # A field that its trend reproduces exactly says nothing of the covariance. If all are like
        # that, the first is solved once at the starting values.
        informative = [system for system in systems if not system.exact]
        max_iterations = self.max_iterations or DEFAULT_ITERATIONS
        objective = Objective(
            index=basis.index,
            systems=informative or systems[:1],
            prior=self.prior,
            restricted=self.restricted,
            scale=bounds,
            report=self.report,
            limits=self.limits,
        )
        estimate = maximize(
            objective,
            start if self.prior == "markov" else None,
            anisotropy=self.anisotropy,
            tolerance=self.tolerance,
            max_iterations=max_iterations if informative else 0,
        )
        fine_variance = terms.noise.fine_variance(estimate.scale)
        return estimate._replace(
            covariance=replace(estimate.covariance, fine_variance=fine_variance),
            converged=estimate.converged or not informative,
            solution=estimate.solution if len(systems) == 1 else None,
        )

    def _run_em(
        self, basis: BasisFunctions, terms: Terms, system: System, bounds: ScaleBounds
    ) -> Estimate:
        """Estimate by EM, which gives all of K for the full prior and otherwise its diagonal."""
        index = basis.index
        full = self.prior == "full"
        covariance, solution, converged = fit_em(
            index, system, full, bounds, self.max_iterations or _EM_ITERATIONS, self.report
        )
        fine_variance = terms.noise.fine_variance(solution.scale)
        if full:
            parameters = Covariance(prior="full", fine_variance=fine_variance, matrix=covariance)
        else:
            first_knot_of_level = [span.start for span in index.spans]
            variances = floats(covariance[first_knot_of_level])
            parameters = Covariance(
                prior=self.prior, fine_variance=fine_variance, variances=variances
            )
        return Estimate(parameters, converged, solution.deviance, solution.scale, solution=solution)

    def _run_reduced(
        self,
        basis: BasisFunctions,
        terms: Terms,
        system: System,
        noise_sums: tuple[Sums, Sums] | None,
    ) -> Estimate:
        """Estimate by the reduced likelihood, which is for the identity prior."""
        max_iterations = self.max_iterations or _REDUCED_ITERATIONS
        fit = fit_reduced(basis.index, system, terms.noise.error**2, noise_sums, max_iterations)
        parameters = Covariance(
            prior="identity", fine_variance=fit.fine_variance, variances=floats(fit.variances)
        )
        return Estimate(
            parameters, fit.converged, deviance=-2 * fit.log_likelihood, scale=fit.fine_variance
        )


def lacks_structure(
    system: System, posterior: Posterior, restricted: bool, bounds: ScaleBounds
) -> bool:
    """Say whether the fit's likelihood beats that of trend and noise alone only as chance would."""
    scale = np.clip(system.residual_variance, *bounds)
    null_deviance = system.degrees_of_freedom(restricted) * np.log(2 * np.pi * scale)
    null_deviance += system.inner[-1, -1] / scale + system.log_variance
    if restricted:
        null_deviance += system.log_trend
    fitted_deviance = -2 * posterior.log_likelihood
    return bool(system.exact or null_deviance - fitted_deviance < _CHANCE_GAIN)
