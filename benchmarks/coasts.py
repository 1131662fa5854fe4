"""US station temperatures with elevation, mapped on to all of PRISM: how sane the maps stay.

Twelve months of maxima and twelve of minima, none of which had a say in any constant. Run the part
`fifth` with an earlier checkout on PYTHONPATH to compare its accuracy.
"""

import argparse
import warnings
from pathlib import Path

import numpy as np
import xarray as xr
from scipy.spatial import cKDTree

import xrbk

OPTIONS = {"covariates": ["elevation"]}
NO_STATION_WITHIN, RIM = 130, 230  # km: what counts as outside the network, and as near to that


def months(folder):
    stations = xr.load_dataset(folder / "coop_monthly_1988_1997.nc")
    for number, position in enumerate(range(1, 120, 5)):
        name = "tmax" if number % 2 else "tmin"
        month = stations[[name, "elevation"]].isel(time=position, drop=True).dropna("station")
        yield name, month


def beyond_range(values, mapped):
    """How far a map leaves the data's range, over that range."""
    excess = max(mapped.max() - values.max(), values.min() - mapped.min(), 0)
    return float(excess / (values.max() - values.min()))


def maps(name, month, terrain):
    model = month.rbk.fit(name, domain=terrain, **OPTIONS)  # which is what krige does
    halves = [month.isel(station=slice(start, None, 2)) for start in range(2)]
    added = sum(half.rbk.reduce(name, basis=model.basis, **OPTIONS) for half in halves).fit()
    return [beyond_range(month[name], m.predict(terrain)[name].compute()) for m in (model, added)]


def held_out(name, month, is_held):
    test = month.isel(station=is_held)
    out = month.isel(station=~is_held).rbk.krige(name, test, **OPTIONS)
    scores = xrbk.score(test[name], out[name], out[f"{name}_se"])
    return [float(scores.rmse), float(scores.coverage)]


def fifth(name, month, terrain):
    return held_out(name, month, np.arange(month.sizes["station"]) % 5 == 0)


def rim(name, month, terrain):
    def in_km(lon, lat):
        return 111 * np.column_stack([0.78 * np.ravel(lon), np.ravel(lat)])

    stations = in_km(month.lon, month.lat)
    probes = in_km(*np.meshgrid(np.arange(-130, -60, 0.25), np.arange(20, 54, 0.25)))
    outside = probes[cKDTree(stations).query(probes)[0] > NO_STATION_WITHIN]
    return held_out(name, month, cKDTree(outside).query(stations)[0] < RIM)


PARTS = {
    maps: ("beyond the range by krige", "by reduce, add and fit"),
    fifth: ("RMSE on a fifth", "covers"),
    rim: ("RMSE on coasts and borders", "covers"),
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder of data sets in docs/data.md")
    parser.add_argument("parts", nargs="*", default=[part.__name__ for part in PARTS])
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", xrbk.XrbkWarning)
    terrain = xr.load_dataset(arguments.data / "prism_elevation.nc")
    for part, labels in PARTS.items():
        if part.__name__ in arguments.parts:
            results = np.array([part(*month, terrain) for month in months(arguments.data)])
            for label, column in zip(labels, results.T, strict=True):
                ends = f"from {column.min():.3f} to {column.max():.3f}"
                print(f"{label}: mean {column.mean():.4f}, {ends}", flush=True)


if __name__ == "__main__":
    main()
