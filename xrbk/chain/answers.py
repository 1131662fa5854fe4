"""A fit's answers at a target, as tasks. Components extend or wrap these."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import ClassVar

import dask.array as da
import numpy as np
import xarray as xr
from dask.base import tokenize
from dask.task_spec import TaskRef
from numpy.typing import DTypeLike

from xrbk._support import Array
from xrbk.basis.functions import BasisFunctions
from xrbk.blocks.graph import Graph
from xrbk.blocks.source import Maker, Source
from xrbk.blocks.watching import require_files
from xrbk.chain.fit import Fit
from xrbk.chain.query import Query
from xrbk.field.batch import POSITION, Batch
from xrbk.field.covariance import Covariance
from xrbk.field.grouped import Grouped
from xrbk.field.likelihood import Solution
from xrbk.field.outputs import Draws, Field, Predictor
from xrbk.field.posterior import Posterior
from xrbk.field.regions import (
    RegionalMeans,
    labelled_cells,
    regional_means,
    sum_fitted,
    sum_linear,
    sum_unfitted,
    unfitted_means,
)
from xrbk.field.solving import as_used, solve_at
from xrbk.field.sums import Sums
from xrbk.field.terms import Terms
from xrbk.field.transforms import Predictive

_DRAWS_PER_CHUNK = 8
_MOST_JOINT_REGIONS = 10_000


def answers_of(fit: Fit, query: Query) -> Answers:
    """The answers of the whole chain, each component's resting on those of the ones after it."""
    require_files(fit.reduction.files)
    return fit.components[0].answers(fit, query) if fit.components else Answers(fit, query)


@dataclass(frozen=True, eq=False)
class Answers:
    """The answers of the global levels alone. Sources are those of the asked target."""

    fit: Fit
    query: Query

    extra_parts: ClassVar[tuple[str, ...]] = ()  # the suffixes of `Normal.extras`

    @property
    def levels(self) -> int:
        """How many levels make up the map."""
        return len(self.fit.basis.levels)

    def prepared(self, source: Source) -> Source:
        """The source with any further arrays that the predictors read."""
        return source

    def predictors(
        self, graph: Graph, source: Source, variance: bool = True
    ) -> list[list[TaskRef]]:
        """For each slice, the tasks that give a `Predictor` for each chunk, or one for all.

        A task gives None where its slice has too few observations.
        """
        return [[global_field(self.fit, graph, at)] for at in range(self.fit.slices.count)]

    def map(
        self,
        source: Source,
        functions: Sequence[Callable[..., list[Array]]],
        rows: int,
        key: str,
        dtype: DTypeLike = "float64",
        variance: bool = True,
    ) -> da.Array:
        """Lazily, the rows of ``function(predictor, batch)``, by a function for each slice or all.

        The ``key`` tells this use of the fit from others.
        """
        whole = self.prepared(source)
        graph = Graph(tokenize(self.fit.token, key, whole.token, np.dtype(dtype).name))
        makers = [
            [graph.add("xrbk-maker", partial(_maker, function, rows), each) for each in own]
            for function, own in zip(
                itertools.cycle(functions), self.predictors(graph, source, variance)
            )
        ]
        return whole.map(graph, makers, (rows,), dtype)

    def innermost(self, data: Source) -> tuple[Answers, Source]:
        """The answers whose predictors are `Field`s, and the values that those were fitted to."""
        return self, data

    def draws(self, count: int, seed: int, dtype: DTypeLike) -> da.Array:
        """Lazy conditional simulations, as (draw, *slices, *the target's dims)."""
        fit, target = self.fit, self.query.target
        groups = [
            range(count)[at : at + _DRAWS_PER_CHUNK] for at in range(0, count, _DRAWS_PER_CHUNK)
        ]
        # A cell's δ follows from its position, whatever the chunks and the order of the dims.
        positions = {
            f"{POSITION}/{dim}": xr.Variable([dim], np.arange(target.sizes[dim], dtype=float))
            for dim in sorted(target.dims, key=str)
        }
        source = target.source(positions or {POSITION: xr.Variable((), 0.0)})
        graph = Graph(tokenize(fit.token, "draws", count, seed, source.token, np.dtype(dtype).name))
        makers: list[list[list[TaskRef]]] = [[] for _ in groups]
        for at, (field, by_group) in enumerate(self.fields_to_draw(graph, source, seed, groups)):
            factor = solution(fit, graph, at)
            for own, group, fields in zip(makers, groups, by_group, strict=True):
                drawn = graph.add("xrbk-draw", partial(_draw, seed, at, group), field, factor)
                make = partial(_draw_maker, len(group))
                own.append([graph.add("xrbk-maker", make, drawn, each) for each in fields])
        return source.map(graph, sum(makers, []), tuple(map(len, groups)), dtype)

    def fields_to_draw(
        self, graph: Graph, source: Source, seed: int, groups: Sequence[range]
    ) -> Iterator[tuple[TaskRef, list[list[TaskRef]]]]:
        """For each slice: its global field, and its fields by group of draws and by chunk."""
        return ((own[0], [own] * len(groups)) for own in self.predictors(graph, source))

    def means(self, cells: Source, joint: bool, label: str | None) -> RegionalMeans:
        """The means over the regions of ``cells``, with a leading axis for the slices."""
        graph = Graph()
        found = graph.run(list(self.mean_tasks(graph, cells, joint)), label)
        return RegionalMeans(*map(np.array, zip(*found, strict=True)))

    def mean_tasks(self, graph: Graph, cells: Source, joint: bool) -> Iterator[TaskRef]:
        """For each slice, the task that gives its `RegionalMeans`."""
        fit, shared = self.fit, list[TaskRef]()
        if linear := fit.predictive.normal and not fit.estimation.covariances[0].local:
            # These sums need no fit, so all slices can share them.
            task = partial(sum_linear, fit.spec.terms)
            shared = cells.scan(graph, task, fit.basis, slices=None if cells.varies else [0])
        for at, (field,) in enumerate(self.predictors(graph, cells)):
            sums = (
                shared[at % len(shared)]
                if linear
                else cells.scan(graph, _sums, field, slices=[at])[0]
            )
            inputs = field, solution(fit, graph, at), sums
            yield graph.add("xrbk-average", partial(finished_means, joint, linear), *inputs)


