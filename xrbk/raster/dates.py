"""This module estimates the covariance between the dates of an image series, and kriges with it.

The values of one cell on all dates are a vector x. Every cell is taken as a draw from

    x ~ N(0, C),

with some dates missing. C has the shape (date, date) and need not be stationary: two hazy dates can
resemble each other more than their neighbours in time. It is estimated in two steps:

1. A nested variogram model in the time lag is fitted, which gives a stationary covariance C₀.
2. A few rounds of EM start from C₀, and shrink towards it as if it came from m more cells:

       C = (Σ_cells E[x x' given the cell's observed dates] + m C₀) / (cells + m).

`krige_from_other_dates` then predicts each value from the other observed dates of its cell.

Arrays of values have the shape (date, cell), and are NaN in the gaps. A *step* is the median time
between consecutive dates, and lags are counted in steps. The constants here were set by judgement,
on the stacks of benchmarks/cubes.py.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.optimize import nnls

from xrbk._compiling import hot, reordering_kernel
from xrbk._support import Array

# The structures of the nested variogram model, besides the nugget.
_EXPONENTIAL_RANGES = (1.0, 3.0, 10.0, 30.0)  # in steps
_MATERN_RANGES = (1.5, 4.0, 12.0, 36.0)  # in steps, for a smoothness of 5/2
_SEASONAL_WIDTHS = (0.35, 0.7, 1.5)  # of a bump that comes back each period, in radians
_MIN_NUGGET = 3e-4  # as a share of the sill
_LAG_POWER = 1.5  # a lag's weight in the variogram's fit falls with this power of it
_MIN_RELATIVE_SIZE = 1e-3  # of the mean, is added to a variance before its log or inverse is taken

_MIN_DATES_TO_KRIGE = 3  # observed ones; fewer give no variogram
_SAMPLE_CELLS = 4000  # at most so many enter the EM
_VARIANCE_CELLS = 8 * _SAMPLE_CELLS  # and at most so many give each date's variance
_EM_ROUNDS = 6  # stopping early keeps a date with few observations near C₀
_PRIOR_CELLS_PER_DATE = 3.0  # m, over the number of dates
_EM_NUGGET = _MIN_NUGGET / 10  # keeps C invertible
_VARIANCE_PRIOR_CELLS = 20  # what the other dates' variances are worth in estimating a date's

_CELLS_PER_RESTART = 2048  # then the swept matrix is made anew, before rounding errors add up
_ROW_MULTIPLE = 8  # the kernel's rows are padded to whole vector registers


class Calendar(NamedTuple):
    """A Calendar holds the times of a series' dates, and fits stationary covariances over them."""

    times: Array  # (date,), as numbers in any unit
    period: float | None  # of the seasons, in the same unit, if there are any

    @property
    def step(self) -> float:
        """The median time between consecutive dates."""
        if len(self.times) < 2:
            return 1.0
        return float(np.median(np.diff(np.sort(self.times))))

    def structures(self) -> Array:
        """Return the correlation matrices of the nested model, as (structure, date, date).

        The nugget comes first, and then the exponential, Matérn and seasonal structures.
        """
        time_apart = abs(self.times[:, None] - self.times)
        lag = time_apart / self.step
        structures = [np.eye(len(lag))]
        for length in _EXPONENTIAL_RANGES:
            structures.append(np.exp(-lag / length))
        for length in _MATERN_RANGES:
            scaled_lag = lag / length
            structures.append((1 + scaled_lag + scaled_lag**2 / 3) * np.exp(-scaled_lag))
        if self.period:
            phase_distance = 1 - np.cos(2 * np.pi * time_apart / self.period)
            for width in _SEASONAL_WIDTHS:
                structures.append(np.exp(-phase_distance / width**2))
        return np.array(structures)

    def fit_covariance(self, semivariance: Array, cell_counts: Array) -> Array:
        """Return the stationary covariance whose variogram best fits the given semivariances.

        All three have the shape (date, date). ``cell_counts`` says how many cells each pair of
        dates has in common. The structures' sills come from non-negative weighted least squares.
        """
        structures = self.structures()
        pairs = np.triu(cell_counts, 1) > 0
        if not pairs.any():  # for want of data: half nugget, and half the shortest exponential
            return (structures[0] + structures[1]) / 2

        lag = abs(self.times[:, None] - self.times)[pairs] / self.step
        lag_class = _lag_classes(lag)
        pair_weight = np.sqrt(cell_counts[pairs])
        class_weight = np.bincount(lag_class, pair_weight)

        def class_means(by_pair: Array) -> Array:
            return np.bincount(lag_class, pair_weight * by_pair) / class_weight

        empirical = class_means(semivariance[pairs])
        design = np.array([class_means(1 - structure[pairs]) for structure in structures])
        weight = _variogram_weights(empirical, class_means(lag), class_weight, bool(self.period))
        sills = nnls((design * weight).T, empirical * weight, maxiter=1000)[0]
        sills[0] += _MIN_NUGGET * sills.sum() + 1e-12
        return np.tensordot(sills, structures, 1)

    def krige_series(self, series: Array) -> tuple[Array, Array]:
        """Return each date's mean and variance given the others, for one series (date,).

        The series is NaN in its gaps. Its overall mean is unknown, and its variogram is its own.
        """
        observed = np.isfinite(series)
        centre = series[observed].mean() if observed.any() else 0.0
        if np.count_nonzero(observed) < _MIN_DATES_TO_KRIGE:
            cautious_variance = 1 + np.sum((series[observed] - centre) ** 2)
            return np.full(len(series), centre), np.full(len(series), cautious_variance)

        semivariance = (series[:, None] - series) ** 2 / 2
        covariance = self.fit_covariance(semivariance, np.outer(observed, observed).astype(float))
        sill = covariance[0, 0]
        # The added constant lets the overall mean vary as much as a single date does.
        relative_covariance = covariance / sill + 1
        anomaly = series - centre
        means, variances = krige_from_other_dates(relative_covariance, anomaly[:, None])
        mean = means[:, 0]
        relative_variance = variances[:, 0]
        # A variogram from one series is rough, so the leave-one-out errors may raise its sill.
        cross_validated_sill = np.mean(
            (anomaly - mean)[observed] ** 2 / relative_variance[observed]
        )
        return centre + mean, relative_variance * max(cross_validated_sill, sill)


