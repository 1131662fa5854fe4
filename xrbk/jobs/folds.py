"""This module gives each observation its fold in a cross-validation.

A fold comes from a variable that the caller names, or else from a hash of the observation's place.
With ``block=``, the hash is of the square that the place lies in, so whole squares are held out.
Either way a batch can tell its rows' folds alone, whatever the chunks and the order of the rows.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import dask.array as da
import numpy as np

from xrbk._support import Array, positive, whole
from xrbk.basis.regions import GLOBE
from xrbk.blocks.graph import Graph
from xrbk.blocks.source import Source
from xrbk.chain.observations import Observations
from xrbk.field.batch import FOLD, VALUE, Batch, X, Y
from xrbk.field.sample import hashed_uniform
from xrbk.io.reading.variables import numeric

_MOST_FOLDS = 100  # each holds sums of its own in memory. Set by judgement.


class HoldOut(NamedTuple):
    """These are the data with one fold held out, over (*the slices' dims, *the spatial dims)."""

    training: da.Array  # the values, with NaN in that fold
    held_out: da.Array  # one in that fold, and NaN elsewhere


@dataclass(frozen=True)
class Folds:
    """This is the rule that assigns folds, which are numbered from zero."""

    count: int
    spherical: bool = False
    block: float | None = None  # the side of a square, or on the sphere of a cube in km
    seed: int = 0
    variable: str | None = None  # the name of one that holds the folds
    labels: tuple[float, ...] = ()  # its distinct values, ascending

    @classmethod
    def of(
        cls, observations: Observations, folds: int | str, block: float | None, seed: int
    ) -> Folds:
        """Check the options ``folds=``, ``block=`` and ``seed=``, and return their rule."""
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
        variable = numeric(observations.data, folds, "folds=")
        labels = np.asarray(np.unique(variable.data), float)
        labels = labels[np.isfinite(labels)]
        whole(f"The number of labels in {folds!r}, given as folds", len(labels), 2, _MOST_FOLDS)
        return cls(len(labels), observations.spec.spherical, variable=folds, labels=tuple(labels))

    def source(self, observations: Observations) -> Source:
        """Return the observations' arrays, with any variable that holds the folds."""
        if self.variable is None:
            return observations.source
        variable = numeric(observations.data, self.variable, "folds=")
        return observations.source_with({FOLD: variable})

    def of_slice(self, position: int) -> Folds:
        """Return the rule for one slice.

        Blocks change from slice to slice, as clouds do. Without them, a place keeps its fold.
        """
        return replace(self, seed=self.seed + position) if self.block else self

    def hold_out(self, source: Source, fold: int) -> HoldOut:
        """Return the source's values with one fold held out, lazily."""
        graph = Graph()
        functions_by_slice = [
            [graph.share(partial(_hold_out, self.of_slice(position), fold))]
            for position in range(source.count)
        ]
        training, held_out = source.map(graph, functions_by_slice, (2,), "float64")
        return HoldOut(training, held_out)

    def of_rows(self, batch: Batch) -> Array:
        """Return the fold of each of a batch's rows."""
        if self.labels:
            return np.searchsorted(self.labels, batch[FOLD])
        # Repeats at one place share a fold, or each would give the others away.
        coordinates: Sequence[Array] = (batch[X], batch[Y])
        if self.spherical:
            coordinates = GLOBE.geometry.embed(*coordinates)
        if self.block:
            coordinates = [np.floor(coordinate / self.block) for coordinate in coordinates]
        uniform = hashed_uniform(*coordinates, seed=self.seed)
        return (uniform * self.count).astype(int)

    def split(self, batch: Batch) -> list[Batch]:
        """Return a batch's usable rows, fold by fold."""
        fold_of_row = self.of_rows(batch)
        return [batch.subset(batch.usable & (fold_of_row == fold)) for fold in range(self.count)]


def _hold_out(folds: Folds, fold: int, batch: Batch) -> list[Array]:
    """Return a batch's part of the two arrays of a `HoldOut`."""
    in_fold = folds.of_rows(batch) == fold
    return [np.where(in_fold, np.nan, batch[VALUE]), np.where(in_fold, 1.0, np.nan)]
