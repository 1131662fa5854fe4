"""Stacks as satellites and networks deliver them, on the fast path and the general one."""

import numpy as np
import odc.stac
import pandas as pd
import pystac
import pytest
import rioxarray  # noqa: F401
import xarray as xr
from helpers import assert_same_maps, in_gaps, rough
from pystac.extensions.projection import ProjectionExtension

import xrbk
from xrbk.blocks import keep
from xrbk.components.grid import runs, stacks
from xrbk.io.writing import chunks

both_paths = pytest.mark.parametrize("detail", ["pyramid", "tiles"])


def stack(count=10, shape=(20, 26), step="5D", seed=0, hidden=0.3):
    """Fields that keep a fine pattern, under a wide anomaly that drifts."""
    rng, (t, y, x) = np.random.default_rng(seed), np.ogrid[:count, : shape[0], : shape[1]]
    truth = 20 + 2 * rng.normal(size=shape) + np.sin(x / 7 + t / 3) * np.cos(y / 6 - t / 4)
    truth = truth + rng.normal(0, 0.1, truth.shape)
    clouds = np.array([rough(shape, seed + date) for date in range(count)])
    seen, dims = (
        np.where(clouds > np.quantile(clouds, 1 - hidden), np.nan, truth),
        ("time", "y", "x"),
    )
    times = pd.date_range("2021-01-03 10:30", periods=count, freq=step)
    coords = {"time": times, "y": -30.0 * y.ravel(), "x": 30.0 * x.ravel()}
    return xr.Dataset({"t": (dims, seen), "truth": (dims, truth)}, coords)


def fill(data, detail=None, **options):
    return data.rbk.fill("t", time="time", detail=detail, **options).compute()


@pytest.fixture(scope="module")
def data():
    return stack()


@pytest.fixture(scope="module")
def tidy(data):
    return {detail: in_gaps(data, fill(data, detail)) for detail in ("pyramid", "tiles")}


def test_it_is_as_good_as_the_general_path_and_beats_lines(data, tidy):
    lines = data.t.interpolate_na("time") - data.truth
    assert tidy["pyramid"].rmse < 1.1 * tidy["tiles"].rmse
    assert tidy["pyramid"].rmse < 0.85 * np.sqrt((lines.where(data.t.isnull()) ** 2).mean())
    assert 0.92 < tidy["pyramid"].coverage < 0.985


def test_windows_runs_chunks_and_order(monkeypatch):
    data = stack(20, (70, 90))
    data.t[7, :, :70] = data.t[11] = np.nan
    whole = in_gaps(data, fill(data))
    for module, name, value in (
        (stacks, "_CORE", 32), (stacks, "_MARGIN", 8), (runs, "_MOST_IF_SMALL", 12),
        (keep, "_BYTES_IN_MEMORY", 0),
    ):  # fmt: skip
        monkeypatch.setattr(module, name, value)
    out, order = fill(data.chunk(time=1)), np.random.default_rng(0).permutation(20)
    assert in_gaps(data, out).rmse < 1.3 * whole.rmse
    assert in_gaps(data, out).coverage > 0.9
    other = fill(data.isel(time=order).transpose("x", "time", "y").chunk(x=25, y=40))
    assert_same_maps(other.sortby("time").transpose(*out.t.dims), out, 1e-4)


@both_paths
@pytest.mark.parametrize(("apart", "step"), [(0, None), (14, None), (14, "1D")])
def test_granules_are_one_slice(data, tidy, detail, apart, step):
    west, east = (data.assign(t=data.t.where(side)) for side in (data.x < 420, data.x > 330))
    east["time"] = east.time + np.timedelta64(apart, "s")
    granules = xr.concat([west, east], "time")
    out = fill(granules, detail, step=step)
    assert out.time.equals(granules.time)
    np.testing.assert_array_equal(out.t.where(granules.t.notnull()), granules.t)
    for half in (slice(10), slice(10, None)):
        own = out.isel(time=half).assign_coords(time=data.time)
        assert in_gaps(data, own).rmse < 1.02 * tidy[detail].rmse


