"""Smooth calendars and daily appends, beside Whittaker's smoother at its best penalty.

Whittaker's smoother is the usual one: second differences on a daily grid, with a weight of one on
each seen value. Its penalty is chosen with hindsight, on the hidden values themselves.
"""

import argparse
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from every_gap import as_planar, variable
from measuring import core_seconds, in_fresh_process, peak_gigabytes
from scenes import mirrored_out, rms
from scipy.linalg import solveh_banded

import xrbk

FOLDS = 4
SCORED_PIXELS = 1000
PENALTIES = 10 ** np.arange(0, 6.5, 0.5)


def stacks(folder):
    bands = variable(folder, "hls_farmland_2023.nc", "reflectance")
    red, nir = (bands.sel(band=name, drop=True) for name in ("red", "nir"))
    yield "farmland NDVI", (nir - red) / (nir + red)
    for name in bands.band.values:
        yield f"farmland {name}", bands.sel(band=name, drop=True)
    yield "Slovenia", variable(folder, "s2_slovenia_ndvi.nc", "ndvi")
    yield "Alaska", variable(folder, "modis_ndvi_alaska.nc", "ndvi")


def whittaker(series, days, wanted_days, penalty):
    """The smoothed series (day, pixel) on some days. Days are whole numbers from zero."""
    count = max(days.max(), wanted_days.max()) + 1
    differences = np.diff(np.eye(count), 2, axis=0)
    roughness = penalty * differences.T @ differences
    bands = np.array([np.pad(np.diag(roughness, lag), (lag, 0)) for lag in (2, 1, 0)])
    smoothed = np.full((len(wanted_days), series.shape[1]), np.nan)
    for pixel, values in enumerate(series.T):
        seen = np.isfinite(values)
        if len(set(days[seen])) > 1:
            system = bands.copy()
            system[2] += np.bincount(days[seen], minlength=count)
            sums = np.bincount(days[seen], values[seen], count)
            smoothed[:, pixel] = solveh_banded(system, sums, check_finite=False)[wanted_days]
    return smoothed


