"""This module gives draws and regional means, for errors that are sums of independent normals.

    error at target i = Σ_k A_ik n_k

The n_k are standard normals on the nodes of a few lattices, and the sparse A holds the *loadings*.
A normal is a hash of the seed and of its lattice and node, so a draw is the same for any chunks.

With a_i the area of each target in a region, its total has the error variance Σ_k (Σ_i a_i A_ik)².
The inner sums add over batches. A node that no other batch can reach is *closed*, and its sum is
squared at once, so that only the nodes along the batches' edges are held.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np
import scipy.sparse as sp
from scipy.special import ndtri

from xrbk._support import Array
from xrbk.field.batch import AREA, REGION, Batch
from xrbk.field.outputs import Normal
from xrbk.field.regions import RegionalMeans, require_areas, require_regions
from xrbk.field.sample import hashed_uniform
from xrbk.field.transforms import Predictive

_INDEX_BITS = 27  # of a node's row, and of its column, within its key


class Loadings(NamedTuple):
    """These are some targets' loadings on the nodes of one lattice."""

    lattice: int  # its number, below 512
    targets: Array  # their indices in the batch
    matrix: sp.csr_array  # (target, node)
    rows: Array  # of each node
    columns: Array
    is_closed: Array  # for each node


class Stream(NamedTuple):
    """A stream is one set of all the normals. A slice's error may mix several, to last in time."""

    name: tuple[int, ...]
    weight: float  # their squares add to one


class LoadedPredictor(Protocol):
    """This is a predictor of one slice that also knows how its errors go together."""

    @property
    def streams(self) -> Sequence[Stream]:
        """The streams of this slice."""

    def loaded(self, batch: Batch) -> tuple[Normal, Iterable[Loadings]]:
        """Return the prediction at a batch of targets, and the loadings of its errors."""


def draw_rows(
    predictive: Predictive, seed: int, count: int, predictor: LoadedPredictor, batch: Batch
) -> list[Array]:
    """Return so many draws at a batch of targets, on the data's scale."""
    normal, lattices = predictor.loaded(batch)
    draws = np.tile(normal.mean, (count, 1))
    for loadings in lattices:
        for number, draw in enumerate(draws):
            normals = np.zeros(len(loadings.rows))
            for stream in predictor.streams:
                entropy = np.random.SeedSequence([seed, number, loadings.lattice, *stream.name])
                key = int(entropy.generate_state(1, np.uint64)[0])
                uniform = hashed_uniform(loadings.rows, loadings.columns, seed=key)
                normals += stream.weight * ndtri(uniform)
            draw[loadings.targets] += loadings.matrix @ normals
    return [predictive.value(draw) for draw in draws]


@dataclass(frozen=True, eq=False)
class RegionSums:
    """These are the sums over some cells of each region. Those of two batches merge with ``+``."""

    labels: list[Array]  # for each batch, the regions that it has
    # For each batch, as (region, 4): the area, its covered part, the total, and the closed
    # variance.
    totals: list[Array]
    open_sums: list[tuple[Array, Array, Array]]  # each the regions' labels, nodes' keys and Σ a A

    def __add__(self, other: RegionSums) -> RegionSums:
        return RegionSums(
            self.labels + other.labels, self.totals + other.totals, self.open_sums + other.open_sums
        )

    @classmethod
    def of(
        cls, predictive: Predictive, joint: bool, batch: Batch, predictor: LoadedPredictor | None
    ) -> RegionSums:
        """Sum a batch of cells. With ``joint`` no node is closed, as regions may share it."""
        require_areas(batch)
        is_labelled = np.isfinite(batch[REGION]) & (batch[AREA] > 0)
        labels = np.unique(batch[REGION][is_labelled])
        totals = np.zeros((len(labels), 4))
        if not len(labels):
            return cls([labels], [totals], [])
        regions = np.minimum(np.searchsorted(labels, batch[REGION]), len(labels) - 1)
        area = np.where(is_labelled, batch[AREA], 0)
        totals[:, 0] = np.bincount(regions, area, len(labels))
        if predictor is None:
            return cls([labels], [totals], [])

        normal, lattices = predictor.loaded(batch)
        mean, _ = predictive.moments(normal.mean, normal.se)
        area = np.where(np.isfinite(mean), area, 0)
        totals[:, 1] = np.bincount(regions, area, len(labels))
        totals[:, 2] = np.bincount(regions, area * np.nan_to_num(mean), len(labels))
        open_sums = []
        for loadings in lattices:
            count = len(loadings.targets)
            by_target = (area[loadings.targets], regions[loadings.targets], np.arange(count + 1))
            weights = sp.csc_array(by_target, shape=(len(labels), count)).tocsr()
            sums = (weights @ loadings.matrix).tocoo()
            is_closed = loadings.is_closed[sums.col] & (not joint)
            totals[:, 3] += np.bincount(sums.row, is_closed * sums.data**2, len(labels))
            nodes = sums.col[~is_closed]
            keys = (loadings.lattice << _INDEX_BITS | loadings.rows[nodes]) << _INDEX_BITS
            open_sums.append(
                (
                    labels[sums.row[~is_closed]],
                    keys | loadings.columns[nodes],
                    sums.data[~is_closed],
                )
            )
        return cls([labels], [totals], open_sums)

    def means(self, joint: bool) -> RegionalMeans:
        """Return the regions' means, with their variances or, if ``joint``, their covariances."""
        labels, regions = np.unique(np.concatenate(self.labels), return_inverse=True)
        require_regions(len(labels), joint)
        totals = np.zeros((len(labels), 4))
        np.add.at(totals, regions, np.vstack(self.totals))
        area, covered_area, total, closed_variance = totals.T

        sums = sp.csr_array((len(labels), 1))
        if self.open_sums:
            open_labels, keys, values = map(np.concatenate, zip(*self.open_sums, strict=True))
            _, nodes = np.unique(keys, return_inverse=True)
            entries = (values, (np.searchsorted(labels, open_labels), nodes))
            sums = sp.csr_array(entries, shape=(len(labels), nodes.max(initial=0) + 1))
        with np.errstate(divide="ignore"):
            per_area = np.where(covered_area > 0, 1 / covered_area, np.nan)
        if joint:
            spread = (sums @ sums.T).toarray() * np.outer(per_area, per_area)
        else:
            spread = (closed_variance + sums.multiply(sums).sum(axis=1)) * per_area**2
        return RegionalMeans(labels, covered_area / area, total * per_area, spread)


def numbered_nodes(rows: Array, columns: Array) -> tuple[Array, Array, Array]:
    """Give some nodes numbers. Return those in the same shape, and each number's row and column."""
    first_row = rows.min()
    first_column = columns.min()
    across = columns.max() - first_column + 1
    numbers = (rows - first_row) * across + (columns - first_column)
    nodes = (
        np.arange((rows.max() - first_row + 1) * across) if numbers.max() < numbers.size else None
    )
    if nodes is None:  # they are too scattered to number their whole bounding box
        nodes, inverse = np.unique(numbers, return_inverse=True)
        numbers = inverse.reshape(numbers.shape)
    return numbers, nodes // across + first_row, nodes % across + first_column
