"""The covariance between the dates of a stack, and each cell's dates given the ones that saw it.

Arrays of values are (dates, cells), with NaN in the gaps and a mean of zero.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.optimize import nnls

from xrbk._compiling import hot, reordering_kernel
from xrbk._support import Array

_CELLS_TO_A_START = 2048  # after which the swept matrix is made anew, before rounding adds up
_EXPONENTIAL, _SMOOTH = (1, 3, 10, 30), (1.5, 4, 12, 36)  # ranges, in usual steps between dates
_SEASONAL = (0.35, 0.7, 1.5)  # widths of a bump that comes back each period, in radians
_LEAST_NOISE = 3e-4  # of a date's variance
_NEAR = 1.5  # the power of the lag that a lag's weight falls with
_SAMPLE = 4000  # cells
_ROUNDS = 6  # of EM; stopping early keeps a date that saw little near the usual covariance
_PRIOR_CELLS = 3.0  # for each date: what the usual covariance is worth
_PRIOR_SPREAD = 20  # cells: what the other dates say of a date's variance


class Calendar(NamedTuple):
    times: Array
    period: float | None  # of the seasons

    @property
    def step(self) -> float:
        return float(np.median(np.diff(np.sort(self.times)))) if len(self.times) > 1 else 1.0

    def correlations(self) -> Array:
        """Ways for dates to be alike, as (way, date, date). The first is noise."""
        lag = abs(self.times[:, None] - self.times)
        steps, ways = lag / self.step, [np.eye(len(lag))]
        ways += [np.exp(-steps / reach) for reach in _EXPONENTIAL]
        ways += [(1 + steps / r + (steps / r) ** 2 / 3) * np.exp(-steps / r) for r in _SMOOTH]
        if self.period:
            turn = 1 - np.cos(2 * np.pi * lag / self.period)
            ways += [np.exp(-turn / width**2) for width in _SEASONAL]
        return np.array(ways)

    def fitted(self, halves: Array, counts: Array) -> Array:
        """The stationary covariance whose variogram is nearest to these half square differences.

        ``counts`` says how many cells each pair of dates had in common.
        """
        ways, pairs = self.correlations(), np.triu(counts, 1) > 0
        if not pairs.any():
            return (ways[0] + ways[1]) / 2
        lag = abs(self.times[:, None] - self.times)[pairs] / self.step
        group = np.unique(
            np.where(lag < 2, np.round(3 * lag), 4 + np.round(lag)), return_inverse=True
        )[1]
        weight = np.sqrt(counts[pairs])
        total = np.bincount(group, weight)
        found, *design = (
            np.bincount(group, weight * each[pairs]) / total for each in (halves, *(1 - ways))
        )
        # Relative errors count, and most at the short lags, from which predictions come.
        # A season shows in the dips at long lags. Without one, no way can follow those.
        near, size = (_NEAR / 2, found) if self.period else (_NEAR, np.maximum.accumulate(found))
        trust = np.sqrt(total / (1 + np.bincount(group, weight * lag) / total) ** near)
        trust /= size + 1e-3 * found.mean() + 1e-30
        sizes = nnls(np.transpose(design * trust), found * trust, maxiter=1000)[0]
        sizes[0] += _LEAST_NOISE * sizes.sum() + 1e-12
        return np.tensordot(sizes, ways, 1)

    def kriged(self, series: Array) -> tuple[Array, Array]:
        """Each date's mean and variance given the others, for one series with an unknown mean."""
        seen = np.isfinite(series)
        if np.count_nonzero(seen) < 3:
            centre = series[seen].mean() if seen.any() else 0.0
            return np.full(len(series), centre), np.full(
                len(series), 1 + np.sum((series[seen] - centre) ** 2)
            )
        centre = series[seen].mean()
        covariance = self.fitted((series[:, None] - series) ** 2 / 2, np.outer(seen, seen) * 1.0)
        covariance = covariance / (size := covariance[0, 0]) + 1
        mean, variance = (each[:, 0] for each in given_others(covariance, series[:, None] - centre))
        misfit = np.mean((series - centre - mean)[seen] ** 2 / variance[seen])
        return centre + mean, variance * max(misfit, size)


def given_others(covariance: Array, values: Array) -> tuple[Array, Array]:
    """The mean and the variance of each value, given the cell's other dates that are seen."""
    mean, variance = np.empty((2, *values.shape), np.float32)
    _run(covariance, values, mean, variance, np.empty((0, 0)))
    return mean, variance


def half_squares(values: Array) -> tuple[Array, Array]:
    """For each pair of dates: half the mean square difference, and the count of cells in common."""
    seen = np.isfinite(values)
    zeroed, mask = np.where(seen, values, 0).astype(float), seen.astype(float)
    counts, squares = mask @ mask.T, zeroed**2 @ mask.T
    return ((squares + squares.T) / 2 - zeroed @ zeroed.T) / np.maximum(counts, 1), counts


