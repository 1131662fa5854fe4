"""Kriging with known covariance parameters: from sufficient statistics to a posterior.

Nothing is estimated here but the trend, unless the parameters have ``rescale`` set. Then they fix
only the ratios of the variances, and each field finds their overall size by maximum likelihood.

K is the covariance of the basis coefficients, and the noise has the covariance σ²V. Throughout,
``restricted`` chooses REML over ML.
"""

from __future__ import annotations

import math
from dataclasses import replace

from scipy.optimize import minimize_scalar

from xrbk.basis.functions import BasisFunctions
from xrbk.field import dense
from xrbk.field.covariance import Covariance, to_shape
from xrbk.field.likelihood import ScaleBounds, Solution
from xrbk.field.posterior import Posterior
from xrbk.field.priors import precision
from xrbk.field.residuals import CellResiduals
from xrbk.field.sums import Sums
from xrbk.field.system import NotEnoughData
from xrbk.field.taming import far_field_of
from xrbk.field.terms import Terms

# A searched factor on K lies within about 1/1000 and 1000, and is found to 2%. Set by judgement.
_LOG_FACTOR_BOUNDS = (-7, 7)
_LOG_FACTOR_TOLERANCE = 0.02


def solve_at(
    basis: BasisFunctions, terms: Terms, sums: Sums, parameters: Covariance, restricted: bool
) -> tuple[Solution, float]:
    """Solve the kriging equations, and also return the factor by which rescaling changed K."""
    index = basis.index
    noise = terms.noise
    system = terms.system(basis, sums, parameters.pooling)
    # With mixed noise, V holds the variances themselves and σ² is one.
    given_scale = 1.0 if noise.mixed else parameters.fine_variance + noise.error**2
    # The solve fixes K / σ², so leaving σ² free rescales K and the noise together.
    bounds = noise.scale_bounds if parameters.rescale else ScaleBounds(given_scale, given_scale)

    def solve_with(log_factor: float) -> Solution:
        """Solve with K / σ² multiplied by exp(log_factor)."""
        divisor = given_scale / math.exp(log_factor)
        if parameters.matrix is not None:
            return dense.solve(index, system, parameters.matrix / divisor, restricted, bounds)
        prior = precision(index, parameters.prior, to_shape(basis, parameters, divisor))
        return Solution.sparse(index, system, prior, restricted, bounds)

    log_factor = 0.0
    if parameters.rescale and noise.mixed:
        # Known errors cannot scale with the field, so K does so alone, which takes a search.
        search = minimize_scalar(
            lambda trial: solve_with(trial).deviance,
            bounds=_LOG_FACTOR_BOUNDS,
            options={"xatol": _LOG_FACTOR_TOLERANCE},
        )
        log_factor = search.x
    solution = solve_with(log_factor)
    return solution, math.exp(log_factor) * solution.scale / given_scale


def posterior_at(
    basis: BasisFunctions, terms: Terms, sums: Sums, parameters: Covariance, restricted: bool
) -> Posterior | None:
    """Return one field's posterior, or None if it has too few observations, as on an empty date."""
    try:
        solution, rescaled = solve_at(basis, terms, sums, parameters, restricted)
    except NotEnoughData:
        return None
    posterior = Posterior.of(solution, terms.noise.fine_variance(solution.scale), rescaled)
    residuals = CellResiduals.of(basis.index, sums, posterior, parameters.pooling)
    posterior = with_local_factor(posterior, residuals, parameters)
    return with_far_field(posterior, residuals, basis, terms, parameters)


def with_local_factor(
    posterior: Posterior, residuals: CellResiduals | None, parameters: Covariance
) -> Posterior:
    """Add the local factor on the standard error to a posterior, if the parameters have one."""
    if parameters.locality is None or residuals is None:
        return posterior
    return replace(posterior, local_factor=residuals.local_factor(parameters.locality))


def with_far_field(
    posterior: Posterior,
    residuals: CellResiduals | None,
    basis: BasisFunctions,
    terms: Terms,
    parameters: Covariance,
) -> Posterior:
    """Add the far field to a posterior, if the parameters ask for one. See `far_field`."""
    if not parameters.tamed or residuals is None:
        return posterior

    def solve(tame: Covariance) -> Solution:
        return solve_at(basis, terms, residuals.sums, tame, restricted=True)[0]

    far = far_field_of(residuals, terms, as_used(parameters, posterior), solve)
    return replace(posterior, far=far)


def as_used(parameters: Covariance, posterior: Posterior) -> Covariance:
    """Return the parameters that one field was solved with, that is with its rescaling applied."""
    if not parameters.rescale:
        return parameters
    rescaled = parameters.scaled(posterior.rescaled, with_fine_variance=False)
    return replace(rescaled, fine_variance=posterior.fine_variance, rescale=False)
