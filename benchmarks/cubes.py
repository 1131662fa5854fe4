"""Real cubes with hidden values, and the simplest way to fill one."""

import numpy as np
import xarray as xr
from scenes import gdal_fill


def _named(seen, truth):
    return seen.rename("z"), truth.where(seen.isnull())


def held_out(folder, file):
    data = xr.load_dataset(folder / file)
    return _named(data.train, data.truth)


def alboran(folder):
    """Each day is also hidden where the day three slices earlier was."""
    data = xr.load_dataset(folder / "alboran_sst_2017.nc")
    truth = data.sst.where(data.sea == 1)
    return _named(truth.where(np.roll(truth.notnull().values, 3, 0)), truth)


def madrid(folder, case):
    data = xr.load_dataset(folder / "modis_lst_madrid.nc")
    day = data.time == np.datetime64(data.attrs["test_day"])
    return _named(data.lst.where(~(day & (data.hidden.isel(case=case, drop=True) == 1))), data.lst)


def pixel_means_and_gdal(cube):
    values = cube.values.astype("float32")
    pattern = gdal_fill(cube.mean("time").values.astype("float32"))
    return cube.copy(data=[pattern + gdal_fill(each - pattern) for each in values])
