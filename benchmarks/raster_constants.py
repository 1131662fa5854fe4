"""Fit the default error models of `xrbk.raster` again, and print them beside today's constants.

| Part     | Constants                      | Data                                  |
|----------|--------------------------------|---------------------------------------|
| scenes   | `USUAL` and `UNREHEARSED`      | The 12 tuning windows of windows.py   |
| stacks   | `USUAL_IN_TIME`                | The 10 `STACKS` of cubes.py           |
| refining | The defaults of `Refinement`   | The tuning windows, without any mask  |

Each data set is rehearsed as it would be by `fill` or `krige`: some of its observed pixels are
hidden and predicted, and an error model is fitted to that. The constant is the average of those
fits. Nothing in the package is changed.

    python benchmarks/raster_constants.py DATA scenes stacks refining
"""

import argparse
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import cubes
import numpy as np
import windows

import xrbk  # noqa: F401
from xrbk.field.scoring import Z_95
from xrbk.raster import rehearsal
from xrbk.raster.calibration import fit_error_model
from xrbk.raster.errors import UNREHEARSED, USUAL_WITH_FILL, ErrorModel
from xrbk.raster.refining import Refinement
from xrbk.raster.stack_errors import USUAL_IN_TIME

# A fit shrinks towards some coefficients, which must not be the constants that are being fitted.
# These are the values that the package had before them.
SCENE_START = np.array([0, 0, 0, 0.2, 0.2, 0.2, *[0] * 11])
STACK_START = np.zeros(len(USUAL_IN_TIME))
CELL_SIDES = (1, 4)  # in pixels, of the cells that are refined


class Sample(NamedTuple):
    """A Sample holds the first four arguments that one rehearsal gives `fit_error_model`."""

    errors: np.ndarray
    predictors: np.ndarray
    weights: np.ndarray
    independent_count: float

    def standard_errors(self, coefficients):
        """Return the standard error that some coefficients give each hidden pixel."""
        return np.exp(ErrorModel(coefficients, np.inf, 0).log_error_at(self.predictors))

    def coverage(self, coefficients):
        """Return the weighted share of the errors that lie within their 95% intervals."""
        return self.weights @ (abs(self.errors) <= Z_95 * self.standard_errors(coefficients))


def rehearsed(data, **options):
    """Return the sample of errors that `fill` learns from. The lazy fill itself is never run."""
    with mock.patch.object(rehearsal, "fit_error_model", wraps=fit_error_model) as spy:
        data.rbk.fill(**options)
    spy.assert_called_once()
    return Sample(*spy.call_args.args[: len(Sample._fields)])


def refit(samples, start, constant):
    """Fit each named sample from ``start``, compare the mean with a constant, and return the fits.

    The terms are correlated, so unlike coefficients can give like errors. The comparison is
    therefore also made by the standard errors that they give.
    """
    models = [fit_error_model(*sample, start) for sample in samples.values()]
    coefficients = np.array([model.coefficients for model in models])
    mean = coefficients.mean(axis=0)
    rows = {
        "today": constant,
        "fitted again": mean,
        "its standard error": coefficients.std(axis=0, ddof=1) / np.sqrt(len(models)),
    }
    for label, row in rows.items():
        print(f"{label:18}", *(f"{value:5.2f}" for value in row))
    print(f"The largest difference is {abs(mean - constant).max():.3f}.")

    for name, sample in samples.items():
        ratio = np.median(sample.standard_errors(mean) / sample.standard_errors(constant))
        print(
            f"{name:28} today's cover {sample.coverage(constant):.3f}, "
            f"the new {sample.coverage(mean):.3f}, and are {ratio:.2f} times as wide"
        )
    return models


def scenes(folder):
    """Fit `USUAL`, and the distance and the growth of `UNREHEARSED`."""
    samples = {}
    for window in windows.WINDOWS["tuning"]:
        raster, row, column, _, mask = window
        cloudy = windows.window(folder, *window)[1]
        samples[f"{raster} {row} {column} {mask}"] = rehearsed(cloudy)
    print("USUAL_WITH_FILL")
    models = refit(samples, SCENE_START, USUAL_WITH_FILL)
    for field in ("deepest", "growth"):
        mean = np.mean([getattr(model, field) for model in models])
        print(f"UNREHEARSED.{field}: today {getattr(UNREHEARSED, field)}, fitted again {mean:.2f}")


def stacks(folder):
    """Fit `USUAL_IN_TIME`."""
    samples = {name: rehearsed(load(folder)[0], time="time") for name, load in cubes.STACKS.items()}
    print("USUAL_IN_TIME")
    refit(samples, STACK_START, USUAL_IN_TIME)


def block_means(image, side):
    """Return the means over squares of pixels, without the incomplete ones at the edges."""
    rows = image.shape[0] // side
    columns = image.shape[1] // side
    cropped = image[: rows * side, : columns * side].astype(float)
    return cropped.reshape(rows, side, columns, side).mean(axis=(1, 3))


def refining(folder):
    """Fit the defaults of `Refinement`. They are medians, since the roughness has three values."""
    images = [windows.window(folder, *window)[0].values for window in windows.WINDOWS["tuning"]]
    for side in CELL_SIDES:
        fits = [Refinement.of([block_means(image, side)]) for image in images]
        # A window that could not be rehearsed would only give the defaults back.
        fits = [fit for fit in fits if fit.rehearsed]
        print(f"Refinement, on {len(fits)} windows with cells of {side} x {side} pixels")
        for field in ("roughness", "factor", "octave"):
            values = [getattr(fit, field) for fit in fits]
            print(
                f"{field:10} today {getattr(Refinement(), field)}, fitted again "
                f"{np.median(values):.3g}, from {min(values):.3g} to {max(values):.3g}"
            )


def main():
    """Run the parts that the command line names."""
    parts = {part.__name__: part for part in (scenes, stacks, refining)}
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("data", type=Path, help="the folder of data sets in docs/data.md")
    parser.add_argument("part", choices=parts, nargs="+")
    options = parser.parse_args()
    for part in options.part:
        parts[part](options.data)


if __name__ == "__main__":
    main()
