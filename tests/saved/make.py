"""Write the fixtures of the current format: python tests/saved/make.py

They stand for files that users hold, so never run this for a format that has been released.
"""

import json
import shutil
import sys
import tempfile
from pathlib import Path

import numpy as np
import xarray as xr

sys.path.insert(0, str(Path(__file__).parents[1]))

from helpers import BASIS, cells, field, image, on_sphere, rough, stations  # noqa: E402

import xrbk  # noqa: E402
from xrbk.io.saved.container import FORMAT  # noqa: E402


def monthly_batch():
    lon, lat = np.random.default_rng(0).uniform((-1, -1), (13, 8), (80, 2)).T
    months = [on_sphere(lon, lat, seed).t + seed for seed in range(2)]
    time = np.array(["2001-01-01", "2001-02-01"], "M8[ns]")
    return xr.concat(months, "time").assign_coords(time=time).rbk.fit(max_rank=60, detail=False)


def with_tiles():
    coords = {"y": np.linspace(0, 7, 36), "x": np.linspace(0, 12, 60)}
    scene = xr.DataArray(10 + rough((36, 60)), coords, name="t")
    return scene.rbk.fit(max_rank=40, detail=0.4)


def station_days():
    sites = stations(40)
    noise = np.random.default_rng(1).normal(0, 0.1, (10, 40))
    values = 20 + field(sites.x.values + np.arange(10)[:, None] / 5, sites.y.values) + noise
    return sites[["x", "y"]].assign(t=(("time", "station"), values), time=np.arange(10.0))


def stack():
    dates = [image(12, 18, seed, missing=0.2).t + seed / 4 for seed in range(6)]
    return xr.concat(dates, "time").assign_coords(time=np.arange(6.0))


def in_time():
    return station_days().rbk.fit("t", time="time", max_rank=40, detail=False, bounds=(0, None))


def models():
    model = stations().rbk.fit("t", covariates=["height"], basis=BASIS)
    grid = cells(15, 20)
    wall = (abs(grid.x - 9) < 0.4) & (grid.y < 2)
    points_on_grid = stations(400).rbk.reduce("t", domain=grid, barrier=wall, error="e")
    return {
        "model": model,
        "statistics": model.statistics,
        "batch": monthly_batch(),
        "tiles": with_tiles(),
        "time": in_time(),
        "points": points_on_grid.fit(),
        "grid_statistics": points_on_grid,
        "scene": image(missing=0.2).rbk.fit("t", detail="pyramid"),
        "cells": image(missing=0.1).rbk.fit("t", footprint="cell"),
        "smooth_stack": stack().rbk.fit(time="time", smooth=True),
        "smooth_stations": station_days().rbk.fit("t", time="time", max_rank=40, smooth=True),
        "steps": station_days().rbk.fit("t", time="time", detail="pyramid", domain=grid),
    }


def main():
    folder = Path(__file__).parent / f"format-{FORMAT}"
    folder.mkdir(exist_ok=True)
    made = models()
    expected = {
        "average_se": made["model"].average(cells(2, 3)).t_se.item(),
        "log_likelihood": made["model"].log_likelihood,
    }
    if sys.argv[1:]:  # only the named ones are made again
        made = {name: made[name] for name in sys.argv[1:]}
        expected = json.loads((folder / "expected.json").read_text())
    for name, model in made.items():
        with tempfile.TemporaryDirectory() as store:
            model.save(store)
            shutil.make_archive(folder / name, "zip", store)
        if isinstance(model, xrbk.Model):
            target = cells(2, 3).rename(x="lon", y="lat") if name == "batch" else cells(2, 3)
            maps = model.predict(target)
            expected[name] = {key: maps[key].values.tolist() for key in ("t", "t_se")}
    (folder / "expected.json").write_text(json.dumps(expected))


if __name__ == "__main__":
    main()
