"""reduce against a k-d tree with scipy.sparse, and predict against reduce, on 2 million points."""

import argparse
from functools import partial

import dask
import numpy as np
import scipy.sparse as sp
import xarray as xr
from measuring import best_times, cores, dgemm_job, seconds
from scipy.spatial import cKDTree

import xrbk

ROWS, COLUMNS, BLOCKS = 1000, 2000, 4


def usual_way(basis, places, values):
    def block(places, values):
        tree, levels = cKDTree(places), []
        for knots, radius in zip(basis.knots, basis.radii, strict=True):
            level = tree.sparse_distance_matrix(cKDTree(knots), radius, output_type="coo_matrix")
            level.data = (1 - (level.data / radius) ** 2) ** 2
            level.data /= np.bincount(level.row, level.data)[level.row]
            levels.append(level.tocsr())
        design = sp.hstack(levels, format="csr")
        return design.T @ design, design.T @ values

    parts = map(dask.delayed(block), np.split(places, BLOCKS), np.split(values, BLOCKS))
    grams, moments = zip(*dask.compute(*parts), strict=True)
    return sum(grams), sum(moments)


def compare(name, data, basis):
    values, x, y = (each.values.ravel() for each in xr.broadcast(data.t, data.x, data.y))
    reduce, usual = partial(data.rbk.reduce, "t", basis=basis), []
    stats, (dgemm, dgemm_flops) = reduce(), dgemm_job()
    model = stats.fit(params=xrbk.Parameters(prior="identity", fine_variance=1, variances=[1] * 3))
    jobs = {
        1: (1, reduce),
        2: (2, reduce),
        "dgemm": dgemm,
        "with errors": (1, lambda: model.predict(data).compute()),
        "mean alone": (1, lambda: model.predict(data, se=False).compute()),
    }
    took = best_times(jobs, 12)
    for count in (1, 2):
        with cores(count):
            slow = seconds(lambda: usual.append(usual_way(basis, np.c_[x, y], values)))
        print(
            f"{name}, {count} core(s): reduce {took[count]:.3f} s "
            f"({len(x) / took[count] / 1e6:.1f} M points/s), usual way {slow:.1f} s, "
            f"ratio {slow / took[count]:.0f}"
        )
    gram, moment = usual[0]
    assert abs(stats.gram.data.tocsr() - gram).max() < 1e-9 * gram.max()
    np.testing.assert_allclose(stats.moment, moment, atol=1e-9 * abs(moment).max())
    # The kernel multiplies every pair of a cell's knots, the constant and y.
    points = basis._functions.index.group(x[: len(x) // BLOCKS], y[: len(y) // BLOCKS])
    width = np.diff(points.cells.start)[points.occupied] + 2.0
    flops = BLOCKS * np.diff(points.start) @ (width * (width + 1))
    peak = dgemm_flops / took["dgemm"]
    print(f"  two cores over one: {took[1] / took[2]:.2f}")
    print(f"  products over the call's time: {flops / took[1] / peak:.0%} of {peak:.3g} FLOP/s")
    for kind in ("with errors", "mean alone"):
        print(f"  predict, {kind}: {took[kind] / took[1]:.2f} times reduce")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--spacing", type=float, default=16, help="of the finest level, in pixels")
    parser.add_argument("--bandwidth", type=float, default=1.5)
    options = parser.parse_args()
    basis = xrbk.Basis.triangular(x=(0, COLUMNS), y=(0, ROWS), **vars(options))
    rng = np.random.default_rng(0)
    print(basis)

    values = rng.normal(size=(ROWS, COLUMNS))
    x, y = rng.uniform(0, COLUMNS, values.size), rng.uniform(0, ROWS, values.size)
    scattered = xr.Dataset({"t": ("i", values.ravel()), "x": ("i", x), "y": ("i", y)})
    compare("scattered", scattered.chunk(i=values.size // BLOCKS), basis)
    axes = {"x": np.arange(COLUMNS) + 0.5, "y": np.arange(ROWS) + 0.5}
    grid = xr.Dataset({"t": (("y", "x"), values)}, axes).chunk(y=ROWS // BLOCKS)
    compare("grid", grid, basis)


if __name__ == "__main__":
    main()
