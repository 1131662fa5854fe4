"""The pyramid's parts against plain sparse and dense algebra."""

import numpy as np
import pytest
import scipy.sparse as sp
from helpers import rough
from hypothesis import given
from hypothesis import strategies as st
from scipy.ndimage import distance_transform_edt
from scipy.sparse.linalg import spsolve

from xrbk.raster.dates import Calendar, covariance_between_dates, given_others
from xrbk.raster.floors import distances
from xrbk.raster.pyramid import PriorShape, Pyramid
from xrbk.raster.refining import ROUGHNESSES, refined
from xrbk.raster.relax import Relaxation


def laplacian(a, b, c):
    """Square by square: for each, the form whose energy is that of -div([[a, b], [b, c]] grad)."""
    number, total = np.arange(a.size).reshape(a.shape), sp.dok_array((a.size, a.size))
    for row, column in np.ndindex(a.shape[0] - 1, a.shape[1] - 1):
        square = np.s_[row : row + 2, column : column + 2]
        (nw, ne), (sw, se) = number[square]
        along, skew, down = (each[square].mean() for each in (a, b, c))
        links = [(nw, ne, along), (sw, se, along), (nw, sw, down), (ne, se, down)]
        links = [(one, two, (size - abs(skew)) / 2) for one, two, size in links]
        for one, two, size in [*links, (nw, se, skew) if skew > 0 else (ne, sw, -skew)]:
            total[np.ix_([one, two], [one, two])] += size * np.array([[1, -1], [-1, 1]])
    return total.tocsr()


def direct(values, tensor, tension):
    steered, gaps = laplacian(*tensor[:3]), np.isnan(values).ravel()
    bend = sp.diags(tensor[3].ravel()) @ steered
    system, out = (steered @ bend + tension * bend).tocsr(), np.nan_to_num(values).ravel()
    out[gaps] = spsolve(system[gaps][:, gaps].tocsc(), -system[gaps] @ out)
    return out.reshape(values.shape)


def holed(shape, seed):
    values, clouds = rough(shape, seed), rough(shape, seed + 1, 1.0)
    return np.where(clouds > 0.4, np.nan, values)


@pytest.mark.parametrize(("shape", "tension"), [((19, 37), 0.3), ((26, 8), 0.01), ((2, 17), 2.0)])
def test_steps_converge_to_the_direct_solve(shape, tension):
    values, angle, stretch = holed(shape, 0), rough(shape, 5), np.exp(rough(shape, 6) / 3)
    cos, sin = np.cos(angle), np.sin(angle)
    tensor = np.array([
        stretch * cos**2 + sin**2 / stretch, (stretch - 1 / stretch) * cos * sin,
        stretch * sin**2 + cos**2 / stretch, np.exp(rough(shape, 7) / 2),
    ])  # fmt: skip
    system = Relaxation(tensor.astype("float32"))
    system.values[:] = np.nan_to_num(values)
    system.release(np.isnan(values), tension)
    for _ in range(20):
        system.run(200)
    np.testing.assert_allclose(system.values, direct(values, tensor, tension), atol=2e-4)


def test_the_whole_pyramid_converges_to_it_too():
    values = holed((45, 70), 3)
    values[10:30, 20:45] = np.nan
    plain = np.ones((4, 45, 70)) * np.reshape([1, 0, 1, 1], (4, 1, 1))
    exact, pyramid = direct(values, plain, 0.2), Pyramid(values, np.ones(45))
    np.testing.assert_allclose(pyramid.solve(PriorShape(0.2, 0, 0), steps=1000), exact, atol=2e-3)
    assert np.std((pyramid.solve(PriorShape(0.2, 0, 0)) - exact)[np.isnan(values)]) < 0.05


@given(st.integers(0, 99), st.integers(2, 40), st.integers(2, 40))
def test_distances_are_nearly_euclidean(seed, rows, columns):
    seen = np.random.default_rng(seed).random((rows, columns)) < 0.03
    seen[seed % rows, seed % columns] = True
    true, found = distance_transform_edt(~seen), distances(seen)
    assert (found >= true - 1e-4).all()
    assert (found <= 1.083 * true + 1e-4).all()


@given(st.integers(0, 99), st.integers(2, 19), st.floats(0, 1))
def test_each_date_given_the_others(seed, count, missing):
    rng = np.random.default_rng(seed)
    root = rng.normal(size=(count, count))
    covariance, values = root @ root.T + np.eye(count), rng.normal(size=(count, 12))
    values[rng.random(values.shape) < missing] = np.nan
    mean, variance = given_others(covariance, values)
    for date, cell in np.ndindex(values.shape):
        others = np.isfinite(values[:, cell]) & (np.arange(count) != date)
        gain = np.linalg.solve(covariance[np.ix_(others, others)], covariance[others, date])
        assert mean[date, cell] == pytest.approx(gain @ values[others, cell], abs=1e-4)
        left = covariance[date, date] - gain @ covariance[others, date]
        assert variance[date, cell] == pytest.approx(left, rel=1e-4)


def test_the_covariance_between_dates_is_found_through_gaps():
    rng = np.random.default_rng(0)
    root = rng.normal(size=(8, 3))
    covariance = root @ root.T + 0.2 * np.eye(8)
    values = np.linalg.cholesky(covariance) @ rng.normal(size=(8, 4000))
    values[rng.random(values.shape) < 0.4] = np.nan
    found = covariance_between_dates(values, Calendar(np.arange(8.0), None))
    assert np.linalg.norm(found - covariance) < 0.1 * np.linalg.norm(covariance)


@given(st.integers(1, 30), st.integers(1, 30), st.integers(1, 7), st.sampled_from(ROUGHNESSES))
def test_refined_cells_average_back(rows, columns, factor, roughness):
    image = np.random.default_rng(rows).normal(size=(rows, columns))
    parts = refined(image, factor, roughness).reshape(rows, factor, columns, factor)
    np.testing.assert_allclose(parts.mean(axis=(1, 3)), image, atol=1e-6)
