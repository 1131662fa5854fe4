"""This module gives the standard error of a filled `Stack`.

It is the regression of `errors`. Its offset, the *contrast*, is here the log of the error that the
temporal prediction's variances imply at the distance h from the date's own data:

    exp(2 contrast) = v_mean + v_0 + Σ_(k ≥ 1) v_k w_k,    w_k = (h / (h + 2^k))².

v_mean is the variance of the date's mean away from its own pixels (see `date_means`), and v_k is
the kriging variance of the *band* of detail that is 2^k pixels wide. So the residuals remove a
band's error within about its width of data. A few pixels say little of a wide band, though, so its
w_k is also at least s / (s + the share of its cells that was seen), for a small s.

Beyond the distances that were well rehearsed, a smaller error closes on that one. And where
a date saw only another part of the scene, it closes on a larger one still.

Far from data, a window of a large scene takes its coarse bands from the *crown*, which is the same
solve on the block means of the whole scene. So neighbouring windows agree there.

One date has the shape (row, column). *Floor* k is the grid of cells 2^k pixels wide. Distances are
in cell heights.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from xrbk._support import Array, cached
from xrbk.raster.errors import (
    MIN_DISTANCE,
    UNKNOWN_SIZE,
    DataSize,
    ErrorModel,
    Surroundings,
    log_slope,
    observed_shares,
)
from xrbk.raster.floors import blurred, distances, doubled, halved, lowered, raised, smooth_step
from xrbk.raster.poles import smooth_errors_near_poles
from xrbk.raster.pyramid import Pyramid
from xrbk.raster.stack import Stack

# The coefficients of the errors' regression that suit most stacks, for the features of
# `StackErrors.surroundings`. A rehearsal shrinks towards them. They are laid out as in
# `errors.USUAL`. Their own fit was not recorded. benchmarks/raster_constants.py fits them again, on
# the stacks of benchmarks/cubes.py, but does not give these values. Its coefficients differ by up
# to 0.08, and its standard errors are 0.99 to 1.08 times these, by stack.
USUAL_IN_TIME = np.array([
    0.08, 0.1, -0.02,  # β
    0.72, -0.11, -0.18, -0.1, -0.05, 0.39, 0.08,  # γ
    -0.06, 0.11, 0.29, -0.03, 0.01, 0.05, -0.05,  # δ
    0.3, 0.1,  # ε, which were set by judgement
])  # fmt: skip
PLACE_TERMS = (8, 17)  # the γ and the ε for the size of a place's residuals, and of a pixel's

# These were set by judgement.
CROWN_TAKES_OVER = (16, 64)  # between so many pixels from data
_MAX_DISTANCE = 256.0  # a date without data counts as this far from them
_FIRST_WIDE_FLOOR = 4
_HALF_INFORMED_SHARE = 0.1  # s
_FAR_FACTOR = 1.2  # on an implied error, whose variances were fitted to the values they predict
_CALM_RATIO = 0.8  # of a place's residuals to the typical ones, below which it counts as calm
_ROUGHNESS_SCALES = (0, 2)  # the residuals' slopes are averaged on the floors so far above floor 1
_DETAIL_VARIANCE_RATIO = 100  # the squared detail counts as at least v_0 over this
_RESIDUAL_PRIOR_DATES = 0.5  # the weight of "as predictable as elsewhere" in a place's mean square
_MIN_VARIANCE = np.float32(1e-8)  # so that a constant stack has a log variance


class DateCrown(NamedTuple):
    """This is what the crown says of one date, over one window. The images are on its own floor."""

    floors: int  # above the pixels
    mean: Array
    distance: Array  # to the date's data, in the heights of the crown's cells
    variance: Array  # what its bands imply
    isolation: Array  # see `isolation`
    one_sided_variance: Array  # the same in every cell
    distance_to_any: Array  # to the data of any date
    never_observed_error: Array  # which is added where no date has data

    def on_pixels(self, image: Array, shape: tuple[int, ...]) -> Array:
        """Interpolate one of these images on to a window's pixels."""
        return lowered(image, self.floors, shape)

    def nearer(self, distance: Array, in_cells: Array) -> Array:
        """Return a window's distances, or the crown's where data beyond the window are nearer."""
        if distance.max() <= CROWN_TAKES_OVER[0]:
            return distance
        return np.minimum(distance, self.on_pixels((in_cells + 1) * 2**self.floors, distance.shape))


