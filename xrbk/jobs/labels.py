"""The coordinates and attributes of results."""

from __future__ import annotations

import json
from collections.abc import Hashable, Mapping

import xarray as xr

from xrbk._support import Attrs, Lazy
from xrbk._version import __version__
from xrbk.chain.descriptions import covariate_to_json
from xrbk.chain.fit import Fit
from xrbk.chain.route import route_text
from xrbk.io.reading.aligning import Slices, Target
from xrbk.io.writing import cf


def output_variable(dims: tuple[Hashable, ...], data: Lazy, attrs: Attrs) -> xr.Variable:
    if len(set(dims)) < len(dims):
        raise ValueError(f"The result needs the dim {dims[0]!r} for itself. Rename yours first.")
    return xr.Variable(dims, data, dict(attrs))


def labelled(fit: Fit, variables: Mapping[str, xr.Variable], target: Target) -> xr.Dataset:
    spec = fit.spec
    out = cf.on_target(variables, target, spec.frame, spec.spherical)
    out.attrs = dict(provenance(fit))
    out.encoding = {}
    return out


def provenance(fit: Fit) -> Attrs:
    """Return the attributes that say what made a result."""
    spec = fit.spec
    options: dict[str, object] = {
        "geometry": "sphere" if spec.spherical else "plane",
        "bounds": fit.bounds,
        "time": spec.time.name if spec.time else None,
        "trend": spec.terms.trend,
        "covariates": [covariate_to_json(term) for term in spec.terms.covariates],
        "weights": spec.weights,
        "error": spec.error,
        "transform": spec.terms.transform,
        "n": fit.counts.total_used,
    }
    of_components: dict[str, object] = {}
    for component in fit.components:
        options |= component.options()
        of_components |= component.attrs()
    return {
        "Conventions": "CF-1.8",
        "source": f"Reduced basis kriging by xrbk {__version__}",
        "xrbk_version": __version__,
        "xrbk_options": json.dumps(options),
        "xrbk_route": route_text(fit.route),
        **of_components,
    }


def merged_maps(results: Mapping[Hashable, xr.Dataset]) -> xr.Dataset:
    """Several variables' results as one. Attributes that differ take their names in front."""
    names = [name for each in results.values() for name in each.data_vars]
    if twice := {name for name in names if names.count(name) > 1}:
        raise ValueError(
            f"Two results would be named {twice.pop()!r}. Rename one of the variables."
        )
    out = xr.merge(results.values(), compat="equals", join="exact", combine_attrs="override")
    out.attrs = {}
    for name, each in results.items():
        for key, value in each.attrs.items():
            shared = all(other.attrs.get(key) == value for other in results.values())
            out.attrs[key if shared else f"{name}_{key}"] = value
    if "xrbk_route" not in out.attrs:
        routes = (f"{name} by {result.attrs['xrbk_route']}" for name, result in results.items())
        out.attrs["xrbk_route"] = ". ".join(routes)
    return out


def with_scalar(out: xr.Dataset, slices: Slices, name: str | None) -> xr.Dataset:
    """A map with one of the data's scalar coordinates, such as a depth, to be appended along."""
    if name is None or name in out.variables or name not in slices.others:
        return out
    return out.assign_coords({name: slices.others[name]})
