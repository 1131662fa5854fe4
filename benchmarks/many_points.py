"""Points in random order from Zarr, on to a grid in Zarr: three for each node, at two sizes."""

import argparse
import shutil
import time
from pathlib import Path

import dask.array as da
import numpy as np
import xarray as xr
from measuring import in_fresh_process, peak_gigabytes

import xrbk  # noqa: F401

NOISE = 0.2


def field(x, y):
    return np.sin(x / 37) * np.cos(y / 23) + np.sin((x + y) / 301)


def write_points(store, side):
    rng = da.random.default_rng(0)
    x, y = (rng.uniform(0, side - 1, 3 * side**2, chunks=2**21).astype("f4") for _ in "xy")
    values = (field(x, y) + rng.normal(0, NOISE, len(x), chunks=2**21)).astype("f4")
    points = xr.Dataset({"z": ("i", values), "x": ("i", x), "y": ("i", y)})
    points.to_zarr(
        store, consolidated=False, encoding={name: {"compressors": None} for name in points}
    )


def krige(folder, side):
    points = xr.open_zarr(folder / "points", consolidated=False)
    grid = xr.Dataset(coords=dict.fromkeys("yx", np.arange(side, dtype=float)))
    start = time.process_time()
    out = points.rbk.krige(
        "z", grid, folder / "map", detail="pyramid", error=NOISE, dtype="float32"
    )
    seconds, peak = time.process_time() - start, peak_gigabytes()
    corner = out.isel(x=slice(-2000, None), y=slice(-2000, None)).compute()
    error = corner.z - field(corner.x, corner.y)
    return seconds, peak, float(error.std()), float((abs(error) < 1.96 * corner.z_se).mean())


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="a new one, for 5 GB; scratch space takes 8 more")
    parser.add_argument("--sides", type=int, nargs="*", default=[3162, 10_000])
    arguments = parser.parse_args()
    for side in arguments.sides:
        folder = arguments.folder / str(side)
        folder.mkdir(parents=True)
        in_fresh_process(write_points, folder / "points", side)
        seconds, peak, rmse, covers = in_fresh_process(krige, folder, side)
        print(
            f"{3 * side**2:,} points on {side**2:,} nodes: {seconds:.0f} core s, {peak:.2f} GB; "
            f"RMSE {rmse:.3f}, covers {covers:.3f}",
            flush=True,
        )
        shutil.rmtree(folder)


if __name__ == "__main__":
    main()
