"""This module builds the tasks by which the global levels give maps, draws and regional means.

With t the values of the basis functions and the trend's terms at a place, and c their weights,

    mean = t' E[c | y],        variance = t' Cov[c | y] t + σδ².

Any local variance multiplies that variance by a factor for each place.

A posterior keeps only the entries of Cov[c | y] that one place needs. Draws and regional means
need all of it, so for those the slice's system is factorised again.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial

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
from xrbk.chain.answers import Answers
from xrbk.components.global_levels.diagnose import warn_if_running_away
from xrbk.components.global_levels.levels import Levels
from xrbk.field.batch import POSITION, Batch
from xrbk.field.covariance import Covariance
from xrbk.field.grouped import Grouped
from xrbk.field.likelihood import Solution
from xrbk.field.outputs import Draws, Field, Request
from xrbk.field.posterior import Posterior
from xrbk.field.regions import (
    RegionalMeans,
    labelled_cells,
    regional_means,
    require_regions,
    sum_fitted,
    sum_linear,
    sum_unfitted,
    unfitted_means,
)
from xrbk.field.solving import as_used, solve_at
from xrbk.field.sums import Sums
from xrbk.field.terms import Terms
from xrbk.field.transforms import Predictive

# The draws in a chunk share the evaluation of the basis. Set by judgement.
_DRAWS_PER_CHUNK = 8


@dataclass(frozen=True, eq=False)
class GlobalAnswers(Answers):
    """These are the answers of the global levels alone. Tiles extend them."""

    levels: Levels

    @property
    def token(self) -> str:
        return self.levels.token

    @property
    def level_count(self) -> int:
        return len(self.levels.basis.levels)

    @property
    def has_local_variance(self) -> bool:
        return any(covariance.local for covariance in self.levels.estimation.covariances)

    def predictors(
        self, graph: Graph, source: Source, variance: bool = True
    ) -> list[list[TaskRef]]:
        positions = range(self.levels.slices.count)
        return [[field_task(self.levels, graph, position)] for position in positions]

    def maps(self, request: Request, predictive: Predictive, dtype: DTypeLike) -> da.Array:
        warn_if_running_away(self.levels, self.query)
        return super().maps(request, predictive, dtype)

    def for_residuals(self, data: Source) -> tuple[Answers, Source]:
        if self.levels.basis.across:
            raise ValueError("residuals judges points, and this model's values are cells' means.")
        return self, data

    def draws(self, count: int, seed: int, dtype: DTypeLike) -> da.Array:
        starts = range(0, count, _DRAWS_PER_CHUNK)
        groups = [range(start, min(start + _DRAWS_PER_CHUNK, count)) for start in starts]
        source = self._source_with_indices()
        graph = Graph(
            tokenize(self.token, "draws", count, seed, source.token, np.dtype(dtype).name)
        )
        makers: list[list[list[TaskRef]]] = [[] for _ in groups]  # by group, slice and chunk
        by_slice = self.fields_to_draw(graph, source, seed, groups)
        for position, (global_field, fields_by_group) in enumerate(by_slice):
            solution = factorised_task(self.levels, graph, position)
            for group_makers, group, fields in zip(makers, groups, fields_by_group, strict=True):
                draw = partial(_draw_weights, seed, position, group)
                weights = graph.add("xrbk-draw", draw, global_field, solution)
                bind = partial(_bind_draws, len(group))
                group_makers.append(
                    [graph.add("xrbk-maker", bind, weights, field) for field in fields]
                )
        by_group_and_slice = [by_chunk for group_makers in makers for by_chunk in group_makers]
        return source.map(graph, by_group_and_slice, tuple(map(len, groups)), dtype)

    def _source_with_indices(self) -> Source:
        """Return the target with each cell's index along each dim, from which its δ is drawn.

        A draw is then the same whatever the chunks and the order of the dims.
        """
        target = self.query.target
        indices = {
            f"{POSITION}/{dim}": xr.Variable([dim], np.arange(target.sizes[dim], dtype=float))
            for dim in sorted(target.dims, key=str)
        }
        return target.source(indices or {POSITION: xr.Variable((), 0.0)})

    def fields_to_draw(
        self, graph: Graph, source: Source, seed: int, groups: Sequence[range]
    ) -> Iterator[tuple[TaskRef, list[list[TaskRef]]]]:
        """Yield, for each slice, its global `Field`, and its fields by group of draws and chunk."""
        for fields in self.predictors(graph, source):
            yield fields[0], [fields] * len(groups)

    def means(self, cells: Source, joint: bool, label: str | None) -> RegionalMeans:
        graph = Graph()
        by_slice = graph.run(list(self.mean_tasks(graph, cells, joint)), label)
        return RegionalMeans(*map(np.array, zip(*by_slice, strict=True)))

    def mean_tasks(self, graph: Graph, cells: Source, joint: bool) -> Iterator[TaskRef]:
        """Yield, for each slice, the task that gives its `RegionalMeans`."""
        levels = self.levels
        # Without bounds, a local variance or a far field, a region's mean is linear in the weights.
        # Its sums then need no fit, and slices with the same cells can share them.
        covariance = levels.estimation.covariances[0]
        linear = levels.predictive.normal and not (covariance.local or covariance.tamed)
        linear_sums: list[TaskRef] = []
        if linear:
            distinct_slices = None if cells.varies else [0]
            sum_rows = partial(sum_linear, levels.spec.terms)
            linear_sums = cells.scan(graph, sum_rows, levels.basis, slices=distinct_slices)
        finish = partial(finished_means, joint, linear)
        for position, (field,) in enumerate(self.predictors(graph, cells)):
            if linear:
                sums = linear_sums[position % len(linear_sums)]
            else:
                (sums,) = cells.scan(graph, _sum_predictions, field, slices=[position])
            solution = factorised_task(levels, graph, position)
            yield graph.add("xrbk-average", finish, field, solution, sums)


def field_task(levels: Levels, graph: Graph, position: int) -> TaskRef:
    """Add the task that gives one slice's `Field`, or None if it has too few observations."""
    covariance = levels.estimation.covariance(position)
    posterior = levels.posteriors.items[position]
    inputs = map(graph.share, (levels.basis, levels.spec.terms, covariance, posterior))
    return graph.add("xrbk-field", partial(_field, levels.predictive), *inputs)


