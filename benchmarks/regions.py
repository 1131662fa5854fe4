"""Regional means and draws from the grid model of scenes and stacks, and what ``params=`` saves."""

import argparse
import warnings
from pathlib import Path

import numpy as np
import xarray as xr
from cubes import STACKS
from measuring import core_seconds
from windows import WINDOWS, window

import xrbk

SIDES = (4, 16, 64)


def squares(like, side):
    rows, columns = np.indices(like.shape[-2:]) // side
    return xr.DataArray(rows * 10_000 + columns, dims=like.dims[-2:])


def covered(model, seen, truth, side):
    """For each square that holds hidden values and has a whole truth, whether it is covered."""
    means = model.average(seen, squares(seen, side))
    blocks = dict.fromkeys(seen.dims[-2:], side)
    true_means = truth.coarsen(blocks, boundary="pad").mean().values.reshape(means.z.shape)
    is_whole = (
        truth.isnull().coarsen(blocks, boundary="pad").sum().values.reshape(means.z.shape) == 0
    )
    return (abs(means.z - true_means) <= 1.96 * means.z_se).values[
        is_whole & (means.z_se.values > 0)
    ]


def slopes(image, gaps):
    """The root mean square step between neighbouring pixels that are both in the gaps."""
    return np.sqrt(np.nanmean(np.diff(np.where(gaps, image, np.nan)) ** 2))


def scenes(folder):
    pooled = {side: [] for side in SIDES}
    for place in WINDOWS["report"]:
        truth, seen = window(folder, *place)
        model = seen.rbk.fit(detail="pyramid")
        for side, found in pooled.items():
            found.append(covered(model, seen, truth, side))
        gaps = (seen.isnull() & truth.notnull()).values
        ratio = slopes(model.simulate(seen, seed=0).z[0].values, gaps) / slopes(truth.values, gaps)
        shares = ", ".join(
            f"{found[-1].mean():.2f} of {len(found[-1])}" for found in pooled.values()
        )
        print(f"{place}: covers {shares}; a draw's slopes {ratio:.2f} of the truth's", flush=True)
    print(
        "Pooled:",
        {side: round(float(np.hstack(found).mean()), 3) for side, found in pooled.items()},
    )


def stacks(folder):
    for name in ("farmland", "Slovenia", "Alaska 0", "ERA5", "Madrid 2"):
        seen, truth = STACKS[name](folder)
        seen = seen.reset_coords(drop=True)
        truth = truth.reset_coords(drop=True).fillna(seen)
        model = seen.rbk.fit(time="time", detail="pyramid")
        shares = [round(float(covered(model, seen, truth, side).mean()), 2) for side in SIDES]
        # Squares of 4 over 4 dates, counting only the pixels whose truth is known.
        blocks = dict.fromkeys(seen.dims, 4)
        draws = model.simulate(seen, draws=24, seed=0).z.where(truth.notnull()).compute()
        errors = (model.predict(seen).z - truth).coarsen(blocks, boundary="trim").mean()
        spread = draws.coarsen(blocks, boundary="trim").mean().std("draw", ddof=1)
        over_dates = (
            (abs(errors) < 2.07 * spread).values[spread.values > 1e-9].mean()
        )  # Student's t
        print(f"{name}: covers {shares}; over four dates {over_dates:.2f}", flush=True)


def times(folder):
    def ratio(first, second):
        pairs = [[core_seconds(job)[0] for job in (first, second)] for _ in range(2)]
        return np.divide(*np.min(pairs, axis=0))

    _, large = window(folder, "himalaya", 0, 0, 2500, "clouds")
    model = large.rbk.fit(detail="pyramid")
    regions = squares(large, 25)
    average = ratio(lambda: model.average(large, regions), lambda: large.rbk.fill().compute())
    print(f"average over 10,000 regions, with its solve: {average:.2f} of the fill's time")
    _, small = window(folder, "himalaya", 3000, 200, 500, "clouds")
    given = ratio(
        lambda: small.rbk.fill(params=model.params).compute(), lambda: small.rbk.fill().compute()
    )
    print(f"A scene of 500² with params=: {given:.2f} of the time without")


def main():
    parts = {part.__name__: part for part in (scenes, stacks, times)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder of data sets in docs/data.md")
    parser.add_argument("parts", nargs="*", default=list(parts))
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", xrbk.XrbkWarning)
    for name in arguments.parts:
        parts[name](arguments.data)


if __name__ == "__main__":
    main()
