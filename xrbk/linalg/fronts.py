"""Numerical work on a run of fronts. Every dense block is column-major, with its lower half set.

A front's panel is [L11; L21]. Its square block, on the border, lies in a workspace at
``slots[front]``: the Schur update on the way up, the inverse on the way down.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from xrbk._compiling import hot, kernel, lesser, reordering_kernel
from xrbk._support import Array
from xrbk.linalg.dissection import Tree
from xrbk.linalg.lapack import (
    LEFT,
    LOWER,
    PLAIN,
    RIGHT,
    TRANSPOSED,
    gemm,
    lauum,
    potrf,
    swap_underflow_mode,
    symm,
    syrk,
    trmm,
    trsm,
    trtri,
)

# Not Python's True and False, for each of which numba would compile a helper again.
_PANEL, _SQUARE, _COPY, _ADD = np.False_, np.True_, np.False_, np.True_


@contextmanager
def _flushing() -> Iterator[None]:
    mode = _swap_mode(-1)
    try:
        yield
    finally:
        _swap_mode(mode)


@kernel
def _swap_mode(mode: int) -> int:
    return swap_underflow_mode(np.int32(mode))


@hot
def _shape(tree: Tree, front: int) -> tuple[int, int, int]:
    pivots = tree.pivots[front + 1] - tree.pivots[front]
    border = tree.border_start[front + 1] - tree.border_start[front]
    return pivots, border, pivots + border


@hot
def _exchange(
    tree: Tree,
    front: int,
    block: Array,
    on_border: bool,
    work: Array,
    slots: Array,
    adding: bool,
) -> None:
    """Add the children's squares to a front's panel or square, or else copy them out of it."""
    pivots, border, height = _shape(tree, front)
    skipped, stride = (pivots, border) if on_border else (0, height)
    shift = np.uint64(skipped)
    for child in tree.children[front]:
        if child < 0:
            continue
        rows = tree.in_parent[tree.border_start[child] : tree.border_start[child + 1]]
        size = np.uint64(len(rows))
        for column in range(len(rows)):
            if (rows[column] >= pivots) != on_border:
                continue
            # Unsigned indices spare the inner loops numba's test for negative ones.
            own = np.uint64(slots[child] + column * len(rows))
            parent = np.uint64((rows[column] - skipped) * stride) - shift
            if adding:
                for row in range(np.uint64(column), size):
                    block[parent + rows[row]] += work[own + row]
            else:
                for row in range(np.uint64(column), size):
                    work[own + row] = block[parent + rows[row]]


def factor(
    first: int, stop: int, tree: Tree, values: Array, panels: Array, work: Array, slots: Array
) -> float:
    """Eliminate the fronts' pivots. Gives their share of the log determinant, NaN on failure."""
    with _flushing():
        return _factor(first, stop, tree, (values, panels, work, slots), np.zeros(1, np.int32))


@kernel
def _factor(first: int, stop: int, tree: Tree, arrays: tuple[Array, ...], status: Array) -> float:
    """``arrays`` are the matrix on its pattern, the panels to fill, the workspace and its slots."""
    values, panels, work, slots = arrays
    log_determinant = 0.0
    for front in range(first, stop):
        k, b, height = _shape(tree, front)
        panel = panels[tree.panel_start[front] : tree.panel_start[front + 1]]
        square = work[slots[front] : slots[front] + b * b]
        panel[:] = 0.0
        for entry in range(tree.entry_start[front], tree.entry_start[front + 1]):
            panel[tree.entry_target[entry]] = values[tree.entry_source[entry]]
        _exchange(tree, front, panel, _PANEL, work, slots, _ADD)
        if k:
            potrf(LOWER, k, panel, height, status)
            if status[0]:
                return np.nan
            for pivot in range(k):
                log_determinant += 2.0 * np.log(panel[pivot * (height + 1)])
        if k and b:
            below = panel[k:]
            trsm(RIGHT, LOWER, TRANSPOSED, PLAIN, b, k, 1.0, panel, height, below, height)
            syrk(LOWER, PLAIN, b, k, -1.0, below, height, 0.0, square, b)
        else:
            square[:] = 0.0
        _exchange(tree, front, square, _SQUARE, work, slots, _ADD)
    return log_determinant


def invert(
    first: int, stop: int, tree: Tree, panels: Array, out: Array, work: Array, slots: Array
) -> float:
    """Takahashi's recurrences: Y = L21 L11⁻¹, Z21 = -Z22 Y, Z11 = (L11 L11')⁻¹ - Y'Z21."""
    spare = np.empty((2, np.diff(tree.panel_start[first : stop + 1]).max()), panels.dtype)
    with _flushing():
        _invert(first, stop, tree, (panels, out, work, slots, *spare), np.zeros(1, np.int32))
    return 0.0


