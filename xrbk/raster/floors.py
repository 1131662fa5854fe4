"""This module moves images between resolutions, blurs them, and measures distances to data.

A *floor* is one grid level of an image pyramid. Floor 0 is the pixels, and each floor above has
cells twice as wide as the one below. In the words of multigrid, `halved` restricts an image to the
floor above, and `doubled` prolongs it to the floor below.

Images have the shape (..., row, column), and results are in single precision. A *plane* is one
two-dimensional image in such an array.
"""

from __future__ import annotations

import numpy as np

from xrbk._compiling import Compiled, greater, kernel, lesser
from xrbk._support import Array

# The distance to data in an image that has none. It is finite, so that its log is too.
FAR = np.float32(1e6)

# A plain Python number would promote the kernels' arithmetic to double precision.
_QUARTER = np.float32(1 / 4)
_SIXTEENTH = np.float32(1 / 16)
_ONE = np.float32(1)
_THREE = np.float32(3)
_FOUR = np.float32(4)
_SIX = np.float32(6)
_SCRATCH_MARGIN = 6  # spare elements in a kernel's scratch row, for the repeated edge cells


def shape_above(shape: tuple[int, ...]) -> tuple[int, int]:
    """Return the rows and columns of the floor above. Every floor has at least two of each."""
    rows = max((shape[-2] + 1) // 2, 2)
    columns = max((shape[-1] + 1) // 2, 2)
    return rows, columns


def halved(image: Array) -> Array:
    """Return the means of blocks of 2 x 2 cells. The last row and column repeat where needed."""
    return _apply_to_planes(_halve, image, shape_above(image.shape))


def doubled(image: Array, shape: tuple[int, ...]) -> Array:
    """Interpolate bilinearly on to the floor below, which has the given shape."""
    return _apply_to_planes(_double, image, shape[-2:])


def raised(image: Array, floors: int) -> Array:
    """Return the block means so many floors up."""
    for _ in range(floors):
        image = halved(image)
    return image


def lowered(image: Array, floors: int, shape: tuple[int, ...]) -> Array:
    """Interpolate so many floors down, on to a floor that has the given shape."""
    if floors == 0:
        return image
    one_floor_above = lowered(image, floors - 1, shape_above(shape))
    return doubled(one_floor_above, shape)


def blurred(image: Array) -> Array:
    """Apply a binomial filter whose standard deviation is one cell. The edge cells repeat."""
    return _apply_to_planes(_blur, image, image.shape[-2:])


def multiscale_sums(image: Array, floor_count: int, decay: float) -> list[Array]:
    """Return local weighted sums of an image, on its own floor and on those above it.

    With S_k the blurred image k floors up, the result for that floor is

        R_k = S_k + decay * doubled(R_(k+1)).

    So the weights have a long tail, which reaches far into gaps. If one plane holds weighted values
    and another holds their weights, the ratio of the two results is a local mean.
    """
    sums = blurred(image)
    if floor_count <= 1:
        return [sums]
    sums_above = multiscale_sums(halved(sums), floor_count - 1, decay)
    sums += doubled(np.float32(decay) * sums_above[0], sums.shape)
    return [sums, *sums_above]


def smooth_step(distance: Array, near: float, far: float) -> Array:
    """Return a share that rises without a kink, from zero at one distance to one at another."""
    ramp = np.clip((distance - near) / (far - near), 0, 1)
    return ramp**2 * (3 - 2 * ramp)


def sharpened(image: Array) -> Array:
    """Return an image plus each cell's departure from the mean of its four neighbours."""
    padded = np.pad(image, 1, "edge")
    neighbour_sum = padded[:-2, 1:-1] + padded[2:, 1:-1] + padded[1:-1, :-2] + padded[1:-1, 2:]
    return 2 * image - _QUARTER * neighbour_sum


def distances(observed: Array, widths: Array | float = 1.0) -> Array:
    """Return the distance from each cell to the nearest observed one, in cell heights.

    ``observed`` is a mask (row, column), and ``widths`` gives each row's cell width over its
    height. A path goes by steps to the eight neighbours, so on square cells the distance is up to
    8% longer than a straight line. It is `FAR` if nothing is observed.
    """
    return spread_distances(np.where(observed, np.float32(0), FAR), widths)


def spread_distances(distance: Array, widths: Array | float) -> Array:
    """Complete, in place, an image of distances that is `FAR` but for the cells beside data."""
    row_widths = np.broadcast_to(widths, len(distance)).astype(np.float32)
    _chamfer_transform(distance, row_widths)
    return distance


def _apply_to_planes(plane_kernel: Compiled, image: Array, shape: tuple[int, ...]) -> Array:
    """Run a kernel on each plane of an image, to give planes of the given shape.

    Kernels cannot allocate, so each is handed its output and a scratch row.
    """
    planes = np.ascontiguousarray(image, np.float32).reshape(-1, *image.shape[-2:])
    out = np.empty((len(planes), *shape), np.float32)
    scratch = np.empty(max(image.shape[-1], shape[-1]) + _SCRATCH_MARGIN, np.float32)
    for plane, out_plane in zip(planes, out, strict=True):
        plane_kernel(plane, out_plane, scratch)
    return out.reshape(*image.shape[:-2], *shape)


@kernel
def _halve(image: Array, out: Array, scratch: Array) -> None:
    """Write the 2 x 2 means into ``out``, by adding pairs of rows and then pairs of columns."""
    rows, columns = image.shape
    for row in range(len(out)):
        upper = image[lesser(2 * row, rows - 1)]
        lower = image[lesser(2 * row + 1, rows - 1)]
        for column in range(columns):
            scratch[column] = upper[column] + lower[column]
        # An image of one column still gives two, so up to three repeats are read.
        scratch[columns] = scratch[columns + 1] = scratch[columns + 2] = scratch[columns - 1]
        out_row = out[row]
        for column in range(len(out_row)):
            out_row[column] = _QUARTER * (scratch[2 * column] + scratch[2 * column + 1])


@kernel
def _double(image: Array, out: Array, scratch: Array) -> None:
    """Write the bilinear interpolation into ``out``.

    Along each axis, a fine cell takes 3/4 of the coarse cell that it lies in, and 1/4 of the next
    nearest. The scratch row is shifted by one, to make room for the repeated first cell.
    """
    rows, columns = image.shape
    for row in range(len(out)):
        side = 2 * (row % 2) - 1  # -1 in the upper half of a coarse cell, and 1 in the lower
        nearest = image[row // 2]
        next_nearest = image[greater(lesser(row // 2 + side, rows - 1), 0)]
        for column in range(columns):
            scratch[column + 1] = _SIXTEENTH * (_THREE * nearest[column] + next_nearest[column])
        scratch[0] = scratch[1]
        scratch[columns + 1] = scratch[columns]
        out_row = out[row]
        pairs = len(out_row) // 2
        for column in range(pairs):
            out_row[2 * column] = _THREE * scratch[column + 1] + scratch[column]
            out_row[2 * column + 1] = _THREE * scratch[column + 1] + scratch[column + 2]
        if len(out_row) % 2:
            out_row[2 * pairs] = _THREE * scratch[pairs + 1] + scratch[pairs]


@kernel
def _blur(image: Array, out: Array, scratch: Array) -> None:
    """Filter by (1, 4, 6, 4, 1) / 16 down the columns and then along the rows, into ``out``.

    The scratch row is shifted by two, to make room for the repeated first cell.
    """
    rows, columns = image.shape
    for row in range(rows):
        two_above = image[greater(row - 2, 0)]
        above = image[greater(row - 1, 0)]
        centre = image[row]
        below = image[lesser(row + 1, rows - 1)]
        two_below = image[lesser(row + 2, rows - 1)]
        for column in range(columns):
            outer = two_above[column] + two_below[column]
            inner = above[column] + below[column]
            scratch[column + 2] = _SIXTEENTH * (outer + _FOUR * inner + _SIX * centre[column])
        scratch[0] = scratch[1] = scratch[2]
        scratch[columns + 2] = scratch[columns + 3] = scratch[columns + 1]
        out_row = out[row]
        for column in range(columns):
            outer = scratch[column] + scratch[column + 4]
            inner = scratch[column + 1] + scratch[column + 3]
            out_row[column] = _SIXTEENTH * (outer + _FOUR * inner + _SIX * scratch[column + 2])


@kernel
def _chamfer_transform(distance: Array, widths: Array) -> None:
    """Turn zeros at the data, and `FAR` elsewhere, into distances in place.

    One pass goes down the rows and a second goes up. Each row first takes any shorter path through
    the previous row. Then it takes any through its own cells: rightwards on the way down, and
    leftwards on the way up.
    """
    rows, columns = distance.shape
    for visit in range(2 * rows):
        downwards = visit < rows
        row = visit if downwards else 2 * rows - 1 - visit
        current = distance[row]
        width = widths[row]
        if visit % rows != 0:  # the first row of a pass has no previous one
            previous = distance[row - 1 if downwards else row + 1]
            diagonal = np.sqrt(_ONE + width * width)
            for column in range(columns):
                current[column] = lesser(current[column], previous[column] + _ONE)
            for column in range(columns - 1):
                current[column] = lesser(current[column], previous[column + 1] + diagonal)
            for column in range(columns - 1):
                current[column + 1] = lesser(current[column + 1], previous[column] + diagonal)
        shortest = FAR
        for step in range(columns):
            # An unsigned index spares numba's test for a negative one.
            cell = np.uintp(step if downwards else columns - 1 - step)
            shortest = lesser(current[cell], shortest + width)
            current[cell] = shortest
