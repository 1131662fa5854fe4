"""The same data give the same map, however they are written and opened."""

import tempfile
from functools import partial

import geopandas
import numpy as np
import pint_xarray  # noqa: F401
import pyproj
import pytest
import rasterio
import rioxarray
import xarray as xr
import xvec  # noqa: F401
from affine import Affine
from helpers import BASIS, FIXED, assert_same_maps, cells, image, on_sphere, stations
from hypothesis import given, settings
from hypothesis import strategies as st

import xrbk
from xrbk._support import memory_limit
from xrbk.io.reading import variables

ON_SPHERE = {
    "basis": xrbk.Basis.triangular(lon=(-100, -85), lat=(30, 42), spacing=120, levels=1),
    "params": xrbk.Parameters(prior="identity", fine_variance=0.01, variances=[1.0]),
}
UTM = pyproj.CRS(32632)
TARGET = xrbk.grid(lon=(9.02, 9.1), lat=(45.16, 45.21), spacing=0.01)


def in_utm(unit=1.0, name="m"):
    data = (image() * 100).round() / 100
    x, y = (data.x.values * 1000 + 5e5) / unit, (data.y.values * 1000 + 5e6) / unit
    coords = {"x": ("x", x, {"units": name}), "y": ("y", y, {"units": name})}
    basis = xrbk.Basis.triangular(x=x[[0, -1]], y=y[[0, -1]], spacing=1000 / unit, levels=1)
    return data.assign_coords(coords), {"basis": basis, "params": ON_SPHERE["params"]}


@settings(max_examples=15)
@given(
    st.sampled_from([(1.0, "m"), (1000.0, "km"), (0.3048, "ft"), (1000.0, "kilometres")]),
    st.sampled_from(["variable", "attribute", "extended"]),
    st.sampled_from(["float", "packed", "nodata"]),
    st.booleans(),
    st.sampled_from(
        [
            {},
            {"chunks": {"x": 9}},
            {"mask_and_scale": False},
            {"decode_coords": "all"},
            {"decode_cf": False},
        ]
    ),
    st.booleans(),
)
def test_one_field_in_many_conventions(unit, georeference, packing, turned, opening, as_array):
    plain, options = in_utm()
    expected = plain.rio.write_crs(UTM).rbk.krige("t", TARGET, **options)
    data, options = in_utm(*unit)
    if georeference == "attribute":
        data.t.attrs["crs"] = "EPSG:32632"
    else:
        data = data.assign_coords(utm=((), 0, UTM.to_cf()))
        data.t.attrs["grid_mapping"] = "utm" if georeference == "variable" else "utm: x y"
    if packing == "packed":
        data.t.encoding = {"dtype": "i2", "scale_factor": 0.01, "_FillValue": -1}
    elif packing == "nodata":
        data["t"] = data.t.fillna(-5).assign_attrs(data.t.attrs, nodata=-5)
    data = data.transpose("x", "y").isel(y=slice(None, None, -1)) if turned else data
    with tempfile.TemporaryDirectory() as folder:
        data.to_netcdf(f"{folder}/in.nc")
        with xr.open_dataset(f"{folder}/in.nc", **opening) as opened:
            whole = not as_array or "decode_cf" in opening
            call = partial(opened.rbk.krige, "t") if whole else opened.t.rbk.krige
            assert_same_maps(call(TARGET, **options), expected, 1e-6)


def test_packing_survives_lazy_reading(tmp_path, monkeypatch):
    monkeypatch.setattr(variables, "_LOAD_AT_ONCE", 10)
    data = image()
    data.t.attrs["valid_range"] = np.array([1000, 3000], "i2")
    data.to_netcdf(
        tmp_path / "a.nc", encoding={"t": {"dtype": "i2", "scale_factor": 0.01, "_FillValue": 0}}
    )
    with xr.open_dataset(tmp_path / "a.nc") as opened:
        assert opened.rbk.reduce("t", basis=BASIS).n == data.t.count()


