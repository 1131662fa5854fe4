"""These tests check the filling of a stack against dense algebra, and on stacks of known form."""

import numpy as np
import pytest
from helpers import rough

from xrbk.raster.bands import join_bands, observed_cells, split_into_bands
from xrbk.raster.date_means import DateMeans
from xrbk.raster.dates import Calendar, semivariances
from xrbk.raster.errors import ErrorModel
from xrbk.raster.other_dates import (
    TemporalPrediction,
    interpolate_in_time,
    krige_pixel_series,
    leave_one_out_mean,
)
from xrbk.raster.pyramid import PriorShape, Pyramid
from xrbk.raster.smooth_fill import initial_fill
from xrbk.raster.stack import LINES, SERIES, ResidualFill, Stack
from xrbk.raster.stack_errors import USUAL_IN_TIME, StackErrors

SHAPE = (29, 46)
TIMES = np.array([0.0, 1, 3, 4, 5, 8, 9, 10, 12, 13])
CALENDAR = Calendar(TIMES, None)
WIDTHS = np.ones(SHAPE[0])
PRIOR = PriorShape(tension=0.3, steer=0, weigh=0)
ERROR_MODEL = ErrorModel(USUAL_IN_TIME, deepest=3.0, growth=0.0)


def rms(values):
    """Return the root mean square."""
    return np.sqrt(np.mean(np.square(values)))


def under_clouds(truth):
    """Return a stack in single precision, with about a third of each date in gaps."""
    clouds = np.array([rough(truth.shape[1:], 100 + date, 1.0) for date in range(len(truth))])
    return np.where(clouds > 0.45, np.nan, truth).astype("float32")


def pattern_and_trend(noise=0.0):
    """Return a stack of one pattern, which is white in space, plus a linear trend and noise."""
    rng = np.random.default_rng(0)
    pattern = rng.normal(size=SHAPE)
    return pattern + 0.3 * TIMES[:, None, None] + noise * rng.normal(size=(len(TIMES), *SHAPE))


def test_the_leave_one_out_mean_matches_one_solve_for_each_date():
    """The formula in the precision equals kriging from the other dates."""
    rng = np.random.default_rng(0)
    loadings = rng.normal(size=(7, 7))
    covariance = loadings @ loadings.T + np.diag(np.arange(1.0, 8))
    values = rng.normal(size=(7, 11)).astype("float32")
    mean = leave_one_out_mean(covariance, values)
    for date in range(7):
        others = np.arange(7) != date
        weights = np.linalg.solve(covariance[np.ix_(others, others)], covariance[others, date])
        np.testing.assert_allclose(mean[date], weights @ values[others], atol=1e-5)


@pytest.mark.parametrize("shape", [(2, 2), (2, 37), (21, 3), (29, 46)])
def test_the_bands_add_up_to_the_images(shape):
    """Splitting loses nothing, whatever the shape."""
    images = np.random.default_rng(0).normal(size=(3, *shape)).astype("float32")
    np.testing.assert_allclose(join_bands(*split_into_bands(images.copy())), images, atol=1e-5)


def test_a_chequerboard_lies_in_the_finest_band():
    """Its 2 x 2 means are constant, so the other bands are empty."""
    chequerboard = (-1.0) ** np.indices((8, 16)).sum(axis=0)
    bands, date_means = split_into_bands(np.array([chequerboard + 5, -chequerboard], "float32"))
    np.testing.assert_allclose(date_means, [5, 0], atol=1e-6)
    np.testing.assert_allclose(bands[0], [chequerboard, -chequerboard], atol=1e-6)
    for band in bands[1:]:
        np.testing.assert_allclose(band, 0, atol=1e-6)


def test_pixels_that_no_date_observed_do_not_count_against_a_cell():
    """One pixel in four is too few, unless it is the only one that can be observed."""
    observed = np.zeros((2, 4, 6), bool)
    observed[0, 0, [0, 4]] = True
    observed[1, :2, :2] = True
    cells = observed_cells(observed)[1]
    np.testing.assert_array_equal(cells[:, 0], [[False, False, True], [True, False, False]])


def test_the_initial_fill_recovers_a_pattern_plus_date_means():
    """That is the model which it fits, so it is nearly exact."""
    truth = pattern_and_trend()
    values = under_clouds(truth)
    observed = np.isfinite(values)
    errors = initial_fill(values, observed, CALENDAR) - truth
    assert abs(errors[:, observed.any(axis=0)]).max() < 0.01


