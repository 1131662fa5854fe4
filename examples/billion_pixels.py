"""Generate a cloudy scene from a known field, krige it with default options, and score it.

At the default size the scene takes 2 GB of disk and the map 11 GB.
"""

import argparse
import logging
import resource
import sys
import time
from pathlib import Path

import dask.array as da
import numpy as np
import xarray as xr

import xrbk

FINE_SCALE = 0.3  # the standard deviation of the field's pixel-to-pixel part


def waves(seed, count, shortest, longest, slope):
    """A function of (x, y): a sum of plane waves, of unit variance, stronger when longer."""
    rng = np.random.default_rng(seed)
    length = np.exp(rng.uniform(np.log(shortest), np.log(longest), count))
    direction, phase = rng.uniform(0, 2 * np.pi, (2, count))
    size = length**slope * np.sqrt(2 / np.sum(length ** (2 * slope)))

    def on_grid(x, y):
        a = np.outer(y, 2 * np.pi / length * np.sin(direction)) + phase
        b = np.outer(x, 2 * np.pi / length * np.cos(direction))
        return np.c_[size * np.cos(a), -size * np.sin(a)] @ np.c_[np.cos(b), np.sin(b)].T

    return on_grid


def scene(side, chunk=2048):
    """The lazy truth, and ``lst``, which is the truth with three tenths under clouds."""
    axis = (np.arange(side) + 0.5) / side
    smooth, cloud = waves(0, 300, 1 / 150, 1, 0.6), waves(1, 40, 1 / 100, 1 / 10, 0.5)
    lazy = da.from_array(axis, chunk)

    def over_grid(function):
        return da.blockwise(function, "yx", lazy, "x", lazy, "y", align_arrays=False, dtype=float)

    fine = da.random.default_rng(2).standard_normal((side, side), chunks=chunk)
    truth = (290 + 5 * over_grid(smooth) + FINE_SCALE * fine).astype("float32")
    data = xr.Dataset({"truth": (("y", "x"), truth)}, {"x": axis * 32768, "y": axis * 32768})
    return data.assign(lst=data.truth.where(over_grid(cloud) < 0.52).assign_attrs(units="K"))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="for scene.zarr and map.zarr")
    parser.add_argument("--side", type=int, default=32768)
    parser.add_argument("--verbose", action="store_true", help="log each step")
    options = parser.parse_args()
    logging.basicConfig(format="%(asctime)s %(message)s")
    logging.getLogger("xrbk").setLevel(logging.DEBUG if options.verbose else logging.WARNING)
    known, last = scene(options.side), time.perf_counter()

    def done(stage):
        nonlocal last
        unit = 1 if sys.platform == "darwin" else 1024
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9
        print(f"{stage}: {time.perf_counter() - last:.0f} s, peak so far {peak:.2f} GB", flush=True)
        last = time.perf_counter()

    known[["lst"]].to_zarr(options.folder / "scene.zarr", consolidated=False)
    done("generate")
    observed = xr.open_zarr(options.folder / "scene.zarr", consolidated=False)
    statistics = observed.rbk.reduce("lst")  # with the next line, the same as rbk.fit("lst")
    done("survey, choose the basis and reduce")
    model = statistics.fit()
    done("optimise")
    print(model)
    out = model.write(observed, options.folder / "map.zarr")
    done("write")
    scores = xrbk.score(known.truth.where(observed.lst.isnull()), out.lst, out.lst_se)
    print("under the clouds:", {name: round(float(value), 3) for name, value in scores.items()})
    done("score")


if __name__ == "__main__":
    main()
