"""This module gives draws and regional means to the answers whose predictors have loadings."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import dask.array as da
import numpy as np
from numpy.typing import DTypeLike

from xrbk.blocks.graph import Graph
from xrbk.blocks.source import Source
from xrbk.chain.answers import Answers
from xrbk.field.loadings import RegionSums, draw_rows
from xrbk.field.regions import RegionalMeans
from xrbk.field.transforms import Predictive


@dataclass(frozen=True, eq=False)
class LoadedAnswers(Answers):
    """These answers can make a `LoadedPredictor` for each chunk. See `field.loadings`."""

    predictive: Predictive
    with_loadings: bool  # the predictors are to be of that kind, which may cost more

    def draws(self, count: int, seed: int, dtype: DTypeLike) -> da.Array:
        draw = partial(draw_rows, self.predictive, seed, count)
        key = repr(("draws", seed, count, self.predictive))
        return replace(self, with_loadings=True).map(self.query.source(), [draw], count, key, dtype)

    def means(self, cells: Source, joint: bool, label: str | None) -> RegionalMeans:
        graph = Graph()
        prepared = self.prepared(cells)
        sum_batch = partial(RegionSums.of, self.predictive, joint)
        by_slice = replace(self, with_loadings=True).predictors(graph, cells)
        tasks = []
        for position, predictors in enumerate(by_slice):
            sums = graph.total(prepared.scan_with(graph, sum_batch, position, predictors))
            tasks.append(graph.add("xrbk-average", partial(RegionSums.means, joint=joint), sums))
        return RegionalMeans(*map(np.array, zip(*graph.run(tasks, label), strict=True)))
