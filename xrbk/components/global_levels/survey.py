"""This is the first step of the global fit: it samples the data, and outlines what to cover.

The samples are random, of bounded size, and the same whatever the chunks. `choose` works from them.
An *outline* is an array of places, of shape (place, 2), that is enough to find a region's extent.
"""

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

# These sizes, in observations, were set by judgement.
SMALL_SAMPLE = 100_000  # enough to outline a region or to place a spline's knots
_SAMPLE_PER_KNOT = 4  # for choosing a basis, within the range below
_SAMPLE_SIZE_RANGE = (250_000, 1_000_000)

SliceSample: TypeAlias = tuple[ValueSummary, Sample]


def survey(observations: Observations, graph: Graph, position: int, rank: int) -> TaskRef:
    """Return the task that gives a `SliceSample`, large enough to choose a basis of this rank."""
    source = observations.source
    sample_size = int(np.clip(_SAMPLE_PER_KNOT * rank, *_SAMPLE_SIZE_RANGE))
    survey_batch = partial(_summary_and_sample, sample_size, source.cells_per_slice)
    return source.scan(graph, survey_batch, slices=[position], start_now=True)[0]


def survey_slices(observations: Observations, label: str | None) -> tuple[int, Array | None]:
    """Return the position of the fullest slice, and an outline of all the slices' data.

    A single field needs no such pass, and gets no outline.
    """
    source = observations.source
    if source.count == 1:
        return 0, None
    graph = Graph()
    survey_batch = partial(_summary_and_sample, SMALL_SAMPLE, source.cells_per_slice)
    surveys = source.scan(graph, survey_batch, start_now=True)
    count_tasks = [graph.add("xrbk-count", _usable_count, task) for task in surveys]
    outline_task = graph.add("xrbk-outline", _summary_and_places, graph.total(surveys))
    *usable_counts, (summary, places) = graph.run([*count_tasks, outline_task], label)
    spec = observations.spec
    summary.refuse_bad(spec.labels, spec.spherical, spec.terms.transform)
    return int(np.argmax(usable_counts)), places


def read_error_sizes(observations: Observations) -> ErrorSizes:
    """Return the sizes of the stated errors, from a pass that does not read the values."""
    source = observations.source.only(X, Y, ERROR, WEIGHTS)
    graph = Graph()
    samples = source.scan(
        graph, partial(Sample.of, limit=SMALL_SAMPLE, rows=source.cells_per_slice), start_now=True
    )
    measure = partial(error_sizes_in, observations.terms)
    return graph.run([graph.add("xrbk-sizes", measure, graph.total(samples))])[0]


def error_sizes_in(terms: Terms, sample: Sample) -> ErrorSizes:
    """Return the sizes of weight × error² in a sample, which compare directly with σδ²."""
    inverse_weights, error_variances = terms.noise.parts(sample.batch)
    if not sample.batch.size:
        return ErrorSizes.of(np.ones(1))
    return ErrorSizes.of(np.abs(error_variances / inverse_weights))


def _summary_and_sample(limit: int, rows: int, batch: Batch) -> list[ValueSummary | Sample]:
    """Return a batch's summary, and its part of a sample of ``limit`` from a slice of ``rows``."""
    return [ValueSummary.of(batch), Sample.of(batch, limit, rows)]


def _usable_count(surveyed: SliceSample) -> int:
    """Return the number of a slice's usable observations."""
    summary, _ = surveyed
    return summary.usable


def _summary_and_places(surveyed: SliceSample) -> tuple[ValueSummary, Array]:
    """Return a survey without its sampled values, which need not leave the cluster."""
    summary, sample = surveyed
    return summary, sample.places


def _places(sample: Sample) -> Array:
    """Return a sample's outline."""
    return sample.places


def target_outline(target: Target) -> Array:
    """Return a target's outline, from its axes if it is an even grid and else from a sample."""
    coordinates = {role: target.variables[role] for role in (X, Y)}
    source = replace(target, slices=ONE_FIELD, variables=coordinates).source()
    if grid := RegularGrid.of(source):
        return grid.outline(source.convert)
    graph = Graph()
    sample = source.scan(
        graph, partial(Sample.of, limit=SMALL_SAMPLE, rows=source.cells_per_slice), start_now=True
    )[0]
    return graph.run([graph.add("xrbk-outline", _places, sample)])[0]


def domain_of(observations: Observations, domain: object) -> Rectangle | Array | None:
    """Return ``domain=`` as a box to use as it is, or as places to cover besides the data."""
    if domain is None:
        return None
    parsed = outline_or_box(observations, domain)
    if isinstance(parsed, Outline):
        return parsed.places
    x_range, y_range = parsed
    return Rectangle.checked(x_range, y_range, observations.spec.spherical)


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
        x_range = _first_entry(domain, spec.frame.x, "x", "lon")
        y_range = _first_entry(domain, spec.frame.y, "y", "lat")
        domain = [x_range, y_range]
    if not isinstance(domain, Sequence) or len(domain) != 2:
        raise ValueError("domain= must be ((west, east), (south, north)), or a target to cover.")
    Rectangle.checked(domain[0], domain[1], spec.spherical)
    return domain


def _first_entry(mapping: dict[str, object], *keys: str) -> object:
    """Return the entry of the first of these keys that the mapping has, or None."""
    return next((mapping[key] for key in keys if key in mapping), None)
