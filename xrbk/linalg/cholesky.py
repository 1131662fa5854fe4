"""A multifrontal Cholesky factor, with solves and the inverse on the matrix's own pattern."""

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
from xrbk.linalg.threads import cores, side_by_side, threaded_blas

_Wave = list[tuple[int, int]]
_FLOPS_WORTH_THREADS = 5e7
_PIVOTS_WORTH_THREADS = 400


@dataclass(frozen=True, eq=False)
class Cholesky:
    """M = P'LL'P, for the permutation P of a nested dissection."""

    tree: Tree
    panels: Array
    log_determinant: float

    @classmethod
    def of(cls, tree: Tree, values: Array, single: bool = False) -> Cholesky:
        """``single`` precision is faster, for a matrix that is well conditioned."""
        panels = buffers.empty(tree.panel_start[-1], np.float32 if single else np.float64)
        waves, work, slots = _schedule(tree, panels.dtype)
        total = _run(reversed(waves), fronts.factor, tree, values, panels, work, slots)
        if not math.isfinite(total):
            raise np.linalg.LinAlgError("The matrix is not positive definite.")
        return cls(tree, panels, total)

    def __sizeof__(self) -> int:
        return self.panels.nbytes

    def whiten(self, columns: Array) -> Array:
        """L⁻¹P columns, whose inner products are those of ``columns`` under M⁻¹."""
        rows = np.ascontiguousarray(columns[self.tree.order], dtype=float)
        if rows.size:
            fronts.substitute(self.tree, self.panels, rows, True)
        return rows

    def colour(self, columns: Array) -> Array:
        """P'L⁻ᵀ columns, which turns white noise into draws with covariance M⁻¹."""
        rows = np.array(columns, dtype=float, order="C")
        if rows.size:
            fronts.substitute(self.tree, self.panels, rows, False)
        result = np.empty_like(rows)
        result[self.tree.order] = rows
        return result

    def selected_inverse(self, out: Array | None = None) -> Array:
        """M⁻¹ on the pattern of M."""
        out = np.empty(len(self.tree.entry_source)) if out is None else out
        waves, work, slots = _schedule(self.tree, self.panels.dtype)
        _run(waves, fronts.invert, self.tree, self.panels, out, work, slots)
        return out


def _schedule(tree: Tree, dtype: DTypeLike) -> tuple[list[_Wave], Array, Array]:
    """Waves of independent runs of fronts, from the root down, and their workspace."""
    count = len(tree.children)
    depth = math.ceil(math.log2(cores())) if tree.flops > _FLOPS_WORTH_THREADS else 0
    concurrent = np.zeros(count, bool)
    waves: list[_Wave] = []
    subtrees = [(0, count)]
    for _ in range(depth):
        waves.append([(stop - 1, stop) for _, stop in subtrees])
        below = []
        for first, stop in subtrees:
            concurrent[stop - 1] = True
            for child in tree.children[stop - 1]:
                if child >= 0:
                    below.append((first, int(child) + 1))
                    first = int(child) + 1
        subtrees = below
    slots, size = fronts.plan_workspace(tree, concurrent)
    return [*waves, subtrees], buffers.empty(size, dtype), slots


def _run(waves: Iterable[_Wave], step: Callable[..., float], tree: Tree, *arrays: Array) -> float:
    total = 0.0
    for wave in waves:
        large = len(wave) == 1 and np.ptp(tree.pivots[list(wave[0])]) > _PIVOTS_WORTH_THREADS
        with threaded_blas(bool(large) and wave[0][1] - wave[0][0] == 1):
            total += sum(side_by_side([partial(step, *run, tree, *arrays) for run in wave]))
    return total
