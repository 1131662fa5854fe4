"""This module labels a few of a fit's inner arrays, for the public properties that show them.

They are ``Statistics.gram``, ``Statistics.moment`` and ``Model.coefficients``. S is the basis
matrix, and V the diagonal matrix of the noise's relative variances. y is the values after any
transform, less any median polish. With ``time=``, β is that of the anomalies.
"""

from __future__ import annotations

import numpy as np
import xarray as xr

from xrbk._support import Array
from xrbk.components.global_levels import Levels, Reduction
from xrbk.components.grid import GridReduction
from xrbk.components.grid import tables as grid_tables
from xrbk.field.posterior import Posterior
from xrbk.field.sums import Sums


def gram(reduction: Reduction | GridReduction) -> xr.DataArray:
    """Return S'V⁻¹S as a sparse array over (*the slices' dims, knot, other_knot)."""
    if isinstance(reduction, GridReduction):
        return grid_tables.gram(reduction)
    import sparse

    pattern = reduction.basis.index.pattern
    matrices = [pattern.matrix(sums.gram).tocoo() for sums in _sums_over_all_knots(reduction)]
    indices = [
        [np.full(matrix.nnz, position), matrix.row, matrix.col]
        for position, matrix in enumerate(matrices)
    ]
    stacked = sparse.COO(
        np.hstack(indices),
        np.concatenate([matrix.data for matrix in matrices]),
        shape=(len(matrices), pattern.size, pattern.size),
        has_duplicates=False,
    )
    return reduction.slices.label(stacked, "knot", "other_knot")


def moment(reduction: Reduction | GridReduction) -> xr.DataArray:
    """Return S'V⁻¹y over (*the slices' dims, knot)."""
    if isinstance(reduction, GridReduction):
        return grid_tables.moment(reduction)
    moments = []
    for sums in _sums_over_all_knots(reduction):
        # The sums are of y minus a shift, which is added back here.
        of_ones = sums.cross[:, 0]
        of_shifted_values = sums.cross[:, -1]
        moments.append(of_shifted_values + sums.shift[-1] * of_ones)
    return reduction.slices.label(np.array(moments), "knot")


def _sums_over_all_knots(reduction: Reduction) -> list[Sums]:
    """Return each slice's sums, with rows of zeros for the knots that its data do not touch."""
    return [sums.complete(reduction.basis.index) for sums in reduction.sums.get()]


def coefficients(levels: Levels) -> xr.Dataset:
    """Return the trend's coefficients β and their standard errors. An unfitted slice has NaN."""
    terms = levels.spec.terms
    names = ["constant", *terms.names(levels.basis.geometry)]
    missing = np.full((2, len(names)), np.nan)
    trends = levels.posteriors.summarise(_trend)
    estimate, se = np.stack([missing if trend is None else trend for trend in trends], axis=1)
    table = xr.Dataset(
        {"estimate": levels.slices.label(estimate, "term"), "se": levels.slices.label(se, "term")},
        {"term": names},
    )
    if terms.trend is None:  # a zero mean has no constant
        return table.isel(term=slice(1, None))
    return table


def _trend(posterior: Posterior | None) -> Array | None:
    """Return a slice's coefficients and standard errors as (2, term), if it was fitted."""
    return None if posterior is None else posterior.trend
