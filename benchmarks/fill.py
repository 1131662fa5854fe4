"""Filling real scenes under real clouds: accuracy, speed and memory, against GDAL and others."""

import argparse
import tempfile
import time
from pathlib import Path

import dask.array as da
import numpy as np
import rioxarray
import xarray as xr
from measuring import core_seconds, cores, dgemm_job, in_fresh_process, peak_gigabytes, seconds
from scenes import clouds, describe, discs, gdal_fill, mirrored_out, rms, scene
from scipy.interpolate import griddata
from scipy.ndimage import distance_transform_edt

import xrbk  # noqa: F401
from xrbk.raster.grain import plain_tensor
from xrbk.raster.relax import Relaxation

OPERATIONS = 54  # for a pixel and step: two Laplacians of 23, and 8 for the weight and the move


def warm(folder):
    """Load the kernels."""
    scene(folder, "himalaya", np.s_[:300, :300])[1].rbk.fill().compute()


def accuracy(folder):
    for name in ("prism", "sentinel", "himalaya"):
        truth, cloudy = scene(folder, name)
        out = cloudy.rbk.fill().compute()
        print(name, describe(truth, cloudy, out.z, out.z_se), flush=True)
        print(" ", out.attrs["rehearsal_setting"])
    data = xr.load_dataset(folder / "heaton_satellite.nc")
    out = data.rbk.fill("train", geometry="plane").compute()
    print("Heaton", describe(data.truth, data.train, out.train, out.train_se))


def wide_gaps(folder):
    """Discs up to 400 pixels across, pooled over four draws."""
    for name in ("sentinel", "himalaya"):
        truth, parts = scene(folder, name, np.s_[:1900, :1900])[0], []
        for seed in range(4):
            cloudy = truth.where(~discs(truth.shape, 14, 200, seed))
            out, hidden = cloudy.rbk.fill().compute(), (cloudy.isnull() & truth.notnull()).values
            maps = out.z - truth, out.z_se, gdal_fill(cloudy.values) - truth
            parts.append([each.values[hidden] for each in maps])
        error, se, gdal = np.hstack(parts)
        each = " ".join(f"{np.mean(abs(own) <= 1.96 * s):.3f}" for own, s, _ in parts)
        print(
            f"{name}: {rms(error) / rms(gdal):.3f} of fillnodata's RMSE, "
            f"coverage {np.mean(abs(error) <= 1.96 * se):.3f}; by draw {each}"
        )


def in_turns(*functions, rounds=3):
    """Each function's median core time."""
    return np.median([[core_seconds(f)[0] for f in functions] for _ in range(rounds)], axis=0)


def speed(folder):
    warm(folder)
    for name in ("sentinel", "himalaya"):
        truth, cloudy = scene(folder, name)
        few = truth.where(~discs(truth.shape, 5, 140 * (truth.size / 17.3e6) ** 0.5))
        gdal, ours, little = in_turns(
            lambda own=cloudy: gdal_fill(own.values),
            lambda own=cloudy: own.rbk.fill().compute(),
            lambda own=few: own.rbk.fill().compute(),
        )
        print(
            f"{name}: fillnodata {gdal:.2f} core s, xrbk {ours:.2f}, {ours / gdal:.1f} times that; "
            f"with {float(few.isnull().mean()):.1%} in gaps {little / ours:.2f} of the time"
        )
    clock = {1: [], 2: []}
    for count in (1, 2) * 3:
        with cores(count):
            clock[count].append(seconds(lambda: cloudy.rbk.fill().compute()))
    print(f"two cores are {min(clock[1]) / min(clock[2]):.2f} times as fast as one")
    bands = rioxarray.open_rasterio(folder / "L7_ETMs.tif").astype("float32").rename("z")
    bands = bands.where(~clouds(folder, bands.shape[1:]))
    theirs, ours = in_turns(
        lambda: [linear(each) for each in bands.values], lambda: bands.rbk.fill().compute()
    )
    print(f"Landsat: griddata {theirs:.2f} core s, xrbk {ours:.2f}, {ours / theirs:.2f} times that")


def linear(values, seen=None):
    hidden, out = np.isnan(values), values.copy()
    seen = ~hidden if seen is None else seen
    out[hidden] = griddata(
        np.argwhere(seen), values[seen], np.argwhere(hidden), fill_value=np.nanmean(values)
    )
    return out


