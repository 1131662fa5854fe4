"""This module saves and opens models and statistics. docs/format.md describes the layout.

Both begin with a description of what was modelled. Statistics then hold their sums, and a model
holds its components, each of which saves itself.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import xarray as xr

from xrbk._support import Array, Attrs
from xrbk._version import __version__
from xrbk.blocks.watching import require_files
from xrbk.chain.descriptions import spec_from_json, spec_to_json
from xrbk.chain.fit import Fit, SliceCounts
from xrbk.chain.route import Step
from xrbk.chain.spec import ModelSpec
from xrbk.components.global_levels import Reduction
from xrbk.components.global_levels.saved import get_reduction, put_reduction
from xrbk.components.grid import GridReduction
from xrbk.components.grid.saved import get_grid_reduction, put_grid_reduction
from xrbk.field.transforms import ValueRange, checked_bounds
from xrbk.io.reading import crs
from xrbk.io.reading.aligning import Slices
from xrbk.io.saved import container
from xrbk.io.saved.container import Reader, Writer
from xrbk.io.storage.addresses import StoreLike, address
from xrbk.io.writing import cf
from xrbk.io.writing.maps import is_storable_name
from xrbk.jobs.kinds import KINDS, saved_kinds
from xrbk.jobs.saved_places import get_places, names_of_labels, put_places

# The arrays of a `SliceCounts`, in the order of its fields. Each has an entry for each slice.
_COUNTS = ("census/rows", "census/usable", "census/used", "census/fittable")


def save(
    record: Fit | Reduction | GridReduction,
    store: StoreLike,
    overwrite: bool,
    storage_options: Attrs | None,
) -> None:
    """Save a fit or a reduction. The store appears only when it is whole."""
    require_files(record.files)  # lazy sums are about to read them, so they must still exist
    with container.writing(store, overwrite, storage_options, record.origins) as writer:
        place_labels = _put_fixed_places(writer, record)
        _put_description(writer, record.spec, record.slices, record.counts, place_labels)
        if isinstance(record, Fit):
            _put_fit(writer, record)
        elif isinstance(record, GridReduction):
            put_grid_reduction(writer, record)
        else:
            put_reduction(writer, record)


def load(store: StoreLike, storage_options: Attrs | None) -> Fit | Reduction | GridReduction:
    """Open a fit or a reduction, of this format or any earlier one."""
    reader = Reader.open(store, storage_options)
    spec = spec_from_json(reader.content["subject"])
    labels = reader.labels() if "labels" in reader else xr.Dataset()
    scalars = {name: labels.variables[name] for name in reader.content.get("other_scalars", ())}
    slice_labels = labels.drop_vars([*scalars, *names_of_labels(reader)])
    slices = Slices(dict(reader.content["slices"]), slice_labels, scalars)
    slices = _with_times_as_fitted(slices, spec)
    rows, usable, used, fittable = map(reader.get, _COUNTS)
    value_range = ValueRange(*reader.content.get("value_range", ()))
    counts = SliceCounts(rows, usable, used, fittable, value_range)
    if saved_kinds(reader.content):
        fit = _get_fit(reader, spec, slices, counts)
        return replace(fit, fixed_places=get_places(reader, labels))
    if "grid_sums" in reader.content:
        return get_grid_reduction(reader, spec, slices, counts)
    return get_reduction(reader, spec, slices, counts)


def _put_fixed_places(writer: Writer, record: Fit | Reduction | GridReduction) -> xr.Dataset:
    """Save any fixed places, and return those of their labels that go with the slices'."""
    places = record.fixed_places if isinstance(record, Fit) else None
    places = places.readable(record.spec.frame) if places else None
    return put_places(writer, places) if places else xr.Dataset()


