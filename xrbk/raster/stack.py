"""Filling a window of a stack: from the other dates first, and then what is left from nearby.

The window is split into bands of detail, one for each floor. Dates are alike in a different way in
each, so each band has its own covariance between them. Arrays are (date, row, column).
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from functools import cache, reduce
from typing import NamedTuple, TypeAlias

import numpy as np

from xrbk._support import Array, cached
from xrbk.field.scoring import Z_95
from xrbk.raster.dates import Calendar, covariance_between_dates, given_others, half_squares
from xrbk.raster.errors import UNREHEARSED, ErrorModel, Surroundings, log_slope, shares_seen
from xrbk.raster.floors import blurred, doubled, halved, lowered
from xrbk.raster.pyramid import PriorShape, Pyramid
from xrbk.raster.rehearsal import stand_in_gaps

_LEAST_SEEN = 0.35  # of the pixels in a cell that any date saw
_LONGEST_LINE = 8  # usual steps between dates; a line over more would cut across a season
_CLEAR = 0.25  # of what the fullest date saw
_ANY_MEAN = 100.0  # the variance of a pixel's mean, over that of its changes
FARTHEST = 256.0  # pixels: the distance to data that a date without any counts as

# As `errors.USUAL`, for the planes of `Stack.surroundings`.
USUAL_IN_TIME = np.array([
    0.08, 0.1, -0.02,
    0.72, -0.11, -0.18, -0.1, -0.05, 0.39, 0.08,
    -0.06, 0.11, 0.29, -0.03, 0.01, 0.05, -0.05,
])  # fmt: skip


_NEVER_SEEN = (
    PriorShape(10, 0, 0, 4),
    PriorShape(1.5, 0.5, 0.5, 1),
    PriorShape(0.3, 1, 0.5),
    PriorShape(0.03, 0, 0),
)


class ResidualFill(NamedTuple):
    """One way to carry what the other dates leave of the seen pixels into the gaps."""

    setting: PriorShape
    fade: float = math.inf  # the distance over which it falls to its mean, in pixels

    def __str__(self) -> str:
        return (
            f"{self.setting}, fading over {self.fade:g} pixels"
            if self.fade < math.inf
            else str(self.setting)
        )


SERIES, LINES = "each pixel's own series", "straight lines in time"
Candidate: TypeAlias = ResidualFill | PriorShape | str  # a bare setting fills the date by itself


class Stack:
    """A window's dates, and what the other dates expect of each."""

    def __init__(self, values: Array, calendar: Calendar, widths: Array) -> None:
        """``values`` are as for `Pyramid`, with two rows and columns at least. Times ascend."""
        self.values, self.calendar, self.widths = values, calendar, widths
        self.seen = np.isfinite(values)
        counted, whole = _counted(self.seen), _first_guess(values, self.seen)
        # Only seen cells inform the first round. By the second, the filled ones are worth using.
        bands, level = _split(whole)
        self._variances: list[Array] = []
        for band, seen in zip(bands, counted, strict=True):
            known = np.where(seen, band, np.nan).reshape(len(band), -1)
            mean, variance = given_others(covariance_between_dates(known, calendar), known)
            band[:] = mean.reshape(band.shape)
            variance = variance.reshape(band.shape)
            self._variances.append(variance if self._variances else halved(variance))
        whole = _joined(bands, self._levels(level)[0])
        for own, given in zip(whole, values, strict=True):
            own += _smoothly_filled(given - own)
        bands, level = _split(whole)
        for band, seen in zip(bands, counted, strict=True):
            flat = band.reshape(len(band), -1)
            precision = np.linalg.inv(
                covariance_between_dates(np.where(seen.reshape(flat.shape), flat, np.nan), calendar)
            )
            flat -= (precision / precision.diagonal()[:, None]).astype(np.float32) @ flat
        level, self._level_variance = self._levels(level)
        self._texture = [halved(np.square(each)) for each in bands[0]]
        self.expected = _joined(bands, level)

    def _levels(self, own: Array) -> tuple[Array, Array]:
        """Each date's level and its variance. One that saw nothing takes it from the others."""
        held = self.seen.any(axis=(1, 2))
        if held.all():
            return own, np.zeros(len(own))
        # What little a cloudy date saw lies near its clouds, and says little of its level.
        count = self.seen.sum(axis=(1, 2))
        clear = count > _CLEAR * count.max()
        trusted = clear if 2 * clear.sum() > held.sum() else held
        mean, variance = self.calendar.kriged(np.where(trusted, own, np.nan).astype(float))
        return np.where(held, own, mean), np.where(held, 0, variance)

    def left(self, date: int) -> Pyramid:
        """What the other dates leave of a date's seen pixels."""
        return Pyramid(self.values[date] - self.expected[date], self.widths)

    def filled(self, date: int, left: Pyramid, candidates: Iterable[Candidate]) -> list[Array]:
        """The date without gaps, by each candidate."""
        solve, found = cache(left.solve), []
        for each in candidates:
            if isinstance(each, str):
                found.append(self._series[date] if each == SERIES else self._lines(date))
            elif left.gaps[0].all():
                found.append(self.expected[date])
            elif isinstance(each, PriorShape):
                found.append(Pyramid(self.values[date], self.widths).solve(each))
            else:
                rest = solve(each.setting)
                if each.fade < math.inf:
                    mean = rest[~left.gaps[0]].mean()
                    rest = mean + (rest - mean) * np.exp(-left.distance / np.float32(each.fade))
                found.append(self.expected[date] + rest)
        return found

    def blended(self, date: int, left: Pyramid, weights: Mapping[Candidate, float]) -> Array:
        """The weighted sum of some candidates. Pixels that no date saw are filled from that."""
        parts = zip(weights.values(), self.filled(date, left, weights), strict=True)
        mean = reduce(np.add, (np.float32(weight) * each for weight, each in parts))
        if self._has_holes:
            known = np.where(self.seen[date], self.values[date], mean)
            return Pyramid(np.where(self._never, np.nan, known), self.widths).solve(
                self._never_seen[0]
            )
        return mean

    def _lines(self, date: int) -> Array:
        """Between each pixel's values before and after, as far as those are near in time."""
        ends, times = np.full((2, 2, *self._never.shape), np.nan, np.float32), self.calendar.times
        sides = range(date), range(len(times) - 1, date, -1)
        for (value, lag), others in zip(ends, sides, strict=True):
            for other in others[-2 * _LONGEST_LINE :]:
                np.copyto(value, self.values[other], where=self.seen[other])
                np.copyto(lag, abs(times[other] - times[date]), where=self.seen[other])
        (before, back), (after, ahead) = ends
        line, span = (
            (before * ahead + after * back) / (back + ahead),
            (back + ahead) / self.calendar.step,
        )
        pull = np.exp(-((span / _LONGEST_LINE) ** 4)) * (line - self.expected[date])
        return self.expected[date] + np.nan_to_num(pull).astype(np.float32)

    @cached
    def _never(self) -> Array:
        return np.asarray(~self.seen.any(axis=0))

    @cached
    def _never_seen(self) -> tuple[PriorShape, Array]:
        """For pixels that no date saw: a setting, and the standard error of the dates' mean.

        They come from gaps like theirs in that mean.
        """
        mean, never = self.expected.mean(axis=0), self._never
        hidden = stand_in_gaps(never, ~never, np.random.default_rng(0), 0)
        real, trial = (
            Pyramid(np.where(g, np.nan, mean), self.widths) for g in (never, hidden | never)
        )
        missed = {each: (trial.solve(each) - mean)[hidden] for each in _NEVER_SEEN}
        best, model = min(missed, key=lambda each: np.sum(missed[each] ** 2)), UNREHEARSED
        se, tried = (model.standard_error(Surroundings.of(each)) for each in (real, trial))
        factor = np.quantile(abs(missed[best]) / tried[hidden], 0.95) / Z_95 if hidden.any() else 1
        return best, np.where(never, np.float32(factor) * se, 0)

    def standard_error(self, date: int, left: Pyramid, errors: ErrorModel) -> Array:
        se = errors.standard_error(self.surroundings(date, left))
        return np.hypot(se, self._never_seen[1]) if self._has_holes else se

    @cached
    def _has_holes(self) -> bool:
        return bool(self._never.any() and not self._never.all())

    @cached
    def _series(self) -> Array:
        """Each pixel kriged along time by itself, as a better kind of straight line."""
        flat = self.values.reshape(len(self.values), -1)
        covariance = self.calendar.fitted(*half_squares(flat[:, :: flat.shape[1] // 4000 + 1]))
        mean = given_others(covariance / covariance[0, 0] + _ANY_MEAN, flat)[0]
        return np.where(self._never, self.expected, mean.reshape(self.values.shape))

    def surroundings(self, date: int, left: Pyramid) -> Surroundings:
        """The contrast is the error that the bands' covariances imply at the distance from data."""
        distance = np.clip(left.distance, 0.25, FARTHEST)
        reaches = [halved(distance)]
        for _ in self._variances[2:]:
            reaches.append(halved(reaches[-1]) / 2)
        total = np.full(reaches[-1].shape, self._level_variance[date], np.float32)
        for reach, variance in zip(reaches[::-1], self._variances[:0:-1], strict=False):
            total = total if total.shape == reach.shape else doubled(total, reach.shape)
            total += variance[date] * (reach / (reach + 2)) ** 2
        fine = _log_root(self._variances[0][date])
        contrast = _log_root(total + self._variances[0][date])
        rough = [
            lowered(log_slope(left.slopes[up], _up(fine, up)), up, fine.shape) - fine
            for up in (0, 2)
        ]
        texture = _log_root(blurred(self._texture[date]) + self._variances[0][date] / 100) - fine
        planes = [*rough, *shares_seen(left), fine - contrast, self._restlessness, texture]
        return Surroundings(np.log(distance), contrast, np.array(planes))

    @cached
    def _restlessness(self) -> Array:
        """The log of how badly each place is predicted over all dates, against the typical one."""
        total, count = np.full((2, *self._variances[0].shape[1:]), 0.5, np.float32)
        for values, expected, seen in zip(self.values, self.expected, self.seen, strict=True):
            if seen.any():
                square = (
                    np.where(seen, values - expected - np.mean((values - expected)[seen]), 0) ** 2
                )
                total += halved(square) / (square[seen].mean() + 1e-12)
                count += halved(seen)
        return _log_root(total / count)


def coarse_fill(means: Array, calendar: Calendar, widths: Array, setting: PriorShape) -> Array:
    """A stack of blocks' means without gaps."""
    stack, dates = Stack(means, calendar, widths), range(len(means))
    return np.array([stack.filled(at, stack.left(at), [ResidualFill(setting)])[0] for at in dates])


def _log_root(variance: Array) -> Array:
    return np.log(variance + np.float32(1e-8)) / 2


def _up(image: Array, floors: int) -> Array:
    return _up(halved(image), floors - 1) if floors else image


def _counted(seen: Array) -> list[Array]:
    """On each floor, the cells that count as seen. Pixels that no date saw do not count against."""
    found, share, ever = [seen], seen, np.asarray(seen.any(axis=0))
    while share.shape[1:] != (2, 2):
        share, ever = np.array([halved(each) for each in share]), halved(ever)
        found.append(share > _LEAST_SEEN * ever)
    return found


def _split(whole: Array) -> tuple[list[Array], Array]:
    """The bands, from the finest up, and each date's level. The first takes over the array."""
    bands = []
    while whole.shape[1:] != (2, 2):
        above = halved(whole)
        for own, coarse in zip(whole, above, strict=True):
            own -= doubled(coarse, own.shape)
        bands.append(whole)
        whole = above
    level = whole.mean(axis=(1, 2))
    return [*bands, whole - level[:, None, None]], level


def _joined(bands: Sequence[Array], level: Array) -> Array:
    """The reverse of `_split`, in the bands' own arrays."""
    whole = bands[-1] + level[:, None, None].astype(np.float32)
    for band in bands[-2::-1]:
        for own, coarse in zip(band, whole, strict=True):
            own += doubled(coarse, own.shape)
        whole = band
    return whole


def _smoothly_filled(image: Array) -> Array:
    """The cheapest fill: each gap takes the blurred means of the floor above."""
    gaps = np.isnan(image)
    if not gaps.any() or gaps.all():
        return np.nan_to_num(image)
    if image.shape == (2, 2):
        return np.where(gaps, image[~gaps].mean(), image)
    return np.where(gaps, _smooth_part(image, gaps), image)


def _smooth_part(image: Array, gaps: Array) -> Array:
    total, share = halved(np.where(gaps, np.float32(0), image)), halved(~gaps)
    means = np.divide(total, share, out=np.full_like(total, np.nan), where=share > 0)
    return doubled(blurred(_smoothly_filled(means)), image.shape)


def _first_guess(values: Array, seen: Array) -> Array:
    """A pattern that all dates share, plus each date's smoothly filled departure from it."""
    count = seen.sum(axis=0, dtype=np.float32)
    count[count == 0] = np.nan
    pattern, held = np.zeros_like(count), np.flatnonzero(seen.any(axis=(1, 2)))
    for smooth in (False, False, False, True, True):
        total = np.zeros_like(count)
        for date in held:
            left, own = values[date] - pattern, seen[date]
            left -= _smooth_part(left, ~own) if smooth else left[own].mean()
            np.add(total, left, out=total, where=own)
        pattern = _smoothly_filled(pattern + total / count)
    whole = np.empty_like(values)
    for own, given in zip(whole, values, strict=True):
        own[:] = pattern + _smoothly_filled(given - pattern)
    return whole
