"""Default options on public data sets, scored on values that the fit never saw."""

import argparse
import time
from pathlib import Path

import matplotlib.cbook
import numpy as np
import rioxarray
import xarray as xr
from scipy.interpolate import griddata
from scipy.ndimage import gaussian_filter

import xrbk


def report(label, data, name, target, truth, **options):
    start = time.perf_counter()
    model = data.rbk.fit(name, domain=target, **options)
    out = model.predict(target).compute()
    took = time.perf_counter() - start
    se = np.hypot(out[f"{name}_se"], target.get(options.get("error"), 0))
    scores = xrbk.score(truth, out[name], se)
    shown = ", ".join(f"{key} {scores[key]:.3f}" for key in ("rmse", "crps", "coverage"))
    print(f"{label}: n {model.n:,}, rank {model.basis.rank:,}, {took:.0f} s, {shown}", flush=True)


def against_cubic(label, truth, hidden):
    y, x = np.indices(truth.shape)
    seen = ~hidden & np.isfinite(truth)
    cubic = griddata((x[seen], y[seen]), truth[seen], (x, y), method="cubic")
    test = np.where(hidden & np.isfinite(cubic), truth, np.nan)
    variables = {"z": (("y", "x"), np.where(seen, truth, np.nan)), "test": (("y", "x"), test)}
    data = xr.Dataset(variables, {"x": x[0], "y": y[:, 0]})
    report(
        f"{label} (cubic griddata {np.sqrt(np.nanmean((cubic - test) ** 2)):.3f})",
        data,
        "z",
        data,
        data.test,
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder of data sets in docs/data.md")
    folder, rng = parser.parse_args().data, np.random.default_rng(0)

    data = xr.load_dataset(folder / "heaton_simulated.nc")
    report(
        "Heaton, simulated",
        data,
        "train",
        data,
        data.truth.where(data.train.isnull()),
        geometry="plane",
    )
    data = xr.load_dataset(folder / "heaton_satellite.nc")
    against_cubic("Heaton, clouds upside down", data.truth.values, data.train.isnull().values[::-1])
    data = xr.load_dataset(folder / "co2_simulated_global.nc")
    report("global CO2", data, "train", data, data.truth)
    for file, name, options in (
        ("airs_co2_may2003.nc", "co2", {"error": "co2_std"}),
        ("jason3_windspeed.nc", "windspeed", {}),
    ):
        data = xr.load_dataset(folder / file)
        held = np.arange(data.sizes["obs"]) % 5 == 0
        test = data.isel(obs=held)
        report(file, data.isel(obs=~held), name, test, test[name], **options)

    terrain = matplotlib.cbook.get_sample_data("jacksboro_fault_dem.npz")["elevation"].astype(float)
    against_cubic("Jacksboro terrain, 30% hidden", terrain, rng.random(terrain.shape) < 0.3)
    smooth = 1000 * gaussian_filter(rng.normal(size=(100, 120)), 3)
    against_cubic("smoothed noise, 20% hidden", smooth, rng.random(smooth.shape) < 0.2)

    scene = rioxarray.open_rasterio(folder / "L7_ETMs.tif").rename("dn")
    stripes = (
        xr.DataArray(np.arange(352), dims="y") + xr.DataArray(np.arange(349) // 7, dims="x")
    ) % 32 < 3
    start = time.perf_counter()
    out = scene.where(~stripes).rbk.fill().compute()
    scores = xrbk.score(scene.where(stripes), out.dn, out.dn_se)
    kept = out.rio.crs == scene.rio.crs and out.rio.transform() == scene.rio.transform()
    print(
        f"Landsat, six bands with stripes: {time.perf_counter() - start:.0f} s, "
        f"rmse {scores.rmse:.3f}, crps {scores.crps:.3f}, coverage {scores.coverage:.3f}, "
        f"missing {scores.missing:.0f}, CRS and transform kept: {kept}"
    )


if __name__ == "__main__":
    main()
