"""The simulation study of Pazdernik, Maitra, Nychka and Sain, with xrbk's default beside it."""

import argparse
import itertools
import time
import warnings
from pathlib import Path

import dask
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import xarray as xr
from scipy.spatial.distance import pdist
from scipy.special import gamma, kv
from threadpoolctl import threadpool_limits

import xrbk

SCALES = {0.5: 0.205, 1.0: 0.137, 1.5: 0.110, 2.0: 0.095}  # θ for each ν
NOISES = (0.0, 0.1, 0.25, 0.4)
LAYOUTS = {23: (5, 5), 77: (9, 9), 175: (13, 14)}  # knots in a long row, and rows
BANDWIDTHS = np.round(np.arange(0.5, 2.55, 0.1), 1)
COLOURS = {"reduced": "tab:blue", "em": "goldenrod", "em, full K": "0.8", "default": "tab:green"}


def knots(rank):
    across, rows = LAYOUTS[rank]
    long = np.linspace(0, 1, across)
    lines = itertools.cycle([long, (long[1:] + long[:-1]) / 2])
    return np.array([(x, y) for y in np.linspace(0, 1, rows) for x in next(lines)])


def matern_fields(side, smoothness, rng):
    """Exact draws on the unit square, by embedding it in a torus six times as wide."""
    size = 6 * (side - 1)
    lag = np.minimum(np.arange(size), size - np.arange(size)) / (side - 1)
    distance = np.maximum(np.hypot(lag, lag[:, None]) / SCALES[smoothness], 1e-12)
    shape = 2 ** (1 - smoothness) / gamma(smoothness) * distance**smoothness
    spectrum = np.fft.fft2(shape * kv(smoothness, distance)).real
    assert spectrum.min() > -1e-9 * spectrum.max(), "the torus is too small"
    while True:
        noise = rng.normal(size=(size, size)) + 1j * rng.normal(size=(size, size))
        pair = np.fft.fft2(np.sqrt(np.maximum(spectrum, 0)) * noise)[:side, :side] / size
        yield from (pair.real, pair.imag)


def study(side, smoothness, noise, fields, seed):
    """Rows of results for some fields. Times are processor seconds of estimation."""
    warnings.simplefilter("ignore", xrbk.XrbkWarning)  # narrow bandwidths find little structure
    rng, axis, rows = np.random.default_rng(seed), np.linspace(0, 1, side), []
    target = xr.Dataset(coords={"x": axis, "y": axis})
    bases = {
        (rank, width): xrbk.Basis.from_knots([knots(rank)], bandwidth=width)
        for rank, width in itertools.product(LAYOUTS, BANDWIDTHS)
    }

    def record(truth, estimator, rank, width, fit, **options):
        start = time.process_time()
        model = fit(**options)
        seconds = time.process_time() - start
        error = model.predict(target, se=False).f.values - truth
        rows.append((estimator, rank, width, seconds, np.mean(error**2), model.converged))

    for truth in itertools.islice(matern_fields(side, smoothness, rng), fields):
        j, i = np.divmod(rng.choice(side**2, 300, replace=False), side)
        values = truth[j, i] + np.sqrt(noise) * rng.normal(size=300)
        data = xr.DataArray(values, {"x": ("i", axis[i]), "y": ("i", axis[j])}, "i", "f")
        record(truth, "default", 0, 0, data.rbk.fit, domain=target)
        for (rank, width), basis in bases.items():
            fit = data.rbk.reduce(basis=basis, trend=None).fit
            record(truth, "reduced", rank, width, fit, method="reduced")
            record(truth, "em", rank, width, fit, method="em")
            if width == 1.5:
                record(truth, "em, full K", rank, width, fit, prior="full")
    return pd.DataFrame(rows, columns=["estimator", "m", "b", "seconds", "mspe", "converged"])


def on_one_thread(*arguments):
    with threadpool_limits(1), dask.config.set(scheduler="sync"):
        return study(*arguments)


