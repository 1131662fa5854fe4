"""The answers of a fit to cells' means: those means, refined on to a target."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import dask.array as da
import numpy as np
from dask.base import tokenize
from dask.task_spec import TaskRef
from numpy.typing import DTypeLike

from xrbk._support import Array
from xrbk.blocks.graph import Graph
from xrbk.blocks.source import Source
from xrbk.blocks.windows import gather
from xrbk.chain.answers import Answers
from xrbk.field.batch import EDGES, Batch, X, Y
from xrbk.field.outputs import Normal
from xrbk.field.regions import RegionalMeans
from xrbk.io.reading.edges import edges_of
from xrbk.raster.refining import (
    HALO,
    Axis,
    Refinement,
    Taps,
    at_points,
    axes_of,
    curvature,
    on_grid,
)

_ONLY_MAPS = (
    "With footprint='cell', a model gives maps and their errors, but not how those go together. "
    "To {}, pass basis= or max_rank= too, which fits the reduced basis model to the cells."
)


@dataclass(frozen=True, eq=False)
class RefinedAnswers(Answers):
    """Its further fields are as in `component.Cells`."""

    planes: da.Array
    edges: tuple[Array, ...]
    scalings: Array
    refinement: Refinement
    positions: tuple[int, ...]

    @property
    def token(self) -> str:
        state = self.edges, self.scalings, self.refinement, self.positions
        return tokenize(self.planes.name, state, repr(self.query.spec.terms))

    def for_residuals(self, data: Source) -> tuple[Answers, Source]:
        raise ValueError("residuals judges points, and this model's values are cells' means.")

    def prepared(self, source: Source) -> Source:
        """A pixel of a grid gets the mean over it, so it needs its edges."""
        target = self.query.target
        edges = None if target.convert else edges_of(target.data, target.frame, target.variables)
        dims = (*target.slices.dims, *target.dims)
        return source.plus({role: each.set_dims(dims).data for role, each in (edges or {}).items()})

    def predictors(
        self, graph: Graph, source: Source, variance: bool = True
    ) -> list[list[TaskRef]]:
        axes, terms = axes_of(self.edges, self.query.spec.spherical), self.query.spec.terms
        (reached,) = source.only(X, Y).by_chunk(partial(_Reached.of, axes), [0])
        boxes = [each.box(axes) for each in reached]
        return [
            [
                graph.add(
                    "xrbk-field",
                    partial(
                        _Refined.of, axes, box, self.refinement, self.scalings[at], terms.variables
                    ),
                    gather(graph, self.planes, (range(2), (at,), box[1], box[0])),
                )
                for box in boxes
            ]
            for at in self.positions
        ]

    def draws(self, count: int, seed: int, dtype: DTypeLike) -> da.Array:
        raise ValueError(_ONLY_MAPS.format("simulate"))

    def means(self, cells: Source, joint: bool, label: str | None) -> RegionalMeans:
        raise ValueError(_ONLY_MAPS.format("average"))


@dataclass(frozen=True)
class _Reached:
    """The columns and the rows of the cells that a chunk of the target lies in."""

    cells: tuple[Array, ...]

    @classmethod
    def of(cls, axes: tuple[Axis, Axis], batch: Batch) -> _Reached:
        found = (
            np.unique(a.cell(batch.arrays[r].astype(float)))
            for a, r in zip(axes, (X, Y), strict=True)
        )
        return cls(tuple(each[each >= 0] for each in found))

    def __add__(self, other: _Reached) -> _Reached:
        return _Reached(tuple(map(np.union1d, self.cells, other.cells)))

    def box(self, axes: tuple[Axis, Axis]) -> list[range]:
        """With a halo. Round the globe, it leaves out the widest stretch that is not reached."""
        found = []
        for axis, cells in zip(axes, self.cells, strict=True):
            cells = cells if len(cells) else np.zeros(1, int)
            if axis.wraps:
                cut = int(np.argmax(np.diff(cells, prepend=cells[-1] - axis.size)))
                found.append(
                    range(cells[cut] - HALO, cells[cut - 1] + axis.size * (cut > 0) + HALO + 1)
                )
            else:
                found.append(range(max(cells[0] - HALO, 0), min(cells[-1] + HALO + 1, axis.size)))
        return found


class _Refined(NamedTuple):
    """One slice's predictor, over a box of cells."""

    axes: tuple[Axis, Axis]
    box: Sequence[range]
    refinement: Refinement
    scaling: Array
    covariates: Sequence[str]
    planes: tuple[Array, Array, Array]  # the rest, its standard error and its `curvature`

    @classmethod
    def of(
        cls, axes: tuple[Axis, Axis], box: Sequence[range], refinement: Refinement, scaling: Array,
        covariates: Sequence[str], window: Array,
    ) -> _Refined:  # fmt: skip
        rest, se = window[:, 0].astype(float)
        return cls(
            axes,
            box,
            refinement,
            scaling,
            covariates,
            (rest, se, curvature(rest, refinement.floor)),
        )

    def mean(self, batch: Batch) -> Array:
        return self.normal(batch).mean

    def normal(self, batch: Batch, parts: bool = False) -> Normal:
        x, y = (batch.arrays[role] for role in (X, Y))
        gridded = EDGES[0] in batch
        own = {
            role: np.ravel(batch.arrays[role]) if gridded else batch[role]
            for role in (X, Y, *EDGES[: 4 * gridded])
        }
        (across, wide, by_column), (down, tall, by_row) = (
            self._taps(at, own[role].astype(float), [own[each] for each in ends if gridded])
            for at, (role, ends) in enumerate(((X, EDGES[:2]), (Y, EDGES[2:])))
        )
        apply, width = (
            (on_grid, np.sqrt(np.outer(tall, wide))) if gridded else (at_points, wide * tall)
        )
        rest, (unknown, rough) = (
            apply(self.planes[0], down, across),
            (apply(p, by_row, by_column) for p in self.planes[1:]),
        )
        variance = unknown**2 + (rough * self.refinement.error(width)) ** 2
        turned = gridded and np.argmax(x.shape) < np.argmax(y.shape) and min(x.size, y.size) > 1
        level, scale, *slopes = self.scaling
        rest, variance = (
            (each.T if turned else each).ravel() for each in (rest + 0 * width, variance)
        )
        mean = np.where(batch.usable, level, np.nan) + scale * rest
        for slope, name in zip(slopes, self.covariates, strict=True):
            mean += slope * batch[name]
        variance = scale**2 * variance + 0 * mean
        return Normal(mean, variance, 0.0, 1.0, scale * rest[None][: int(parts)], variance)

    def _taps(self, at: int, centres: Array, ends: Sequence[Array]) -> tuple[Taps, Array, Taps]:
        """Along one axis: the kriging's, each target's width in cells or NaN, and linear ones."""
        axis, cells = self.axes[at], self.box[at]
        middle = low = high = axis.position(centres)
        if ends:
            low, high = np.sort([axis.position(each, centres) for each in ends], axis=0)
            coarser = high - low > 1 + 1e-6
            low, high = (
                np.where(coarser, middle + half, own) for half, own in ((-0.5, low), (0.5, high))
            )
        # What lies beyond the cells is given a place inside and no width.
        inside, home = np.isfinite(middle), (cells.start + cells.stop) / 2
        width = np.where(inside, high - low, np.nan)
        turn = axis.size * (np.floor(middle) < cells.start + HALO) * axis.wraps
        low, high, middle = (np.where(inside, each + turn, home) for each in (low, high, middle))
        count = 2 * axis.size + 1 if axis.wraps else axis.size
        kriging = Taps.kriging(low, high, count, axis.wraps, self.refinement.roughness)
        linear = Taps.linear(middle, count, axis.wraps)
        kriging, linear = (
            each._replace(first=each.first - cells.start) for each in (kriging, linear)
        )
        return kriging, width, linear