def hidden_dates(cube):
    """Each fold's days: every fourth of those that are 5% seen, but for the first and the last."""
    days = ((cube.time - cube.time[0].dt.floor("D")) // np.timedelta64(1, "D")).values
    seen_days = np.unique(days[cube.notnull().mean(["y", "x"]).values >= 0.05])[1:-1]
    return days, [np.isin(days, seen_days[fold::FOLDS]) for fold in range(FOLDS)]


def one_stack(cube):
    """The RMSE over Whittaker's and the coverage, of the smooth course and then of `fill`."""
    pixels = np.random.default_rng(0).choice(cube[0].size, SCORED_PIXELS, replace=False)

    def sample(array):
        return array.values.reshape(len(array), -1)[:, pixels]

    days, folds = hidden_dates(cube)
    errors = {name: [] for name in ("course", "fill", *PENALTIES)}
    sizes = {"course": [], "fill": []}
    for is_hidden in folds:
        given = cube.where(~xr.DataArray(is_hidden, dims="time"))
        truth = sample(cube[is_hidden])
        course = given.rbk.krige(cube.time[is_hidden], time="time", smooth=True).compute()
        filled = given.rbk.fill(time="time").isel(time=is_hidden).compute()
        errors["course"].append(sample(course.z) - truth)
        errors["fill"].append(sample(filled.z) - truth)
        sizes["course"].append(np.hypot(sample(course.z_se), course.attrs["date_noise"]))
        sizes["fill"].append(sample(filled.z_se))
        for penalty in PENALTIES:
            errors[penalty].append(whittaker(sample(given), days, days[is_hidden], penalty) - truth)
    errors = {name: np.vstack(parts) for name, parts in errors.items()}
    scored = np.isfinite(errors[PENALTIES[0]] + errors["course"])
    best = min(rms(errors[penalty][scored]) for penalty in PENALTIES)
    results = []
    for name, parts in sizes.items():
        covered = abs(errors[name]) <= 1.96 * np.vstack(parts)
        results += [rms(errors[name][scored]) / best, covered[scored].mean()]
    return results


def accuracy(folder):
    table = []
    for name, cube in stacks(folder):
        table.append(one_stack(as_planar(cube)))
        text = "course {:.3f} of Whittaker's, covers {:.3f}; fill {:.3f}, covers {:.3f}"
        print(f"{name:15}", text.format(*table[-1]), flush=True)
    course, _, fill, _ = np.mean(table, axis=0)
    print(f"On average the course has {course:.3f} of Whittaker's RMSE, and fill {fill:.3f}.")


def calendar(cube, step):
    return pd.date_range(cube.time.values[0], cube.time.values[-1], freq=step)


def write_calendar(folder, side):
    """The peak memory of writing a ten-day calendar of the farmland, mirrored out to this side."""
    cube = as_planar(next(stacks(folder))[1])
    values = mirrored_out(cube.values, (len(cube), side, side), (1, 1024, 1024))
    axis = np.arange(side, dtype=float)
    wide = xr.DataArray(values, {"time": cube.time, "y": axis, "x": axis}, name="z")
    with tempfile.TemporaryDirectory() as store:
        wide.rbk.krige(calendar(cube, "10D"), f"{store}/out.zarr", time="time", smooth=True)
    return peak_gigabytes()


def calendars(folder):
    for name, cube in stacks(folder):
        if name not in ("farmland NDVI", "Slovenia"):
            continue
        cube = as_planar(cube)
        cube[:, :20, :20].rbk.krige(calendar(cube, "10D"), time="time", smooth=True).compute()
        maps = {}

        def smooth(step, cube=cube, maps=maps):
            maps[step] = cube.rbk.krige(calendar(cube, step), time="time", smooth=True).compute()

        fill = core_seconds(lambda cube=cube: cube.rbk.fill(time="time").compute())[0]
        took = core_seconds(lambda: smooth("10D"))[0]
        smooth("4D")
        apart = (abs(maps["10D"].z - maps["4D"].z) / maps["10D"].z_se).max()
        print(f"{name}: {took / fill:.2f} of fill's time; two calendars differ by {apart:.1g} se")


def memory(folder):
    for side in (1500, 3000):
        print(f"{side} x {side} pixels: {in_fresh_process(write_calendar, folder, side):.2f} GB")


def appends(folder):
    """A month of MODIS days, each made from the 30 days up to it."""
    data = xr.load_dataset(folder / "modis_lst_aug2020.nc")
    cube, truth = (as_planar(data[name]) for name in ("train", "truth"))
    # The month before is the same month backwards, so that each day has 30 to go on.
    before = cube[:0:-1].assign_coords(time=cube.time.values[0] + np.arange(-30, 0).astype("m8[D]"))
    days = xr.concat([before[:-1], cube], "time")
    params = days[:30].rbk.fit(time="time", detail="pyramid").params

    def append(end, store):
        recent = days[end - 30 : end]
        options = {"time": "time", "params": params, "append_dim": "time"}
        return core_seconds(lambda: recent.rbk.krige(recent.time[-1:], store, **options))[0]

    with tempfile.TemporaryDirectory() as folder:
        took = [append(end, f"{folder}/month") for end in range(30, len(days) - 4)]
        # The same last days go to the month's archive and to one of a single day, in turns.
        append(30, f"{folder}/day")
        pairs = [
            [append(end, f"{folder}/{name}") for name in ("month", "day")]
            for end in range(len(days) - 4, len(days) + 1)
        ]
    late, early = np.median(pairs, axis=0)
    print(f"An append to a month takes {late / early:.2f} of the time of one to a day.")

    errors = []
    whole_times = []
    for end in range(20, 32):  # these have no mirror image among their days
        recent = cube[max(end - 30, 0) : end]
        today = recent.rbk.krige(recent.time[-1:], time="time", params=params).z[0]
        start = time.process_time()
        whole = recent.rbk.fill(time="time").compute().z[-1]
        whole_times.append(time.process_time() - start)
        errors.append([(each - truth[end - 1]).values for each in (today, whole)])
    ratio = rms(np.array(errors)[:, 0]) / rms(np.array(errors)[:, 1])
    share = np.median(took) / np.mean(whole_times[-2:])
    print(f"An append takes {share:.2f} of the time of filling all, at {ratio:.3f} of its RMSE.")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (accuracy, calendars, memory, appends)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder of data sets in docs/data.md")
    parser.add_argument("part", choices=parts, nargs="+")
    asked = parser.parse_args()
    warnings.simplefilter("ignore", xrbk.XrbkWarning)
    for part in asked.part:
        parts[part](asked.data)
