"""One floor's linear system, and the Chebyshev steps that solve it.

At the free cells, (L W L + t W L) z = 0. W is diagonal. L is a Laplacian over eight neighbours for
-div(A ∇z): each square of four cells, with A = [[a, b], [b, c]] averaged over them, gives its two
links along the rows (a - |b|) / 2, its two down the columns (c - |b|) / 2, and |b| to the diagonal
along which b points.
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

# The planes of a system's state. A link is kept at its upper, or else its left, end.
_Z, _BEND, _STEP, _RATE, _WEIGHT, _EAST, _SOUTH, _FALLING, _RISING = range(9)
_STEPS_TO_A_SWEEP = 8  # so many rows of all the planes stay in the second-level cache
_ZERO, _EIGHTH = np.float32(0), np.float32(1 / 8)


class Relaxation:
    """The system on one floor. ``values`` is a view of its solution, which callers set."""

    def __init__(self, tensor: Array) -> None:
        """``tensor`` holds a, b, c and W for each cell."""
        rows, columns = tensor.shape[1:]
        # A margin of zeros spares the kernels all tests, and an odd count of vectors to a row keeps
        # neighbouring rows out of one cache set.
        self._shape = rows + 2, LANES * ((columns // LANES + 3) | 1)
        self._inside = np.s_[1 : rows + 1, LANES : LANES + columns]
        size = 9 * math.prod(self._shape)
        memory = np.zeros(size + LANES, np.float32)
        start = -memory.ctypes.data // 4 % LANES
        self._state = memory[start : start + size].reshape(9, *self._shape)
        self._state[_WEIGHT][self._inside] = tensor[3]
        _link(tensor, self._state)
        self.values = self._state[_Z][self._inside]

    def release(self, free: Array, tension: float) -> None:
        """Make these cells the unknowns, and hold the others."""
        self._tension = np.array([tension, 1], np.float32)  # kernels spread numbers from arrays
        padded = np.zeros(self._shape, bool)
        padded[self._inside] = free
        self._mask = free
        self._free, self._near = _vectors(padded), _vectors(grown(padded))
        self._state[_STEP], self._state[_RATE] = padded, 0
        _set_rates(
            self._state.reshape(-1), self._shape[1], self._near[0], self._free[0], self._tension
        )

    def shift(self, change: Array) -> None:
        """Add to the unknowns."""
        change *= self._mask
        self.values += change

    def run(self, steps: int) -> None:
        """Take Chebyshev steps of the fourth kind, which need no lower bound on the spectrum."""
        if len(self._free[0]):
            arrays = *self._near, *self._free, _schedule(steps), self._tension
            _relax(self._state.reshape(-1), self._shape[1], *arrays)


def grown(mask: Array) -> Array:
    """A mask with the eight neighbours of its cells added."""
    tall = mask.copy()
    tall[1:] |= mask[:-1]
    tall[:-1] |= mask[1:]
    out = tall.copy()
    out[:, 1:] |= tall[:, :-1]
    out[:, :-1] |= tall[:, 1:]
    return out


def _vectors(mask: Array) -> tuple[Array, Array]:
    """The offset of each vector that holds a cell of the mask, and where each row's begin."""
    used = mask.view(np.uint64) != 0
    used[[0, -1]] = used[:, [0, -1]] = False
    offsets = LANES * np.flatnonzero(used)
    return offsets, np.searchsorted(offsets, mask.shape[1] * np.arange(len(mask) + 1))


@cache
def _schedule(steps: int) -> Array:
    """For each step, the factors on the last step and on the scaled residual."""
    k = np.arange(steps)
    return np.column_stack([np.maximum(2 * k - 1, 0), 8 * k + 4]).astype(np.float32) / (
        2 * k[:, None] + 3
    ).astype(np.float32)


@kernel
def _link(tensor: Array, state: Array) -> None:
    _, rows, columns = tensor.shape
    a, b, c = state[_Z, 0], state[_BEND, 0], state[_STEP, 0]  # spare rows, zeroed at the end
    for row in range(rows - 1):
        for plane in range(3):
            upper, lower, mean = tensor[plane, row], tensor[plane, row + 1], state[plane, 0]
            for at in range(columns - 1):
                mean[at] = _EIGHTH * (upper[at] + upper[at + 1] + lower[at] + lower[at + 1])
        top, bottom, south = state[_EAST, row + 1], state[_EAST, row + 2], state[_SOUTH, row + 1]
        falling, rising = state[_FALLING, row + 1], state[_RISING, row + 1]
        for at in range(columns - 1):
            along = a[at] - abs(b[at])
            top[at + LANES] += along
            bottom[at + LANES] = along
        for at in range(columns - 1):
            south[at + LANES] = c[at] - abs(b[at])
        for at in range(columns - 1):
            south[at + LANES + 1] += c[at] - abs(b[at])
        for at in range(columns - 1):
            falling[at + LANES] = abs(b[at]) + b[at]
            rising[at + LANES + 1] = abs(b[at]) - b[at]
    for at in range(columns):
        a[at] = b[at] = c[at] = _ZERO


