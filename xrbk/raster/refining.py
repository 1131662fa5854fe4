"""This module learns how to refine cells' means, and how large the error will be.

`area_to_point` kriges the finer pixels. Their standard error is not the kriging variance. For a
square that is 2^-n cells wide, it is about

    se = curvature * factor * √(1 + q² + ... + q^(2(n - 1))).

The curvature is the local size of the cells' second differences. Each halving of the width adds an
independent error, which is q times the one before. `refining_errors` carries that over to other
rectangles. The kriging's roughness, the factor and q come from a *rehearsal*: predicting the given
cells from cells twice as wide.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from xrbk._support import Array
from xrbk.field.scoring import Z_95
from xrbk.raster.area_to_point import NEIGHBOURS, Stencils, on_grid
from xrbk.raster.cell_axes import Axis
from xrbk.raster.refining_errors import (
    Spectrum,
    second_differences,
    spectrum_of,
    square_curvature,
    square_second_differences,
)

# The constants here were set by judgement.
HALO = NEIGHBOURS + 10  # cells to either side that a prediction reads, with its curvature
ROUGHNESSES = (0.001, 0.03, 1.0)  # those that are tried, from smooth terrain to rough images
_FINEST_WIDTH = 1 / 16  # in cells: below it, the error is taken to grow no more
_MIN_CURVATURE_SHARE = 1e-3  # of its mean square is added, so that flat ground has an error too

_MIN_REHEARSAL_SIDE = 8  # in cells
# The finer scales are smoother than the rehearsed one, so the smoothest covariance whose RMSE is
# within this factor of the best is taken.
_NEAR_TIE = 1.007
# q is a power of the ratio of the curvatures at the two scales, which is first held within limits.
_CURVATURE_RATIO_LIMITS = (0.4, 1.1)
_CURVATURE_RATIO_POWER = 0.8


def refined(image: Array, parts: int, roughness: float) -> Array:
    """Krige an image on to a grid that cuts each of its cells into so many parts each way."""
    weights = []
    for axis in map(Axis.even, image.shape):
        edges = np.arange(axis.size * parts + 1) / parts
        weights.append(Stencils.of(axis, roughness).over(axis.cut(edges[:-1], edges[1:])))
    return on_grid(image, *weights)


class Refinement(NamedTuple):
    """A Refinement holds the covariance and the error model that a rehearsal chose.

    The defaults serve where there are too few cells to rehearse, and are usual for images. Their
    own fit was not recorded, and benchmarks/raster_constants.py does not give them exactly. For the
    roughness, the factor and q it gives 0.03, 0.29 and 0.90 on cells of 4 x 4 pixels, and 0.001,
    0.24 and 0.77 on single pixels.
    """

    roughness: float = ROUGHNESSES[1]
    factor: float = 0.28  # the standard error of a square half a cell wide, over the curvature
    octave: float = 0.85  # q: the error that each further halving adds, over the one before
    floor: float = 0.0  # the ``min_square`` of `square_curvature`
    rehearsed: int = 0  # the number of cells that were predicted

    @classmethod
    def of(cls, images: Sequence[Array], axes: Sequence[Sequence[Axis]] = ()) -> Refinement:
        """Rehearse on some images of cell means, which are NaN where they were not observed.

        ``axes`` has each image's rows and columns. By default the cells are even.
        """
        axes = axes or [tuple(map(Axis.even, image.shape)) for image in images]
        windows = [_Window(image, *pair) for image, pair in zip(images, axes, strict=True)]
        squares = np.concatenate([window.squares().ravel() for window in windows])
        if not np.isfinite(squares).any():
            return cls()
        min_square = _MIN_CURVATURE_SHARE * float(np.nanmean(squares))
        if min(images[0].shape) < _MIN_REHEARSAL_SIDE or min_square == 0:
            return cls(floor=min_square)

        windows = [window.cropped_to_even() for window in windows]
        tables = [_rehearse(each, min_square) for each in windows if np.isfinite(each.image).any()]
        fine_curvature, coarse_curvature, *errors = np.hstack(tables)
        # Flat ground, where the added minimum is half the square or more, says nothing of the rest.
        is_curved = coarse_curvature**2 > 2 * min_square
        if is_curved.sum() < _MIN_REHEARSAL_SIDE**2:
            return cls(floor=min_square)

        rmse = np.sqrt(np.mean(np.square(errors), axis=1))
        chosen = int(np.argmax(rmse <= _NEAR_TIE * rmse.min()))  # the first is the smoothest
        relative_errors = abs(errors[chosen] / coarse_curvature)[is_curved]
        log_ratios = np.log(fine_curvature / coarse_curvature)[is_curved]
        curvature_ratio = np.clip(np.exp(np.mean(log_ratios)), *_CURVATURE_RATIO_LIMITS)
        return cls(
            roughness=ROUGHNESSES[chosen],
            factor=float(np.quantile(relative_errors, 0.95) / Z_95),
            octave=float(curvature_ratio**_CURVATURE_RATIO_POWER),
            floor=min_square,
            rehearsed=len(fine_curvature),
        )

    @property
    def spectrum(self) -> Spectrum:
        """The model that carries the rehearsed error over to any rectangle."""
        return spectrum_of(self.roughness, self.octave)

    def error(self, width: Array) -> Array:
        """Return se over the curvature, for the mean over a square so many cells wide."""
        halvings = -np.log2(np.clip(width, _FINEST_WIDTH, 1))
        q_squared = self.octave**2 + 1e-6  # so that q = 1 does not divide by zero
        return self.factor * np.sqrt((1 - q_squared**halvings) / (1 - q_squared))


class _Window(NamedTuple):
    """A window is an image of cell means, with its axes."""

    image: Array
    rows: Axis
    columns: Axis

    def squares(self) -> Array:
        """Return the sum of the squared second differences along both axes."""
        weights = map(second_differences, (self.rows, self.columns))
        return square_second_differences(self.image, *weights)

    def curvature(self, min_square: float) -> Array:
        """Return the local root mean square of the second differences."""
        return np.sqrt(square_curvature(self.squares(), min_square))

    def cropped_to_even(self) -> _Window:
        """Return the window in double precision, with even numbers of rows and of columns."""
        rows, columns = (size - size % 2 for size in self.image.shape)
        image = self.image[:rows, :columns].astype(float)
        return _Window(image, self.rows.part(range(rows)), self.columns.part(range(columns)))

    def coarsened(self) -> _Window:
        """Return the means over 2 x 2 cells, by area."""
        weights = []
        axes = []
        for axis in (self.rows, self.columns):
            starts = np.arange(0, axis.size, 2)
            weights.append(axis.cut(starts, starts + 2).mixing)
            axes.append(axis._replace(low=axis.low[::2], high=axis.high[1::2]))
        return _Window(on_grid(self.image, *weights), *axes)

    def refined_to(self, fine: _Window, roughness: float) -> Array:
        """Krige the cells of the window that this one was coarsened from."""
        weights = []
        for axis, halves in ((self.rows, fine.rows), (self.columns, fine.columns)):
            cells = np.arange(halves.size) // 2
            start, stop = cells + (np.array(halves[:2]) - axis.low[cells]) / axis.widths[cells]
            weights.append(Stencils.of(axis, roughness).over(axis.cut(start, stop)))
        return on_grid(self.image, *weights)


def _rehearse(window: _Window, min_square: float) -> Array:
    """Predict a window from its 2 x 2 means, and return a table (quantity, cell) of the outcome.

    The quantities are the image's curvature, that of the means, and then the error under each of
    the `ROUGHNESSES`. The cells are the observed ones that do not border on a gap.
    """
    observed = np.isfinite(window.image)
    nearest_observed = ndimage.distance_transform_edt(
        ~observed, return_distances=False, return_indices=True
    )
    complete = window._replace(image=window.image[tuple(nearest_observed)])
    coarse = complete.coarsened()
    errors = [coarse.refined_to(complete, roughness) - complete.image for roughness in ROUGHNESSES]
    fine_curvature = complete.curvature(min_square)
    coarse_curvature = np.kron(coarse.curvature(min_square), np.ones((2, 2)))
    away_from_gaps = ndimage.binary_erosion(observed, border_value=1)
    return np.array([fine_curvature, coarse_curvature, *errors])[:, away_from_gaps]
