"""Coordinates that are not used come through, and spellings keep their meaning."""

import errno
import os
import stat
from pathlib import Path

import netCDF4
import numpy as np
import pandas as pd
import pyproj
import pytest
import rasterio
import rioxarray
import xarray as xr
from helpers import FIXED, assert_same_maps, cells, image

import xrbk
from xrbk.io.reading import units
from xrbk.io.reading.times import Timing

DAYS = pd.date_range("2020", periods=2)
# As they are given, and as a stored map has them.
LABELS = {
    "categories": (pd.Categorical(["b", "a"], ["a", "b", "c"], ordered=True), ["b", "a"]),
    "numbered categories": (pd.Categorical([7, 3]), [7, 3]),
    "periods": (pd.period_range("2020", periods=2, freq="D"), DAYS),
    "intervals": (pd.interval_range(0, 2), ["(0, 1]", "(1, 2]"]),
    "bins": (pd.cut([0.2, 0.7], [0, 0.5, 1]), ["(0.0, 0.5]", "(0.5, 1.0]"]),
}


def cube(**coords):
    return xr.concat([image(9, 12, seed) for seed in range(2)], "k").assign_coords(coords)


@pytest.mark.parametrize("kind", LABELS)
def test_labels_of_pandas_are_written_appended_and_saved(kind, tmp_path):
    given, stored = LABELS[kind]
    data = cube(k=given, beside=("k", given))
    assert data.rbk.fill("t", **FIXED).indexes["k"].equals(data.indexes["k"])
    for part in (data.isel(k=[0]), data.isel(k=1)):
        archive = part.rbk.fill("t", store=tmp_path / "all", append_dim="k", **FIXED)
    for written in (archive, data.rbk.fill("t", store=tmp_path / "map", zarr_format=2, **FIXED)):
        assert list(written.indexes["k"]) == list(written.beside.to_index()) == list(stored)
    data.rbk.fit("t", **FIXED).save(tmp_path / "model")
    opened = xrbk.load(tmp_path / "model").predict(cells())
    pd.testing.assert_index_equal(opened.indexes["k"], data.indexes["k"])


def test_gdal_opens_a_map_with_categories(tmp_path):
    data = cube(k=LABELS["categories"][0]).rio.write_crs(32633)
    out = data.rbk.fill("t", store=tmp_path / "map.zarr", zarr_format=2, **FIXED)
    with rasterio.open(f'ZARR:"{tmp_path / "map.zarr"}":/t:1') as raster:
        np.testing.assert_array_equal(raster.read(1), out.t[1])


def test_an_index_of_points_comes_through(tmp_path):
    data = image(9, 12)
    y, x = xr.broadcast(data.y, data.x)
    curved = data.drop_vars(["x", "y"]).assign_coords(e=x.variable, n=y.variable)
    indexed = curved.set_xindex(("e", "n"), xr.indexes.NDPointIndex)
    indexed.e.attrs["comment"] = "mine"
    options = {"x": "e", "y": "n", **FIXED}
    assert isinstance(indexed.rbk.fill("t", **options).xindexes["e"], xr.indexes.NDPointIndex)
    written = indexed.rbk.fill("t", store=tmp_path, **options)
    xr.testing.assert_allclose(written, curved.rbk.fill("t", **options))
    assert indexed.e.comment == "mine"


def test_lazy_ranges_come_through(tmp_path):
    def along(dim, stop, size):
        index = xr.indexes.RangeIndex.linspace(0, stop, size, dim=dim)
        return xr.Coordinates.from_xindex(index)

    data = cube().assign_coords(along("x", 12, 12)).assign_coords(along("k", 1, 2))
    out = data.rbk.fill("t", **FIXED)
    assert all(isinstance(out.xindexes[dim], xr.indexes.RangeIndex) for dim in "xk")
    assert_same_maps(data.rbk.fill("t", store=tmp_path / "map", **FIXED), out)
    data.rbk.fit("t", **FIXED).save(tmp_path / "model")
    assert xrbk.load(tmp_path / "model").predict(cells()).k.values.tolist() == [0, 1]


