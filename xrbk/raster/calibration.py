"""This module fits the regression for the standard error to the errors of a cross-validation.

For a hidden pixel with the error e, the model of `errors` is

    log se = c + x'b,

where c is the local contrast, x is a row of `errors.design_matrix`, and b holds the coefficients.
The fit has three steps:

1. A quantile regression of log |e| - c on x gives all of b but the intercept. It fits a high
   quantile, since the intervals depend on the tail. A ridge shrinks b towards its usual values.
2. The intercept is set so that ±1.96 se covers 95% of the errors, or more if they are few.
3. The furthest pixels give the typical error where the evidence ends, and how fast it grows there.

The pixels in a constant part of an image, such as a dry one in a map of rain, are nearly all filled
exactly. They would make the intervals too narrow for the others. So they count for little in the
first step, and for nothing in the second. Their tiny errors are also *censored*: known only to
be negligible. The logs of such errors would bend the regression, and it would run away elsewhere.

``errors`` and ``weights`` have the shape (pixel,), and the weights add to one. ``predictors`` is a
table (pixel, column) from `Surroundings.at`. The constants here were set by judgement, on the
tuning windows of benchmarks/windows.py.
"""

from __future__ import annotations

import math

import numpy as np
from scipy.optimize import minimize
from scipy.special import expit

from xrbk._support import Array
from xrbk.field.scoring import Z_95
from xrbk.raster.errors import (
    CONTRAST,
    LOG_DISTANCE,
    ErrorModel,
    design_matrix,
    pixel_feature_count,
)

_FITTED_QUANTILE = 0.9
_LOSS_SOFTNESS = 0.25  # the width, in log error, over which the quantile loss's corner is rounded
_LOSS_CURVATURE = 0.25  # a rough value of that loss's mean second derivative, to precondition with
_NEGLIGIBLE_SHARE = 0.2  # of the root mean square error of the pixels that vary
_CONSTANT_WEIGHT = 0.15  # of a pixel in a constant part, against one that varies

_PRIOR_COUNT = 30.0  # the number of independent errors that the usual coefficients are worth
_MIN_PRIOR_SHARE = 1e-3  # their weight against the data, however many those are
_RIDGE_SCALE = 0.1  # the penalty for that weight of one, on a term with a variance of one
_MIN_TERM_VARIANCE = 0.05  # is added to each term's, so that a constant term is held too

_COVERAGE = 0.95
_COVERAGE_MARGIN = 0.1  # is added to that, over the root of the number of independent errors
_MAX_COVERAGE = 0.99

_DEEPEST_QUANTILE = 0.995  # of the tested distances, up to which the regression is trusted
_GROWTH_LIMITS = (0.2, 0.7)  # powers of the distance, as for rough images and for smooth terrain


def fit_error_model(
    errors: Array,
    predictors: Array,
    weights: Array,
    independent_count: float,
    usual_coefficients: Array,
    varies: Array | bool = True,
) -> ErrorModel:
    """Fit the model by the module's three steps.

    ``independent_count`` is the number of independent errors that the given ones are worth.
    ``varies`` is false for a pixel in a constant part of the image.
    """
    design = design_matrix(predictors, pixel_feature_count(predictors, usual_coefficients))
    log_errors = np.log(abs(errors) + 1e-12)

    negligible = _NEGLIGIBLE_SHARE * math.sqrt(np.average(errors**2, weights=weights * varies))
    is_censored = (abs(errors) < negligible) & np.logical_not(varies)
    response = np.where(is_censored, math.log(negligible + 1e-12), log_errors)

    usual_residuals = response - predictors[:, CONTRAST] - design @ usual_coefficients
    fit_weights = weights * np.where(varies, 1, _CONSTANT_WEIGHT)
    fit_weights /= fit_weights.sum()
    changes = _quantile_regression(
        usual_residuals, is_censored, design[:, 1:], fit_weights, independent_count
    )
    coefficients = usual_coefficients + np.append(0, changes)
    log_distance = predictors[:, LOG_DISTANCE]
    model = ErrorModel(coefficients, float(np.quantile(log_distance, _DEEPEST_QUANTILE)), 0.0)

    log_sizes = model.log_error_at(predictors)
    coverage = min(_COVERAGE + _COVERAGE_MARGIN / math.sqrt(independent_count), _MAX_COVERAGE)
    shift = weighted_quantile(log_errors - log_sizes, weights * varies, coverage) - np.log(Z_95)
    coefficients[0] += shift
    log_sizes += shift

    growth = _growth(log_distance, log_sizes)
    furthest = log_distance >= model.deepest - math.log(2)
    at_deepest = log_sizes + growth * (model.deepest - log_distance)
    typical = math.sqrt(np.mean(np.exp(2 * at_deepest[furthest])))
    return model._replace(growth=growth, typical=typical)


