"""The numerics against the dense oracle."""

from dataclasses import replace

import numpy as np
import oracle
import pytest
import xarray as xr
from helpers import (
    BASIS,
    FIXED,
    IDENTITY,
    MARKOV,
    assert_close,
    assert_same_maps,
    cells,
    counted,
    dense,
    dense_map,
    image,
    no_computing,
    on_sphere,
    stations,
)
from hypothesis import given, settings
from hypothesis import strategies as st

import xrbk
from xrbk.blocks import source
from xrbk.field.likelihood import ScaleBounds, Solution
from xrbk.field.priors import precision

RNG = np.random.default_rng(5)
BASES = {
    "lattices": BASIS,
    "plain": xrbk.Basis.triangular(
        x=(0, 12), y=(0, 7), spacing=1.5, bandwidth=1.1, normalize=False
    ),
    "fine level first": xrbk.Basis.from_knots([BASIS.knots[1], BASIS.knots[0]], bandwidth=2.0),
    "holes": xrbk.Basis.from_knots([BASIS.knots[1]], bandwidth=0.5),
    "irregular": xrbk.Basis.from_knots(
        [BASIS.knots[1] + RNG.uniform(-0.2, 0.2, BASIS.knots[1].shape)]
    ),
}


@pytest.mark.parametrize("name", BASES)
def test_statistics_and_design(name):
    data, basis = stations(), BASES[name]
    design = oracle.design(basis, data.x, data.y)
    stats = data.chunk(station=70).rbk.reduce("t", basis=basis, weights="w", covariates=["height"])
    assert stats.n == 300
    assert_close(stats.gram.data.todense(), design.T * data.w.values @ design, 1e-10)
    assert_close(stats.moment, design.T @ (data.w * data.t).values, 1e-10)
    with no_computing():
        lazy = data.chunk(station=70).rbk.design(basis)
    assert lazy.dims == ("station", "knot")
    assert_close(lazy.data.compute().todense(), design, 1e-12)


@pytest.mark.parametrize("params", [MARKOV, IDENTITY], ids=["markov", "identity"])
@pytest.mark.parametrize("method", ["reml", "ml"])
@pytest.mark.parametrize(("weights", "error"), [("w", 0.0), (None, 0.1), ("w", 0.1), ("w", "e")])
def test_likelihood_mean_and_error(params, method, weights, error):
    data, target = stations(), cells()
    model = data.chunk(station=110).rbk.fit(
        "t",
        basis=BASIS,
        params=params,
        method=method,
        covariates=["height"],
        weights=weights,
        error=error,
    )
    kriging = dense(model, data, data.get(weights, 1.0), data.get(error, error))
    mean, covariance = dense_map(kriging, target)
    out = model.predict(target)
    assert model.log_likelihood == pytest.approx(kriging.log_likelihood(method == "reml"), rel=1e-8)
    np.testing.assert_allclose(out.t.values.ravel(), mean, rtol=1e-8)
    np.testing.assert_allclose(out.t_se.values.ravel(), np.sqrt(np.diag(covariance)), rtol=1e-8)
    np.testing.assert_allclose(model.coefficients.estimate, kriging.beta, rtol=1e-8)
    np.testing.assert_allclose(
        model.coefficients.se**2, np.diag(kriging.trend_covariance), rtol=1e-8
    )


@pytest.mark.parametrize(
    ("trend", "covariates", "columns"),
    [
        (None, [], lambda d: []),
        (None, ["height"], lambda d: [d.height]),
        ("linear", [], lambda d: [d.x**0, d.x, d.y]),
    ],
)
def test_other_trends(trend, covariates, columns):
    data, target = stations(), stations(40, seed=1)
    model = data.rbk.fit("t", trend=trend, covariates=covariates, **FIXED)
    own, new = (np.reshape(columns(d), (-1, d.sizes["station"])).T for d in (data, target))
    kriging = oracle.Kriging(
        BASIS, MARKOV, data.x, data.y, data.t.values, own, MARKOV.fine_variance
    )
    mean, covariance = kriging.predict(target.x, target.y, new)
    assert_same_maps(model.predict(target), {"t": mean, "t_se": np.sqrt(np.diag(covariance))})
    assert model.log_likelihood == pytest.approx(kriging.log_likelihood(True), rel=1e-8)


@pytest.mark.parametrize("prior", ["markov", "identity"])
@pytest.mark.parametrize("whole_globe", [True, False])
def test_sphere(prior, whole_globe):
    rng = np.random.default_rng(1)
    if whole_globe:
        basis = xrbk.Basis.sphere(spacing=1000, levels=2)
        lon, lat = rng.uniform(-400, 400, 400), np.append(rng.uniform(-90, 90, 398), [90, -90])
    else:
        basis = xrbk.Basis.triangular(lon=(170, -165), lat=(60, 72), spacing=150, levels=2)
        lon, lat = rng.uniform(170, 195, 400), rng.uniform(60, 72, 400)
    params = (
        replace(MARKOV, ranges=np.multiply(basis.spacings, 3)) if prior == "markov" else IDENTITY
    )
    data = on_sphere(lon, lat, waves=3)
    train, test = data.isel(obs=slice(300)), data.isel(obs=slice(300, None))
    model = train.rbk.fit("t", basis=basis, params=params)
    kriging = oracle.Kriging(
        basis, params, train.lon, train.lat, train.t.values, np.ones((300, 1)), 0.07
    )
    mean, covariance = kriging.predict(test.lon, test.lat, np.ones((100, 1)))
    assert_same_maps(model.predict(test), {"t": mean, "t_se": np.sqrt(np.diag(covariance))})
    assert model.log_likelihood == pytest.approx(kriging.log_likelihood(True), rel=1e-8)


