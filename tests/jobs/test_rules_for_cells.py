"""The rules that refined cells keep whatever the data, and the kinds of grid that test them."""

import numpy as np
import pytest
import xarray as xr
from helpers import assert_same_maps, rough

import xrbk

CELL = {"footprint": "cell"}


def planar(values):
    y, x = (np.arange(size) + 0.5 for size in values.shape)
    return xr.DataArray(values, {"y": y, "x": x}, name="t")


def means(fine, down=4, across=None):
    return fine.coarsen(y=down, x=across or down, boundary="trim").mean()


def with_bounds(values, **edges):
    data = xr.Dataset({"t": (tuple(edges), values)})
    for name, own in edges.items():
        data.coords[name] = name, (own[1:] + own[:-1]) / 2, {"bounds": f"{name}_bounds"}
        data[f"{name}_bounds"] = (name, "side"), np.column_stack([own[:-1], own[1:]])
    return data


def coverage(truth, out):
    return float((abs(out.t - truth) <= 1.96 * out.t_se).mean())


@pytest.fixture(scope="module")
def terrain():
    return planar(rough((120, 180), slope=1.8))


@pytest.fixture(scope="module")
def rain():
    return planar(np.maximum(rough((60, 96), 1, 2.0), 0) ** 2)


@pytest.fixture(scope="module")
def rain_model(rain):
    return means(rain).rbk.fit(bounds=(0, None), **CELL)


@pytest.mark.parametrize("seed", range(12))
def test_the_error_is_finite_positive_and_of_the_data_s_size(seed):
    rng = np.random.default_rng(seed)
    rows, columns = [(2, 2), (2, 30), (25, 3), (14, 19)][seed % 4]
    size = 10.0 ** rng.integers(-6, 7)
    values = rough((3 * rows, 3 * columns), seed)
    if seed % 2:
        values[:, :columns] = 0.25
    bounds = [(None, None), (0, None), (-0.5 * size, size)][seed % 3]
    fine = planar(np.clip(size * values, *bounds) if seed % 3 else size * values)
    coarse = means(fine, 3)
    if seed >= 4 and columns > 3:
        coarse[:, -rng.integers(2, 6) :] = np.nan
    model = coarse.rbk.fit(bounds=bounds, **CELL)
    out = model.predict(fine).compute()

    assert np.isfinite(out.to_array()).all()
    assert out.t_se.max() < 3 * np.ptp(fine.values)
    on_bound = coarse.isin([bound for bound in bounds if bound is not None])
    assert ((means(out.t_se, 3) == 0) == on_bound).all()
    assert abs(means(out.t, 3) - coarse).max() < 1e-5 * size
    shifted = means(fine[1:, 1:], 2)
    whole = model.predict(shifted).compute()
    assert seed % 3 or (whole.t_se > 0).all()
    in_chunks = model.predict(shifted.chunk(y=17, x=13)).compute()
    assert abs(in_chunks - whole).to_array().max() < 1e-6 * size


def test_the_error_grows_into_a_gap_at_the_edge(terrain):
    coarse = means(terrain)
    se = coarse.where(coarse.x < 130).rbk.krige(terrain, **CELL).t_se.mean("y").values
    observed, near, *far = se[116:176].reshape(5, -1).mean(axis=1)
    assert 0 < observed < near < min(far)


def test_a_constant_slice_borrows_no_error_from_the_others(rain):
    bands = xr.concat([1e-9 * means(rain), 0 * means(rain) + 1e-9], "band")
    assert bands.rbk.krige(rain, bounds=(0, None), **CELL).t_se.max() < 1e-8