class StackErrors:
    """This gives the standard errors of a stack's dates, given their residuals and fills."""

    def __init__(self, stack: Stack) -> None:
        self.stack = stack
        self._first_wide_band = max(_FIRST_WIDE_FLOOR - stack.floors, 0)

    def standard_error(
        self,
        date: int,
        residuals: Pyramid,
        model: ErrorModel,
        size: DataSize = UNKNOWN_SIZE,
        crown: DateCrown | None = None,
    ) -> Array:
        """Return the standard error of a date's blended image."""
        surroundings = self.surroundings(date, residuals, crown)
        log_error = model.log_error(surroundings)
        if surroundings.log_distance.max() > model.well_rehearsed:
            far_error = surroundings.contrast + np.float32(np.log(_FAR_FACTOR))
            far_error = doubled(far_error + self._calmness, log_error.shape)
            log_error = model.closed_on(far_error, log_error, surroundings.log_distance)
        log_error = self._raised_in_isolation(log_error, date, surroundings.log_distance, crown)
        standard_error = size.held(log_error)
        if self.stack.never_observed.any():
            added = self.never_observed_error(crown)
            # Far from all data both count the unknown pattern, so the sum is held to the larger.
            implied = doubled(np.exp(surroundings.contrast), added.shape)
            # No rehearsal tested the regression on such pixels, so there it may not raise the
            # limit.
            trusted = np.where(
                self.stack.never_observed, np.minimum(standard_error, implied), np.inf
            )
            limit = np.maximum(trusted, added.max())
            standard_error = np.minimum(np.hypot(standard_error, added), limit)
        smooth_errors_near_poles(standard_error, residuals.distance, self.stack.widths)
        return standard_error

    def _raised_in_isolation(
        self, log_error: Array, date: int, log_distance: Array, crown: DateCrown | None
    ) -> Array:
        """Raise the errors far from the bulk of a date's data, to those of `one_sided_variance`."""
        if crown is None:
            isolation = self.stack.isolation(date)
            variance = self.one_sided_variance(date)
        else:
            isolation = lowered(crown.isolation, crown.floors - 1, self._observable_shares[0].shape)
            variance = crown.one_sided_variance.mean() + self.one_sided_variance(date, crown.floors)
        if isolation is None or not isolation.any():
            return log_error
        share = doubled(isolation, log_error.shape) * self.stack.beyond_sliver(np.exp(log_distance))
        far_error = _log_deviation(_FAR_FACTOR**2 * variance) + doubled(self._calmness, share.shape)
        return log_error + share * np.maximum(far_error - log_error, 0)

    def one_sided_variance(self, date: int, band_count: int | None = None) -> Array:
        """Return the variance of a fill from another part of the scene, from so many bands.

        The wide bands' errors in that part are carried over, so they count twice. The date's offset
        there need not hold here, so its variance counts too, up to as much again.
        """
        prediction = self.stack.prediction
        means = np.array([variances[date].mean() for variances in prediction.band_variances])
        if band_count is not None:
            return means[:band_count].sum()
        variance = means.sum() + means[self._first_wide_band :].sum()
        return variance + min(variance, prediction.date_means.variance[date])

    def never_observed_error(self, crown: DateCrown | None = None) -> Array:
        """Return the error that is added at the pixels that no date observed."""
        stack = self.stack
        shape = stack.never_observed.shape
        plan = stack.never_observed_fill
        own_error = np.zeros(shape, np.float32) if plan is None else plan.standard_error
        if crown is None:
            return np.full(shape, np.nan) if stack.never_observed.all() else own_error
        distance = crown.nearer(self._distance_to_any, crown.distance_to_any)
        crown_share = smooth_step(distance, *CROWN_TAKES_OVER) if plan else 1
        crown_error = crown.on_pixels(crown.never_observed_error, shape)
        return own_error + crown_share * (crown_error - own_error)

    def surroundings(
        self, date: int, residuals: Pyramid, crown: DateCrown | None = None
    ) -> Surroundings:
        """Return the predictors of a date's standard error, with seven features on floor 1.

        With σ₀ = √v_0, the kriging error of the finest band, the features are:

        1, 2. The log of the residuals' slope over σ₀, averaged over two widths.
        3, 4. The shares of observed pixels nearby and more widely.
        5. The log of σ₀, minus the contrast.
        6. The log of how large this place's residuals are on all dates, against other places.
        7. The log of the predicted image's finest detail over σ₀.
        """
        prediction = self.stack.prediction
        distance = residuals.distance
        if crown is not None:
            distance = crown.nearer(distance, crown.distance)
        distance = np.clip(distance, MIN_DISTANCE, _MAX_DISTANCE)
        contrast = _log_deviation(self.implied_variance(date, distance, crown))
        fine_variance = prediction.band_variances[0][date]
        log_fine_error = _log_deviation(fine_variance)

        relative_slopes = []
        for scale in _ROUGHNESS_SCALES:
            coarse_slope = log_slope(residuals.pixel_slopes[scale], raised(log_fine_error, scale))
            relative_slopes.append(lowered(coarse_slope, scale, contrast.shape) - log_fine_error)

        detail = blurred(prediction.fine_squares[date])
        log_detail = _log_deviation(detail + fine_variance / _DETAIL_VARIANCE_RATIO)
        features = [
            *relative_slopes,
            *observed_shares(residuals),
            log_fine_error - contrast,
            self._log_relative_residual,
            log_detail - log_fine_error,
        ]
        return Surroundings(np.log(distance), contrast, np.array(features), self._pixel_features)

    def implied_variance(self, date: int, distance: Array, crown: DateCrown | None = None) -> Array:
        """Return exp(2 contrast) on floor 1, for the pixels' distances to the date's data."""
        prediction = self.stack.prediction
        coarse_distance = halved(distance)
        by_band = [variances[date] for variances in prediction.band_variances]
        seen_share = halved(self.stack.observed[date])
        remaining = _remaining_shares(
            coarse_distance, seen_share, self._observable_shares, self._first_wide_band
        )
        variance = _sum_over_bands(by_band, remaining)
        mean_variance = prediction.date_means.far_variance(date, self.stack.trust(date))
        if mean_variance:
            variance += mean_variance * self.stack.beyond_sliver(coarse_distance) ** 2
        if crown is None or distance.max() <= CROWN_TAKES_OVER[0]:
            return variance
        by_crown = _sum_over_bands(by_band[: crown.floors], remaining)
        by_crown += lowered(crown.variance, crown.floors - 1, variance.shape)
        return variance + smooth_step(coarse_distance, *CROWN_TAKES_OVER) * (by_crown - variance)

    @cached
    def _observable_shares(self) -> list[Array]:
        """For each band from the second on, its cells' shares of pixels that some date observed."""
        shares = [halved(~self.stack.never_observed)]
        for _ in self.stack.prediction.band_variances[2:]:
            shares.append(halved(shares[-1]))
        return [blurred(share) for share in shares]

    @cached
    def _distance_to_any(self) -> Array:
        """The distance from each pixel to one that some date observed."""
        return distances(~self.stack.never_observed, self.stack.widths)

    @cached
    def _log_relative_residual(self) -> Array:
        """The log of the root mean square of the standardised residuals, on floor 1."""
        square_sums = halved(self.stack.spread.square_sums) + _RESIDUAL_PRIOR_DATES
        return _log_deviation(
            square_sums / (halved(self.stack.spread.counts) + _RESIDUAL_PRIOR_DATES)
        )

    @cached
    def _calmness(self) -> Array:
        """The log of a factor on the far errors, on floor 1, where a place is unusually calm.

        The bands' variances are means over the window, and a wild coast can make up most of them.
        """
        return np.minimum(self._log_relative_residual - np.float32(np.log(_CALM_RATIO)), 0)

    @cached
    def _pixel_features(self) -> Array:
        """How much worse each pixel is predicted than its surroundings, and how seldom it is seen.

        Both are logs. A coast may differ from the sea one pixel away, in both respects.
        """
        counts = self.stack.spread.counts
        is_seen = counts > 0
        own = _log_deviation(self.stack.spread.mean_square())
        excess = own - doubled(self._log_relative_residual, counts.shape)
        usual_count = counts.sum() / max(int(np.count_nonzero(is_seen)), 1)
        rarity = np.log((usual_count + 1) / (counts + 1))
        # A pixel that is never seen has an error of its own, and no rehearsal knows the like.
        return np.where(is_seen, [excess, rarity], np.float32(0))


