"""Draw the pictures of the manual's task pages."""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr

import xrbk


def panels(images, shared, units):
    """All but the last have the colours of the ``shared`` one. The last is a standard error."""
    rows, columns = images[shared].shape
    size = 4.2 * len(images), 3.5 * rows / columns + 0.5
    figure, axes = plt.subplots(1, len(images), figsize=size, layout="constrained")
    low, high = np.nanquantile(images[shared], [0.01, 0.99])
    for ax, (title, image) in zip(axes, images.items(), strict=True):
        colours = {"cmap": "magma"} if ax is axes[-1] else {"vmin": low, "vmax": high}
        drawn = image.plot.imshow(
            ax=ax, add_colorbar=False, add_labels=False, center=False, **colours
        )
        ax.set(title=title, xticks=[], yticks=[])
        if ax in axes[-2:]:
            figure.colorbar(drawn, label=units)
    return figure


def gaps(folder):
    clouds = xr.load_dataset(folder / "heaton_satellite.nc").train.isnull().values
    clouds = np.pad(clouds, ((0, 400), (0, 400)), "symmetric")
    cloudy = xr.load_dataset(folder / "sentinel2_b08.nc").nir[400:1100, 400:1300].where(~clouds)
    out, part = cloudy.rbk.fill(), {"y": slice(250, 600), "x": slice(200, 650)}
    images = {"Seen": cloudy[part], "Filled": out.nir[part], "Standard error": out.nir_se[part]}
    return panels(images, "Filled", "")


def time(folder):
    cube = xr.load_dataset(folder / "modis_lst_aug2020.nc").train[:12]
    day = int(cube.count(["lat", "lon"]).argmin("time"))
    joint = cube.rbk.fill(time="time").isel(time=day)
    images = {
        "Seen": cube[day],
        "From that day alone": cube[day].rbk.fill().train,
        "With time=": joint.train,
        "Standard error": joint.train_se,
    }
    return panels(images, "With time=", "K")


def globe(folder):
    tracks = xr.load_dataset(folder / "jason3_windspeed.nc")
    target = xrbk.grid(lon=(0, 360), lat=(-66, 66), spacing=0.5)
    out = tracks.isel(obs=slice(6000)).rbk.krige("windspeed", target)
    return panels({"Wind": out.windspeed, "Standard error": out.windspeed_se}, "Wind", "m/s")


def _rain(folder):
    gauges = xr.load_dataset(folder / "usprecip.nc")
    model = gauges.where(gauges.observed == 1).rbk.fit("raw", transform="sqrt")
    return model, xrbk.grid(lon=(-110, -84), lat=(31, 47), spacing=0.08)


def stations(folder):
    model, target = _rain(folder)
    out = model.predict(target)
    return panels({"Rain": out.raw, "Standard error": out.raw_se}, "Rain", "mm")


def answers(folder):
    model, target = _rain(folder)
    draws = model.simulate(target, draws=24, seed=0).raw.compute()
    images = {"One draw": draws[0], "Another": draws[1], "Spread of 24": draws.std("draw")}
    return panels(images, "One draw", "mm")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder of data sets in docs/data.md")
    parser.add_argument("--output", type=Path, default=Path("docs/images"))
    options = parser.parse_args()
    for draw in (gaps, time, globe, stations, answers):
        draw(options.data).savefig(options.output / f"{draw.__name__}.jpg", dpi=100)
