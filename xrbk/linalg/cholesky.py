"""This module factorises a sparse, positive definite (m, m) matrix as M = P'LL'P.

L is lower triangular, and the permutation P keeps it sparse. The factor gives what kriging needs:
log|M| for the likelihood, solves and random draws, and the *selected inverse*, which is M⁻¹ at the
entries that M has. Those entries suffice for standard errors and for the likelihood's gradient.

The work is arranged as a tree of *fronts*, dense blocks that each eliminate some unknowns, their
*pivots* (see `dissection`). Fronts in different branches are independent, so they can run on
different cores. A *wave* is a list of ranges of fronts that may run at the same time.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.typing import DTypeLike

from xrbk._support import Array
from xrbk.linalg import buffers, fronts
from xrbk.linalg.dissection import Tree
from xrbk.linalg.substitution import substitute
from xrbk.linalg.threads import cores, run_in_parallel, threaded_blas

_Wave = list[tuple[int, int]]  # each range of fronts is (first, stop)
# Below these sizes, of a factorisation and of a front, threads are not used. Set by judgement.
_FLOPS_WORTH_THREADS = 5e7
_PIVOTS_WORTH_THREADS = 400


@dataclass(frozen=True, eq=False)
class Cholesky:
    """This is the factor in M = P'LL'P. Solving Mx = b is ``colour(whiten(b))``."""

    tree: Tree  # P, and the layout of L
    panels: Array  # the values of L, front after front
    log_determinant: float  # log|M|

    @classmethod
    def of(cls, tree: Tree, values: Array, single: bool = False) -> Cholesky:
        """Factorise the matrix with these values on the pattern that the tree was made for.

        ``single`` precision is faster, but only suits a matrix that is well conditioned.
        """
        panels = buffers.empty(tree.panel_start[-1], np.float32 if single else np.float64)
        waves, workspace = _schedule(tree, panels.dtype)
        factor_range = partial(fronts.factor, tree, values, panels, workspace)
        log_determinant = _run(tree, reversed(waves), factor_range)
        if not math.isfinite(log_determinant):
            raise np.linalg.LinAlgError("The matrix is not positive definite.")
        return cls(tree, panels, log_determinant)

    def __sizeof__(self) -> int:
        return self.panels.nbytes

    def whiten(self, columns: Array) -> Array:
        """Return W = L⁻¹PB for the (m, k) ``columns`` B, so that W'W = B'M⁻¹B."""
        permuted = np.ascontiguousarray(columns[self.tree.order], dtype=float)
        if permuted.size:
            substitute(self.tree, self.panels, permuted, forward=True)
        return permuted

    def colour(self, columns: Array) -> Array:
        """Return P'L⁻ᵀB for the (m, k) ``columns`` B. White noise so gets the covariance M⁻¹."""
        permuted = np.array(columns, dtype=float, order="C")
        if permuted.size:
            substitute(self.tree, self.panels, permuted, forward=False)
        coloured = np.empty_like(permuted)
        coloured[self.tree.order] = permuted
        return coloured

    def selected_inverse(self, out: Array | None = None) -> Array:
        """Return M⁻¹ at the entries of M's pattern, in ``out`` if that is given."""
        if out is None:
            out = np.empty(len(self.tree.entry_source))
        waves, workspace = _schedule(self.tree, self.panels.dtype)
        _run(self.tree, waves, partial(fronts.invert, self.tree, self.panels, out, workspace))
        return out


def _schedule(tree: Tree, dtype: DTypeLike) -> tuple[list[_Wave], fronts.Workspace]:
    """Divide the tree into waves, from the root down, and allocate the space that they need.

    The first wave is the root, the second is its children, and so on until there is a branch for
    each core. The last wave holds those branches, each as one range.
    """
    front_count = len(tree.children)
    splits = math.ceil(math.log2(cores())) if tree.flops > _FLOPS_WORTH_THREADS else 0
    has_concurrent_children = np.zeros(front_count, bool)
    waves: list[_Wave] = []
    branches = [(0, front_count)]  # a branch is a range of fronts, and its root comes last
    for _ in range(splits):
        waves.append([(stop - 1, stop) for _, stop in branches])
        smaller_branches = []
        for first, stop in branches:
            root = stop - 1
            has_concurrent_children[root] = True
            for child in tree.children[root]:
                if child >= 0:
                    smaller_branches.append((first, int(child) + 1))
                    first = int(child) + 1
        branches = smaller_branches
    waves.append(branches)
    square_start, size = fronts.plan_workspace(tree, has_concurrent_children)
    return waves, fronts.Workspace(buffers.empty(size, dtype), square_start)


def _run(tree: Tree, waves: Iterable[_Wave], process: Callable[[int, int], float]) -> float:
    """Call ``process(first, stop)`` on each range, wave after wave, and add up the results."""
    total = 0.0
    for wave in waves:
        with threaded_blas(_is_one_large_front(tree, wave)):
            total += sum(run_in_parallel([partial(process, first, stop) for first, stop in wave]))
    return total


def _is_one_large_front(tree: Tree, wave: _Wave) -> bool:
    """Return whether a wave is a single large front, for which BLAS should have all the cores."""
    if len(wave) != 1:
        return False
    first, stop = wave[0]
    pivot_count = int(tree.pivot_start[stop] - tree.pivot_start[first])
    return stop - first == 1 and pivot_count > _PIVOTS_WORTH_THREADS
