"""Hide a third of a real terrain under clouds, fill it, and score the fill beside griddata."""

import argparse
from pathlib import Path

import matplotlib.cbook
import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from matplotlib.colors import LightSource
from scipy.interpolate import griddata
from scipy.ndimage import gaussian_filter

import xrbk


def draw(cloudy, filled, path):
    figure, axes = plt.subplots(1, 3, figsize=(13, 3.7), layout="constrained")
    relief = LightSource().shade(filled.height.values, plt.cm.gist_earth, dx=90, dy=90, vert_exag=3)
    axes[0].imshow(np.where(cloudy.isnull().values[..., None], 1.0, relief))
    axes[1].imshow(relief)
    figure.colorbar(axes[2].imshow(filled.height_se, cmap="magma"), label="m", shrink=0.9)
    for ax, title in zip(axes, ("Under clouds", "Filled", "Standard error"), strict=True):
        ax.set(title=title, xticks=[], yticks=[])
    figure.savefig(path, dpi=90)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", type=Path, default=Path("output"))
    output = parser.parse_args().output
    output.mkdir(parents=True, exist_ok=True)

    terrain = matplotlib.cbook.get_sample_data("jacksboro_fault_dem.npz")["elevation"]
    rows, columns = map(np.arange, terrain.shape)
    truth = xr.DataArray(terrain.astype(float), {"y": rows, "x": columns}, name="height")
    noise = np.random.default_rng(0).normal(size=terrain.shape)
    clouds = sum(width * gaussian_filter(noise, width) for width in (1, 3, 9))
    hidden = clouds > np.quantile(clouds, 2 / 3)
    cloudy = truth.where(~hidden).chunk(200)

    filled = cloudy.rbk.fill(store=output / "demo.zarr", overwrite=True, detail=True, progress=True)

    scores = xrbk.score(truth.where(hidden), filled.height, filled.height_se)
    linear = griddata(np.argwhere(~hidden), truth.values[~hidden], np.argwhere(hidden))
    print(f"RMSE on {int(scores.n):,} hidden pixels: {scores.rmse:.1f} m")
    print(f"With scipy's griddata: {np.sqrt(np.nanmean((linear - terrain[hidden]) ** 2)):.1f} m")
    print(f"The 95% intervals cover {scores.coverage:.1%}")
    draw(cloudy, filled, output / "demo.png")
    print(f"Wrote {output / 'demo.zarr'} and {output / 'demo.png'}")


if __name__ == "__main__":
    main()
