"""Labelled views of the sums and of the trend."""

from __future__ import annotations

import numpy as np
import xarray as xr

from xrbk._support import Array
from xrbk.components.global_levels import Levels, Reduction
from xrbk.field.posterior import Posterior
from xrbk.field.sums import Sums


def gram(reduction: Reduction) -> xr.DataArray:
    import sparse

    pattern = reduction.basis.index.pattern
    matrices = [pattern.matrix(sums.gram).tocoo() for sums in _complete(reduction)]
    places = [[np.full(m.nnz, at), m.row, m.col] for at, m in enumerate(matrices)]
    stack = sparse.COO(
        np.hstack(places),
        np.concatenate([matrix.data for matrix in matrices]),
        shape=(len(matrices), pattern.size, pattern.size),
        has_duplicates=False,
    )
    return reduction.slices.label(stack, "knot", "other_knot")


def moment(reduction: Reduction) -> xr.DataArray:
    moments = [s.cross[:, -1] + s.shift[-1] * s.cross[:, 0] for s in _complete(reduction)]
    return reduction.slices.label(np.array(moments), "knot")


def _complete(reduction: Reduction) -> list[Sums]:
    return [sums.complete(reduction.basis.index) for sums in reduction.sums.get()]


def coefficients(levels: Levels) -> xr.Dataset:
    terms = levels.spec.terms
    names = ["constant", *terms.names(levels.basis.geometry)]
    missing = np.full((2, len(names)), np.nan)
    found = [missing if each is None else each for each in levels.posteriors.summarise(_trend)]
    estimate, se = (levels.slices.label(part, "term") for part in np.stack(found, axis=1))
    table = xr.Dataset({"estimate": estimate, "se": se}, {"term": names})
    return table.isel(term=slice(terms.trend is None, None))


def _trend(posterior: Posterior | None) -> Array | None:
    return None if posterior is None else posterior.trend
