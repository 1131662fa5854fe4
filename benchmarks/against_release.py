"""The same jobs by this checkout and by an earlier one: their results, and their core time."""

import argparse
import os
import pickle
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import xarray as xr


def cloudy_terrain(folder, rows, columns):
    terrain = xr.open_dataset(folder / "srtm_himalaya.nc").elevation[:rows, :columns].load()
    clouds = xr.load_dataset(folder / "heaton_satellite.nc").train.isnull().values
    clouds = np.pad(clouds, ((0, rows), (0, columns)), "symmetric")[:rows, :columns]
    return terrain.where(~clouds)


def scene(folder):
    terrain = cloudy_terrain(folder, 2000, 1500)
    return lambda: terrain.rbk.fill()


def stack(folder):
    days = xr.load_dataset(folder / "modis_lst_aug2020.nc").train
    return lambda: days.rbk.fill(time="time")


def himalaya(folder):
    terrain = cloudy_terrain(folder, 4801, 3601)
    return lambda: terrain.rbk.fill()


def large_stack(folder):
    from stacks import mirrored_farmland

    cube = mirrored_farmland(folder, 33, 992, -1).compute()
    return lambda: cube.rbk.fill(time="time")


def stations(folder):
    coop = xr.load_dataset(folder / "coop_april1990.nc")
    target = xr.load_dataset(folder / "prism_elevation.nc").thin(4)
    return lambda: coop.rbk.krige("tmax", target, covariates=["elevation"])


def swath_with_tiles(folder):
    swath = xr.load_dataset(folder / "SS_MODIS_T-JPL-L2P-v2014.0.nc").sea_surface_temperature
    swath = swath.isel(time=0, nj=slice(300, 600), ni=slice(200, 500))
    return lambda: swath.rbk.krige(swath.thin(2), detail=True, max_rank=3000)


def model_in_time(folder):
    ozone = xr.load_dataset(folder / "ozone_midwest_1987.nc")
    target = xr.Dataset(coords={"lon": np.linspace(-92, -84, 40), "lat": np.linspace(38, 44, 30)})
    return lambda: ozone.rbk.krige("ozone", target, time="time")


def coarse_terrain(folder):
    fine = xr.open_dataset(folder / "srtm_himalaya.nc").elevation[:800, :800].load()
    return fine, fine.coarsen(lat=4, lon=4).mean()


def finer_cells(folder):
    fine, coarse = coarse_terrain(folder)
    return lambda: coarse.rbk.krige(fine, footprint="cell")


def fitting_cells(folder):
    _, coarse = coarse_terrain(folder)
    return lambda: xr.Dataset({"n": coarse.rbk.fit(footprint="cell").n})


JOBS = [
    scene,
    stack,
    himalaya,
    large_stack,
    stations,
    swath_with_tiles,
    model_in_time,
    finer_cells,
    fitting_cells,
]


def measure(job, folder):
    """The result, and the least core time of the runs after the first."""
    import xrbk  # noqa: F401

    warnings.simplefilter("ignore")
    run, times = job(folder), []
    for _ in range(3):
        start = time.process_time()
        result = run().compute()
        times.append(time.process_time() - start)
    return {name: array.values for name, array in result.items()}, min(times[1:])


def in_checkout(checkout, job, folder):
    with tempfile.NamedTemporaryFile() as file:
        command = [sys.executable, __file__, folder, checkout, job.__name__, "--into", file.name]
        subprocess.run(command, env=os.environ | {"PYTHONPATH": str(checkout)}, check=True)
        return pickle.load(file)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder of data sets in docs/data.md")
    parser.add_argument("release", type=Path, help="a checkout of the earlier release")
    parser.add_argument("jobs", nargs="*", default=[job.__name__ for job in JOBS])
    parser.add_argument("--into", type=Path, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    for job in (job for job in JOBS if job.__name__ in arguments.jobs):
        if arguments.into:
            arguments.into.write_bytes(pickle.dumps(measure(job, arguments.data)))
            return
        before, old_time = in_checkout(arguments.release, job, arguments.data)
        after, new_time = in_checkout(Path(__file__).parents[1].resolve(), job, arguments.data)
        change = max(
            np.nanmax(abs(after[name] - before[name])) / np.nanmax(abs(before[name]))
            for name in before
        )
        same_gaps = all((np.isnan(after[name]) == np.isnan(before[name])).all() for name in before)
        print(
            f"{job.__name__}: {new_time:.2f} core s against {old_time:.2f}, a ratio of "
            f"{new_time / old_time:.2f}; largest relative change {change:.1e}; "
            f"same gaps: {same_gaps}",
            flush=True,
        )


if __name__ == "__main__":
    main()
