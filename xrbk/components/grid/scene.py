"""Observations on an even grid, arranged as images."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import partial

import dask.array as da
import numpy as np
from dask.task_spec import TaskRef

from xrbk._support import Array, Lazy
from xrbk.blocks.graph import Graph
from xrbk.blocks.keep import Shelf, shelved
from xrbk.blocks.windows import Box, Span, gather, spans
from xrbk.chain.observations import Observations
from xrbk.field.batch import EDGES, VALUE, X, Y
from xrbk.field.checks import require_degrees
from xrbk.field.transforms import forward
from xrbk.io.reading.grid import RegularGrid
from xrbk.raster.grain import MOST_ASPECT

_CORE, _LARGE_CORE = 1024, 2048
_HALO, _MARGIN = 48, 16
_FLOORS = 3  # between the pixels and the crown
_MOST_CROWN_CELLS = 2**22  # so that one task solves it in a few hundred megabytes
_MOST_WRAPPED_HALO = 256


@dataclass(frozen=True, eq=False)
class Scene:
    """Arrays over (*slices, y, x), of length one to broadcast, and the shape of the cells."""

    values: Lazy | Shelf
    covariates: tuple[Lazy | Shelf, ...]
    wanted: Lazy | Shelf | None  # true where a gap is to be filled
    transform: str | None
    widths: Array  # of each row's cells, over their height
    wraps: bool  # round the globe
    turned: bool  # the observations' own dims run (x, y)

    @classmethod
    def of(cls, observations: Observations, wanted: Lazy | None = None) -> Scene | None:
        """None if the places are no even grid, or its cells are too far from square."""
        source, spec, arrays = observations.source, observations.spec, observations.source.arrays
        if len(observations.dims) != 2 or source.only(X, Y).varies:
            return None
        # Cells' means are refined whatever their shape, and only their gaps need a scene.
        any_spacing = EDGES[0] in arrays
        grid = RegularGrid.of(source, 1 if spec.time else 2)
        if grid is None or (steps := grid.steps(spec.spherical, any_spacing)) is None:
            return None
        widths, turn = np.full(len(grid.y), steps[0] / steps[1]), steps[0] * len(grid.x) - 360
        if not (any_spacing or 1 / MOST_ASPECT <= widths[0] <= MOST_ASPECT):
            return None
        if spec.spherical:
            require_degrees(spec.frame.y, Y, grid.y)
            if turn > steps[0] / 2:  # some meridians come twice
                return None
            widths *= np.maximum(np.cos(np.radians(grid.y)), 1e-9)
        turned = arrays[X].shape[-2] > 1 or arrays[Y].shape[-1] > 1

        def upright(array: Lazy) -> Lazy:
            return array.swapaxes(-1, -2) if turned else array

        return cls(
            upright(arrays[VALUE]),
            tuple(upright(arrays[name]) for name in spec.terms.variables),
            None if wanted is None else upright(wanted),
            spec.terms.transform,
            widths,
            spec.spherical and abs(turn) < steps[0] / 2,
            turned,
        )

    @property
    def shape(self) -> tuple[int, int]:
        return self.values.shape[-2], self.values.shape[-1]

    @property
    def floors(self) -> int:
        """How often the pixels are halved to give the crown's cells."""
        excess = math.prod(self.shape) / _MOST_CROWN_CELLS
        return max(_FLOORS, math.ceil(math.log(excess, 4)))

    def lattice(self) -> tuple[list[Span], list[Span]]:
        """The windows' spans down and across."""
        core, block = (_CORE if self.floors <= _FLOORS + 1 else _LARGE_CORE), 2**self.floors
        halo, margin = max(_HALO, 4 * block), max(_MARGIN, block)
        down = spans(self.shape[0], core, halo, margin)
        across = spans(self.shape[1], core, halo, margin, self.wraps)
        if self.wraps and len(down) == len(across) == 1:  # no crown will see across the seam
            halo = min(self.shape[1] // 2, _MOST_WRAPPED_HALO)
            across = spans(self.shape[1], core, halo, margin, True)
        return down, across

    def read(self, graph: Graph, box: Box, after: TaskRef | None = None) -> TaskRef:
        """The task that gives the `Patch` in a box. ``after`` is as for `gather`."""
        layers = [gather(graph, each, box, after) for each in (self.values, *self.covariates)]
        wanted = None if self.wanted is None else gather(graph, self.wanted, box, after)
        make = partial(Patch.of, self.transform, self.widths[np.asarray(box[-2])])
        return graph.add("xrbk-patch", make, wanted, *layers)

    def shelved(self, label: str | None) -> Scene:
        """The scene read once, for windows that cut across its chunks."""

        def kept(array: Lazy | Shelf) -> Lazy | Shelf:
            return array if isinstance(array, Shelf) else shelved(array, label)

        wanted = None if self.wanted is None else kept(self.wanted)
        covariates = tuple(map(kept, self.covariates))
        return replace(self, values=kept(self.values), covariates=covariates, wanted=wanted)

    def as_observed(self, array: da.Array) -> da.Array:
        """An array whose last axes are (y, x), in the observations' own order."""
        return array.swapaxes(-1, -2) if self.turned else array


@dataclass(frozen=True, eq=False)
class Patch:
    """A box of a scene, in memory."""

    given: Array  # the values, as they were observed
    covariates: tuple[Array, ...]
    mask: Array | None  # true where a gap is to be filled
    transform: str | None
    widths: Array

    @classmethod
    def of(
        cls,
        transform: str | None,
        widths: Array,
        mask: Array | None,
        given: Array,
        *covariates: Array,
    ) -> Patch:
        return cls(
            given,
            tuple(np.broadcast_to(c, given.shape) for c in covariates),
            mask,
            transform,
            widths,
        )

    def layers(self) -> Array:
        """The transformed values and then the covariates, all NaN where any is missing."""
        out = np.array(
            [forward(self.transform, self.given.astype(float, copy=False)), *self.covariates], float
        )
        np.copyto(out, np.nan, where=~np.isfinite(out).all(axis=0))
        return out

    def wanted(self) -> Array:
        """The gaps to fill."""
        wanted = ~np.isfinite(self.given)
        for each in self.covariates:
            wanted &= np.isfinite(each)
        return wanted if self.mask is None else wanted & self.mask

    def cut(self, rows: slice, columns: slice) -> Patch:
        mask = (
            None
            if self.mask is None
            else np.broadcast_to(self.mask, self.given.shape)[..., rows, columns]
        )
        given, *covariates = (each[..., rows, columns] for each in (self.given, *self.covariates))
        return Patch(given, tuple(covariates), mask, self.transform, self.widths[rows])
