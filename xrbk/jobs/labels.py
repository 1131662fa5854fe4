"""The coordinates and attributes of results."""

from __future__ import annotations

import json
from collections.abc import Hashable, Mapping

import xarray as xr

from xrbk._support import Attrs, Lazy
from xrbk._version import __version__
from xrbk.chain.descriptions import covariate_to_json
from xrbk.chain.fit import Fit
from xrbk.io.reading.aligning import Target
from xrbk.io.writing import cf


def output_variable(dims: tuple[Hashable, ...], data: Lazy, attrs: Attrs) -> xr.Variable:
    if len(set(dims)) < len(dims):
        raise ValueError(f"The result needs the dim {dims[0]!r} for itself. Rename yours first.")
    return xr.Variable(dims, data, dict(attrs))


def labelled(fit: Fit, variables: Mapping[str, xr.Variable], target: Target) -> xr.Dataset:
    spec = fit.spec
    out = cf.on_target(variables, target, spec.frame, spec.spherical)
    out.attrs, out.encoding = provenance(fit), {}
    return out


def provenance(fit: Fit) -> dict[str, str]:
    spec, estimation = fit.spec, fit.estimation
    options = {
        "geometry": fit.basis.geometry.name,
        "rank": fit.basis.rank,
        "spacings": fit.basis.spacings,
        "tile_spacings": [stage.spacing for stage in estimation.covariances[0].stages],
        "variance": "local" if estimation.covariances[0].local else "constant",
        "bounds": estimation.bounds,
        "time": spec.time and spec.time.name,
        "bandwidth": fit.basis.bandwidth,
        "trend": spec.terms.trend,
        "covariates": [covariate_to_json(term) for term in spec.terms.covariates],
        "weights": spec.weights,
        "error": spec.error,
        "transform": spec.terms.transform,
        "prior": estimation.covariances[0].prior,
        "method": estimation.method,
        "params": repr(estimation.covariances[0])
        if len(estimation.covariances) == 1
        else "per slice",
        "converged": fit.converged,
        "n": fit.reduction.used,
    }
    return {
        "Conventions": "CF-1.8",
        "source": f"Reduced basis kriging by xrbk {__version__}",
        "xrbk_version": __version__,
        "xrbk_options": json.dumps(options),
    }