def global_field(fit: Fit, graph: Graph, position: int) -> TaskRef:
    """The task that gives one slice's `Field`, or None if it has too few observations."""
    covariance, posterior = fit.estimation.covariance(position), fit.posteriors.items[position]
    inputs = map(graph.share, (fit.basis, fit.spec.terms, covariance, posterior))
    return graph.add("xrbk-field", partial(_field, fit.predictive), *inputs)


def solution(fit: Fit, graph: Graph, position: int) -> TaskRef:
    """One slice factorised again: a fit keeps the selected inverse, but not the large factor."""
    sums, posterior = fit.reduction.sums.items[position], fit.posteriors.items[position]
    inputs = fit.basis, fit.spec.terms, sums, fit.estimation.covariance(position), posterior
    return graph.add(
        "xrbk-factor", partial(_solution, fit.estimation.restricted), *map(graph.share, inputs)
    )


def finished_means(
    joint: bool,
    linear: bool,
    field: Field | None,
    factor: Solution,
    sums: Grouped,
    *shares: tuple[Array, Array],
) -> RegionalMeans:
    count = len(sums.labels)
    if not count:
        raise ValueError("No cell has both a label in regions= and an area. Check the mask.")
    if joint and count > _MOST_JOINT_REGIONS:
        raise ValueError(
            f"covariance=True takes at most {_MOST_JOINT_REGIONS:,} regions, not {count:,}. "
            "Use fewer."
        )
    if field is None:
        return unfitted_means(sums, joint)
    return regional_means(field, factor, sums, joint, linear, shares)


def _field(
    predictive: Predictive,
    basis: BasisFunctions,
    terms: Terms,
    covariance: Covariance,
    posterior: Posterior | None,
) -> Field | None:
    if posterior is None:
        return None
    used = as_used(covariance, posterior)
    return Field(basis, terms, posterior, predictive, used, basis.index.spans)


def _solution(
    restricted: bool,
    basis: BasisFunctions,
    terms: Terms,
    sums: Sums,
    covariance: Covariance,
    posterior: Posterior | None,
) -> Solution | None:
    return None if posterior is None else solve_at(basis, terms, sums, covariance, restricted)[0]


def _draw(
    seed: int, position: int, draws: range, field: Field | None, factor: Solution
) -> Draws | None:
    return Draws.of(field, factor, seed, position, draws) if field else None


def _maker(function: Callable[..., list[Array]], rows: int, predictor: Predictor | None) -> Maker:
    return rows if predictor is None else partial(function, predictor)


def _draw_maker(count: int, drawn: Draws | None, field: Field | None) -> Maker:
    return partial(drawn.rows, field) if drawn and field else count


def _sums(batch: Batch, field: Field | None) -> Grouped:
    if field is None:
        return sum_unfitted(batch)
    normal = field.normal(batch := labelled_cells(batch))
    return sum_fitted(field, batch, normal, normal.factor)
