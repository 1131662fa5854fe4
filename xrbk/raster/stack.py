"""This module fills one window of a *stack*, which is a time series of images on one grid.

The value at the pixel s on the date t is taken as

    y(t, s) = m(t, s) + r(t, s).

m is the *temporal prediction* (see `other_dates`). A date's own pixels, if it has any, give its
mean, and its detail comes from the other dates alone.

The *residual* r is known at the date's observed pixels, and is interpolated into its gaps in space
(see `pyramid`). That is kriging in time, followed by kriging of the residuals in space. Far from
the bulk of a date's data r falls back to zero, and a sliver of data moves the date's mean only in
part (see `isolation` and `date_means`).

There are several *candidates* for a date's fill: the above under different priors for r, and some
simpler methods. A cross-validation on hidden pixels, the *rehearsal*, chooses a weighted blend.

Its standard error is in `stack_errors`.

Values have the shape (date, row, column), and one date has (row, column). *Floor* k is the grid of
cells 2^k pixels wide. Distances are in cell heights.
"""

from __future__ import annotations

import math
from collections.abc import Collection, Mapping
from functools import reduce
from typing import NamedTuple, TypeAlias

import numpy as np

from xrbk._support import Array, cached
from xrbk.raster.course import Course
from xrbk.raster.dates import Calendar
from xrbk.raster.floors import doubled
from xrbk.raster.isolation import isolation_of
from xrbk.raster.never_observed import NeverObservedFill, plan_never_observed_fill
from xrbk.raster.other_dates import (
    TemporalPrediction,
    interpolate_in_time,
    krige_pixel_series,
    predict_from_other_dates,
)
from xrbk.raster.pixel_spread import PixelSpread
from xrbk.raster.pyramid import PriorShape, Pyramid

_SLIVER_REACH = 8.0  # pixels, at which a sliver has lost half its say. Set by judgement.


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
# This one is for dates that saw nothing, and needs a `Course`. Otherwise it is m.
COURSE = "the smooth course through the other dates"
# A bare PriorShape is the candidate that fills a date in space, and ignores the other dates.
Candidate: TypeAlias = ResidualFill | PriorShape | str