@both_paths
def test_a_lost_season_comes_from_the_other_years(detail):
    data = stack(115 if detail == "pyramid" else 69, (8, 10), "16D", hidden=0.1)
    summer = np.exp(-(((data.time.dt.dayofyear - 190) / 50) ** 2))
    data = data + summer * (10 + xr.DataArray(rough((8, 10)), dims=("y", "x")))
    lost = ((data.time.dt.year == 2022) & (abs(data.time.dt.month - 7) < 4)).values
    data.t[lost] = np.nan
    seasonal, bridged = (
        in_gaps(data.isel(time=lost), fill(data, detail, season=season).isel(time=lost))
        for season in (None, False)
    )
    assert seasonal.rmse < 0.25 * bridged.rmse
    assert seasonal.coverage > 0.85


def test_a_write_solves_each_window_once(data, monkeypatch, tmp_path):
    solved, solve = [], stacks._fill_window
    monkeypatch.setattr(stacks, "_fill_window", lambda *a: solved.append(1) or solve(*a))
    monkeypatch.setattr(chunks, "_CELLS_FOR_A_TASK", 1)
    fill(data, store=tmp_path, max_distance=90)
    assert len(solved) == 1


def test_a_season_must_be_a_period_that_the_data_span(data):
    with pytest.warns(xrbk.XrbkWarning, match="no season"):
        fill(data, season="1Y")
    with pytest.raises(ValueError, match="period such as"):
        fill(data, season="spring")


@both_paths
def test_a_missed_cloud_does_not_leak(data, detail):
    distance, date = np.hypot(data.x - 390, data.y + 300) / 30, xr.DataArray(range(10), dims="time")
    beside = (abs(date - 5) == 1) & (distance < 6)
    clean = data.assign(t=data.t.where(date != 5, data.truth).where(~beside))
    clean["truth"] = clean.truth.where(beside)
    cloudy = clean.assign(t=clean.t + (date == 5) * 30 * np.exp(-((distance / 4) ** 2)))
    found, least = (
        in_gaps(clean, fill(each, detail, robust=True)).rmse for each in (cloudy, clean)
    )
    assert found < 1.6 * least


@both_paths
def test_levels_of_unlike_scale(data, tidy, detail):
    scale = xr.DataArray([1e3, 1e-3], {"level": [850, 100]})
    out = fill(xr.concat([stack(seed=5), data], "level") * scale, detail).isel(level=1) * 1e3
    assert in_gaps(data, out).rmse < 1.15 * tidy[detail].rmse
    assert 0.9 < in_gaps(data, out).coverage < 0.99


@both_paths
def test_a_level_left_unfilled_is_warned_of(data, detail):
    levels = data * xr.DataArray([1, np.nan], dims="level")
    with pytest.warns(xrbk.XrbkWarning, match="stay missing"):
        assert fill(levels, detail).t.isel(level=1).isnull().all()


@pytest.mark.parametrize(
    ("shape", "detail"),
    [((1, 3), "pyramid"), ((2, 2), "pyramid"), ((1, 8), "pyramid"), ((2, 2), "tiles")],
)
def test_a_few_pixels_are_no_worse_than_lines(shape, detail):
    rng, data = np.random.default_rng(0), stack(100, shape, "1D")
    phase = rng.uniform(0, 2, shape) + np.arange(100)[:, None, None] / 5
    data.truth[:] = np.sin(phase) + rng.normal(0, 0.5, shape) + rng.normal(0, 0.05, phase.shape)
    data["t"] = data.truth.where(rng.random(phase.shape) > 0.25)
    lines = data.t.interpolate_na("time")
    data["truth"] = data.truth.where(lines.notnull())
    scores = in_gaps(data, fill(data, detail))
    slack = 1.1 if detail == "pyramid" else 1.3  # the general path forgets exponentially
    assert scores.rmse < slack * np.sqrt(((lines - data.truth).where(data.t.isnull()) ** 2).mean())
    assert scores.coverage > 0.85


