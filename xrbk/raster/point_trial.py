"""A trial of points is one window, in which some cells are hidden. See `point_rehearsal`.

Single cells, small squares, and copies of the real wide gaps are hidden, so that the hidden points
lie at all the distances from data that the nodes do. A gap that is *open* to the window's edge is
extrapolated, and a moved copy of it would not be. So every second trial widens such gaps instead.
A hidden cell is scored from its sums.

The constants here were set by judgement, on the tuning windows of benchmarks/points.py.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from xrbk._support import Array, cached
from xrbk.raster.cell_sums import CellSums, Standardising
from xrbk.raster.errors import MIN_DISTANCE
from xrbk.raster.floors import distances
from xrbk.raster.hiding import stand_in_gaps
from xrbk.raster.links import Links
from xrbk.raster.point_fill import PointWindow, distances_beside
from xrbk.raster.rehearsal import distance_class_counts

_SINGLE_SHARE = 0.06  # of the cells, are hidden one by one
_SQUARE_SHARE = 0.1  # are hidden in squares as wide as the points' own gaps
_LEAST_WIDE_SHARE = 0.02  # of the nodes must lie in wide gaps, for those to be copied
# Open gaps are widened if this share of the nodes lies so many blocks deep in them.
_LEAST_DEEP_SHARE = 0.01
_DEEP_IN_BLOCKS = 4
_MOST_RIM_SHARE = 0.3  # of the cells, are hidden by widening the open gaps
_RIM_SHRINKS_BY = 0.75
_SAMPLE_SIZE = 12_000  # hidden cells that are scored, in each window
_CLEARANCE_IN_DEPTHS = 2  # how far a hidden cell must lie from its window's cut sides


@dataclass(frozen=True, eq=False)
class PointTrial:
    """A trial is one window, of which some cells are hidden. Arrays over cells follow ``sums``."""

    sums: CellSums
    factors: Array  # on each cell's sums
    stated: Array  # the mean variance of each cell's stated errors, standardised
    standardising: Standardising
    scale: float  # the size of one standardised unit, in the data's units
    widths: Array
    barrier: Array | None
    to_sides: Array  # each node's distance from the window's cut sides
    mapped: tuple[slice, ...]  # the nodes that lie in no margin of the lattice
    block: int  # the side of a square that holds a few occupied cells
    seed: int
    reached: Array | None = None  # with time=, the nodes near the points of any step

    def _window_of(self, chosen: Array | slice) -> PointWindow:
        """Return the window with only some of its cells."""
        sums = CellSums(self.sums.records[chosen], self.sums.shape, self.sums.layer_count)
        return PointWindow(
            *sums.system(self.factors[chosen], self.standardising),
            distances_beside(sums, self.widths),
            self.widths,
            None if self.barrier is None else Links.around(self.barrier),
        )

    @cached
    def whole(self) -> PointWindow:
        return self._window_of(slice(None))

    @cached
    def training(self) -> PointWindow:
        return self._window_of(~self.is_hidden)

    @cached
    def is_field(self) -> Array:
        """The mask of the nodes whose gaps are rehearsed.

        A margin is often empty, and would pass for a gap that is to be filled. So it counts only
        beside real open gaps, as more of the same.
        """
        return self._off_barrier if self._has_open_gaps else self._is_mapped

    @cached
    def _off_barrier(self) -> Array:
        """The mask of the nodes that lie on no barrier, nor beyond what any step has reached."""
        reached = np.ones(self.sums.node_shape, bool) if self.reached is None else self.reached
        return reached if self.barrier is None else reached & ~self.barrier

    @cached
    def _is_mapped(self) -> Array:
        """The mask of those that also lie in no margin."""
        is_mapped = np.zeros_like(self._off_barrier)
        is_mapped[self.mapped] = self._off_barrier[self.mapped]
        return is_mapped if is_mapped.any() else self._off_barrier

    @cached
    def _has_open_gaps(self) -> bool:
        """Whether enough of the map lies deep in open gaps. Those between tracks are shallow."""
        open_gaps = _open_gaps(self._wide_gaps(self._is_mapped), self.mapped)
        is_deep = open_gaps & (self.whole.distance > _DEEP_IN_BLOCKS * self.block)
        return bool(is_deep[self._is_mapped].mean() > _LEAST_DEEP_SHARE)

    def _wide_gaps(self, among: Array) -> Array:
        """Return the mask of the gaps among some nodes that are wider than the points' spacing."""
        return distances((self.whole.distance > self.block) & among) <= self.block

    @cached
    def real_gap_counts(self) -> Array:
        """The `distance_class_counts` of the nodes, with all the data."""
        distance = np.maximum(self.whole.distance[self.is_field], MIN_DISTANCE)
        return distance_class_counts(np.log(distance))

    @cached
    def is_hidden(self) -> Array:
        """Whether each occupied cell is hidden."""
        rng = np.random.default_rng(self.seed)
        rows, columns = self.sums.cells
        square_count = [size // self.block + 1 for size in self.sums.shape]
        hidden = (rng.random(square_count) < _SQUARE_SHARE)[
            rows // self.block, columns // self.block
        ]
        hidden |= rng.random(len(rows)) < _SINGLE_SHARE

        wide_gaps = self._wide_gaps(self.is_field)
        if self.seed % 2 and self._has_open_gaps:
            hidden |= self._on_rim_of(_open_gaps(wide_gaps, self.mapped) & self.is_field)
        elif wide_gaps.mean() > _LEAST_WIDE_SHARE:
            hidden |= stand_in_gaps(wide_gaps, ~wide_gaps & self.is_field, rng, self.seed)[
                rows, columns
            ]
        return np.zeros_like(hidden) if hidden.all() else hidden

    def _on_rim_of(self, gaps: Array) -> Array:
        """Return whether each occupied cell is lost if these gaps become up to twice as deep."""
        depth = np.where(gaps, self.whole.distance, 0)
        width = min(float(depth.max()), max(self.sums.shape))
        while width >= 1:
            # Only what is deeper than the rim is wide gets one, so that narrow inlets stay narrow.
            on_rim = distances(depth >= width, self.widths)[self.sums.cells] < 2 * width
            if on_rim.mean() <= _MOST_RIM_SHARE:
                return on_rim
            width *= _RIM_SHRINKS_BY
        return np.zeros(len(self.sums), bool)

    @cached
    def _scorable(self) -> tuple[Array, Array]:
        """The indices of the hidden cells that are clear of the sides, and their log distances."""
        hidden = np.flatnonzero(self.is_hidden)
        centroids = [self.sums.means.row[hidden], self.sums.means.column[hidden]]
        distance = ndimage.map_coordinates(
            self.training.distance, centroids, order=1, mode="nearest"
        )
        rows, columns = self.sums.cells
        is_clear = self.to_sides[rows[hidden], columns[hidden]] >= _CLEARANCE_IN_DEPTHS * distance
        is_clear &= distance < max(self.sums.shape) ** 2  # a barrier may part it from all data
        return hidden[is_clear], np.log(np.maximum(distance[is_clear], MIN_DISTANCE))

    @cached
    def _sample(self) -> Array:
        """The positions, within `_scorable`, of a random sample."""
        count = len(self._scorable[0])
        return np.sort(np.random.default_rng(self.seed).permutation(count)[:_SAMPLE_SIZE])

    @cached
    def scored(self) -> Array:
        """The indices of the cells that are scored."""
        return self._scorable[0][self._sample]

    @property
    def log_distance(self) -> Array:
        """The log of each scored cell's distance to the cells that are not hidden."""
        return self._scorable[1][self._sample]

    @property
    def sampling_weights(self) -> Array:
        """How many hidden cells each scored one stands for."""
        return np.full(len(self.scored), len(self._scorable[0]) / max(len(self.scored), 1))

    @cached
    def _scored_sums(self) -> CellSums:
        return self.sums.subset(self.scored)

    def residuals(self, first: Array, second: Array) -> tuple[Array, Array]:
        """Return the scored cells' `CellSums.residuals`."""
        return self._scored_sums.residuals(self.standardising, first, second)

    def single_errors(self, solution: Array) -> Array:
        """Return, for each scored cell, an error that is distributed as one of its points' is."""
        mean, mean_square = self.residuals(solution, solution)
        scatter = np.sqrt(np.maximum(mean_square - mean**2, 0))
        return mean + scatter * np.random.default_rng(self.seed).standard_normal(len(mean))

    def nearest_nodes(self) -> tuple[Array, Array]:
        """Return the row and the column of the node nearest to each scored cell's centroid."""
        means = self._scored_sums.means
        return np.rint(means.row).astype(int), np.rint(means.column).astype(int)

    def point_weights(self) -> Array:
        """Return the mean weight of each scored cell's points."""
        return (self.factors * self.sums.means.weight / self.sums.counts)[self.scored]


def _open_gaps(gaps: Array, part: tuple[slice, ...]) -> Array:
    """Return the mask of the gaps that touch the edge of a part of an image."""
    labels, _ = ndimage.label(gaps)
    inner = labels[part]
    on_edge = np.concatenate([inner[:1], inner[-1:], inner[:, :1], inner[:, -1:]], axis=None)
    return gaps & np.isin(labels, np.unique(on_edge))
