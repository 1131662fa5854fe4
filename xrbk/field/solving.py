"""Solving at a known covariance."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
from scipy.optimize import minimize_scalar

from xrbk.basis.functions import BasisFunctions
from xrbk.field import dense
from xrbk.field.covariance import Covariance, floats, to_shape
from xrbk.field.likelihood import Scale, Solution
from xrbk.field.posterior import Posterior
from xrbk.field.priors import precision
from xrbk.field.residuals import CellResiduals
from xrbk.field.sums import Sums
from xrbk.field.system import NotEnoughData
from xrbk.field.terms import Terms


def solve_at(
    basis: BasisFunctions, terms: Terms, sums: Sums, parameters: Covariance, restricted: bool
) -> tuple[Solution, float]:
    """The solution at fixed parameters, and the factor by which ``rescale`` changed K."""
    index, noise = basis.index, terms.noise
    system = terms.system(basis, sums, parameters.pooling)
    scale = 1.0 if noise.mixed else parameters.fine_variance + noise.error**2
    bounds = noise.scale if parameters.rescale else Scale(scale, scale)

    def at(log_factor: float) -> Solution:
        divisor = scale / math.exp(log_factor)
        if parameters.matrix is not None:
            return dense.solve(index, system, parameters.matrix / divisor, restricted, bounds)
        prior = precision(index, parameters.prior, to_shape(basis, parameters, divisor))
        return Solution.sparse(index, system, prior, restricted, bounds)

    log_factor = 0.0
    if parameters.rescale and noise.mixed:
        # Known errors cannot scale with the field, so K does so alone.
        log_factor = minimize_scalar(
            lambda trial: at(trial).deviance, bounds=(-7, 7), options={"xatol": 0.02}
        ).x
    solution = at(log_factor)
    return solution, math.exp(log_factor) * solution.scale / scale


def posterior_at(
    basis: BasisFunctions, terms: Terms, sums: Sums, parameters: Covariance, restricted: bool
) -> Posterior | None:
    """None where the observations are too few, as in an empty slice of a batch."""
    try:
        solution, factor = solve_at(basis, terms, sums, parameters, restricted)
    except NotEnoughData:
        return None
    posterior = Posterior.of(solution, terms.noise.fine_variance(solution.scale), factor)
    return localised(
        posterior, CellResiduals.of(basis.index, sums, posterior, parameters.pooling), parameters
    )


def localised(
    posterior: Posterior, residuals: CellResiduals | None, parameters: Covariance
) -> Posterior:
    if not (parameters.locality and residuals):
        return posterior
    return replace(posterior, local=residuals.local_factor(parameters.locality))


def as_used(parameters: Covariance, posterior: Posterior) -> Covariance:
    """The parameters of one field, with any rescaling applied."""
    if not parameters.rescale:
        return parameters
    matrix = parameters.matrix
    return replace(
        parameters,
        fine_variance=posterior.fine_variance,
        variances=floats(np.multiply(parameters.variances, posterior.rescaled)),
        matrix=None if matrix is None else matrix * posterior.rescaled,
        rescale=False,
        stages=parameters.stages_times(posterior.rescaled),
    )
