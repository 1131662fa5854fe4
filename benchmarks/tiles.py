"""The tiles on real scenes and points: accuracy, speed and growth."""

import argparse
import tempfile
import time
from pathlib import Path

import dask.array as da
import numpy as np
import xarray as xr
from measuring import core_seconds, cores, dgemm_job, in_fresh_process, peak_gigabytes, seconds
from scenes import clouds, describe, discs, gdal_fill, rms, scene
from scipy.interpolate import griddata
from scipy.ndimage import map_coordinates

import xrbk
from xrbk.components.tiles.tile import Tile
from xrbk.components.tiles.tiling import CORE, SIDE, Tiling
from xrbk.components.tiles.window import window_of

WINDOW = np.s_[600:1176, 600:1176]


def accuracy(folder):
    for name, *how in (("prism", np.s_[200:500, 300:800], True), ("sentinel",), ("himalaya",)):
        truth, cloudy = scene(folder, name, *how)
        out = cloudy.rbk.fill(detail="tiles").compute()
        print(name, describe(truth, cloudy, out.z, out.z_se), flush=True)


def windows(folder):
    """Tiles under a small global basis against one solve, and the steps at the tiles' edges."""
    for name in ("sentinel", "himalaya"):
        truth, cloudy = scene(folder, name, WINDOW, planar=True)
        hidden = cloudy.isnull().values
        model = cloudy.rbk.fit(max_rank=1000)
        out = model.predict(cloudy).compute()
        whole = cloudy.rbk.fill(max_rank=400_000, detail=False).compute()
        tiled, single = (
            xrbk.score(truth.where(hidden), each.z, each.z_se) for each in (out, whole)
        )
        atlas, x = model._fit.components[-1].state.atlas, cloudy.x.values
        (points,) = atlas.locate(atlas.geometry.embed(x, 0 * x), x == x)
        u = Tiling(model._levels.estimation.covariances[0].stages[-1].spacing).to_lattice(
            points.u, points.v
        )[0][1:]
        edge = abs((u + CORE / 2) % CORE - CORE / 2) < 4
        steps, inside = np.diff(out.z.values), hidden[:, 1:] & hidden[:, :-1]
        print(
            f"{name}: CRPS {tiled.crps:.1f} in tiles, {single.crps:.1f} in one solve; steps in "
            f"gaps {rms(steps[inside & edge]):.1f} at edges, "
            f"{rms(steps[inside & ~edge]):.1f} elsewhere",
            flush=True,
        )


