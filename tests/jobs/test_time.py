"""Fields that are correlated in time."""

import cftime
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from helpers import assert_same_maps, in_gaps, no_computing, rough
from scipy.linalg import cho_factor, cho_solve
from scipy.spatial.distance import cdist

import xrbk
from xrbk.blocks import keep
from xrbk.components.history import smoother_tasks
from xrbk.field.series import TemporalCovariance, smooth_series

MEMORY = 3.0
LOW_RANK = {"max_rank": 150, "detail": False}  # which is quick to fit


def correlation(places, length):
    distance = cdist(places, places) / length
    return (1 + distance) * np.exp(-distance)


def cube(days=20, shape=(16, 20), seed=0, pattern=1.0, memory=MEMORY, hidden=0.35):
    """Drawn from pattern + anomalies that forget + noise, with the two covariances in space."""
    rng, places = np.random.default_rng(seed), np.indices(shape).reshape(2, -1).T
    lasting = pattern * (0.8 * correlation(places, 2) + 0.2 * np.eye(len(places)))
    passing, time = correlation(places, 3), np.arange(days)
    forgetting = np.linalg.cholesky(np.exp(-abs(time - time[:, None]) / memory))
    truth = forgetting @ rng.normal(size=(days, len(places))) @ np.linalg.cholesky(passing).T
    truth += np.linalg.cholesky(lasting + 1e-12 * passing) @ rng.normal(size=len(places))
    truth = (280 + truth + rng.normal(0, 0.1, truth.shape)).reshape(days, *shape)
    clouds = np.array([rough(shape, seed + day, 1.5) for day in time])
    seen = np.where(clouds > np.quantile(clouds, 1 - hidden), np.nan, truth)
    dims = ("time", "y", "x")
    coords = {"y": np.arange(shape[0]) * 1.0, "x": np.arange(shape[1]) * 1.0}
    coords["time"] = pd.date_range("2020-03-01", periods=days)
    return xr.Dataset({"t": (dims, seen), "truth": (dims, truth)}, coords), lasting, passing


@pytest.fixture(scope="module")
def data():
    return cube()[0]


@pytest.fixture(scope="module")
def fitted(data):
    return data.rbk.fit("t", time="time")


@pytest.fixture(scope="module")
def maps(data, fitted):
    return fitted.predict(data, parts=True).compute()


@pytest.fixture(scope="module")
def alone(data):
    return data.rbk.fit("t")


def test_kriging_along_time_against_dense_algebra():
    rng, memory = np.random.default_rng(0), TemporalCovariance(0.7, 40.0, 1.3, 2.0, 0.2)
    times, values, errors = np.sort(rng.uniform(0, 30, 25)), *rng.random((2, 25, 1))
    values[[0, 7, 8]] = np.nan
    lag, seen = abs(times - times[:, None]), np.isfinite(values[:, 0])
    slow = 0.7 * np.exp(-lag / 40)
    signal = slow + 1.3 * np.exp(-lag / 2)
    total, found = (
        signal + np.diag(0.2 + errors[:, 0]),
        smooth_series(memory, times, values, errors),
    )
    for at in range(25):
        others = seen & (np.arange(25) != at)
        gain = np.linalg.solve(total[np.ix_(others, others)], signal[others, at])
        assert found.mean[at] == pytest.approx(gain @ values[others], abs=1e-10)
        assert found.variance[at, 0] == pytest.approx(2.2 - gain @ signal[others, at], abs=1e-10)
    solved = np.linalg.solve(total[np.ix_(seen, seen)], values[seen])
    np.testing.assert_allclose(found.slow, slow[:, seen] @ solved, atol=1e-10)
    deviance = np.linalg.slogdet(total[np.ix_(seen, seen)])[1] + values[seen, 0] @ solved[:, 0]
    assert found.deviance == pytest.approx(deviance)


