"""Accuracy with default options on the public data sets."""

import numpy as np
import pandas as pd
import pytest
import rioxarray
import xarray as xr
from helpers import assert_same_maps

import xrbk


def every_fifth(data):
    (dim,) = data.dims
    held = np.arange(data.sizes[dim]) % 5 == 0
    return data.isel({dim: ~held}), data.isel({dim: held})


def heaton(path):
    data = xr.load_dataset(path)
    out = data.rbk.fit("train", geometry="plane").predict(data)
    scores = xrbk.score(data.truth.where(data.train.isnull()), out.train, out.train_se)
    assert scores.missing == 0
    return scores


def test_heaton_satellite(real):
    scores = heaton(real / "heaton_satellite.nc")
    assert scores.mae <= 1.09
    assert scores.rmse <= 1.45
    assert scores.crps <= 0.78
    assert scores.interval_score <= 7.0
    assert 0.93 <= scores.coverage <= 0.97


def test_heaton_simulated(real):
    scores = heaton(real / "heaton_simulated.nc")
    assert scores.rmse <= 0.85
    assert 0.94 <= scores.coverage <= 0.96


def test_global_co2(real):
    data = xr.load_dataset(real / "co2_simulated_global.nc")
    out = data.rbk.krige("train", data)
    assert np.sqrt(((out.train - data.truth) ** 2).mean(skipna=False)) <= 0.15


@pytest.mark.parametrize(
    ("file", "name", "options", "rmse"),
    [
        ("coop_april1990.nc", "tmean", {"covariates": ["elevation"]}, 0.84),
        ("airs_co2_may2003.nc", "co2", {"error": "co2_std"}, 3.3),
        ("jason3_windspeed.nc", "windspeed", {}, 1.5),
    ],
)
def test_held_out_observations(real, file, name, options, rmse):
    train, test = every_fifth(xr.load_dataset(real / file))
    out = train.rbk.krige(name, test, **options)
    scores = xrbk.score(
        test[name], out[name], np.hypot(out[f"{name}_se"], test.get(options.get("error"), 0))
    )
    assert scores.missing == 0
    assert scores.rmse <= rmse
    assert 0.93 <= scores.coverage <= 0.97


@pytest.mark.parametrize(
    ("pattern", "name", "count"),
    [("ascat_*.nc", "wind_speed", 38_780), ("SS_MODIS_*.nc", "sea_surface_temperature", 314_120)],
)
def test_swaths_as_opened(real, pattern, name, count):
    with xr.open_dataset(next(real.glob(pattern)), decode_timedelta=False) as data:
        coarse = xrbk.Basis.sphere(spacing=2000, levels=1)
        assert data.rbk.reduce(name, basis=coarse).n == count
        along_track = data[name].dims[-2]
        middle = data.sizes[along_track] // 2
        part = data.isel({along_track: slice(middle, middle + middle // 8)})
        out = part.rbk.fit(name).predict(part).compute()
        assert abs(out[name] - part[name]).median() < 0.1 * part[name].std()


def test_geotiff_with_stripes(real, tmp_path):
    with rioxarray.open_rasterio(real / "L7_ETMs.tif") as whole:
        scene = whole[:, 100:160, 100:180].load()
    hidden = xr.DataArray(np.arange(60) % 12 == 5, dims="y")
    out = scene.where(~hidden).rename("dn").rbk.fill(store=tmp_path / "filled")
    assert out.dn.dims == scene.dims
    assert out.dn.rio.crs == scene.rio.crs
    assert out.dn.rio.transform().almost_equals(scene.rio.transform(), 1e-6)
    error = (out.dn - scene).isel(y=hidden.values)
    assert (error.std(["x", "y"], skipna=False) < 0.75 * scene.std(["x", "y"])).all()


def test_csv(real):
    table = pd.read_csv(real / "coop_april1990.csv").iloc[::8].rename(columns={"tmean": "t"})
    target = xrbk.grid(lon=(-110, -85), lat=(32, 45), spacing=2)
    renamed = table.rename(columns={"lon": "LONGITUDE", "lat": "Lat"})
    assert_same_maps(*(each.to_xarray().rbk.krige("t", target) for each in (table, renamed)))