@kernel
def _invert(first: int, stop: int, tree: Tree, arrays: tuple[Array, ...], status: Array) -> None:
    """Work down from the last front.

    ``arrays`` are the factor's panels, the inverse to fill on the pattern, the workspace and its
    slots, and two spare panels.
    """
    panels, out, work, slots, inverse, ratio = arrays
    for front in range(stop - 1, first - 1, -1):
        k, b, height = _shape(tree, front)
        panel = panels[tree.panel_start[front] : tree.panel_start[front + 1]]
        square = work[slots[front] : slots[front] + b * b]
        for column in range(k):
            top = np.uint64(column * height)
            for row in range(np.uint64(k)):
                inverse[top + row] = panel[top + row]
            for row in range(np.uint64(b)):
                ratio[np.uint64(column * b) + row] = panel[top + np.uint64(k) + row]
        if k:
            trtri(LOWER, PLAIN, k, inverse, height, status)
            if b:
                trmm(RIGHT, LOWER, PLAIN, PLAIN, b, k, 1.0, inverse, height, ratio, b)
            lauum(LOWER, k, inverse, height, status)
        if k and b:
            symm(LEFT, LOWER, b, k, -1.0, square, b, ratio, b, 0.0, inverse[k:], height)
            # Strips skip most of the upper half of Z11, which nothing reads.
            for left in range(0, k, 96):
                gemm(
                    TRANSPOSED, PLAIN, k - left, lesser(96, k - left), b,
                    -1.0, ratio[left * b :], b, inverse[left * height + k :], height,
                    1.0, inverse[left * height + left :], height,
                )  # fmt: skip
        for entry in range(tree.entry_start[front], tree.entry_start[front + 1]):
            out[tree.entry_source[entry]] = inverse[tree.entry_target[entry]]
        _exchange(tree, front, inverse, _PANEL, work, slots, _COPY)
        _exchange(tree, front, square, _SQUARE, work, slots, _COPY)


def substitute(tree: Tree, panels: Array, rows: Array, forward: bool) -> None:
    """Overwrite ``rows``, in elimination order, with L⁻¹ rows or else L⁻ᵀ rows."""
    if panels.dtype != rows.dtype:
        height = np.diff(tree.border_start) + np.diff(tree.pivots)
        _substitute_mixed(tree, panels, rows, forward, *np.empty((2, height.max())))
        return
    buffer = np.empty((np.diff(tree.border_start).max(), rows.shape[1]))
    _substitute(tree, panels, rows, forward, buffer)


@kernel
def _substitute(tree: Tree, panels: Array, rows: Array, forward: bool, buffer: Array) -> None:
    """``rows`` is (unknowns, sides), and ``buffer`` holds those on one front's border."""
    width, fronts = rows.shape[1], len(tree.children)
    for step in range(fronts):
        front = step if forward else fronts - 1 - step
        k, b, height = _shape(tree, front)
        if not k:
            continue
        panel, own = panels[tree.panel_start[front] :], rows[tree.pivots[front] :]
        border = tree.border[tree.border_start[front] : tree.border_start[front + 1]]
        # To Fortran these row-major blocks are transposes, so the factor acts from the right.
        if forward:
            trsm(RIGHT, LOWER, TRANSPOSED, PLAIN, width, k, 1.0, panel, height, own, width)
            gemm(
                PLAIN, TRANSPOSED, width, b, k,
                1.0, own, width, panel[k:], height, 0.0, buffer, width,
            )  # fmt: skip
            for row in range(b):
                for column in range(width):
                    rows[border[row], column] -= buffer[row, column]
        else:
            for row in range(b):
                for column in range(width):
                    buffer[row, column] = rows[border[row], column]
            gemm(PLAIN, PLAIN, width, k, b, -1.0, buffer, width, panel[k:], height, 1.0, own, width)
            trsm(RIGHT, LOWER, PLAIN, PLAIN, width, k, 1.0, panel, height, own, width)


@reordering_kernel
def _substitute_mixed(
    tree: Tree, panels: Array, rows: Array, forward: bool, one: Array, two: Array
) -> None:
    """In double precision with a single-precision factor, so the result is linear in ``rows``.

    ``one`` and ``two`` each hold a side on one front.
    """
    fronts = len(tree.children)
    for step in range(fronts):
        front = step if forward else fronts - 1 - step
        k, b, height = _shape(tree, front)
        first, border = tree.pivots[front], tree.border[tree.border_start[front] :]
        end = np.uint64(height)
        # Two sides at a time share the loads of the factor.
        for side in range(0, rows.shape[1], 2):
            other = lesser(side + 1, rows.shape[1] - 1)
            for row in range(height):
                source = first + row if row < k else np.int64(border[row - k])
                one[row], two[row] = rows[source, side], rows[source, other]
            for turn in range(k):
                pivot = np.uint64(turn if forward else k - 1 - turn)
                column = np.uint64(tree.panel_start[front]) + pivot * end
                inverse, next_row = 1.0 / np.float64(panels[column + pivot]), pivot + np.uint64(1)
                if forward:
                    u, v = one[pivot] * inverse, two[pivot] * inverse
                    for below in range(next_row, end):
                        entry = panels[column + below]
                        one[below] -= u * entry
                        two[below] -= v * entry
                else:
                    u = v = 0.0
                    for below in range(next_row, end):
                        u += one[below] * panels[column + below]
                        v += two[below] * panels[column + below]
                    u, v = (one[pivot] - u) * inverse, (two[pivot] - v) * inverse
                one[pivot], two[pivot] = u, v
            for row in range(height if forward else k):
                source = first + row if row < k else np.int64(border[row - k])
                rows[source, side], rows[source, other] = one[row], two[row]


def plan_workspace(tree: Tree, concurrent: Array) -> tuple[Array, int]:
    """Stack the squares; the two subtrees below a ``concurrent`` front share no space."""
    size, children = (np.diff(tree.border_start) ** 2).tolist(), tree.children.tolist()
    peak, slots = size.copy(), [0] * len(size)  # peak is of a front's whole subtree
    for front, apart in enumerate(concurrent.tolist()):
        start = size[front]
        for child in children[front]:
            if child >= 0:
                slots[child] = start
                peak[front] = max(peak[front], start + peak[child])
                start += peak[child] if apart else size[child]
    for front in reversed(range(len(size))):
        for child in children[front]:
            if child >= 0:
                slots[child] += slots[front]
    return np.array(slots), peak[-1]
