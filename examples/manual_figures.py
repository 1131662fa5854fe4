"""Draw the pictures of the manual's task pages."""

import argparse
import contextlib
import re
import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from distributed import Client, get_task_stream
from matplotlib.patches import Patch
from pyproj import Transformer
from slovenia_catalogue import write_catalogue

import xrbk


def panels(images, shared, units, columns=None, dots=None):
    """All but the last have the colours of the ``shared`` one. The last is a standard error.

    ``dots`` are the x and y of the data, to mark on the last.
    """
    columns, (height, width) = columns or len(images), images[shared].shape
    rows, side = -(len(images) // -columns), 14 / columns
    size = 14, rows * (0.85 * side * height / width + 0.4)
    figure, axes = plt.subplots(rows, columns, figsize=size, layout="constrained")
    axes, (low, high) = axes.ravel(), np.nanquantile(images[shared], [0.01, 0.99])
    for ax, (title, image) in zip(axes, images.items(), strict=True):
        colours = {"vmin": low, "vmax": high}
        if ax is axes[-1]:
            colours = {"cmap": "magma", "vmax": np.nanquantile(image, 0.995)}
        drawn = image.plot.imshow(
            ax=ax, add_colorbar=False, add_labels=False, center=False, **colours
        )
        ax.set(title=title, xticks=[], yticks=[], facecolor="0.85")
        if ax in axes[-2:]:
            figure.colorbar(drawn, label=units)
    if dots:
        axes[-1].autoscale(False)
        axes[-1].plot(*dots, ".", color="cyan", markersize=1.2)
    return figure


def _clouds(folder, shape):
    mask = xr.load_dataset(folder / "heaton_satellite.nc").train.isnull().values
    return np.pad(mask, np.column_stack([(0, 0), np.subtract(shape, mask.shape)]), "symmetric")


def _sentinel(folder):
    """A scene, and the same under clouds."""
    truth = xr.load_dataset(folder / "sentinel2_b08.nc").nir[400:1100, 400:1300]
    return truth, truth.where(~_clouds(folder, truth.shape))


def gaps(folder):
    truth, cloudy = _sentinel(folder)
    out, part = cloudy.rbk.fill(), {"y": slice(330, 600), "x": slice(250, 550)}
    images = {"Seen": cloudy, "The truth": truth, "Filled": out.nir, "Standard error": out.nir_se}
    return panels({title: each[part] for title, each in images.items()}, "Filled", "")


def errors(folder):
    """A coast: the error follows the ground as well as the distance from data."""
    truth = xr.load_dataset(folder / "sentinel2_b08.nc").nir[500:1000, 900:1500].astype(float)
    y, x = np.ogrid[:500, :600]
    hidden = np.hypot(y % 62 - 31, x % 60 - 30) < 22
    out = truth.where(~hidden).rbk.fill().where(hidden).compute()
    images = {"The scene": truth, "Size of the error under discs": abs(out.nir - truth)}
    figure = panels(images | {"Standard error": out.nir_se}, "The scene", "")
    figure.axes[1].images[0].set(cmap="magma", clim=figure.axes[2].images[0].get_clim())
    return figure


def clusters(folder):
    kinds = {"survey": "Surveying", "rehearse": "Rehearsing", "pyramid": "Filling a window"}
    truth = xr.load_dataset(folder / "srtm_himalaya.nc").elevation[:3000, :3000]
    cloudy = truth.where(~_clouds(folder, truth.shape)).chunk(1000)
    with (
        Client(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None),
    ):
        cloudy[:1200, :1200].rbk.fill().compute()  # the workers load the kernels
        lazy = cloudy.persist()
        with get_task_stream() as stream:
            lazy.rbk.fill().compute()
    runs = [(task, run) for task in stream.data for run in task["startstops"]]
    runs = [(task, run) for task, run in runs if run["action"] == "compute"]
    workers, first = sorted({task["worker"] for task, _ in runs}), min(r["start"] for _, r in runs)
    figure, ax = plt.subplots(figsize=(9, 2), layout="constrained")
    labels = [*kinds.values(), "The rest"]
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
    cube = xr.load_dataset(folder / "modis_lst_aug2020.nc").train
    cube = cube[np.sort(np.argsort(abs(cube.isnull().mean(["lat", "lon"]).values - 0.25))[:3])]
    with tempfile.TemporaryDirectory() as store:
        for day in cube:
            day.rbk.fill(store=store, append_dim="time")
        archive = xr.open_zarr(store).load()
    figure, axes = plt.subplots(2, 3, figsize=(14, 5), layout="constrained")
    low, high = np.nanquantile(cube, [0.01, 0.99])
    for row, days, title in zip(axes, (cube, archive.train), ("given", "read back"), strict=True):
        for ax, day in zip(row, days, strict=True):
            drawn = ax.imshow(day, vmin=low, vmax=high)
            ax.set(
                title=f"{day.time.dt.date.item()}, {title}", xticks=[], yticks=[], facecolor="0.85"
            )
    figure.colorbar(drawn, ax=axes, label="K")
    return figure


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
    """From over the Pacific, across the antimeridian, in an orthographic projection."""
    tracks = xr.load_dataset(folder / "jason3_windspeed.nc")
    view, reach = "+proj=ortho +lon_0=-170 +lat_0=-15 +R=6371009", 6.35e6
    target = xrbk.grid(x=(-reach, reach), y=(-reach, reach), spacing=2e4, crs=view)
    out = tracks.rbk.fit("windspeed").predict(target).compute()
    x, y = Transformer.from_crs(4326, view, always_xy=True).transform(tracks.lon, tracks.lat)
    images = {"Along the tracks": out.windspeed * np.nan, "Wind": out.windspeed}
    figure = panels(images | {"Standard error": out.windspeed_se}, "Wind", "m/s")
    first, (low, high) = figure.axes[0], figure.axes[1].images[0].get_clim()
    first.scatter(x, y, 2, tracks.windspeed, vmin=low, vmax=high)
    for ax in figure.axes[:3]:
        ax.set(aspect=1, facecolor="white", frame_on=False)
    return figure


def _temperature(folder):
    """April 1990's, and the terrain of the Rocky Mountains."""
    network = xr.load_dataset(folder / "coop_april1990.nc")
    terrain = xr.load_dataset(folder / "prism_elevation.nc").sortby("lat")
    return network, terrain.sel(lon=slice(-114, -101), lat=slice(35, 45))


def stations(folder):
    network, terrain = _temperature(folder)
    out = network.rbk.krige("tmean", terrain, covariates=["elevation"]).compute()
    images = {"Stations": out.tmean * np.nan, "Kriged, with elevation": out.tmean}
    images["Standard error"] = out.tmean_se
    figure = panels(images, "Kriged, with elevation", "°C", dots=(network.lon, network.lat))
    first, (low, high) = figure.axes[0], figure.axes[1].images[0].get_clim()
    first.autoscale(False)
    first.scatter(network.lon, network.lat, 14, network.tmean, vmin=low, vmax=high)
    return figure


def answers(folder):
    gauges = xr.load_dataset(folder / "usprecip.nc")
    gauges = gauges.where(gauges.observed == 1)
    model = gauges.rbk.fit("raw", transform="sqrt")
    target = xrbk.grid(lon=(-100, -84), lat=(31, 44), spacing=0.12)
    draws = model.simulate(target, draws=100, seed=0).raw.compute()
    images = {"The mean": model.predict(target).raw, "One draw": draws[0], "Another": draws[1]}
    return panels(images | {"Spread of 100 draws": draws.std("draw")}, "The mean", "mm")


def finer(folder):
    truth = xr.load_dataset(folder / "srtm_himalaya.nc").elevation[3000:3160, 1500:1676]
    coarse = truth.coarsen(lat=8, lon=8).mean()
    out = coarse.rbk.krige(truth, footprint="cell").compute()
    images = {"Means of 8 x 8 pixels": coarse, "The truth": truth, "Refined": out.elevation}
    return panels(images | {"Standard error": out.elevation_se}, "The truth", "m")


def tutorial(folder):
    """Run the tutorial's own code, which prints its output, and draw from what it leaves."""
    stack = xr.load_dataset(folder / "s2_slovenia_ndvi.nc", decode_coords="all")
    page = (Path(__file__).parents[1] / "docs/tutorial.md").read_text("utf-8")
    with tempfile.TemporaryDirectory() as place, contextlib.chdir(place):
        write_catalogue(stack.assign(ndvi=stack.ndvi_unmasked).drop_encoding(), Path("slovenia"))
        exec("\n".join(re.findall(r"^```python\n(.*?)^```", page, re.S | re.M)), left := {})
        ndvi, product, filled = (left[name].compute() for name in ("ndvi", "product", "filled"))
        share = left["hidden"].mean(["y", "x"]).values
    masked, axes = plt.subplots(1, 6, figsize=(14, 2.6), layout="constrained")
    for ax, day in zip(axes, ndvi.sel(time=slice("2017-07-10", None)), strict=False):
        drawn = ax.imshow(day, vmin=0.2, vmax=0.85)
        ax.set(title=str(day.time.dt.date.item()), xticks=[], yticks=[], facecolor="0.85")
    masked.colorbar(drawn, ax=axes, label="NDVI")
    at = int(np.argmin(abs(share - 0.6) + ndvi.isnull().mean(["y", "x"]).values))
    images = {"Left to see": left["trial"], "The truth": ndvi, "Straight lines": left["lines"]}
    images |= {"xrbk": filled.ndvi, "Standard error": filled.ndvi_se}
    check = panels({title: each[at] for title, each in images.items()}, "The truth", "NDVI")
    series, ax = plt.subplots(figsize=(14, 3), layout="constrained")
    own = product.isel(y=60, x=50)
    times, mean, se = (own[name].values for name in ("time", "ndvi", "ndvi_se"))
    ax.errorbar(times, mean, 1.96 * se, fmt=".-", color="C1", label="Filled")
    ax.plot(times, ndvi.values[:, 60, 50], "o", zorder=3, label="Seen")
    ax.set(ylabel="NDVI")
    ax.legend()
    return {"masked": masked, "check": check, "series": series}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder of data sets in docs/data.md")
    parser.add_argument("--output", type=Path, default=Path("docs/images"))
    pages = gaps, errors, time, globe, stations, answers, finer, writing, clusters, tutorial
    parser.add_argument("--only", nargs="+", default=[each.__name__ for each in pages])
    options = parser.parse_args()
    for draw in (each for each in pages if each.__name__ in options.only):
        drawn = draw(options.data.resolve())
        for part, figure in drawn.items() if isinstance(drawn, dict) else [("", drawn)]:
            figure.savefig(options.output / f"{draw.__name__}{part and '-'}{part}.jpg", dpi=100)
