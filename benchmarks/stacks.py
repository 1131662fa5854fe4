"""``fill(time=)`` on real stacks: accuracy against the usual tools, speed and growth."""

import argparse
import json
import tempfile
import time
from pathlib import Path

import cubes
import numpy as np
import xarray as xr
from measuring import core_seconds, in_fresh_process, peak_gigabytes
from scenes import gdal_fill, mirrored_out, rms

import xrbk  # noqa: F401


def accuracy(given):
    """RMSE of xrbk, of straight lines in time, and of pixel means with fillnodata."""
    others, table = json.loads(given.against.read_text()) if given.against else {}, {}
    stacks = cubes.OTHER_STACKS if given.others else cubes.STACKS
    for name in given.only or stacks:
        cube, truth = stacks[name](given.data)
        start, out = time.process_time(), cube.rbk.fill(time="time", detail=given.detail).compute()
        took, hidden = time.process_time() - start, truth.notnull().values
        lines = cube.interpolate_na("time").fillna(cube.mean("time")).fillna(cube.mean())
        error, *simple = (
            (each.values - truth.values)[hidden]
            for each in (out.z, lines, cubes.pixel_means_and_gdal(cube))
        )
        table[name], covered = rms(error), np.mean(abs(error) <= 1.96 * out.z_se.values[hidden])
        ratio = f", {rms(error) / others[name]:.3f} of the other's" if name in others else ""
        print(
            f"{name:16} RMSE {rms(error):.4g}{ratio}, covers {covered:.3f}, {took:.1f} core s; "
            f"lines {rms(simple[0]):.4g}, means and GDAL {rms(simple[1]):.4g}",
            flush=True,
        )
    if given.save:
        given.save.write_text(json.dumps(table))


def mirrored_farmland(folder, dates, side, chunks):
    cube = cubes.farmland(folder)
    days = ((cube.time - cube.time[0]) / np.timedelta64(1, "D")).values
    steps = np.append(np.diff(days), 3)
    times = np.cumsum(np.resize(np.append(steps, steps[-2::-1].tolist() + [3]), dates))
    axes = {
        "time": np.append(0, times[:-1]),
        "y": 30.0 * np.arange(side),
        "x": 30.0 * np.arange(side),
    }
    values = mirrored_out(cube.values.astype("float32"), (dates, side, side), chunks)
    return xr.DataArray(values, axes, name="z")


def _written(folder, dates, side, chunks):
    """The core time and the memory of one fill, from Zarr to Zarr."""
    cubes.farmland(folder)[:6, :40, :40].rbk.fill(time="time").compute()  # loads the kernels
    with tempfile.TemporaryDirectory() as out:
        mirrored_farmland(folder, dates, side, chunks).to_zarr(f"{out}/in", zarr_format=2)
        lazy = xr.open_zarr(f"{out}/in").z
        took = core_seconds(lambda: lazy.rbk.fill(time="time", store=f"{out}/out"))[0]
    return took, peak_gigabytes()


def speed(given):
    values = mirrored_farmland(given.data, 33, 992, -1).values
    gdal = core_seconds(lambda: [gdal_fill(each) for each in values])[0]
    ours, peak = in_fresh_process(_written, given.data, 33, 992, (1, -1, -1))
    print(
        f"fillnodata {gdal:.1f} core s, xrbk {ours:.1f} in {peak:.2f} GB: {ours / gdal:.1f} times"
    )


def growth(given):
    """Ten times the pixels, chunked by date, and ten times the dates, chunked by place."""
    pairs = {
        "pixels": ((33, 992, (1, -1, -1)), (33, 3137, (1, -1, -1))),
        "dates": ((33, 992, (-1, 128, 128)), (330, 992, (-1, 128, 128))),
    }
    for small, large in map(pairs.get, given.only or pairs):
        one, ten = (in_fresh_process(_written, given.data, *each) for each in (small, large))
        print(
            f"{large}: {ten[0]:.0f} core s, {ten[1]:.2f} GB; time {ten[0] / one[0]:.1f}, "
            f"memory {ten[1] / one[1]:.2f}",
            flush=True,
        )


def billion(given):
    took, peak = in_fresh_process(_written, given.data, 66, 3900, (1, -1, -1))
    print(f"{66 * 3900**2:,} values: {took:.0f} core s, {peak:.2f} GB")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (accuracy, speed, growth, billion)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder of data sets in docs/data.md")
    parser.add_argument("part", choices=parts)
    parser.add_argument(
        "--only", nargs="+", help="names from cubes.py; for growth, pixels or dates"
    )
    parser.add_argument(
        "--others", action="store_true", help="other bands and masks, and whole dates"
    )
    parser.add_argument("--detail", help="as for fill")
    parser.add_argument("--save", type=Path, help="write the RMSEs, such as another release's")
    parser.add_argument("--against", type=Path, help="RMSEs that --save wrote")
    options = parser.parse_args()
    parts[options.part](options)
