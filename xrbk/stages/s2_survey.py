"""Stage 2: the passes that sample the data and outline the places to cover."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from dask.task_spec import TaskRef

from xrbk._support import Array
from xrbk.basis.regions import KM_PER_DEGREE, Box
from xrbk.blocks.graph import Graph
from xrbk.blocks.source import Source
from xrbk.estimators.two_part_noise import ErrorSizes
from xrbk.field.batch import ERROR, WEIGHTS, Batch, X, Y
from xrbk.field.checks import ValueSummary
from xrbk.field.sample import Sample
from xrbk.field.terms import Terms
from xrbk.io.reading import ONE_FIELD, Target
from xrbk.stages.s1_read import Observations

OUTLINE = 100_000  # places are enough to outline a region or to place a spline
_SAMPLE_FOR_EACH_KNOT = 4


def survey(observations: Observations, graph: Graph, position: int, rank: int) -> TaskRef:
    """The task that gives one slice's `ValueSummary`, and a `Sample` to choose up to this rank."""
    source, limit = observations.source, min(max(_SAMPLE_FOR_EACH_KNOT * rank, 250_000), 1_000_000)
    return source.scan(graph, partial(_summary_and_sample, limit, source.rows), slices=[position])[
        0
    ]


def survey_slices(observations: Observations, label: str | None) -> tuple[int, Array | None]:
    """The fullest slice, and places that outline the others if there are any."""
    source, spec, graph = observations.source, observations.spec, Graph()
    if source.count == 1:
        return 0, None
    surveys = source.scan(graph, partial(_summary_and_sample, OUTLINE, source.rows))
    counts = [graph.add("xrbk-count", _usable, each) for each in surveys]
    whole = graph.add("xrbk-outline", _summary_and_places, graph.total(surveys))
    *usable, (summary, places) = graph.run([*counts, whole], label)
    summary.refuse_bad(spec.labels, spec.spherical, spec.terms.transform)
    return int(np.argmax(usable)), places


def error_sizes(observations: Observations) -> ErrorSizes:
    """From the errors and weights alone, without reading the values."""
    source, graph = observations.source.only(X, Y, ERROR, WEIGHTS), Graph()
    samples = graph.total(source.scan(graph, partial(Sample.of, limit=OUTLINE, rows=source.rows)))
    return graph.run([graph.add("xrbk-sizes", partial(sizes_of, observations.terms), samples)])[0]


def sizes_of(terms: Terms, sample: Sample) -> ErrorSizes:
    fine, measured = terms.noise.parts(sample.batch)
    return ErrorSizes.of(np.abs(measured / fine) if sample.batch.size else np.ones(1))


def _summary_and_sample(limit: int, rows: int, batch: Batch) -> list[Any]:
    return [ValueSummary.of(batch), Sample.of(batch, limit, rows)]


def _usable(surveyed: Sequence[Any]) -> int:
    return surveyed[0].usable


def _summary_and_places(surveyed: Sequence[Any]) -> tuple[ValueSummary, Array]:
    return surveyed[0], surveyed[1].places


def _places(sample: Sample) -> Array:
    return sample.places


def grid_outline(source: Source) -> Array | None:
    """A few hundred rows and columns of a grid with 1-D coordinates, its edges among them."""
    x, y = source.arrays[X], source.arrays[Y]
    if x.size * y.size != source.rows or min(x.size, y.size) < 2:
        return None
    axes = [np.asarray(axis, float).ravel() for axis in (x, y)]
    axes = [
        axis[np.unique(np.linspace(0, len(axis) - 1, 400).round().astype(int))] for axis in axes
    ]
    mesh = np.meshgrid(*axes)
    places = np.column_stack(
        [part.ravel() for part in (source.convert(*mesh) if source.convert else mesh)]
    )
    return places[np.isfinite(places).all(axis=1)]


def grid_pixel(source: Source, spherical: bool) -> float | None:
    """The side of a square as large as a typical cell of a grid with 1-D coordinates."""
    x, y = source.arrays[X], source.arrays[Y]
    if x.size * y.size != source.rows or min(x.size, y.size) < 2:
        return None
    x, y = (np.asarray(axis, float).ravel() for axis in (x, y))
    area = np.nanmedian(abs(np.diff(x))) * np.nanmedian(abs(np.diff(y)))
    if spherical:
        area *= KM_PER_DEGREE**2 * np.nanmean(np.cos(np.radians(y)))
    return float(np.sqrt(area)) or None


def target_outline(target: Target) -> Array:
    pair = {role: target.variables[role] for role in (X, Y)}
    source = replace(target, slices=ONE_FIELD, variables=pair).source()
    if (places := grid_outline(source)) is not None:
        return places
    graph = Graph()
    sample = source.scan(graph, partial(Sample.of, limit=OUTLINE, rows=source.rows))[0]
    return graph.run([graph.add("xrbk-outline", _places, sample)])[0]


def domain_of(observations: Observations, domain: Any) -> Box | Array | None:
    """A box to use as it is, or places to cover besides the data."""
    spec = observations.spec
    if domain is None:
        return None
    if isinstance(domain, xr.Dataset | xr.DataArray):
        return target_outline(Target.of(domain, spec.frame, spec.spherical, {}, ONE_FIELD))
    if isinstance(domain, dict):
        names = (spec.frame.x, "x", "lon"), (spec.frame.y, "y", "lat")
        domain = [next((domain[name] for name in axis if name in domain), None) for axis in names]
    if not isinstance(domain, Sequence) or len(domain) != 2:
        raise ValueError("domain= must be ((west, east), (south, north)), or a target to cover.")
    return Box.checked(domain[0], domain[1], spec.spherical)
