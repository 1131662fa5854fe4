"""CF metadata and map projections."""

import json

import numpy as np
import pyproj
import pytest
import rasterio
import rioxarray  # noqa: F401
import xarray as xr
from helpers import FIXED, assert_same_maps, image, points, stations

import xrbk


@pytest.mark.parametrize("opening", [{}, {"chunks": {"y": 8}}, {"mask_and_scale": False}])
def test_packing_and_valid_range(tmp_path, opening):
    data = image()
    data.t[2, :5], data.t[3, :2] = 90.0, [15.0, 25.0]
    data.t.attrs |= {
        "valid_min": np.int16(-500),
        "valid_max": np.int16(500),
        "actual_range": [0, 90],
        "standard_name": "air_temperature",
    }
    packing = {
        "dtype": "int16",
        "scale_factor": np.float32(0.01),
        "add_offset": np.float32(20),
        "_FillValue": -32768,
    }
    data.to_netcdf(tmp_path / "in.nc", encoding={"t": packing})
    with xr.open_dataset(tmp_path / "in.nc", **opening) as opened:
        assert opened.rbk.reduce("t", basis=FIXED["basis"]).n == (data.t < 50).sum()
        out = opened.rbk.fill("t", **FIXED).compute()
    assert out.t.max() < 25.01
    assert out.t.attrs == {
        "units": "K",
        "standard_name": "air_temperature",
        "ancillary_variables": "t_se",
    }
    assert out.t_se.attrs["standard_name"] == "air_temperature standard_error"
    assert not out.t.encoding
    assert json.loads(out.attrs["xrbk_options"])["prior"] == "markov"
    assert out.attrs["xrbk_version"] == xrbk.__version__


def test_a_packed_range_without_its_packing_is_flagged():
    data = image()
    data.t.attrs["valid_range"] = np.int16([-500, 500])
    with pytest.warns(xrbk.XrbkWarning, match="may be in packed units"):
        data.rbk.fit("t", **FIXED)


def projected():
    data = image()
    return data.assign_coords(x=500e3 + data.x * 1e3, y=5e6 + data.y * 1e3).rio.write_crs(
        "EPSG:32633"
    )


@pytest.fixture(scope="module")
def utm_model():
    return projected().rbk.fit("t")


def test_targets_in_another_crs_are_transformed(utm_model):
    east, north = np.array([503e3, 509e3]), np.array([5.002e6, 5.005e6])
    expected = utm_model.predict(points(x=east, y=north))
    lon, lat = pyproj.Transformer.from_crs(32633, 4326, always_xy=True).transform(east, north)
    x, y = pyproj.Transformer.from_crs(32633, 3035, always_xy=True).transform(east, north)
    in_km = points(x=east / 1e3, y=north / 1e3).rio.write_crs(32633)
    in_km.x.attrs["units"] = in_km.y.attrs["units"] = "km"
    for target in (points(lon=lon, lat=lat), points(x=x, y=y).rio.write_crs(3035), in_km):
        assert_same_maps(utm_model.predict(target), expected, 1e-5)


def test_lonlat_data_onto_a_projected_grid():
    data = stations().rename(x="lon", y="lat")
    target = xrbk.grid(x=(2e5, 9e5), y=(6e5, 1e5), spacing=1e5, crs="EPSG:3857")
    model = data.rbk.fit("t")
    out = model.predict(target)
    lon, lat = pyproj.Transformer.from_crs(3857, 4326, always_xy=True).transform(
        *np.meshgrid(target.x, target.y)
    )
    expected = model.predict(points(lon=lon.ravel(), lat=lat.ravel()))
    np.testing.assert_allclose(out.t.values.ravel(), expected.t, rtol=1e-9)
    assert out.rio.crs.to_epsg() == 3857
    assert np.isfinite(data.rbk.krige("t", target).t).all()
    with pytest.raises(ValueError, match="target has no CRS"):
        model.predict(xrbk.grid(x=(0, 12), y=(0, 7), spacing=1))
    with pytest.raises(ValueError, match="data has no CRS"):
        stations().rbk.krige("t", data)


def test_projected_coordinates_win_only_if_the_file_vouches_for_them():
    data = projected()
    _, x, y = xr.broadcast(data.t, data.x, data.y)
    both = data.assign_coords(
        lon=(x.dims, (x.values - 5e5) / 1e3), lat=(y.dims, (y.values - 5e6) / 1e3)
    )
    assert both.rbk.reduce("t").basis.geometry == "plane"
    assert both.rbk.reduce("t", geometry="sphere").basis.geometry == "sphere"
    assert both.drop_vars("spatial_ref").drop_encoding().rbk.reduce("t").basis.geometry == "sphere"


@pytest.mark.parametrize("zarr_format", [2, 3])
def test_other_tools_place_the_map(utm_model, tmp_path, zarr_format):
    whole = projected().rio.write_transform()
    for at, (target, code) in enumerate(
        [
            (whole, 32633),
            (whole.isel(x=slice(5, None, 2)), 32633),
            (xrbk.grid(x=(501e3, 511e3), y=(5.006e6, 5.001e6), spacing=500), 32633),
            (xrbk.grid(lon=(15.02, 15.12), lat=(45.2, 45.16), spacing=0.01), 4326),
        ]
    ):
        utm_model.write(target, tmp_path / f"{at}.zarr", zarr_format=zarr_format)
        opened = xr.open_zarr(tmp_path / f"{at}.zarr")
        opened.to_netcdf(tmp_path / f"{at}.nc")
        with xr.open_dataset(tmp_path / f"{at}.nc") as again:
            for each in (opened.t, opened.t_se, again.t):
                assert each.rio.crs.to_epsg() == code
                assert each.rio.transform().almost_equals(target.rio.transform(recalc=True), 1e-6)
                assert np.isfinite(each).all()


def test_gdal_places_format_2(utm_model, tmp_path):
    out = utm_model.write(projected(), tmp_path / "map.zarr", zarr_format=2)
    with rasterio.open(f'ZARR:"{tmp_path}/map.zarr":/t') as raster:
        assert raster.crs.to_epsg() == 32633
        assert raster.transform.almost_equals(projected().rio.transform(), 1e-6)
        np.testing.assert_array_equal(raster.read(1), out.t)
