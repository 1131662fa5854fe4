"""The paper's map of April 1990 temperature from 5,030 US stations, and a held-out test of it."""

import argparse
import time
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from scipy.spatial import cKDTree

import xrbk

# As in the paper, degrees are treated as planar.
SPLINES = [
    xrbk.Spline("elevation", df=5),
    xrbk.Spline("lat", df=4, degree=2),
    xrbk.Spline("lon", df=6),
]


def knots_in_country(stations, spacing):
    """The knots of a triangular lattice that have a station nearby."""
    lattice = xrbk.Basis.triangular(x=(-125, -66), y=(24, 50), spacing=spacing, levels=1).knots[0]
    distance = cKDTree(np.c_[stations.lon, stations.lat]).query(lattice)[0]
    return lattice[distance < 0.6 * spacing]


def spacing_for(stations, count):
    return min(
        np.arange(1.3, 1.6, 0.002), key=lambda s: abs(len(knots_in_country(stations, s)) - count)
    )


def held_out_scores(stations, basis):
    held = np.arange(stations.sizes["station"]) % 5 == 0
    train, test = stations.isel(station=~held), stations.isel(station=held)
    paper = {"basis": basis, "covariates": SPLINES}
    no_field = xrbk.Parameters(prior="identity", fine_variance=1, variances=[1e-12], rescale=True)
    for name, options in {
        "splines alone": {**paper, "params": no_field},
        "paper, reduced": {**paper, "method": "reduced"},
        "paper, reml": {**paper, "method": "reml"},
        "default with elevation": {"covariates": ["elevation"]},
    }.items():
        model = train.rbk.fit("tmean", **options)
        out = model.predict(test)
        scores = xrbk.score(test.tmean, out.tmean, out.tmean_se)
        print(
            f"{name:<24}RMSE {scores.rmse:.3f}, coverage {scores.coverage:.3f}, "
            f"fine variance {model.params.fine_variance:.3f}, {scores.n:.0f} stations"
        )


def draw(stations, knots, out, path):
    figure, axes = plt.subplots(
        2, 2, figsize=(13, 6.6), layout="constrained", sharex=True, sharey=True
    )
    warmth = {"cmap": "turbo", "vmin": -2, "vmax": 25}
    dots = axes[0, 0].scatter(stations.lon, stations.lat, c=stations.tmean, s=4, **warmth)
    axes[0, 0].plot(*knots.T, "k^", markersize=2)
    figure.colorbar(dots, label="°C")
    maps = {"tmean_spatial": {}, "tmean": warmth, "tmean_se": {"robust": True}}
    for ax, (name, style) in zip(axes.flat[1:], maps.items(), strict=True):
        out[name].plot.imshow(ax=ax, add_labels=False, cbar_kwargs={"label": "°C"}, **style)
    titles = "Stations and knots", "Kriged part alone", "Full prediction", "Standard error"
    for ax, title in zip(axes.flat, titles, strict=True):
        ax.set(title=title, aspect=1.25)
    figure.savefig(path, dpi=80)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="has coop_april1990.nc and prism_elevation.nc")
    parser.add_argument("--output", type=Path, default=Path("output"))
    options = parser.parse_args()
    options.output.mkdir(parents=True, exist_ok=True)
    start = time.perf_counter()

    stations = xr.load_dataset(options.data / "coop_april1990.nc")
    terrain = xr.load_dataset(options.data / "prism_elevation.nc")
    _, lon, lat = xr.broadcast(terrain.elevation, terrain.lon, terrain.lat)
    nearest = cKDTree(np.c_[stations.lon, stations.lat]).query(np.stack([lon, lat], -1))[0]
    terrain["elevation"] = terrain.elevation.where(nearest < 0.8)

    spacing = spacing_for(stations, 501)
    levels = [knots_in_country(stations, spacing * step) for step in (4, 2, 1)]
    candidates = {
        f"{count} level(s), b = {width:.1f}": xrbk.Basis.from_knots(
            levels[-count:], bandwidth=width
        )
        for count in (1, 2, 3)
        for width in np.arange(1.0, 2.55, 0.1)
    }
    method = {"method": "reduced", "covariates": SPLINES}
    coarse = terrain.isel(lon=slice(None, None, 6), lat=slice(None, None, 6))
    scores, model = stations.rbk.select("tmean", candidates, by="se", target=coarse, **method)
    print(f"{len(levels[-1])} knots, {spacing:.3f} degrees apart. Least mean standard errors:")
    print(scores.mean_se.to_series().nsmallest(5).round(4).to_string())
    papers = "1 level(s), b = 1.6"
    print(f"The paper's choice, {papers}: {scores.mean_se.sel(candidate=papers):.4f}")

    estimating = time.perf_counter()
    model = stations.rbk.fit("tmean", basis=model.basis, **method)
    print(model, f"Estimation: {time.perf_counter() - estimating:.2f} s", sep="\n")
    out = model.write(terrain, options.output / "us-temperature.zarr", parts=True, overwrite=True)
    draw(stations, levels[-1], out, options.output / "us-temperature.png")
    print(f"Whole run, with {len(candidates)} candidates: {time.perf_counter() - start:.0f} s")

    print(f"Every fifth station held out, with {papers}:")
    held_out_scores(stations, candidates[papers])


if __name__ == "__main__":
    main()
