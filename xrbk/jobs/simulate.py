"""Lazy conditional simulations."""

from __future__ import annotations

import numpy as np
import xarray as xr
from numpy.typing import DTypeLike

from xrbk._support import Labelled, whole
from xrbk.chain.fit import Fit
from xrbk.chain.query import Query
from xrbk.jobs.labels import labelled, output_variable
from xrbk.jobs.predict import request_for


def simulate(
    fit: Fit, where: Labelled, draws: int, seed: int | None, dtype: DTypeLike
) -> xr.Dataset:
    """Draws at a target, along ``draw``. The seed that was used is kept as an attribute."""
    request_for(dtype=dtype)
    whole("draws", draws, 1)
    seed = int(np.random.default_rng().integers(2**31)) if seed is None else seed
    whole("seed", seed, 0)
    query = Query.of(fit.spec, fit.slices, where)
    target, stack = query.target, fit.answers(query).draws(draws, seed, dtype)
    variable = output_variable(("draw", *target.slices.dims, *target.dims), stack, fit.spec.attrs)
    out = labelled(fit, {fit.spec.name: variable}, target).assign_coords(draw=np.arange(draws))
    return query.restore(out.assign_attrs(xrbk_seed=int(seed)))
