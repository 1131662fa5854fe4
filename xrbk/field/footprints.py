"""The sums of observations that are means over cells: each row of S is averaged over its cell."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from xrbk._support import Array
from xrbk.basis.functions import BasisFunctions
from xrbk.basis.geometry import Geometry
from xrbk.basis.index import Index
from xrbk.basis.regions import KM_PER_DEGREE
from xrbk.field.batch import EDGES, Batch, X, Y
from xrbk.field.sums import Sums

_POINTS_AT_ONCE = 2**18
_MOST_SPACINGS = 8  # across a cell; wider ones would tie too many knots together
_SMALL = 0.1  # of a spacing: over such a cell the functions are as good as cubic


def widest_cell(geometry: Geometry, edges: Sequence[Array]) -> float:
    """The longest way across a cell, from the `EDGES`."""
    width, height = (float(np.max(high - low)) for low, high in (edges[:2], edges[2:]))
    return math.hypot(width, height) * (KM_PER_DEGREE if geometry.spherical else 1)


def over_cells(basis: BasisFunctions, across: float) -> BasisFunctions:
    """The basis, ready for observations that are means over cells so far across."""
    if across > _MOST_SPACINGS * math.sqrt(2) * min(basis.spacings):
        raise ValueError(
            f"The cells are {across:.4g} across, more than {_MOST_SPACINGS} times the basis's "
            "finest spacing each way. Use a coarser basis, or leave basis= out."
        )
    return replace(basis, across=across)


def averaged_sums(
    basis: BasisFunctions, cells: Batch, columns: Callable[[Batch], Array], variance: Array | None
) -> Sums:
    """``cells`` are all usable, and ``columns`` gives [X, y]' at points."""
    ratio = basis.across / min(basis.spacings)
    order = 2 if ratio < _SMALL else math.ceil(5 + 3 * ratio)
    if not cells.size:
        return Sums.of(basis.index, basis.index.group(cells[X], cells[Y]), columns(cells), None)
    step, index = _POINTS_AT_ONCE // order**2, basis.index
    parts = [
        _averaged(index, cells, slice(start, start + step), order, columns)
        for start in range(0, cells.size, step)
    ]
    whole = np.concatenate([each[2] for each in parts])
    design = sp.vstack([each[0] for each in parts], format="csr")[whole]
    values = np.hstack([each[1] for each in parts])[:, whole]
    weight = np.ones(len(values.T)) if variance is None else 1 / variance[whole]
    shift = np.append(
        0,
        values[:, 0] + (values - values[:, :1]).mean(axis=1)
        if len(weight)
        else np.zeros(len(values)),
    )
    centred, weighed = np.vstack([np.ones(len(weight)), values]).T - shift, design.T * weight
    rows = np.unique(design.indices).astype(np.int64)
    pattern = index.pattern.stored()[rows]
    lengths = np.diff(pattern.indptr)
    gram = (
        (weighed @ design).tocsr()[np.repeat(rows, lengths), pattern.indices] if len(rows) else []
    )
    return Sums(
        rows, lengths, np.ravel(gram), (weighed @ centred)[rows], (centred.T * weight) @ centred,
        shift, len(weight), -float(np.log(weight).sum()),
    )  # fmt: skip


def _averaged(
    index: Index, cells: Batch, some: slice, order: int, columns: Callable[[Batch], Array]
) -> tuple[sp.csr_array, Array, Array]:
    """Some cells' means of S and of the columns, and whether the basis covers each whole."""
    nodes, weights = np.polynomial.legendre.leggauss(order)
    west, east, south, north = (cells[role][some, None, None] for role in EDGES)
    x, y = (
        west + (east - west) * (1 + nodes) / 2,
        south + (north - south) * (1 + nodes[:, None]) / 2,
    )
    area = np.outer(weights, weights) * (
        np.cos(np.radians(y)) if index.geometry.spherical else 1 + 0 * y
    )
    area = area / area.sum(axis=(1, 2), keepdims=True)
    points = Batch({role: cells[role][some, None, None] for role in cells.arrays} | {X: x, Y: y})
    starts = np.arange(0, points.size + 1, order**2)
    mean = sp.csr_array((area.ravel(), np.arange(points.size), starts), (len(area), points.size))
    design, covered = index.design(points[X], points[Y])
    values = columns(points).reshape(-1, len(area), order**2)
    # As departures from the first, so that a constant stays exactly itself.
    means = values[..., 0] + np.sum((values - values[..., :1]) * area.reshape(-1, order**2), axis=2)
    return mean @ design.tocsr(), means, np.asarray(covered.reshape(-1, order**2).all(axis=1))