def test_semivariances_match_a_loop_over_the_pairs_of_dates():
    """Each pair uses the cells that both dates observed."""
    values = under_clouds(pattern_and_trend(0.5)).reshape(len(TIMES), -1)
    semivariance, cell_counts = semivariances(values)
    for first, second in np.ndindex(semivariance.shape):
        differences = values[first] - values[second]
        assert cell_counts[first, second] == np.isfinite(differences).sum()
        assert semivariance[first, second] == pytest.approx(
            np.nanmean(differences**2) / 2, abs=1e-4
        )


def test_an_exact_variogram_gives_its_covariance_back():
    """The nested model holds a nugget plus an exponential with a range of three steps."""
    lag = abs(TIMES[:, None] - TIMES)
    covariance = 0.5 * np.eye(len(TIMES)) + 2 * np.exp(-lag / 3)
    fitted = CALENDAR.fit_covariance(2.5 - covariance, np.full(lag.shape, 100.0))
    np.testing.assert_allclose(fitted, covariance, atol=0.01)


def test_pixel_series_are_close_to_ordinary_kriging():
    """The oracle has a Lagrange multiplier, where the code gives the mean a large variance."""
    rng = np.random.default_rng(0)
    covariance = 0.2 * np.eye(len(TIMES)) + np.exp(-abs(TIMES[:, None] - TIMES) / 3)
    series = np.linalg.cholesky(covariance) @ rng.normal(size=(len(TIMES), 60 * 65))
    series += 2 * rng.normal(size=series.shape[1])
    series[[2, 3, 9], :20] = np.nan
    kriged = krige_pixel_series(series.reshape(-1, 60, 65).astype("float32"), CALENDAR)

    known = np.isfinite(series[:, 0])
    system = np.pad(covariance[np.ix_(known, known)], (0, 1), constant_values=1)
    system[-1, -1] = 0
    right_sides = np.vstack([covariance[np.ix_(known, ~known)], np.ones(3)])
    weights = np.linalg.solve(system, right_sides)[:-1]
    np.testing.assert_allclose(kriged[~known, 0, :20], weights.T @ series[known, :20], atol=0.1)


def test_lines_in_time_give_way_to_the_fallback():
    """A short line counts almost fully, one of eight steps for 1 / e, and half a line not."""
    times = 2.0 * np.arange(12)
    values = np.full((12, 2, 3), np.nan, "float32")
    values[[0, 3, 6, 11], 0, 0] = [99, 3, 9, 99]
    values[[2, 10], 0, 1] = [0, 8]
    values[[1, 2], 0, 2] = [5, 6]
    fallback = np.full((2, 3), -1, "float32")
    image = interpolate_in_time(values, np.isfinite(values), Calendar(times, None), 4, fallback)
    short_line = -1 + np.exp(-((3 / 8) ** 4)) * (5 + 1)
    long_line = -1 + np.exp(-1) * (2 + 1)
    np.testing.assert_allclose(image, [[short_line, long_line, -1], [-1, -1, -1]], atol=1e-5)


def test_a_persistent_pattern_is_filled_down_to_the_noise():
    """No method in space could do so, since the pattern is white and has a variance of one."""
    truth = pattern_and_trend(noise=0.1)
    values = under_clouds(truth)
    given = values.copy()
    stack = Stack(values, CALENDAR, WIDTHS)
    blend = {ResidualFill(PriorShape(1.5, 0, 0, 2)): 1.0}
    filled = np.array([stack.blended(date, stack.residuals(date), blend) for date in range(10)])
    gaps = np.isnan(values) & np.isfinite(values).any(axis=0)
    assert 0.1 < rms((filled - truth)[gaps]) < 0.15
    np.testing.assert_array_equal(values, given)


def test_a_date_is_filled_from_its_twin_and_not_from_its_neighbours():
    """Two far-apart dates share a texture, which only a non-stationary covariance can use."""
    truth = np.random.default_rng(0).normal(size=(len(TIMES), *SHAPE))
    truth[8] = truth[1]
    values = truth.astype("float32")
    gap = np.s_[8:17, 20:34]
    values[1][gap] = np.nan
    predicted = Stack(values, CALENDAR, WIDTHS).prediction.mean[1]
    assert rms((predicted - truth[1])[gap]) < 0.3


