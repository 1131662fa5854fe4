"""This module finds where a fitted field is in doubt, and makes its tame solve. See `far_field`.

As there, s is the data's standard deviation about their trend, which the code calls ``spread``.
The data are seen through their *cells*: their means over patches half a knot spacing wide.

The constants were chosen on five months of US station temperatures, with a fifth of the stations
or all those near a coast or border held out. `benchmarks/coasts.py` scores other months.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.spatial import cKDTree

from xrbk._support import Array
from xrbk.field.covariance import Covariance, floats
from xrbk.field.far_field import FarField
from xrbk.field.likelihood import Solution
from xrbk.field.posterior import mean_weights
from xrbk.field.residuals import CellResiduals
from xrbk.field.terms import Terms

# The doubt rises from zero to one between each of these pairs.
_ERROR_RAMP = (0.5, 1.0)  # the fitted error, in s
_OVERSHOOT_RAMP = (0.1, 0.5)  # how far the map lies beyond the data's range, in s
_OVERSHOOT_BESIDE_DATA_RAMP = (0.15, 0.35)  # the same beside an observation, in the data's range
_DISTANCE_RAMP = (0.5, 1.5)  # from the data, in their root mean square distance from their centre

_MOST_RANGE = 2.0  # of a tame level, in that same radius of the data
_MOST_ANISOTROPY = 2.0
_LEAST_NUGGET = 0.02  # in s². Without one, smooth levels would overshoot to pass through the data.
_MOST_INTERCEPT_SHIFT = 0.3  # from the data's mean, in s
_MARGIN = 0.25  # by which the tame field may leave the data's range, in s
_MOST_VARIANCE = 1.2  # of the error far away, in s². The excess is for the estimated trend.
_MOST_SPREAD_OF_EXP = 1.5  # under a log, the far error in the data's units, over their own spread
_CELLS_FOR_DISTANCES = 4000  # only distances as large as the network matter


def far_field_of(
    residuals: CellResiduals,
    terms: Terms,
    covariance: Covariance,
    solve: Callable[[Covariance], Solution],
) -> FarField | None:
    """Return the far field of a fit with this ``covariance``, or None if nothing is in doubt.

    ``solve`` solves the same sums with other parameters.
    """
    data_variance, field_variance = _variances_of_data(residuals, terms)
    centroids = residuals.cells.centroids.T
    centroids = centroids[:: len(centroids) // _CELLS_FOR_DISTANCES + 1]
    radius = float(np.sqrt(centroids.var(axis=0).sum()))
    if not (data_variance and radius):
        return None
    distance, _ = cKDTree(centroids).query(residuals.finest_knots)
    doubt = np.maximum(
        _ramp(distance / radius, _DISTANCE_RAMP),
        _doubt_in_fit(residuals, terms, data_variance**0.5),
    )
    if not doubt.any():
        return None

    spacings = np.array(residuals.index.spacings)
    tame = _tame(covariance, spacings, data_variance, _MOST_RANGE * radius)
    if not terms.noise.mixed:
        tame = replace(tame, fine_variance=max(tame.fine_variance, _LEAST_NUGGET * data_variance))
    solution = solve(tame)
    solution = _with_intercept_near_mean(solution, terms, data_variance**0.5)
    weights = mean_weights(solution)
    intercept_loadings = (solution.system.change[:-1, :-1] @ solution.trend_root)[0]
    lowest, highest = _limits_of_field(residuals, weights, data_variance**0.5)
    most_variance = _MOST_VARIANCE * max(data_variance, field_variance)
    if terms.transform == "log":
        most_variance = min(most_variance, _most_variance_of_log(residuals, solution))
        # The map is exp(mean + variance / 2), so the mean's limit leaves room for that half.
        highest = max(highest - most_variance / 2, 0.0)
    return FarField(
        doubt,
        weights,
        lowest,
        highest,
        least_variance=min(field_variance, most_variance),
        most_variance=most_variance,
        intercept_variance=float(solution.scale * intercept_loadings @ intercept_loadings),
    )


def _with_intercept_near_mean(solution: Solution, terms: Terms, spread: float) -> Solution:
    """Return the solution for an intercept that is held near the data's mean.

    Generalised least squares can put it anywhere, if the field is smooth and the data lopsided.
    """
    if terms.trend is None:
        return solution
    # The system's first column is the constant over √Σw, and its y has a mean of zero.
    limit = _MOST_INTERCEPT_SHIFT * spread / abs(solution.system.change[0, 0])
    trend = np.append(np.clip(solution.trend[0], -limit, limit), solution.trend[1:])
    return replace(solution, trend=trend)


def _limits_of_field(
    residuals: CellResiduals, weights: Array, spread: float
) -> tuple[float, float]:
    """Return the least and the most that the tame solve's spatial part may be.

    That is the range of the cells' departures from its trend, with a margin. It includes zero.
    """
    intercept, *slopes = weights[residuals.index.pattern.size :]
    *covariates, values = residuals.cells.columns
    departures = values - intercept
    for slope, covariate, shift in zip(slopes, covariates, residuals.posterior.shift, strict=True):
        departures = departures - slope * (covariate - shift)
    margin = _MARGIN * spread
    return float(min(departures.min() - margin, 0)), float(max(departures.max() + margin, 0))


def _variances_of_data(residuals: CellResiduals, terms: Terms) -> tuple[float, float]:
    """Return s², and what it would be without measurement error and at a weight of one."""
    system = terms.system_on(residuals.index, residuals.sums)
    if system.exact:
        return 0.0, 0.0
    data_variance = system.residual_variance / system.mean_weight
    noise_variance = residuals.posterior.scale / system.mean_weight
    return data_variance, data_variance - noise_variance + residuals.posterior.fine_variance


def _doubt_in_fit(residuals: CellResiduals, terms: Terms, spread: float) -> Array:
    """Return the doubt at the finest knots from the fit's error there, and from its overshoot."""
    index = residuals.index
    knots = residuals.finest_knots
    # The trend's own uncertainty is left out, since it depends on covariates that knots lack.
    posterior = replace(residuals.posterior, loadings=0 * residuals.posterior.loadings)
    points = index.group(*index.geometry.coordinates(knots))
    average_covariates = np.repeat(posterior.shift[:, None], len(knots), axis=1)
    mean, variance = posterior.evaluate(
        index, points, average_covariates, posterior.mean[None], variance=True
    )

    # Beside an observation, a peak that tops all the data a little may well be real.
    finest = index.spans[int(np.argmin(index.spacings))]
    has_no_data = residuals.sums.complete(index).cross[finest, 0] == 0
    overshoot = residuals.beyond_data(mean)
    reasons = [
        _ramp(np.sqrt(np.maximum(variance, 0)) / spread, _ERROR_RAMP),
        _ramp(has_no_data * overshoot / spread, _OVERSHOOT_RAMP),
        _ramp(overshoot / max(residuals.range_of_data, spread), _OVERSHOOT_BESIDE_DATA_RAMP),
    ]
    if terms.transform == "log":
        # The map is then exp(mean + variance / 2), and it is that which must stay near the data.
        factor = posterior.local_factor if len(posterior.local_factor) else 1.0
        log_of_map = mean + factor**2 * (variance + posterior.fine_variance) / 2
        # A difference of logs is a relative excess, so the ramp in shares of the range serves.
        above = log_of_map - residuals.detrended.max()
        reasons.append(_ramp(above, _OVERSHOOT_BESIDE_DATA_RAMP))
    doubt = np.max(reasons, axis=0)
    # The outermost knots may lie beyond a coarser level, where there is no fit.
    return np.nan_to_num(doubt, nan=1.0)


