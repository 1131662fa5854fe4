"""This module gives maps, draws, residuals and means their coordinates and attributes.

A result has its target's coordinates, and attributes that record the model that made it.
"""

from __future__ import annotations

import json
from collections.abc import Hashable, Mapping

import xarray as xr

from xrbk._support import Attrs, Labelled, Lazy
from xrbk._version import __version__
from xrbk.chain.descriptions import covariate_to_json
from xrbk.chain.fit import Fit
from xrbk.chain.route import FROM_PARAMS, route_text
from xrbk.io.reading.aligning import Slices, Target
from xrbk.io.writing import cf


def output_variable(dims: tuple[Hashable, ...], data: Lazy, attrs: Attrs) -> xr.Variable:
    """Return a result's variable, unless its own dim, such as ``draw``, is also the target's."""
    if len(set(dims)) < len(dims):
        raise ValueError(f"The result needs the dim {dims[0]!r} for itself. Rename yours first.")
    return xr.Variable(dims, data, dict(attrs))


def labelled(fit: Fit, variables: Mapping[str, xr.Variable], target: Target) -> xr.Dataset:
    """Return the variables as a dataset, with the target's coordinates and the fit's provenance."""
    spec = fit.spec
    result = cf.on_target(variables, target, spec.frame, spec.spherical)
    result.attrs = dict(provenance(fit))
    result.encoding = {}
    return result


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
    if any(step.reason == FROM_PARAMS for step in fit.route):
        of_components["rehearsal"] = "none: the settings and the figures are those of params="
    return {
        "Conventions": "CF-1.8",
        "source": f"Reduced basis kriging by xrbk {__version__}",
        "xrbk_version": __version__,
        "xrbk_options": json.dumps(options),
        "xrbk_route": route_text(fit.route),
        **of_components,
    }


def merged_maps(results: Mapping[Hashable, xr.Dataset]) -> xr.Dataset:
    """Return the results for several variables as one dataset.

    An attribute on which they differ is kept for each, with that variable's name in front.
    """
    names = [name for result in results.values() for name in result.data_vars]
    repeated = {name for name in names if names.count(name) > 1}
    if repeated:
        raise ValueError(
            f"Two results would be named {repeated.pop()!r}. Rename one of the variables."
        )
    merged = xr.merge(results.values(), compat="equals", join="exact", combine_attrs="override")
    merged.attrs = {}
    for name, result in results.items():
        for key, value in result.attrs.items():
            is_shared = all(other.attrs.get(key) == value for other in results.values())
            merged.attrs[key if is_shared else f"{name}_{key}"] = value
    if "xrbk_route" not in merged.attrs:
        routes = (f"{name} by {result.attrs['xrbk_route']}" for name, result in results.items())
        merged.attrs["xrbk_route"] = ". ".join(routes)
    return merged


def with_scalar(result: xr.Dataset, slices: Slices, name: str | None) -> xr.Dataset:
    """Return a result with the data's scalar coordinate of this name, such as a depth, if any.

    ``append_dim=`` can then append the result along it.
    """
    if name is None or name in result.variables or name not in slices.other_scalars:
        return result
    return result.assign_coords({name: slices.other_scalars[name]})


def as_columns_of(table: Labelled, result: xr.Dataset) -> xr.Dataset:
    """Return a result in which a table's x and y are data variables, if they are so in the table.

    xarray refuses to assign an array to a dataset if they differ on what is a coordinate.
    """
    if not isinstance(table, xr.Dataset):
        return result
    columns = [name for name in result.coords if name in table.data_vars and table[name].ndim == 1]
    is_table = len(columns) == 2 and table[columns[0]].dims == table[columns[1]].dims
    return result.reset_coords(columns) if is_table else result