class CrsIndex(xr.Index):
    """Like xproj's, it holds a CRS that no attribute states."""

    crs = pyproj.CRS(32633)

    def equals(self, other, **options):
        return isinstance(other, CrsIndex)


def test_a_crs_in_an_index_comes_through(tmp_path):
    holder = xr.Coordinates({"spatial_ref": xr.Variable((), 0)}, {"spatial_ref": CrsIndex()})
    data = image(9, 12).assign_coords(holder)
    assert isinstance(data.rbk.fill("t", **FIXED).xindexes["spatial_ref"], CrsIndex)
    assert data.rbk.fill("t", store=tmp_path, **FIXED).rio.crs == 32633
    assert not data.spatial_ref.attrs


def test_a_saved_model_keeps_a_scalar_coordinate(tmp_path):
    for depth in (5.0, 10.0):
        scalars = {"depth": ((), depth, {"units": "m"}), "odd": np.array({"a": 1}), "name": "a"}
        image(9, 12).assign_coords(scalars).rbk.fit("t", **FIXED).save(tmp_path / f"{depth}")
        model = xrbk.load(tmp_path / f"{depth}")
        archive = model.write(cells(), tmp_path / "all", append_dim="depth")
    assert archive.depth.values.tolist() == [5, 10]
    assert archive.depth.units == "m"


def test_band_names_come_through_while_they_are_true(tmp_path):
    bands = cube().t.rename(k="band").assign_attrs(long_name=("red", "nir"), STATISTICS_MEAN=3)
    bands.rio.write_crs(32633).rio.to_raster(tmp_path / "in.tif")
    with rioxarray.open_rasterio(tmp_path / "in.tif") as opened:
        opened = opened.rename("t").load()
    out = opened.rbk.fill(store=tmp_path / "map", **FIXED)
    out.t.rio.to_raster(tmp_path / "out.tif")
    with rasterio.open(tmp_path / "out.tif") as raster:
        assert raster.descriptions == ("red", "nir")
    assert "STATISTICS_MEAN" not in out.t.attrs
    assert out.t_se.long_name[1] == "standard error of nir"
    opened.rbk.fit(**FIXED).save(tmp_path / "model")
    model = xrbk.load(tmp_path / "model")
    assert model.predict(cells()).t.long_name == ("red", "nir")
    assert "long_name" not in model.sel(band=2).predict(cells()).t.attrs


def test_cftime_decodes_an_archive(tmp_path):
    def append(time):
        data = image(9, 12).assign_coords(time=np.datetime64(time, "ns"))
        return data.rbk.fill("t", store=tmp_path, append_dim="time", **FIXED)

    times = ["2020-01-01T00:00:00", "2020-01-02T10:30:01.000007"]
    for time in times:
        append(time)
    raw = xr.open_zarr(tmp_path, decode_times=False).time
    dates = netCDF4.num2date(raw.values, raw.units, raw.calendar)
    assert [date.isoformat() for date in dates] == times
    with pytest.raises(ValueError, match="round"):
        append("2020-01-03T00:00:00.000000001")


def test_nanoseconds_that_start_an_archive_are_kept(tmp_path):
    time = np.datetime64("2020-01-03T00:00:00.000000001")
    data = image(9, 12).assign_coords(time=time)
    with pytest.warns(xrbk.XrbkWarning, match="cftime"):
        assert data.rbk.fill("t", store=tmp_path, append_dim="time", **FIXED).time == time


@pytest.mark.parametrize(
    ("period", "days"),
    [("3MS", 92), ("1ME", 31), ("2 months", 62), ("QS-DEC", 92), ("12MS", 366), ("1YS", 365.2425),
     ("3ms", 0.003 / 86400), ("90min", 1 / 16), ("2W", 14), ("P1D", 1), ("1D3MS", None),
     ("3BMS", None), ("0MS", None), ("30", None), (np.timedelta64(3, "M"), None)],
)  # fmt: skip
def test_spellings_of_a_longest_gap(period, days):
    timing = Timing.of(xr.Dataset(coords={"time": DAYS}), "time", None)
    if days is None:
        with pytest.raises(ValueError, match="must be a period"):
            timing.length("max_gap", period, longest=True)
    else:
        assert timing.length("max_gap", period, longest=True) == pytest.approx(days)


