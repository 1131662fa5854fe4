"""A model's series between its dates, and the slopes that a slice cannot learn by itself."""

import numpy as np
import pytest
import xarray as xr
from helpers import assert_same_maps, field

import xrbk

IN_TIME = {"time": "time", "detail": False, "anisotropy": False}


def network(times, count=30, seed=0):
    """Stations with a lasting pattern, and a little noise."""
    rng = np.random.default_rng(seed)
    x = rng.uniform(0, 12, count)
    y = rng.uniform(0, 7, count)
    values = field(x, y) + 0.1 * rng.normal(size=(len(times), count))
    coords = {"time": times, "x": ("station", x), "y": ("station", y)}
    return xr.Dataset({"t": (("time", "station"), values)}, coords)


def rms(values):
    return float(np.sqrt((values**2).mean()))


def driven(count=30):
    """Stations whose level follows a record that has no memory."""
    data = network(np.arange(14.0), count)
    data["air"] = ("time", np.random.default_rng(1).normal(280, 10, 14))
    return data.assign(t=data.t + 0.5 * data.air)


def test_other_years_lend_their_season_and_not_their_weather():
    rng = np.random.default_rng(0)
    times = np.sort(rng.choice(np.arange(0.0, 1095, 5), 70, replace=False))
    data = network(times, 14)
    weather = xr.DataArray(rng.normal(0, 0.3, len(times)), dims="time")
    data["t"] = data.t + np.sin(2 * np.pi * data.time / 365) + weather
    calendar = data[["x", "y"]].assign_coords(time=np.arange(2.5, 1095, 10))
    series = data.rbk.fit("t", season=365, **IN_TIME).predict(calendar).t.mean("station").compute()
    season = np.sin(2 * np.pi * calendar.time / 365)
    lines = data.t.mean("station").interp(time=calendar.time)
    assert rms(series.diff("time", 2)) < 0.4 * rms(lines.diff("time", 2))
    assert (series - season).std() < 0.2


@pytest.mark.parametrize("count", [6, 30])
def test_a_covariate_along_time_informs_a_missing_date(count, tmp_path):
    data = driven(count)
    model = data.drop_isel(time=[3, 9]).rbk.fit("t", covariates=["air"], **IN_TIME)
    maps = model.predict(data).compute()
    error = maps.t - data.t
    assert rms(error) < 0.15
    assert 0.6 < rms((error / maps.t_se)[[3, 9]]) < 1.4
    model.save(tmp_path / "model")
    assert_same_maps(xrbk.load(tmp_path / "model").predict(data), maps)


def test_it_does_so_from_the_sums_of_a_table_too():
    data = driven()
    table = data.drop_isel(time=3).stack(row=["time", "station"]).reset_index("row")
    sums = table.rbk.reduce("t", time="time", step=1, covariates=["air"])
    missing = data.isel(time=3)
    assert abs((sums.fit().predict(missing).t - missing.t).mean()) < 0.1


def test_a_covariate_or_a_season_without_effect_is_named():
    data = driven().isel(time=slice(3))
    with pytest.warns(xrbk.XrbkWarning, match="'air' has no effect"):
        data.rbk.fit("t", covariates=["air"], **IN_TIME)
    with pytest.warns(xrbk.XrbkWarning, match="season=1.5 has no effect"):
        network(np.arange(3.0)).rbk.fit("t", season=1.5, **IN_TIME)
    with pytest.raises(ValueError, match="'air' does not vary"):
        data.assign(air=0 * data.air + 3).rbk.fit("t", covariates=["air"], **IN_TIME)


@pytest.mark.parametrize("hidden", ["clay", "sand"])
def test_a_class_that_a_slice_never_saw(hidden, tmp_path):
    data = network(np.arange(6.0), 45)
    data["soil"] = ("station", np.resize(["clay", "loam", "sand"], 45))
    data["t"] = data.t + np.resize([0.0, 5.0, -7.0], 45)
    is_hidden = (data.time == 2) & (data.soil == hidden)
    seen = data.assign(t=data.t.where(~is_hidden))
    with pytest.warns(xrbk.XrbkWarning, match=f"{{'time': 2}}, and lacks '{hidden}'"):
        seen.rbk.reduce("t", covariates=["soil"])

    seen.rbk.fit("t", covariates=["soil"], **IN_TIME).save(tmp_path / "model")
    maps = xrbk.load(tmp_path / "model").predict(data).compute()
    error = (maps.t - data.t).where(is_hidden)
    assert rms(error) < 0.25
    assert 0.4 < rms(error / maps.t_se) < 1.5
