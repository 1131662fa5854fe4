"""Points, tracks and swaths on to a grid: the grid model beside GMT's surface and the basis model.

`sampled` draws points from two real scenes, so that the truth is known at every node. `swaths`
holds out blocks of three real swaths. Each run is a new process, and the time is that of its second
call. With --release, the basis model of that checkout is scored too.

The *tuning windows*, on which constants were chosen, are those of `sampled` with a side of 500 from
row and column 100 and 1,400, and of 600 from 0.
"""

import argparse
import functools
import os
import pickle
import resource
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import xarray as xr
from scenes import clouds
from scipy import ndimage

SCENES = {  # the file, the variable, and the standard deviation of any noise
    "Himalaya": ("srtm_himalaya.nc", "elevation", 30.0),
    "Sentinel-2": ("sentinel2_b08.nc", "nir", 200.0),
}
PATTERNS = ("random", "tracks", "swath")
# The file, the variable, the grid's step in degrees, and the side of the held-out blocks in cells.
SWATHS = {
    "MODIS": ("SS_MODIS_T-JPL-L2P-v2014.0.nc", "sea_surface_temperature", 0.015, 16),
    "AMSR2": ("SS_AMSR2-L2B_v08_r38622-v02.0-fv01.0.nc", "sea_surface_temperature", 0.1, 10),
    "ASCAT": ("ascat_20150702_084200_metopa_45145_eps_o_250_2300_ovw.l2.nc", "wind_speed", 0.25, 6),
}


