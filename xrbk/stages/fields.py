"""The tasks that give a fit's fields, with the tiles that each chunk of a target needs."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

from dask.task_spec import TaskRef

from xrbk._support import logger
from xrbk.basis.charts import Atlas
from xrbk.basis.functions import BasisFunctions
from xrbk.blocks.graph import Graph
from xrbk.blocks.source import Source
from xrbk.field.batch import VALUE, WANTED, X, Y
from xrbk.field.cascade import Patches
from xrbk.field.covariance import Covariance
from xrbk.field.likelihood import Solution
from xrbk.field.outputs import Field, kept_levels
from xrbk.field.posterior import Posterior
from xrbk.field.solving import as_used, solve_at
from xrbk.field.sums import Sums
from xrbk.field.terms import Terms
from xrbk.field.transforms import Predictive
from xrbk.io.records import Fit
from xrbk.stages.tiles import Footprint, Needed, TileTasks


def global_field(fit: Fit, graph: Graph, position: int, tiled: bool = False) -> TaskRef:
    """One slice's `Field` without any patches, or None if it has too few observations."""
    make = partial(
        _field, fit.predictive, fit.detail.atlas if fit.detail else None, tiled or bool(fit.detail)
    )
    inputs = (
        fit.basis,
        fit.spec.terms,
        fit.estimation.covariance(position),
        fit.posteriors.items[position],
    )
    return graph.add("xrbk-field", make, *map(graph.share, inputs))


def solution(fit: Fit, graph: Graph, position: int) -> TaskRef:
    """One slice factorised again: a fit keeps the selected inverse, but not the large factor."""
    sums, posterior = fit.reduction.sums.items[position], fit.posteriors.items[position]
    inputs = fit.basis, fit.spec.terms, sums, fit.estimation.covariance(position), posterior
    return graph.add(
        "xrbk-factor", partial(_solution, fit.estimation.restricted), *map(graph.share, inputs)
    )


class SliceTasks:
    """One slice's field for each chunk of a target. Without tiles, one field serves them all."""

    def __init__(
        self, fit: Fit, graph: Graph, position: int, needed: Sequence[Needed], variance: bool = True
    ) -> None:
        self.field, self.needed = global_field(fit, graph, position), needed
        self.by_chunk, self.tiles = [self.field], None
        if fit.detail:
            stages = fit.estimation.covariance(position).stages
            self.tiles = TileTasks(graph, self.field, fit.detail, position, stages)
            patches = self.tiles.patches(self.all_needed, variance)
            logger.info("The target needs %d tiles of the last stage.", len(patches[-1]))
            self.by_chunk = [
                graph.add(
                    "xrbk-field", _with_patches, self.field, self.tiles.gathered(patches, own)
                )
                for own in needed
            ]

    @property
    def all_needed(self) -> Needed:
        return [set().union(*tiles) for tiles in zip(*self.needed, strict=True)]


def makers_of(
    fit: Fit,
    graph: Graph,
    target: Source,
    make: Callable[[Field | None], Any],
    variance: bool = True,
) -> list[list[TaskRef]]:
    """``make(field)`` for each slice and chunk, as `Source.map` takes them."""
    return [
        [
            graph.add("xrbk-maker", make, field)
            for field in SliceTasks(fit, graph, at, needed, variance).by_chunk
        ]
        for at, needed in enumerate(needed_tiles(fit, target))
    ]


def needed_tiles(fit: Fit, target: Source) -> list[list[Needed]]:
    """For each slice and each chunk of the target. With tiles, this reads its coordinates."""
    if not fit.detail:
        return [[]] * fit.slices.count
    target = target.only(X, Y, WANTED, VALUE)
    spacings = [stage.spacing for stage in fit.estimation.covariances[0].stages]
    varying = target.varies
    footprints = target.by_chunk(
        partial(Footprint.of, fit.detail.atlas, spacings, False), None if varying else [0]
    )
    needed = [[[tiles.tolist() for tiles in each.tiles] for each in own] for own in footprints]
    return [list(needed[at * varying]) for at in range(fit.slices.count)]


def _field(
    predictive: Predictive,
    atlas: Atlas | None,
    tiled: bool,
    basis: BasisFunctions,
    terms: Terms,
    covariance: Covariance,
    posterior: Posterior | None,
) -> Field | None:
    if posterior is None:
        return None
    for span in basis.index.spans[kept_levels(len(basis.levels), tiled) :]:
        posterior = posterior.without(basis.index, span)
    return Field(basis, terms, posterior, predictive, as_used(covariance, posterior).stages, atlas)


def _with_patches(field: Field | None, patches: Sequence[Patches]) -> Field | None:
    return field and replace(field, patches=patches)


def _solution(
    restricted: bool,
    basis: BasisFunctions,
    terms: Terms,
    sums: Sums,
    covariance: Covariance,
    posterior: Posterior | None,
) -> Solution | None:
    return None if posterior is None else solve_at(basis, terms, sums, covariance, restricted)[0]
