"""This module does the arithmetic of the multifrontal Cholesky factor, and of its selected inverse.

A *front* is a dense matrix on k unknowns that it eliminates, its *pivots*, and on the b later ones
that they affect, its *border* (see `dissection`). Subscript 1 means the pivots, and 2 the border.

Factorising goes up the tree. A front F gathers its entries of M and its children's updates, then

    L₁₁L₁₁' = F₁₁        L₂₁ = F₂₁L₁₁⁻ᵀ        update = F₂₂ - L₂₁L₂₁'.

Inverting goes down the tree, by Takahashi's recurrences for Z = M⁻¹. The parent supplies Z₂₂, then

    Y = L₂₁L₁₁⁻¹         Z₂₁ = -Z₂₂Y           Z₁₁ = (L₁₁L₁₁')⁻¹ - Y'Z₂₁.

A front's *panel* is [L₁₁; L₂₁], of shape (k + b, k). Its *square* is the (b, b) block that it
shares with its parent: the update on the way up, and Z₂₂ on the way down. Every block is
column-major, and a symmetric one has only its lower triangle set.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np

from xrbk._compiling import hot, kernel, lesser
from xrbk._support import Array
from xrbk.linalg.dissection import Tree
from xrbk.linalg.lapack import (
    LEFT,
    LOWER,
    NON_UNIT,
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

# These are the options of `_exchange_with_children`. They are not Python's True and False, because
# numba would compile that function again for each of those.
_PANEL = np.False_
_SQUARE = np.True_
_COPY_TO_CHILDREN = np.False_
_ADD_FROM_CHILDREN = np.True_
# Z₁₁ is computed in strips of so many columns, which affects only speed. Set by judgement.
_STRIP_WIDTH = 96


class Workspace(NamedTuple):
    """A Workspace holds the fronts' squares. Those that are not needed at once share memory."""

    squares: Array
    square_start: Array  # (fronts,), the offset of each front's square


def plan_workspace(tree: Tree, has_concurrent_children: Array) -> tuple[Array, int]:
    """Return the offset of each front's square in a workspace, and the size of that workspace.

    A front's square is followed by the space of its children's branches. The second branch reuses
    all of the first one's space except its root's square, unless the two run at the same time.
    """
    square_size = (np.diff(tree.border_start) ** 2).tolist()
    children = tree.children.tolist()
    branch_size = square_size.copy()  # the space for a front and all the fronts below it
    square_start = [0] * len(square_size)
    # Going up, each offset is counted from the parent's.
    for front, is_concurrent in enumerate(has_concurrent_children.tolist()):
        offset = square_size[front]
        for child in children[front]:
            if child >= 0:
                square_start[child] = offset
                branch_size[front] = max(branch_size[front], offset + branch_size[child])
                offset += branch_size[child] if is_concurrent else square_size[child]
    # Going down, it is made absolute.
    for front in reversed(range(len(square_size))):
        for child in children[front]:
            if child >= 0:
                square_start[child] += square_start[front]
    return np.array(square_start), branch_size[-1]


@hot
def front_shape(tree: Tree, front: int) -> tuple[int, int, int]:
    """Return a front's number of pivots k, the size b of its border, and its height k + b."""
    pivot_count = tree.pivot_start[front + 1] - tree.pivot_start[front]
    border_size = tree.border_start[front + 1] - tree.border_start[front]
    return pivot_count, border_size, pivot_count + border_size


def factor(
    tree: Tree, values: Array, panels: Array, workspace: Workspace, first: int, stop: int
) -> float:
    """Fill the panels of the fronts first:stop, given the ``values`` of M on its pattern.

    Return those fronts' share of log|M|, or NaN if M is not positive definite.
    """
    lapack_status = np.zeros(1, np.int32)
    with _flushing_underflow():
        return _factor(tree, values, panels, workspace, first, stop, lapack_status)


@kernel
def _factor(
    tree: Tree,
    values: Array,
    panels: Array,
    workspace: Workspace,
    first: int,
    stop: int,
    lapack_status: Array,
) -> float:
    """Compute L₁₁ = chol(F₁₁), L₂₁ = F₂₁L₁₁⁻ᵀ and the update F₂₂ - L₂₁L₂₁', for `factor`."""
    squares, square_start = workspace
    log_determinant = 0.0
    for front in range(first, stop):
        k, b, height = front_shape(tree, front)
        panel = panels[tree.panel_start[front] : tree.panel_start[front + 1]]
        square = squares[square_start[front] : square_start[front] + b * b]
        panel[:] = 0.0
        for entry in range(tree.entry_start[front], tree.entry_start[front + 1]):
            panel[tree.entry_target[entry]] = values[tree.entry_source[entry]]
        _exchange_with_children(tree, front, panel, _PANEL, workspace, _ADD_FROM_CHILDREN)
        if k:
            potrf(LOWER, k, panel, height, lapack_status)
            if lapack_status[0]:
                return np.nan
            for pivot in range(k):
                log_determinant += 2.0 * np.log(panel[pivot * (height + 1)])
        if k and b:
            l21 = panel[k:]
            trsm(RIGHT, LOWER, TRANSPOSED, NON_UNIT, b, k, 1.0, panel, height, l21, height)
            syrk(LOWER, PLAIN, b, k, -1.0, l21, height, 0.0, square, b)
        else:
            square[:] = 0.0
        # F₂₂ is added last, which spares zeroing the square first.
        _exchange_with_children(tree, front, square, _SQUARE, workspace, _ADD_FROM_CHILDREN)
    return log_determinant


