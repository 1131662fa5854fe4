"""Every real raster and stack, under every kind of gap: do the map and its errors hold?

The "known" data sets had a say in the constants. The "unseen" ones had none. A pixel is scored
unless its eight neighbours all have its value, as in a radar image where no rain falls.
"""

import argparse
import json
import warnings
from pathlib import Path

import cubes
import numpy as np
import rioxarray
import xarray as xr
from scenes import by_thirds, clouds, discs, gdal_fill, rms, roughness, stripes
from scipy import ndimage
from windows import raster

import xrbk

UNSEEN_SCENES = ("gravity_tasman", "magnetic_blanca", "sar_sentinel1", "night_lights")
UNSEEN_STACKS = ("sea_level_mediterranean", "precipitation_florence", "geopotential_atlantic")
KINDS = ("clouds", "stripes", "discs", "edge", "own", "dates")


def variable(folder, file, name):
    return xr.load_dataset(folder / file)[name]


def aster(folder):
    return rioxarray.open_rasterio(folder / "aster_exploradores_dem.tif", masked=True).values[0]


def alboran(folder):
    data = xr.load_dataset(folder / "alboran_sst_2017.nc")
    return data.sst.where(data.sea == 1)


def chlorophyll(folder):
    return variable(folder, "chlorophyll_oahu.nc", "chlor_a")


def unseen(name):
    return lambda folder: next(iter(xr.load_dataset(folder / f"{name}.nc").data_vars.values()))


KNOWN = {
    "Himalaya": lambda folder: raster(folder, "himalaya")[1000:1512, 2600:3112],
    "Sentinel-2": lambda folder: raster(folder, "sentinel")[700:1212, 500:1012],
    "PRISM": lambda folder: raster(folder, "prism")[120:520, 900:1300],
    "Landsat": lambda folder: raster(folder, "landsat 3"),
    "radar image": lambda folder: raster(folder, "radar 20"),
    "Yanco": lambda folder: raster(folder, "yanco 2"),
    "Heaton": lambda folder: raster(folder, "modis 0"),
    "ASTER": aster,
    "farmland": cubes.farmland,
    "Slovenia": lambda folder: variable(folder, "s2_slovenia_ndvi.nc", "ndvi"),
    "Alaska": lambda folder: variable(folder, "modis_ndvi_alaska.nc", "ndvi"),
    "radar": lambda folder: variable(folder, "radar_fmi_20160928.nc", "reflectivity")[
        :, :200, 200:
    ],
    "MODIS August": lambda folder: variable(folder, "modis_lst_aug2020.nc", "train"),
    "ERA5": lambda folder: variable(folder, "era5_t2m_uk_hourly.nc", "truth"),
    "Madrid": lambda folder: variable(folder, "modis_lst_madrid.nc", "lst"),
    "Alboran": alboran,
    "chlorophyll": chlorophyll,
}
UNSEEN = {name: unseen(name) for name in (*UNSEEN_SCENES, *UNSEEN_STACKS)}


def as_planar(values):
    """The values on square pixels, with their times if they have any."""
    coords = {"time": values.time.values} if values.ndim == 3 else {}
    rows, columns = (np.arange(size, dtype=float) for size in values.shape[-2:])
    coords |= {"y": rows, "x": columns}
    return xr.DataArray(np.asarray(values, "float32"), coords, name="z")


def edge_gap(shape, number):
    """A wedge along one side, about a quarter of the image. Each number has another side."""
    y, x = np.meshgrid(*(np.linspace(0, 1, size) for size in shape), indexing="ij")
    across, along = [(x, y), (y, x), (1 - x, y), (1 - y, x)][number % 4]
    return across > 0.65 + 0.2 * along


