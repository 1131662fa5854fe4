"""This module splits a cross-validation's coverage by what surrounds each held-out value.

Intervals may cover 95% overall, and yet be too narrow on rough ground or far from the data. So a
sample of the held-out values is sorted into thirds by each of two measures:

    roughness    the standard deviation of the nearest few training values
    distance     that to the nearest training value

A sampled value is named by its *lot*, a hash of its place and value. The neighbours and the
outcomes come from separate samples, which are matched by those lots.
"""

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

COVERED = "/covered"  # the role of an array that is 1 where the 95% interval held the value, else 0
THIRDS = ["low", "middle", "high"]
_NEIGHBOURS = 8  # set by judgement


@dataclass(frozen=True, eq=False)
class Nearest:
    """These are each sampled value's nearest training values, in the batches added so far."""

    lots: Array  # (sampled,)
    distance: Array  # (sampled, neighbour), ascending. It is infinite where there are too few.
    value: Array  # likewise

    @classmethod
    def of(cls, folds: Folds, batch: Batch, sample: Sample) -> Nearest:
        """Find each sampled value's neighbours among a batch's rows of the other folds."""
        geometry = GLOBE.geometry if folds.spherical else Geometry()
        sampled = sample.batch
        fold_of_sampled = folds.of_rows(sampled)
        batch = batch.subset(batch.usable)
        points = geometry.points(batch[X], batch[Y])
        fold_of_row = folds.of_rows(batch)
        distance = np.full((sampled.size, _NEIGHBOURS), np.inf)
        value = np.full((sampled.size, _NEIGHBOURS), np.inf)
        for fold in range(folds.count):
            is_held_out = fold_of_sampled == fold
            is_training = fold_of_row != fold
            if not (is_held_out.any() and is_training.any()):
                continue
            tree = cKDTree(points[is_training], balanced_tree=False)
            held_out_points = geometry.points(sampled[X][is_held_out], sampled[Y][is_held_out])
            distance[is_held_out], neighbours = tree.query(held_out_points, _NEIGHBOURS)
            # The tree gives a missing neighbour the index that is one past the last.
            value[is_held_out] = np.append(batch[VALUE][is_training], np.inf)[neighbours]
        return cls(sample.lots, distance, value)

    def __add__(self, other: Nearest) -> Nearest:
        """Keep the nearest of both. Ties go by value, so that the chunks' order does not matter."""
        distance = np.hstack([self.distance, other.distance])
        value = np.hstack([self.value, other.value])
        nearest = np.lexsort((value, distance))[:, :_NEIGHBOURS]
        return Nearest(
            self.lots,
            np.take_along_axis(distance, nearest, 1),
            np.take_along_axis(value, nearest, 1),
        )


def coverage_by_thirds(
    nearest: Sequence[Nearest], outcomes: Sequence[Sample], transform: str | None
) -> dict[str, tuple[str, list[float]]]:
    """Return the variables of coverage along ``third``, from the samples of some slices."""
    tables = [
        _matched_by_lot(slice_nearest, slice_outcomes, transform)
        for slice_nearest, slice_outcomes in zip(nearest, outcomes, strict=True)
    ]
    lots, covered, roughness, distance = np.hstack(tables)
    variables = {}
    for name, measure in (("roughness", roughness), ("distance", distance)):
        order = np.lexsort((lots, measure))  # the lots break ties at random
        thirds = np.array_split(covered[order], len(THIRDS))
        coverage = [third.mean() if len(third) else np.nan for third in thirds]
        variables[f"coverage_by_{name}"] = ("third", coverage)
    return variables


def _matched_by_lot(nearest: Nearest, outcomes: Sample, transform: str | None) -> Array:
    """Return four rows over the values in both samples: lot, covered, roughness and distance."""
    lots, in_nearest, in_outcomes = np.intersect1d(nearest.lots, outcomes.lots, return_indices=True)
    covered = outcomes.batch[COVERED][in_outcomes]
    neighbours = np.ma.masked_invalid(transforms.forward(transform, nearest.value[in_nearest]))
    roughness = neighbours.std(axis=1).filled(0)
    distance = nearest.distance[in_nearest, 0]
    return np.array([lots, covered, roughness, distance])