def test_a_station_that_moved_is_two_places(data):
    sites = data.stack(site=["y", "x"]).reset_index("site").isel(site=slice(None, None, 8))
    which = np.tile(np.arange(60), (10, 1))
    which[5:, :4] += 60
    table = sites.isel(site=xr.DataArray(which, dims=("time", "station")))
    listed = sites.isel(site=slice(64))
    listed["t"] = listed.t.where([np.isin(np.arange(64), own) for own in which])
    expected = fill(listed).isel(site=xr.DataArray(which, dims=("time", "station")))
    assert in_gaps(table, fill(table)).rmse < 1.1 * in_gaps(table, expected).rmse


@both_paths
def test_max_gap_counts_from_the_value_before_to_the_one_after(data, detail):
    seen, out = data.t.notnull().values, fill(data, detail, max_gap="10D").t.notnull().values
    np.testing.assert_array_equal(out[2:-2], (seen[2:-2] | (seen[1:-3] & seen[3:-1])))


@both_paths
def test_coordinates_along_time_reach_the_store(data, detail, tmp_path):
    ids, centres = [f"S2_{at}" for at in range(10)], np.array([{"lat": at} for at in range(10)])
    more = {"id": ("time", ids), "centre": ("time", centres), "shape": np.array({3}, object)}
    fill(data.assign_coords(more), detail, store=tmp_path)
    back = xr.open_zarr(tmp_path)
    assert back.id.values.tolist() == ids
    assert back.centre.values[3] == '{"lat": 3}'


def test_a_saved_model_is_a_few_times_its_cube(data, tmp_path):
    long = stack(30, (30, 40))
    model = long.rbk.fit("t", time="time")
    model.save(tmp_path)
    assert sum(f.stat().st_size for f in tmp_path.rglob("*") if f.is_file()) < 5 * long.t.nbytes
    assert_same_maps(xrbk.load(tmp_path).predict(data), model.predict(data), 1e-6)


def test_from_a_stac_catalogue_to_a_store(data, tmp_path):
    catalogue = pystac.Catalog("scenes", "Two granules to a pass.")
    counts = (data.t * 100).fillna(0).round().astype("uint16")
    counts = counts.assign_coords(x=data.x + 500_025, y=data.y + 5_100_015).rio.write_crs(32633)
    for date, part in np.ndindex(10, 2):
        granule = counts.isel(time=date, x=slice(11 * part, 15 + 11 * part), drop=True)
        when = pd.Timestamp(data.time.values[date], tz="UTC") + pd.Timedelta(seconds=14 * part)
        west, south, east, north = box = granule.rio.transform_bounds(4326)
        ring = [[west, south], [east, south], [east, north], [west, north], [west, south]]
        item = pystac.Item(
            f"{date}-{part}", {"type": "Polygon", "coordinates": [ring]}, box, when, {}
        )
        ProjectionExtension.ext(item, add_if_missing=True).apply(
            epsg=32633, shape=list(granule.shape), transform=list(granule.rio.transform())
        )
        for band, factor in (("red", 1), ("nir", 3)):
            path = tmp_path / f"{item.id}-{band}.tif"
            (granule * factor).rio.write_nodata(0).rio.to_raster(path)
            item.add_asset(
                band, pystac.Asset(str(path), media_type=pystac.MediaType.GEOTIFF, roles=["data"])
            )
        catalogue.add_item(item)
    catalogue.normalize_and_save(str(tmp_path / "stac"), pystac.CatalogType.SELF_CONTAINED)
    items = pystac.read_file(tmp_path / "stac" / "catalog.json").get_items()
    cube = odc.stac.load(items, chunks={}, dtype="uint16", nodata=0)
    assert cube.sizes["time"] == 20

    cube.rbk.fill(["red", "nir"], time="time", dtype="same", store=tmp_path / "out.zarr")
    out = xr.open_zarr(tmp_path / "out.zarr", decode_coords="all").compute()
    assert out.rio.crs.to_epsg() == 32633
    assert out.rio.transform() == cube.rio.transform()
    np.testing.assert_array_equal(out.time, cube.time)
    for band, factor in (("red", 100), ("nir", 300)):
        seen = cube[band].values > 0
        np.testing.assert_array_equal(out[band].values[seen], cube[band].values[seen])
        assert np.std(out[band].values[::2] / factor - data.truth.values) < 0.15
