"""This module is the interface through which a fit answers at a target: maps, draws and means.

All of it builds dask tasks, and none reads a value until the result is computed. The central idea
is the `Predictor`, an object that lives inside a task and gives the kriging mean and variance of
one slice at a batch of places. A component says how its predictors are made, and `Answers.map`
pairs them with the target's chunks.

Lazy results have the shape (row, *the slices' dims, *the target's spatial dims).
"""

from __future__ import annotations

import itertools
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import ClassVar

import dask.array as da
import numpy as np
from dask.base import tokenize
from dask.task_spec import TaskRef
from numpy.typing import DTypeLike

from xrbk._support import Array
from xrbk.blocks.graph import Graph
from xrbk.blocks.source import Maker, Source
from xrbk.chain.query import Query
from xrbk.field.batch import WANTED, Batch
from xrbk.field.outputs import Predictor, Request
from xrbk.field.regions import RegionalMeans
from xrbk.field.transforms import Predictive


@dataclass(frozen=True, eq=False)
class Answers(ABC):
    """These are a fit's answers at one target. Each ``source`` holds that target's arrays."""

    query: Query

    extra_parts: ClassVar[tuple[str, ...]] = ()  # the suffixes of the maps in `Normal.extras`

    @property
    @abstractmethod
    def token(self) -> str:
        """A name for the fit, from which dask's keys are made."""

    @property
    def level_count(self) -> int:
        """How many levels make up the map."""
        return 1

    @property
    def has_local_variance(self) -> bool:
        """Whether a local factor scales the variance."""
        return False

    @property
    def solves_slices_together(self) -> bool:
        """Whether one task gives a small part of many slices, and not a large part of one."""
        return False

    def prepared(self, source: Source) -> Source:
        """Return the source with any further arrays that the predictors read."""
        return source

    @abstractmethod
    def predictors(
        self, graph: Graph, source: Source, variance: bool = True
    ) -> list[list[TaskRef]]:
        """Return, for each slice, a task for each chunk that gives a `Predictor`, or one for all.

        A task gives None where its slice has too few observations. Without ``variance``, only the
        predictors' means will be used.
        """

    @abstractmethod
    def draws(self, count: int, seed: int, dtype: DTypeLike) -> da.Array:
        """Return lazy conditional simulations, with a row for each draw."""

    @abstractmethod
    def means(self, cells: Source, joint: bool, label: str | None) -> RegionalMeans:
        """Return the means over the regions of ``cells``, with a leading axis for the slices.

        With ``joint`` their covariance matrix is found, and otherwise only their variances.
        """

    def for_residuals(self, data: Source) -> tuple[Answers, Source]:
        """Return the answers whose predictors are `Field`s, and the values that those fitted."""
        return self, data

    def layout(self, request: Request) -> dict[str, int | None]:
        """Return each map's suffix, with its number of rows if it has a dim of its own."""
        layout = request.layout(self.level_count, self.has_local_variance)
        if request.parts:
            layout |= dict.fromkeys(self.extra_parts)
        return layout

    def maps(self, request: Request, predictive: Predictive, dtype: DTypeLike) -> da.Array:
        """Return the requested maps lazily, as rows in the order of `layout`."""
        row_count = sum(size or 1 for size in self.layout(request).values())
        make_rows = partial(request.rows, predictive, self.has_local_variance)
        return self.map(
            self.query.source(),
            [make_rows],
            row_count,
            repr((request, predictive)),
            dtype,
            variance=request.needs_variance(predictive),
        )

    def map(
        self,
        source: Source,
        functions: Sequence[Callable[..., list[Array]]],
        row_count: int,
        key: str,
        dtype: DTypeLike = "float64",
        variance: bool = True,
    ) -> da.Array:
        """Return, lazily, the rows that ``function(predictor, batch)`` gives all over a source.

        There is a function for each slice, or one for all. The ``key`` must tell these functions
        from any others, since dask's keys are made from it.
        """
        prepared = self.prepared(source)
        graph = Graph(tokenize(self.token, key, prepared.token, np.dtype(dtype).name))
        by_slice = self.predictors(graph, source, variance)
        makers = []
        for function, predictors in zip(itertools.cycle(functions), by_slice):
            bind = partial(_bind_predictor, function, row_count)
            makers.append([graph.add("xrbk-maker", bind, predictor) for predictor in predictors])
        return prepared.map(graph, makers, (row_count,), dtype)


def _bind_predictor(
    function: Callable[..., list[Array]], row_count: int, predictor: Predictor | None
) -> Maker:
    """Return the function of a batch alone, or the number of NaN rows for an unfitted slice."""
    if predictor is None:
        return row_count
    return partial(_rows_where_wanted, partial(function, predictor), row_count)


def _rows_where_wanted(
    function: Callable[[Batch], list[Array]], row_count: int, batch: Batch
) -> list[Array]:
    """Return a function's rows for a batch, or NaN at once if none of its cells is wanted."""
    if WANTED in batch and np.isnan(batch.arrays[WANTED]).all():
        return [np.broadcast_to(np.nan, batch.shape)] * row_count
    return function(batch)