def test_grids_that_do_not_nest_are_covered(terrain):
    model = means(terrain).rbk.fit(**CELL)
    shifted = means(terrain[2:, 2:])
    for truth in (shifted, means(terrain, 3), means(terrain, 5), means(terrain, 1, 6)):
        out = model.predict(truth).compute()
        assert (out.t_se > 0).all()
        assert 0.91 < coverage(truth, out) < 0.98
    draws = model.simulate(shifted, draws=8, seed=0).t
    out = model.predict(shifted)
    assert float(((draws - out.t) / out.t_se).std()) == pytest.approx(1, abs=0.05)
    whole_cells = model.predict(means(terrain, 12)).compute()
    np.testing.assert_allclose(whole_cells.t, means(terrain, 12), atol=1e-6)
    assert (whole_cells.t_se == 0).all()


def test_dry_cells_stay_dry_in_every_product(rain, rain_model, tmp_path):
    is_dry = np.kron(means(rain) == 0, np.ones((4, 4), bool))
    out = rain_model.predict(rain, quantiles=0.99, exceed=0).compute()
    draws = rain_model.simulate(rain, draws=2, seed=0).t
    points = rain_model.predict(rain.stack(point=["y", "x"]).reset_index("point")).t.values
    for values in (out.t, out.t_se, out.t_quantile, out.t_exceedance, draws):
        assert not values.values[..., is_dry].any()
    assert not points[is_dry.ravel()].any()
    assert points.mean() == pytest.approx(rain.mean().item(), rel=2e-3)
    assert rain_model.average(rain).t.item() == pytest.approx(rain.mean().item(), rel=1e-6)
    assert 0.88 < xrbk.score(rain.where(~is_dry), out.t, out.t_se).coverage < 0.99
    rain_model.save(tmp_path)
    part = {"y": slice(5, 41), "x": slice(90, 10, -1)}
    cropped = xrbk.load(tmp_path).predict(rain[part].T).transpose("y", "x")
    assert_same_maps(cropped, out[part], 1e-6)


@pytest.mark.parametrize("side", [3, 6])
def test_pixels_that_do_not_nest_keep_the_total_within_bounds(rain, rain_model, side):
    out = rain_model.predict(means(rain, side)).compute()
    assert out.t.mean().item() == pytest.approx(rain.mean().item(), rel=1e-6)
    assert out.t.min() == 0


def test_bounds_keep_the_means_with_a_fine_covariate(rain):
    height = planar(rough(rain.shape, 5, 1.0))
    coarse = means((rain * (1 + 0.3 * height)).clip(0))
    target = xr.Dataset({"height": height})
    model = coarse.rbk.fit(covariates=["height"], domain=target, bounds=(0, None), **CELL)
    out = model.predict(target.transpose().chunk(y=23, x=37)).transpose("y", "x").compute()
    np.testing.assert_allclose(means(out.t), coarse, atol=1e-5)
    assert_same_maps(out, model.predict(target), 1e-6)


def test_uneven_cells_give_a_ramp_back():
    rng = np.random.default_rng(0)
    x, y = (np.cumsum([0, *rng.integers(1, 9, count)]) * 1.0 for count in (30, 12))
    data = with_bounds(np.zeros((12, 30)), y=y[::-1], x=x)
    data["t"] = data.t + 2 * data.x - data.y
    out = data.rbk.krige("t", planar(np.zeros((int(y[-1]), int(x[-1])))), **CELL)
    assert abs(out.t - (2 * out.x - out.y)).max() < 1e-3


def test_a_lone_row_is_refused_for_what_it_lacks(rain):
    with pytest.raises(ValueError, match="'y' has one value"):
        means(rain)[:1].rbk.fit(**CELL)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda data: data.coarsen(x=2).mean(), "do not touch"),
        (lambda data: data.isel(x=slice(None, None, 3)), "do not touch"),
        (lambda data: data.interp(x=np.arange(1, 23, 0.5)), "overlap"),
        (lambda data: data.assign_coords(x=data.x.copy(data=data.x + 2)), "do not enclose"),
    ],
)
def test_bounds_that_do_not_fit_are_set_aside(change, message):
    data = with_bounds(rough((6, 24)), y=np.arange(7.0), x=np.arange(25.0))
    changed = change(data)
    bare = changed.drop_vars("x_bounds")
    with pytest.warns(xrbk.XrbkWarning, match=f"data's 'x' {message}"):
        back = changed.rbk.krige("t", bare, **CELL)
    np.testing.assert_allclose(back.t, bare.t, atol=1e-6)
    model = data.rbk.fit("t", **CELL)
    with pytest.warns(xrbk.XrbkWarning, match=f"target's 'x' {message}"):
        out = model.predict(changed)
    np.testing.assert_allclose(out.t, model.predict(bare).t)


