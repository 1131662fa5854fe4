"""Real cubes with hidden values, and the simplest way to fill one."""

from functools import partial

import numpy as np
import xarray as xr
from scenes import clouds, gdal_fill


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


def alaska(folder, case):
    data = xr.load_dataset(folder / "modis_ndvi_alaska.nc")
    return _named(data.ndvi.where(data.hidden.isel(case=case, drop=True) != 1), data.ndvi)


def under_clouds(folder, truth):
    """The slices that are at least 5% seen, each behind another part of the cloud mask."""
    truth = truth.isel(time=truth.notnull().mean(truth.dims[1:]).values >= 0.05)
    count, rows, columns = truth.shape
    mask = clouds(folder, (rows + 600, columns + 1000))
    corners = np.random.default_rng(0).integers((600, 1000), size=(count, 2))
    return _named(
        truth.where(~np.array([mask[y : y + rows, x : x + columns] for y, x in corners])), truth
    )


def whole_dates(cube):
    """Every fourth slice that is mostly seen is hidden whole."""
    hidden = np.flatnonzero(cube.notnull().mean(cube.dims[1:]).values > 0.5)[1::4]
    return _named(cube.where(~cube.time.isin(cube.time[hidden])), cube)


def opened(folder, file, variable):
    return xr.load_dataset(folder / file, decode_coords="all")[variable]


def farmland(folder):
    """The near infrared."""
    return opened(folder, "hls_farmland_2023.nc", "reflectance").isel(band=-1, drop=True)


STACKS = {
    "farmland": lambda folder: under_clouds(folder, farmland(folder)),
    "Slovenia": lambda folder: under_clouds(folder, opened(folder, "s2_slovenia_ndvi.nc", "ndvi")),
    "Alaska 0": lambda folder: alaska(folder, 0),
    "Alaska 3": lambda folder: alaska(folder, 3),
    "radar": lambda folder: under_clouds(
        folder, opened(folder, "radar_fmi_20160928.nc", "reflectivity")
    ),
    "MODIS August": lambda folder: held_out(folder, "modis_lst_aug2020.nc"),
    "ERA5": lambda folder: held_out(folder, "era5_t2m_uk_hourly.nc"),
    "Madrid 2": lambda folder: madrid(folder, 2),
    "Madrid 6": lambda folder: madrid(folder, 6),
    "Alboran": alboran,
}
# Other bands and masks, which had no say in any constant; and whole dates, which did.
OTHER_STACKS = {
    "farmland, red": lambda folder: under_clouds(
        folder, opened(folder, "hls_farmland_2023.nc", "reflectance").isel(band=2, drop=True)
    ),
    "Alaska 1": lambda folder: alaska(folder, 1),
    **{f"Madrid {case}": partial(madrid, case=case) for case in (0, 1, 3, 4, 5, 7)},
    "farmland, dates": lambda folder: whole_dates(farmland(folder)),
    "Slovenia, dates": lambda folder: whole_dates(opened(folder, "s2_slovenia_ndvi.nc", "ndvi")),
    "MODIS, dates": lambda folder: whole_dates(opened(folder, "modis_lst_aug2020.nc", "train")),
    "ERA5, dates": lambda folder: whole_dates(opened(folder, "era5_t2m_uk_hourly.nc", "truth")),
}


def pixel_means_and_gdal(cube):
    values = cube.values.astype("float32")
    pattern = gdal_fill(cube.mean("time").values.astype("float32"))
    return cube.copy(data=[pattern + np.nan_to_num(gdal_fill(each - pattern)) for each in values])