def test_an_empty_date_is_kriged_in_time():
    """It takes the pattern and the trend from the others, and only its mean is uncertain."""
    truth = pattern_and_trend()
    values = truth.astype("float32")
    values[3] = np.nan
    stack = Stack(values, CALENDAR, WIDTHS)
    for image in stack.filled(3, stack.residuals(3), [ResidualFill(PRIOR), PRIOR, SERIES, LINES]):
        assert rms(image - truth[3]) < 0.05
    assert [stack.trust(date) for date in range(10)] == [date != 3 for date in range(10)]


def test_the_candidates_and_their_blend_follow_their_definitions():
    """Each is rebuilt here from the temporal prediction and a plain `Pyramid`."""
    values = under_clouds(pattern_and_trend(0.3))
    values[0] = 0  # so that every pixel is observed once
    stack = Stack(values, CALENDAR, WIDTHS)
    predicted = stack.prediction.mean[4]
    residuals = Pyramid(values[4] - predicted, WIDTHS, quick=True)
    interpolated = residuals.solve(PRIOR)
    decay = np.exp(-residuals.distance / 3)
    faded = decay * interpolated + (1 - decay) * np.nanmean(values[4] - predicted)
    in_space_alone = Pyramid(values[4], WIDTHS, quick=True).solve(PRIOR)

    weights = {ResidualFill(PRIOR): 0.5, ResidualFill(PRIOR, 3): 0.3, PRIOR: 0.2}
    expected = predicted * 0.8 + 0.5 * interpolated + 0.3 * faded + 0.2 * in_space_alone
    np.testing.assert_allclose(stack.blended(4, stack.residuals(4), weights), expected, atol=1e-4)


@pytest.mark.parametrize("distance", [25.0, 40.0])
def test_the_contrast_is_the_variance_that_the_bands_imply(distance):
    """With even variances and one distance h and ample data, it is v_0 + Σ v_k (h / (h + 2^k))²."""
    values = under_clouds(pattern_and_trend())
    shapes = [(15, 23), (15, 23), (8, 12), (4, 6), (2, 3), (2, 2)]
    variances = np.array([0.1, 0.7, 0.2, 1.3, 0.4, 2.0])
    stack = Stack(values, CALENDAR, WIDTHS)
    stack.prediction = TemporalPrediction(
        mean=np.zeros_like(values),
        band_variances=[
            np.full((len(TIMES), *shape), variance, "float32")
            for shape, variance in zip(shapes, variances, strict=True)
        ],
        date_means=DateMeans(*np.zeros((4, len(TIMES)))),
        fine_squares=[np.ones(shapes[0], "float32")] * len(TIMES),
    )
    residuals = stack.residuals(2)
    residuals.distance = np.full(SHAPE, distance, "float32")
    remaining_shares = (distance / (distance + 2.0 ** np.arange(1, 6))) ** 2
    variance = variances[0] + variances[1:] @ remaining_shares
    np.testing.assert_allclose(
        np.exp(2 * StackErrors(stack).surroundings(2, residuals).contrast), variance, 1e-4
    )


def test_pixels_that_no_date_observed_are_filled_in_space_with_larger_errors():
    """The pattern there is smooth but unknown, and the other dates cannot tell it."""
    pattern = 10 * rough(SHAPE, 0, 2.0)
    truth = pattern + 0.05 * np.random.default_rng(0).normal(size=(len(TIMES), *SHAPE))
    values = truth.astype("float32")
    hole = np.s_[5:11, 28:38]
    cloud = np.s_[18:24, 6:16]
    values[:, *hole] = np.nan
    values[4][cloud] = np.nan
    stack = Stack(values, CALENDAR, WIDTHS)
    residuals = stack.residuals(4)
    filled = stack.blended(4, residuals, {ResidualFill(PRIOR): 1.0})
    standard_error = StackErrors(stack).standard_error(4, residuals, ERROR_MODEL)
    pattern_with_hole = np.where(np.isnan(values[0]), np.nan, pattern)
    # One small trial picks the prior, so it need not be the best one for this hole.
    spline = Pyramid(pattern_with_hole, WIDTHS).solve(stack.never_observed_fill.prior)
    np.testing.assert_allclose(filled[hole], spline[hole], atol=0.3)
    assert standard_error[hole].mean() > 3 * standard_error[cloud].mean()
    assert 0.4 < rms((filled - truth[4])[hole] / standard_error[hole]) < 2