def kernel(folder):
    """The Chebyshev steps, with every pixel of a window free."""
    shape, steps = (1136, 1136), 24
    system = Relaxation(plain_tensor(np.ones(shape[0]), shape))
    system.values[:] = np.random.default_rng(0).random(shape)
    system.release(np.ones(shape, bool), 0.2)
    (_, product), operations = dgemm_job()
    memory = np.ones(50_000_000, "float32")
    with cores(1):
        step, product, reading = (
            min(seconds(each) for _ in range(5))
            for each in (lambda: system.run(steps), product, memory.max)
        )
    singles = 2 * operations / product  # a vector holds twice as many as doubles
    print(
        f"{1e9 * step / steps / np.prod(shape):.2f} ns a pixel and step. Arithmetic at dgemm's "
        f"rate would take {1e9 * OPERATIONS / singles:.2f}, and reading its nine planes from "
        f"memory at each step {1e9 * 9 * reading / memory.size:.2f}."
    )


def peers(folder):
    from skimage.restoration import inpaint_biharmonic

    truth, cloudy = scene(folder, "sentinel")
    values, hidden = cloudy.values, cloudy.isnull().values
    warm(folder)
    # Only the pixels at a gap's rim are corners of triangles inside it.
    rim = ~hidden & (distance_transform_edt(~hidden) < 2)
    methods = {
        "fillnodata": lambda: gdal_fill(values),
        "xrbk": lambda: cloudy.rbk.fill().compute().z.values,
        "griddata from the rims": lambda: linear(values, rim),
        "inpaint_biharmonic": lambda: inpaint_biharmonic(
            np.nan_to_num(values), hidden, split_into_regions=True
        ),
    }
    for name, method in methods.items():
        start, filled = time.process_time(), method()
        took = time.process_time() - start
        print(f"{name}: {took:.1f} core s, RMSE {rms((filled - truth.values)[hidden]):.1f}")


def _to_zarr(folder, side):
    truth = scene(folder, "himalaya")[0].values
    heights = mirrored_out(truth, (side, side), 1024)
    hidden = mirrored_out(clouds(folder, (300, 500)), (side, side), 1024)
    axes = {axis: np.arange(side, dtype=float) for axis in "yx"}
    with tempfile.TemporaryDirectory() as out:
        cloudy = xr.DataArray(da.where(hidden, np.float32("nan"), heights), axes, name="z")
        cloudy.to_zarr(f"{out}/in", zarr_format=2)
        lazy = xr.open_zarr(f"{out}/in").z
        took = core_seconds(lambda: lazy.rbk.fill().to_zarr(f"{out}/out", zarr_format=2))[0]
    return took, peak_gigabytes()


def memory(folder):
    """400 million pixels, written by xarray itself."""
    print("{:.0f} core s, {:.2f} GB".format(*in_fresh_process(_to_zarr, folder, 20_000)))


def tiny_chunks(folder):
    """A model's map on a cluster, onto targets of 16 and of 2,500 chunks."""
    from distributed import Client

    stations = xr.load_dataset(folder / "coop_april1990.nc")
    model = stations.rbk.fit("tmin")
    grid = xr.Dataset(
        coords={"lat": np.linspace(26, 49, 1000), "lon": np.linspace(-124, -68, 1000)}
    )
    with Client(n_workers=2, threads_per_worker=1), tempfile.TemporaryDirectory() as out:
        took = {}
        for side in (250, 250, 20):
            target = grid.assign(on=(("lat", "lon"), da.zeros((1000, 1000), chunks=side)))
            took[side] = seconds(lambda to=target: model.write(to, out, overwrite=True))
    print(f"16 chunks {took[250]:.1f} s, 2,500 {took[20]:.1f} s: {took[20] / took[250]:.1f} times")


if __name__ == "__main__":
    parts = {
        part.__name__: part
        for part in (accuracy, wide_gaps, speed, kernel, peers, memory, tiny_chunks)
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder of data sets in docs/data.md")
    parser.add_argument("part", choices=parts, nargs="+")
    options = parser.parse_args()
    for part in options.part:
        parts[part](options.data)