def test_months_as_a_season_and_as_a_step():
    data = xr.Dataset(coords={"time": DAYS})
    assert Timing.of(data, "time", None).period("12MS", np.array([0, 999])) == 365.2425
    with pytest.raises(ValueError, match="no fixed period"):
        Timing.of(data, "time", "1MS").numbers(data.time.variable)


def test_a_gap_of_the_longest_months_is_filled():
    months = pd.date_range("2020-06", periods=5, freq="MS", name="time")
    data = xr.concat([image(9, 12, seed, missing=0) for seed in range(5)], months)
    data.t[2, 4, 4] = data.t[2:4, 6, 6] = np.nan
    out = data.rbk.fill("t", time="time", max_gap="2MS", **FIXED)
    assert out.t.isnull().sum() == out.t[:, 6, 6].isnull().sum() == 2


@pytest.mark.parametrize(
    ("source", "destination", "difference", "expected"),
    [("delta_degC", "degC", True, 2), ("degC", "delta_degF", True, 3.6),
     ("degF", "K", True, 2 / 1.8),
     ("degC", "K", False, 275.15), ("degC", "degF", False, 35.6), ("dBm", "dBW", False, -28),
     ("dBm", "dBW", True, 2), ("delta_degC", "degC", False, None), ("dB", "1", False, None),
     ("1", "dB", False, None), ("dB", "1", True, None), ("mW", "dBm", False, None)],
)  # fmt: skip
def test_offsets_and_logarithms_convert_or_are_refused(source, destination, difference, expected):
    arguments = np.array(2.0), source, destination, "It", difference
    if expected is None:
        with pytest.raises(ValueError, match="does not convert"):
            units.converted(*arguments)
    else:
        assert units.converted(*arguments) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("turn", "attrs"),
    [(2 * np.pi, {"units": "rad"}), (360, {"units": "degree"}), (1, {"units": "cycles"}),
     (2 * np.pi, {"long_name": "phase"})],
)  # fmt: skip
def test_an_angle_draws_a_warning_if_it_wraps(turn, attrs):
    turns = image().t.drop_attrs()
    with pytest.warns(xrbk.XrbkWarning, match="sine and cosine"):
        (turns % 1 * turn).assign_attrs(attrs).rbk.fit(**FIXED)
    for smooth in (turns, turns / 20):  # warnings are errors here
        (smooth * turn).assign_attrs(attrs).rbk.fit(**FIXED)


@pytest.mark.parametrize(("name", "call"), [("a.TIF", "to_raster"), ("a.nc", "to_netcdf")])
def test_a_store_named_like_a_file_draws_one_warning(name, call, model, tmp_path):
    with pytest.warns(xrbk.XrbkWarning, match=call) as said:
        image(9, 12).rbk.fill("t", store=tmp_path / name, **FIXED)
    assert sum(call in str(warning.message) for warning in said) == 1
    with pytest.warns(xrbk.XrbkWarning, match=call):
        model.write(cells(), f"{tmp_path}/b{name}/")
    model.write(cells(), tmp_path / f"{name}.zarr")


def test_a_folder_is_writable_if_trying_says_so(model, tmp_path, monkeypatch):
    real_stat = os.stat

    def marked_read_only(path, **options):
        found = real_stat(path, **options)
        return os.stat_result((stat.S_IFDIR | 0o555, *found[1:])) if path == tmp_path else found

    def refuse(path, **options):
        raise OSError(errno.EROFS, "Read-only file system")

    with monkeypatch.context() as patch:
        patch.setattr(os, "stat", marked_read_only)
        model.write(cells(), tmp_path / "map")
    assert [path.name for path in tmp_path.iterdir()] == ["map"]
    monkeypatch.setattr(Path, "touch", refuse)
    with pytest.raises(PermissionError, match="read-only"):
        model.write(cells(), tmp_path / "other")
