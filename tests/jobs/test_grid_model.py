"""The grid model on points and swaths, through the public calls."""

import pickle

import dask.array as da
import numpy as np
import pytest
import xarray as xr
from distributed import Client
from helpers import BASIS, assert_same_maps, stations
from oracle import bilinear_design

import xrbk
from xrbk.components.grid import buckets, layout
from xrbk.jobs import plan

GRID = xr.Dataset(coords={"y": 1000 - 10.0 * np.arange(70), "x": 10.0 * np.arange(100)})
PYRAMID = {"detail": "pyramid", "domain": GRID}


def truth(x, y):
    return 280 + 3 * np.sin(x / 130) * np.cos(y / 90) + np.sin((x + 2 * y) / 70)


def points(count=4000, noise=0.1, seed=0, hole=True):
    rng = np.random.default_rng(seed)
    x, y = rng.uniform((0, 310), (990, 1000), (count, 2)).T
    x, y = np.array([x, y])[:, np.hypot(x - 600, y - 700) > 70 * hole]
    columns = {"t": truth(x, y) + rng.normal(0, noise, len(x)), "h": rng.normal(size=len(x))}
    return xr.Dataset({k: ("i", v) for k, v in columns.items()}, {"x": ("i", x), "y": ("i", y)})


def scores(out):
    return xrbk.score(truth(out.x, out.y).broadcast_like(out.t), out.t, out.t_se)


def assert_within(out, expected, share_of_error):
    assert (abs(out.t - expected.t) / expected.t_se).max() < share_of_error
    assert (out.t.isnull() == expected.t.isnull()).all()


@pytest.fixture(scope="module")
def data():
    return points()


@pytest.fixture(scope="module")
def model(data):
    return data.rbk.fit("t", error=0.1, **PYRAMID)


@pytest.fixture(scope="module")
def maps(model):
    return model.predict(GRID).compute()


def test_it_removes_noise_and_knows_its_errors(model, maps):
    assert scores(maps).rmse < 0.07
    assert 0.9 < scores(maps).coverage < 0.995
    assert maps.t_se.sel(x=600, y=700) > 2 * maps.t_se.median()
    assert maps.xrbk_route.startswith("pyramid")
    assert "86 × 116 nodes" in repr(model)


def test_undeclared_noise_is_in_the_error(data):
    new = points(seed=1)
    out = data.rbk.fit("t", **PYRAMID).predict(new)
    assert 0.93 < xrbk.score(new.t, out.t, out.t_se).coverage < 0.975


@pytest.mark.parametrize("option", ["weights", "error"])
def test_the_sums_are_scipys_and_add_over_files(option, tmp_path):
    data = points(500).assign(v=lambda d: 0.1 + abs(d.h))
    data["x"] = data.x * 1.1 - 50  # some lie in the margin
    halves = [data.isel(i=slice(at, None, 2)).chunk(i=90) for at in range(2)]
    first, second = (half.rbk.reduce("t", **PYRAMID, **{option: "v"}) for half in halves)
    first.save(tmp_path / "first")
    stats = xrbk.load(tmp_path / "first") + pickle.loads(pickle.dumps(second))
    assert isinstance(stats.gram.data, da.Array)
    assert isinstance(stats.moment.data, da.Array)
    assert stats.n == data.sizes["i"]
    knots = stats.moment.compute()
    design = bilinear_design(
        knots.x.values[:116], knots.y.values[::116], data.x.values, data.y.values
    )
    weighted = design.T.multiply((data.v if option == "weights" else data.v**-2).values)
    np.testing.assert_allclose(knots, weighted @ data.t.values, rtol=1e-6, atol=1e-4)
    assert abs(stats.gram.compute().data.to_scipy_sparse() - weighted @ design).max() < 1e-6