def regions(folder):
    """Tiled regional means on fields drawn from a model of three levels."""
    side, rng, covered = 240, np.random.default_rng(0), {12: [], 40: []}
    grid = xrbk.grid(x=(0, side), y=(0, side), spacing=1)
    params = xrbk.Parameters(
        prior="markov", fine_variance=1e-8, variances=[1, 0.4, 0.15], ranges=[80, 16, 4]
    )
    corners = xr.Dataset(
        {"z": ("i", [0.0] * 3), "x": ("i", [0, 0, side]), "y": ("i", [0, side, 0])}
    )
    basis = xrbk.Basis.triangular(x=(0, side), y=(0, side), spacing=1.5)
    fields = (
        corners.rbk.fit("z", basis=basis, params=params)
        .simulate(grid, draws=12, seed=0)
        .z.compute()
    )
    for field in fields:
        seen, truth = (field + rng.normal(0, 0.1, field.shape) for _ in range(2))
        model = seen.where(~clouds(folder, field.shape)).rbk.fit(max_rank=1000)
        for width, hits in covered.items():
            labels = (grid.y // width * 100 + grid.x // width).rename("region")
            means = model.average(grid, labels)
            hits += list((abs(means.z - truth.groupby(labels).mean()) <= 1.96 * means.z_se).values)
    for width, hits in covered.items():
        print(f"{len(hits)} squares of {width} pixels: coverage {np.mean(hits):.3f}")


def watching_tiles():
    """A list that gains the thread's time for each tile's factor and for its solve."""
    spent = []

    def timed(function):
        def call(*arguments):
            start = time.thread_time()
            result = function(*arguments)
            spent.append(time.thread_time() - start)
            return result

        return call

    Tile.factorise, Tile.posterior = timed(Tile.factorise), timed(Tile.posterior)
    return spent


def speed(folder):
    truth, cloudy = scene(folder, "himalaya")
    cloudy[:400, :400].rbk.fill(max_rank=1000).compute()  # loads the kernels
    spent, (_, product), operations = watching_tiles(), *dgemm_job()
    gdal = [core_seconds(lambda: gdal_fill(cloudy.values))[0] for _ in range(3)]
    with cores(2):
        core, two = core_seconds(lambda: cloudy.rbk.fill(detail="tiles").compute())
    print(f"peak {peak_gigabytes():.2f} GB")
    spent.clear()
    with cores(1):
        alone, one = core_seconds(lambda: cloudy.rbk.fill(detail="tiles").compute())
        rate = operations / min(seconds(product) for _ in range(3))
    gdal = np.median(gdal + [core_seconds(lambda: gdal_fill(cloudy.values))[0] for _ in range(3)])
    print(
        f"fillnodata {gdal:.2f} core s; xrbk {core:.1f} on two cores, {core / gdal:.1f} times that"
    )
    print(
        f"{alone:.1f} on one core, {alone / gdal:.1f} times; two are {one / two:.2f} times as fast"
    )
    flops = 3 * window_of(SIDE).tree.flops * len(spent) / 2  # the inverse is twice the factor
    print(
        f"{len(spent) // 2} tiles take {sum(spent) / alone:.0%} of the time, at "
        f"{flops / sum(spent) / rate:.0%} of dgemm's {rate / 1e9:.0f} GFLOP/s",
        flush=True,
    )
    few = truth.where(~discs(truth.shape, 5, 140))
    little = core_seconds(lambda: few.rbk.fill(detail="tiles").compute())[0]
    print(
        f"{float(few.isnull().mean()):.1%} in gaps: {little:.1f} core s, "
        f"{little / core:.2f} of the whole"
    )
    model = cloudy.rbk.fit()
    spent.clear()
    small = core_seconds(lambda: model.predict(cloudy[2000:2256, 2000:2256]).compute())[0]
    print(f"a 256 x 256 target: {len(spent) // 2} tiles, {small:.2f} core s")


def terrain_points(folder, count, side):
    """Unordered, over a square of the Himalaya, which is also returned."""
    truth = scene(folder, "himalaya", np.s_[:side, :side], planar=True)[0]
    y, x = da.random.default_rng(0).uniform(0, side - 1, (2, count), chunks=(2, 250_000))

    def heights(rows, columns):
        return map_coordinates(truth.values, [rows, columns], order=1)

    z = da.map_blocks(heights, y, x, meta=np.empty(0, "float32"))
    return xr.Dataset({"z": ("i", z), "x": ("i", x), "y": ("i", y)}), truth


def _grown(folder, kind, side):
    scene(folder, "himalaya", np.s_[:300, :300])[1].rbk.fill(max_rank=1000).compute()
    with tempfile.TemporaryDirectory() as out:
        if kind == "pixels":
            data = scene(folder, "himalaya", np.s_[:side, :side])[1].chunk(512)
            took = core_seconds(lambda: data.rbk.fill(detail="tiles", store=out))[0]
        else:
            data, truth = terrain_points(folder, round(10**7 * (side / 3600) ** 2), side)
            took = core_seconds(lambda: data.rbk.krige("z", truth.chunk(512), out))[0]
        error = (
            xr.open_zarr(out).z
            - scene(folder, "himalaya", np.s_[:side, :side], kind != "pixels")[0]
        )
        return took, peak_gigabytes(), rms(error.values)


def growth(folder):
    for kind in ("pixels", "points"):
        small, large = (in_fresh_process(_grown, folder, kind, side) for side in (1138, 3600))
        for took, peak, error in (small, large):
            print(f"{kind}: {took:.1f} core s, {peak:.2f} GB, RMSE {error:.2f}", flush=True)
        print(
            f"  ten times as many: time {large[0] / small[0]:.1f}, memory {large[1] / small[1]:.2f}"
        )


def points(folder):
    """griddata on the larger set of points of ``growth``."""
    data, truth = terrain_points(folder, 10**7, 3600)
    data, start = data.compute(), time.process_time()
    linear = griddata((data.y.values, data.x.values), data.z.values, tuple(np.indices(truth.shape)))
    error = (linear - truth.values)[np.isfinite(linear)]
    print(
        f"griddata: {time.process_time() - start:.0f} core s, {peak_gigabytes():.1f} GB, "
        f"RMSE {rms(error):.2f}"
    )


if __name__ == "__main__":
    parts = {part.__name__: part for part in (accuracy, windows, regions, speed, growth, points)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder of data sets in docs/data.md")
    parser.add_argument("part", choices=parts)
    options = parser.parse_args()
    parts[options.part](options.data)
