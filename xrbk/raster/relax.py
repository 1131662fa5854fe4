"""This module holds the linear system for the gaps of one image, and the steps that solve it.

The image z is held fixed at some cells. At the others, the *free* cells,

    (L W L + t W L) z = 0.

This is a spline in tension t ≥ 0. W is diagonal, and says how stiff the surface is at each cell.
L is a Laplacian over eight neighbours for -div(A ∇z), where A = [[a, b], [b, c]] is the local
anisotropy. It is a sum over *links*, which are weighted pairs of neighbouring cells:

    (L z)_i = Σ_j link_ij (z_i - z_j).

Each square of four cells, with A averaged over them, gives (a - |b|) / 2 to its two links along the
rows, (c - |b|) / 2 to its two down the columns, and |b| to the diagonal along which b points.

With M the system's matrix, and D the row sums of a bound on |M|, step k = 0, 1, ... is

    step = (2k - 1) / (2k + 3) * step - (8k + 4) / (2k + 3) * D⁻¹ M z,    z = z + step,

where the first step has no earlier one. That is Chebyshev iteration of the fourth kind. It needs
only an upper bound on the spectrum, which is one for D⁻¹ M.

`PulledRelaxation` holds no cell fixed. It adds a term for data that lie between the cells:

    (G + L W L + t W L) z = b,    where G is a symmetric stencil over eight neighbours.

The *state* is one array (plane, row, column) that holds z, the links and the work space, with a
margin of zeros. The kernels see it flat, and work on *vectors* of `LANES` consecutive cells. In
them, ``offset`` is a vector's position within a plane, ``stride`` is the length of a row, and
``plane_size`` is that of a plane.
"""

from __future__ import annotations

import math
from functools import cache
from typing import Any

import numpy as np

from xrbk._compiling import greater, hot, kernel, lesser
from xrbk._support import Array
from xrbk.basis.kernels.simd import LANES, fma, larger, load_singles, spread, store
from xrbk.linalg.lapack import swap_underflow_mode

# The planes of the state.
_VALUES = 0  # z
_BEND = 1  # W L z
_STEP = 2  # the last change to z
_RATE = 3  # D⁻¹ at the free cells, and zero at the others
_WEIGHT = 4  # W
# A link is kept at its upper end, or at its left end if it lies along a row.
_EAST = 5
_SOUTH = 6
_SOUTH_EAST = 7
_SOUTH_WEST = 8
_PLANES = 9
# The *pull* is laid out as the state is. It holds b, G's diagonal, and G's links in the same order.
_MOMENT = 0
_DIAGONAL = 1
_PULL_LINKS = 2
_FORCE = 6  # G z - b
_PULL_PLANES = 7
_LINK_OFFSETS = ((0, 1), (1, 0), (1, 1), (1, -1))  # in rows and columns

# So many steps share one sweep down the rows, whose planes then stay in the second-level cache.
_STEPS_PER_SWEEP = 8
_FLUSH_TO_ZERO = -1  # for `swap_underflow_mode`
_ZERO = np.float32(0)
_EIGHTH = np.float32(1 / 8)


class Relaxation:
    """A Relaxation is the system for one image, with its current solution.

    Set ``values``, which is a view (row, column) of z. Then `release` the cells to solve for, `run`
    some steps, and read ``values`` again.
    """

    def __init__(self, tensor: Array) -> None:
        """``tensor`` has the shape (4, row, column), and holds a, b, c and W."""
        self._interior = _interior(tensor.shape[1:])
        self._state = _initial_state(tensor)
        self._pull = np.zeros(0, np.float32)
        self.values = self._state[_VALUES][self._interior]

    def release(self, free: Array, tension: float) -> None:
        """Make the cells of the mask ``free`` the unknowns, and hold the others fixed."""
        self._free = free
        # A kernel can fill a vector only from an array, so the number one comes along too.
        self._scalars = np.array([tension, 1], np.float32)
        padded_free = np.zeros(self._state.shape[1:], bool)
        padded_free[self._interior] = free
        self._free_offsets, self._free_row_starts = _vectors_covering(padded_free)
        # M z at a free cell needs W L z at its neighbours too.
        self._near_offsets, self._near_row_starts = _vectors_covering(dilated(padded_free))
        self._state[_STEP] = padded_free
        self._state[_RATE] = 0
        _set_rates(
            self._state.reshape(-1),
            self._state.shape[2],
            self._near_offsets,
            self._free_offsets,
            self._scalars,
        )

    def shift(self, change: Array) -> None:
        """Add an image to z at the free cells. ``change`` is overwritten."""
        change *= self._free
        self.values += change

    def run(self, steps: int) -> None:
        """Take so many Chebyshev steps, starting from the current ``values``."""
        if len(self._free_offsets) == 0:
            return
        _relax(
            self._state.reshape(-1),
            self._state.shape[2],
            self._near_offsets,
            self._near_row_starts,
            self._free_offsets,
            self._free_row_starts,
            _chebyshev_coefficients(steps),
            self._scalars,
            self._pull.reshape(-1),
        )


