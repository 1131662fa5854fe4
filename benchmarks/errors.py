"""Error bars on stations and strips, and what repeats and outliers cost."""

import argparse
from pathlib import Path

import numpy as np
import xarray as xr
from scenes import by_thirds, rms
from scipy.spatial import cKDTree

import xrbk


def split(data, held):
    (dim,) = data.dims
    return data.isel({dim: ~held}), data.isel({dim: held})


def scored(train, name, test, **options):
    out = train.rbk.krige(name, test, **options).compute()
    return xrbk.score(test[name], out[name], out[f"{name}_se"]), out


def canopy(folder):
    data = xr.load_dataset(folder / "bcef.nc")
    train, test = split(data, data.holdout.values == 1)
    scores, out = scored(train, "FCH", test)
    print(
        f"BCEF: RMSE {scores.rmse:.2f}, coverage {scores.coverage:.3f}, "
        f"lowest {out.FCH.min():.1f}; "
        f"the mean scores {rms((test.FCH - train.FCH.mean()).values):.2f}"
    )


def rain(folder):
    data = xr.load_dataset(folder / "usprecip.nc")
    data = split(data, data.observed.values == 1)[1]
    train, test = split(data, np.arange(data.raw.size) % 5 == 0)
    places = [np.column_stack([0.78 * each.lon, each.lat]) for each in (train, test)]
    distance, nearest = cKDTree(places[0]).query(places[1], 8)
    for options in ({"variance": "constant"}, {}):
        scores, out = scored(train, "raw", test, **options)
        covered = (abs(out.raw - test.raw) <= 1.96 * out.raw_se).values
        thirds = [
            by_thirds(covered, key) for key in (train.raw.values[nearest].std(1), distance[:, 0])
        ]
        print(
            f"US rain {options}: CRPS {scores.crps:.2f}, coverage {scores.coverage:.3f}; by thirds "
            f"of roughness and of distance {np.round(thirds, 3).tolist()}"
        )


def heaton(folder):
    for file in ("heaton_simulated.nc", "heaton_satellite.nc"):
        data = xr.load_dataset(folder / file)
        for variance in ("constant", None):
            out = data.rbk.fit("train", geometry="plane", variance=variance).predict(data)
            scores = xrbk.score(data.truth.where(data.train.isnull()), out.train, out.train_se)
            print(f"{file}, variance={variance}: RMSE {scores.rmse:.3f}, CRPS {scores.crps:.4f}")


def blemishes(folder):
    data, rng = xr.load_dataset(folder / "coop_april1990.nc"), np.random.default_rng(0)
    train, test = split(data, np.arange(data.tmean.size) % 5 == 0)
    count = train.tmean.size
    gross = (rng.random(count) < 0.01) * rng.choice([-1, 1], count) * rng.uniform(10, 50, count)
    spoilt = train.assign(tmean=train.tmean + gross)
    for label, each, robust in (
        ("clean", train, False),
        (
            "a third repeated",
            xr.concat([train, train.isel(station=slice(0, None, 3))], "station"),
            False,
        ),
        ("clean, robust", train, True),
        ("1% gross errors", spoilt, False),
        ("1% gross errors, robust", spoilt, True),
    ):
        scores = scored(each, "tmean", test, covariates=["elevation"], robust=robust)[0]
        print(f"COOP, {label}: RMSE {scores.rmse:.4f}, coverage {scores.coverage:.3f}", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder of data sets in docs/data.md")
    for part in (canopy, rain, heaton, blemishes):
        part(parser.parse_args().data)
