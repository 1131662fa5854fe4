"""This module holds `score`, which judges predictions and their errors against known values.

The scores are summed chunk by chunk, so the arrays may be larger than memory. Their formulas are in
`xrbk.field.scoring`.
"""

from __future__ import annotations

from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from xrbk._support import Array
from xrbk.blocks.source import Source
from xrbk.field import scoring
from xrbk.field.batch import Batch


def score(truth: ArrayLike, mean: ArrayLike, se: ArrayLike) -> xr.Dataset:
    """Score normal predictions, over the cells where ``truth`` is finite.

    DataArrays are matched by name and may be lazy. A missing prediction for a finite truth is
    left out of the scores and counted in ``missing``.

    Returns
    -------
    Dataset
        ``mae``, ``rmse``, ``crps``, and the ``interval_score`` and ``coverage`` of the central
        95% interval, as means over ``n`` cells.

    Examples
    --------
    >>> float(score([1.0, 2.0], [1.0, 5.0], [1.0, 1.0]).coverage)
    0.5
    """
    arrays = _broadcast_lazily([truth, mean, se])
    by_name = dict(zip(("truth", "mean", "se"), arrays, strict=True))
    source = Source(by_name, slices=(), chunks=arrays[0].chunks)
    sums, missing_count = source.total(_score_batch)
    scored_count = sums[0]
    if not scored_count:
        raise ValueError("No cell has a finite truth, mean and se. Check that they overlap.")
    return xr.Dataset(scoring.score_means(sums) | {"missing": missing_count})


def _broadcast_lazily(inputs: list[Any]) -> list[da.Array]:
    """Return dask arrays of one shape and chunking, with at least one axis.

    If all the inputs are DataArrays or scalars, they are matched by the names of their dims.
    Otherwise they broadcast by position, as in numpy.
    """
    if all(isinstance(item, xr.DataArray) or np.ndim(item) == 0 for item in inputs):
        aligned = xr.align(*map(xr.DataArray, inputs), join="exact")
        labelled = xr.broadcast(*aligned)
        inputs = [array.transpose(*labelled[0].dims).data for array in labelled]
    lazy = [item if isinstance(item, da.Array) else da.asarray(np.asarray(item)) for item in inputs]
    return list(da.broadcast_arrays(*map(da.atleast_1d, lazy)))


def _score_batch(batch: Batch) -> list[Array | int]:
    """Return the sums of the scores over some cells, and how many of them lack a prediction."""
    scored = batch.subset(batch.usable)
    if (scored["se"] < 0).any():
        raise ValueError("se has negative values. The order is score(truth, mean, se).")
    missing_count = int(np.isfinite(batch["truth"]).sum()) - scored.size
    errors = scored["truth"] - scored["mean"]
    return [scoring.score_sums(errors, scored["se"]), missing_count]
