"""The grid model of scenes and stacks, and the draws and regional means of refined cells."""

import pickle

import numpy as np
import pytest
import xarray as xr
from helpers import assert_same_maps, rough

import xrbk


def scene(shape=(150, 200), seed=0):
    coords = {"y": -30.0 * np.arange(shape[0]), "x": 30.0 * np.arange(shape[1])}
    truth = xr.DataArray(10 + rough(shape, seed), coords, name="t")
    clouds = rough(shape, seed + 100)
    return truth.where(clouds < np.quantile(clouds, 0.7)), truth


def squares(like, side):
    rows, columns = np.indices(like.shape[-2:]) // side
    return xr.DataArray(1000 * rows + columns, {"y": like.y, "x": like.x})


@pytest.fixture(scope="module")
def data():
    return scene()[0]


@pytest.fixture(scope="module")
def model(data):
    return data.rbk.fit(detail="pyramid")


def test_a_saved_model_and_its_statistics_give_fills_map(tmp_path):
    data = scene((50, 90))[0]
    model = data.rbk.fit(detail="pyramid")
    filled = data.rbk.fill()
    model.save(tmp_path / "model")
    halves = [data.where(side) for side in (data.x < 2000, data.x >= 2000)]
    from_sums = sum(half.rbk.reduce(detail="pyramid") for half in halves).fit()
    for copy in (xrbk.load(tmp_path / "model"), pickle.loads(pickle.dumps(model)), from_sums):
        assert_same_maps(copy.predict(data), filled, 1e-5)
    again = data.rbk.fill(params=model.params)
    assert_same_maps(again, filled, 1e-9)
    assert "nothing was rehearsed" in again.xrbk_route


def test_covariates_and_a_transform_on_a_lazy_transposed_scene(data):
    height = scene(seed=7)[1]
    both = xr.Dataset({"t": np.exp((data + height) / 10), "h": height}).transpose().chunk(x=70)
    options = {"covariates": "h", "transform": "log"}
    out = both.rbk.fit("t", detail="pyramid", **options).predict(both)
    assert_same_maps(out, both.rbk.fill("t", **options), 1e-5)


def test_between_pixels_the_error_is_not_zero(data, model):
    out = model.predict(xr.Dataset(coords={"x": data.x[:-1] + 15, "y": data.y}))
    assert out.t_se.min() > 0
    np.testing.assert_allclose(out.t[:, 0], model.predict(data).t[:, :2].mean("x"))


def test_draws_keep_the_pixels_and_agree_with_errors_and_averages(data, model):
    maps = model.predict(data).compute()
    draws = model.simulate(data, draws=100, seed=0).t.compute()
    assert abs(draws - data).max() < 1e-12
    assert ((draws - maps.t) / maps.t_se).where(data.isnull()).std() == pytest.approx(1, abs=0.05)
    in_chunks = model.simulate(data.chunk(x=47, y=60), draws=2, seed=0).t
    np.testing.assert_allclose(in_chunks, draws[:2], rtol=1e-12)

    means = model.average(data, squares(data, 50))
    np.testing.assert_allclose(means.t, maps.t.coarsen(x=50, y=50).mean().values.ravel())
    spread = draws.coarsen(x=50, y=50).mean().std("draw").values.ravel()
    np.testing.assert_allclose(means.t_se, spread, rtol=0.25, atol=1e-12)
    in_chunks = model.average(data.chunk(x=47, y=60), squares(data, 50))
    np.testing.assert_allclose(in_chunks.t_se, means.t_se, rtol=1e-9)
    joint = model.average(data, squares(data, 50), covariance=True)
    np.testing.assert_allclose(joint.t_se, means.t_se, rtol=1e-9)
    assert joint.t_covariance.sum() ** 0.5 / 12 == pytest.approx(model.average(data).t_se.item())


def test_regional_errors_cover(data, model):
    means = model.average(data, squares(data, 10))
    truth = scene()[1].coarsen(x=10, y=10).mean().values.ravel()
    covered = (abs(means.t - truth) < 1.96 * means.t_se)[means.t_se > 0]
    assert 0.88 < covered.mean() < 0.995


def test_residuals_of_pixels(data, model):
    z = model.residuals(data).t_z
    assert (z.notnull() == data.notnull()).all()
    assert 0.7 < z.std() < 1.3


def test_a_stack(tmp_path):
    dates = [scene((40, 50), seed)[0] / 5 + scene((40, 50), 99)[1] for seed in range(8)]
    days = xr.concat(dates, "time").assign_coords(time=np.arange(8.0)).rename("t")
    model = days.rbk.fit(time="time", detail="pyramid")
    filled = days.rbk.fill(time="time").compute()
    model.isel(time=[5, 2]).save(tmp_path / "model")
    assert_same_maps(model.predict(days), filled, 1e-5)
    assert_same_maps(xrbk.load(tmp_path / "model").predict(days[[2]]), filled.isel(time=[2]), 1e-5)
    assert_same_maps(days.rbk.fill(time="time", params=model.params), filled, 1e-9)
    draws = model.simulate(days, draws=40, seed=0).t.compute()
    np.testing.assert_allclose(
        model.average(days).t_se[:, 0], draws.mean(["x", "y"]).std("draw"), rtol=0.4
    )
    assert model.residuals(days).t_z.count() == days.count()
    assert (model.predict(days.assign_coords(time=days.time + 0.5)).t_se > 0).all()
    with pytest.raises(ValueError, match="learnt from pixels with time="):
        days.rbk.fill(params=model.params)


def test_fill_with_a_barrier_keeps_what_was_observed(data):
    land = abs(data.x - 3000) + 0 * data.y < 40
    seas = data + 50 * (data.x > 3000)
    out = seas.rename("t").rbk.fill(barrier=land).compute()
    assert (out.t.isnull() == (land & data.isnull())).all()
    assert abs(out.t - seas).max() == 0
    assert abs(out.t - scene()[1] - 50 * (data.x > 3000)).max() < 5 * data.std()


def test_draws_of_refined_cells_keep_the_means():
    fine = scene((96, 128))[1]
    cells = fine.coarsen(x=4, y=4).mean()
    cells[5:8, 9:12] = np.nan
    model = cells.rbk.fit(footprint="cell")
    maps = model.predict(fine).compute()
    draws = model.simulate(fine.chunk(x=50), draws=60, seed=0).t.compute()
    assert abs(draws.coarsen(x=4, y=4).mean() - cells).max() < 1e-5
    assert ((draws - maps.t) / maps.t_se).std() == pytest.approx(1, abs=0.1)

    whole = model.average(fine, squares(fine, 4)).t_se.values.reshape(cells.shape)
    np.testing.assert_array_equal(whole > 1e-6, cells.isnull())
    means = model.average(fine.chunk(x=50), squares(fine, 2))
    spread = draws.coarsen(x=2, y=2).mean().std("draw").values.ravel()
    assert np.median(spread / means.t_se) == pytest.approx(1, abs=0.05)
    errors = means.t - fine.coarsen(x=2, y=2).mean().values.ravel()
    assert 0.9 < (abs(errors) < 1.96 * means.t_se).mean() < 0.99