@pytest.mark.parametrize("prior", ["markov", "identity"])
@pytest.mark.parametrize("restricted", [True, False])
@pytest.mark.parametrize("bounds", [ScaleBounds(), ScaleBounds(0.3, 0.3)])
def test_gradient_against_finite_differences(prior, restricted, bounds):
    stats = stations().rbk.reduce("t", basis=BASIS, weights="w", covariates=["height"])
    index, system = (
        BASIS._functions.index,
        stats._reduction.spec.terms.system(BASIS._functions, stats._reduction.sums.first),
    )

    def solve(shape):
        own = precision(index, prior, shape)
        return Solution.sparse(index, system, own, restricted, bounds), own

    shape = np.array([[2.0, 1.0, 0.3, -0.4], [1.0, 0.7, -0.6, 0.2]])
    solution, own = solve(shape)
    gradient, _ = solution.derivatives(own, np.ones((2, 4), bool))
    steps = 1e-5 * np.eye(8).reshape(8, 2, 4)
    numeric = [(solve(shape + s)[0].deviance - solve(shape - s)[0].deviance) / 2e-5 for s in steps]
    assert_close(gradient, numeric, 1e-6)


@pytest.mark.parametrize("prior", ["markov", "identity"])
@pytest.mark.parametrize("method", ["reml", "ml"])
def test_estimates_maximise_the_dense_likelihood(prior, method):
    data = stations()
    model = data.rbk.fit(
        "t", basis=BASIS, prior=prior, method=method, covariates=["height"], weights="w"
    )
    assert model.converged
    best, params = dense(model, data, data.w), model.params
    assert model.log_likelihood == pytest.approx(best.log_likelihood(method == "reml"), rel=1e-8)
    for factor in (0.8, 1.25):
        for change in (
            {"fine_variance": params.fine_variance * factor},
            {"variances": np.multiply(params.variances, [factor, 1])},
            {"variances": np.multiply(params.variances, [1, factor])},
        ):
            moved = replace(params, **change)
            other = oracle.Kriging(
                BASIS,
                moved,
                data.x,
                data.y,
                data.t.values,
                best.trend,
                moved.fine_variance / data.w.values,
            )
            assert other.log_likelihood(method == "reml") < model.log_likelihood + 0.01


@settings(max_examples=10)
@given(st.lists(st.integers(0, 300), max_size=6), st.integers(0, 2**32 - 1), st.floats(0, 0.6))
def test_chunks_row_order_and_gaps_change_nothing(cuts, seed, share):
    rng, data = np.random.default_rng(seed), stations()
    gone = rng.random(300) < share
    options = {"weights": "w", "covariates": ["height"], **FIXED}
    expected = data.isel(station=~gone).rbk.fit("t", **options)
    shuffled = data.assign(t=data.t.where(~gone)).isel(station=rng.permutation(300))
    found = shuffled.chunk(station=tuple(np.diff([0, *sorted(cuts), 300]).tolist())).rbk.fit(
        "t", **options
    )
    assert (found.n, found.dropped) == (expected.n, gone.sum())
    assert_same_maps(found.predict(cells()), expected.predict(cells()), 1e-10)


@settings(max_examples=8)
@given(st.integers(2, 21), st.integers(3, 36), st.booleans())
def test_a_grid_equals_its_table_and_its_swath(rows, columns, transposed):
    data = image()
    expected = data.stack(cell=["y", "x"]).rbk.fit("t", **FIXED).predict(cells())
    grid = (data.transpose() if transposed else data).chunk(y=rows, x=columns)
    _, x, y = (a.variable for a in xr.broadcast(data.t, data.x, data.y))
    swath = grid.drop_vars(["x", "y"]).assign(easting=x.transpose(), northing=y)
    for each in (grid, swath):
        assert_same_maps(each.rbk.fit("t", **FIXED).predict(cells()), expected, 1e-10)


def test_the_automatic_fit_ignores_chunks_and_row_order():
    data = stations()
    other = data.isel(station=np.random.default_rng(0).permutation(300)).chunk(station=47)
    assert_same_maps(other.rbk.krige("t", cells()), data.rbk.krige("t", cells()), 1e-6)


def test_batches_within_a_chunk_change_nothing(monkeypatch):
    expected = image().rbk.fit("t", **FIXED).predict(image()).compute()
    monkeypatch.setattr(source, "_GRID_BATCH", 25)
    assert_same_maps(image().rbk.fit("t", **FIXED).predict(image()), expected, 1e-10)


@pytest.mark.parametrize(("options", "passes"), [({"basis": BASIS}, 1), ({}, 2)])
def test_passes_over_the_values(options, passes):
    data, reads = counted(stations(), station=100)
    data.rbk.fit("t", **options)
    assert len(reads) == 3 * passes


def test_scores_against_their_definitions():
    from scipy.stats import norm

    truth, mean, se = np.array([1.0, 4.0, np.nan, 2.0]), np.array([1.5, 0.0, 1.0, np.nan]), 0.8
    scores = xrbk.score(truth, mean, se)
    x = np.linspace(-15, 15, 600_001)
    crps = [np.trapezoid((norm.cdf(x, m, se) - (x >= t)) ** 2, x) for t, m in [(1, 1.5), (4, 0)]]
    half = 1.959964 * se
    expected = [2.25, np.sqrt(8.125), np.mean(crps), 2 * half + 20 * (4 - half), 0.5, 2, 1]
    np.testing.assert_allclose(scores.to_dataarray(), expected, rtol=1e-4)
    data = image()
    assert xrbk.score(data.t, data.t.transpose().chunk(x=7) + 1, 1.0).rmse == pytest.approx(1)
