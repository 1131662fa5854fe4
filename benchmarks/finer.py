"""``footprint="cell"``: real rasters averaged and brought back, against cubic interpolation."""

import argparse
import tempfile
from pathlib import Path

import numpy as np
import xarray as xr
from measuring import core_seconds, in_fresh_process, peak_gigabytes
from scenes import rms
from scipy.ndimage import zoom
from windows import raster

import xrbk

# None of these helped to choose a constant.
WINDOWS = [
    ("himalaya", 1000, 2600, 640),
    ("himalaya", 3000, 200, 640),
    ("himalaya", 1500, 900, 640),
    ("sentinel", 1300, 100, 640),
    ("sentinel", 1300, 1000, 640),
    ("prism", 150, 750, 400),
]


def planar(values):
    axes = {
        axis: np.arange(size, dtype=float) for axis, size in zip("yx", values.shape, strict=True)
    }
    return xr.DataArray(values.astype(float), axes, name="z")


def cubic(coarse, factor):
    return zoom(coarse, factor, order=3, grid_mode=True, mode="nearest")


def accuracy(folder):
    for name, row, column, side in WINDOWS:
        truth, parts = planar(raster(folder, name)[row : row + side, column : column + side]), []
        for factor in (2, 4, 10):
            coarse = truth.coarsen(y=factor, x=factor).mean()
            out = coarse.rbk.krige(truth, footprint="cell").compute()
            scores, seen = xrbk.score(truth, out.z, out.z_se), coarse.fillna(coarse.mean()).values
            off = rms((out.z.coarsen(y=factor, x=factor).mean() - coarse).values)
            parts.append(
                f"x{factor}: {scores.rmse / rms(cubic(seen, factor) - truth.values):.3f} of cubic, "
                f"covers {scores.coverage:.3f}, means off by {off / scores.rmse:.0e}"
            )
        print(f"{name:9}", " | ".join(parts), flush=True)


def covariate(folder):
    """Landsat temperature in cells of 10 x 10 pixels, with another date's fine image."""
    data = xr.load_dataset(folder / "lst_landsat_modis_yanco.nc").landsat.values
    fine = planar(data[2]).to_dataset().assign(earlier=planar(data[0]))
    coarse = fine.z.coarsen(y=10, x=10).mean()
    for covariates in ([], ["earlier"]):
        out = coarse.rbk.krige(fine, footprint="cell", covariates=covariates).compute()
        scores = xrbk.score(fine.z, out.z, out.z_se)
        print(f"{covariates}: RMSE {scores.rmse:.3f} K, covers {scores.coverage:.3f}")


def _speed(folder):
    heights = np.pad(raster(folder, "himalaya")[:4000], ((0, 0), (0, 399)), "symmetric")
    coarse = planar(heights).coarsen(y=4, x=4).mean()
    target = xrbk.grid(x=(-0.5, 3999.5), y=(-0.5, 3999.5), spacing=1)
    coarse[:50, :50].rbk.krige(coarse[:9, :9], footprint="cell").compute()  # loads the kernels
    with tempfile.TemporaryDirectory() as out:
        ours = core_seconds(lambda: coarse.rbk.krige(target, out, footprint="cell"))[0]
    peak, seen = peak_gigabytes(), coarse.fillna(0).values
    return ours, peak, core_seconds(lambda: cubic(seen, 4))[0]


def speed(folder):
    """Four times finer on to 16 million pixels, written with their errors."""
    ours, peak, theirs = in_fresh_process(_speed, folder)
    print(f"zoom {theirs:.1f} core s, xrbk {ours:.1f} in {peak:.2f} GB: {ours / theirs:.1f} times")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (accuracy, covariate, speed)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder of data sets in docs/data.md")
    parser.add_argument("part", choices=parts, nargs="+")
    options = parser.parse_args()
    for part in options.part:
        parts[part](options.data)