def test_stale_attributes_are_not_applied_in_silence():
    data = image()
    with pytest.warns(xrbk.XrbkWarning, match="scale_factor"):
        out = data.t.assign_attrs(scale_factor=0.02).rbk.fill(**FIXED)
    xr.testing.assert_equal(out.t.where(data.t.notnull()), data.t)
    with pytest.warns(xrbk.XrbkWarning, match="valid"):
        (data.t - data.t.mean()).assign_attrs(valid_min=0.0).rbk.fit(**FIXED)


@pytest.fixture(scope="module")
def gauges():
    return on_sphere(*np.random.default_rng(0).uniform((-100, 30), (-85, 42), (300, 2)).T)


def test_radians_and_stray_spaces(gauges):
    expected = gauges.rbk.krige("t", gauges, **ON_SPHERE)
    radians = gauges.assign_coords(
        {name: np.radians(gauges[name]).assign_attrs(units="radian") for name in ("lon", "lat")}
    )
    for data, target in ((radians, gauges), (gauges, radians), (gauges.rename(lon=" lon"), gauges)):
        assert_same_maps(data.rbk.krige("t", target, **ON_SPHERE), expected)


@pytest.mark.parametrize(
    ("mapping", "x", "y", "units", "scale", "in_metres"),
    [
        (
            {"grid_mapping_name": "geostationary", "perspective_point_height": 35786023.0,
             "latitude_of_projection_origin": 0.0, "longitude_of_projection_origin": -75.0,
             "sweep_angle_axis": "x"},
            [-0.05, -0.04], [0.095, 0.1], "rad", 35786023.0, {},
        ),
        (
            {"grid_mapping_name": "transverse_mercator", "longitude_of_central_meridian": -93.0,
             "false_easting": 500.0, "latitude_of_projection_origin": 0.0,
             "scale_factor_at_central_meridian": 0.9996, "false_northing": 0.0},
            [400.0, 600.0], [3800.0, 4000.0], "km", 1000.0, {"false_easting": 5e5},
        ),
        (
            {"grid_mapping_name": "rotated_latitude_longitude", "grid_north_pole_latitude": 54.0,
             "grid_north_pole_longitude": 88.0},
            [358.0, 362.0], [-1.0, 1.0], "degrees", 1.0, {},
        ),
    ],
)  # fmt: skip
def test_targets_in_a_projections_own_units(gauges, mapping, x, y, units, scale, in_metres):
    back = pyproj.Transformer.from_crs(
        pyproj.CRS.from_cf(mapping | in_metres), 4326, always_xy=True
    )
    lon, lat = back.transform(*np.multiply(np.meshgrid(x, y), scale))
    target = xr.Dataset(
        {"m": (("y", "x"), lon, {"grid_mapping": "crs"}), "crs": ((), 0, mapping)},
        {"x": ("x", x, {"units": units}), "y": ("y", y, {"units": units})},
    )
    model = gauges.rbk.fit("t", **ON_SPHERE)
    same = xr.Dataset(coords={"lon": (("y", "x"), lon), "lat": (("y", "x"), lat)})
    assert_same_maps(model.predict(target), model.predict(same), 1e-6)


def test_rotated_axes_are_not_called_wgs84():
    data = image().rename(x="rlon", y="rlat")
    data.rlon.attrs["standard_name"], data.rlat.attrs["standard_name"] = (
        "grid_longitude",
        "grid_latitude",
    )
    data = data.assign_coords(lon=data.rlon + 0.2 * data.rlat, lat=45 + data.rlat - 0.2 * data.rlon)
    assert "grid_mapping" not in data.t.rbk.fill(max_rank=2000).t.attrs


def test_a_rotated_geotiff_keeps_its_transform(tmp_path):
    transform, values = Affine(26, 15, 5e5, 15, -26, 5e6), image().t.values
    with rasterio.open(
        tmp_path / "a.tif", "w", "GTiff", 36, 21, 1, UTM, transform, "float64", np.nan
    ) as file:
        file.write(values, 1)
    with rioxarray.open_rasterio(tmp_path / "a.tif", masked=True) as scene:
        assert scene.rbk.fill().value.rio.transform().almost_equals(transform)


