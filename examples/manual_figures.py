"""Draw the pictures of the manual's task pages."""

import argparse
import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from distributed import Client, get_task_stream
from matplotlib.patches import Patch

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


def _sentinel(folder):
    """A scene, and the same under clouds."""
    clouds = xr.load_dataset(folder / "heaton_satellite.nc").train.isnull().values
    clouds = np.pad(clouds, ((0, 400), (0, 400)), "symmetric")
    truth = xr.load_dataset(folder / "sentinel2_b08.nc").nir[400:1100, 400:1300]
    return truth, truth.where(~clouds)


def gaps(folder):
    cloudy = _sentinel(folder)[1]
    out, part = cloudy.rbk.fill(), {"y": slice(250, 600), "x": slice(200, 650)}
    images = {"Seen": cloudy[part], "Filled": out.nir[part], "Standard error": out.nir_se[part]}
    return panels(images, "Filled", "")


def errors(folder):
    truth, cloudy = (each[250:600, 200:650] for each in _sentinel(folder))
    out = cloudy.rbk.fill().where(cloudy.isnull()).compute()
    images = {"Size of the error": abs(out.nir - truth), "Standard error": out.nir_se}
    figure = panels(images, "Size of the error", "")
    for ax in figure.axes[:2]:
        ax.images[0].set(cmap="magma", clim=(0, float(out.nir_se.quantile(0.99))))
    return figure


def clusters(folder):
    kinds = {"tile": "Solving a tile", "scan": "A pass over a chunk", "predict": "Predicting"}
    cloudy = _sentinel(folder)[1].chunk(250)
    with (
        Client(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None),
        get_task_stream() as stream,
    ):
        cloudy.rbk.fill().compute()
    runs = [(task, run) for task in stream.data for run in task["startstops"]]
    runs = [(task, run) for task, run in runs if run["action"] == "compute"]
    workers, first = sorted({task["worker"] for task, _ in runs}), min(r["start"] for _, r in runs)
    figure, ax = plt.subplots(figsize=(9, 2), layout="constrained")
    labels = [*kinds.values(), "Choosing, estimating and the rest"]
    for task, run in runs:
        kind = next((at for at, key in enumerate(kinds) if key in str(task["key"])), len(kinds))
        ax.barh(
            workers.index(task["worker"]), run["stop"] - run["start"], left=run["start"] - first,
            color=f"C{kind}",
        )  # fmt: skip
    ax.set(xlabel="Seconds", yticks=[0, 1], yticklabels=["Worker 1", "Worker 2"])
    handles = [Patch(color=f"C{at}", label=label) for at, label in enumerate(labels)]
    figure.legend(handles=handles, loc="outside upper center", ncols=4, frameon=False)
    return figure


def writing(folder):
    cube = xr.load_dataset(folder / "modis_lst_aug2020.nc").train[:3]
    with tempfile.TemporaryDirectory() as store:
        for day in cube:
            day.rbk.fill(store=store, append_dim="time")
        archive = xr.open_zarr(store).load()
    images = {str(day.time.dt.date.item()): day for day in archive.train}
    last = list(images)[-1]
    return panels(images | {"Its standard error": archive.train_se[-1]}, last, "K")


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
    for draw in (gaps, errors, time, globe, stations, answers, writing, clusters):
        draw(options.data).savefig(options.output / f"{draw.__name__}.jpg", dpi=100)