def _lag_classes(lag: Array) -> Array:
    """Number the classes of lags from zero. They are a third of a step wide, and from 2 on, one."""
    label = np.where(lag < 2, np.round(3 * lag), 4 + np.round(lag))
    return np.unique(label, return_inverse=True)[1]


def _variogram_weights(empirical: Array, lag: Array, class_weight: Array, seasonal: bool) -> Array:
    """Return the factor on each lag class's misfit in the fit of the variogram.

    Relative misfits count, and most at the short lags, from which predictions come.
    """
    if seasonal:  # a season shows in the dips at long lags, so those count for more
        lag_power = _LAG_POWER / 2
        size = empirical
    else:  # no structure can follow a dip, so it must not gain weight by being low
        lag_power = _LAG_POWER
        size = np.maximum.accumulate(empirical)
    weight = np.sqrt(class_weight / (1 + lag) ** lag_power)
    return weight / (size + _MIN_RELATIVE_SIZE * empirical.mean() + 1e-30)


def semivariances(values: Array) -> tuple[Array, Array]:
    """Return half the mean square difference of each pair of dates, and their cells in common.

    Both have the shape (date, date).
    """
    observed = np.isfinite(values)
    zero_filled = np.where(observed, values, 0).astype(float)
    indicator = observed.astype(float)
    cell_counts = indicator @ indicator.T
    square_sums = zero_filled**2 @ indicator.T
    half_square_differences = (square_sums + square_sums.T) / 2 - zero_filled @ zero_filled.T
    return half_square_differences / np.maximum(cell_counts, 1), cell_counts


