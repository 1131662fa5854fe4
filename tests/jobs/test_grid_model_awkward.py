"""The grid model on small and awkward inputs."""

import numpy as np
import pytest
import xarray as xr

import xrbk
from xrbk.components.grid import layout

GRID = xr.Dataset(coords={"y": 390 - 10.0 * np.arange(40), "x": 10.0 * np.arange(60)})
PYRAMID = {"detail": "pyramid", "domain": GRID}


def truth(x, y):
    return 10 + 3 * np.sin(x / 130) * np.cos(y / 90)


def points(count=1000):
    rng = np.random.default_rng(0)
    x, y = rng.uniform((0, 0), (590, 390), (count, 2)).T
    values = truth(x, y) + rng.normal(0, 0.05, count)
    return xr.Dataset({"t": ("i", values)}, {"x": ("i", x), "y": ("i", y)})


@pytest.fixture(scope="module")
def model():
    return points().rbk.fit("t", **PYRAMID)


@pytest.fixture(scope="module")
def days():
    return xr.concat([points() * np.nan, points()], "day")


@pytest.fixture(scope="module")
def batch(days, model):
    with pytest.warns(xrbk.XrbkWarning, match="1 of the 2 slices"):
        return days.rbk.fit("t", domain=GRID, params=model.params)


@pytest.mark.parametrize(("step", "radius"), [(10, 80), (1.5, 20), (1.5, 150)])
def test_a_lake_without_data_gets_their_mean_and_spread(step, radius, model, monkeypatch):
    monkeypatch.setattr(layout, "_CORE", 128)  # the finer grid takes several windows
    grid = xrbk.grid(x=(0, 590), y=(0, 390), spacing=step)
    from_middle = np.hypot(grid.x - 300, grid.y - 200)
    shore = abs(from_middle - radius) < 12
    data = points().where(lambda d: np.hypot(d.x - 300, d.y - 200) > radius + 15, drop=True)
    out = data.rbk.krige("t", grid, barrier=shore, params=model.params).compute()
    lake = out.where(from_middle < radius - 12)
    assert abs(lake.t - data.t.mean()).max() < 0.3
    assert lake.t_se.min() > data.t.std()
    assert abs(out.t - truth(out.x, out.y)).where(from_middle > radius).mean() < 0.1


def test_the_warning_of_average_names_the_barrier(model):
    land = abs(GRID.x - 300) + 0 * GRID.y < 15
    walled = points().rbk.fit("t", domain=GRID, barrier=land, params=model.params)
    with pytest.warns(xrbk.XrbkWarning, match="on a barrier"):
        walled.average(GRID)


def test_points_in_one_cell_are_no_constant_field():
    data = points().assign_coords(x=lambda d: 101 + d.x / 100, y=lambda d: 101 + d.y / 100)
    with pytest.raises(ValueError, match="in one cell"):
        data.rbk.fit("t", **PYRAMID)


@pytest.mark.parametrize("count", [8, 20])
def test_unrehearsed_errors_are_of_the_datas_size(count):
    out = points(count).rbk.krige("t", GRID, detail="pyramid").compute()
    assert (abs(out.t - truth(out.x, out.y)) < 1.96 * out.t_se).mean() > 0.7


def test_far_from_one_track_the_error_is_of_the_datas_size():
    track = points().assign_coords(y=lambda d: 0 * d.y + 200).assign(t=lambda d: truth(d.x, d.y))
    out = track.rbk.krige("t", GRID, detail="pyramid")
    assert out.t_se.sel(y=0).min() > track.t.std() / 2


def test_constant_values_keep_their_stated_error():
    flat = points().assign(t=lambda d: 0 * d.t + 3)
    np.testing.assert_allclose(flat.rbk.krige("t", GRID, error=0.5, detail="pyramid").t_se, 0.5)


def test_missing_coordinates_do_not_hide_places_outside(model):
    places = xr.Dataset(coords={"x": ("i", [5, np.nan, 5000]), "y": ("i", [5, 5, 5])})
    model.predict(places.isel(i=[0, 1]))  # without a warning
    with pytest.warns(xrbk.XrbkWarning, match="outside the model's grid"):
        model.predict(places)


def test_max_distance_with_an_empty_slice(batch, model):
    out = batch.predict(GRID, max_distance=12).compute()
    assert out.t.isel(day=0).isnull().all()
    assert out.t.count() == model.predict(GRID, max_distance=12).t.count()


@pytest.mark.filterwarnings("ignore::xrbk.XrbkWarning")
def test_max_distance_with_an_empty_slice_of_sums(days):
    out = days.rbk.reduce("t", max_rank=50).fit().predict(GRID, max_distance=100).compute()
    assert out.t.isel(day=0).isnull().all()
    assert out.t.isel(day=1).notnull().all()


def test_the_variogram_of_an_empty_slice_is_refused(batch, days):
    with pytest.raises(ValueError, match="enough values"):
        batch.isel(day=0).variogram(days.isel(day=0))


def test_only_fill_takes_the_inputs_type(model):
    with pytest.raises(ValueError, match="only for fill"):
        model.predict(GRID, dtype="same")
