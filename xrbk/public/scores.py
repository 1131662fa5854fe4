"""Scores of predictions against known values."""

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
    parts: Any = truth, mean, se
    if all(isinstance(part, xr.DataArray) or np.ndim(part) == 0 for part in parts):
        parts = xr.broadcast(*xr.align(*map(xr.DataArray, parts), join="exact"))
        parts = [part.transpose(*parts[0].dims).data for part in parts]
    arrays = [
        da.atleast_1d(part if isinstance(part, da.Array) else da.asarray(np.asarray(part)))
        for part in parts
    ]
    arrays = da.broadcast_arrays(*arrays)
    source = Source(dict(zip(("truth", "mean", "se"), arrays, strict=True)), (), arrays[0].chunks)
    sums, missing = source.total(_score_batch)
    if not sums[0]:
        raise ValueError("No cell has a finite truth, mean and se. Check that they overlap.")
    return xr.Dataset(scoring.score_means(sums) | {"missing": missing})


def _score_batch(batch: Batch) -> list[Array | int]:
    kept = batch.subset(batch.usable)
    if (kept["se"] < 0).any():
        raise ValueError("se has negative values. The order is score(truth, mean, se).")
    missing = int(np.isfinite(batch["truth"]).sum()) - kept.size
    return [scoring.score_sums(kept["truth"] - kept["mean"], kept["se"]), missing]