def covariance_between_dates(values: Array, calendar: Calendar) -> Array:
    """Estimate C (date, date) by the module's two steps, from a sample of the cells."""
    observed = np.isfinite(values)
    deviations = _standard_deviations(values, observed, calendar)
    cells = _sample_cells(observed)
    standardised = (values[:, cells] / deviations[:, None]).astype(np.float32)

    stationary = calendar.fit_covariance(*semivariances(standardised))
    # Each date now has a variance of one. A larger sill is scaled down to that. A smaller one is
    # made up by a constant: a pattern that all dates share, which no variogram in time can see.
    sill = stationary[0, 0]
    stationary = stationary / max(sill, 1) + max(1 - sill, 0)

    return _run_em(standardised, stationary) * np.outer(deviations, deviations)


def _sample_cells(observed: Array) -> Array:
    """Return the indices of a sample of the cells that were observed on two dates or more."""
    cells = np.flatnonzero(np.count_nonzero(observed, axis=0) > 1)
    if len(cells) > _SAMPLE_CELLS:
        cells = np.random.default_rng(0).choice(cells, _SAMPLE_CELLS, replace=False)
    # `_condition` is fastest when consecutive cells miss the same dates.
    patterns = np.packbits(observed[:, cells], axis=0)
    return cells[np.lexsort(patterns)]


def _run_em(values: Array, prior_covariance: Array) -> Array:
    """Return C after a fixed number of rounds of EM, with ``prior_covariance`` as C₀."""
    date_count, cell_count = values.shape
    observed = np.isfinite(values)
    prior_cells = _PRIOR_CELLS_PER_DATE * date_count
    covariance = prior_covariance
    for _ in range(_EM_ROUNDS):
        missing_covariance = np.zeros_like(covariance)
        mean = _conditional_moments(covariance, values, missing_covariance)[0]
        completed = np.where(observed, values, mean).astype(float)
        expected_products = completed @ completed.T + missing_covariance
        covariance = (expected_products + prior_cells * prior_covariance) / (
            cell_count + prior_cells
        )
        covariance += _EM_NUGGET * np.eye(date_count)
    return covariance


def _standard_deviations(values: Array, observed: Array, calendar: Calendar) -> Array:
    """Return each date's root mean square, shrunk towards what the other dates suggest."""
    stride = values.shape[1] // _VARIANCE_CELLS + 1
    values = values[:, ::stride]
    observed = observed[:, ::stride]
    counts = observed.sum(axis=1)
    square_sums = np.sum(np.where(observed, values, 0) ** 2, axis=1, dtype=float)
    pooled_variance = square_sums.sum() / max(counts.sum(), 1) + 1e-12
    prior_variance = np.full(len(counts), pooled_variance)

    well_observed = counts >= _VARIANCE_PRIOR_CELLS
    if well_observed.sum() >= _MIN_DATES_TO_KRIGE:
        variance = square_sums / np.maximum(counts, 1)
        log_variance = np.log(variance + _MIN_RELATIVE_SIZE * pooled_variance)
        kriged = calendar.krige_series(np.where(well_observed, log_variance, np.nan))[0]
        reliable = log_variance[well_observed]
        prior_variance = np.exp(kriged.clip(reliable.min(), reliable.max()))

    shrunk_sums = square_sums + _VARIANCE_PRIOR_CELLS * prior_variance
    return np.sqrt(shrunk_sums / (counts + _VARIANCE_PRIOR_CELLS))


def krige_from_other_dates(covariance: Array, values: Array) -> tuple[Array, Array]:
    """Return the simple kriging mean and variance of each value, both as (date, cell).

    Each is conditioned on the other observed dates of its cell. So an observed value is left out of
    its own prediction.
    """
    return _conditional_moments(covariance, values, np.empty((0, 0)))


