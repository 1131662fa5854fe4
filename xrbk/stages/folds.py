"""The folds of a cross-validation."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from xrbk._support import Array, positive, whole
from xrbk.basis.regions import GLOBE
from xrbk.blocks.source import Source
from xrbk.field.batch import FOLD, Batch, X, Y
from xrbk.field.sample import lottery
from xrbk.io.variables import numeric
from xrbk.stages.s1_read import Observations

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
        return cls(len(labels), variable=folds, labels=tuple(labels))

    def source(self, observations: Observations) -> Source:
        if self.variable is None:
            return observations.source
        return observations.reading_also(
            {FOLD: numeric(observations.data, self.variable, "folds=")}
        )

    def of_rows(self, batch: Batch) -> Array:
        if self.labels:
            fold = np.searchsorted(self.labels, batch[FOLD])
        else:
            # Repeats at one place share a fold, or each would give the others away.
            place: Any = batch[X], batch[Y]
            place = GLOBE.geometry.embed(*place) if self.spherical else place
            if self.block:
                place = [np.floor(axis / self.block) for axis in place]
            fold = (lottery(*place, seed=self.seed) * self.count).astype(int)
        return fold

    def split(self, batch: Batch) -> list[Batch]:
        fold = self.of_rows(batch)
        return [batch.subset(batch.usable & (fold == each)) for each in range(self.count)]