def box_plots(results, path):
    figure, axes = plt.subplots(3, 2, figsize=(13, 10), layout="constrained", sharex=True)
    for (rank, column), ax in zip(
        itertools.product(LAYOUTS, ("seconds", "mspe")), axes.flat, strict=True
    ):
        for estimator, colour in COLOURS.items():
            own = results[(results.estimator == estimator) & results.m.isin([0, rank])]
            groups = dict(list(own.groupby("b")[column]))
            offset = {"reduced": -0.02, "em": 0.02, "em, full K": 1.15, "default": 2.78}[estimator]
            ax.boxplot(
                list(groups.values()), positions=np.array(list(groups)) + offset, widths=0.035,
                patch_artist=True, boxprops={"facecolor": colour}, medianprops={"color": "k"},
                showfliers=False, manage_ticks=False, label=estimator,
            )  # fmt: skip
        ax.set(yscale="log", ylabel=column.replace("mspe", "MSPE"), title=f"m = {rank}")
        ax.set_xticks([0.5, 1, 1.5, 2, 2.5])
    axes[0, 1].legend()
    figure.supxlabel("bandwidth b; at the right, full K at b = 1.5 and the default's own basis")
    figure.savefig(path, dpi=75)
    plt.close(figure)


def knot_correlations(path):
    axis = np.linspace(0, 1, 50)
    places = np.array(list(itertools.product(axis, axis)))
    figure, axes = plt.subplots(
        3, 4, figsize=(12, 7), layout="constrained", sharex=True, sharey=True
    )
    for (rank, width), ax in zip(
        itertools.product(LAYOUTS, (0.5, 1, 1.5, 2)), axes.flat, strict=True
    ):
        basis = xrbk.Basis.from_knots([knots(rank)], bandwidth=width)
        matern = {"variance": 1, "scale": SCALES[1], "smoothness": 1, "fine_variance": 0.25}
        covariance = xrbk.Parameters.from_matern(basis, places, **matern).covariance
        spread = np.sqrt(np.diag(covariance))
        correlation = (covariance / np.outer(spread, spread))[np.triu_indices(rank, 1)]
        ax.plot(pdist(knots(rank)), correlation, ".", markersize=2)
        ax.set_title(f"m = {rank}, b = {width}")
    figure.supxlabel("distance between knots")
    figure.supylabel("correlation in K")
    figure.savefig(path, dpi=75)


def summary(results):
    """Medians at each estimator's best bandwidth, and at 1.5."""
    grouped = results.groupby(["m", "estimator", "b"])
    medians = (
        grouped[["mspe", "seconds"]]
        .median()
        .assign(worst=grouped.mspe.max(), converged=grouped.converged.mean())
    )
    best = medians.groupby(["m", "estimator"]).mspe.idxmin()
    return medians[medians.index.isin(best) | (medians.index.get_level_values("b") == 1.5)]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--all", action="store_true", help="every ν and noise level, not 1 and 0.25"
    )
    parser.add_argument("--fields", type=int, default=100)
    parser.add_argument("--sides", type=int, nargs="+", default=[50, 200])
    parser.add_argument("--output", type=Path, default=Path("output"))
    options = parser.parse_args()
    options.output.mkdir(parents=True, exist_ok=True)
    settings = (SCALES, NOISES) if options.all else ([1.0], [0.25])
    for setting in itertools.product(options.sides, *settings):
        tasks = [
            dask.delayed(on_one_thread)(*setting, min(25, options.fields - start), start)
            for start in range(0, options.fields, 25)
        ]
        results = pd.concat(dask.compute(*tasks, scheduler="processes", chunksize=1))
        name = "simulation-{}-nu{:g}-noise{:g}".format(*setting)
        results.to_csv(options.output / f"{name}.csv", index=False)
        box_plots(results, options.output / f"{name}.png")
        print(name, summary(results).round(4).to_string(), sep="\n", flush=True)
    knot_correlations(options.output / "knot-correlation.png")


if __name__ == "__main__":
    main()
