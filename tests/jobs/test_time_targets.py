"""A target that has only times means the data's own grid or stations at those times."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from helpers import BASIS, cells, field

import xrbk
from xrbk.chain import fixed_places
from xrbk.io.reading.crs import WGS84
from xrbk.jobs import saved_places

DATES = pd.date_range("2021-03-01", periods=10)
DAY = np.timedelta64(1, "D")
IN_TIME = {"time": "time", "basis": BASIS}


def network(times=DATES, count=40):
    """Return named stations as (station, time), whose field drifts from day to day."""
    rng = np.random.default_rng(0)
    x = rng.uniform(0, 12, count)
    y = rng.uniform(0, 7, count)
    height = rng.normal(50, 10, count)
    wind = rng.normal(size=(count, len(times)))
    drift = field(x[:, None] + 0.3 * np.arange(len(times)), y[:, None])
    values = drift - 0.05 * height[:, None] + 0.1 * rng.normal(size=wind.shape)
    variables = {
        "t": (("station", "time"), values),
        "wind": (("station", "time"), wind),
        "height": ("station", height, {"units": "m"}),
        "cover": ("station", rng.choice(["grass", "wood"], count)),
    }
    names = [f"S{number}" for number in range(count)]
    labels = {"x": ("station", x), "y": ("station", y), "station": names, "time": times, "z": 2.0}
    return xr.Dataset(variables, labels)


def stack(times=DATES[:6]):
    """Return cloudy images as (time, lon, lat), with a CRS."""
    rng = np.random.default_rng(1)
    lon = np.linspace(0, 2.3, 24)
    lat = np.linspace(1.5, 0, 16)
    days = np.arange(len(times))[:, None, None]
    values = field(5 * lon[:, None] + 0.2 * days, 5 * lat)
    values[rng.random(values.shape) < 0.3] = np.nan
    labels = {"time": times, "lon": lon, "lat": lat, "crs": ((), 0, WGS84)}
    return xr.Dataset({"t": (("time", "lon", "lat"), values, {"grid_mapping": "crs"})}, labels)


@pytest.fixture(scope="module")
def model():
    return network().rbk.fit("t", covariates=["height", "cover"], **IN_TIME)


@pytest.fixture(scope="module")
def grid_model():
    return stack().rbk.fit("t", time="time", detail="pyramid")


def test_times_alone_equal_the_full_target_in_the_datas_order(model):
    times = pd.date_range("2021-03-09", periods=3, freq="36h")
    full = network().drop_dims("time").assign_coords(time=times)
    expected = model.predict(full).transpose("station", "time")
    xr.testing.assert_identical(model.predict(times), expected)
    assert model.simulate(times, seed=0).t.dims == ("draw", "station", "time")
    xr.testing.assert_identical(model.average(times), model.average(full))


def test_every_form_of_times_is_taken(model):
    last = network().time[-1:]
    tomorrow = DATES[-1] + DAY
    forms = [
        last + DAY,
        xr.Dataset(coords={"time": [tomorrow]}),
        xr.DataArray([tomorrow]),
        pd.DatetimeIndex([tomorrow]).tz_localize("UTC"),
        pd.Series([tomorrow]),
        last.values + DAY,
        [tomorrow.date()],
        ["2021-03-11"],
    ]
    for form in forms:
        result = model.predict(form)
        assert result.t.shape == (40, 1)
        assert result.time.values[0] == tomorrow
    for scalar in (last[0] + DAY, tomorrow, "2021-03-11"):
        result = model.predict(scalar)
        assert result.t.dims == ("station",)
        assert result.time.values == tomorrow


def test_errors_grow_beyond_the_data(model):
    times = DATES[-1] + DAY * np.array([0, 1, 3, 10, 100])
    errors = model.predict(times).t_se.mean("station").values
    assert (np.diff(errors) > 0).all()


@pytest.mark.parametrize(
    ("times", "asked"),
    [
        (xr.date_range("2021-02-25", periods=6, calendar="360_day"), ["2021-02-30"]),
        (np.arange(6.0), [5]),
    ],
)
def test_other_calendars_and_numbers(times, asked, grid_model):
    data = stack(times)
    for target in (asked, data.indexes["time"][-1:]):
        result = data.rbk.krige("t", target, time="time", params=grid_model.params)
        assert result.time.equals(data.time[-1:])


def test_an_even_grid_takes_the_grid_model_and_appends_today(grid_model, tmp_path):
    data = stack().chunk(time=1, lon=12).assign(u=lambda data: 2 * data.t, sea=stack().lon < 1)
    options = {"time": "time", "params": grid_model.params, "where": "sea", "append_dim": "time"}
    data.rbk.krige(["t", "u"], data.time[-2:-1], tmp_path / "maps", **options)
    archive = data.rbk.krige(["t", "u"], data.time[-1], tmp_path / "maps", **options)
    assert archive.u.dims == data.t.dims
    assert archive.u.chunks == ((1, 1), (12, 12), (16,))
    assert archive.t.attrs["grid_mapping"] == "crs"
    expected = grid_model.predict(data.time[-2:]).t.where(data.sea)
    np.testing.assert_allclose(archive.t, expected, atol=1e-3)

    later = stack().rbk.krige("t", DATES[-1:], time="time")
    assert later.xrbk_route.startswith("pyramid")
    assert later.t.notnull().all()


def test_granules_show_their_pass(grid_model):
    times = DATES[:6].insert(3, DATES[2] + pd.Timedelta("20s"))
    data = stack(times)
    mask = data.t.notnull() | True
    result = data.rbk.krige("t", data.time, time="time", params=grid_model.params, where=mask)
    assert result.time.equals(data.time)
    np.testing.assert_array_equal(result.t[2], result.t[3])


def test_a_covariate_that_varies_in_time():
    data = network()
    data["height"] = data.height.broadcast_like(data.t)
    model = data.rbk.fit("t", covariates=["wind", "height"], **IN_TIME)
    own = model.predict(data.time[[4, 2]])
    xr.testing.assert_equal(own, model.predict(data.isel(time=[4, 2])).transpose(*own.t.dims))
    later = DATES[-1:] + DAY
    with pytest.raises(ValueError, match="'wind' varies in time"):
        model.predict(later)
    forecast = xr.Dataset({"wind": (("time", "station"), np.ones((1, 40)))}, {"time": later})
    assert model.predict(forecast).t.notnull().all()


def test_a_saved_model_keeps_its_places(model, grid_model, tmp_path, monkeypatch):
    monkeypatch.setattr(saved_places, "SMALL_VARIABLE", 40)
    for name, fitted in {"stations": model, "grid": grid_model}.items():
        fitted.save(tmp_path / name)
        opened = xrbk.load(tmp_path / name)
        xr.testing.assert_identical(opened.predict(DATES[1:2]), fitted.predict(DATES[1:2]))


def test_bands_and_a_large_covariate_stay_lazy(tmp_path, monkeypatch):
    for module in (fixed_places, saved_places):
        monkeypatch.setattr(module, "SMALL_VARIABLE", 100)
    data = xr.concat([stack(), -stack()], pd.Index(["red", "blue"], name="band"))
    relief = np.random.default_rng(2).normal(size=(2, 24, 16))
    data = data.assign(relief=(("band", "lon", "lat"), relief)).chunk(lon=12)
    data.rbk.fit("t", time="time", detail="pyramid", covariates=["relief"]).save(tmp_path / "m")
    model = xrbk.load(tmp_path / "m")
    assert model._fit.fixed_places.data.relief.chunks
    both = model.predict(DATES[2:3], max_distance=50)
    blue = model.sel(band="blue").predict(DATES[2:3], max_distance=50)
    xr.testing.assert_equal(blue, both.sel(band="blue"))
    xr.testing.assert_equal(both, model.predict(data.isel(time=[2]), max_distance=50))


def test_a_table_needs_a_domain_and_stations_in_steps_do_not(model):
    table = network().stack(row=("station", "time")).reset_index("row")
    options = {"step": "2D", "params": model.params, **IN_TIME}
    with pytest.raises(ValueError, match="domain="):
        table.rbk.krige("t", DATES[:1], **options)
    grid = cells().drop_vars("height")
    on_grid = table.rbk.krige("t", DATES[:1], domain=grid, time="time", step="2D")
    assert on_grid.t.dims == ("time", "y", "x")
    assert network().rbk.krige("t", DATES[:1], **options).t.dims == ("station", "time")


def test_models_without_places_refuse(model, grid_model):
    with pytest.raises(ValueError, match="holds no fixed places"):
        xrbk.Model(replace(model._fit, fixed_places=None)).predict(DATES)
    with pytest.raises(ValueError, match="needs a fit with time="):
        network().rbk.krige("t", DATES, basis=BASIS)
    with pytest.raises(ValueError, match="no coordinates that are known"):
        model.predict(xr.Dataset({"east": ("site", [1.0])}, {"time": DATES}))
    nodes_alone = xrbk.Model(replace(grid_model._fit, fixed_places=None))
    assert nodes_alone.predict(DATES[:1]).t.shape == (1, 16, 24)
