"""The folds of a cross-validation."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import dask.array as da
import numpy as np

from xrbk._support import Array, positive, whole
from xrbk.basis.regions import GLOBE
from xrbk.blocks.graph import Graph
from xrbk.blocks.source import Source
from xrbk.chain.observations import Observations
from xrbk.field.batch import FOLD, VALUE, Batch, X, Y
from xrbk.field.sample import lottery
from xrbk.io.reading.variables import numeric

_MOST_FOLDS = 100


@dataclass(frozen=True)
class Folds:
    """Gives each observation a fold, whatever the chunks and the row order."""

    count: int
    spherical: bool = False
    block: float | None = None
    seed: int = 0
    variable: str | None = None
    labels: tuple[float, ...] = ()

    @classmethod
    def of(
        cls, observations: Observations, folds: int | str, block: float | None, seed: int
    ) -> Folds:
        if observations.slices.count > 1 and not observations.spec.time:
            raise ValueError(
                f"Validation takes one field, and {observations.spec.name!r} has slices along "
                f"{observations.slices.dims}. Select one, stack them to pool, or pass time=."
            )
        whole("seed", seed, 0)
        if block is not None:
            positive("block", block)
        if not isinstance(folds, str):
            whole("folds", folds, 2, _MOST_FOLDS)
            return cls(folds, observations.spec.spherical, block, seed)
        if block is not None:
            raise ValueError("block= makes its own folds. Give folds= as a number with it.")
        labels = np.asarray(np.unique(numeric(observations.data, folds, "folds=").data), float)
        labels = labels[np.isfinite(labels)]
        whole(f"The number of labels in {folds!r}, given as folds", len(labels), 2, _MOST_FOLDS)
        return cls(len(labels), observations.spec.spherical, variable=folds, labels=tuple(labels))

    def source(self, observations: Observations) -> Source:
        if self.variable is None:
            return observations.source
        return observations.source_with(
            {FOLD: numeric(observations.data, self.variable, "folds=")}
        )

    def of_slice(self, position: int) -> Folds:
        """Blocks change from slice to slice, as clouds do. Without them a place keeps its fold."""
        return replace(self, seed=self.seed + position * bool(self.block))

    def hiding(self, source: Source, fold: int) -> da.Array:
        """Two lazy rows: the values without a fold, and one in that fold but NaN elsewhere."""
        graph = Graph()
        makers = [
            [graph.share(partial(_hide, self.of_slice(at), fold))] for at in range(source.count)
        ]
        return source.map(graph, makers, (2,), "float64")

    def of_rows(self, batch: Batch) -> Array:
        if self.labels:
            fold = np.searchsorted(self.labels, batch[FOLD])
        else:
            # Repeats at one place share a fold, or each would give the others away.
            place: Sequence[Array] = batch[X], batch[Y]
            place = GLOBE.geometry.embed(*place) if self.spherical else place
            if self.block:
                place = [np.floor(axis / self.block) for axis in place]
            fold = (lottery(*place, seed=self.seed) * self.count).astype(int)
        return fold

    def split(self, batch: Batch) -> list[Batch]:
        fold = self.of_rows(batch)
        return [batch.subset(batch.usable & (fold == each)) for each in range(self.count)]


def _hide(folds: Folds, fold: int, batch: Batch) -> list[Array]:
    """The values without a fold, and NaN but for that fold."""
    hidden = folds.of_rows(batch) == fold
    return [np.where(hidden, np.nan, batch[VALUE]), np.where(hidden, 1.0, np.nan)]
