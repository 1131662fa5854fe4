"""``simulate`` gives conditional simulations at a target, as a lazy dataset.

The fit's components make the draws. This module checks the options and labels the result.
"""

from __future__ import annotations

import numpy as np
import xarray as xr
from numpy.typing import DTypeLike

from xrbk._support import Labelled, whole
from xrbk.chain.fit import Fit
from xrbk.chain.query import Query
from xrbk.jobs.labels import labelled, output_variable
from xrbk.jobs.predict import check_float_type


def simulate(
    fit: Fit, where: Labelled, draws: int, seed: int | None, dtype: DTypeLike
) -> xr.Dataset:
    """Return so many draws, along ``draw``. The seed that was used is kept as an attribute."""
    check_float_type(dtype)
    whole("draws", draws, 1)
    if seed is None:
        seed = int(np.random.default_rng().integers(2**31))
    whole("seed", seed, 0)
    query = Query.of(fit.spec, fit.slices, where)
    target = query.target
    simulations = fit.answers(query).draws(draws, seed, dtype)
    dims = ("draw", *target.slices.dims, *target.dims)
    variable = output_variable(dims, simulations, fit.spec.attrs)
    result = labelled(fit, {fit.spec.name: variable}, target).assign_coords(draw=np.arange(draws))
    return query.restore(result.assign_attrs(xrbk_seed=int(seed)))
