"""Detail solved in tiles."""

import logging
import re
import warnings
from dataclasses import replace

import dask
import numpy as np
import pytest
import xarray as xr
from helpers import assert_same_maps, in_gaps, on_sphere, rough, scene
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.interpolate import griddata
from scipy.sparse.linalg import splu

import xrbk
from xrbk.components.tiles import layout, saved, shuffle, tile, tiling

TILED = {"max_rank": 600}


@pytest.fixture(scope="module")
def data():
    return scene()


@pytest.fixture(scope="module")
def tiled(data):
    return data.rbk.fit("t", **TILED)


@pytest.fixture(scope="module")
def whole(data, tiled):
    return tiled.predict(data, parts=True).compute()


def as_points(data):
    table = data.stack(i=["y", "x"]).reset_index("i")
    return table.isel(i=np.random.default_rng(0).permutation(table.sizes["i"]))


def test_tiles_beat_the_global_levels_and_linear_interpolation(data, tiled, whole):
    assert "stage 2" in repr(tiled)
    with pytest.warns(xrbk.XrbkWarning, match="stopped at rank"):
        coarse = data.rbk.fill("t", detail=False, **TILED)
    seen, (y, x) = data.t.notnull().values, np.indices(data.t.shape)
    linear = griddata((y[seen], x[seen]), data.t.values[seen], (y, x))
    scores = in_gaps(data, whole)
    assert scores.rmse < 0.8 * in_gaps(data, coarse).rmse
    assert scores.rmse < np.sqrt(np.nanmean((linear - data.truth.values)[~seen] ** 2))
    assert 0.92 < scores.coverage < 0.985


def test_one_tile_against_dense_kriging(tiled):
    """From the covariance's side: the prior is inverted, and the tile inverts the posterior."""
    stage = tiled._levels.estimation.covariances[0].stages[-1]._replace(locality=None)
    stage = stage._replace(shape=((9.0, 0.5, 0.2, -0.3), (8.0, 1.0, -0.4, 0.1)))
    rng = np.random.default_rng(0)
    u, v, value = np.vstack([rng.uniform(40, 70, (2, 80)), rng.normal(size=80)])
    solved = tile.Tile.factorise(0, stage, True, tile.WindowCells(u, v, np.ones(80), value))
    patch, at = solved.posterior(True), rng.uniform(35, 75, (2, 40))

    rows = solved.window.design(np.append(u, at[0]), np.append(v, at[1]), True)
    root = splu(tile.prior_of(stage.shape).root.tocsc()).solve(rows.T.toarray())
    covariance = root.T @ root
    gain = covariance[80:, :80] @ np.linalg.inv(
        covariance[:80, :80] + np.diag(1 / solved.precision)
    )
    weights = solved.window.stack(patch.coarse, patch.fine)[:, tile.MEAN]
    np.testing.assert_allclose(rows[80:] @ weights, gain @ value, atol=1e-7)
    expected = np.diag(covariance[80:, 80:] - gain @ covariance[:80, 80:])
    np.testing.assert_allclose(patch.covariance.quadratic_form(*at), expected, rtol=1e-6)


def test_a_place_has_one_value(data, tiled, whole):
    window = {"y": slice(80, 110), "x": slice(85, 130, 3)}
    assert_same_maps(tiled.predict(data.isel(window)), whole.isel(window))
    with dask.config.set(scheduler="synchronous"):
        assert_same_maps(tiled.predict(data.chunk(x=70, y=41)), whole)
    again = as_points(data).chunk(i=9000).rbk.fit("t", params=tiled.params)
    assert_same_maps(again.predict(data), whole, 1e-3)
    assert_same_maps(data.chunk(x=64, y=50).rbk.fit("t", **TILED).predict(data), whole, 1e-3)


def test_unordered_points_may_wait_on_disk(data, whole, monkeypatch):
    points = as_points(data).chunk(i=5000)
    expected = points.rbk.krige("t", data, **TILED).compute()
    spilled, spill = [], shuffle.Spilled.__init__
    monkeypatch.setattr(shuffle, "_ROWS_WORTH_SPILLING", 0)
    monkeypatch.setattr(shuffle.Spilled, "__init__", lambda *a: spilled.append(spill(*a)))
    assert_same_maps(points.rbk.krige("t", data, **TILED), expected)
    assert spilled
    assert in_gaps(data, expected).rmse < 1.03 * in_gaps(data, whole).rmse