def places(pattern, side, folder, rng):
    """The column and the row of each point, in pixels."""
    if pattern == "random":
        return rng.uniform(0, side - 1, (2, side**2 // 10))
    if pattern == "tracks":
        starts = np.arange(-side // 4, side + side // 4, 8.0)[:, None]
        angles = np.resize([0.2, -0.2], starts.shape)
        along = np.arange(0, 1.1 * side, 0.7)
        x, y = starts + along * np.sin(angles), along * np.cos(angles)
    else:
        across, along = np.meshgrid(*[np.arange(-0.7 * side, 0.7 * side, 0.9)] * 2)
        turned = (across + 1j * along) * np.exp(1j * np.radians(14)) + side / 2 * (1 + 1j)
        x, y = turned.real, turned.imag
    inside = (np.minimum(x, y) >= 0) & (np.maximum(x, y) <= side - 1)
    x, y = x[inside], y[inside]
    if pattern == "swath":
        clear = ~clouds(folder, (side, side))[y.round().astype(int), x.round().astype(int)]
        x, y = x[clear], y[clear]
    return x, y


def sampled(folder, scene, pattern, noisy, side=1200, start=600):
    """The points, the grid with the truth on it, and the options that declare any noise."""
    file, variable, noise = SCENES[scene]
    image = xr.open_dataset(folder / file)[variable]
    truth = image[start : start + side, start : start + side].values.astype(float)
    nearest = ndimage.distance_transform_edt(np.isnan(truth), return_indices=True)[1]
    truth = truth[tuple(nearest)]
    rng = np.random.default_rng(0)
    x, y = places(pattern, side, folder, rng)
    values = ndimage.map_coordinates(truth, [y, x], order=3, mode="mirror")
    values += noisy * noise * rng.standard_normal(len(values))
    points = xr.Dataset({"z": ("i", values)}, {"x": ("i", x), "y": ("i", y)})
    grid = xr.Dataset({"z": (("y", "x"), truth)}, dict.fromkeys("yx", np.arange(side, dtype=float)))
    return points, grid, {"error": noise} if noisy else {}


def held_out_swath(folder, name):
    """A swath without some of its blocks, a grid around it, and the values in those blocks."""
    import xrbk

    file, variable, step, block = SWATHS[name]
    swath = xr.load_dataset(folder / file)[variable].squeeze(drop=True)
    rows, columns = np.indices(swath.shape) // block
    is_held = (np.random.default_rng(0).random(swath.shape) < 0.2)[rows, columns]
    lon, lat, values = swath.lon.values, swath.lat.values, swath.values
    usable = np.isfinite(lon + lat + values)

    def table(chosen):
        coords = {"lon": ("i", lon[chosen].astype(float)), "lat": ("i", lat[chosen].astype(float))}
        return xr.Dataset({"z": ("i", values[chosen].astype(float))}, coords)

    lon_ends, lat_ends = ((float(a[usable].min()), float(a[usable].max())) for a in (lon, lat))
    if lon_ends[1] - lon_ends[0] > 350:
        lon_ends = (round(lon_ends[0] / 180) * 180, round(lon_ends[0] / 180) * 180 + 360)
    grid = xrbk.grid(lon=lon_ends, lat=lat_ends, spacing=step)
    return table(usable & ~is_held), grid, table(usable & is_held)


def scores(out, truth):
    error = (out.z - truth.z).values
    return np.sqrt(np.mean(error**2)), np.mean(abs(error) <= 1.96 * out.z_se.values)


def by_xrbk(folder, case, detail):
    """The RMSE, the coverage and the core time of a map with its errors."""
    import xrbk  # noqa: F401

    options = {"detail": detail} if detail else {}
    if case[0] in SWATHS:
        points, grid, test = held_out_swath(folder, case[0])
    else:
        points, grid, noise = sampled(folder, *case)
        options |= noise
    points.thin(50).rbk.krige("z", grid.thin(8), **options).compute()  # which loads the kernels
    start = time.process_time()
    model = points.rbk.fit("z", domain=grid, **options)
    out = model.predict(grid).compute()
    seconds = time.process_time() - start
    if case[0] in SWATHS:
        return *scores(model.predict(test).compute(), test), seconds
    return *scores(out, grid), seconds


def by_gmt(folder, case):
    """The RMSE and the core time of blockmean and surface, with binary input."""
    points, grid, _ = sampled(folder, *case)
    last = grid.sizes["x"] - 1
    region = [f"-R0/{last}/0/{last}", "-I1", "-bi3d"]
    with tempfile.TemporaryDirectory() as work:
        np.column_stack([points.x, points.y, points.z]).tofile(f"{work}/points")
        run = functools.partial(subprocess.run, cwd=work, check=True, stderr=subprocess.DEVNULL)
        before = resource.getrusage(resource.RUSAGE_CHILDREN)
        with open(f"{work}/means", "wb") as means:
            run(["gmt", "blockmean", "points", *region, "-bo3d"], stdout=means)
        run(["gmt", "surface", "means", *region, "-T0.25", "-Gmap.nc"])
        after = resource.getrusage(resource.RUSAGE_CHILDREN)
        error = xr.load_dataset(f"{work}/map.nc").z.values - grid.z.values
    seconds = after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime
    return np.sqrt(np.mean(error**2)), seconds


def in_checkout(checkout, *arguments):
    """Run `by_xrbk` in a new process, with the xrbk of a checkout."""
    done = subprocess.run(
        [sys.executable, "-W", "ignore", __file__],
        input=pickle.dumps(arguments),
        stdout=subprocess.PIPE,
        env=os.environ | {"PYTHONPATH": str(checkout), "XRBK_BENCHMARK_CHILD": "1"},
        check=True,
    )
    return pickle.loads(done.stdout)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder of data sets in docs/data.md")
    parser.add_argument("parts", nargs="*", default=["sampled", "swaths"])
    parser.add_argument("--release", type=Path, help="a checkout of an earlier release")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    cases = [(name,) for name in SWATHS if "swaths" in arguments.parts]
    if "sampled" in arguments.parts:
        cases += [(s, p, noisy) for noisy in (False, True) for s in SCENES for p in PATTERNS]
    for case in cases:
        here = Path(__file__).parents[1].resolve()
        rmse, covers, seconds = in_checkout(here, arguments.data, case, "pyramid")
        line = f"{case}: RMSE {rmse:.4g}, covers {covers:.3f}, {seconds:.2f} core s"
        peers = {}
        if case[0] in SCENES and not case[2]:
            peers["GMT"] = by_gmt(arguments.data, case)
        if arguments.release:
            peers["the release"] = in_checkout(arguments.release, arguments.data, case, None)
        for peer, (its_rmse, *_, its_seconds) in peers.items():
            line += f"; over {peer}: RMSE {rmse / its_rmse:.3f}, time {seconds / its_seconds:.2f}"
        print(line, flush=True)


if __name__ == "__main__":
    if "XRBK_BENCHMARK_CHILD" in os.environ:
        sys.stdout.buffer.write(pickle.dumps(by_xrbk(*pickle.load(sys.stdin.buffer))))
    else:
        main()
