"""reduce against a k-d tree with scipy.sparse, and predict against reduce, on 2 million points."""

import argparse

import dask
import numpy as np
import scipy.sparse as sp
import xarray as xr
from measuring import cores, dgemm_rate, seconds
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


def compare(name, data, basis, peak):
    values, x, y = (each.values.ravel() for each in xr.broadcast(data.t, data.x, data.y))
    found, fast = {}, {}
    for count in (1, 2):
        with cores(count):
            fast[count] = seconds(lambda: found.update(ours=data.rbk.reduce("t", basis=basis)), 7)
            slow = seconds(lambda: found.update(usual=usual_way(basis, np.c_[x, y], values)))
        print(
            f"{name}, {count} core(s): reduce {fast[count]:.3f} s "
            f"({len(x) / fast[count] / 1e6:.1f} M points/s), usual way {slow:.1f} s, "
            f"ratio {slow / fast[count]:.0f}"
        )
    gram, moment = found["usual"]
    assert abs(found["ours"].gram.data.tocsr() - gram).max() < 1e-9 * gram.max()
    np.testing.assert_allclose(found["ours"].moment, moment, atol=1e-9 * abs(moment).max())
    # The kernel multiplies every pair of a cell's knots, the constant and y.
    points = basis._index.group(x[: len(x) // BLOCKS], y[: len(y) // BLOCKS])
    width = np.diff(points.cells.start)[points.occupied] + 2.0
    flops = BLOCKS * np.diff(points.start) @ (width * (width + 1))
    print(f"{name}: two cores over one {fast[1] / fast[2]:.2f}")
    print(f"{name}: products over the whole call's time are {flops / fast[1] / peak:.0%} of dgemm")
    return found["ours"], fast[1]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--spacing", type=float, default=16, help="of the finest level, in pixels")
    parser.add_argument("--bandwidth", type=float, default=1.5)
    options = parser.parse_args()
    basis = xrbk.Basis.triangular(x=(0, COLUMNS), y=(0, ROWS), **vars(options))
    rng, peak = np.random.default_rng(0), dgemm_rate()
    print(f"{basis}; dgemm {peak / 1e9:.1f} GFLOP/s on one core")

    values = rng.normal(size=(ROWS, COLUMNS))
    x, y = rng.uniform(0, COLUMNS, values.size), rng.uniform(0, ROWS, values.size)
    scattered = xr.Dataset({"t": ("i", values.ravel()), "x": ("i", x), "y": ("i", y)})
    compare("scattered", scattered.chunk(i=values.size // BLOCKS), basis, peak)
    axes = {"x": np.arange(COLUMNS) + 0.5, "y": np.arange(ROWS) + 0.5}
    grid = xr.Dataset({"t": (("y", "x"), values)}, axes).chunk(y=ROWS // BLOCKS)
    stats, reducing = compare("grid", grid, basis, peak)

    params = xrbk.Parameters(prior="identity", fine_variance=1, variances=[1, 1, 1])
    model = stats.fit(params=params)
    with cores(1):
        for se in (True, False):
            took = seconds(lambda se=se: model.predict(grid, se=se).compute(), 7)
            print(f"predict(se={se}): {took:.3f} s, {took / reducing:.2f} times reduce")


if __name__ == "__main__":
    main()
