"""Keep a daily gap-free map for a month: each morning, append only that day's map to an archive.

The first week's scenes teach the parameters. After that, one morning is missed and is caught up on
the next, and the job is restarted once, knowing only what is on disk. The scenes are the MODIS
temperatures of docs/data.md, or without that file a small made-up month.
"""

import argparse
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from scipy.ndimage import gaussian_filter

import xrbk

FIRST_DAYS = 7  # from which the parameters are learnt
RECENT_DAYS = 14  # that a morning reads, so its cost does not grow with the archive


def made_up_month(days=31, shape=(30, 40)):
    """Return temperatures under clouds as ``train``, and without clouds as ``truth``."""
    rng = np.random.default_rng(0)

    def blobs(count, width):
        field = gaussian_filter(rng.normal(size=(count, *shape)), (0, width, width))
        return field / field.std()

    coords = {
        "time": pd.date_range("2020-08-01", periods=days),
        "y": 1000.0 * np.arange(shape[0]),
        "x": 1000.0 * np.arange(shape[1]),
    }
    values = 300 + 3 * blobs(1, 1) + blobs(days, 5) + 0.2 * blobs(days, 0)
    temperature = xr.DataArray(values, coords, attrs={"units": "K"})
    is_clear = blobs(days, 3) < 0.6
    return xr.Dataset({"train": temperature.where(is_clear), "truth": temperature})


def set_up(scenes, folder):
    """Learn the parameters from the first scenes, save them, and start the archive."""
    model = scenes.rbk.fit(time="time", detail="pyramid")
    model.save(folder / "model.zarr")
    model.write(scenes.time, folder / "maps.zarr", append_dim="time")


def start(folder):
    """Return all that the job must know: the parameters, and the archive's last date."""
    params = xrbk.load(folder / "model.zarr").params
    return params, xr.open_zarr(folder / "maps.zarr").time.values[-1]


def append_new_days(scenes, folder, params, last_date):
    """Append the maps after ``last_date``, usually only today's, and return the new last date."""
    new_count = int((scenes.time > last_date).sum())
    if not new_count:
        return last_date
    recent = scenes.isel(time=slice(-(RECENT_DAYS + new_count - 1), None))
    archive = recent.rbk.krige(
        recent.time[-new_count:],
        folder / "maps.zarr",
        time="time",
        params=params,
        append_dim="time",
    )
    print(f"{scenes.indexes['time'][-1]:%d %B}: added {new_count}, to hold {archive.sizes['time']}")
    return archive.time.values[-1]


def run_month(scenes, folder, missed_day, restart_day):
    """Play each morning in turn, and return the archive. The days are counted from one."""
    set_up(scenes.isel(time=slice(FIRST_DAYS)), folder)
    params, last_date = start(folder)
    for day in range(FIRST_DAYS + 1, scenes.sizes["time"] + 1):
        if day == missed_day:
            print("The job did not run.")
            continue
        if day == restart_day:
            print("The job was restarted.")
            params, last_date = start(folder)
        arrived = scenes.isel(time=slice(day))
        last_date = append_new_days(arrived, folder, params, last_date)
    return xr.open_zarr(folder / "maps.zarr")


def main():
    """Run the month, and score the archive on the values that were hidden."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", type=Path, nargs="?", help="the path of modis_lst_aug2020.nc")
    parser.add_argument("--folder", type=Path, help="an empty one, to keep the archive in")
    options = parser.parse_args()
    month = xr.load_dataset(options.file) if options.file else made_up_month()
    with tempfile.TemporaryDirectory() as temporary:
        folder = options.folder or Path(temporary)
        archive = run_month(month.train.rename("lst"), folder, missed_day=12, restart_day=20)
        hidden = month.truth.where(month.train.isnull())
        scores = xrbk.score(hidden, archive.lst, archive.lst_se)
        print(f"Under the clouds: RMSE {scores.rmse:.2f} K, coverage {scores.coverage:.3f}")


if __name__ == "__main__":
    main()
