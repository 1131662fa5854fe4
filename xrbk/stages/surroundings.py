"""Coverage by what surrounds a held-out value: the data's roughness, and their distance."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.spatial import cKDTree

from xrbk._support import Array
from xrbk.basis.geometry import Geometry
from xrbk.field import transforms
from xrbk.field.batch import VALUE, Batch, X, Y
from xrbk.field.sample import Sample
from xrbk.stages.folds import Folds

COVERED = "/covered"
THIRDS = ["low", "middle", "high"]
_NEIGHBOURS = 8


@dataclass(frozen=True, eq=False)
class Nearest:
    """For each held-out value, its nearest training values so far."""

    distance: Array
    value: Array

    @classmethod
    def of(cls, folds: Folds, geometry: Geometry, batch: Batch, sample: Sample) -> Nearest:
        held = sample.batch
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
        return cls(distance, value)

    def __add__(self, other: Nearest) -> Nearest:
        distance, value = (
            np.hstack([self.distance, other.distance]),
            np.hstack([self.value, other.value]),
        )
        order = np.lexsort((value, distance))[:, :_NEIGHBOURS]
        return Nearest(*(np.take_along_axis(each, order, 1) for each in (distance, value)))


def coverage_by_thirds(
    sample: Sample, nearest: Nearest, scored: Sample, transform: str | None
) -> dict[str, tuple[str, list[float]]]:
    """Roughness is the spread of the nearest training values. The samples match by their lots."""
    lots, at, among_scored = np.intersect1d(sample.lots, scored.lots, return_indices=True)
    values = np.ma.masked_invalid(transforms.forward(transform, nearest.value[at]))
    keys = {"roughness": values.std(axis=1).filled(0), "distance": nearest.distance[at, 0]}
    covered, out = scored.batch[COVERED][among_scored], {}
    for name, key in keys.items():
        thirds = np.array_split(covered[np.lexsort((lots, key))], 3)
        out[f"coverage_by_{name}"] = (
            "third",
            [part.mean() if len(part) else np.nan for part in thirds],
        )
    return out
