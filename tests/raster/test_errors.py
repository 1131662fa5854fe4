"""These tests check the regression for the standard error, and its predictors, on known images."""

import numpy as np
import pytest
from scipy.ndimage import zoom

from xrbk.raster.errors import (
    USUAL,
    Crown,
    DataSize,
    ErrorModel,
    Surroundings,
    contrast_of,
    design_matrix,
    log_slope,
)
from xrbk.raster.pyramid import Pyramid

SHAPE = (64, 96)
HALF_SHAPE = (32, 48)
WIDTHS = np.ones(SHAPE[0])
SLOPE = 2.5


def tilted_plane():
    """Return an image whose gradient is 1.5 down the columns and 2 along the rows."""
    rows, columns = np.indices(SHAPE)
    return 1.5 * rows + 2.0 * columns


def random_surroundings():
    """Return predictors that vary from cell to cell."""
    rng = np.random.default_rng(0)
    return Surroundings(
        log_distance=rng.uniform(-1, 4, SHAPE).astype("float32"),
        contrast=rng.normal(size=HALF_SHAPE).astype("float32"),
        features=rng.normal(size=(6, *HALF_SHAPE)).astype("float32"),
    )


def test_the_standard_error_follows_its_equation():
    """The oracle interpolates each predictor with scipy, and adds the terms one by one."""
    surroundings = random_surroundings()

    def on_pixels(plane):
        return zoom(plane, 2, order=1, grid_mode=True, mode="nearest")

    intercept = on_pixels(surroundings.contrast) + USUAL[0]
    slope = USUAL[1]
    for k, feature in enumerate(surroundings.features):
        intercept += USUAL[3 + k] * on_pixels(feature)
        slope += USUAL[9 + k] * on_pixels(feature)
    # The polynomial is taken at its highest on the way out from d = 0.
    d = np.minimum(surroundings.log_distance, 2.5)
    on_the_way = np.linspace(0, 1, 400)[:, None, None] * d
    polynomial = slope * on_the_way + USUAL[2] * on_the_way**2
    expected = intercept + np.where(d > 0, polynomial.max(axis=0), polynomial[-1])
    expected += 0.3 * np.maximum(surroundings.log_distance - 2.5, 0)

    standard_error = ErrorModel(USUAL, deepest=2.5, growth=0.3).standard_error(surroundings)
    np.testing.assert_allclose(np.log(standard_error), expected, atol=1e-4)


@pytest.mark.parametrize("seed", range(20))
def test_the_rules_hold_whatever_the_coefficients(seed):
    """Along a row the distance grows, and all else is equal."""
    rng = np.random.default_rng(seed)
    surroundings = Surroundings(
        log_distance=np.tile(np.linspace(0, 14, SHAPE[1], dtype="float32"), (SHAPE[0], 1)),
        contrast=np.full(HALF_SHAPE, rng.normal(), "float32"),
        features=np.tile(rng.normal(size=(6, 1, 1)), HALF_SHAPE).astype("float32"),
    )
    model = ErrorModel(rng.normal(size=15), deepest=3.0, growth=0.4, typical=2.0, trusted=2.0)
    size = DataSize(deviation=10.0, half_range=30.0)
    row = model.standard_error(surroundings, size)[0]
    assert (np.diff(row) >= -1e-5 * row[1:]).all()
    assert 0 < row[0] <= row[-1] <= 30.001
    assert row[-1] > 0.99 * size.far_error


