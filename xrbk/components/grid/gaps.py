"""This module is the grid model where only the gaps of exact pixels are wanted, as in ``fill``.

It has the same solve as `pixels`, but answers straight from that, with nothing interpolated.
"""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import partial

import dask.array as da
import numpy as np
from dask.task_spec import TaskRef
from numpy.typing import DTypeLike

from xrbk._support import Array, Attrs
from xrbk.blocks.graph import Graph
from xrbk.blocks.source import Source
from xrbk.chain.answers import Answers
from xrbk.chain.fit import Component, Fit, Purpose, Rows, SliceCounts
from xrbk.chain.grid_parameters import GridParameters
from xrbk.chain.observations import Observations
from xrbk.chain.query import Query
from xrbk.chain.settings import Settings
from xrbk.components.grid.groups import joined_attrs
from xrbk.components.grid.rasters import Filled, fill_rasters
from xrbk.components.grid.rehearsing import CANDIDATES
from xrbk.components.grid.rehearsing_stacks import Verdicts
from xrbk.components.grid.stacks import fill_stacks
from xrbk.field.batch import Batch
from xrbk.field.outputs import Normal, Request
from xrbk.field.regions import RegionalMeans
from xrbk.field.transforms import Predictive
from xrbk.io.reading.aligning import Slices
from xrbk.io.saved.container import Writer

_MEAN = "/mean"
_STANDARD_ERROR = "/se"
_ONLY_GAPS = "The fit of a grid's own gaps lasts for one call, and cannot {}."


def fill_gaps(
    observations: Observations, settings: Settings, purpose: Purpose
) -> tuple[FilledGaps, SliceCounts]:
    """Survey and rehearse now, and return the component with the counts of the observations."""
    filled = planes_in_gaps(observations, settings, purpose)
    dims = (*observations.slices.dims, *observations.dims)
    attrs = rehearsal_attrs(filled.parameters)
    return FilledGaps(filled.planes, dims, attrs, bool(observations.spec.time)), filled.counts


def planes_in_gaps(
    observations: Observations,
    settings: Settings,
    purpose: Purpose = Purpose(),  # noqa: B008
    for_model: bool = False,
) -> Filled:
    """Fill each slice by itself or, with ``time=``, from the other dates too."""
    fill = fill_stacks if observations.spec.time else fill_rasters
    return fill(observations, settings, purpose, for_model)


def rehearsal_attrs(parameters: GridParameters) -> Attrs:
    """Return the attributes that say what a rehearsal chose and measured."""
    if parameters.points:
        return parameters.points.attrs()
    if parameters.kind == "stack":
        by_group = [verdicts.attrs() for verdicts in Verdicts.of(parameters)]
    else:
        by_group = [verdict.attrs(CANDIDATES) for verdict in parameters.verdicts]
    return {**joined_attrs(by_group), "rehearsal_beyond": parameters.share_beyond}


@dataclass(frozen=True, eq=False)
class FilledGaps(Component):
    """This component holds the lazy mean and standard error at the gaps of an even grid."""

    planes: da.Array  # (2, *dims): the mean and the standard error, on the transformed scale
    dims: tuple[Hashable, ...]
    rehearsal: Attrs  # what the rehearsal chose and measured
    along_time: bool

    name = "pyramid"

    @property
    def token(self) -> str:
        return self.planes.name

    def answers(self, fit: Fit, query: Query) -> Answers:
        return _GapAnswers(query, self)

    def options(self) -> Attrs:
        return {"detail": "pyramid"}

    def attrs(self) -> Attrs:
        return self.rehearsal

    def describe(self, fit: Fit) -> Rows:
        return [("pyramid", "fills the gaps of the data's own grid")]

    def take(self, positions: Sequence[int], slices: Slices) -> FilledGaps:
        raise ValueError(_ONLY_GAPS.format("select slices"))

    def save(self, writer: Writer, fit: Fit) -> None:
        raise ValueError(_ONLY_GAPS.format("be saved"))


@dataclass(frozen=True, eq=False)
class _GapAnswers(Answers):
    """These are the pyramid's answers, where the target is the data's own grid."""

    grid: FilledGaps

    @property
    def token(self) -> str:
        return self.grid.token

    @property
    def solves_slices_together(self) -> bool:
        return self.grid.along_time

    @property
    def _planes(self) -> da.Array:
        """The mean and the standard error, in the target's order of dims."""
        target = self.query.target
        axes = [1 + self.grid.dims.index(dim) for dim in (*target.slices.dims, *target.dims)]
        return self.grid.planes.transpose(0, *axes)

    def maps(self, request: Request, predictive: Predictive, dtype: DTypeLike) -> da.Array:
        if request != Request():
            return super().maps(request, predictive, dtype)
        # The planes are the maps already, but for a transform or bounds.
        planes = self._planes
        if not predictive.normal:
            planes = planes.map_blocks(partial(_moments, predictive), dtype=float)
        return planes.astype(dtype)

    def prepared(self, source: Source) -> Source:
        mean, standard_error = self._planes
        return source.plus({_MEAN: mean, _STANDARD_ERROR: standard_error})

    def predictors(
        self, graph: Graph, source: Source, variance: bool = True
    ) -> list[list[TaskRef]]:
        return [[graph.share(_FromPlanes())]] * source.count

    def draws(self, count: int, seed: int, dtype: DTypeLike) -> da.Array:
        raise ValueError(_ONLY_GAPS.format("simulate"))

    def means(self, cells: Source, joint: bool, label: str | None) -> RegionalMeans:
        raise ValueError(_ONLY_GAPS.format("average"))


class _FromPlanes:
    """This predictor reads the mean and the standard error that the batch brings with it."""

    def mean(self, batch: Batch) -> Array:
        return batch[_MEAN]

    def normal(self, batch: Batch, parts: bool = False) -> Normal:
        variance = batch[_STANDARD_ERROR] ** 2
        return Normal(batch[_MEAN], variance, 0.0, 1.0, np.empty((0, batch.size)), variance)


def _moments(predictive: Predictive, planes: Array) -> Array:
    """Return the mean and standard deviation in the data's units, from those of the normal."""
    return np.array(predictive.moments(*planes))