def factorised_task(levels: Levels, graph: Graph, position: int) -> TaskRef:
    """Add the task that factorises one slice's system again, and gives its `Solution`."""
    sums = levels.reduction.sums.items[position]
    covariance = levels.estimation.covariance(position)
    posterior = levels.posteriors.items[position]
    inputs = map(graph.share, (levels.basis, levels.spec.terms, sums, covariance, posterior))
    return graph.add("xrbk-factor", partial(_factorise, levels.estimation.restricted), *inputs)


def finished_means(
    joint: bool,
    linear: bool,
    field: Field | None,
    solution: Solution,
    sums: Grouped,
    *tile_shares: tuple[Array, Array],
) -> RegionalMeans:
    """Return one slice's regional means, from the sums over each region's cells.

    Each of the ``tile_shares`` has some regions' labels, and a tile's part of their covariance.
    """
    require_regions(len(sums.labels), joint)
    if field is None:
        return unfitted_means(sums, joint)
    return regional_means(field, solution, sums, joint, linear, tile_shares)


def _field(
    predictive: Predictive,
    basis: BasisFunctions,
    terms: Terms,
    covariance: Covariance,
    posterior: Posterior | None,
) -> Field | None:
    """Return the predictor of a fitted slice."""
    if posterior is None:
        return None
    rescaled = as_used(covariance, posterior)
    return Field(basis, terms, posterior, predictive, rescaled, basis.index.spans)


def _factorise(
    restricted: bool,
    basis: BasisFunctions,
    terms: Terms,
    sums: Sums,
    covariance: Covariance,
    posterior: Posterior | None,
) -> Solution | None:
    """Return the factorised system of a fitted slice."""
    if posterior is None:
        return None
    return solve_at(basis, terms, sums, covariance, restricted)[0]


def _draw_weights(
    seed: int, position: int, draws: range, field: Field | None, solution: Solution
) -> Draws | None:
    """Draw the errors of a fitted slice's weights."""
    return Draws.of(field, solution, seed, position, draws) if field else None


def _bind_draws(count: int, weights: Draws | None, field: Field | None) -> Maker:
    """Return the function that evaluates draws on a batch, or the number of NaN rows."""
    return partial(weights.rows, field) if weights and field else count


def _sum_predictions(batch: Batch, field: Field | None) -> Grouped:
    """Sum the predictions over each region's cells in a batch."""
    if field is None:
        return sum_unfitted(batch)
    cells = labelled_cells(batch)
    normal = field.normal(cells)
    return sum_fitted(field, cells, normal, normal.global_error_factor)
