"""The paper's estimators against literal dense transcriptions of their equations."""

import numpy as np
import oracle
import pytest
import xarray as xr
from helpers import (
    BASIS,
    FIXED,
    assert_same_maps,
    cells,
    counted,
    dense,
    dense_map,
    image,
    stations,
)
from scipy.interpolate import LSQUnivariateSpline
from scipy.linalg import qr
from scipy.optimize import minimize
from scipy.spatial.distance import cdist

import xrbk
from xrbk.paper.em import fit_em

COARSE = xrbk.Basis.triangular(x=(1, 11), y=(1, 6), spacing=2.0, levels=1).knots[0]
KNOTS = xrbk.Basis.from_knots([COARSE])
TWO_LEVELS = xrbk.Basis.from_knots([[(1, 1), (6, 6), (11, 1)], COARSE])
WITH_IDLE_KNOTS = xrbk.Basis.from_knots([np.vstack([COARSE, [(40, 40), (50, 40)]])])
OPTIONS = {"covariates": ["height"]}


def trend_of(data):
    return np.column_stack([np.ones(data.sizes["station"]), data.height])


def maximum(function, start):
    found = minimize(lambda at: -function(np.exp(at)), np.log(start), method="Nelder-Mead")
    return -found.fun


@pytest.mark.parametrize(
    ("basis", "weights", "error"),
    [
        (KNOTS, None, 0.0),
        (WITH_IDLE_KNOTS, None, 0.1),
        (TWO_LEVELS, None, 0.0),
        (KNOTS, "w", 0.0),
        (KNOTS, "w", "e"),
    ],
)
def test_reduced_likelihood(basis, weights, error):
    data = stations()
    model = data.chunk(station=90).rbk.fit(
        "t", basis=basis, method="reduced", weights=weights, error=error, **OPTIONS
    )
    fine, known = 1 / np.array(data.get(weights, 1.0)), np.array(data.get(error, error)) ** 2
    beyond_trend = qr(trend_of(data))[0][:, 2:]
    design = beyond_trend.T @ oracle.design(basis, data.x, data.y)
    q, r, _ = qr(design, mode="economic", pivoting=True)
    q = q[:, abs(np.diag(r)) > 1e-7]
    r, projection = q.T @ design, beyond_trend @ q
    reduced, sizes = projection.T @ data.t.values, [len(level) for level in basis.knots]

    def likelihood(at):
        sigma = (
            r * np.repeat(at[:-1], sizes) @ r.T
            + projection.T * (at[-1] * fine + known) @ projection
        )
        quadratic = reduced @ np.linalg.solve(sigma, reduced)
        return -(quadratic + np.linalg.slogdet(sigma)[1] + len(sigma) * np.log(2 * np.pi)) / 2

    found = np.array([*model.params.variances, model.params.fine_variance])
    assert model.log_likelihood == pytest.approx(likelihood(found), rel=1e-6)
    assert model.log_likelihood > maximum(likelihood, np.full(len(found), 0.3)) - 1e-3
    mean, _ = dense_map(dense(model, data, 1 / fine, np.sqrt(known)), cells())
    np.testing.assert_allclose(model.predict(cells()).t.values.ravel(), mean, rtol=1e-8)


def test_the_trend_is_least_squares_on_what_the_basis_leaves():
    data = stations()
    model = data.rbk.fit("t", basis=KNOTS, method="reduced", **OPTIONS)
    spatial = model.predict(data, parts=True).t_spatial.values
    expected = np.linalg.lstsq(trend_of(data), data.t.values - spatial)[0]
    np.testing.assert_allclose(model.coefficients.estimate, expected, rtol=1e-8)


@pytest.mark.parametrize("prior", ["identity", "full"])
@pytest.mark.parametrize(("weights", "error"), [("w", 0.0), (None, 0.1)])
def test_em_steps(prior, weights, error):
    data = stations()

    def after(steps):
        with pytest.warns(xrbk.XrbkWarning, match="stopped before"):
            return data.rbk.fit(
                "t",
                basis=KNOTS,
                prior=prior,
                method="em",
                max_iterations=steps,
                weights=weights,
                error=error,
                **OPTIONS,
            )

    model, shape = after(1), np.ones(300) / np.array(data.get(weights, 1.0))
    k, fine, s, x = (
        oracle.knot_covariance(KNOTS, model.params),
        model.params.fine_variance,
        oracle.design(KNOTS, data.x, data.y),
        trend_of(data),
    )
    for _ in range(3):
        inverse = np.linalg.inv(s @ k @ s.T + np.diag(fine * shape + error**2))
        y = data.t.values - x @ np.linalg.solve(x.T @ inverse @ x, x.T @ inverse @ data.t.values)
        mean = k @ s.T @ inverse @ y
        k = k - k @ s.T @ inverse @ s @ k + np.outer(mean, mean)
        k = k if prior == "full" else np.trace(k) / len(k) * np.eye(len(k))
        fine += fine**2 / 300 * np.trace(inverse @ (np.outer(y, y) @ inverse - np.eye(300)) * shape)
    model = after(4)
    np.testing.assert_allclose(oracle.knot_covariance(KNOTS, model.params), k, rtol=1e-7, atol=1e-9)
    assert model.params.fine_variance == pytest.approx(fine, rel=1e-8)
    kriging = dense(model, data, 1 / shape, error)
    assert model.log_likelihood == pytest.approx(kriging.log_likelihood(False), rel=1e-8)
    np.testing.assert_allclose(
        model.predict(cells()).t_se.values.ravel() ** 2,
        np.diag(dense_map(kriging, cells())[1]),
        rtol=1e-8,
    )