def test_near_the_dense_space_time_oracle(data, maps, alone):
    """The oracle knows the true covariance, and solves all times at once."""
    _, lasting, passing = cube()
    time, values = np.arange(20), data.t.values.ravel() - 280
    covariance = np.kron(np.exp(-abs(time - time[:, None]) / MEMORY), passing)
    covariance += np.tile(lasting, (20, 20))
    covariance[np.diag_indices(len(values))] += 0.01
    seen = np.isfinite(values)
    factor = cho_factor(covariance[np.ix_(seen, seen)])
    kriged = 280 + covariance[np.ix_(~seen, seen)] @ cho_solve(factor, values[seen])
    best = np.sqrt(np.mean((kriged - data.truth.values.ravel()[~seen]) ** 2))
    scores = in_gaps(data, maps)
    sample = np.flatnonzero(~seen)[::11]
    between = covariance[np.ix_(seen, sample)]
    variance = np.diag(covariance)[sample] - np.sum(between * cho_solve(factor, between), axis=0)
    ratio = np.median(maps.t_se.values.ravel()[sample] / np.sqrt(variance))
    assert 0.9 < ratio < 1.3
    assert scores.rmse < 1.15 * best
    assert scores.rmse < 0.55 * in_gaps(data, alone.predict(data)).rmse
    assert 0.92 < scores.coverage < 0.98


def test_the_memory_and_the_persistent_share_come_back():
    data = cube(60, (24, 30), seed=1)[0]
    model = data.rbk.fit("t", time="time")
    (found,) = model._fit.components[0].state.covariances
    assert found.smooth_field.fast_time == pytest.approx(MEMORY, rel=0.35)
    assert found.persistent_share == pytest.approx(0.5, abs=0.15)
    assert 0.93 <= in_gaps(data, model.predict(data)).coverage <= 0.97


@pytest.mark.parametrize(("detail", "slack"), [("tiles", 1.01), ("pyramid", 1.03)])
def test_independent_slices_lose_nothing(detail, slack):
    data = cube(pattern=0.0, memory=1e-3)[0]
    joint, apart = (
        in_gaps(data, data.rbk.fill("t", time=time, detail=detail)) for time in ("time", None)
    )
    assert joint.rmse < slack * apart.rmse


def test_what_a_model_shows(data, fitted, maps, alone):
    assert "time='time'" in repr(alone)
    assert "persists" in repr(fitted)
    assert "days" in repr(fitted)
    assert len(fitted.plot().axes) == 3
    xr.testing.assert_allclose(maps.t_trend + maps.t_spatial, maps.t)
    assert xr.corr(maps.t_pattern.mean("time"), data.truth.mean("time")) > 0.9
    with no_computing():
        fitted.predict(data)
    with pytest.raises(ValueError, match="anomalies"):
        _ = fitted.statistics


@pytest.mark.filterwarnings("ignore:The basis stopped")
def test_order_calendars_and_chunks_do_not_matter(monkeypatch):
    data = cube(8, (9, 11))[0]
    options = {"time": "time", **LOW_RANK}
    maps = data.rbk.krige("t", data, **options).compute()
    monkeypatch.setattr(keep, "_BYTES_IN_MEMORY", 0)
    order = np.random.default_rng(0).permutation(8)
    mixed = data.isel(time=order).transpose("x", "time", "y").chunk(x=7, time=3)
    found = mixed.rbk.krige("t", data, **options)
    assert (abs(found.t - maps.t) / maps.t_se).mean() < 0.1
    for labels in (
        [cftime.Datetime360Day(2001, 2, day + 23) for day in range(8)],
        np.arange(8) * 24,
    ):
        other = data.assign_coords(time=labels)
        assert_same_maps(other.chunk(y=5).rbk.krige("t", other, **options), maps, 1e-3)


def test_runs_of_time_join(data, fitted, maps, monkeypatch):
    monkeypatch.setattr(smoother_tasks, "_RUN_LENGTH", 8)
    assert (abs(fitted.predict(data).t - maps.t) / maps.t_se).mean() < 0.15