class PulledRelaxation(Relaxation):
    """This is the system with the data's term. Call `pull`, and then set ``moment``, which is b."""

    def __init__(self, tensor: Array, open_links: Array | None = None) -> None:
        """``open_links`` is false where a link is cut, as (east to south-west, row, column)."""
        super().__init__(tensor)
        self._pull = np.zeros((_PULL_PLANES, *self._state.shape[1:]), np.float32)
        self.moment = self._pull[_MOMENT][self._interior]
        if open_links is not None:
            self._state[_EAST:, *self._interior] *= open_links

    def pull(self, stencil: Array, factor: float, free: Array, tension: float) -> None:
        """Set G to a factor times a stencil, which is (3, 3, row, column) and not negative."""
        for plane, (down, right) in enumerate(((0, 0), *_LINK_OFFSETS), _DIAGONAL):
            np.multiply(stencil[1 + down, 1 + right], factor, out=self._pull[plane][self._interior])
        self.release(free, tension)
        # D gains G's row sums. A cell without links has only those, and its rate was infinite.
        rate = self._state[_RATE][self._interior]
        with np.errstate(divide="ignore"):
            rate[:] = 1 / (1 / rate + np.float32(factor) * stencil.sum(axis=(0, 1)))
        rate[np.isinf(rate)] = 0

    def residual(self) -> Array:
        """Return b - M z at the free cells, and zero at the others."""
        self._state[_STEP] = 0
        _set_residual(
            self._state.reshape(-1),
            self._state.shape[2],
            self._near_offsets,
            self._free_offsets,
            self._scalars,
            self._pull.reshape(-1),
        )
        return self._state[_STEP][self._interior] * self._free


def dilated(mask: Array) -> Array:
    """Return a mask with the eight neighbours of its cells added."""
    taller = mask.copy()
    taller[1:] |= mask[:-1]
    taller[:-1] |= mask[1:]
    out = taller.copy()
    out[:, 1:] |= taller[:, :-1]
    out[:, :-1] |= taller[:, 1:]
    return out


def _interior(shape: tuple[int, ...]) -> tuple[slice, slice]:
    """Return where an image lies in a plane: one row down, and one vector to the right."""
    rows, columns = shape
    return slice(1, rows + 1), slice(LANES, LANES + columns)