@pytest.mark.parametrize("full", [False, True])
@pytest.mark.parametrize("seed", range(3))
def test_em_never_lowers_the_likelihood(full, seed):
    stats = stations(seed=seed).rbk.reduce("t", basis=TWO_LEVELS, weights="w", **OPTIONS)
    terms, deviances = stats._reduction.spec.terms, []
    fit_em(
        TWO_LEVELS._functions.index,
        terms.system(TWO_LEVELS._functions, stats._reduction.sums.first),
        full,
        terms.noise.scale_bounds,
        300,
        deviances.append,
    )
    assert len(deviances) > 5
    assert (np.diff(deviances) < 1e-8).all()


def test_em_reaches_the_ml_estimate():
    em, ml = (stations().rbk.fit("t", basis=KNOTS, method=m, **OPTIONS) for m in ("em", "ml"))
    assert em.log_likelihood == pytest.approx(ml.log_likelihood, abs=0.01)


@pytest.mark.parametrize(("weights", "error"), [(None, 0.0), ("w", "e")])
def test_moments(weights, error):
    data = stations(1500)
    model = data.chunk(station=400).rbk.fit(
        "t", basis=KNOTS, method="moments", weights=weights, error=error, **OPTIONS
    )
    x, places = trend_of(data), np.column_stack([data.x, data.y])
    detail = data.t.values - x @ np.linalg.lstsq(x, data.t.values)[0]
    bins = np.unique(np.floor(places / (0.4 * 2.0)), axis=0, return_inverse=True)[1].ravel()
    average = (bins == np.arange(bins.max() + 1)[:, None]) / np.bincount(bins)[:, None]
    empirical = np.outer(average @ detail, average @ detail)
    np.fill_diagonal(empirical, average @ (detail**2 - np.array(data.get(error, error)) ** 2))
    noise = np.diag(average @ (np.ones(1500) / np.array(data.get(weights, 1.0))))
    u, strengths, v = np.linalg.svd(
        average @ oracle.design(KNOTS, data.x, data.y), full_matrices=False
    )
    kept = strengths > 1e-6 * strengths[0]
    q, r_inverse = u[:, kept], v[kept].T / strengths[kept]

    def outside(matrix):
        return matrix - q @ q.T @ matrix @ q @ q.T

    fine = np.vdot(outside(empirical), outside(noise)) / np.vdot(outside(noise), outside(noise))
    values, vectors = np.linalg.eigh(q.T @ (empirical - fine * noise) @ q)
    lifted = vectors * np.maximum(values, 1e-3 * fine * np.diag(noise).mean()) @ vectors.T
    expected = r_inverse @ lifted @ r_inverse.T
    assert model.params.fine_variance == pytest.approx(fine, rel=1e-6)
    np.testing.assert_allclose(model.params.covariance, expected, atol=1e-4 * abs(expected).max())
    assert (
        values.min()
        < 0
        < np.linalg.eigvalsh(
            q.T
            @ average
            @ (s := oracle.design(KNOTS, data.x, data.y))
            @ model.params.covariance
            @ s.T
            @ average.T
            @ q
        ).min()
    )