@hot
def _laplacian(state: Array, at: int, of: int, stride: int, plane: int) -> Any:
    """L times the plane that begins at ``of``, for the vector of cells at ``at``."""
    z, east, south = of + at, _EAST * plane + at, _SOUTH * plane + at
    falling, rising, own = _FALLING * plane + at, _RISING * plane + at, load_singles(state, of + at)
    one = load_singles(state, east) * (own - load_singles(state, z + 1))
    two = load_singles(state, east - 1) * (own - load_singles(state, z - 1))
    one = fma(load_singles(state, south), own - load_singles(state, z + stride), one)
    two = fma(load_singles(state, south - stride), own - load_singles(state, z - stride), two)
    one = fma(load_singles(state, falling), own - load_singles(state, z + stride + 1), one)
    two = fma(
        load_singles(state, falling - stride - 1), own - load_singles(state, z - stride - 1), two
    )
    one = fma(load_singles(state, rising), own - load_singles(state, z + stride - 1), one)
    two = fma(
        load_singles(state, rising - stride + 1), own - load_singles(state, z - stride + 1), two
    )
    return one + two


@hot
def _unsigned(state: Array, at: int, of: int, stride: int, plane: int) -> Any:
    """`_laplacian` with the sizes of all L's entries."""
    own = load_singles(state, of + at)
    total = zero = own - own
    for kind in range(_EAST, _RISING + 1):
        reach = 1 if kind == _EAST else stride + (kind == _FALLING) - (kind == _RISING)
        for back in range(2):
            link = load_singles(state, kind * plane + at - back * reach)
            other = load_singles(state, of + at + (1 - 2 * back) * reach)
            total = fma(link, own, fma(larger(link, zero - link), other, total))
    return total


@kernel
def _set_rates(state: Array, stride: int, near: Array, free: Array, tension: Array) -> None:
    """One over each row's sum of sizes, which puts the scaled system's spectrum within one.

    The plane of steps comes in as one at the free cells and zero elsewhere.
    """
    plane, t, one = len(state) // 9, spread(tension, 0), spread(tension, 1)
    for at in near:
        size = _unsigned(state, at, _STEP * plane, stride, plane)
        store(state, _BEND * plane + at, load_singles(state, _WEIGHT * plane + at) * size)
    for at in free:
        size = _unsigned(state, at, _BEND * plane, stride, plane)
        size = fma(t, load_singles(state, _BEND * plane + at), size)
        own = load_singles(state, _STEP * plane + at)
        store(state, _RATE * plane + at, own / fma(own, size, one - own))


@kernel
def _relax(
    state: Array, stride: int, near: Array, near_rows: Array, free: Array, free_rows: Array,
    schedule: Array, tension: Array,
) -> None:  # fmt: skip
    """Several steps go down the rows together, each two rows behind the last, in place."""
    mode = swap_underflow_mode(-1)
    plane, rows, t = len(state) // 9, len(near_rows) - 1, spread(tension, 0)
    for first in range(0, len(schedule), _STEPS_TO_A_SWEEP):
        count = lesser(_STEPS_TO_A_SWEEP, len(schedule) - first)
        for front in range(1, rows + 2 * count - 2):
            for lag in range(greater((front - rows + 2) // 2, 0), lesser((front + 1) // 2, count)):
                row, step = front - 2 * lag, 2 * (first + lag)
                for index in range(near_rows[row], near_rows[row + 1]):
                    at = near[np.uintp(index)]
                    bend = _laplacian(state, at, _Z, stride, plane)
                    store(
                        state, _BEND * plane + at, load_singles(state, _WEIGHT * plane + at) * bend
                    )
                momentum, gain = spread(schedule, step), spread(schedule, step + 1)
                for index in range(free_rows[row - 1], free_rows[row]):
                    at = free[np.uintp(index)]
                    force = _laplacian(state, at, _BEND * plane, stride, plane)
                    force = fma(t, load_singles(state, _BEND * plane + at), force)
                    move = momentum * load_singles(state, _STEP * plane + at)
                    move = move - gain * load_singles(state, _RATE * plane + at) * force
                    store(state, _STEP * plane + at, move)
                    store(state, at, load_singles(state, at) + move)
    swap_underflow_mode(mode)