def _remaining_shares(
    distance: Array, seen_share: Array, observable: list[Array], first_wide: int
) -> list[Array]:
    """Return each w_k on its own floor, from the distances and the shares of data on floor 1."""
    remaining = []
    for floor, observable_share in enumerate(observable, 1):
        if floor > 1:
            distance = halved(distance)
            seen_share = halved(seen_share)
        share = (distance / (distance + 2**floor)) ** 2
        if floor >= first_wide:
            ample = _HALF_INFORMED_SHARE * observable_share + _MIN_VARIANCE
            share = np.maximum(
                share, ample / (ample + blurred(seen_share)) * distance / (distance + 2)
            )
        remaining.append(share)
    return remaining


def _sum_over_bands(variances: list[Array], remaining: list[Array]) -> Array:
    """Return v_0 + Σ v_k w_k on floor 1. The sum runs from the top floor down."""
    fine_variance, *coarse_variances = variances
    total = np.float32(0)
    for variance, share in reversed(list(zip(coarse_variances, remaining, strict=False))):
        total = variance * share + (doubled(total, share.shape) if total.ndim else total)
    return total + fine_variance


def _log_deviation(variance: Array) -> Array:
    """Return the log of the standard deviation that goes with a variance."""
    return np.log(variance + _MIN_VARIANCE) / 2