def test_only_the_tiles_that_are_needed_are_solved(data, tiled, monkeypatch, caplog):
    solved, posterior = [], tile.Tile.posterior
    monkeypatch.setattr(tile.Tile, "posterior", lambda *a: solved.append(1) or posterior(*a))
    with caplog.at_level(logging.INFO, "xrbk"):
        lazy = tiled.predict(data.isel(x=slice(20, 60), y=slice(20, 60)))
    assert not solved
    assert "needs 1 tiles" in caplog.text
    lazy.compute()
    assert len(solved) == 1


def test_few_gaps_need_few_tiles_of_any_stage(monkeypatch, caplog):
    monkeypatch.setattr(layout, "_WINDOWS", 1)
    monkeypatch.setattr(layout, "_MOST_WINDOWS", 1)
    strip = scene((40, 1800)).truth
    strip = strip.where((abs(strip.x - 30) > 8) | (abs(strip.y - 20) > 8))
    with caplog.at_level(logging.INFO, "xrbk"):
        filled, model = strip.rbk.fill(**TILED), strip.rbk.fit(**TILED)
    counts = [int(count) for count in re.findall(r"solving (\d+) tiles", caplog.text)]
    assert counts[len(counts) // 2 - 1] < counts[-1]
    expected = model.predict(strip[:, :60]).compute()
    gaps = strip[:, :60].isnull()
    xr.testing.assert_allclose(filled.isel(x=slice(60)).where(gaps), expected.where(gaps))
    # A tile that the fit left out is solved when it is needed.
    tiles = model._fit.components[-1]
    state = replace(tiles.state, solved=tuple({} for _ in tiles.state.solved))
    model = xrbk.Model(model._fit.replacing(replace(tiles, state=state)))
    xr.testing.assert_allclose(model.predict(strip[:, :60]), expected)


def test_no_step_at_the_edges_of_tiles(data, tiled):
    spacing = tiled._levels.estimation.covariances[0].stages[-1].spacing
    x = np.arange(0, 229, spacing / 4)
    out = tiled.predict(xr.Dataset(coords={"x": x, "y": data.y.values})).compute()
    atlas = tiled._fit.components[-1].state.atlas
    (points,) = atlas.locate(atlas.geometry.embed(x, 0 * x), np.ones(len(x), bool))
    near = abs((tiling.Tiling(spacing).to_lattice(points.u, points.v)[0][1:] + 52) % 104 - 52) < 5
    for name in ("t", "t_se"):
        steps = np.sqrt((out[name].diff("x") ** 2).mean("y")).values
        assert steps[near].max() <= steps[~near].max()


def test_parts_and_quantiles(tiled, data, whole):
    xr.testing.assert_allclose(whole.t_trend + whole.t_level.sum("level"), whole.t)
    assert (whole.t_smooth_se <= whole.t_se).all()
    xr.testing.assert_allclose(tiled.predict(data, se=False).t, whole.t)
    upper = tiled.predict(data.isel(x=slice(50)), quantiles=0.975).squeeze("quantile", drop=True)
    xr.testing.assert_allclose(upper.t_quantile, upper.t + 1.959964 * upper.t_se)


def test_draws_match_the_map_and_the_regional_errors(data, tiled, whole):
    window = {"y": slice(70, 120), "x": slice(70, 120)}  # where four tiles meet
    target, expected = data.isel(window), whole.isel(window)
    draws = tiled.simulate(target, draws=160, seed=0).t.compute()
    z = (draws - expected.t) / expected.t_se
    assert abs(z.mean()) < 0.05
    for dim in "xy":
        assert abs(z.std(["draw", dim]) - 1).max() < 0.12
    regions = (target.x // 20 + 10 * (target.y // 20)).transpose("y", "x").rename("region")
    means = tiled.average(target, regions, covariance=True)
    np.testing.assert_allclose(means.t, expected.t.groupby(regions).mean())
    np.testing.assert_allclose(draws.groupby(regions).mean().std("draw"), means.t_se, rtol=0.25)
    np.testing.assert_allclose(np.diag(means.t_covariance), means.t_se**2)
    again = tiled.simulate(target.chunk(x=20), draws=2, seed=0).t
    np.testing.assert_allclose(again, draws[:2], atol=1e-9)


def test_saving_needs_no_input(data, tmp_path):
    data = data.isel(y=slice(60))
    data.to_zarr(tmp_path / "in", zarr_format=2)
    model = xr.open_zarr(tmp_path / "in").chunk(x=100).rbk.fit("t", **TILED)
    model.save(tmp_path / "model")
    assert "stage 1" in repr(model)
    expected = model.predict(data).compute()
    (tmp_path / "in").rename(tmp_path / "gone")
    loaded = xrbk.load(tmp_path / "model")
    assert repr(loaded) == repr(model)
    xr.testing.assert_identical(loaded.predict(data).compute(), expected)


def test_a_failed_write_resumes(data, tiled, whole, tmp_path, monkeypatch):
    target, solved, posterior = data.chunk(x=80, y=80), [], tile.Tile.posterior

    def failing(*arguments):
        solved.append(1)
        if len(solved) == 6:
            raise OSError("disk full")
        return posterior(*arguments)

    monkeypatch.setattr(tile.Tile, "posterior", failing)
    with dask.config.set(scheduler="synchronous"), pytest.raises(OSError, match="disk full"):
        tiled.write(target, tmp_path / "map")
    assert_same_maps(tiled.write(target, tmp_path / "map"), whole)
    assert len(solved) < 12


def test_cross_validation(data):
    scores = data.isel(x=slice(120)).rbk.cross_validate("t", folds=3, block=6, **TILED)
    assert scores.n == data.t.isel(x=slice(120)).count()
    assert scores.rmse < 0.35 * data.t.std()
    assert 0.9 < scores.coverage < 0.99


@pytest.fixture(scope="module")
def by_one_solve():
    data = scene((80, 100), seed=3)
    return in_gaps(data, data.rbk.fill("t", detail="tiles")).rmse


@pytest.mark.parametrize(
    "options",
    [
        {"covariates": ["height"], "trend": "linear"},
        {"weights": "w", "error": 0.01},
        {"error": "e", "robust": True},
        {"transform": "log", "bounds": (0, 100)},
    ],
)
def test_options_with_tiles(options, by_one_solve):
    data = scene((80, 100), seed=3)
    rng, height = np.random.default_rng(0), rough((80, 100), 9, 0.5)
    data = data + ("covariates" in options) * height
    extra = {
        "height": height,
        "w": rng.uniform(1, 2, (80, 100)),
        "e": rng.uniform(0.005, 0.02, (80, 100)),
    }
    data = data.assign({name: (("y", "x"), each) for name, each in extra.items()})
    model = data.rbk.fit("t", max_rank=300, **options)
    scores = in_gaps(data, model.predict(data))
    assert "stage 1" in repr(model)
    assert scores.rmse < 1.03 * by_one_solve
    assert 0.9 < scores.coverage < 0.99


def test_a_batch_scales_its_stages(tmp_path):
    one = scene((80, 100), seed=4)
    batch = xr.concat([one, 3 * one, np.nan * one], "band")
    with pytest.warns(xrbk.XrbkWarning, match="1 of 3 slices"):
        model = batch.rbk.fit("t", max_rank=300)
    out = model.predict(one).compute()
    assert_same_maps(3 * out.isel(band=0), out.isel(band=1), 1e-3)
    assert out.t[2].isnull().all()
    model.isel(band=[1, 0]).save(tmp_path / "model")
    assert_same_maps(xrbk.load(tmp_path / "model").predict(one), out.isel(band=[1, 0]))
    assert_same_maps(model.isel(band=1).predict(one), out.isel(band=1))


def test_the_globe_has_no_seam_or_pole():
    rng = np.random.default_rng(0)
    lon, lat = rng.uniform(-180, 180, 30_000), np.degrees(np.arcsin(rng.uniform(-1, 1, 30_000)))
    model = on_sphere(lon, lat).rbk.fit("t", max_rank=1000, detail=250)
    lon, lat = np.meshgrid(np.arange(-180, 181, 3.0), np.arange(-90, 91, 3.0))
    truth = on_sphere(lon.ravel(), lat.ravel(), noise=0)
    out = model.predict(truth).compute()
    assert model._fit.components[-1].state.atlas.charts == 6
    assert abs(out.t - truth.t).max() < 0.35
    values = out.t.values.reshape(lon.shape)
    np.testing.assert_allclose(values[:, 0], values[:, -1], atol=1e-9)
    assert np.ptp(values[[0, -1]], axis=1).max() < 1e-9


def test_white_noise_stays_cheap_and_absurd_detail_is_refused():
    data = scene((120, 150), slope=4)
    data["t"] += np.random.default_rng(0).normal(0, 0.3, data.t.shape)
    assert "stage" not in repr(data.rbk.fit("t", max_rank=2000))
    with pytest.raises(ValueError, match="Raise detail="):
        data.rbk.fit("t", detail=1e-9)


def test_a_wider_target_leaves_the_map_alone():
    data = scene((30, 40), seed=5).drop_vars("truth")
    near, far = (xrbk.grid(x=(0, side), y=(0, side), spacing=2) for side in (60, 200))
    one, two = (
        data.rbk.krige("t", each).isel(x=slice(20), y=slice(15)).compute() for each in (near, far)
    )
    assert (abs(one.t - two.t) / one.t_se).mean() < 0.4
    assert 0.8 < np.median(one.t_se / two.t_se) < 1.25


def strips(seed=0):
    """Dense strips of a field with much detail, and wide gaps between them."""
    data = scene((120, 160), seed, slope=0.9, hidden=0.01)
    return data.assign(t=data.t.where(data.x % 50 < 14))


def test_a_fit_from_sums_does_not_swing():
    data = strips()
    with pytest.warns(xrbk.XrbkWarning, match="stopped at rank"):
        statistics = data.rbk.reduce("t", max_rank=500)
    model = statistics.fit()
    assert "pooling" in repr(model)
    again = data.rbk.reduce("t", basis=model.basis).fit(params=model.params)
    for each in (model, again):
        assert in_gaps(data, each.predict(data)).rmse < 1.1 * data.truth.std()


@settings(max_examples=6)
@given(
    st.integers(0, 10**6),
    st.sampled_from([0.6, 1.0, 1.5, 2.5]),
    st.sampled_from(["clouds", "strips", "half"]),
    st.sampled_from([100, 400, 1500]),
    st.sampled_from([None, False]),
)
def test_no_fit_is_clearly_worse_than_the_mean(seed, slope, mask, max_rank, detail):
    data = scene((70, 90), seed, slope, hidden=0.5 if mask == "clouds" else 0.02)
    data = data + 2 * (data.x > 60) * (rough((70, 90), seed + 1, 0.8) + 0 * data.truth)
    kept = {"clouds": True, "strips": data.x % 30 < 9, "half": data.y % 70 < 35}[mask]
    data["t"] = data.t.where(kept)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The basis stopped")
        out = data.rbk.fill("t", max_rank=max_rank, detail=detail)
    plain = xr.full_like(out, float(data.t.mean()))
    assert in_gaps(data, out).rmse < 1.25 * in_gaps(data, plain).rmse


def test_parameters_with_other_stages_are_not_equal(tiled):
    learnt = tiled.params
    names = ["prior", "fine_variance", "variances", "ranges", "anisotropy", "angles", "basis"]
    assert learnt == tiled.params
    assert learnt != xrbk.Parameters(**{name: getattr(learnt, name) for name in names})


def test_a_model_saved_with_tiles_of_another_size_is_refused(tiled, tmp_path, monkeypatch):
    tiled.save(tmp_path / "model")
    monkeypatch.setattr(saved, "_TILE", [96, 12, 4])
    with pytest.raises(ValueError, match="core, halo and blend"):
        xrbk.load(tmp_path / "model")
