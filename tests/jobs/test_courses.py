"""A grid model between and beyond its dates, its smooth course, and today's map alone."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from helpers import assert_same_maps, rough

import xrbk
from xrbk.chain import timeline
from xrbk.components.grid import stacks
from xrbk.raster.course import Course

NOISE = 0.3
SHAPE = (14, 18)


def growth(times):
    """The true course: each pixel greens up on a day of its own."""
    days = ((times - np.datetime64("2021-03-01")) / np.timedelta64(1, "D")).to_numpy()
    values = 4 / (1 + np.exp((70 + 15 * rough(SHAPE) - days[:, None, None]) / 18))
    coords = {"time": times, "y": np.arange(SHAPE[0]) * 30.0, "x": np.arange(SHAPE[1]) * 30.0}
    return xr.DataArray(values + rough(SHAPE, 1), coords, name="t")


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    dates = pd.date_range("2021-03-01", periods=160)[np.sort(rng.choice(160, 32, replace=False))]
    truth = growth(dates)
    haze = rng.normal(0, NOISE / 2**0.5, (32, 1, 1)) + rng.normal(0, NOISE / 2**0.5, truth.shape)
    return (truth + haze).where(np.array([rough(SHAPE, 2 + date) for date in range(32)]) < 0.7)


@pytest.fixture(scope="module")
def model(data):
    return data.rbk.fit(time="time", smooth=True)


def every(step):
    return pd.date_range("2021-03-15", "2021-07-25", freq=step)


def test_the_weights_are_those_of_dense_kriging():
    times = np.array([0.0, 2, 3, 7, 11, 12])
    course = Course(length=10.0, sill=20.0, season_share=0.3, period=8.0, noise=1.0)

    def covariance(lag):
        matern = (1 + abs(lag) / 10) * np.exp(-abs(lag) / 10)
        return 20 * (0.7 * matern + 0.3 * np.exp(np.cos(2 * np.pi * lag / 8) - 1))

    shares = np.array([1, 0.25, 1, 1, 0.04, 1])
    system = np.ones((7, 7))
    system[:6, :6] = covariance(times[:, None] - times) + np.diag([1, 4, 1, 1, 25, 1])
    system[6, 6] = 0
    right_side = np.append(covariance(times - 5.0), 1)
    expected = np.linalg.solve(system, right_side)
    weights, variance = course.weights(times, shares, np.array([5.0]))
    np.testing.assert_allclose(weights[0], expected[:6], atol=1e-3)
    assert variance[0] == pytest.approx(20 - expected @ right_side, rel=1e-3)


def test_the_course_is_smooth_true_and_covered(model):
    out = model.predict(every("3D")).compute()
    scores = xrbk.score(growth(every("3D")), out.t, out.t_se)
    assert scores.rmse < 0.6 * NOISE
    assert 0.88 < scores.coverage < 0.9995
    assert abs(out.t.diff("time", 2)).max() < 0.1
    assert out.attrs["date_noise"] == pytest.approx(NOISE, rel=0.35)
    assert "smoothed over about" in repr(model)


@pytest.mark.parametrize("most_dates", [120, 10])
def test_the_course_does_not_depend_on_the_calendar(model, most_dates, monkeypatch):
    whole = model.predict(every("10D")).compute()
    monkeypatch.setattr(timeline, "_MOST_DATES", most_dates)
    monkeypatch.setattr(timeline, "_STRETCH_DATES", 8)
    monkeypatch.setattr(timeline, "_OVERLAP_DATES", 10)
    coarse = model.predict(every("10D")).compute()
    assert_same_maps(model.predict(every("2D")[::-1]).sel(time=coarse.time), coarse, 1e-4)
    assert (abs(coarse.t - whole.t) / whole.t_se).max() < 0.3


def test_only_the_course_leaves_the_observed_values_and_the_dates_noise_out(data, model):
    plain = data.rbk.fit(time="time", params=model.params)
    np.testing.assert_allclose(plain.predict(data.time).t.where(data.notnull()), data, atol=1e-5)
    assert (model.predict(data.time).t - data).std() > 0.6 * NOISE
    noon = data.time[10:12] + np.timedelta64(12, "h")
    with_noise, course = plain.predict(noon), model.predict(noon)
    np.testing.assert_allclose(with_noise.t, course.t, atol=1e-5)
    added = np.sqrt((with_noise.t_se**2 - course.t_se**2).mean())
    assert added == pytest.approx(course.attrs["date_noise"], rel=0.2)


def test_errors_grow_beyond_the_data(data, model):
    out = model.predict(data.time.values[-1] + np.array([0, 10, 40, 160], "m8[D]")).compute()
    assert (out.t_se.diff("time") > 0).all()
    assert out.t_se[-1].mean() > 0.7 * data.std("time").mean()
    assert abs(out.t - data.mean()).max() < 6
    assert out.t_se.max() < np.ptp(data.fillna(data.mean()).values)


def test_bands_bounds_outliers_and_other_calendars(data, model):
    spoilt = data.copy()
    spoilt[16, 3:9, 4:10] = -20
    bands = xr.concat([spoilt, 10 * spoilt], "band").convert_calendar("noleap", use_cftime=True)
    wanted = bands.time[15:18]
    options = {"time": "time", "smooth": True, "robust": True, "bounds": (None, 25)}
    with pytest.warns(xrbk.XrbkWarning, match="beyond bounds"):
        out = bands.rbk.krige(wanted, **options).compute()
    clean = model.predict(data.time[15:18]).t.values
    assert abs(out.t[0] - clean).max() < 0.5
    assert 24 < out.t[1].max() <= 25
    assert out.attrs["date_noise"][1] > 5 * out.attrs["date_noise"][0]


def test_a_season_carries_the_course_over_a_lost_summer():
    dates = pd.date_range("2018", periods=70, freq="16D")
    wave = 3 * np.cos(2 * np.pi * (dates.dayofyear.to_numpy() - 200) / 365)[:, None, None]
    noise = np.random.default_rng(0).normal(0, 0.2, (70, *SHAPE))
    truth = growth(dates).copy(data=wave + rough(SHAPE) + noise)
    is_lost = (dates > "2019-03-15") & (dates < "2019-11-15")
    errors = []
    for season in (None, False):
        out = truth[~is_lost].rbk.krige(dates[is_lost], time="time", smooth=True, season=season)
        errors.append(float(abs(out.t - truth[is_lost]).mean()))
    assert errors[0] < min(0.5, 0.6 * errors[1])


def test_a_smooth_model_is_saved_selected_drawn_and_averaged(data, model, tmp_path):
    expected = model.predict(data.time[5]).compute()
    model.isel(time=[5]).save(tmp_path / "one")
    again = xrbk.load(tmp_path / "one")
    assert again.params == model.params
    np.testing.assert_allclose(again.predict(data[0].drop_vars("time")).t[0], expected.t, atol=1e-5)
    target = growth(every("40D"))
    spread = model.simulate(target, draws=200).t.std("draw")
    assert float((spread / model.predict(target).t_se).mean()) == pytest.approx(1, abs=0.1)
    means = model.average(target)
    assert (abs(means.t.squeeze() - target.mean(["y", "x"])) < 3 * means.t_se.squeeze()).all()


def test_today_alone_is_computed_and_appended(data, model, tmp_path, monkeypatch):
    whole = data.rbk.fill(time="time", params=model.params).compute()
    computed = []
    fill_window = stacks._fill_window

    def counting(method, *arguments):
        computed.extend(method.run.filled)
        return fill_window(method, *arguments)

    monkeypatch.setattr(stacks, "_fill_window", counting)
    options = {"time": "time", "params": model.params, "append_dim": "time"}
    for end in (31, 32):
        data[:end].rbk.krige(data.time[end - 1 : end], tmp_path / "daily.zarr", **options)
    assert computed == [30, 31]
    archive = xr.open_zarr(tmp_path / "daily.zarr")
    assert archive.time.equals(data.time[30:])
    assert (abs(archive.t - whole.t)[1] <= 1.5 * whole.t_se[31] + 1e-5).all()


def test_a_course_has_no_steps_where_the_data_have(data):
    hours = data.time.values[10] + np.array([0, 8, 16], "m8[h]")
    out = data.rbk.krige(hours, time="time", step="1D", smooth=True).t.mean(["y", "x"])
    assert (out.diff("time") > 0).all()


def test_a_selection_of_dates_predicts_the_same_after_saving(data, model, tmp_path):
    selection = data.rbk.fit(time="time", params=model.params).isel(time=[0, 1, 2])
    selection.save(tmp_path / "some")
    later = data.time[6:7]
    assert_same_maps(xrbk.load(tmp_path / "some").predict(later), selection.predict(later), 1e-5)


def test_smooth_needs_time_and_is_not_for_fill(data):
    with pytest.raises(ValueError, match="Pass time="):
        data.rbk.fit(smooth=True)
    with pytest.raises(ValueError, match="fit and krige"):
        data.rbk.fill(time="time", smooth=True)