class Stack:
    """A Stack holds one window's dates, and gives the fill of each.

    The methods take a date's index and its residuals, which the caller gets once from `residuals`.
    """

    def __init__(
        self,
        values: Array,
        calendar: Calendar,
        widths: Array,
        floors: int = 0,
        course: Course | None = None,
    ) -> None:
        """``values`` are in single precision, in the order of time, and NaN in the gaps.

        They are scaled as for a `Pyramid`, and have at least two rows and two columns. ``widths``
        gives each row's cell width over its height. A crown's cells lie some ``floors`` above the
        pixels.
        """
        self.values = values
        self.calendar = calendar
        self.widths = widths
        self.floors = floors
        self.course = course

    @cached
    def observed(self) -> Array:
        """The mask of the observed values, as (date, row, column)."""
        return np.isfinite(self.values)

    @cached
    def prediction(self) -> TemporalPrediction:
        """The temporal prediction m of all dates, with its variances."""
        return predict_from_other_dates(self.values, self.observed, self.calendar, self.course)

    @cached
    def spread(self) -> PixelSpread:
        """How large each pixel's residuals are, over all the dates."""
        return PixelSpread.of(self.values, self.observed, self.prediction.mean)

    @cached
    def _wildness(self) -> Array:
        """The factor (row, column) that is taken out of the residuals to interpolate them."""
        return self.spread.wildness()

    def residuals(self, date: int) -> Pyramid:
        """Return a date's residuals r: its observed pixels minus their temporal prediction.

        Those of a wild pixel are scaled down, so that they do not spill into its calm neighbours.
        """
        residuals = self.values[date] - self.prediction.mean[date]
        return Pyramid(residuals / self._wildness, self.widths, quick=True)

    def filled(
        self, date: int, residuals: Pyramid, candidates: Collection[Candidate]
    ) -> list[Array]:
        """Return each candidate's image of a date. Only the values in its gaps are for use."""
        predicted = self.prediction.mean[date]
        has_data = not residuals.gaps[0].all()
        priors = [each.prior for each in candidates if isinstance(each, ResidualFill)]
        solutions = residuals.solve_each(priors) if has_data else []
        interpolated = dict(zip(priors, solutions, strict=False))
        images = []
        for candidate in candidates:
            if candidate == SERIES:
                image = self._pixel_series[date]
            elif candidate == COURSE:
                image = (self.prediction.by_course or {}).get(date, predicted)
            elif isinstance(candidate, str):  # LINES
                image = interpolate_in_time(
                    self.values, self.observed, self.calendar, date, predicted
                )
            elif not has_data:
                image = predicted
            elif isinstance(candidate, PriorShape):
                image = Pyramid(self.values[date], self.widths, quick=True).solve(candidate)
            else:
                image = predicted + self._wildness * _faded(
                    interpolated[candidate.prior], residuals, candidate.fade
                )
            images.append(image)
        return self._drawn_to_other_dates(images, date, residuals) if has_data else images

    def blended(self, date: int, residuals: Pyramid, weights: Mapping[Candidate, float]) -> Array:
        """Return the weighted sum of some candidates' images of a date.

        Pixels that no date observed are then interpolated in space from that sum.
        """
        images = self.filled(date, residuals, weights)
        pairs = zip(weights.values(), images, strict=True)
        blend = reduce(np.add, (np.float32(weight) * image for weight, image in pairs))
        if self.never_observed_fill is None:
            return blend
        best_estimate = np.where(self.observed[date], self.values[date], blend)
        pyramid = Pyramid(
            np.where(self.never_observed, np.nan, best_estimate), self.widths, quick=True
        )
        return pyramid.solve(self.never_observed_fill.prior)

    def trust(self, date: int) -> float:
        """Return how far a date's own pixels tell its mean. See `date_means`."""
        return self.prediction.date_means.trust(date, self.prediction.mean[date])

    def isolation(self, date: int) -> Array | None:
        """Return how far each place lies from the bulk of a date's data. See `isolation`."""
        return isolation_of(self.observed[date], ~self.never_observed, self.floors)

    def beyond_sliver(self, distance: Array) -> Array:
        """Return a share that rises from zero at a sliver of data to one far from it."""
        return distance**2 / (distance**2 + (_SLIVER_REACH / 2**self.floors) ** 2)

    def _drawn_to_other_dates(
        self, images: list[Array], date: int, residuals: Pyramid
    ) -> list[Array]:
        """Return a date's images without what a few stray pixels, or a sliver, have carried far."""
        predicted = self.prediction.mean[date]
        isolation = self.isolation(date)
        if isolation is not None:
            share = doubled(isolation, predicted.shape) * self.beyond_sliver(residuals.distance)
            images = [image + share * (predicted - image) for image in images]
        trust = self.trust(date)
        if trust < 1:
            from_others = predicted - self.prediction.date_means.offset(date)
            share = (1 - trust) * self.beyond_sliver(residuals.distance)
            images = [image + share * (from_others - image) for image in images]
        return images

    @cached
    def never_observed(self) -> Array:
        """The mask (row, column) of the pixels that no date observed."""
        return np.asarray(~self.observed.any(axis=0))

    @cached
    def never_observed_fill(self) -> NeverObservedFill | None:
        """How to fill those pixels. It is None if there are none, or no others to fill from."""
        if not self.never_observed.any() or self.never_observed.all():
            return None
        # With few dates the prediction is little more than flat, so the values themselves count.
        date_means = self.prediction.date_means.own[:, None, None].astype(np.float32)
        has_data = self.observed.any(axis=(1, 2))
        best = np.where(self.observed, self.values, self.prediction.mean) - date_means
        mean_image = best[has_data].mean(axis=0)
        return plan_never_observed_fill(mean_image, self.never_observed, self.widths)

    @cached
    def _pixel_series(self) -> Array:
        """The candidate `SERIES` for all dates. A pixel without any data takes m."""
        kriged = krige_pixel_series(self.values, self.calendar)
        return np.where(self.never_observed, self.prediction.mean, kriged)


def _faded(interpolated: Array, residuals: Pyramid, fade: float) -> Array:
    """Let interpolated residuals decay to the observed ones' mean, with the distance from data."""
    if fade == math.inf:
        return interpolated
    mean = interpolated[~residuals.gaps[0]].mean()
    return mean + (interpolated - mean) * np.exp(-residuals.distance / np.float32(fade))