@pytest.mark.parametrize(
    ("fine", "spread", "weights"),
    [(0.2, 1.0, None), (0.02, 1.0, "w"), (0.0, 1.0, None), (1.0, 0.01, "w"), (0.05, 5.0, None)],
)
def test_fine_variance_with_uneven_errors(fine, spread, weights):
    data, rng = stations(250, noise=0), np.random.default_rng(1)
    data["e"] = data.e.copy(data=spread * 0.1 * np.exp(rng.normal(size=250)))
    shape = 1 / np.array(data.get(weights, 1.0))
    data["t"] += np.sqrt(fine**2 * shape + data.e**2) * rng.normal(size=250)
    lazy, reads = counted(data, station=250)
    model = lazy.rbk.fit("t", basis=BASIS, prior="identity", error="e", weights=weights, **OPTIONS)
    assert len(reads) <= 4
    kriging, sizes = dense(model, data, 1 / shape, data.e), [len(k) for k in BASIS.knots]

    def likelihood(at):
        sigma = kriging.design * np.repeat(at[:2], sizes) @ kriging.design.T
        inverse = np.linalg.inv(sigma + np.diag(at[2] * shape + data.e.values**2))
        x, y = kriging.trend, data.t.values
        projector = inverse - inverse @ x @ np.linalg.solve(x.T @ inverse @ x, x.T @ inverse)
        determinants = np.linalg.slogdet(x.T @ inverse @ x)[1] - np.linalg.slogdet(inverse)[1]
        return -(248 * np.log(2 * np.pi) + determinants + y @ projector @ y) / 2

    assert model.log_likelihood == pytest.approx(kriging.log_likelihood(True), rel=1e-8)
    assert model.log_likelihood > maximum(likelihood, [1, 0.3, fine**2 + 1e-3]) - 0.5


def test_errors_of_zero_are_no_errors():
    data = stations().assign(e=lambda d: d.e * 0)
    with_zeros, without = (data.rbk.fit("t", basis=BASIS, error=e, **OPTIONS) for e in ("e", 0))
    assert with_zeros.log_likelihood == pytest.approx(without.log_likelihood, abs=0.1)


def test_reduce_holds_the_fine_variance_and_fit_says_if_it_is_too_small():
    data = stations(noise=0.6)
    design = oracle.design(KNOTS, data.x, data.y)
    stats = data.rbk.reduce("t", basis=KNOTS, error="e", weights="w", fine_variance=0.3)
    expected = design.T / (0.3 / data.w + data.e**2).values @ design
    np.testing.assert_allclose(stats.gram.data.todense(), expected, atol=1e-10)
    with pytest.warns(xrbk.XrbkWarning, match="standard errors are too small"):
        data.rbk.reduce("t", basis=KNOTS, error="e", fine_variance=0).fit()


def test_an_error_above_the_noise_leaves_no_fine_variance():
    assert stations().rbk.fit("t", basis=BASIS, error=0.5, **OPTIONS).params.fine_variance == 0


def test_matern_covariance():
    knots = xrbk.Basis.from_knots([[(x, y) for x in (1, 4, 7, 10) for y in (1, 4, 7)]])
    data = stations(150)
    places = np.column_stack([data.x, data.y])
    params = xrbk.Parameters.from_matern(
        knots, places, variance=2, scale=3, smoothness=1.5, fine_variance=0.1
    )
    distance = cdist(places, places) / 3
    values, vectors = np.linalg.eigh(2 * (1 + distance) * np.exp(-distance))
    q, r = np.linalg.qr(oracle.design(knots, data.x, data.y))
    loadings = np.linalg.inv(r) @ q.T @ vectors[:, -12:]
    np.testing.assert_allclose(params.covariance, loadings * values[-12:] @ loadings.T, atol=1e-8)
    model = data.rbk.fit("t", params=params, **OPTIONS)
    mean, _ = dense_map(dense(model, data), cells())
    np.testing.assert_allclose(model.predict(cells()).t.values.ravel(), mean, rtol=1e-8)


def test_spline_is_a_regression_spline_that_goes_on_straight():
    data = stations(600)
    data["t"] = np.sin(data.height / 6)
    no_field = xrbk.Parameters(prior="identity", fine_variance=1, variances=[1e-14])
    model = data.chunk(station=170).rbk.fit(
        "t", basis=KNOTS, params=no_field, covariates=[xrbk.Spline("height", df=6)]
    )
    knots = np.quantile(data.height, np.linspace(0, 1, 5))
    np.testing.assert_allclose(model.covariates[0].knots, knots)
    ordered = data.sortby("height")
    expected = LSQUnivariateSpline(ordered.height, ordered.t, knots[1:-1])
    np.testing.assert_allclose(model.predict(data).t, expected(data.height), atol=1e-7)
    beyond = data.isel(station=[0, 0]).assign(height=("station", knots[-1] + np.array([10, 1000])))
    line = expected(knots[-1]) + expected(knots[-1], 1) * np.array([10, 1000])
    np.testing.assert_allclose(model.predict(beyond).t, line, rtol=1e-6)


@pytest.mark.parametrize("frequency", [0.2, 0.8, 1.5])
def test_degrees_of_freedom_by_aic(frequency):
    data = stations(800).sortby("x")
    data["t"] = np.sin(frequency * data.x) + 0.1 * np.random.default_rng(3).normal(size=800)

    def aic(df):
        inner = np.quantile(data.x, np.linspace(0, 1, df - 1))[1:-1]
        return 800 * np.log(LSQUnivariateSpline(data.x, data.t, inner).get_residual()) + 2 * df

    model = data.rbk.fit("t", covariates=[xrbk.Spline("x", df="aic")], **FIXED)
    assert model.covariates[0].df == min(range(3, 13), key=aic)


