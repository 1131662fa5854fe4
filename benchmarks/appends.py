"""A year of daily appends: the last days' cost over the first days'."""

import tempfile

import numpy as np
import xarray as xr
from measuring import core_seconds

import xrbk  # noqa: F401

if __name__ == "__main__":
    axes = {"y": np.arange(40.0), "x": np.arange(50.0)}
    scene = xr.DataArray(np.random.default_rng(0).random((40, 50)), axes, name="z")
    with tempfile.TemporaryDirectory() as store:
        took = []
        for day in np.arange("2023-01-01", "2024-01-01", dtype="M8[D]"):
            today = scene.assign_coords(time=day.astype("M8[ns]"))
            took.append(core_seconds(lambda z=today: z.rbk.fill(store=store, append_dim="time"))[0])
    first, last = np.median(took[1:11]), np.median(took[-10:])
    print(f"{first:.3f} core s at first, {last:.3f} at last: {last / first:.2f} times")
