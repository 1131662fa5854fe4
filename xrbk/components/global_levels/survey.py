"""The passes that sample the data and outline the places to cover."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TypeAlias

import numpy as np
import xarray as xr
from dask.task_spec import TaskRef

from xrbk._support import Array
from xrbk.basis.regions import Pair, Rectangle
from xrbk.blocks.graph import Graph
from xrbk.chain.observations import Observations
from xrbk.estimators.two_part_noise import ErrorSizes
from xrbk.field.batch import ERROR, WEIGHTS, Batch, X, Y
from xrbk.field.checks import ValueSummary
from xrbk.field.sample import Sample
from xrbk.field.terms import Terms
from xrbk.io.reading.aligning import ONE_FIELD, Target
from xrbk.io.reading.grid import RegularGrid

OUTLINE = 100_000  # places are enough to outline a region or to place a spline
_SAMPLE_FOR_EACH_KNOT, _SAMPLE_SIZES = 4, (250_000, 1_000_000)

SliceSample: TypeAlias = tuple[ValueSummary, Sample]


def survey(observations: Observations, graph: Graph, position: int, rank: int) -> TaskRef:
    """The task that gives one slice's `ValueSummary`, and a `Sample` to choose up to this rank."""
    source, limit = observations.source, int(np.clip(_SAMPLE_FOR_EACH_KNOT * rank, *_SAMPLE_SIZES))
    look = partial(_summary_and_sample, limit, source.rows)
    return source.scan(graph, look, slices=[position])[0]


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
    """The typical sizes of the known errors, read without the values."""
    source, graph = observations.source.only(X, Y, ERROR, WEIGHTS), Graph()
    samples = graph.total(source.scan(graph, partial(Sample.of, limit=OUTLINE, rows=source.rows)))
    return graph.run([graph.add("xrbk-sizes", partial(sizes_of, observations.terms), samples)])[0]


def sizes_of(terms: Terms, sample: Sample) -> ErrorSizes:
    fine, measured = terms.noise.parts(sample.batch)
    return ErrorSizes.of(np.abs(measured / fine) if sample.batch.size else np.ones(1))


def _summary_and_sample(limit: int, rows: int, batch: Batch) -> list[ValueSummary | Sample]:
    return [ValueSummary.of(batch), Sample.of(batch, limit, rows)]


def _usable(surveyed: SliceSample) -> int:
    return surveyed[0].usable


def _summary_and_places(surveyed: SliceSample) -> tuple[ValueSummary, Array]:
    return surveyed[0], surveyed[1].places


def _places(sample: Sample) -> Array:
    return sample.places


def target_outline(target: Target) -> Array:
    pair = {role: target.variables[role] for role in (X, Y)}
    source = replace(target, slices=ONE_FIELD, variables=pair).source()
    if grid := RegularGrid.of(source):
        return grid.outline(source.convert)
    graph = Graph()
    sample = source.scan(graph, partial(Sample.of, limit=OUTLINE, rows=source.rows))[0]
    return graph.run([graph.add("xrbk-outline", _places, sample)])[0]


def domain_of(observations: Observations, domain: object) -> Rectangle | Array | None:
    """A box to use as it is, or places to cover besides the data."""
    spec = observations.spec
    if domain is None:
        return None
    outlined = outline_or_box(observations, domain)
    if isinstance(outlined, Outline):
        return outlined.places
    return Rectangle.checked(outlined[0], outlined[1], spec.spherical)


@dataclass(frozen=True, eq=False)
class Outline:
    """An outline stands for a target as ``domain=``, without holding on to its arrays."""

    places: Array  # (place, 2): x and y, in the data's coordinates


def outline_or_box(observations: Observations, domain: object) -> Outline | Sequence[Pair]:
    """Return ``domain=`` as an outline, or as the box ((west, east), (south, north))."""
    spec = observations.spec
    if isinstance(domain, Outline):
        return domain
    if isinstance(domain, xr.Dataset | xr.DataArray):
        target = Target.of(domain, spec.frame, spec.spherical, {}, ONE_FIELD)
        return Outline(target_outline(target))
    if isinstance(domain, dict):
        names = (spec.frame.x, "x", "lon"), (spec.frame.y, "y", "lat")
        domain = [next((domain[name] for name in axis if name in domain), None) for axis in names]
    if not isinstance(domain, Sequence) or len(domain) != 2:
        raise ValueError("domain= must be ((west, east), (south, north)), or a target to cover.")
    Rectangle.checked(domain[0], domain[1], spec.spherical)
    return domain