def test_median_polish_recovers_row_and_column_effects():
    data, rng = image(missing=0.1), np.random.default_rng(0)
    effects = xr.DataArray(rng.normal(size=21), dims="y") + xr.DataArray(
        rng.normal(size=36), dims="x"
    )
    data["t"] = 0 * data.t + effects
    data.t[3, 4] = 50
    model = data.transpose().chunk(x=10, y=8).rbk.fit("t", trend="median_polish", **FIXED)
    np.testing.assert_allclose(
        model.predict(data, parts=True).t_trend - float(model.coefficients.estimate[0]),
        effects,
        atol=0.02,
    )
    with pytest.raises(ValueError, match="1-D coordinates"):
        stations().rbk.fit("t", trend="median_polish")


@pytest.mark.parametrize(
    ("options", "refit"), [({"weights": "w"}, False), ({"error": "e"}, False), ({}, True)]
)
def test_cross_validation_equals_refitting_each_fold(options, refit):
    data = stations().assign(part=("station", np.arange(300) % 3 * 10))
    options = {"basis": BASIS, "prior": "identity", **OPTIONS, **options}
    scores = data.chunk(station=70).rbk.cross_validate("t", folds="part", refit=refit, **options)
    params = None if refit else data.rbk.fit("t", **options).params
    for fold in (0, 10, 20):
        train, test = (
            data.isel(station=(data.part == fold).values == held) for held in (False, True)
        )
        model = train.rbk.fit("t", params=params, **options)
        out, fine = model.predict(test), model.params.fine_variance
        noise = fine / test.get(options.get("weights"), 1) + test.get(options.get("error"), 0) ** 2
        expected = xrbk.score(test.t, out.t, np.sqrt(out.t_se**2 - fine + noise))
        for name in ("mae", "rmse", "crps", "interval_score", "coverage", "n"):
            assert scores[f"fold_{name}"].sel(fold=fold) == pytest.approx(
                float(expected[name]), rel=1e-7
            )
    assert scores.calibration.sel(nominal=0.95) == scores.coverage


def test_folds_ignore_chunks_and_blocks_are_harder():
    data = stations(600)
    random = data.rbk.cross_validate("t", **FIXED, **OPTIONS)
    lazy, reads = counted(data.isel(station=slice(None, None, -1)), station=200)
    xr.testing.assert_allclose(lazy.rbk.cross_validate("t", **FIXED, **OPTIONS), random)
    assert len(reads) == 3 * 2
    assert random.n == 600
    assert data.rbk.cross_validate("t", block=3, **FIXED, **OPTIONS).rmse > 1.3 * random.rmse


@pytest.mark.parametrize("by", ["cv", "se", "likelihood"])
def test_select(by):
    data = stations()
    bases = {width: xrbk.Basis.from_knots([COARSE], bandwidth=width) for width in (0.5, 1.6)}
    scores, best = data.rbk.select("t", bases, by=by, **OPTIONS)
    alone = data.rbk.fit("t", basis=bases[1.6], **OPTIONS)
    assert scores.attrs["best"] == 1.6
    assert_same_maps(best.predict(cells()), alone.predict(cells()))
    name, expected = {
        "cv": ("rmse", lambda: data.rbk.cross_validate("t", basis=bases[1.6], **OPTIONS).rmse),
        "se": ("mean_se", lambda: alone.predict(data).t_se.mean()),
        "likelihood": ("log_likelihood", lambda: alone.log_likelihood),
    }[by]
    assert scores[name].sel(candidate=1.6) == pytest.approx(float(expected()))


@pytest.mark.parametrize("method", ["reduced", "em", "moments"])
def test_dense_methods_choose_a_small_basis_and_refuse_a_large_one(method):
    assert stations(600).rbk.fit("t", method=method, **OPTIONS).basis.rank <= 120
    data, reads = counted(stations(), station=100)
    with pytest.raises(ValueError, match="up to rank"):
        data.rbk.fit(
            "t", method=method, basis=xrbk.Basis.triangular(x=(0, 12), y=(0, 7), spacing=0.1)
        )
    assert not reads


@pytest.mark.parametrize(
    ("prior", "method"),
    [
        ("markov", "em"),
        ("markov", "reduced"),
        ("markov", "moments"),
        ("identity", "moments"),
        ("full", "reml"),
        ("full", "reduced"),
    ],
)
def test_senseless_pairs_are_refused_with_the_sensible_ones(prior, method):
    with pytest.raises(ValueError, match="prior='full' with method='em' or 'moments'"):
        stations().rbk.fit("t", prior=prior, method=method)
