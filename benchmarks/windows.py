"""Windows of real rasters under clouds, stripes and discs: the pyramid, the tiles and GDAL.

The pyramid's constants were chosen on the tuning windows, and the others are for reporting. Seven
of those are also in every_gap.py, which had a say too.
"""

import argparse
import json
import time
from functools import cache
from pathlib import Path

import numpy as np
import rioxarray
import xarray as xr
from scenes import FILES, clouds, discs, gdal_fill, rms, stripes

import xrbk  # noqa: F401

# The raster, its first row and column, the side, and the mask.
WINDOWS = {
    "tuning": [
        ("himalaya", 200, 200, 512, "clouds"),
        ("himalaya", 2400, 1500, 512, "discs"),
        ("himalaya", 4000, 400, 400, "stripes"),
        ("himalaya", 4200, 2000, 512, "clouds"),
        ("sentinel", 100, 100, 512, "clouds"),
        ("sentinel", 700, 1300, 400, "stripes"),
        ("sentinel", 100, 1200, 512, "discs"),
        ("prism", 100, 100, 400, "clouds"),
        ("landsat 1", 0, 0, 349, "clouds"),
        ("radar 2", 0, 0, 400, "discs"),
        ("yanco 0", 0, 0, 400, "clouds"),
        ("farmland 0", 0, 0, 248, "stripes"),
    ],
    "report": [
        ("himalaya", 1000, 2600, 640, "clouds"),
        ("himalaya", 3000, 200, 640, "discs"),
        ("himalaya", 1500, 900, 400, "stripes"),
        ("himalaya", 3400, 2800, 512, "clouds"),
        ("sentinel", 700, 500, 640, "clouds"),
        ("sentinel", 1300, 100, 512, "discs"),
        ("sentinel", 1300, 1000, 400, "stripes"),
        ("prism", 150, 550, 400, "discs"),
        ("prism", 120, 900, 400, "clouds"),
        ("landsat 3", 0, 0, 349, "clouds"),
        ("landsat 4", 0, 0, 349, "stripes"),
        ("radar 20", 0, 0, 400, "clouds"),
        ("yanco 2", 0, 0, 400, "discs"),
        ("farmland 1", 0, 0, 248, "clouds"),
        ("modis 0", 0, 0, 700, "stripes"),
    ],
}


@cache
def raster(folder, name):
    kind, _, number = name.partition(" ")
    if kind in FILES:
        return xr.load_dataset(folder / FILES[kind][0])[FILES[kind][1]].values
    if kind == "landsat":
        return rioxarray.open_rasterio(folder / "L7_ETMs.tif").values[int(number)]
    if kind == "modis":
        return xr.load_dataset(folder / "heaton_satellite.nc").truth.values
    if kind == "farmland":  # the clearest dates
        bands = xr.load_dataset(folder / "hls_farmland_2023.nc").reflectance.values[:, -1]
        return bands[np.argsort(np.isnan(bands).sum(axis=(1, 2)), kind="stable")[int(number)]]
    file, variable = {
        "radar": ("radar_fmi_20160928.nc", "reflectivity"),
        "yanco": ("lst_landsat_modis_yanco.nc", "landsat"),
    }[kind]
    return xr.load_dataset(folder / file)[variable].values[int(number)]


def window(folder, name, row, column, side, mask):
    """The truth, and the same with gaps."""
    truth = raster(folder, name)[row : row + side, column : column + side].astype("float32")
    hidden = {
        "clouds": clouds(folder, truth.shape),
        "stripes": stripes(truth.shape, 5),
        "discs": discs(truth.shape, 24, side / 14, row + column),
    }[mask]
    rows, columns = (np.arange(size, dtype=float) for size in truth.shape)
    truth = xr.DataArray(truth, {"y": rows, "x": columns}, name="z")
    return truth, truth.where(~hidden)


def scores(truth, cloudy, **options):
    """The RMSE over fillnodata's, the coverage and the core seconds."""
    start, out = time.process_time(), cloudy.rbk.fill(**options).compute()
    took, hidden = time.process_time() - start, (cloudy.isnull() & truth.notnull()).values
    error, gdal = (
        (each - truth.values)[hidden] for each in (out.z.values, gdal_fill(cloudy.values))
    )
    return (
        rms(error) / rms(gdal),
        float(np.mean(abs(error) <= 1.96 * out.z_se.values[hidden])),
        took,
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder of data sets in docs/data.md")
    parser.add_argument("part", choices=WINDOWS)
    parser.add_argument("--detail", help="as for fill")
    parser.add_argument("--save", type=Path, help="write the scores, such as another release's")
    parser.add_argument("--against", type=Path, help="scores that --save wrote")
    given, table = parser.parse_args(), []
    others = json.loads(given.against.read_text()) if given.against else None
    for at, each in enumerate(WINDOWS[given.part]):
        table.append(scores(*window(given.data, *each), detail=given.detail))
        rows = [table[-1], *([others[at]] if others else [])]
        text = " | ".join("{:.3f} of GDAL, covers {:.3f}, {:.2f} s".format(*row) for row in rows)
        print(f"{each[0]:11} {each[-1]:8}{text}", flush=True)
    if others:
        ratios = np.array(table)[:, 0] / np.array(others)[:, 0]
        mean = np.exp(np.log(ratios).mean())
        print(f"RMSE ratio: geometric mean {mean:.3f}, most {ratios.max():.3f}")
    if given.save:
        given.save.write_text(json.dumps(table))


if __name__ == "__main__":
    main()