def test_order_chunks_files_and_scratch_change_nothing(data, maps, monkeypatch):
    monkeypatch.setattr(buckets, "_BYTES_IN_MEMORY", 0)
    shuffled = data.isel(i=np.random.default_rng(1).permutation(data.sizes["i"]))
    parts = [shuffled.isel(i=part).chunk(i=700) for part in (slice(1000), slice(1000, None))]
    added = sum(part.rbk.reduce("t", error=0.1, **PYRAMID) for part in parts)
    assert_within(added.fit().predict(GRID), maps, 0.05)


def test_a_cluster_gives_the_same_map(data, maps):
    with Client(n_workers=2, processes=False, dashboard_address=None):
        out = data.chunk(i=900).rbk.krige("t", GRID, error=0.1, detail="pyramid").compute()
    assert_within(out, maps, 0.05)


@pytest.mark.parametrize("walled", [False, True])
def test_windows_leave_no_seams(walled, monkeypatch):
    grid = xr.Dataset(coords={"y": 310 + 2.5 * np.arange(270), "x": 2.5 * np.arange(390)})
    data = points(12_000).where(lambda d: np.hypot(d.x - 300, d.y - 600) > 150, drop=True)
    wall = (abs(grid.x - 400) < 3) & (grid.y < 800)
    options = {"detail": "pyramid", "error": 0.1} | ({"barrier": wall} if walled else {})
    model = data.rbk.fit("t", domain=grid, **options)
    whole = model.predict(grid).compute()
    monkeypatch.setattr(layout, "_CORE", 128)
    windowed = data.rbk.krige("t", grid, params=model.params, **options).compute()
    assert_within(windowed, whole, 1)
    error = abs(whole.t - truth(whole.x, whole.y))
    assert error.isel(x=[0, -1]).max() < 0.5  # the corners too
    assert (abs(windowed.t - whole.t) / whole.t_se).mean() < 0.08
    assert abs(np.log(windowed.t_se / whole.t_se)).mean() < 0.15


@pytest.mark.parametrize("step", [3, 1.25])
def test_the_globe_has_no_seam(step, monkeypatch):
    monkeypatch.setattr(layout, "_CORE", 128)
    rng = np.random.default_rng(0)
    lon, lat = rng.uniform(0, 360, 9000), np.degrees(np.arcsin(rng.uniform(-1, 1, 9000)))

    def wave(lon, lat):
        return np.sin(3 * np.radians(lon)) * np.cos(np.radians(lat)) ** 2

    values = np.where(
        np.hypot(lon - 180, lat) > 10, wave(lon, lat) + rng.normal(0, 0.02, 9000), np.nan
    )
    data = xr.Dataset({"t": ("i", values)}, {"lon": ("i", lon), "lat": ("i", lat)})
    globe = xrbk.grid(lon=(-180, 180), lat=(-90, 90), spacing=step)
    stats = data.rbk.reduce("t", detail="pyramid", domain=globe)
    assert stats.dropped == np.isnan(values).sum()
    assert stats.gram.compute().data.data.sum() == pytest.approx(stats.n)
    out = stats.fit().predict(globe).compute()
    assert abs(out.t - wave(out.lon, out.lat)).max() < 0.1


def test_a_grid_in_another_crs():
    rng = np.random.default_rng(0)
    lon, lat = rng.uniform((14, 49), (16, 51), (3000, 2)).T
    data = xr.Dataset({"t": ("i", np.sin(3 * lon) + lat)}, {"lon": ("i", lon), "lat": ("i", lat)})
    grid = xrbk.grid(x=(450e3, 550e3), y=(5480e3, 5600e3), spacing=2000, crs="EPSG:32633")
    model = data.rbk.fit("t", detail="pyramid", domain=grid)
    on_grid = model.predict(grid).t.interp(x=500e3, y=5538_630)  # which is 15° E, 50° N
    at_point = model.predict(xr.Dataset(coords={"lon": ("i", [15.0]), "lat": ("i", [50.0])})).t
    np.testing.assert_allclose([on_grid, at_point[0]], np.sin(45) + 50, atol=0.01)


