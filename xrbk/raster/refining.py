"""This module predicts finer pixels from cell means, by area-to-point kriging along each axis.

Along an axis, cell i spans the *positions* from i to i + 1. The mean over any interval is predicted
by ordinary kriging from the means of the 11 nearest cells. The point covariance at a lag of h cells
is a Matérn 3/2 plus an exponential:

    C(h) = (1 + u) exp(-u) + roughness * exp(-u),    u = |h| / 6.

All intervals in a cell use the same neighbours, that cell among them, so they average back to it
exactly. An image (row, column) is kriged along its rows and then down its columns.

The standard error is not the kriging variance. For a square that is 2^-n cells wide, it is

    se = curvature * factor * √(1 + q² + ... + q^(2(n - 1))).

The curvature is the local size of the cells' second differences. Each halving of the width adds an
independent error, which is q times the one before. The roughness, the factor and q come from a
*rehearsal*: predicting the given cells from cells twice as wide.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from numpy.lib.stride_tricks import sliding_window_view
from scipy import ndimage

from xrbk._support import Array
from xrbk.field.scoring import Z_95

# The constants here were set by judgement.
_NEIGHBOURS = 5  # cells to either side, that enter the kriging
HALO = _NEIGHBOURS + 10  # cells to either side that a prediction reads, with its curvature
ROUGHNESSES = (0.001, 0.03, 1.0)  # those that are tried, from smooth terrain to rough images
_RANGE = 6.0  # in cells
_POINT_WIDTH = 1e-3  # in cells: a point is kriged as an interval this wide
_FINEST_WIDTH = 1 / 16  # in cells: below it, the error is taken to grow no more

# The squared curvature is a weighted geometric mean of two Gaussian averages, with these standard
# deviations in cells.
_NEAR_WIDTH = 0.7
_NEAR_POWER = 0.6
_WIDE_WIDTH = 2.0
_WIDE_POWER = 0.4
_MIN_CURVATURE_SHARE = 1e-3  # of its mean square is added, so that flat ground has an error too

_MIN_REHEARSAL_SIDE = 8  # in cells
# The finer scales are smoother than the rehearsed one, so the smoothest covariance whose RMSE is
# within this factor of the best is taken.
_NEAR_TIE = 1.007
# q is a power of the ratio of the curvatures at the two scales, which is first held within limits.
_CURVATURE_RATIO_LIMITS = (0.4, 1.1)
_CURVATURE_RATIO_POWER = 0.8


class Axis(NamedTuple):
    """An Axis maps the coordinates along one axis of a grid to positions.

    Within a cell, positions are linear in area, so on a sphere they follow the sine of latitude.
    """

    edges: Array  # (2 * cell,): each cell's two edges in turn, as `_ascending` gives them
    sign: float  # -1 if the coordinate falls from the first cell to the last, else 1
    kind: str  # "longitude", "latitude" or "plane"

    @classmethod
    def of(cls, low: Array, high: Array, kind: str) -> Axis:
        """Build an axis from the coordinates of each cell's lower and upper edge."""
        if kind == "longitude":
            unwrapped_low = np.unwrap(low, period=360)
            high = unwrapped_low + high - low
            low = unwrapped_low
        sign = 1.0 if low[-1] >= low[0] else -1.0
        edge_pairs = np.sort(_ascending(np.column_stack([low, high]), sign, kind), axis=1)
        # Rounding may let neighbouring cells overlap, but interpolation needs ascending edges.
        return cls(np.maximum.accumulate(edge_pairs.ravel()), sign, kind)

    @property
    def size(self) -> int:
        """The number of cells."""
        return len(self.edges) // 2

    @property
    def sizes(self) -> Array:
        """The width of each cell, in the units of ``edges``."""
        return np.diff(self.edges)[::2]

    @property
    def wraps(self) -> bool:
        """Whether the cells go all the way round the globe, to within a quarter of a cell."""
        return self.kind == "longitude" and abs(np.ptp(self.edges) - 360) < self.sizes.min() / 4

    def position(self, coordinates: Array, near: Array | None = None) -> Array:
        """Return the positions of some coordinates, or NaN for those beyond the axis's ends.

        For the edges of pixels, pass the pixels' centres as ``near``. A longitude is then taken in
        the same turn of the globe as its centre, and an edge beyond an end is moved to that end.
        """
        along = _ascending(coordinates, self.sign, self.kind)
        tolerance = 1e-6 * self.sizes.min()
        if self.kind == "longitude":
            reference = along if near is None else _ascending(near, self.sign, self.kind)
            turns = np.floor((reference - self.edges[0] + tolerance) / 360)
            along = along - 360 * turns
        edge_positions = np.arange(1, len(self.edges) + 1) // 2  # 0, 1, 1, 2, 2, ...
        positions = np.interp(along, self.edges, edge_positions)
        if near is not None or self.wraps:
            return positions
        outside = (along < self.edges[0] - tolerance) | (along > self.edges[-1] + tolerance)
        return np.where(outside, np.nan, positions)

    def cell(self, coordinates: Array) -> Array:
        """Return the index of the cell that holds each coordinate, or -1 beyond the ends."""
        positions = np.nan_to_num(self.position(coordinates), nan=-1)
        return np.minimum(positions, self.size - 1).astype(int)


