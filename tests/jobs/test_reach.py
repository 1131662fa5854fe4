"""where= and max_distance= on maps at a target."""

import numpy as np
import pytest
import xarray as xr
from helpers import BASIS, FIXED, stations
from scipy.spatial import cKDTree

import xrbk
from xrbk.field.outputs import Field

GRID = xrbk.grid(x=(0, 12), y=(7, 0), spacing=0.25)
DATA = stations(60).pipe(lambda data: data.isel(station=(data.x < 5).values))[["t"]]


def distance_to(data):
    x, y = np.meshgrid(GRID.x, GRID.y)
    return cKDTree(np.column_stack([data.x, data.y])).query(np.stack([x, y], -1))[0]


@pytest.mark.parametrize("data", [DATA, DATA.chunk(station=9)])
def test_krige_measures_to_the_observations(data, tmp_path):
    options = {"max_distance": 0.8, "where": GRID.y > 2, **FIXED}
    out = data.rbk.krige("t", GRID.assign(z=GRID.x * GRID.y).chunk(x=10), tmp_path, **options)
    wanted = (distance_to(DATA) <= 0.8) & (GRID.y > 2).values[:, None]
    whole = DATA.rbk.krige("t", GRID, **FIXED)
    for name in ("t", "t_se"):
        np.testing.assert_allclose(out[name], np.where(wanted, whole[name], np.nan))


def test_a_saved_batch_measures_each_slice_to_its_own(tmp_path):
    north = (DATA.y > 3).values
    xr.concat([DATA.t, DATA.t.where(north)], "band").rbk.fit(**FIXED).save(tmp_path)
    out = xrbk.load(tmp_path).predict(GRID, max_distance=1)
    np.testing.assert_array_equal(out.t[1].notnull(), distance_to(DATA.isel(station=north)) <= 1)
    assert "the observations" in out.xrbk_max_distance


def test_a_model_from_sums_measures_to_its_cells_and_says_so():
    model = DATA.rbk.reduce("t", basis=BASIS).fit(params=FIXED["params"])
    out = model.predict(GRID, max_distance=1.5)
    assert "occupied cells" in out.xrbk_max_distance
    assert out.t.notnull().values[distance_to(DATA) <= 1.5].all()
    assert out.t.isnull().values[distance_to(DATA) > 2.3].all()
    with pytest.warns(xrbk.XrbkWarning, match="holds sums and not places"):
        model.predict(GRID, max_distance=0.3)


def test_chunks_that_are_left_out_are_not_predicted(monkeypatch, tmp_path):
    model, calls, real = DATA.rbk.fit("t", **FIXED), [], Field.normal
    monkeypatch.setattr(Field, "normal", lambda *given: calls.append(1) or real(*given))
    target = GRID.assign(land=(GRID.x < 2) & (GRID.y > -1)).chunk(x=10)
    assert (model.write(target, tmp_path, where="land").t.notnull() == target.land).all()
    assert len(calls) == 1


def test_a_table_in_time():
    table = stations().assign(day=("station", np.arange(300) % 3))
    out = table.rbk.krige("t", table, time="day", step=1, basis=BASIS, where=table.x > 4)
    assert (out.t.notnull() == (table.x > 4)).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"max_distance": -1}, "max_distance"),
        ({"where": "sea"}, "no variable 'sea'"),
        ({"where": GRID.x[1:] > 1}, "other coordinates"),
    ],
)
def test_bad_limits(options, message):
    with pytest.raises(ValueError, match=message):
        DATA.rbk.krige("t", GRID, **options)


def test_results_can_be_assigned_to_their_table():
    table = stations().to_dataframe().to_xarray()
    table["kriged"] = table.rbk.krige("t", table, **FIXED).t
    table["z"] = table.rbk.fit("t", **FIXED).residuals(table).t_z
    table["filled"] = table.rbk.fill("t", **FIXED).t
    assert table.kriged.notnull().all()


def test_a_scalar_site_does_not_hide_the_coordinates():
    with_site = DATA.assign_coords(longitude=7.0, latitude=50.0)
    xr.testing.assert_equal(
        with_site.rbk.krige("t", GRID, **FIXED).t, DATA.rbk.krige("t", GRID, **FIXED).t
    )


def test_dropped_rows_of_lazy_data_are_not_measured_to():
    north = (DATA.y > 3).values
    data = DATA.assign(w=("station", north * 1.0)).chunk(station=9)
    out = data.rbk.krige("t", GRID, weights="w", max_distance=1, **FIXED)
    np.testing.assert_array_equal(out.t.notnull(), distance_to(DATA.isel(station=north)) <= 1)


def test_a_date_has_one_reach_whichever_others_are_asked_for():
    data = stations()
    days = xr.concat([data.t, data.t.where(data.y > 3) + 1, data.t - 1], "time")
    model = days.assign_coords(time=[0, 1, 2]).rbk.fit(time="time", basis=BASIS)
    is_near = model.predict(GRID, max_distance=1).t.notnull()
    for time in (1, [2, 1]):
        out = model.predict(GRID.assign_coords(time=time), max_distance=1)
        np.testing.assert_array_equal(out.t.notnull(), is_near.sel(time=time))
    assert model.predict(GRID.assign_coords(time=[3]), max_distance=1).t.count() == is_near[0].sum()