def test_covariates_transform_bounds_and_batches(data):
    days = xr.DataArray([1, 3, np.nan], dims="day")
    values = np.exp((data.t - 280) / 3 + 0.5 * data.h) * days
    with pytest.warns(xrbk.XrbkWarning, match="1 of the 3 slices"):
        out = data.assign(t=values).rbk.krige(
            "t",
            GRID.assign(h=1 + 0 * GRID.x * GRID.y),
            detail="pyramid",
            covariates="h",
            transform="log",
        )
    expected = np.exp((truth(out.x, out.y) - 280) / 3 + 0.5) * days
    assert abs(np.log(out.t / expected)).mean() < 0.03
    assert out.t[2].isnull().all()
    with pytest.warns(xrbk.XrbkWarning, match="beyond bounds"):
        assert data.rbk.krige("t", GRID, detail="pyramid", bounds=(279, None)).t.min() >= 279


def test_precise_points_count_for_more():
    data = points(noise=0)
    error = xr.where(data.h > 0, 3.0, 0.02)
    noisy = data.assign(
        t=data.t + error * np.random.default_rng(5).normal(size=len(error)), e=error
    )
    found = scores(noisy.rbk.krige("t", GRID, detail="pyramid", error="e"))
    assert found.rmse < 0.08  # with equal weights it is over 0.3
    assert found.coverage > 0.88


def test_an_error_above_the_scatter_is_shared():
    model = points(noise=0.02).rbk.fit("t", error=0.5, **PYRAMID)
    assert model.predict(GRID).t_se.min() > 0.45
    assert model.average(GRID).t_se > 0.45


def test_saving_pickling_and_writing(model, maps, tmp_path):
    model.save(tmp_path / "model")
    for copy in (xrbk.load(tmp_path / "model"), pickle.loads(pickle.dumps(model))):
        assert repr(copy) == repr(model)
        assert copy.params == model.params
        assert_same_maps(copy.predict(GRID), maps, 1e-9)
        xr.testing.assert_equal(copy.simulate(GRID, seed=1), model.simulate(GRID, seed=1))
    assert_same_maps(model.write(GRID, tmp_path / "map"), maps, 1e-9)


def test_params_skip_the_rehearsal(model, data):
    other = points(seed=3).assign(t=lambda d: 10 * d.t)
    out = other.rbk.krige("t", GRID, error=1.0, params=model.params).compute()
    assert "nothing was rehearsed" in out.xrbk_route
    assert out.rehearsal.startswith("none")
    assert scores(out / 10).rmse < 0.07
    assert scores(out / 10).coverage > 0.9


def test_residuals_variogram_and_folds(model, data):
    checked = model.residuals(data).compute()
    assert checked.t_residual.std() == pytest.approx(0.11, abs=0.015)
    assert checked.t_z.std() == pytest.approx(1, abs=0.1)
    variogram = model.variogram(data)
    assert variogram.nugget == pytest.approx(0.01, rel=0.25)
    np.testing.assert_allclose(variogram.model[:3], variogram.empirical[:3], rtol=0.4)
    assert model.plot(data).axes[0].get_title() == "Variogram"
    folds = data.rbk.cross_validate("t", folds=2, **PYRAMID)
    assert folds.xrbk_route.startswith("pyramid")
    assert folds.rmse < 0.13
    assert 0.92 < folds.coverage < 0.98


def test_masks_and_places_outside(model, maps):
    near = model.statistics.fit(params=model.params).predict(GRID.chunk(), max_distance=35)
    assert near.t.sel(x=600, y=700).isnull()
    assert near.t.notnull().mean() > 0.98
    west = model.predict(GRID.assign(m=(GRID.x + 0 * GRID.y < 200).chunk(x=25)), where="m")
    assert_same_maps(west.transpose("y", "x"), maps.where(maps.x < 200), 1e-9)
    with pytest.warns(xrbk.XrbkWarning, match="outside the model's grid"):
        out = model.predict(xr.Dataset(coords={"x": ("i", [5, 5000]), "y": ("i", [1000, 1000])}))
    np.testing.assert_allclose(out.t, [maps.t[0, :2].mean(), np.nan])


