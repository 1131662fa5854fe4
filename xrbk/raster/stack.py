"""This module fills one window of a *stack*, which is a time series of images on one grid.

The value at the pixel s on the date t is taken as

    y(t, s) = m(t, s) + r(t, s).

m is the *temporal prediction* (see `other_dates`). A date's own pixels, if it has any, give its
mean, and its detail comes from the other dates alone.

The *residual* r is known at the date's observed pixels, and is interpolated into its gaps in space
(see `pyramid`). That is kriging in time, followed by kriging of the residuals in space.

There are several *candidates* for a date's fill: the above under different priors for r, and some
simpler methods. A cross-validation on hidden pixels, the *rehearsal*, chooses a weighted blend.

The standard error is the regression of `errors`. Its offset, the *contrast*, is here the log of the
error that the temporal prediction's variances imply at the distance h from the date's own data:

    exp(2 contrast) = v_mean + v_0 + Σ_(k ≥ 1) v_k (h / (h + 2^k))².

v_mean is the variance of the date's mean, and v_k is the kriging variance of the *band* of detail
that is 2^k pixels wide. So the residuals remove a band's error within about its width of data.

Values have the shape (date, row, column), and one date has (row, column). *Floor* k is the grid of
cells 2^k pixels wide. Distances are in cell heights.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from functools import cache, reduce
from typing import NamedTuple, TypeAlias

import numpy as np

from xrbk._support import Array, cached
from xrbk.raster.dates import Calendar
from xrbk.raster.errors import MIN_DISTANCE, ErrorModel, Surroundings, log_slope, observed_shares
from xrbk.raster.floors import blurred, doubled, halved, lowered, raised
from xrbk.raster.never_observed import NeverObservedFill, plan_never_observed_fill
from xrbk.raster.other_dates import (
    TemporalPrediction,
    interpolate_in_time,
    krige_pixel_series,
    predict_from_other_dates,
)
from xrbk.raster.pyramid import PriorShape, Pyramid

# The coefficients of the errors' regression that suit most stacks, for the features of
# `Stack.surroundings`. A rehearsal shrinks towards them. They are laid out as in `errors.USUAL`.
# Their own fit was not recorded. benchmarks/raster_constants.py fits them again, on the stacks of
# benchmarks/cubes.py, but does not give these values. Its coefficients differ by up to 0.08, and
# its standard errors are 0.99 to 1.08 times these, by stack.
USUAL_IN_TIME = np.array([
    0.08, 0.1, -0.02,  # β
    0.72, -0.11, -0.18, -0.1, -0.05, 0.39, 0.08,  # γ
    -0.06, 0.11, 0.29, -0.03, 0.01, 0.05, -0.05,  # δ
])  # fmt: skip

# These were set by judgement.
_MAX_DISTANCE = 256.0  # a date without data counts as this far from them
_ROUGHNESS_SCALES = (0, 2)  # the residuals' slopes are averaged on the floors so far above floor 1
_TEXTURE_VARIANCE_RATIO = 100  # the squared texture counts as at least v_0 over this
_RESIDUAL_PRIOR_DATES = 0.5  # the weight of "as predictable as elsewhere" in a place's mean square
_MIN_VARIANCE = np.float32(1e-8)  # so that a constant stack has a log variance


class ResidualFill(NamedTuple):
    """A ResidualFill is the candidate that adds interpolated residuals to the prediction m."""

    prior: PriorShape  # the residuals' prior
    fade: float = math.inf  # they decay to their mean as exp(-distance to data / fade)

    def __str__(self) -> str:
        """Describe the candidate, for the attributes of a result."""
        if self.fade < math.inf:
            return f"{self.prior}, fading over {self.fade:g} pixels"
        return str(self.prior)


# Two candidates work on each pixel alone: kriging in time, and linear interpolation in time.
SERIES = "each pixel's own series"
LINES = "straight lines in time"
# A bare PriorShape is the candidate that fills a date in space, and ignores the other dates.
Candidate: TypeAlias = ResidualFill | PriorShape | str


class Stack:
    """A Stack holds one window's dates, and gives the fill and the standard error of each.

    The methods take a date's index and its residuals, which the caller gets once from `residuals`.
    """

    def __init__(self, values: Array, calendar: Calendar, widths: Array) -> None:
        """``values`` are in single precision, in the order of time, and NaN in the gaps.

        They are scaled as for a `Pyramid`, and have at least two rows and two columns. ``widths``
        gives each row's cell width over its height.
        """
        self.values = values
        self.calendar = calendar
        self.widths = widths

    @cached
    def observed(self) -> Array:
        """The mask of the observed values, as (date, row, column)."""
        return np.isfinite(self.values)

    @cached
    def prediction(self) -> TemporalPrediction:
        """The temporal prediction m of all dates, with its variances."""
        return predict_from_other_dates(self.values, self.observed, self.calendar)

    def residuals(self, date: int) -> Pyramid:
        """Return a date's residuals r: its observed pixels minus their temporal prediction."""
        return Pyramid(self.values[date] - self.prediction.mean[date], self.widths)

    def filled(self, date: int, residuals: Pyramid, candidates: Iterable[Candidate]) -> list[Array]:
        """Return each candidate's image of a date. Only the values in its gaps are for use."""
        predicted = self.prediction.mean[date]
        has_data = not residuals.gaps[0].all()
        interpolate_residuals = cache(residuals.solve)  # candidates may differ only in their fade
        images = []
        for candidate in candidates:
            if candidate == SERIES:
                image = self._pixel_series[date]
            elif isinstance(candidate, str):  # LINES
                image = interpolate_in_time(
                    self.values, self.observed, self.calendar, date, predicted
                )
            elif not has_data:
                image = predicted
            elif isinstance(candidate, PriorShape):
                image = Pyramid(self.values[date], self.widths).solve(candidate)
            else:
                interpolated = interpolate_residuals(candidate.prior)
                image = predicted + _faded(interpolated, residuals, candidate.fade)
            images.append(image)
        return images

    def blended(self, date: int, residuals: Pyramid, weights: Mapping[Candidate, float]) -> Array:
        """Return the weighted sum of some candidates' images of a date.

        Pixels that no date observed are then interpolated in space from that sum.
        """
        images = self.filled(date, residuals, weights)
        pairs = zip(weights.values(), images, strict=True)
        blend = reduce(np.add, (np.float32(weight) * image for weight, image in pairs))
        if self._never_observed_fill is None:
            return blend
        best_estimate = np.where(self.observed[date], self.values[date], blend)
        pyramid = Pyramid(np.where(self._never_observed, np.nan, best_estimate), self.widths)
        return pyramid.solve(self._never_observed_fill.prior)

    def standard_error(self, date: int, residuals: Pyramid, error_model: ErrorModel) -> Array:
        """Return the standard error of a date's `blended` image."""
        standard_error = error_model.standard_error(self.surroundings(date, residuals))
        if self._never_observed_fill is None:
            return standard_error
        return np.hypot(standard_error, self._never_observed_fill.standard_error)

    def surroundings(self, date: int, residuals: Pyramid) -> Surroundings:
        """Return the predictors of a date's standard error, with seven features on floor 1.

        With σ₀ = √v_0, the kriging error of the finest band, the features are:

        1, 2. The log of the residuals' slope over σ₀, averaged over two widths.
        3, 4. The shares of observed pixels nearby and more widely.
        5. The log of σ₀, minus the contrast.
        6. The log of how large this place's residuals are on all dates, against other places.
        7. The log of the predicted image's texture over σ₀.
        """
        distance = np.clip(residuals.distance, MIN_DISTANCE, _MAX_DISTANCE)
        contrast = _log_deviation(_implied_variance(self.prediction, date, distance))
        fine_variance = self.prediction.band_variances[0][date]
        log_fine_error = _log_deviation(fine_variance)

        relative_slopes = []
        for scale in _ROUGHNESS_SCALES:
            coarse_slope = log_slope(residuals.pixel_slopes[scale], raised(log_fine_error, scale))
            relative_slopes.append(lowered(coarse_slope, scale, contrast.shape) - log_fine_error)

        texture = blurred(self.prediction.texture[date])
        log_texture = _log_deviation(texture + fine_variance / _TEXTURE_VARIANCE_RATIO)
        features = [
            *relative_slopes,
            *observed_shares(residuals),
            log_fine_error - contrast,
            self._log_relative_residual,
            log_texture - log_fine_error,
        ]
        return Surroundings(np.log(distance), contrast, np.array(features))

    @cached
    def _never_observed(self) -> Array:
        """The mask (row, column) of the pixels that no date observed."""
        return np.asarray(~self.observed.any(axis=0))

    @cached
    def _never_observed_fill(self) -> NeverObservedFill | None:
        """How to fill those pixels. It is None if there are none, or no others to fill from."""
        if not self._never_observed.any() or self._never_observed.all():
            return None
        mean_image = self.prediction.mean.mean(axis=0)
        return plan_never_observed_fill(mean_image, self._never_observed, self.widths)

    @cached
    def _pixel_series(self) -> Array:
        """The candidate `SERIES` for all dates. A pixel without any data takes m."""
        kriged = krige_pixel_series(self.values, self.calendar)
        return np.where(self._never_observed, self.prediction.mean, kriged)

    @cached
    def _log_relative_residual(self) -> Array:
        """The log of the root of `_relative_square_residual`, which all dates share."""
        mean_square = _relative_square_residual(self.values, self.observed, self.prediction)
        return _log_deviation(mean_square)


