"""This module solves triangular systems with a sparse Cholesky factor L, front by front.

A *front* holds the columns of L for k unknowns, its *pivots*. Those columns have entries in the
pivots' own rows, L₁₁, and in b later rows, its *border*, L₂₁ (see `dissection`). With x₁ and x₂ for
the right-hand side at the pivots and at the border, each front does

    forward, for L⁻¹x, from the leaves up:       x₁ ← L₁₁⁻¹x₁,  then  x₂ ← x₂ - L₂₁x₁
    backward, for L⁻ᵀx, from the root down:      x₁ ← L₁₁⁻ᵀ(x₁ - L₂₁'x₂).
"""

from __future__ import annotations

import numpy as np

from xrbk._compiling import kernel, lesser, reordering_kernel
from xrbk._support import Array
from xrbk.linalg.dissection import Tree
from xrbk.linalg.fronts import front_shape
from xrbk.linalg.lapack import LOWER, NON_UNIT, PLAIN, RIGHT, TRANSPOSED, gemm, trsm


def substitute(tree: Tree, panels: Array, sides: Array, forward: bool) -> None:
    """Overwrite the right-hand ``sides`` X with L⁻¹X if ``forward``, and otherwise with L⁻ᵀX.

    X is C-contiguous, with a row for each unknown, in the order of elimination. ``panels`` holds
    the values of L.
    """
    border_sizes = np.diff(tree.border_start)
    if panels.dtype == sides.dtype:
        x2 = np.empty((border_sizes.max(), sides.shape[1]))
        _substitute_with_blas(tree, panels, sides, forward, x2)
    else:
        heights = border_sizes + np.diff(tree.pivot_start)
        u, v = np.empty((2, heights.max()))
        _substitute_in_mixed_precision(tree, panels, sides, forward, u, v)


@kernel
def _substitute_with_blas(
    tree: Tree, panels: Array, sides: Array, forward: bool, x2: Array
) -> None:
    """Take the steps above for all n sides at once. ``x2`` is work space for a border's rows."""
    n = sides.shape[1]
    front_count = len(tree.children)
    for step in range(front_count):
        front = step if forward else front_count - 1 - step
        k, b, height = front_shape(tree, front)
        if not k:
            continue
        l11 = panels[tree.panel_start[front] :]
        l21 = l11[k:]
        x1 = sides[tree.pivot_start[front] :]
        border = tree.border[tree.border_start[front] : tree.border_start[front + 1]]
        # To Fortran the row-major x₁ and x₂ are transposed, so the factor acts from the right.
        if forward:
            trsm(RIGHT, LOWER, TRANSPOSED, NON_UNIT, n, k, 1.0, l11, height, x1, n)
            gemm(PLAIN, TRANSPOSED, n, b, k, 1.0, x1, n, l21, height, 0.0, x2, n)
            for row in range(b):
                for side in range(n):
                    sides[border[row], side] -= x2[row, side]
        else:
            for row in range(b):
                for side in range(n):
                    x2[row, side] = sides[border[row], side]
            gemm(PLAIN, PLAIN, n, k, b, -1.0, x2, n, l21, height, 1.0, x1, n)
            trsm(RIGHT, LOWER, PLAIN, NON_UNIT, n, k, 1.0, l11, height, x1, n)


@reordering_kernel
def _substitute_in_mixed_precision(
    tree: Tree, panels: Array, sides: Array, forward: bool, u: Array, v: Array
) -> None:
    """Take the steps above in double precision, with a factor in single precision.

    BLAS cannot mix the two, and in single precision the result would not be linear in the sides.
    Two sides at a time share the reading of the factor. ``u`` and ``v`` are work space for those
    two, at one front's pivots and border.
    """
    front_count = len(tree.children)
    for step in range(front_count):
        front = step if forward else front_count - 1 - step
        k, _, height = front_shape(tree, front)
        first_pivot = tree.pivot_start[front]
        border = tree.border[tree.border_start[front] :]
        row_stop = np.uint64(height)
        for u_side in range(0, sides.shape[1], 2):
            v_side = lesser(u_side + 1, sides.shape[1] - 1)  # an odd last side is solved twice
            for row in range(height):
                position = first_pivot + row if row < k else np.int64(border[row - k])
                u[row] = sides[position, u_side]
                v[row] = sides[position, v_side]
            for turn in range(k):
                pivot = np.uint64(turn if forward else k - 1 - turn)
                column_start = np.uint64(tree.panel_start[front]) + pivot * row_stop
                inverse_diagonal = 1.0 / np.float64(panels[column_start + pivot])
                next_row = pivot + np.uint64(1)
                if forward:
                    u_solved = u[pivot] * inverse_diagonal
                    v_solved = v[pivot] * inverse_diagonal
                    for later_row in range(next_row, row_stop):
                        entry = panels[column_start + later_row]
                        u[later_row] -= u_solved * entry
                        v[later_row] -= v_solved * entry
                else:
                    u_product = 0.0
                    v_product = 0.0
                    for later_row in range(next_row, row_stop):
                        u_product += u[later_row] * panels[column_start + later_row]
                        v_product += v[later_row] * panels[column_start + later_row]
                    u_solved = (u[pivot] - u_product) * inverse_diagonal
                    v_solved = (v[pivot] - v_product) * inverse_diagonal
                u[pivot] = u_solved
                v[pivot] = v_solved
            changed_rows = height if forward else k
            for row in range(changed_rows):
                position = first_pivot + row if row < k else np.int64(border[row - k])
                sides[position, u_side] = u[row]
                sides[position, v_side] = v[row]
