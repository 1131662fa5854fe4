"""Small, lopsided data sets."""

import dask
import numpy as np
import xarray as xr
from oracle import Kriging

import xrbk

BASIS = xrbk.Basis.triangular(x=(0, 12), y=(0, 7), spacing=1.0, levels=2)
MARKOV = xrbk.Parameters(
    prior="markov",
    fine_variance=0.07,
    variances=[1.5, 0.4],
    ranges=[14.0, 2.5],
    anisotropy=[1.6, 2.5],
    angles=[-20.0, 55.0],
)
IDENTITY = xrbk.Parameters(prior="identity", fine_variance=0.07, variances=[1.5, 0.4])
FIXED = {"basis": BASIS, "params": MARKOV}


def field(x, y):
    return np.sin(x / 1.5) + np.cos(y / 1.1 + x / 4) + 0.1 * x


def stations(count=300, seed=0, noise=0.2):
    rng = np.random.default_rng(seed)
    x, y, height = rng.uniform(0, 12, count), rng.uniform(0, 7, count), rng.normal(50, 10, count)
    variables = {
        "t": 20 + field(x, y) - 0.05 * height + noise * rng.normal(size=count),
        "height": height,
        "w": rng.uniform(0.5, 3, count),
        "e": rng.uniform(0.02, 0.25, count),
    }
    return xr.Dataset(
        {name: ("station", values) for name, values in variables.items()},
        {"x": ("station", x), "y": ("station", y)},
    )


def image(rows=21, columns=36, seed=0, missing=0.3):
    rng = np.random.default_rng(seed)
    x, y = np.linspace(0, 12, columns), np.linspace(7, 0, rows)
    values = 20 + field(x, y[:, None]) + 0.1 * rng.normal(size=(rows, columns))
    values[rng.random(values.shape) < missing] = np.nan
    return xr.Dataset({"t": (("y", "x"), values, {"units": "K"})}, {"x": x, "y": y})


def cells(rows=7, columns=11):
    """A target with the covariate."""
    x, y = np.linspace(0.3, 11.5, columns), np.linspace(6.8, 0.1, rows)
    return xr.Dataset({"height": (("y", "x"), 50 + x - 2 * y[:, None])}, {"x": x, "y": y})


def on_sphere(lon, lat, seed=0, noise=0.05, waves=20):
    """Values that depend on the place alone, not on how it is written."""
    a, b = np.radians(lon), np.radians(lat)
    u, v, w = np.cos(b) * np.cos(a), np.cos(b) * np.sin(a), np.sin(b)
    values = np.sin(waves * u) + np.cos(waves * (v + w / 2))
    values += noise * np.random.default_rng(seed).normal(size=len(lon))
    return xr.Dataset({"t": ("obs", values)}, {"lon": ("obs", lon), "lat": ("obs", lat)})


def points(**coords):
    return xr.Dataset(coords={name: ("point", np.array(v, float)) for name, v in coords.items()})


def dense(model, data, weights=1.0, error=0.0):
    """The oracle for a model of t with a constant and the height."""
    trend = np.column_stack([np.ones(data.sizes["station"]), data.height])
    noise = model.params.fine_variance / np.asarray(weights) + np.asarray(error) ** 2
    return Kriging(model.basis, model.params, data.x, data.y, data.t.values, trend, noise)


def dense_map(kriging, target):
    height, x, y = (a.values.ravel() for a in xr.broadcast(target.height, target.x, target.y))
    return kriging.predict(x, y, np.column_stack([np.ones(len(x)), height]))


def assert_close(found, expected, tolerance):
    expected = np.asarray(expected)
    np.testing.assert_allclose(
        found, expected, rtol=tolerance, atol=tolerance * abs(expected).max()
    )


def assert_same_maps(one, two, rtol=1e-8):
    for name in ("t", "t_se"):
        assert np.isfinite(two[name]).any()
        np.testing.assert_allclose(one[name], two[name], rtol=rtol, atol=rtol)


def counted(data, name="t", **chunks):
    """The dataset in chunks, and a list that gains an entry for each block of values read."""
    reads = []

    def read(block):
        reads.append(block.shape)
        return block

    data = data.chunk(chunks)
    lazy = data[name].data
    watched = lazy.map_blocks(read, meta=lazy._meta, name=f"counted-{id(reads)}")
    return data.assign({name: (data[name].dims, watched)}), reads


def no_computing():
    def refuse(*arguments, **options):
        raise AssertionError("This should have been lazy.")

    return dask.config.set(scheduler=refuse)


def rough(shape, seed=0, slope=1.5):
    """A field with detail at every scale, and a variance of one."""
    rng, padded = np.random.default_rng(seed), [2 * size for size in shape]
    waves = np.hypot(*np.meshgrid(*map(np.fft.fftfreq, padded), indexing="ij")) + 1 / max(padded)
    values = np.fft.ifft2(np.fft.fft2(rng.normal(size=padded)) / waves**slope).real
    values = values[: shape[0], : shape[1]]
    return (values - values.mean()) / values.std()


def scene(shape=(150, 230), seed=0, slope=1.5, hidden=0.3):
    """A rough image under rough clouds, as t, with its truth."""
    truth, clouds = 10 + rough(shape, seed, slope), rough(shape, seed + 1000, 1.0)
    seen = np.where(clouds > np.quantile(clouds, 1 - hidden), np.nan, truth)
    return xr.Dataset(
        {"t": (("y", "x"), seen), "truth": (("y", "x"), truth)},
        {"y": np.arange(shape[0], dtype=float), "x": np.arange(shape[1], dtype=float)},
    )


def in_gaps(data, out):
    return xrbk.score(data.truth.where(data.t.isnull()), out.t, out.t_se)