def hidden_in_scene(folder, truth, kind):
    """The pixels to hide, or None if the scene has no such gaps."""
    if kind == "own":
        gaps = np.isnan(truth)
        return gaps[::-1, ::-1] if 0.005 < gaps.mean() < 0.3 else None
    masks = {
        "clouds": lambda: clouds(folder, truth.shape),
        "stripes": lambda: stripes(truth.shape, 5),
        "discs": lambda: discs(truth.shape, 24, min(truth.shape) / 14),
        "edge": lambda: edge_gap(truth.shape, 0),
    }
    return masks[kind]() if kind in masks else None


def hidden_in_stack(folder, truth, kind):
    """The values to hide, or None if the stack has no such gaps."""
    count, rows, columns = truth.shape
    rng = np.random.default_rng(0)
    seen = np.isfinite(truth)
    if kind == "own":  # each date is hidden where a date a third of the series away is
        passing_gaps = ~seen & seen.any(axis=0)
        donors = np.roll(passing_gaps & seen.any(axis=(1, 2), keepdims=True), count // 3, 0)
        return donors if (donors & seen).mean() > 0.002 else None
    if kind == "dates":
        shares = seen.sum(axis=(1, 2)) / seen.any(axis=0).sum()
        is_hidden = np.isin(np.arange(count), np.flatnonzero(shares > 0.5)[1::4])
        return np.broadcast_to(is_hidden[:, None, None], truth.shape)
    if kind == "edge":
        return np.array([edge_gap((rows, columns), at // 3) & (at % 3 == 1) for at in range(count)])
    if kind == "discs":
        radius = max(min(rows, columns) / 6, 3)
        return np.array([discs((rows, columns), 4, radius, at) for at in range(count)])
    wide = (rows + 600, columns + 1000)
    mask = clouds(folder, wide) if kind == "clouds" else stripes(wide, 5)
    corners = rng.integers((600, 1000), size=(count, 2))
    return np.array([mask[y : y + rows, x : x + columns] for y, x in corners])


def varies(truth):
    """Whether a pixel differs from any of its neighbours in space."""
    size = (1, 3, 3)[-truth.ndim :]
    highest = ndimage.maximum_filter(np.nan_to_num(truth, nan=-np.inf), size)
    lowest = ndimage.minimum_filter(np.nan_to_num(truth, nan=np.inf), size)
    return highest > lowest


def straight_lines(given):
    """Linear interpolation in time, with each series' ends held level."""
    times = (given.time - given.time[0]).values / np.timedelta64(1, "D")
    series = given.values.reshape(len(times), -1).T.copy()
    for values in series:
        seen = np.isfinite(values)
        if seen.any():
            values[:] = np.interp(times, times[seen], values[seen])
    return series.T.reshape(given.shape)


def strata(values):
    """Each value's distance to data, the roughness around it, and how often its pixel is seen."""
    images = values.reshape(-1, *values.shape[-2:])
    distance = np.array([ndimage.distance_transform_edt(np.isnan(image)) for image in images])
    rough = np.array([roughness(*pair) for pair in zip(images, distance, strict=True)])
    keys = {"distance": distance, "roughness": rough}
    if values.ndim == 3:
        keys["seen"] = np.broadcast_to(np.isfinite(values).mean(axis=0), values.shape)
    return {name: key.reshape(values.shape) for name, key in keys.items()}


def case(folder, truth, kind):
    """The truth with gaps of one kind, and the options for filling it; or None."""
    is_stack = truth.ndim == 3
    hidden = (hidden_in_stack if is_stack else hidden_in_scene)(folder, truth.values, kind)
    if hidden is None:
        return None
    options = {"time": "time"} if is_stack else {}
    has_values = truth.notnull().any("time") if is_stack else truth.notnull()
    if has_values.mean() < 0.9:  # land in a map of the sea, or the like
        options["where"] = has_values
    return truth.where(~hidden), options


def scores(truth, given, out, kind):
    """The RMSE, also over the simplest tool's, and the coverage in all and by thirds."""
    scored = given.isnull().values & truth.notnull().values
    simplest = straight_lines(given) if truth.ndim == 3 else gdal_fill(given.values)
    error = out.z.values - truth.values
    comparable = scored & np.isfinite(simplest)
    counted = scored & varies(truth.values)
    covered = (abs(error) <= 1.96 * out.z_se.values)[counted]
    keys = {} if kind == "dates" else strata(given.values)
    # Ties are broken at random, and not by place.
    order = np.random.default_rng(0).permutation(len(covered))
    return {
        "rmse": rms(error[scored]),
        "ratio": rms(error[comparable]) / rms((simplest - truth.values)[comparable]),
        "coverage": float(covered.mean()),
        "thirds": {
            name: by_thirds(covered[order], key[counted][order]) for name, key in keys.items()
        },
    }


def line(name, kind, result, other=None):
    thirds = "  ".join(
        f"{key} " + " ".join(f"{share:.2f}" for share in shares)
        for key, shares in result["thirds"].items()
    )
    against = f" {result['rmse'] / other['rmse']:.3f} of the other," if other else ""
    return (
        f"{name[:13]:13} {kind:7} {result['ratio']:.3f} of the simplest,{against} "
        f"covers {result['coverage']:.3f}  {thirds}"
    )


def summarise(results, others):
    """Print each data set's means over its kinds of gap, and what misses a target."""
    for name in dict.fromkeys(key.split("/")[0] for key in results):
        own = [each for key, each in results.items() if key.startswith(f"{name}/")]
        partial = [each for each in own if each["thirds"]]
        if partial:
            thirds = np.mean([list(each["thirds"].values()) for each in partial], axis=0)
            print(
                f"{name:24} covers {np.mean([each['coverage'] for each in partial]):.3f}, "
                f"lowest third {thirds.min():.3f}, worst ratio {max(e['ratio'] for e in own):.3f}"
            )
    rows = list(results.values())
    outside = sum(not (0.91 if r["thirds"] else 0.92) <= r["coverage"] <= 0.98 for r in rows)
    low = sum(np.min(list(r["thirds"].values())) < 0.88 for r in rows if r["thirds"])
    worse = sum(r["ratio"] > 1 for r in rows)
    print(f"Of {len(rows)} cases, {outside} miss the coverage, {low} a third, {worse} the RMSE.")
    ratios = [results[key]["rmse"] / others[key]["rmse"] for key in results if key in others]
    if ratios:
        mean = np.exp(np.log(ratios).mean())
        print(f"RMSE over the other's: geometric mean {mean:.3f}, most {max(ratios):.3f}")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder of data sets in docs/data.md")
    parser.add_argument("--unseen", type=Path, help="score the data of prepare_unseen.py, in here")
    parser.add_argument("--only", nargs="+", help="names of data sets, or 'scenes' or 'stacks'")
    parser.add_argument("--kinds", nargs="+", default=KINDS, choices=KINDS)
    parser.add_argument("--detail", help="as for fill")
    parser.add_argument("--save", type=Path, help="write the scores, such as another release's")
    parser.add_argument("--against", type=Path, help="scores that --save wrote")
    asked = parser.parse_args()
    warnings.simplefilter("ignore", xrbk.XrbkWarning)
    others = json.loads(asked.against.read_text()) if asked.against else {}
    results = {}
    for name, load in (UNSEEN if asked.unseen else KNOWN).items():
        truth = as_planar(load(asked.unseen or asked.data))
        if asked.only and not {name, "stacks" if truth.ndim == 3 else "scenes"} & set(asked.only):
            continue
        for kind in asked.kinds:
            prepared = case(asked.data, truth, kind)
            if prepared:
                given, options = prepared
                out = given.rbk.fill(detail=asked.detail, **options).compute()
                key = f"{name}/{kind}"
                results[key] = scores(truth, given, out, kind)
                print(line(name, kind, results[key], others.get(key)), flush=True)
    summarise(results, others)
    if asked.save:
        asked.save.write_text(json.dumps(results))


if __name__ == "__main__":
    main()