def test_covariates_and_quantities_carry_their_units():
    data, target, options = stations(), cells(), {"covariates": ["height"], **FIXED}
    expected = data.rbk.krige("t", target, **options)
    data.height.attrs["units"], data.t.attrs["units"] = "m", "K"
    target["height"] = (target.height / 1000).assign_attrs(units="km")
    for each in (data, data.pint.quantify(), data.chunk().pint.quantify()):
        out = each.rbk.krige("t", target, **options)
        assert_same_maps(out, expected)
        assert out.t.attrs["units"] in ("K", "kelvin")
    target.height.attrs["units"] = "kg"
    with pytest.raises(ValueError, match="kg"):
        data.rbk.krige("t", target, **options)


def test_points_from_geopandas_and_xvec(gauges, tmp_path):
    shapes = geopandas.points_from_xy(gauges.lon, gauges.lat, crs=4326)
    frame = geopandas.GeoDataFrame({"t": gauges.t.values}, geometry=shapes)
    indexed = xr.Dataset({"t": ("site", frame.t)}, {"site": np.array(shapes.to_crs(3857))})
    indexed = indexed.xvec.set_geom_indexes("site", crs=3857)
    expected = gauges.rbk.krige("t", gauges, **ON_SPHERE)
    assert_same_maps(frame.to_xarray().rbk.krige("t", indexed, tmp_path, **ON_SPHERE), expected)
    assert_same_maps(gauges.rbk.krige("t", frame, **ON_SPHERE), expected)


def test_coordinates_that_repeat_along_time_make_a_batch():
    one = stations()
    both = xr.concat([one.reset_coords(), one.reset_coords().assign(t=one.t.variable + 5)], "Time")
    assert both.x.dims == ("Time", "station")
    out = both.rbk.krige("t", cells(), **FIXED)
    np.testing.assert_allclose(out.t.diff("Time"), 5)
    assert both.stack(obs=["Time", "station"]).rbk.krige("t", cells(), **FIXED).t.ndim == 2


def test_the_map_has_the_datas_time():
    day, other = np.array(["2020-06-01", "1999-01-01"], "M8[ns]")
    data = stations().assign_coords(time=day)
    data.time.encoding = {"units": "hours since 1970-01-01", "dtype": "int64"}
    out = data.rbk.krige("t", cells().assign_coords(time=other), **FIXED)
    assert (out.time.values, out.time.encoding["units"]) == (day, "hours since 1970-01-01")


def test_hints():
    data = stations()
    with pytest.warns(xrbk.XrbkWarning, match="sine and cosine"):
        data.t.assign_attrs(standard_name="wind_from_direction", units="degree").rbk.fit(**FIXED)
    with pytest.raises(ValueError, match="its Dataset"):
        data.reset_coords().t.rbk.fit()


def test_a_rounded_spacing_adds_no_cell():
    assert xrbk.grid(lon=(0, 10), lat=(0, 10), spacing=0.0083333).sizes["lon"] == 1200


def test_filling_only_some_gaps():
    data = image()
    data["t"] = data.t.where(data.x < 8)
    whole, east = data.rbk.fill("t", **FIXED), data.x > 4
    masked = data.rbk.fill("t", where=east, **FIXED)
    np.testing.assert_array_equal(masked.t, whole.t.where(east, data.t))
    near = data.chunk(x=10, y=8).rbk.fill("t", max_distance=1.0, **FIXED)
    x, y = (each.values.ravel() for each in xr.broadcast(data.y, data.x)[::-1])
    seen = data.t.notnull().values.ravel()
    distance = np.hypot(x[:, None] - x[seen], y[:, None] - y[seen]).min(axis=1)
    np.testing.assert_allclose(near.t, whole.t.where(distance.reshape(21, 36) <= 1))


@pytest.mark.parametrize(
    ("line", "file"),
    [
        ("0::/jobs/mine", "jobs/memory.max"),
        ("3:cpu,memory:/jobs/mine", "memory/jobs/memory.limit_in_bytes"),
    ],
)
def test_a_parent_control_group_limits_the_memory(line, file, tmp_path):
    for name, text in {"proc/self/cgroup": line, f"sys/fs/cgroup/{file}": "12345"}.items():
        (tmp_path / name).parent.mkdir(parents=True)
        (tmp_path / name).write_text(text + "\n")
    assert memory_limit(tmp_path) == 12345
    assert memory_limit(tmp_path / "nothing") > 1e8