def _initial_state(tensor: Array) -> Array:
    """Return a state that holds W and the links, and is zero elsewhere."""
    rows, columns = tensor.shape[1:]
    # The margin spares the kernels all tests for edges. An odd count of vectors to a row keeps
    # neighbouring rows out of one cache set.
    vectors_per_row = (columns // LANES + 3) | 1
    shape = (_PLANES, rows + 2, LANES * vectors_per_row)
    size = math.prod(shape)
    memory = np.zeros(size + LANES, np.float32)
    aligned_start = -memory.ctypes.data // memory.itemsize % LANES
    state = memory[aligned_start : aligned_start + size].reshape(shape)
    state[_WEIGHT][_interior((rows, columns))] = tensor[3]
    _set_links(tensor, state)
    return state


def _vectors_covering(mask: Array) -> tuple[Array, Array]:
    """Return the offsets of the vectors that hold a cell of a padded mask, and each row's start.

    The vectors of row r are ``offsets[row_starts[r] : row_starts[r + 1]]``.
    """
    used = mask.view(np.uint64) != 0  # the eight booleans of a vector make one integer
    used[[0, -1]] = False
    used[:, [0, -1]] = False
    offsets = LANES * np.flatnonzero(used)
    row_starts = np.searchsorted(offsets, mask.shape[1] * np.arange(len(mask) + 1))
    return offsets, row_starts


@cache
def _chebyshev_coefficients(steps: int) -> Array:
    """Return the factors on the last step and on D⁻¹ M z, in the shape (step, 2)."""
    k = np.arange(steps)
    numerators = np.column_stack([np.maximum(2 * k - 1, 0), 8 * k + 4])
    denominators = 2 * k[:, None] + 3
    return numerators.astype(np.float32) / denominators.astype(np.float32)


@kernel
def _set_links(tensor: Array, state: Array) -> None:
    """Write the four planes of links, from one row of squares of four cells at a time."""
    _, rows, columns = tensor.shape
    # The margin's first row in three planes serves as scratch, for half of each square's mean A.
    half_a = state[0, 0]
    half_b = state[1, 0]
    half_c = state[2, 0]
    for row in range(rows - 1):
        for entry in range(3):
            upper = tensor[entry, row]
            lower = tensor[entry, row + 1]
            half_mean = state[entry, 0]
            for column in range(columns - 1):
                corner_sum = upper[column] + upper[column + 1] + lower[column] + lower[column + 1]
                half_mean[column] = _EIGHTH * corner_sum
        upper_east = state[_EAST, row + 1]
        lower_east = state[_EAST, row + 2]
        south = state[_SOUTH, row + 1]
        south_east = state[_SOUTH_EAST, row + 1]
        south_west = state[_SOUTH_WEST, row + 1]
        # The loops stay apart so that the compiler can vectorise each.
        for column in range(columns - 1):
            along_row = half_a[column] - abs(half_b[column])
            upper_east[column + LANES] += along_row
            lower_east[column + LANES] = along_row
        for column in range(columns - 1):
            south[column + LANES] = half_c[column] - abs(half_b[column])
        for column in range(columns - 1):
            south[column + LANES + 1] += half_c[column] - abs(half_b[column])
        for column in range(columns - 1):
            south_east[column + LANES] = abs(half_b[column]) + half_b[column]
            south_west[column + LANES + 1] = abs(half_b[column]) - half_b[column]
    for column in range(columns):
        half_a[column] = half_b[column] = half_c[column] = _ZERO


@hot
def _laplacian(state: Array, offset: int, source: int, stride: int, plane_size: int) -> Any:
    """Return one vector of L times the plane that begins at the index ``source``."""
    cell = source + offset
    below = cell + stride
    above = cell - stride
    centre = load_singles(state, cell)
    # Two sums run side by side, so that neither waits for the other. One is over the links that
    # are kept at this cell, and one over those that are kept at the neighbour.
    link = _EAST * plane_size + offset
    forward = load_singles(state, link) * (centre - load_singles(state, cell + 1))
    backward = load_singles(state, link - 1) * (centre - load_singles(state, cell - 1))

    link = _SOUTH * plane_size + offset
    forward = fma(load_singles(state, link), centre - load_singles(state, below), forward)
    link -= stride
    backward = fma(load_singles(state, link), centre - load_singles(state, above), backward)

    link = _SOUTH_EAST * plane_size + offset
    forward = fma(load_singles(state, link), centre - load_singles(state, below + 1), forward)
    link -= stride + 1
    backward = fma(load_singles(state, link), centre - load_singles(state, above - 1), backward)

    link = _SOUTH_WEST * plane_size + offset
    forward = fma(load_singles(state, link), centre - load_singles(state, below - 1), forward)
    link -= stride - 1
    backward = fma(load_singles(state, link), centre - load_singles(state, above + 1), backward)
    return forward + backward


@hot
def _pull_at(state: Array, pull: Array, offset: int, stride: int, plane_size: int) -> Any:
    """Return one vector of G z - b."""
    cell = _VALUES * plane_size + offset
    total = load_singles(pull, _DIAGONAL * plane_size + offset) * load_singles(state, cell)
    link = _PULL_LINKS * plane_size + offset
    for to_neighbour in (1, stride, stride + 1, stride - 1):
        ahead = load_singles(pull, link) * load_singles(state, cell + to_neighbour)
        behind = load_singles(state, cell - to_neighbour)
        total = total + fma(load_singles(pull, link - to_neighbour), behind, ahead)
        link += plane_size
    return total - load_singles(pull, _MOMENT * plane_size + offset)


@hot
def _absolute_laplacian(
    state: Array, offset: int, source: int, stride: int, plane_size: int
) -> Any:
    """Do as `_laplacian` does, with |L|: the matrix of the absolute values of L's entries."""
    centre = load_singles(state, source + offset)
    zero = centre - centre
    total = zero
    for direction in range(_EAST, _SOUTH_WEST + 1):
        if direction == _EAST:
            to_neighbour = 1
        else:
            to_neighbour = stride + (direction == _SOUTH_EAST) - (direction == _SOUTH_WEST)
        for backward in range(2):
            link = load_singles(state, direction * plane_size + offset - backward * to_neighbour)
            neighbour = load_singles(state, source + offset + (1 - 2 * backward) * to_neighbour)
            absolute_link = larger(link, zero - link)
            total = fma(absolute_link, neighbour, total)
            total = fma(link, centre, total)
    return total


@kernel
def _set_rates(
    state: Array, stride: int, near_offsets: Array, free_offsets: Array, scalars: Array
) -> None:
    """Write D⁻¹, where D = (|L| W |L| + t W |L|) f, and f is one at the free cells, else zero.

    The plane of steps holds f on entry. ``scalars`` holds t and one.
    """
    plane_size = len(state) // _PLANES
    tension = spread(scalars, 0)
    one = spread(scalars, 1)
    for offset in near_offsets:
        row_sum = _absolute_laplacian(state, offset, _STEP * plane_size, stride, plane_size)
        weight = load_singles(state, _WEIGHT * plane_size + offset)
        store(state, _BEND * plane_size + offset, weight * row_sum)
    for offset in free_offsets:
        row_sum = _absolute_laplacian(state, offset, _BEND * plane_size, stride, plane_size)
        row_sum = fma(tension, load_singles(state, _BEND * plane_size + offset), row_sum)
        is_free = load_singles(state, _STEP * plane_size + offset)
        # This is 1 / D at a free cell and 0 / 1 at a fixed one, without a branch.
        rate = is_free / fma(is_free, row_sum, one - is_free)
        store(state, _RATE * plane_size + offset, rate)


@kernel
def _set_residual(
    state: Array, stride: int, near_offsets: Array, free_offsets: Array, scalars: Array, pull: Array
) -> None:
    """Write b - M z into the plane of steps."""
    plane_size = len(state) // _PLANES
    tension = spread(scalars, 0)
    for offset in near_offsets:
        curvature = _laplacian(state, offset, _VALUES * plane_size, stride, plane_size)
        weight = load_singles(state, _WEIGHT * plane_size + offset)
        store(state, _BEND * plane_size + offset, weight * curvature)
    for offset in free_offsets:
        force = _laplacian(state, offset, _BEND * plane_size, stride, plane_size)
        force = fma(tension, load_singles(state, _BEND * plane_size + offset), force)
        force = force + _pull_at(state, pull, offset, stride, plane_size)
        store(state, _STEP * plane_size + offset, (tension - tension) - force)


@kernel
def _relax(
    state: Array,
    stride: int,
    near_offsets: Array,
    near_row_starts: Array,
    free_offsets: Array,
    free_row_starts: Array,
    coefficients: Array,
    scalars: Array,
    pull: Array,
) -> None:
    """Take one Chebyshev step for each row of ``coefficients``, in place. ``pull`` may be empty.

    A step reads z two rows away. So several steps can go down the image together, each two rows
    behind the one before, and give the same result as if they took turns.
    """
    previous_mode = swap_underflow_mode(_FLUSH_TO_ZERO)
    plane_size = len(state) // _PLANES
    rows = len(near_row_starts) - 1
    tension = spread(scalars, 0)
    for first_step in range(0, len(coefficients), _STEPS_PER_SWEEP):
        steps = lesser(_STEPS_PER_SWEEP, len(coefficients) - first_step)
        for leading_row in range(1, rows + 2 * steps - 2):
            finished_steps = greater((leading_row - rows + 2) // 2, 0)
            started_steps = lesser((leading_row + 1) // 2, steps)
            for lag in range(finished_steps, started_steps):
                row = leading_row - 2 * lag
                for index in range(near_row_starts[row], near_row_starts[row + 1]):
                    offset = near_offsets[np.uintp(index)]
                    curvature = _laplacian(state, offset, _VALUES * plane_size, stride, plane_size)
                    weight = load_singles(state, _WEIGHT * plane_size + offset)
                    store(state, _BEND * plane_size + offset, weight * curvature)
                    if len(pull):
                        force = _pull_at(state, pull, offset, stride, plane_size)
                        store(pull, _FORCE * plane_size + offset, force)

                # W L z is now known all round the row above, so that row can move.
                momentum = spread(coefficients, 2 * (first_step + lag))
                gain = spread(coefficients, 2 * (first_step + lag) + 1)
                for index in range(free_row_starts[row - 1], free_row_starts[row]):
                    offset = free_offsets[np.uintp(index)]
                    residual = _laplacian(state, offset, _BEND * plane_size, stride, plane_size)
                    bend = load_singles(state, _BEND * plane_size + offset)
                    residual = fma(tension, bend, residual)
                    if len(pull):
                        residual = residual + load_singles(pull, _FORCE * plane_size + offset)
                    last_step = load_singles(state, _STEP * plane_size + offset)
                    rate = load_singles(state, _RATE * plane_size + offset)
                    step = momentum * last_step - gain * rate * residual
                    store(state, _STEP * plane_size + offset, step)
                    value = load_singles(state, _VALUES * plane_size + offset)
                    store(state, _VALUES * plane_size + offset, value + step)
    swap_underflow_mode(previous_mode)