def _ramp(values: Array, ends: tuple[float, float]) -> Array:
    """Return zero below the first end and one above the second, with a smooth step between."""
    share = np.clip((values - ends[0]) / (ends[1] - ends[0]), 0, 1)
    return share**2 * (3 - 2 * share)


def _tame(covariance: Covariance, spacings: Array, sill: float, most_range: float) -> Covariance:
    """Return parameters whose variances add up to the sill, with no range above ``most_range``.

    Between near places, a level's semivariance is proportional to variance / range². So long
    ranges are shortened with that ratio kept, until the variances fit under the sill.
    """
    fitted_ranges = np.array(covariance.ranges)
    roughness = np.array(covariance.variances) / fitted_ranges**2
    for longest in np.geomspace(most_range, spacings.min(), 60):
        ranges = np.minimum(fitted_ranges, longest)
        variances = roughness * ranges**2
        if variances.sum() <= sill:
            break
    # What is missing from the sill goes to the coarsest level, at the longest range. That
    # level's range is then set so that the roughnesses of its two parts add up.
    missing = max(sill - variances.sum(), 0)
    coarsest = int(np.argmax(spacings))
    variances[coarsest] += missing
    ranges[coarsest] = np.sqrt(
        variances[coarsest] / (roughness[coarsest] + missing / most_range**2)
    )
    return replace(
        covariance,
        variances=floats(variances * sill / variances.sum()),
        ranges=floats(np.maximum(ranges, spacings)),
        anisotropy=floats(np.clip(covariance.anisotropy, 1 / _MOST_ANISOTROPY, _MOST_ANISOTROPY)),
    )


def _most_variance_of_log(residuals: CellResiduals, solution: Solution) -> float:
    """Return the variance of logs at which the far field's lognormal is about as wide as the data.

    A few values near zero widen the logs greatly, and a lognormal would mirror them as huge ones.
    With the logs' mean μ and variance v, it has the variance exp(2μ + v)(exp(v) - 1). Setting
    that equal to the square of the spread allowed gives a quadratic equation in exp(v).
    """
    sums = residuals.sums
    logs = residuals.cells.columns[-1]
    mu = mean_weights(solution)[residuals.index.pattern.size]
    # Means over cells vary less than single values, and this adds the difference back.
    mean_log = sums.inner[0, -1] / sums.inner[0, 0]
    within_cells = max(sums.inner[-1, -1] / sums.inner[0, 0] - mean_log**2 - logs.var(), 0)
    relative = np.exp(logs - mu + within_cells / 2)
    data_variance = np.mean(relative**2) * np.exp(within_cells) - relative.mean() ** 2
    return float(np.log((1 + np.sqrt(1 + 4 * _MOST_SPREAD_OF_EXP**2 * data_variance)) / 2))
