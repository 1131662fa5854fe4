"""Hide cloud-shaped patches of a SEVIRI image, fill them chunk by chunk, and score the fill."""

import argparse
from pathlib import Path

import iris_sample_data
import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from scipy.ndimage import gaussian_filter

import xrbk


def draw(cloudy, filled, path):
    figure, axes = plt.subplots(1, 3, figsize=(13, 2.7), layout="constrained")
    temperature = {"cmap": "magma", "vmin": float(cloudy.min()), "vmax": float(cloudy.max())}
    panels = {
        "Input, with patches hidden": (cloudy, temperature),
        "Filled": (filled["data"], temperature),
        "Standard error": (filled["data_se"], {"cmap": "viridis"}),
    }
    for ax, (title, (values, colours)) in zip(axes, panels.items(), strict=True):
        image = values.plot.imshow(ax=ax, add_colorbar=False, add_labels=False, **colours)
        figure.colorbar(image, ax=ax, label="K", shrink=0.9)
        ax.set(title=title, aspect="equal", xticks=[], yticks=[])
    figure.savefig(path, dpi=100)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", type=Path, default=Path("output"))
    output = parser.parse_args().output
    output.mkdir(parents=True, exist_ok=True)

    scene = xr.load_dataset(Path(iris_sample_data.path) / "toa_brightness_stereographic.nc")
    truth = scene["data"]
    noise = gaussian_filter(np.random.default_rng(0).normal(size=truth.shape), 4)
    hidden = truth.copy(data=noise > np.quantile(noise, 0.75))
    cloudy = scene.assign(data=truth.where(~hidden)).chunk(y=80, x=64)

    print("Filling. The first run after installing also compiles the kernels.")
    filled = cloudy.rbk.fill("data", store=output / "demo.zarr", overwrite=True, progress=True)

    scores = xrbk.score(truth.where(hidden), filled["data"], filled["data_se"])
    print(f"Scores on the {int(scores.n):,} hidden pixels:")
    for name in ("mae", "rmse", "crps", "interval_score", "coverage"):
        print(f"  {name:<15}{float(scores[name]):.3f}")
    draw(cloudy["data"], filled, output / "demo.png")
    print(f"Wrote {output / 'demo.zarr'} and {output / 'demo.png'}")


if __name__ == "__main__":
    main()