def coarse_fill(block_means: Array, calendar: Calendar, widths: Array, prior: PriorShape) -> Array:
    """Fill a stack of a whole scene's block means, with one prior for the residuals.

    The windows of a large scene follow this fill deep inside their gaps, and so agree there.
    """
    stack = Stack(block_means, calendar, widths)
    images = []
    for date in range(len(block_means)):
        (image,) = stack.filled(date, stack.residuals(date), [ResidualFill(prior)])
        images.append(image)
    return np.array(images)


def _faded(interpolated: Array, residuals: Pyramid, fade: float) -> Array:
    """Let interpolated residuals decay to the observed ones' mean, with the distance from data."""
    if fade == math.inf:
        return interpolated
    mean = interpolated[~residuals.gaps[0]].mean()
    return mean + (interpolated - mean) * np.exp(-residuals.distance / np.float32(fade))


def _implied_variance(prediction: TemporalPrediction, date: int, distance: Array) -> Array:
    """Return v_mean + v_0 + Σ v_k (h / (h + 2^k))² on floor 1, for the pixels' distances h."""
    fine_variance, *coarse_variances = prediction.band_variances
    # Item k - 1 is h on floor k, in half widths of that floor's cells: h / 2^(k - 1).
    scaled_distances = [halved(distance)]
    for _ in coarse_variances[1:]:
        scaled_distances.append(halved(scaled_distances[-1]) / 2)

    # The sum runs from the top floor down, and is interpolated on to each floor in turn.
    total = np.full(scaled_distances[-1].shape, prediction.date_mean_variance[date], np.float32)
    for index in reversed(range(len(coarse_variances))):
        scaled_distance = scaled_distances[index]
        if total.shape != scaled_distance.shape:
            total = doubled(total, scaled_distance.shape)
        remaining_share = (scaled_distance / (scaled_distance + 2)) ** 2
        total += coarse_variances[index][date] * remaining_share
    return total + fine_variance[date]


def _relative_square_residual(
    values: Array, observed: Array, prediction: TemporalPrediction
) -> Array:
    """Return each place's mean square residual over all dates, on floor 1.

    Each date's residuals are standardised first. So the result is one at a typical place, and more
    at one that the other dates always predict badly, such as a field that is often mown.
    """
    shape = prediction.band_variances[0].shape[1:]
    square_sum = np.full(shape, _RESIDUAL_PRIOR_DATES, np.float32)
    date_count = np.full(shape, _RESIDUAL_PRIOR_DATES, np.float32)
    for image, predicted, mask in zip(values, prediction.mean, observed, strict=True):
        if not mask.any():
            continue
        residual = image - predicted
        square = np.where(mask, residual - residual[mask].mean(), 0) ** 2
        square_sum += halved(square) / (square[mask].mean() + 1e-12)
        date_count += halved(mask)
    return square_sum / date_count


def _log_deviation(variance: Array) -> Array:
    """Return the log of the standard deviation that goes with a variance."""
    return np.log(variance + _MIN_VARIANCE) / 2
