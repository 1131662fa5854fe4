"""Moving an image between floors, each of which has cells twice as wide as the one below."""

from __future__ import annotations

import numpy as np

from xrbk._compiling import Compiled, greater, kernel, lesser
from xrbk._support import Array

_QUARTER, _SIXTEENTH = np.float32(1 / 4), np.float32(1 / 16)
_THREE, _FOUR, _SIX = np.float32(3), np.float32(4), np.float32(6)
FAR = np.float32(1e6)  # the distance to data where there are none


def shape_above(shape: tuple[int, ...]) -> tuple[int, int]:
    """The shape of the next floor. Every floor has two rows and two columns at least."""
    return max((shape[-2] + 1) // 2, 2), max((shape[-1] + 1) // 2, 2)


def halved(image: Array) -> Array:
    """The means of 2 x 2 cells, over the last two axes. The last row and column repeat."""
    return _each_plane(_halve, image, shape_above(image.shape))


def doubled(image: Array, shape: tuple[int, ...]) -> Array:
    """Bilinear interpolation on to the floor below, which has this shape."""
    return _each_plane(_double, image, shape[-2:])


def lowered(image: Array, floors: int, shape: tuple[int, ...]) -> Array:
    """Interpolate on to the floor so many below, which has this shape."""
    return doubled(lowered(image, floors - 1, shape_above(shape)), shape) if floors else image


def blurred(image: Array) -> Array:
    """A binomial filter whose standard deviation is one cell. The edges repeat."""
    return _each_plane(_blur, image, image.shape[-2:])


def _each_plane(function: Compiled, image: Array, shape: tuple[int, ...]) -> Array:
    planes = np.ascontiguousarray(image, np.float32).reshape(-1, *image.shape[-2:])
    out = np.empty((len(planes), *shape), np.float32)
    line = np.empty(max(image.shape[-1], shape[-1]) + 6, np.float32)
    for plane, result in zip(planes, out, strict=True):
        function(plane, result, line)
    return out.reshape(*image.shape[:-2], *shape)


def spread_out(sums: Array, count: int, fade: float, top: Array | None = None) -> list[Array]:
    """Local sums on ``count`` floors that reach far into gaps.

    Each floor's blurred sums gain ``fade`` times those of the floor above, or of ``top`` for the
    last. Dividing one plane of the result by another that held the weights gives a local mean.
    """
    own = blurred(sums)
    above = spread_out(halved(own), count - 1, fade, top) if count > 1 else []
    if above:
        own += doubled(np.float32(fade) * above[0], own.shape)
    elif top is not None:
        own += np.float32(fade) * top
    return [own, *above]


def distances(seen: Array, widths: Array | float = 1.0) -> Array:
    """The distance from each cell to a seen one, in rows, by steps to the eight neighbours.

    ``widths`` gives each row's cell width, in rows.
    """
    out = np.where(seen, np.float32(0), FAR)
    _sweep(out, np.broadcast_to(widths, len(out)).astype(np.float32))
    return out


@kernel
def _halve(image: Array, out: Array, line: Array) -> None:
    rows, columns = image.shape
    for row in range(len(out)):
        upper, lower = image[lesser(2 * row, rows - 1)], image[lesser(2 * row + 1, rows - 1)]
        for at in range(columns):
            line[at] = upper[at] + lower[at]
        line[columns] = line[columns + 1] = line[columns + 2] = line[columns - 1]
        result = out[row]
        for at in range(len(result)):
            result[at] = _QUARTER * (line[2 * at] + line[2 * at + 1])


@kernel
def _double(image: Array, out: Array, line: Array) -> None:
    rows, columns = image.shape
    for row in range(len(out)):
        near = image[row // 2]
        far = image[greater(lesser(row // 2 + 2 * (row % 2) - 1, rows - 1), 0)]
        for at in range(columns):
            line[at + 1] = _SIXTEENTH * (_THREE * near[at] + far[at])
        line[0], line[columns + 1] = line[1], line[columns]
        result = out[row]
        pairs = len(result) // 2
        for at in range(pairs):
            result[2 * at] = _THREE * line[at + 1] + line[at]
            result[2 * at + 1] = _THREE * line[at + 1] + line[at + 2]
        if len(result) % 2:
            result[2 * pairs] = _THREE * line[pairs + 1] + line[pairs]


@kernel
def _blur(image: Array, out: Array, line: Array) -> None:
    last, columns = len(image) - 1, image.shape[1]
    for row in range(last + 1):
        a, b, c = image[greater(row - 2, 0)], image[greater(row - 1, 0)], image[row]
        d, e = image[lesser(row + 1, last)], image[lesser(row + 2, last)]
        for at in range(columns):
            line[at + 2] = _SIXTEENTH * (a[at] + e[at] + _FOUR * (b[at] + d[at]) + _SIX * c[at])
        line[0] = line[1] = line[2]
        line[columns + 2] = line[columns + 3] = line[columns + 1]
        result = out[row]
        for at in range(columns):
            sides = line[at] + line[at + 4] + _FOUR * (line[at + 1] + line[at + 3])
            result[at] = _SIXTEENTH * (sides + _SIX * line[at + 2])


@kernel
def _sweep(far: Array, widths: Array) -> None:
    """Down the rows and then up, each row taking from the last and then from its own cells."""
    rows, columns = far.shape
    one = np.float32(1)
    for turn in range(2 * rows):
        row = turn if turn < rows else 2 * rows - 1 - turn
        own, width = far[row], widths[row]
        if turn % rows:
            last, slant = far[row - 1 if turn < rows else row + 1], np.sqrt(one + width * width)
            for at in range(columns):
                own[at] = lesser(own[at], last[at] + one)
            for at in range(columns - 1):
                own[at] = lesser(own[at], last[at + 1] + slant)
            for at in range(columns - 1):
                own[at + 1] = lesser(own[at + 1], last[at] + slant)
        reach = FAR
        for step in range(columns):
            cell = np.uintp(step if turn < rows else columns - 1 - step)
            own[cell] = reach = lesser(own[cell], reach + width)