def invert(
    tree: Tree, panels: Array, inverse: Array, workspace: Workspace, first: int, stop: int
) -> float:
    """Fill ``inverse``, which is M⁻¹ on the pattern, at the entries of the fronts first:stop.

    Return zero, so that this can be scheduled like `factor`.
    """
    largest_panel = np.diff(tree.panel_start[first : stop + 1]).max()
    z_panel, y = np.empty((2, largest_panel), panels.dtype)
    lapack_status = np.zeros(1, np.int32)
    with _flushing_underflow():
        _invert(tree, panels, inverse, workspace, first, stop, z_panel, y, lapack_status)
    return 0.0


@kernel
def _invert(
    tree: Tree,
    panels: Array,
    inverse: Array,
    workspace: Workspace,
    first: int,
    stop: int,
    z_panel: Array,
    y: Array,
    lapack_status: Array,
) -> None:
    """Compute Y = L₂₁L₁₁⁻¹, Z₂₁ = -Z₂₂Y and Z₁₁ = (L₁₁L₁₁')⁻¹ - Y'Z₂₁, for `invert`.

    ``z_panel`` is work space for [Z₁₁; Z₂₁], and ``y`` for Y.
    """
    squares, square_start = workspace
    for front in range(stop - 1, first - 1, -1):
        k, b, height = front_shape(tree, front)
        panel = panels[tree.panel_start[front] : tree.panel_start[front + 1]]
        z22 = squares[square_start[front] : square_start[front] + b * b]
        # LAPACK works in place, so Z₁₁ starts as a copy of L₁₁, and Y as a copy of L₂₁.
        for column in range(k):
            column_start = np.uint64(column * height)
            for row in range(np.uint64(k)):
                z_panel[column_start + row] = panel[column_start + row]
            for row in range(np.uint64(b)):
                y[np.uint64(column * b) + row] = panel[column_start + np.uint64(k) + row]
        if k:
            trtri(LOWER, NON_UNIT, k, z_panel, height, lapack_status)  # L₁₁⁻¹
            if b:
                trmm(RIGHT, LOWER, PLAIN, NON_UNIT, b, k, 1.0, z_panel, height, y, b)  # Y
            lauum(LOWER, k, z_panel, height, lapack_status)  # (L₁₁L₁₁')⁻¹
        if k and b:
            symm(LEFT, LOWER, b, k, -1.0, z22, b, y, b, 0.0, z_panel[k:], height)  # Z₂₁
            # Subtracting Y'Z₂₁ in strips skips most of the upper triangle, which nothing reads.
            for column in range(0, k, _STRIP_WIDTH):
                gemm(
                    TRANSPOSED, PLAIN, k - column, lesser(_STRIP_WIDTH, k - column), b,
                    -1.0, y[column * b :], b, z_panel[column * height + k :], height,
                    1.0, z_panel[column * height + column :], height,
                )  # fmt: skip
        for entry in range(tree.entry_start[front], tree.entry_start[front + 1]):
            inverse[tree.entry_source[entry]] = z_panel[tree.entry_target[entry]]
        _exchange_with_children(tree, front, z_panel, _PANEL, workspace, _COPY_TO_CHILDREN)
        _exchange_with_children(tree, front, z22, _SQUARE, workspace, _COPY_TO_CHILDREN)


@hot
def _exchange_with_children(
    tree: Tree, front: int, block: Array, is_square: bool, workspace: Workspace, adding: bool
) -> None:
    """Add the children's squares to ``block``, or else copy their entries out of it.

    ``block`` is the front's panel or its square. A column of a child's square belongs to the panel
    if it is one of the front's pivots, and otherwise to the square.
    """
    squares, square_start = workspace
    pivot_count, border_size, height = front_shape(tree, front)
    first_row = pivot_count if is_square else 0  # where the block begins, in rows of the front
    block_height = border_size if is_square else height
    for child in tree.children[front]:
        if child < 0:
            continue
        row_in_front = tree.row_in_parent[tree.border_start[child] : tree.border_start[child + 1]]
        child_size = len(row_in_front)
        for column in range(child_size):
            column_is_in_square = row_in_front[column] >= pivot_count
            if column_is_in_square != is_square:
                continue
            # Unsigned indices spare the inner loops numba's test for negative ones.
            child_column = np.uint64(square_start[child] + column * child_size)
            block_column = np.uint64((row_in_front[column] - first_row) * block_height)
            block_offset = block_column - np.uint64(first_row)
            if adding:
                for row in range(np.uint64(column), np.uint64(child_size)):
                    block[block_offset + row_in_front[row]] += squares[child_column + row]
            else:
                for row in range(np.uint64(column), np.uint64(child_size)):
                    squares[child_column + row] = block[block_offset + row_in_front[row]]


@contextmanager
def _flushing_underflow() -> Iterator[None]:
    """Inside the block, treat numbers that underflow as zero, because they are slow to compute."""
    old_mode = _swap_mode(-1)
    try:
        yield
    finally:
        _swap_mode(old_mode)


@kernel
def _swap_mode(mode: int) -> int:
    """Call `swap_underflow_mode`, which Python cannot do directly."""
    return swap_underflow_mode(np.int32(mode))