def test_empty_slices_and_new_times(data):
    lost = data.assign(t=data.t.where(data.time != data.time[9]))
    out = lost.rbk.fill("t", time="time").isel(time=9).compute()
    scores = in_gaps(lost.isel(time=9), out)
    assert scores.rmse < 0.8 * data.truth[9].std()
    assert scores.coverage > 0.85
    model = data.drop_isel(time=9).rbk.fit("t", time="time")
    assert (abs(model.predict(data.isel(time=9)).t - out.t) / out.t_se).mean() < 0.25
    times = pd.to_datetime(
        ["2020-03-05 00:00", "2020-03-05 12:00", "2020-03-21 00:00", "2020-04-10 00:00"]
    )
    later = model.predict(data[["x", "y"]].assign_coords(time=times), parts=True).compute()
    assert later.t.dims == ("time", "y", "x")
    assert (later.t_se.mean(["x", "y"]).diff("time") > 0).all()
    np.testing.assert_allclose(later.t_spatial[-1], later.t_pattern[-1], atol=0.05)


def test_other_places_share_the_history(data, fitted, maps):
    part = {"x": slice(3, 11), "y": slice(None, None, -2), "time": [7, 2]}
    assert_same_maps(fitted.predict(data.isel(part)), maps.isel(part), 1e-6)
    table = data.isel(part).stack(i=["time", "y", "x"]).reset_index("i").isel(i=slice(5, None))
    assert_same_maps(
        fitted.predict(table),
        maps.isel(part).stack(i=["time", "y", "x"]).isel(i=slice(5, None)),
        1e-6,
    )
    assert_same_maps(fitted.isel(time=4).predict(data), maps.isel(time=4), 1e-6)
    assert_same_maps(fitted.predict(data[["x", "y"]]), maps)


@pytest.mark.parametrize("detail", ["tiles", "pyramid"])
def test_pixels_that_no_time_saw(data, detail):
    hole = (data.x % 7 == 3) | (data.y == 8)
    holed = data.assign(t=data.t.where(~hole), truth=data.truth.where(hole))
    joint, apart = (
        in_gaps(holed, holed.rbk.fill("t", time=time, detail=detail)) for time in ("time", None)
    )
    assert joint.rmse < apart.rmse
    assert 0.88 < joint.coverage < 0.995


def test_stations_bands_covariates_and_transforms(data):
    sites = data.stack(station=["y", "x"]).reset_index("station").isel(station=slice(None, None, 3))
    sites["height"] = ("station", np.random.default_rng(0).normal(size=sites.sizes["station"]))
    band = xr.DataArray([1.0, 0.5], {"band": ["a", "b"]})
    logs = (sites[["t", "truth"]] - 280 + sites.height) * band / 4
    sites = np.exp(logs).assign(height=sites.height)
    sites.t[5] = np.nan
    options = {"covariates": ["height"], "transform": "log"}
    out = sites.rbk.fill("t", time="time", **options).compute()
    assert out.t.dims == sites.t.dims
    assert (out.t > 0).all()
    assert in_gaps(sites, out).rmse < 0.35 * sites.truth.std()
    assert in_gaps(sites, out).coverage > 0.9


def test_tables_and_moving_swaths(data, alone):
    rng = np.random.default_rng(0)
    table = data.stack(obs=["time", "y", "x"]).reset_index("obs")
    table = table.isel(obs=rng.permutation(table.sizes["obs"]))
    table["time"] = table.time + rng.integers(0, 86_400, table.sizes["obs"]).astype("m8[s]")
    with pytest.raises(ValueError, match="Pass step="):
        table.rbk.fit("t", time="time")
    out = table.chunk(obs=2500).rbk.fill("t", time="time", step="1D").compute()
    xr.testing.assert_equal(out.time, table.time.assign_coords(out.coords))
    np.testing.assert_array_equal(out.t.where(table.t.notnull()), table.t)
    apart = in_gaps(data, alone.predict(data)).rmse
    assert in_gaps(table, out).rmse < 0.75 * apart
    swath = data.rename(x="cell", y="row")
    drift = xr.DataArray(np.arange(20) * 1e-3, dims="time")
    swath = swath.assign_coords(
        x=swath.cell + drift + 0 * swath.row, y=swath.row + 0 * swath.cell + drift
    )
    assert in_gaps(swath, swath.rbk.fill("t", time="time")).rmse < 0.75 * apart


