"""``predict`` gives a fit's maps at a target, as a lazy dataset.

The fit answers with one array whose *rows* are the maps: the mean, its standard error, and any
others that were asked for. This module names the rows, each by the variable's name plus a suffix.
"""

from __future__ import annotations

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike, DTypeLike

from xrbk._support import one_of
from xrbk.chain.answers import Answers
from xrbk.chain.fit import Fit
from xrbk.chain.observations import Observations
from xrbk.field.outputs import Request
from xrbk.jobs.labels import labelled, output_variable
from xrbk.jobs.reach import Reach
from xrbk.jobs.time_targets import FullTarget

# A map with one of these suffixes has several rows, along a dim of its own.
_DIM_OF_SUFFIX = {"_level": "level", "_quantile": "quantile", "_exceedance": "threshold"}


def request_for(
    se: bool = True,
    parts: bool = False,
    quantiles: ArrayLike | None = (),
    exceed: ArrayLike | None = (),
    dtype: DTypeLike = "float64",
) -> Request:
    """Check the options of ``predict``, and return the request for their maps."""
    check_float_type(dtype)
    probabilities = _as_floats(quantiles)
    thresholds = _as_floats(exceed)
    if not all(0 < probability < 1 for probability in probabilities):
        raise ValueError(f"quantiles= must lie strictly between 0 and 1; got {quantiles!r}.")
    if not np.isfinite(thresholds).all():
        raise ValueError(f"exceed= must be finite values of the variable; got {exceed!r}.")
    return Request(bool(se), bool(parts), probabilities, thresholds)


def check_float_type(dtype: DTypeLike) -> None:
    """Refuse a type for the results other than single or double precision."""
    if isinstance(dtype, str) and dtype == "same":
        raise ValueError("dtype='same' is only for fill. Pass 'float32' or 'float64'.")
    one_of("dtype", np.dtype(dtype).name, ("float64", "float32"))


def _as_floats(option: ArrayLike | None) -> tuple[float, ...]:
    """Return an option that may be None, a number or several numbers, as a flat tuple."""
    if option is None:
        return ()
    return tuple(np.ravel(option).astype(float).tolist())


def predict(
    fit: Fit,
    target: FullTarget,
    request: Request,
    dtype: DTypeLike,
    reach: Reach,
    observations: Observations | None = None,
) -> xr.Dataset:
    """Return the requested maps at a target, lazily. Any ``observations`` are the fit's own."""
    reach = target.limits(reach)
    query = reach.query(fit.spec, fit.slices, target.at_passes)
    query, attrs = reach.limited(fit, query, observations)
    maps = labelled_maps(fit, fit.answers(query), request, dtype)
    mask = reach.mask(query) if query.binned else None
    if mask is not None:
        for variable in maps.data_vars.values():
            variable.variable.data = variable.variable.where(mask).transpose(*variable.dims).data
    return target.restore(maps.assign_attrs(attrs))


def labelled_maps(fit: Fit, answers: Answers, request: Request, dtype: DTypeLike) -> xr.Dataset:
    """Return the maps that a fit's answers give, each with its name, dims and attributes."""
    spec = fit.spec
    target = answers.query.target
    rows = answers.maps(request, fit.predictive, dtype)
    layout = answers.layout(request)
    dims = (*target.slices.dims, *target.dims)
    variables = {}
    row = 0
    for suffix, size in layout.items():
        attrs = spec.attrs_of(suffix, request.se)
        if size is None:
            variable = output_variable(dims, rows[row], attrs)
        else:
            variable = output_variable(
                (_DIM_OF_SUFFIX[suffix], *dims), rows[row : row + size], attrs
            )
        variables[spec.name + suffix] = variable
        row += size or 1
    labels = {
        "quantile": list(request.quantiles),
        "threshold": list(request.thresholds),
        "level": list(range(layout.get("_level") or 0)),
    }
    result = labelled(fit, variables, target)
    result = result.assign_coords({dim: values for dim, values in labels.items() if values})
    return answers.query.restore(result)
