"""Points with ``time=`` as a map for each step: AIRS beside a release, and stacks as tables."""

import argparse
import os
import pickle
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import cubes
import dask.array as da
import numpy as np
import xarray as xr
from measuring import in_fresh_process, peak_gigabytes

import xrbk


def timed(job):
    start = time.process_time()
    result = job().compute()
    return result, time.process_time() - start


def airs_scores(folder):
    """Each day loses another fifth of the 20° blocks. A sounding is scored at its cell's node."""
    soundings = xr.load_dataset(folder / "airs_co2_may2003.nc")
    day = (soundings.time - soundings.time.min()) // np.timedelta64(1, "D")
    block = (soundings.lon + 180) // 20 + 2 * ((soundings.lat + 90) // 20) + 3 * day
    is_held = (block % 5 == 0).values
    train, test = soundings.isel(obs=~is_held), soundings.isel(obs=is_held)
    globe = xr.Dataset(coords={"lon": np.arange(-179.5, 180), "lat": np.arange(-59.5, 90)})
    maps, seconds = timed(
        lambda: train.rbk.krige("co2", globe, time="time", step="1D", error="co2_std")
    )
    at = maps.sel({name: test[name].variable for name in ("time", "lon", "lat")}, method="nearest")
    scores = xrbk.score(
        test.co2.values, at.co2.values, np.hypot(at.co2_se.values, test.co2_std.values)
    )
    return seconds, float(scores.rmse), float(scores.coverage), maps.attrs.get("xrbk_route", "")


def airs_in(checkout, folder):
    with tempfile.NamedTemporaryFile() as file:
        command = [sys.executable, __file__, folder, checkout, "--into", file.name]
        subprocess.run(command, env=os.environ | {"PYTHONPATH": str(checkout)}, check=True)
        return pickle.load(file)


def airs(folder, release):
    old_seconds, old_rmse, old_coverage, _ = airs_in(release, folder)
    seconds, rmse, coverage, route = airs_in(Path(__file__).parents[1].resolve(), folder)
    print(f"AIRS, by {route}")
    print(f"  {seconds:.1f} core s against {old_seconds:.1f}: {seconds / old_seconds:.2f} (1/3)")
    print(f"  RMSE {rmse:.4f} against {old_rmse:.4f}: {rmse / old_rmse:.4f} (1.01)")
    print(f"  covers {coverage:.3f} against {old_coverage:.3f} (0.93 to 0.97)", flush=True)


def as_table(cube, jitter=0.0):
    """The observed pixels in a random order, each moved by up to ``jitter`` cells each way."""
    rng = np.random.default_rng(0)
    rows = cube.to_dataframe("z").z.dropna().sample(frac=1, random_state=0).reset_index()
    for dim in cube.dims[1:]:
        step = float(cube[dim][1] - cube[dim][0])
        rows[dim] = rows[dim] + step * rng.uniform(-jitter, jitter, len(rows))
    return xr.Dataset({name: ("row", rows[name].values) for name in rows}).set_coords(cube.dims)


def alboran(folder, release):
    cube, truth = cubes.alboran(folder)
    grid = xr.Dataset(coords={dim: cube[dim] for dim in cube.dims[1:]})
    as_grid = cube.rbk.fill(time="time").compute()
    grid_rmse = float(xrbk.score(truth, as_grid.z, as_grid.z_se).rmse)
    print(f"Alboran as a grid: RMSE {grid_rmse:.4f}")
    for jitter in (0.0, 0.5):
        table = as_table(cube, jitter)
        maps = table.rbk.krige("z", grid, time="time", step="1D", detail="pyramid").compute()
        scores = xrbk.score(truth.values, maps.z.values, maps.z_se.values)
        print(
            f"  as points up to {jitter} cells off the nodes: RMSE {scores.rmse:.4f}: "
            f"{scores.rmse / grid_rmse:.3f} (1.03), covers {scores.coverage:.3f}",
            flush=True,
        )


def _peak_of(days, side):
    """Write the maps of a point to every 20 nodes on each day."""
    rng = da.random.default_rng(0)
    shape = (days, side**2 // 20)
    x, y = (rng.uniform(0, side, shape, chunks=(1, -1)) for _ in "xy")
    z = da.sin(x / 9) * da.cos(y / 7) + da.sin(x / 40 + np.arange(days)[:, None] / 3)
    z += rng.normal(0, 0.1, shape, chunks=(1, -1))
    dims = ("time", "row")
    swaths = xr.Dataset({"z": (dims, z)}, {"x": (dims, x), "y": (dims, y), "time": range(days)})
    grid = xrbk.grid(x=(0, side), y=(0, side), spacing=1)
    start = time.process_time()
    with tempfile.TemporaryDirectory() as store:
        swaths.rbk.krige("z", grid, store, time="time", detail="pyramid")
    return time.process_time() - start, peak_gigabytes()


def growth(folder, release):
    for days, side in ((12, 1000), (12, 2000), (80, 250), (240, 250)):
        seconds, peak = in_fresh_process(_peak_of, days, side)
        print(f"{days} days of {side}²: {seconds:.0f} core s, {peak:.2f} GB", flush=True)


def main():
    parts = {part.__name__: part for part in (airs, alboran, growth)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder of data sets in docs/data.md")
    parser.add_argument("release", type=Path, help="a checkout of the earlier release")
    parser.add_argument("parts", nargs="*", default=["airs", "alboran"], help=", ".join(parts))
    parser.add_argument("--into", type=Path, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.into:
        arguments.into.write_bytes(pickle.dumps(airs_scores(arguments.data)))
        return
    for name in arguments.parts:
        parts[name](arguments.data, arguments.release)


if __name__ == "__main__":
    main()
