"""Real scenes under a real cloud mask, and scores of a filled scene."""

import dask.array as da
import numpy as np
import xarray as xr
from rasterio.fill import fillnodata
from scipy.ndimage import distance_transform_edt, uniform_filter

import xrbk

FILES = {
    "sentinel": ("sentinel2_b08.nc", "nir"),
    "himalaya": ("srtm_himalaya.nc", "elevation"),
    "prism": ("prism_elevation.nc", "elevation"),
}
BANDS = ((0, 2), (2, 8), (8, 32), (32, np.inf))


def clouds(folder, shape):
    """Where Heaton's scene is hidden, mirrored out."""
    mask = xr.load_dataset(folder / "heaton_satellite.nc").train.isnull().values
    more = [(0, max(size - own, 0)) for size, own in zip(shape, mask.shape, strict=True)]
    return np.pad(mask, more, "symmetric")[: shape[0], : shape[1]]


def mirrored_out(values, shape, chunks):
    """A lazy array of any shape, folded out from these values."""

    def block(block_info):
        places = block_info[None]["array-location"]
        turns = [np.arange(*ends) % (2 * n) for ends, n in zip(places, values.shape, strict=True)]
        folded = [np.minimum(at, 2 * n - 1 - at) for at, n in zip(turns, values.shape, strict=True)]
        return values[np.ix_(*folded)]

    chunks = da.core.normalize_chunks(chunks, shape)
    meta = np.empty((0,) * len(shape), values.dtype)
    return da.map_blocks(block, chunks=chunks, dtype=values.dtype, meta=meta)


def discs(shape, count, radius, seed=0):
    rng, (y, x) = np.random.default_rng(seed), np.ogrid[: shape[0], : shape[1]]
    hidden = np.zeros(shape, bool)
    for row, column, share in rng.uniform((0, 0, 0.5), (*shape, 1), (count, 3)):
        hidden |= (y - row) ** 2 + (x - column) ** 2 < (share * radius) ** 2
    return hidden


def stripes(shape, width=3):
    """Slanting gaps, like those of Landsat 7."""
    y, x = np.ogrid[: shape[0], : shape[1]]
    return (y + x // 7) % 32 < width


def scene(folder, name, window=np.s_[:, :], planar=False):
    """The truth, and the same under the clouds."""
    file, variable = FILES[name]
    truth = xr.load_dataset(folder / file, decode_coords="all")[variable][window]
    truth = truth.astype("float32").rename("z")
    if planar:
        rows, columns = (np.arange(size, dtype=float) for size in truth.shape)
        truth = xr.DataArray(truth.values, {"y": rows, "x": columns}, name="z")
    return truth, truth.where(~clouds(folder, truth.shape))


def gdal_fill(values):
    seen = np.isfinite(values)
    return fillnodata(np.where(seen, values, 0), seen.astype("uint8"), max_search_distance=500)


def rms(values):
    return float(np.sqrt(np.nanmean(np.square(values, dtype=float)))) if values.size else np.nan


def roughness(values, distance):
    """The mean square of the seen pixels' differences, in a window that reaches some of them."""
    squares, counts = np.zeros((2, *values.shape), "float32")
    for axis in (0, 1):
        step = np.diff(values, axis=axis, append=np.nan)
        squares += np.nan_to_num(step) ** 2
        counts += np.isfinite(step)
    out = np.full(values.shape, np.nan, "float32")
    for half in 2 ** np.arange(2, 10):
        total, count = (uniform_filter(each, 2 * half + 1) for each in (squares, counts))
        chosen = np.isnan(out) & (half >= distance + 3) & (count > 1e-4)
        out[chosen] = total[chosen] / count[chosen]
    return out


def by_thirds(covered, key):
    return [covered[part].mean() for part in np.array_split(np.argsort(key, kind="stable"), 3)]


def describe(truth, cloudy, mean, se):
    truth, cloudy, mean, se = map(np.asarray, (truth, cloudy, mean, se))
    hidden = np.isnan(cloudy) & np.isfinite(truth)
    distance = distance_transform_edt(np.isnan(cloudy))
    error, gdal, far = (mean - truth)[hidden], (gdal_fill(cloudy) - truth)[hidden], distance[hidden]
    bands = [(far > low) & (far <= high) for low, high in BANDS]
    scores = xrbk.score(truth[hidden], mean[hidden], se[hidden])
    covered = abs(error) <= 1.96 * se[hidden]

    def listed(values):
        return " ".join(f"{value:.3f}" for value in values)

    return (
        f"RMSE {rms(error):.4g}, {rms(error) / rms(gdal):.3f} of fillnodata's; by distance "
        f"{listed(rms(error[band]) / rms(gdal[band]) for band in bands)}\n"
        f"  CRPS {scores.crps:.4g}, coverage {scores.coverage:.3f}; by thirds of roughness "
        f"{listed(by_thirds(covered, roughness(cloudy, distance)[hidden]))}, "
        f"of distance {listed(by_thirds(covered, far))}"
    )