def covariance_between_dates(values: Array, calendar: Calendar) -> Array:
    """Estimate it by EM, from the stationary covariance that fits best and with that as prior."""
    seen = np.isfinite(values)
    useful = np.flatnonzero(np.count_nonzero(seen, axis=0) > 1)
    if len(useful) > _SAMPLE:
        useful = np.random.default_rng(0).choice(useful, _SAMPLE, replace=False)
    # Cells that the same dates saw are cheapest next to each other.
    useful = useful[np.lexsort(np.packbits(seen[:, useful], axis=0))]
    spread = _spreads(values, seen, calendar)
    sample, seen = (values[:, useful] / spread[:, None]).astype(np.float32), seen[:, useful]
    usual = calendar.fitted(*half_squares(sample))
    covariance = usual = usual / max(usual[0, 0], 1) + max(1 - usual[0, 0], 0)
    worth, (mean, variance) = _PRIOR_CELLS * len(values), np.empty((2, *sample.shape), np.float32)
    for _ in range(_ROUNDS):
        unknown = np.zeros_like(usual)
        _run(covariance, sample, mean, variance, unknown)
        whole = np.where(seen, sample, mean).astype(float)
        covariance = (whole @ whole.T + unknown + worth * usual) / (len(useful) + worth)
        covariance += _LEAST_NOISE / 10 * np.eye(len(values))
    return covariance * np.outer(spread, spread)


def _spreads(values: Array, seen: Array, calendar: Calendar) -> Array:
    """Each date's root mean square. One that saw few cells takes it from the others."""
    stride = values.shape[1] // (8 * _SAMPLE) + 1
    values, seen = values[:, ::stride], seen[:, ::stride]
    count, total = seen.sum(axis=1), np.sum(np.where(seen, values, 0) ** 2, axis=1, dtype=float)
    usual = np.full(len(count), total.sum() / max(count.sum(), 1) + 1e-12)
    if (enough := count >= _PRIOR_SPREAD).sum() > 2:
        own = np.log(total / np.maximum(count, 1) + 1e-3 * usual)
        usual = np.exp(
            calendar.kriged(np.where(enough, own, np.nan))[0].clip(
                own[enough].min(), own[enough].max()
            )
        )
    return np.sqrt((total + _PRIOR_SPREAD * usual) / (count + _PRIOR_SPREAD))


def _run(covariance: Array, values: Array, mean: Array, variance: Array, unknown: Array) -> None:
    count = len(covariance)
    precision = np.zeros((count, -(count // -8) * 8))  # whole vectors to a row
    precision[:, :count] = np.linalg.inv(covariance)
    spare = np.empty((3, precision.shape[1]))
    values = np.ascontiguousarray(values, np.float32)
    _condition(precision, values, mean, variance, unknown, precision.copy(), spare)


@hot
def _sweep(matrix: Array, date: int, sign: float, row: Array) -> None:
    """Move a date among the missing ones, or with a sign of -1 back among the seen ones."""
    pivot, own = 1 / matrix[date, date], matrix[date]
    for at in range(len(row)):
        row[at] = own[at]
    for other in range(len(matrix)):
        line, factor = matrix[other], row[other] * pivot
        for at in range(len(row)):
            line[at] -= factor * row[at]
        line[date] = sign * factor
    for at in range(len(row)):
        own[at] = sign * pivot * row[at]
    own[date] = -pivot


@reordering_kernel
def _condition(
    precision: Array, values: Array, mean: Array, variance: Array, unknown: Array, swept: Array,
    spare: Array,
) -> None:  # fmt: skip
    """The precision is kept swept on the cell's missing dates; the next cell's are much the same.

    Its block for those is then minus their covariance given the seen ones, which is added to
    ``unknown``, and its block for the seen ones is their own precision.
    """
    count, row, total, missing = len(values), spare[0], spare[1], spare[2]
    for cell in range(values.shape[1]):
        if cell % _CELLS_TO_A_START == 0:
            for date in range(count):
                missing[date] = 0
                for at in range(len(row)):
                    swept[date, at] = precision[date, at]
        for date in range(count):
            gap = 1.0 if np.isnan(values[date, cell]) else 0.0
            if gap != missing[date]:
                _sweep(swept, date, 2 * gap - 1, row)
                missing[date] = gap
        for at in range(len(total)):
            total[at] = 0
        for date in range(count):
            line = swept[date]
            if not missing[date]:
                value = values[date, cell]
                for at in range(len(total)):
                    total[at] += value * line[at]
            elif len(unknown):
                sums = unknown[date]
                for at in range(count):
                    sums[at] -= missing[at] * line[at]
        for date in range(count):
            own = swept[date, date]
            if missing[date]:
                mean[date, cell], variance[date, cell] = -total[date], -own
            else:
                mean[date, cell] = values[date, cell] - total[date] / own
                variance[date, cell] = 1 / own