def _ascending(coordinates: Array, sign: float, kind: str) -> Array:
    """Transform coordinates so that they rise along the axis, in proportion to area."""
    if kind == "latitude":
        return sign * np.sin(np.radians(coordinates))
    return sign * coordinates


def axes_of(edges: Sequence[Array], spherical: bool) -> tuple[Axis, Axis]:
    """Return the axes of x and y, from the cells' western, eastern, southern and northern edges."""
    west, east, south, north = edges
    x_axis = Axis.of(west, east, "longitude" if spherical else "plane")
    y_axis = Axis.of(south, north, "latitude" if spherical else "plane")
    return x_axis, y_axis


class Taps(NamedTuple):
    """Taps are the weights on consecutive cells that predict each of some targets along an axis.

    If the axis wraps round the globe, they may reach beyond its ends, and the caller pads it.
    """

    first: Array  # (target,): the index of the first cell that has a weight
    weights: Array  # (target, neighbour)

    @classmethod
    def kriging(
        cls, low: Array, high: Array, cell_count: int, wraps: bool, roughness: float
    ) -> Taps:
        """Return ordinary kriging weights for the means between the positions given.

        With K the covariance between the neighbours, and k that between them and a target,

            weights = K⁻¹k + (1 - 1'K⁻¹k) K⁻¹1 / 1'K⁻¹1.
        """
        neighbour_count = 2 * _NEIGHBOURS + 1
        home_cell = np.minimum((low + high) // 2, cell_count - 1).astype(int)
        first = home_cell - _NEIGHBOURS
        if not wraps:  # near an end, the neighbourhood shifts inwards
            neighbour_count = min(neighbour_count, cell_count)
            first = np.clip(first, 0, cell_count - neighbour_count)

        # Positions count from each target's first neighbour, so that all targets share one K.
        edges = np.arange(neighbour_count + 1.0)
        precision = np.linalg.inv(_block_covariance(edges[:-1], edges[1:], edges, roughness))
        high = np.maximum(high, low + _POINT_WIDTH)
        simple_weights = _block_covariance(low - first, high - first, edges, roughness) @ precision
        shortfall = 1 - simple_weights.sum(axis=1, keepdims=True)
        return cls(first, simple_weights + shortfall * precision.sum(axis=0) / precision.sum())

    @classmethod
    def linear(cls, position: Array, cell_count: int, wraps: bool) -> Taps:
        """Return the weights of linear interpolation between the cells' centres."""
        index = position - 0.5  # a whole number at a cell's centre
        if wraps:
            first = np.floor(index).astype(int)
        else:
            index = np.clip(index, 0, cell_count - 1)
            first = np.floor(np.clip(index, 0, cell_count - 2)).astype(int)
        return cls(first, np.column_stack([1 + first - index, index - first]))

    def matrix(self, cell_count: int) -> sp.csr_array:
        """Return the weights as a sparse matrix (target, cell)."""
        target_count, neighbour_count = self.weights.shape
        cells = (self.first[:, None] + np.arange(neighbour_count)).ravel()
        row_starts = neighbour_count * np.arange(target_count + 1)
        return sp.csr_array((self.weights.ravel(), cells, row_starts), (target_count, cell_count))


def _block_covariance(low: Array, high: Array, edges: Array, roughness: float) -> Array:
    """Return the covariance (interval, cell) of means over intervals with means over unit cells.

    For any G whose second derivative is C, that of [a, b] with the cell [c, d] is

        (G(a - d) - G(b - d) - G(a - c) + G(b - c)) / (b - a).
    """

    def twice_integrated(lag: Array) -> Array:
        u = abs(lag) / _RANGE
        return _RANGE**2 * ((roughness + 3 + u) * np.exp(-u) + (roughness + 2) * u)

    at_edges = twice_integrated(low[:, None] - edges) - twice_integrated(high[:, None] - edges)
    return np.diff(at_edges, axis=1) / (high - low)[:, None]


def on_grid(image: Array, down: Taps, across: Taps) -> Array:
    """Predict a grid from an image. ``down`` has the grid's rows, and ``across`` its columns."""
    rows, columns = image.shape
    refined_rows = (across.matrix(columns) @ image.T).T
    return down.matrix(rows) @ refined_rows


def at_points(image: Array, down: Taps, across: Taps) -> Array:
    """Predict scattered points from an image. Both sets of taps have one target for each point."""
    row_segments = sliding_window_view(image, across.weights.shape[1], axis=1)
    prediction = np.zeros(len(down.first))
    for row_offset, row_weights in enumerate(down.weights.T):
        neighbours = row_segments[down.first + row_offset, across.first]
        prediction += row_weights * np.einsum("pk,pk->p", neighbours, across.weights)
    return prediction


def refined(image: Array, parts: int, roughness: float) -> Array:
    """Krige an image on to a grid that cuts each of its cells into so many parts each way."""
    taps = []
    for cell_count in image.shape:
        low = np.arange(cell_count * parts) / parts
        taps.append(Taps.kriging(low, low + 1 / parts, cell_count, False, roughness))
    return on_grid(image, *taps)


def curvature(image: Array, min_square: float) -> Array:
    """Return the local root mean square of the second differences, with ``min_square`` added."""
    squares = _square_second_differences(image)
    near_mean = ndimage.gaussian_filter(squares, _NEAR_WIDTH)
    wide_mean = ndimage.gaussian_filter(squares, _WIDE_WIDTH)
    return np.sqrt(near_mean**_NEAR_POWER * wide_mean**_WIDE_POWER + min_square)


def _square_second_differences(image: Array) -> Array:
    """Return the sum of the squared second differences along both axes. The edge cells repeat."""
    down = ndimage.correlate1d(image, [1, -2, 1], axis=0, mode="nearest")
    across = ndimage.correlate1d(image, [1, -2, 1], axis=1, mode="nearest")
    return down**2 + across**2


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
    floor: float = 0.0  # the ``min_square`` of `curvature`
    rehearsed: int = 0  # the number of cells that were predicted

    @classmethod
    def of(cls, images: Sequence[Array]) -> Refinement:
        """Rehearse on some images of cell means, which are NaN where they were not observed."""
        squares = np.concatenate([_square_second_differences(image).ravel() for image in images])
        if not np.isfinite(squares).any():
            return cls()
        min_square = _MIN_CURVATURE_SHARE * float(np.nanmean(squares))
        if min(images[0].shape) < _MIN_REHEARSAL_SIDE or min_square == 0:
            return cls(floor=min_square)

        even_images = [_cropped_to_even(image) for image in images]
        tables = [_rehearse(image, min_square) for image in even_images if np.isfinite(image).any()]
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

    def error(self, width: Array) -> Array:
        """Return se over the curvature, for the mean over a square so many cells wide."""
        halvings = -np.log2(np.clip(width, _FINEST_WIDTH, 1))
        q_squared = self.octave**2 + 1e-6  # so that q = 1 does not divide by zero
        return self.factor * np.sqrt((1 - q_squared**halvings) / (1 - q_squared))


def _cropped_to_even(image: Array) -> Array:
    """Return an image in double precision, with even numbers of rows and of columns."""
    rows, columns = image.shape
    return image[: rows - rows % 2, : columns - columns % 2].astype(float)


def _rehearse(image: Array, min_square: float) -> Array:
    """Predict an image from its 2 x 2 means, and return a table (quantity, cell) of the outcome.

    The quantities are the image's curvature, that of the means, and then the error under each of
    the `ROUGHNESSES`. The cells are the observed ones that do not border on a gap.
    """
    observed = np.isfinite(image)
    nearest_observed = ndimage.distance_transform_edt(
        ~observed, return_distances=False, return_indices=True
    )
    complete = image[tuple(nearest_observed)]
    coarse = complete.reshape(len(complete) // 2, 2, -1, 2).mean(axis=(1, 3))
    errors = [refined(coarse, 2, roughness) - complete for roughness in ROUGHNESSES]
    fine_curvature = curvature(complete, min_square)
    coarse_curvature = np.kron(curvature(coarse, min_square), np.ones((2, 2)))
    away_from_gaps = ndimage.binary_erosion(observed, border_value=1)
    return np.array([fine_curvature, coarse_curvature, *errors])[:, away_from_gaps]
