"""How time and memory grow with the data, the rank, the slices and the chunks."""

import argparse
import tempfile
import time
import warnings
from pathlib import Path

import dask.array as da
import numpy as np
import xarray as xr
from measuring import in_fresh_process, peak_gigabytes, seconds

import xrbk

warnings.filterwarnings("ignore", "Increasing number of chunks")  # in making the data

SQUARE = {"x": (0, 1), "y": (0, 1)}
MILLION_KNOTS = 0.001112  # the spacing that gives as many on the square
SUMMARY = "fit {:.0f} s, write {:.0f} s, {:.2f} GB\n{}"
PARAMS = xrbk.Parameters(
    prior="markov", fine_variance=0.1, variances=[1, 0.3, 0.1], ranges=[0.5, 0.1, 0.02]
)


def with_values(data, chunks):
    shape = tuple(data.sizes.values())
    noise = xr.Variable(tuple(data.sizes), da.random.default_rng(1).normal(0, 0.3, shape, chunks))
    x, y = (data[name].variable.to_base_variable().chunk(chunks) for name in "xy")
    return data.assign(
        t=noise + np.sin(9 * x) * np.cos(7 * y) + np.sin(90 * x) * np.sin(170 * y) / 3
    )


def pixels(count):
    axis = np.linspace(0, 1, round(count**0.5))
    return with_values(xr.Dataset(coords={"y": axis, "x": axis}), 1000)


def points(count):
    rng = da.random.default_rng(0)
    return with_values(
        xr.Dataset({name: ("i", rng.random(count, chunks=10**6)) for name in "xy"}), 10**6
    )


def fit_and_write(data, target=None, **options):
    """Seconds to fit and to write, the peak memory, and the model's summary."""
    start = time.perf_counter()
    model = data.rbk.fit("t", **options)
    fitted = time.perf_counter()
    with tempfile.TemporaryDirectory() as folder:
        model.write(data if target is None else target, Path(folder) / "map.zarr")
        return fitted - start, time.perf_counter() - fitted, peak_gigabytes(), repr(model)


def at_fixed_basis(make, count):
    basis = xrbk.Basis.triangular(**SQUARE, spacing=0.005)
    make(10**4).rbk.krige("t", make(100), basis=basis, params=PARAMS).compute()  # loads the kernels
    return fit_and_write(make(count), basis=basis, params=PARAMS)


def growth():
    for make in (pixels, points):
        small, large = (in_fresh_process(at_fixed_basis, make, count) for count in (10**7, 10**8))
        for count, (fit, write, peak, _) in (("10^7", small), ("10^8", large)):
            print(f"{count} {make.__name__}: fit {fit:.1f} s, write {write:.1f} s, {peak:.2f} GB")
        print(
            f"  time grew {sum(large[:2]) / sum(small[:2]):.1f} times, "
            f"memory {large[2] / small[2]:.2f}"
        )


def unordered():
    print(SUMMARY.format(*fit_and_write(points(10**8))))


def rank():
    def too_large():
        try:
            xrbk.Basis.triangular(**SQUARE, spacing=0.0003)
        except ValueError as error:
            print(error)

    print(f"refused in {seconds(too_large):.3f} s")
    basis = xrbk.Basis.triangular(**SQUARE, spacing=MILLION_KNOTS)
    data, edges = pixels(10**7), (0.375, 0.625)
    print(SUMMARY.format(*fit_and_write(data, basis=basis)), flush=True)
    small = xrbk.Basis.triangular(x=edges, y=edges, spacing=MILLION_KNOTS)
    params = data.sel(x=slice(*edges), y=slice(*edges)).rbk.fit("t", basis=small).params
    by_hand = data.rbk.fit("t", basis=basis, params=params).log_likelihood
    print(f"with parameters from the middle sixteenth alone: log-likelihood {by_hand:,.2f}")


def of_slices(count):
    data = pixels(10**6)
    data["t"] = data.t + xr.Variable("time", da.arange(count, chunks=1))
    return fit_and_write(data, basis=xrbk.Basis.triangular(**SQUARE, spacing=0.01), params=PARAMS)


def slices():
    for count in (10, 100):
        print(
            "{} slices: fit {:.0f} s, write {:.0f} s, {:.2f} GB".format(
                count, *in_fresh_process(of_slices, count)
            )
        )


def cluster():
    from distributed import Client

    data, basis = pixels(10**7), xrbk.Basis.triangular(**SQUARE, spacing=0.0025)
    workers = {"n_workers": 2, "threads_per_worker": 1, "memory_limit": "1500MB"}
    warnings.filterwarnings("error", "Sending large graph")
    with (
        Client(host="127.0.0.1", dashboard_address=None, **workers) as client,
        tempfile.TemporaryDirectory() as folder,
    ):
        before = set(client.scheduler_info()["workers"])
        model = data.rbk.fit("t", basis=basis, params=PARAMS)
        for chunk in (400, 40):
            target = xrbk.grid(**SQUARE, spacing=1 / 4000, chunks=chunk)
            tasks = len(model.predict(target).__dask_graph__())
            start = time.perf_counter()
            out = model.write(target, Path(folder) / f"{chunk}.zarr")
            took = time.perf_counter() - start
            print(
                f"rank {basis.rank:,} onto {(4000 // chunk) ** 2:,} chunks: "
                f"{tasks:,} tasks, {took:.0f} s"
            )
        print(
            "no large graph; the same workers are alive:",
            set(client.scheduler_info()["workers"]) == before,
        )
        written = out.isel(x=slice(400), y=slice(400)).compute()
    local = data.rbk.fit("t", basis=basis, params=PARAMS).predict(written)
    print("largest difference from threads:", float(abs(local - written).to_dataarray().max()))


if __name__ == "__main__":
    parts = {part.__name__: part for part in (growth, unordered, rank, slices, cluster)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=parts)
    parts[parser.parse_args().part]()