def _conditional_moments(
    covariance: Array, values: Array, missing_covariance: Array
) -> tuple[Array, Array]:
    """Do as `krige_from_other_dates` does, and also gather what the EM needs.

    Unless it is empty, ``missing_covariance`` (date, date) gains each cell's conditional covariance
    between its missing dates.
    """
    date_count = len(covariance)
    row_length = date_count + -date_count % _ROW_MULTIPLE
    precision = np.zeros((date_count, row_length))
    precision[:, :date_count] = np.linalg.inv(covariance)
    values = np.ascontiguousarray(values, np.float32)
    # The kernel cannot allocate, so it is handed its results and its work space.
    mean, variance = np.empty((2, *values.shape), np.float32)
    swept = precision.copy()
    scratch = np.empty((3, row_length))
    _condition(precision, values, mean, variance, missing_covariance, swept, scratch)
    return mean, variance


@hot
def _sweep(matrix: Array, date: int, sign: float, pivot_row: Array) -> None:
    """Apply the sweep operator to a symmetric matrix in place, or with a sign of -1 undo it.

    ``pivot_row`` is scratch space for a copy of the date's row.
    """
    inverse_pivot = 1 / matrix[date, date]
    date_row = matrix[date]
    for column in range(len(pivot_row)):
        pivot_row[column] = date_row[column]
    for other_date in range(len(matrix)):
        row = matrix[other_date]
        factor = pivot_row[other_date] * inverse_pivot
        for column in range(len(pivot_row)):
            row[column] -= factor * pivot_row[column]
        row[date] = sign * factor
    for column in range(len(pivot_row)):
        date_row[column] = sign * inverse_pivot * pivot_row[column]
    date_row[date] = -inverse_pivot


@reordering_kernel
def _condition(
    precision: Array,
    values: Array,
    mean: Array,
    variance: Array,
    missing_covariance: Array,
    swept: Array,
    scratch: Array,
) -> None:
    """Write each value's mean and variance, given the other observed dates of its cell.

    Let S be the precision C⁻¹, swept on the cell's missing dates, and p = S x with zeros for the
    missing values of x. Then for a date t,

        if it is missing:     mean = -p_t,                variance = -S_tt,
        if it is observed:    mean = x_t - p_t / S_tt,    variance = 1 / S_tt,

    and the conditional covariance of the missing dates is minus their block of S. Consecutive cells
    miss much the same dates, so S is kept, and swept only on the dates that differ.
    """
    date_count = len(values)
    pivot_row = scratch[0]
    product = scratch[1]  # p
    missing = scratch[2]  # one for the dates on which S is swept, else zero
    row_length = len(product)
    for cell in range(values.shape[1]):
        if cell % _CELLS_PER_RESTART == 0:
            for date in range(date_count):
                missing[date] = 0
                for column in range(row_length):
                    swept[date, column] = precision[date, column]

        for date in range(date_count):
            is_gap = 1.0 if np.isnan(values[date, cell]) else 0.0
            if is_gap != missing[date]:
                _sweep(swept, date, 2 * is_gap - 1, pivot_row)
                missing[date] = is_gap

        for column in range(row_length):
            product[column] = 0
        for date in range(date_count):
            row = swept[date]
            if not missing[date]:
                value = values[date, cell]
                for column in range(row_length):
                    product[column] += value * row[column]
            elif len(missing_covariance):
                covariance_row = missing_covariance[date]
                for column in range(date_count):
                    covariance_row[column] -= missing[column] * row[column]

        for date in range(date_count):
            diagonal = swept[date, date]
            if missing[date]:
                mean[date, cell] = -product[date]
                variance[date, cell] = -diagonal
            else:
                mean[date, cell] = values[date, cell] - product[date] / diagonal
                variance[date, cell] = 1 / diagonal
