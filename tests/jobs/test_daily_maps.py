"""Points with ``time=`` take the grid model, and get a map for each step."""

import numpy as np
import pytest
import xarray as xr

import xrbk
from xrbk.chain.observations import read
from xrbk.chain.query import Query
from xrbk.chain.settings import Settings
from xrbk.components.grid import rehearsing_points, rehearsing_steps, runs, step_background
from xrbk.jobs.plan import plan
from xrbk.raster.cell_sums import CellSums

GRID = xr.Dataset(coords={"y": np.arange(29.0), "x": np.arange(45.0)})
DAILY = {"time": "day", "step": 1, "error": 0.1}
DAYS = 7
EMPTY_DAY = 4


def field(x, y, day):
    """Return a lasting pattern, with a wave that drifts over it and a level that rises."""
    return np.sin(x / 2.5) * np.cos(y / 2) + 0.5 * np.sin(x / 9 + y / 11 + day / 3) + 0.3 * day


def soundings(seed=0, count=2800):
    """Return a table in which each day misses a band of its own, and one has no values."""
    rng = np.random.default_rng(seed)
    x, y, day = rng.uniform(0, (44, 28, DAYS), (count, 3)).T
    t = field(x, y, day // 1) + rng.normal(0, 0.1, count)
    t[(day // 1 == EMPTY_DAY) | (abs(x - 13 * (day // 1) % 44) < 6)] = np.nan
    return xr.Dataset({"t": ("i", t)}, {"x": ("i", x), "y": ("i", y), "day": ("i", day)})


def misses(maps):
    return maps.t - field(maps.x, maps.y, maps.day)


def rmse(maps):
    return float(np.sqrt((misses(maps) ** 2).mean(skipna=False)))


def coverage(maps):
    return float((abs(misses(maps)) < 1.96 * maps.t_se).mean())


@pytest.fixture(scope="module", autouse=True)
def small_rehearsals():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(rehearsing_points, "_WINDOW_COUNTS", (3, 3))
        patch.setattr(rehearsing_steps, "_LEAST_TRIALS", 5)
        yield


@pytest.fixture(scope="module")
def model():
    return soundings().rbk.fit("t", detail="pyramid", domain=GRID, **DAILY)


@pytest.fixture(scope="module")
def maps(model):
    return model.predict(GRID).compute()


def test_sums_less_a_field_are_those_of_the_residuals():
    rng = np.random.default_rng(0)
    points = rng.uniform((0, 0, -1, -1, 1, 1), (3, 5, 1, 1, 2, 2), (60, 6))
    rows, columns = np.indices((4, 6))
    residuals = points.copy()
    residuals[:, 2] -= 2 + points[:, 0] * points[:, 1]
    sums, expected = (CellSums.of([(table, 0, 0)], [], (3, 5), 2) for table in (points, residuals))
    np.testing.assert_allclose(sums.less(2 + rows * columns).records, expected.records, atol=1e-10)


def test_the_other_steps_fill_a_steps_gaps(maps):
    assert maps.t.dims == ("day", "y", "x")
    table = soundings()
    day = table.isel(i=table.day // 1 == 2).drop_vars("day")
    alone = day.rbk.krige("t", GRID, detail="pyramid", error=0.1).assign_coords(day=2)
    assert rmse(maps.sel(day=2)) < 0.5 * rmse(alone)
    assert 0.9 < coverage(maps) < 0.995


def test_a_step_without_values_has_a_map_with_larger_errors(maps):
    empty = maps.sel(day=EMPTY_DAY)
    assert rmse(empty) < 0.2
    assert coverage(empty) > 0.9
    assert maps.t_se.median() < empty.t_se.median() < 0.4


def test_a_targets_time_falls_in_its_step_also_after_saving(model, maps, tmp_path):
    model.save(tmp_path / "model")
    loaded = xrbk.load(tmp_path / "model")
    track = xr.Dataset(coords={"x": ("i", [3, 30]), "y": ("i", [5, 9]), "day": ("i", [5.7, 1.2])})
    expected = maps.t.sel(x=track.x, y=track.y, day=track.day // 1)
    np.testing.assert_allclose(loaded.predict(track).t, expected, atol=1e-5)
    later = loaded.predict(GRID.assign_coords(day=[DAYS, DAYS + 5])).compute()
    assert coverage(later.isel(day=0)) > 0.8
    assert (later.t_se.diff("day") > 0).all()


def test_added_statistics_and_params_give_the_same_maps(model, maps):
    table = soundings()
    halves = [table.isel(i=slice(start, None, 2)) for start in (0, 1)]
    total = sum(half.rbk.reduce("t", detail="pyramid", domain=GRID, **DAILY) for half in halves)
    again = total.fit(params=model.params).predict(GRID)
    np.testing.assert_allclose(again.t, maps.t, atol=0.01)
    with pytest.raises(ValueError, match="learnt from points with time="):
        table.drop_vars("day").rbk.krige("t", GRID, params=model.params)


def test_windows_and_runs_leave_no_seams(model, maps, monkeypatch):
    monkeypatch.setattr(step_background, "_CORE", 32)
    monkeypatch.setattr(step_background, "_MARGIN", 8)
    monkeypatch.setattr(step_background, "_HALO", 12)
    monkeypatch.setattr(runs, "_MOST_IF_SMALL", 6)
    in_parts = soundings().rbk.krige("t", GRID, params=model.params, **DAILY).compute()
    assert rmse(in_parts) < 1.5 * rmse(maps)


def test_a_barrier_and_a_covariate_hold_on_every_step(model):
    table = soundings().assign(height=lambda table: np.cos(3 * table.x + 5 * table.y))
    table["t"] = table.t + 2 * table.height + 5 * (table.x > 22)
    grid = GRID.assign(height=np.cos(3 * GRID.x + 5 * GRID.y), land=abs(GRID.x - 22) < 1.5)
    options = {"barrier": "land", "covariates": ["height"], "params": model.params}
    seas = table.rbk.krige("t", grid, **options, **DAILY).compute()
    assert (seas.t.isnull() == grid.land).all()
    seas["t"] = seas.t - 2 * grid.height - 5 * (grid.x > 22)
    assert rmse(seas.isel(x=abs(grid.x - 22).isin([2, 3]))) < 0.3


def test_errors_grow_where_no_step_has_points(model):
    table = soundings()
    west = table.isel(i=table.x < 20).rbk.krige("t", GRID, params=model.params, **DAILY).compute()
    east = west.sel(x=slice(32, None))
    assert coverage(east) > 0.85
    assert east.t_se.min() > 2 * west.t_se.sel(x=slice(None, 18)).median()


def test_fill_closes_a_tables_gaps(model):
    table = soundings()
    filled = table.rbk.fill("t", domain=GRID, params=model.params, **DAILY).compute()
    np.testing.assert_array_equal(filled.t.where(table.t.notnull()), table.t)
    assert rmse(filled.assign_coords(day=table.day // 1)) < 0.2


@pytest.mark.parametrize(
    ("count", "days", "route"),
    [(60_000, None, "pyramid"), (60_000, [0.5, 3], "pyramid"), (30_000, None, "history")],
)
def test_krige_takes_the_grid_model_for_dense_steps(count, days, route):
    settings = Settings(**DAILY)
    observations = read(soundings(count=count).fillna(0), "t", settings)
    target = GRID if days is None else GRID.assign_coords(day=days)
    outline = Query.of(observations.spec, observations.slices, target).outline
    assert plan(observations, settings, "krige", outline).has(route)


def test_robust_is_refused_for_points():
    with pytest.raises(ValueError, match="robust= with"):
        soundings().rbk.krige("t", GRID, detail="pyramid", robust=True, **DAILY)
