"""120 months of station temperatures as one batch, against 120 separate runs."""

import argparse
import tempfile
from pathlib import Path

import numpy as np
import xarray as xr
from measuring import seconds

import xrbk


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "data", type=Path, help="has coop_monthly_1988_1997.nc and prism_elevation.nc"
    )
    folder = parser.parse_args().data
    stations = xr.load_dataset(folder / "coop_monthly_1988_1997.nc")
    grid = xrbk.grid(lon=(-125, -66.5), lat=(24.25, 49.75), spacing=0.25)
    target = xr.load_dataset(folder / "prism_elevation.nc").interp(lon=grid.lon, lat=grid.lat)
    options = {"covariates": ["elevation"]}
    stations.isel(time=0).rbk.krige("tmax", target, **options).compute()  # loads the kernels

    with tempfile.TemporaryDirectory() as out:
        batch = seconds(lambda: stations.rbk.krige("tmax", target, f"{out}/all", **options))
        print(f"one batch: {batch:.1f} s", flush=True)
        separate = seconds(
            lambda: [
                stations.isel(time=at).rbk.krige("tmax", target, f"{out}/{at}", **options)
                for at in range(120)
            ]
        )
        print(f"separate runs: {separate:.1f} s; the batch takes {batch / separate:.3f} of that")
        params = stations.rbk.fit("tmax", domain=target, **options).params
        alone = stations.isel(time=77).rbk.krige("tmax", target, params=params, **options)
        together = xr.open_zarr(f"{out}/all").isel(time=77)
        for name in alone:
            difference = np.nanmax(abs(alone[name] - together[name]))
            print(f"largest difference in {name} from one month fitted alone: {difference:.1e}")


if __name__ == "__main__":
    main()
