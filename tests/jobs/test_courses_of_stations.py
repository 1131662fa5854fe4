"""The smooth course of a model with a basis: of stations, and of places that change."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from helpers import assert_same_maps

import xrbk

NOISE = 0.3
DATES = pd.date_range("2021-03-01", periods=20, freq="6D")
BASIS = xrbk.Basis.triangular(x=(-1, 11), y=(-1, 8), spacing=4.0)
QUICK = {"basis": BASIS, "anisotropy": False, "detail": False}
SMOOTH = {"time": "time", "smooth": True}


def network(times, seed=0):
    """The true course at some stations: the east warms later, and high ground is colder."""
    x, y, height = np.random.default_rng(seed).uniform(0, [10, 7, 1], (30, 3)).T
    days = ((times - DATES[0]) / np.timedelta64(1, "D")).to_numpy()[:, None]
    values = 10 + 4 / (1 + np.exp((40 + 3 * x - days) / 15)) + np.sin(y / 3) - 2 * height
    coords = {"time": times, "x": ("station", x), "y": ("station", y)}
    return xr.Dataset({"t": (("time", "station"), values), "height": ("station", height)}, coords)


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(1)
    truth = network(DATES)
    weather = rng.normal(0, NOISE / 2**0.5, (20, 1)) + rng.normal(0, NOISE / 2**0.5, (20, 30))
    return truth.assign(t=(truth.t + weather).where(rng.random((20, 30)) < 0.85))


@pytest.fixture(scope="module")
def model(data):
    return data.rbk.fit("t", covariates="height", **SMOOTH, **QUICK)


def test_the_course_is_smooth_true_and_covered_at_old_and_new_stations(model):
    times = pd.date_range("2021-03-10", "2021-06-15", freq="3D")
    truth = xr.concat([network(times), network(times, seed=2)], "station", data_vars="minimal")
    out = model.predict(truth, quantiles=[0.975]).compute()
    scores = xrbk.score(truth.t, out.t, out.t_se)
    assert scores.rmse < 0.6 * NOISE
    assert scores.coverage > 0.88
    assert out.t_se.mean() < 0.8 * NOISE
    assert abs(out.t.diff("time", 2)).max() < 0.1
    np.testing.assert_allclose(out.t_quantile[0], out.t + 1.96 * out.t_se, rtol=1e-4)
    assert out.attrs["date_noise"] == pytest.approx(NOISE, rel=0.35)
    assert "course: smooth= was given" in out.attrs["xrbk_route"]
    assert "smoothed over about" in repr(model)


def test_a_selection_keeps_its_course_and_the_whole_is_saved(data, model, tmp_path):
    expected = model.predict(DATES[5:6]).compute()
    places = data.drop_dims("time")
    np.testing.assert_allclose(model.isel(time=5).predict(places).t, expected.t[0], atol=1e-5)
    with pytest.raises(ValueError, match="Save the whole model"):
        model.isel(time=[5]).save(tmp_path / "model")
    model.save(tmp_path / "model")
    again = xrbk.load(tmp_path / "model")
    assert again.params == model.params
    written = again.write(DATES[5:6], tmp_path / "map.zarr")
    assert_same_maps(written, expected, 1e-5)
    assert written.attrs["date_noise"] == expected.attrs["date_noise"]


def test_params_bring_the_smoothness(data, model):
    options = {"covariates": "height", "params": model.params, "detail": False}
    shorter = data.isel(time=slice(6)).rbk.fit("t", **SMOOTH, **options)
    assert shorter.params._courses == model.params._courses != ()


def test_bands_a_transform_bounds_and_an_outlier(data):
    spoilt = data.isel(time=slice(10)).copy(deep=True)
    spoilt.t[5, :2] = 60
    spoilt["t"] = xr.concat([spoilt.t, spoilt.t**2 / 10], "band").transpose("time", "band", ...)
    options = {"transform": "log", "robust": True, "bounds": (9, None), "covariates": "height"}
    with pytest.warns(xrbk.XrbkWarning, match="beyond bounds"):
        model = spoilt.rbk.fit("t", **SMOOTH, **QUICK, **options)
    out = model.predict(DATES[5:6]).compute()
    truth = network(DATES[5:6]).t
    assert abs(out.t[:, 0] - truth).max() < 0.6
    assert out.t.min() >= 9
    first_noise, second_noise = out.attrs["date_noise"]
    assert first_noise == pytest.approx(NOISE / 10, rel=0.4)
    assert second_noise == pytest.approx(2 * first_noise, rel=0.05)
    np.testing.assert_allclose(model.isel(band=1).predict(DATES[5:6]).t, out.t[:, 1], rtol=1e-5)


def test_a_table_whose_places_change_has_a_course_too():
    days = [network(DATES[[date]], seed=date).isel(time=0) for date in range(12)]
    table = xr.concat(days, "station", coords="all")
    # Twelve random numbers can look like a course by chance, so the dates' noise alternates.
    table["t"] += np.repeat(NOISE * (-1) ** np.arange(12), 30)
    target = network(DATES[2:10], seed=20)
    out = table.rbk.krige("t", target, step="6D", covariates="height", **SMOOTH, **QUICK)
    assert xrbk.score(target.t, out.t, out.t_se).rmse < 0.6 * NOISE


def test_what_the_course_cannot_give_is_refused(data, model):
    with pytest.raises(ValueError, match="smooth each draw"):
        model.simulate(DATES[:1])
    with pytest.raises(ValueError, match="Take the mean"):
        model.average(DATES[:1])
    with pytest.raises(ValueError, match="no parts="):
        model.predict(DATES[:1], parts=True)
    growing = data.assign(height=data.height * xr.DataArray(np.arange(20), dims="time"))
    with pytest.raises(ValueError, match="target's 'height' changes with time"):
        model.predict(growing)
    with pytest.raises(ValueError, match="'height' changes with time"):
        growing.rbk.fit("t", covariates="height", **SMOOTH)