def test_the_fit_and_the_prediction_order_their_terms_alike():
    """With predictors that are even in space, the design matrix gives the same errors."""
    features = np.broadcast_to(np.arange(6.0)[:, None, None] / 5 - 0.3, (6, *HALF_SHAPE))
    surroundings = random_surroundings()._replace(
        contrast=np.full(HALF_SHAPE, 0.7), features=features
    )
    pixels = (np.array([0, 5, 63]), np.array([95, 40, 2]))
    pixel_features = np.random.default_rng(1).normal(size=(2, *SHAPE)).astype("float32")
    surroundings = surroundings._replace(pixel_features=pixel_features)
    coefficients = np.append(USUAL, [0.3, -0.2])
    coefficients[1] = 2  # so that it rises everywhere
    model = ErrorModel(coefficients, deepest=9.0, growth=0.0)
    expected = 0.7 + design_matrix(surroundings.at(*pixels), 2) @ coefficients
    np.testing.assert_allclose(model.log_error(surroundings)[pixels], expected, atol=1e-4)
    np.testing.assert_allclose(model.log_error_at(surroundings.at(*pixels)), expected, atol=1e-4)


def test_a_pixel_takes_the_predictors_of_the_cell_that_it_lies_in():
    """Only the distance is its own."""
    surroundings = random_surroundings()
    (row,) = surroundings.at(np.array([7]), np.array([90]))
    assert row[0] == surroundings.log_distance[7, 90]
    assert row[1] == surroundings.contrast[3, 45]
    np.testing.assert_array_equal(row[2:], surroundings.features[:, 3, 45])


def test_absurd_coefficients_give_finite_positive_errors():
    """Single precision would overflow, or underflow to zero, without the limit."""
    standard_error = ErrorModel(1000 * USUAL, 3.0, 0.4).standard_error(random_surroundings())
    assert np.isfinite(standard_error).all()
    assert (standard_error > 0).all()


@pytest.mark.parametrize(("weight", "trust"), [(1.0, 1.0), (1e-4, 0.5), (0.0, 0.0)])
def test_the_log_slope_tends_to_its_fallback_without_data(weight, trust):
    """The sums are those of the gradient (3, 4), whose length is 5."""
    sums = weight * np.array([9, 12, 16, 1], "float32")
    expected = trust * np.log(5) + (1 - trust) * -2
    assert log_slope(sums, np.float32(-2)) == pytest.approx(expected, abs=1e-3)


@pytest.mark.parametrize("distance", [1, 2, 3, 4, 8])
def test_on_a_plane_the_contrast_is_the_rise_over_the_distance(distance):
    """Cells that are h pixels wide differ by h times the slope."""
    pyramid = Pyramid(tilted_plane(), WIDTHS, floors=3)
    contrast = contrast_of(pyramid, np.full(HALF_SHAPE, np.log(distance), "float32"))
    np.testing.assert_allclose(np.exp(contrast), SLOPE * distance, rtol=1e-3)


def test_the_surroundings_of_a_gap_in_a_plane():
    """The distance, the slopes and the shares observed are known at its middle and far from it."""
    image = tilted_plane()
    image[:, 20:27] = np.nan
    surroundings = Surroundings.of(Pyramid(image, WIDTHS))
    in_gap, far_away = surroundings.at(np.array([30, 30]), np.array([23, 90]))
    assert np.exp(in_gap[0]) == pytest.approx(4)
    assert in_gap[6] < 0.2 < in_gap[7] < 0.8
    log_rise = np.log(SLOPE)
    expected = [np.log(0.25), log_rise, 0, 0, 0, log_rise, 1, 1]
    np.testing.assert_allclose(far_away, expected, atol=1e-3)


def test_a_window_without_data_takes_its_surroundings_from_the_crown():
    """Data lie two of the crown's cells away, which counts as three times their 8 pixels."""
    pyramid = Pyramid(np.full(SHAPE, np.nan), WIDTHS, floors=3)
    even = np.ones((8, 12), "float32")
    crown = Crown(mean=0 * even, contrast=1.7 * even, distance=2 * even)
    surroundings = Surroundings.of(pyramid, crown)
    np.testing.assert_allclose(np.exp(surroundings.log_distance), 24, rtol=1e-5)
    np.testing.assert_allclose(surroundings.contrast, 1.7, rtol=1e-5)
