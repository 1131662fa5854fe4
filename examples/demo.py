"""Hide a third of a real terrain under clouds, and fill it beside GDAL's fillnodata."""

import argparse
import time
from pathlib import Path

import matplotlib.cbook
import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from matplotlib.colors import LightSource
from rasterio.fill import fillnodata
from scipy.ndimage import gaussian_filter

import xrbk


def draw(truth, hidden, fills, se, path):
    def relief(heights):
        ends = {"vmin": truth.min(), "vmax": truth.max()}
        return LightSource().shade(heights, plt.cm.gist_earth, dx=90, dy=90, vert_exag=3, **ends)

    figure, axes = plt.subplots(1, 4, figsize=(14, 3.6), layout="constrained")
    part = np.s_[:200, 100:310]
    axes[0].imshow(np.where(hidden[..., None], 1.0, relief(truth))[part])
    for ax, heights in zip(axes[1:], fills.values(), strict=False):
        ax.imshow(relief(heights)[part])
    figure.colorbar(axes[3].imshow(se[part], cmap="magma"), label="m", shrink=0.9)
    for ax, title in zip(axes, ("Under clouds", *fills, "xrbk's standard error"), strict=True):
        ax.set(title=title, xticks=[], yticks=[])
    figure.savefig(path, dpi=100)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", type=Path, default=Path("output"))
    output = parser.parse_args().output
    output.mkdir(parents=True, exist_ok=True)

    truth = matplotlib.cbook.get_sample_data("jacksboro_fault_dem.npz")["elevation"].astype(float)
    noise = np.random.default_rng(0).normal(size=truth.shape)
    clouds = sum(width * gaussian_filter(noise, width) for width in (1, 3, 9))
    hidden, (rows, columns) = clouds > np.quantile(clouds, 2 / 3), map(np.arange, truth.shape)
    cloudy = xr.DataArray(np.where(hidden, np.nan, truth), {"y": rows, "x": columns}, name="height")

    cloudy[:60, :60].rbk.fill(progress=True).compute()  # the first call compiles the kernels
    start = time.perf_counter()
    filled = cloudy.rbk.fill(store=output / "demo.zarr", overwrite=True).compute()
    took = time.perf_counter() - start

    fills = {
        "GDAL's fillnodata": fillnodata(cloudy.fillna(0).values, ~hidden),
        "xrbk": filled.height.values,
    }
    errors = {name: np.sqrt(np.mean((each - truth)[hidden] ** 2)) for name, each in fills.items()}
    titled = {f"{name}: RMSE {errors[name]:.1f} m": each for name, each in fills.items()}
    scores = xrbk.score(
        np.where(hidden, truth, np.nan), filled.height.values, filled.height_se.values
    )
    print(f"On {hidden.sum():,} hidden pixels:", *titled, sep="\n  ")
    print(f"xrbk took {took:.1f} s, and its 95% intervals cover {scores.coverage:.1%}")
    draw(truth, hidden, titled, filled.height_se.values, output / "demo.jpg")
    print(f"Wrote {output / 'demo.zarr'} and {output / 'demo.jpg'}")


if __name__ == "__main__":
    main()
