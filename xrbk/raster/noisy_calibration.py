"""This module fits the regression for the standard error where the hidden values are noisy.

`calibration` fits the errors themselves. Here each error e also holds a measurement error, of the
known variance n², which is no part of the standard error s:

    e / √(s² + n²)  is Student's t, scaled to a variance of one,        log s = c + x'b,

with the contrast c and the terms x of `errors`. The coefficients b maximise that likelihood, with a
ridge towards their usual values. Then the intercept is moved so that 95% intervals cover 95%.

Constant parts, such as lakes or dry land, have errors of nearly zero. Their logs would decide the
fit, and their coverage would hide that of the rest. So a small share of the typical error at its
distance is added to each e in quadrature, and points whose s is as small hardly count as covered.

Arrays have the shape (point,), and the weights add to one. The constants here were set by
judgement, on the tuning windows of benchmarks/points.py.
"""

from __future__ import annotations

import math

import numpy as np
from scipy.optimize import minimize

from xrbk._support import Array
from xrbk.field.scoring import Z_95
from xrbk.raster.calibration import growth_with_distance
from xrbk.raster.errors import CONTRAST, LOG_DISTANCE, USUAL, ErrorModel, design_matrix

_DEGREES_OF_FREEDOM = 12
_PRIOR_COUNT = 8.0  # the number of independent errors that the usual coefficients are worth
_MIN_PRIOR_SHARE = 1e-4
_MIN_TERM_VARIANCE = 0.05  # is added to each term's, so that a constant term is held too
_COVERAGE = 0.95
_FACTORS = np.geomspace(0.7, 1.6, 40)  # on s, among which the intercept's move is chosen
_DEEPEST_QUANTILE = 0.995  # of the tested distances, up to which the regression is trusted
_FLAT_SHARE = 0.02  # of the typical error; the slopes among the predictors have a like floor
_TELLING_SHARE = 0.05  # of the typical error: an s of this size counts for half in the coverage
_TINY = 1e-12


def fit_error_model_in_noise(
    errors: Array,
    noise_variances: Array,
    predictors: Array,
    weights: Array,
    independent_count: float,
) -> tuple[ErrorModel, Array]:
    """Return the model, and its s at each of these points.

    ``independent_count`` is the number of independent errors that the given ones are worth.
    """
    design = design_matrix(predictors)
    usual_log_sizes = predictors[:, CONTRAST] + design @ USUAL
    # Half the weight is spread evenly, or points at rare distances would have no say in the fit.
    spread_weights = (weights + 1 / len(weights)) / 2
    typical = _typical_errors(errors, predictors[:, LOG_DISTANCE])
    floored = np.hypot(errors, _FLAT_SHARE * typical)
    coefficients = USUAL + _most_likely_changes(
        floored, noise_variances, usual_log_sizes, design, spread_weights, independent_count
    )
    sizes = np.exp(predictors[:, CONTRAST] + design @ coefficients)

    # A point whose error is mostly noise says little of whether s is right.
    telling = weights * sizes**2 / (sizes**2 + noise_variances + (_TELLING_SHARE * typical) ** 2)
    coverages = [
        np.average(
            errors**2 <= Z_95**2 * ((factor * sizes) ** 2 + noise_variances), weights=telling
        )
        for factor in _FACTORS
    ]
    factor = float(np.interp(_COVERAGE, coverages, _FACTORS))
    coefficients[0] += math.log(factor)
    deepest = float(np.quantile(predictors[:, LOG_DISTANCE], _DEEPEST_QUANTILE))
    growth = growth_with_distance(coefficients, predictors)
    return ErrorModel(coefficients, deepest, growth), factor * sizes


def _typical_errors(errors: Array, log_distance: Array) -> Array:
    """Return the root mean square of the errors at about each one's distance from data."""
    octaves = np.rint((log_distance - log_distance.min()) / math.log(2)).astype(int)
    counts = np.bincount(octaves)
    is_met = counts > 0
    mean_squares = np.bincount(octaves, errors**2)[is_met] / counts[is_met]
    knots = np.bincount(octaves, log_distance)[is_met] / counts[is_met]
    return np.sqrt(np.interp(log_distance, knots, np.maximum.accumulate(mean_squares)))


def _most_likely_changes(
    errors: Array,
    noise_variances: Array,
    usual_log_sizes: Array,
    design: Array,
    weights: Array,
    independent_count: float,
) -> Array:
    """Return the changes to the usual coefficients that maximise the penalised likelihood."""
    term_means = np.append(0, weights @ design[:, 1:])
    centred = design - term_means
    prior_share = _PRIOR_COUNT / independent_count + _MIN_PRIOR_SHARE
    ridge = prior_share * (weights @ centred**2 + _MIN_TERM_VARIANCE)
    ridge[0] = _MIN_PRIOR_SHARE  # the intercept is as good as free
    # In whitened coordinates the loss is nearly round, and a few steps suffice.
    hessian = (centred.T * weights) @ centred + np.diag(ridge)
    from_whitened = np.linalg.inv(np.linalg.cholesky(hessian)).T

    # The search starts where the usual errors have the right mean square.
    signal = max(weights @ (errors**2 - noise_variances), 0.05 * weights @ errors**2) + _TINY
    first_shift = math.log(signal / (weights @ np.exp(2 * usual_log_sizes))) / 2
    nu = _DEGREES_OF_FREEDOM
    squares = errors**2 * nu / (nu - 2) + _TINY * signal  # so that s² + n² is the variance of e

    def loss_and_gradient(whitened: Array) -> tuple[float, Array]:
        b = from_whitened @ whitened
        own_variance = np.exp(2 * np.clip(usual_log_sizes + first_shift + centred @ b, -30, 30))
        variance = own_variance + noise_variances
        ratio = squares / variance
        misfit = weights @ (np.log(variance) + (nu + 1) * np.log1p(ratio / nu)) / 2
        slope = (1 - (nu + 1) * ratio / (nu + ratio)) * own_variance / variance
        gradient = (weights * slope) @ centred + ridge * b
        return misfit + ridge @ b**2 / 2, gradient @ from_whitened

    start = np.zeros(design.shape[1])
    result = minimize(loss_and_gradient, start, jac=True, method="BFGS", options={"gtol": 3e-4})
    changes = from_whitened @ result.x
    changes[0] += first_shift - term_means @ changes
    return changes