def test_cells_that_were_left_out_are_not_mapped():
    data = with_bounds(rough((6, 12)), y=np.arange(7.0), x=np.arange(13.0))
    with pytest.warns(xrbk.XrbkWarning, match="leave gaps"):
        out = data.drop_isel(x=[4, 5]).rbk.krige("t", data, **CELL)
    np.testing.assert_allclose(out.t, data.t.where(abs(data.x - 5) > 1), atol=1e-6)


def globe(lat, lon):
    phi, lam = np.radians(lat)[:, None], np.radians(lon)
    values = 2 * np.cos(phi) * np.cos(lam - 1) + np.sin(phi)
    return xr.DataArray(values, {"lat": lat, "lon": lon}, name="t")


GAUSSIAN = np.degrees(np.arcsin(np.polynomial.legendre.leggauss(24)[0]))


@pytest.mark.parametrize("lat", [np.linspace(90, -90, 25), np.arange(-86.25, 90, 7.5), GAUSSIAN])
def test_a_pole_has_one_value_and_the_seam_does_not_show(lat):
    model = globe(lat, np.arange(0, 360, 7.5)).rbk.fit(**CELL)
    truth = globe(np.linspace(-90, 90, 91), np.arange(-180, 180, 5.0))
    out = model.predict(truth.chunk(lat=40, lon=50)).compute()
    assert abs(out.t - truth).max() < 0.05
    assert np.ptp(out.t.values[[0, -1]], axis=1).max() < 1e-9
    assert_same_maps(out, model.predict(truth), 1e-6)
    points = xr.Dataset(coords={"lon": ("p", [0.0, 100, 359]), "lat": ("p", [90.0] * 3)})
    np.testing.assert_allclose(model.predict(points).t, out.t[-1, 0].item(), atol=0.01)


def test_a_cell_across_the_target_s_seam_keeps_its_mean_within_bounds():
    coarse = globe(np.arange(-35.0, 40, 10), np.arange(0.0, 360, 10)).clip(1)
    target = xrbk.grid(lon=(0, 360), lat=(-40, 40), spacing=2.5)
    out = coarse.rbk.krige(target, bounds=(1, None), **CELL).t.roll(lon=2).values
    area = np.cos(np.radians(target.lat.values)).reshape(8, 4, 1, 1)
    back = (out.reshape(8, 4, 36, 4) * area).sum(axis=(1, 3)) / (4 * area.sum(axis=1)[..., 0])
    np.testing.assert_allclose(back, coarse, atol=1e-5)
    twice = coarse.rbk.krige(globe(target.lat.values, np.arange(361.0)), bounds=(1, None), **CELL).t
    np.testing.assert_allclose(twice[:, 0], twice[:, -1], atol=1e-6)


def test_robust_and_season_are_not_ignored(terrain):
    noise = np.random.default_rng(0).normal(0, 0.05, (9, 15, 22))
    days = (means(terrain, 8) + xr.DataArray(noise, dims=("time", "y", "x"))).rename("t")
    days = days.assign_coords(time=np.arange(9.0))
    spoilt = days.copy()
    spoilt[5, 7, 4] = -30
    out = spoilt.rbk.krige(days.isel(time=0, drop=True), time="time", robust=True, **CELL)
    assert abs(out.t - days).max() < 0.5
    with pytest.warns(xrbk.XrbkWarning, match="season= serves only"):
        days.rbk.fit(time="time", season=3, **CELL)
