"""Fill the clouds of a billion-pixel terrain, from Zarr to Zarr.

The scene is the Himalaya of docs/data.md, mirrored out, under the mirrored clouds of Heaton's
scene. It needs about 10 GB of disk, and rasterio for the comparison with GDAL.
"""

import argparse
import resource
import sys
import time
from pathlib import Path

import dask.array as da
import numpy as np
import xarray as xr
from rasterio.fill import fillnodata

import xrbk  # noqa: F401

CHUNK, MARGIN, SAMPLES = 1024, 200, 12


def mirrored(image, rows, columns):
    def fold(index, size):
        index = index % (2 * size)
        return np.minimum(index, 2 * size - 1 - index)

    return image[np.ix_(fold(rows, image.shape[0]), fold(columns, image.shape[1]))]


def write_scene(terrain, clouds, side, store):
    def block(rows, columns):
        rows, columns = rows.ravel(), columns.ravel()
        return np.where(mirrored(clouds, rows, columns), np.nan, mirrored(terrain, rows, columns))

    index = da.arange(side, chunks=CHUNK)
    values = da.map_blocks(block, index[:, None], index[None], meta=np.empty((0, 0), "float32"))
    metres = {axis: (axis, 90.0 * np.arange(side), {"units": "m"}) for axis in "yx"}
    xr.Dataset({"height": (("y", "x"), values)}, metres).to_zarr(store, mode="w", zarr_format=2)


def compare(terrain, scene, filled):
    """In some windows, of which GDAL sees a margin more."""
    rng, side, parts = np.random.default_rng(0), scene.sizes["x"], []
    for top, left in rng.integers(0, side - CHUNK, (SAMPLES, 2)):
        window = {"y": slice(top, top + CHUNK), "x": slice(left, left + CHUNK)}
        cloudy, out = scene.height[window].values, filled[window].compute()
        truth = mirrored(terrain, top + np.arange(CHUNK), left + np.arange(CHUNK))
        hidden = np.isnan(cloudy)
        gdal = fillnodata(np.nan_to_num(cloudy), (~hidden).astype("uint8"), max_search_distance=500)
        scored = (
            hidden & np.isfinite(truth) & np.pad(np.ones((CHUNK - 2 * MARGIN,) * 2, bool), MARGIN)
        )
        maps = out.height.values - truth, gdal - truth, out.height_se.values
        parts.append([each[scored] for each in maps])
    error, by_gdal, se = np.hstack(parts)
    ours, theirs = np.sqrt(np.mean(error**2)), np.sqrt(np.mean(by_gdal**2))
    print(f"RMSE {ours:.1f} m, fillnodata {theirs:.1f} m, ratio {ours / theirs:.3f}")
    print(f"coverage of the 95% intervals: {np.mean(abs(error) <= 1.96 * se):.3f}")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder of data sets in docs/data.md")
    parser.add_argument("folder", type=Path, help="for the two stores")
    parser.add_argument("--side", type=int, default=32768)
    options = parser.parse_args()
    terrain = xr.load_dataset(options.data / "srtm_himalaya.nc").elevation.values.astype("float32")
    clouds = xr.load_dataset(options.data / "heaton_satellite.nc").train.isnull().values
    write_scene(terrain, clouds, options.side, options.folder / "cloudy.zarr")

    start = time.perf_counter(), time.process_time()
    scene = xr.open_zarr(options.folder / "cloudy.zarr")
    filled = scene.rbk.fill(
        "height", store=options.folder / "filled.zarr", overwrite=True, progress=True
    )
    wall, core = time.perf_counter() - start[0], time.process_time() - start[1]
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (
        1e9 if sys.platform == "darwin" else 1e9 / 1024
    )
    print(f"{scene.height.size:,} pixels: {wall:.0f} s, {core:.0f} s of core time, {peak:.2f} GB")
    compare(terrain, scene, filled)


if __name__ == "__main__":
    main()