def _put_description(
    writer: Writer, spec: ModelSpec, slices: Slices, counts: SliceCounts, place_labels: xr.Dataset
) -> None:
    """Save what was modelled, its labels, and its slices' counts of observations."""
    writer.content |= {
        "written_by": __version__,
        "subject": spec_to_json(spec),
        "slices": list(slices.sizes.items()),
    }
    if np.isfinite(counts.value_range).all():
        writer.content["value_range"] = list(map(float, counts.value_range))
    for name, count in zip(_COUNTS, counts.arrays, strict=True):
        writer.put(name, count)
    scalars = _scalars_to_save(slices)
    if scalars:
        writer.content["other_scalars"] = list(scalars)
    labels = slices.coords.assign_coords(scalars).assign_coords(place_labels.coords)
    if labels.variables:
        writer.put_labels(labels)


def _scalars_to_save(slices: Slices) -> dict[str, xr.Variable]:
    """Return the data's other scalar coordinates, such as a depth, with their lasting attributes.

    The CRS is saved with the spec. A name that Zarr cannot hold could not label an archive either.
    """
    scalars = xr.Dataset(coords=slices.other_scalars)
    return {
        str(name): xr.Variable((), scalar.values, cf.coordinate_attrs(scalar.attrs))
        for name, scalar in scalars.drop_vars(crs.holders(scalars)).variables.items()
        if is_storable_name(str(name))
    }


def _put_fit(writer: Writer, fit: Fit) -> None:
    """Save a fit's components, and what belongs to none of them."""
    writer.content |= {
        "components": [component.name for component in fit.components],
        "route": [[step.component, step.reason] for step in fit.route],
        "bounds": fit.bounds,
    }
    # With robust=True, each slice has a hash of the place and value of each of its outliers.
    for position, outlier_keys in enumerate(fit.rejected):
        writer.put(f"rejected_{position}", outlier_keys)
    if fit.places:
        writer.put("census/places", np.vstack(fit.places))
        writer.put("census/place_counts", np.array(list(map(len, fit.places))))
    for component in fit.components:
        component.save(writer, fit)


def _get_fit(reader: Reader, spec: ModelSpec, slices: Slices, counts: SliceCounts) -> Fit:
    """Open a fit's components one after another, since each may rest on those before it."""
    content = reader.content
    kinds = saved_kinds(content)
    # Formats 1 to 3 have no route, and keep any bounds with the covariance parameters.
    route = content.get("route", [[kind, "the saved model has it"] for kind in kinds])
    bounds = content["bounds"] if "bounds" in content else content["fit"].get("bounds")
    with_outliers = range(slices.count) if "rejected_0" in reader else ()
    fit = Fit(
        spec,
        slices,
        checked_bounds(bounds),
        counts,
        origins=(address(reader.store),),
        components=(),
        rejected=tuple(reader.get(f"rejected_{position}") for position in with_outliers),
        route=tuple(Step(component, reason) for component, reason in route),
        places=_get_places(reader),
    )
    for kind in kinds:
        fit = replace(fit, components=(*fit.components, KINDS[kind](reader, fit)))
    return fit


def _get_places(reader: Reader) -> tuple[Array, ...]:
    """Return each slice's observed places, if the model kept them."""
    if "census/places" not in reader:
        return ()
    ends = np.cumsum(reader.get("census/place_counts"))
    return tuple(np.split(reader.get("census/places"), ends[:-1]))


def _with_times_as_fitted(slices: Slices, spec: ModelSpec) -> Slices:
    """Turn times back into numbers, where they were fitted as such and format 2 made them dates."""
    timing = spec.time
    if not timing or timing.dated or timing.name not in slices.coords.variables:
        return slices
    labels = slices.coords.variables[timing.name].to_base_variable()
    if labels.dtype.kind in "fiu":
        return slices
    numbers = xr.conventions.encode_cf_variable(labels).values
    times = xr.Variable(labels.dims, numbers, labels.attrs | {"units": timing.units})
    return replace(slices, coords=slices.coords.assign_coords({timing.name: times}))
