"""Coverage by what surrounds a held-out value: the data's roughness, and their distance."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.spatial import cKDTree

from xrbk._support import Array
from xrbk.basis.geometry import Geometry
from xrbk.basis.regions import GLOBE
from xrbk.field import transforms
from xrbk.field.batch import VALUE, Batch, X, Y
from xrbk.field.sample import Sample
from xrbk.jobs.folds import Folds

COVERED = "/covered"
THIRDS = ["low", "middle", "high"]
_NEIGHBOURS = 8


@dataclass(frozen=True, eq=False)
class Nearest:
    """For each held-out value, its nearest training values so far."""

    lots: Array  # which name the held-out values
    distance: Array
    value: Array

    @classmethod
    def of(cls, folds: Folds, batch: Batch, sample: Sample) -> Nearest:
        held, geometry = sample.batch, GLOBE.geometry if folds.spherical else Geometry()
        batch = batch.subset(batch.usable)
        points, fold = geometry.points(batch[X], batch[Y]), folds.of_rows(batch)
        distance, value = np.full((2, held.size, _NEIGHBOURS), np.inf)
        for each in range(folds.count):
            own, training = folds.of_rows(held) == each, fold != each
            if own.any() and training.any():
                tree = cKDTree(points[training], balanced_tree=False)
                distance[own], at = tree.query(
                    geometry.points(held[X][own], held[Y][own]), _NEIGHBOURS
                )
                value[own] = np.append(batch[VALUE][training], np.inf)[at]
        return cls(sample.lots, distance, value)

    def __add__(self, other: Nearest) -> Nearest:
        distance, value = (
            np.hstack([self.distance, other.distance]),
            np.hstack([self.value, other.value]),
        )
        order = np.lexsort((value, distance))[:, :_NEIGHBOURS]
        return Nearest(
            self.lots, *(np.take_along_axis(each, order, 1) for each in (distance, value))
        )


def coverage_by_thirds(
    nearest: Sequence[Nearest], scored: Sequence[Sample], transform: str | None
) -> dict[str, tuple[str, list[float]]]:
    """Roughness is the spread of the nearest training values. The samples match by their lots."""
    columns, out = [], {}
    for near, own in zip(nearest, scored, strict=True):
        lots, at, among_scored = np.intersect1d(near.lots, own.lots, return_indices=True)
        spread = np.ma.masked_invalid(transforms.forward(transform, near.value[at])).std(axis=1)
        columns.append(
            [lots, own.batch[COVERED][among_scored], spread.filled(0), near.distance[at, 0]]
        )
    lots, covered, roughness, distance = np.hstack(columns)
    for name, key in (("roughness", roughness), ("distance", distance)):
        thirds = np.array_split(covered[np.lexsort((lots, key))], 3)
        out[f"coverage_by_{name}"] = (
            "third",
            [part.mean() if len(part) else np.nan for part in thirds],
        )
    return out
