"""These tests compare the fast solvers of `xrbk.raster` with plain sparse and dense algebra."""

import numpy as np
import pytest
import scipy.sparse as sp
from helpers import rough
from hypothesis import given
from hypothesis import strategies as st
from scipy.ndimage import distance_transform_edt
from scipy.sparse.linalg import spsolve

from xrbk.raster.dates import Calendar, covariance_between_dates, krige_from_other_dates
from xrbk.raster.floors import distances
from xrbk.raster.pyramid import PriorShape, Pyramid
from xrbk.raster.refining import ROUGHNESSES, refined
from xrbk.raster.relax import Relaxation


def laplacian(a, b, c):
    """Assemble the sparse L for -div([[a, b], [b, c]] ∇z), one square of four cells at a time."""
    cell_numbers = np.arange(a.size).reshape(a.shape)
    matrix = sp.dok_array((a.size, a.size))
    for row, column in np.ndindex(a.shape[0] - 1, a.shape[1] - 1):
        square = np.s_[row : row + 2, column : column + 2]
        (north_west, north_east), (south_west, south_east) = cell_numbers[square]
        skew = b[square].mean()
        along_rows = (a[square].mean() - abs(skew)) / 2
        down_columns = (c[square].mean() - abs(skew)) / 2
        diagonal = (north_west, south_east) if skew > 0 else (north_east, south_west)
        links = {
            (north_west, north_east): along_rows,
            (south_west, south_east): along_rows,
            (north_west, south_west): down_columns,
            (north_east, south_east): down_columns,
            diagonal: abs(skew),
        }
        for ends, weight in links.items():
            matrix[np.ix_(ends, ends)] += weight * np.array([[1, -1], [-1, 1]])
    return matrix.tocsr()


def direct_fill(values, tensor, tension):
    """Solve (L W L + t W L) z = 0 in an image's gaps, by a sparse factorisation."""
    operator = laplacian(*tensor[:3])
    weighted_operator = sp.diags(tensor[3].ravel()) @ operator
    system = (operator @ weighted_operator + tension * weighted_operator).tocsr()
    gaps = np.isnan(values).ravel()
    filled = np.nan_to_num(values).ravel()
    filled[gaps] = spsolve(system[gaps][:, gaps].tocsc(), -system[gaps] @ filled)
    return filled.reshape(values.shape)


def cloudy_image(shape, seed):
    """Return a rough image with about a third of it in gaps."""
    clouds = rough(shape, seed + 1, 1.0)
    return np.where(clouds > 0.4, np.nan, rough(shape, seed))


def varying_tensor(shape):
    """Return a, b, c and W for an anisotropy and a stiffness that vary from cell to cell."""
    angle = rough(shape, 5)
    stretch = np.exp(rough(shape, 6) / 3)
    a = stretch * np.cos(angle) ** 2 + np.sin(angle) ** 2 / stretch
    b = (stretch - 1 / stretch) * np.cos(angle) * np.sin(angle)
    c = stretch * np.sin(angle) ** 2 + np.cos(angle) ** 2 / stretch
    stiffness = np.exp(rough(shape, 7) / 2)
    return np.array([a, b, c, stiffness])


@pytest.mark.parametrize(("shape", "tension"), [((19, 37), 0.3), ((26, 8), 0.01), ((2, 17), 2.0)])
def test_chebyshev_steps_converge_to_the_direct_solve(shape, tension):
    """The iteration solves the stated system, also on a strip of two rows."""
    values = cloudy_image(shape, 0)
    tensor = varying_tensor(shape)
    system = Relaxation(tensor.astype("float32"))
    system.values[:] = np.nan_to_num(values)
    system.release(np.isnan(values), tension)
    for _ in range(20):
        system.run(200)
    np.testing.assert_allclose(system.values, direct_fill(values, tensor, tension), atol=2e-4)


def test_the_pyramid_converges_to_the_direct_solve():
    """With many steps it is exact, and with the default number it is close."""
    values = cloudy_image((45, 70), 3)
    values[10:30, 20:45] = np.nan
    isotropic_tensor = np.ones((4, 45, 70))
    isotropic_tensor[1] = 0
    prior = PriorShape(tension=0.2, steer=0, weigh=0)
    exact = direct_fill(values, isotropic_tensor, prior.tension)

    pyramid = Pyramid(values, np.ones(45))
    np.testing.assert_allclose(pyramid.solve(prior, steps=1000), exact, atol=2e-3)
    default_errors = (pyramid.solve(prior) - exact)[np.isnan(values)]
    assert np.std(default_errors) < 0.05


@given(st.integers(0, 99), st.integers(2, 40), st.integers(2, 40))
def test_distances_are_nearly_euclidean(seed, rows, columns):
    """A path by steps to the eight neighbours is at most 1 / cos 22.5° times a straight line."""
    observed = np.random.default_rng(seed).random((rows, columns)) < 0.03
    observed[seed % rows, seed % columns] = True
    euclidean = distance_transform_edt(~observed)
    chamfer = distances(observed)
    assert (chamfer >= euclidean - 1e-4).all()
    assert (chamfer <= 1.083 * euclidean + 1e-4).all()


@given(st.integers(0, 99), st.integers(2, 19), st.floats(0, 1))
def test_kriging_from_other_dates_matches_one_solve_for_each_value(seed, date_count, gap_share):
    """The sweep operator gives the simple kriging mean and variance, for any pattern of gaps."""
    rng = np.random.default_rng(seed)
    loadings = rng.normal(size=(date_count, date_count))
    covariance = loadings @ loadings.T + np.eye(date_count)
    values = rng.normal(size=(date_count, 12))
    values[rng.random(values.shape) < gap_share] = np.nan

    mean, variance = krige_from_other_dates(covariance, values)
    for date, cell in np.ndindex(values.shape):
        others = np.isfinite(values[:, cell]) & (np.arange(date_count) != date)
        weights = np.linalg.solve(covariance[np.ix_(others, others)], covariance[others, date])
        kriging_variance = covariance[date, date] - weights @ covariance[others, date]
        assert mean[date, cell] == pytest.approx(weights @ values[others, cell], abs=1e-4)
        assert variance[date, cell] == pytest.approx(kriging_variance, rel=1e-4)


def test_the_covariance_between_dates_is_found_through_gaps():
    """EM recovers a covariance that is not stationary, with 40% of the values missing."""
    rng = np.random.default_rng(0)
    loadings = rng.normal(size=(8, 3))
    covariance = loadings @ loadings.T + 0.2 * np.eye(8)
    values = np.linalg.cholesky(covariance) @ rng.normal(size=(8, 4000))
    values[rng.random(values.shape) < 0.4] = np.nan
    estimate = covariance_between_dates(values, Calendar(np.arange(8.0), None))
    assert np.linalg.norm(estimate - covariance) < 0.1 * np.linalg.norm(covariance)


@given(st.integers(1, 30), st.integers(1, 30), st.integers(1, 7), st.sampled_from(ROUGHNESSES))
def test_refined_cells_average_back(rows, columns, parts, roughness):
    """Area-to-point kriging keeps each cell's mean."""
    image = np.random.default_rng(rows).normal(size=(rows, columns))
    by_cell = refined(image, parts, roughness).reshape(rows, parts, columns, parts)
    np.testing.assert_allclose(by_cell.mean(axis=(1, 3)), image, atol=1e-6)