def test_a_barrier_keeps_two_seas_apart(data):
    land = abs(GRID.x - 500) + 0 * GRID.y < 5
    seas = data.assign(t=data.t + 5 * (data.x > 500) + 99 * (abs(data.x - 500) < 5))
    seas = seas.where((data.x > 495) | (data.x < 440), drop=True)
    out = seas.rbk.krige("t", GRID.assign(land=land), barrier="land").compute()
    assert (out.t.isnull() == land).all()
    assert abs(out.t - truth(out.x, out.y) - 5 * (out.x > 500)).max() < 1.5


def test_krige_takes_it_for_dense_points_alone(data, monkeypatch):
    monkeypatch.setattr(plan, "_DENSE_COUNT", 1000)

    def route(data, target, **options):
        observations = xrbk.chain.observations.read(data, "t", settings := plan.Settings(**options))
        outline = xrbk.chain.query.Query.of(observations.spec, observations.slices, target).outline
        return plan.plan(observations, settings, "krige", outline).route[0].component

    assert "dense" in data.rbk.krige("t", GRID).xrbk_route
    assert route(data.isel(i=slice(900)), GRID) == "global levels"
    assert route(data, GRID.isel(x=slice(10))) == "global levels"
    assert route(data, GRID.isel(x=[0, 1, 5, 99])) == "global levels"
    assert route(data, xrbk.grid(x=(0, 990), y=(310, 1000), spacing=2)) == "global levels"
    assert route(data, GRID, trend="linear") == "global levels"


def test_few_and_constant_points():
    few = points(8, hole=False).rbk.krige("t", GRID, detail="pyramid").compute()
    assert "no fair rehearsal" in few.rehearsal
    assert ((few.t_se > 0) & (few.t_se < 10) & (abs(few.t - 280) < 10)).all()
    flat = points(300).assign(t=lambda d: 0 * d.t + 7).rbk.krige("t", GRID, detail="pyramid")
    np.testing.assert_allclose([flat.t, flat.t_se + 7], 7, rtol=1e-12)


def test_bad_input_is_refused(data, model):
    def reduce(**options):
        return data.rbk.reduce("t", **PYRAMID | options)

    land = GRID.x + 0 * GRID.y < 50
    refusals = [
        ("needs an even grid", lambda: data.rbk.fit("t", detail="pyramid")),
        ("needs an even grid", lambda: data.rbk.krige("t", data, detail="pyramid")),
        ("No point .* inside the grid", lambda: reduce(domain=GRID.assign_coords(x=GRID.x + 1e5))),
        ("different grids", lambda: reduce() + reduce(domain=GRID.isel(x=slice(50)))),
        ("different barriers", lambda: reduce() + reduce(barrier=land)),
        ("same detail=", lambda: reduce() + stations().rbk.reduce("t", basis=BASIS)),
        ("cannot honour method=", lambda: reduce().fit(method="ml")),
        ("cannot honour max_rank=", lambda: data.rbk.krige("t", GRID, barrier=land, max_rank=99)),
        ("lies on the barrier", lambda: data.rbk.krige("t", GRID, barrier=land | True)),
        ("grid model", lambda: model.log_likelihood),
        ("grid model", lambda: model.basis),
    ]
    for words, call in refusals:
        with pytest.raises(ValueError, match=words):
            call()


def test_a_saved_selection_draws_as_it_did(model, data, tmp_path):
    days = data.assign(t=data.t + xr.DataArray([0, 1], dims="day"))
    second = days.rbk.fit("t", domain=GRID, params=model.params).isel(day=[1])
    second.save(tmp_path / "model")
    draws = (each.simulate(GRID, seed=0) for each in (second, xrbk.load(tmp_path / "model")))
    xr.testing.assert_equal(*draws)


def test_a_steep_rim_is_not_carried_far_beyond_the_data():
    ramp = points(noise=0.001).assign(t=lambda d: np.exp(d.x / 30)).where(lambda d: d.x < 300)
    assert ramp.rbk.krige("t", GRID, detail="pyramid").t.max() < 1.26 * ramp.t.max()
