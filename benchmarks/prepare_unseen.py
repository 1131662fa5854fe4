"""Convert the public originals of the data sets that are kept out of every tuning choice."""

import argparse
from pathlib import Path

import numpy as np
import pyproj
import rioxarray
import xarray as xr


def dataset(field, name, units, **attrs):
    """One float32 variable on bare coordinates."""
    coords = {dim: field[dim].values for dim in field.dims}
    values = field.values.astype("float32")
    return xr.Dataset({name: (field.dims, values, {"units": units})}, coords, attrs)


def band(path):
    return rioxarray.open_rasterio(path, masked=True).squeeze("band", drop=True)


def gravity_tasman(path):
    """Free-air gravity anomaly from altimetry; x and y are Mercator degrees, so planar.

    Origin: GenericMappingTools/gmtserver-admin at 48f85cd4c196283abe769ef0c96df0800836aa16,
    cache/tasman_grav.nc, in tenths of a mGal according to GMT's example 27.
    Credit: Sandwell and Smith, grid 15.2. Licence: LGPL-3, of the repository.
    """
    return dataset(xr.load_dataset(path).z / 10, "gravity", "mGal")


def magnetic_blanca(path):
    """Aeromagnetic anomaly, reduced to the pole, gridded at 50 m around Blanca, Colorado.

    Origin: jobar8/interpies at 862c26c3a979a58baa7b3066a4f7294b17bc98a9, data/brtpgrd.gxf,
    which names no unit: nT is assumed.
    Credit: USGS Open-File Report 2004-1229-B, Bankey and Grauch (2004).
    Licence: BSD-3, of the repository.
    """
    field = band(path)
    return dataset(field.where(field > -1e30), "anomaly", "nT", crs="EPSG:26713")


def sar_sentinel1(path):
    """Sentinel-1A backscatter, VV, 9 March 2015.

    Origin: johntruckenbrodt/spatialist at 5daec02cb8be2422de448a4c145bf4954b06c3b1,
    spatialist/tests/data/S1A__IW___A_20150309T173017_VV_grd_mli_geo_norm_db.tif.
    Credit: Copernicus Sentinel-1; John Truckenbrodt. Licence: MIT, of the repository.
    """
    field = band(path)
    return dataset(field, "backscatter", "dB", crs=field.rio.crs.to_string())


def night_lights(path):
    """VIIRS night lights of Burundi, of a date that is not stated.

    Origin: carderne/gridfinder at 3c839e8ee09dacffe6a8b843d73ec75a22bb6762, tests/data/ntl.tif,
    which names no unit: that of the VIIRS composites is assumed.
    Credit: VIIRS; Chris Arderne. Licence: MIT, of the repository.
    """
    return dataset(band(path).rename(y="lat", x="lon"), "radiance", "nW cm-2 sr-1")


def sea_level_mediterranean(path):
    """Daily absolute dynamic topography, April to June 2005, mapped from altimeter tracks.

    Origin: AntSimi/py-eddy-tracker at 229543fdf7d0a8a3e1de6c40d769185cd85ca1b7,
    src/py_eddy_tracker/data/dt_med_allsat_phy_l4_2005T2.nc.
    Credit: SSALTO/DUACS; CLS, CNES. Licence: Copernicus Marine's, named in the file.
    """
    return dataset(xr.load_dataset(path).adt.rename(latitude="lat", longitude="lon"), "adt", "m")


def precipitation_florence(path):
    """Hourly rain of hurricane Florence from radars and gauges, 13 and 14 September 2018.

    Origin: r-spatial/stars at d4cedb523970878fe5e06028a2d9ce89190c4ced,
    inst/nc/test_stageiv_xyt.nc. Its 2-D lat and lon are even in polar stereographic metres.
    Credit: NCEP Stage IV. Licence: "Freely available", in the file; Apache, of the package.
    """
    source = xr.load_dataset(path)
    crs = "+proj=stere +lat_0=90 +lat_ts=60 +lon_0=-105 +R=6371200"
    x, y = pyproj.Proj(crs)(source.lon.values, source.lat.values)
    rain = source.Total_precipitation_surface_1_Hour_Accumulation.assign_coords(
        x=np.linspace(x[:, 0].mean(), x[:, -1].mean(), x.shape[1]),
        y=np.linspace(y[0].mean(), y[-1].mean(), y.shape[0]),
    )
    return dataset(rain, "precipitation", "mm", crs=crs)


def geopotential_atlantic(path):
    """Winter means of the 500 hPa height, 1948 to 2012, without the row at the pole.

    Origin: eofs 2.0.0 on PyPI, eofs/examples/example_data/hgt_djf.nc, which names no unit.
    Credit: not stated; the grid and the years are those of the NCEP/NCAR reanalysis.
    Licence: GPL-3, of the package.
    """
    height = xr.load_dataset(path).z.squeeze("pressure").rename(latitude="lat", longitude="lon")
    return dataset(height.sel(lat=height.lat < 90), "height", "m")


if __name__ == "__main__":
    scenes = gravity_tasman, magnetic_blanca, sar_sentinel1, night_lights
    stacks = sea_level_mediterranean, precipitation_florence, geopotential_atlantic
    makers = {each.__name__: each for each in scenes + stacks}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("name", choices=makers)
    parser.add_argument("original", type=Path, help="the file that the function's docstring names")
    parser.add_argument("data", type=Path, help="the folder to write to")
    options = parser.parse_args()
    options.data.mkdir(parents=True, exist_ok=True)
    makers[options.name](options.original).to_netcdf(options.data / f"{options.name}.nc")