def test_statistics_have_a_history_too(data, alone, tmp_path):
    data.rbk.reduce("t", time="time").save(tmp_path / "sums")
    scores = in_gaps(data, xrbk.load(tmp_path / "sums").fit().predict(data))
    assert scores.rmse < 0.8 * in_gaps(data, alone.predict(data)).rmse
    assert scores.coverage > 0.9


def test_saving_and_writing(data, fitted, maps, tmp_path):
    fitted.save(tmp_path / "model")
    loaded = xrbk.load(tmp_path / "model")
    assert repr(loaded) == repr(fitted)
    assert_same_maps(loaded.write(data.chunk(x=10), tmp_path / "map"), maps, 1e-6)
    assert (
        data.rbk.fit("t", time="time").predict(data).t.data.name == fitted.predict(data).t.data.name
    )


def test_draws_and_regional_means(data, fitted, maps):
    some = {"time": slice(4, 8)}
    target, expected = data.isel(some), maps.isel(some)
    draws = fitted.simulate(target, draws=120, seed=0).t.compute()
    z = (draws - expected.t) / expected.t_se
    assert abs(z.mean()) < 0.1
    assert z.std() == pytest.approx(1, abs=0.06)
    assert (z * z.shift(time=1)).mean() > 0.2
    means = fitted.average(target)
    np.testing.assert_allclose(means.t[:, 0], expected.t.mean(["x", "y"]))
    np.testing.assert_allclose(means.t_se[:, 0], draws.mean(["x", "y"]).std("draw"), rtol=0.4)


def test_outliers_and_residuals(data, maps):
    spoilt = data.copy(deep=True)
    at = tuple(np.argwhere(data.t.notnull().values)[1234])
    spoilt.t[at] = 400
    model = spoilt.rbk.fit("t", time="time", robust=True)
    assert in_gaps(data, model.predict(data)).rmse < 1.05 * in_gaps(data, maps).rmse
    z = abs(model.residuals(spoilt).t_z.compute())
    assert z[at] == z.max() > 50


@pytest.mark.filterwarnings("ignore:The basis stopped")
def test_blocks_on_single_days_are_easier_than_whole_places(data):
    short = data.isel(time=slice(8), x=slice(11), y=slice(9))
    clouds = short.rbk.cross_validate("t", time="time", folds=3, block=2, **LOW_RANK)
    with pytest.warns(xrbk.XrbkWarning, match="refit=True changes nothing"):
        places = short.rbk.cross_validate("t", time="time", folds=3, refit=True, **LOW_RANK)
    for name in ("coverage_by_roughness", "coverage_by_distance"):
        assert clouds[name].values.mean() == pytest.approx(float(clouds.coverage), abs=0.01)
    assert clouds.n == places.n == short.t.count()
    assert clouds.rmse < places.rmse
    assert min(clouds.coverage, places.coverage) > 0.88
    xrbk.plot_calibration(clouds)


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda d: d, {"time": "day"}, "names no dim"),
        (lambda d: d, {"step": "1D"}, "Pass time= too"),
        (lambda d: d, {"time": "time", "step": 2}, "a period"),
        (lambda d: d, {"time": "time", "step": "1MS"}, "no fixed period"),
        (lambda d: d.isel(time=[0]), {"time": "time"}, "two times or more"),
        (lambda d: d.assign_coords(time=d.time.astype(str)), {"time": "time"}, "Convert them"),
    ],
)
def test_refusals(data, change, options, message):
    with pytest.raises(ValueError, match=message):
        change(data).rbk.fit("t", **options)


def test_a_target_in_another_calendar_is_refused(data, fitted):
    with pytest.raises(ValueError, match="convert_calendar"):
        fitted.predict(data.convert_calendar("noleap"))