def weighted_quantile(values: Array, weights: Array, probability: float) -> float:
    """Return the value at which the cumulative weight reaches the given share of the total."""
    order = np.argsort(values)
    cumulative_weight = np.cumsum(weights[order])
    return float(np.interp(probability * weights.sum(), cumulative_weight, values[order]))


def _quantile_regression(
    response: Array, is_censored: Array, terms: Array, weights: Array, independent_count: float
) -> Array:
    """Return the slopes of a ridge-penalised quantile regression on ``terms`` (pixel, term).

    For the quantile τ and the softness s, it finds the b, with an intercept, that minimises

        Σ weight * s * (τ log(1 + exp u) + (1 - τ) log(1 + exp -u)) + b'Rb / 2,

    with u = (response - x'b) / s. A censored response is only an upper limit, and has no first
    term.

    As s tends to zero, the first part becomes the usual pinball loss. R is diagonal.
    """
    centred_terms = terms - weights @ terms
    design = np.column_stack([np.ones(len(response)), centred_terms])
    # With this shift, b = 0 is a good start.
    response = response - weighted_quantile(response, weights, _FITTED_QUANTILE)

    prior_share = _PRIOR_COUNT / independent_count + _MIN_PRIOR_SHARE
    term_variances = weights @ centred_terms**2 + _MIN_TERM_VARIANCE
    # The intercept is as good as free.
    ridge = prior_share * _RIDGE_SCALE * np.diag([1e-9, *term_variances])

    # In whitened coordinates the loss is nearly round, and a few steps suffice.
    approximate_hessian = _LOSS_CURVATURE * (design.T * weights) @ design + ridge
    from_whitened = np.linalg.inv(np.linalg.cholesky(approximate_hessian)).T

    weights_above = _FITTED_QUANTILE * weights * ~is_censored
    weights_below = (1 - _FITTED_QUANTILE) * weights

    def loss_and_gradient(whitened: Array) -> tuple[float, Array]:
        """Return the loss at a point in whitened coordinates, and its gradient in them."""
        b = from_whitened @ whitened
        u = (response - design @ b) / _LOSS_SOFTNESS
        misfit = _LOSS_SOFTNESS * (
            weights_above @ np.logaddexp(0, u) + weights_below @ np.logaddexp(0, -u)
        )
        misfit_gradient = (weights_below - (weights_above + weights_below) * expit(u)) @ design
        loss = misfit + b @ ridge @ b / 2
        gradient = misfit_gradient + ridge @ b
        return loss, gradient @ from_whitened

    start = np.zeros(design.shape[1])
    result = minimize(loss_and_gradient, start, jac=True, method="BFGS", options={"gtol": 1e-4})
    return (from_whitened @ result.x)[1:]


def growth_with_distance(coefficients: Array, predictors: Array) -> float:
    """Return the `_growth` of the errors that some coefficients give to a table of predictors."""
    log_sizes = design_matrix(predictors) @ coefficients + predictors[:, CONTRAST]
    return _growth(predictors[:, LOG_DISTANCE], log_sizes)


def _growth(log_distance: Array, log_sizes: Array) -> float:
    """Return the slope of log se on the log distance, over the further half of the pixels."""
    further_half = log_distance >= np.median(log_distance)
    centred_distance = log_distance[further_half] - log_distance[further_half].mean()
    slope = centred_distance @ log_sizes[further_half]
    slope /= centred_distance @ centred_distance + 1e-9
    return float(np.clip(slope, *_GROWTH_LIMITS))
