"""This module lays overlapping windows over a grid, and sizes its crown.

A window answers for its *core*, fades into its neighbour over a *margin*, and reads a *halo* of
pixels around both. A *floor* is a level of the multigrid pyramid: each floor up halves the rows and
the columns. The *crown* is one coarse floor that covers the whole grid, and ties the windows
together. All the constants were set by judgement.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

from xrbk._support import Array
from xrbk.blocks.windows import Span, core_starts, spans, spans_from
from xrbk.raster.grain import MOST_ASPECT

# The windows' sizes, in pixels.
_CORE = 1024
_LARGE_CORE = 2048  # where the crown's cells are wide, and so the halos are too
_LEAST_HALO = 48
_LEAST_MARGIN = 16
_WRAPPED_HALO_SHARE = 0.25  # of a core, for the halo of a single window that goes round the globe
HALO_IN_CROWN_CELLS = 4
_POLAR_BAND_IN_CORES = 2  # the pixels of a window round a pole, over those of a usual one

_LEAST_FLOORS = 3  # between the pixels and the crown
_MOST_CROWN_CELLS = 2**22  # so that one task solves it in a few hundred megabytes


class Layout(NamedTuple):
    """A layout holds the sizes of a grid's windows, in pixels."""

    shape: tuple[int, int]
    wraps: bool  # the columns go all the way round the globe
    floors: int  # between the pixels and the crown
    core: int
    halo: int
    margin: int
    in_turns: bool = False  # see `spans_from`

    @classmethod
    def of(cls, shape: tuple[int, int], wraps: bool) -> Layout:
        """Return the layout for solving one slice at a time."""
        floors = crown_floors(shape)
        core = _CORE if floors <= _LEAST_FLOORS + 1 else _LARGE_CORE
        halo = max(_LEAST_HALO, HALO_IN_CROWN_CELLS * 2**floors)
        return cls(shape, wraps, floors, core, halo, max(_LEAST_MARGIN, 2**floors))

    def spans(self) -> tuple[list[Span], list[Span]]:
        """Return extents along y and along x, of which each pair is one window."""
        rows, columns = self.shape
        row_spans = self._spans_from(core_starts(rows, self.core), rows, wraps=False)
        column_spans = self._spans_from(core_starts(columns, self.core), columns, self.wraps)
        if len(row_spans) == len(column_spans) == 1:
            column_spans = [self._all_columns(is_only_window=True)]
        return row_spans, column_spans

    def windows(self, widths: Array) -> list[tuple[Span, Span]]:
        """Return the windows for rows of these widths. One at a pole goes right round it."""
        rows, columns = self.shape
        row_spans, column_spans = self.spans()
        at_top, at_bottom = widths[[0, -1]] < 1 / MOST_ASPECT
        block = 2**self.floors
        band = _POLAR_BAND_IN_CORES * self.core**2 // columns // block * block
        if not (self.wraps and (at_top or at_bottom)) or band < self.halo:
            return list(itertools.product(row_spans, column_spans))
        if rows <= band:
            return [(spans(rows, rows)[0], self._all_columns(is_only_window=True))]

        # Each pole gets one band of rows, all the way round. Usual cores fill the rows between.
        first_start = min(band, self.core, rows // 2 // block * block) if at_top else 0
        last_start = max(rows - band, rows - self.core, first_start) // block * block
        stop = last_start if at_bottom else rows
        starts = {0, *range(first_start, max(stop - self.core // 4, first_start + 1), self.core)}
        if at_bottom and last_start >= max(starts) + self.margin:
            starts.add(last_start)
        row_spans = self._spans_from(sorted(starts), rows, wraps=False)
        windows: list[tuple[Span, Span]] = []
        for span in row_spans:
            is_polar = (at_top and span is row_spans[0]) or (at_bottom and span is row_spans[-1])
            across = [self._all_columns(is_only_window=False)] if is_polar else column_spans
            windows += itertools.product([span], across)
        return windows

    def _spans_from(self, starts: Sequence[int], size: int, wraps: bool) -> list[Span]:
        """Return the spans along an axis, whose cores begin at these pixels."""
        return spans_from(starts, size, self.halo, self.margin, wraps, self.in_turns)

    def _all_columns(self, is_only_window: bool) -> Span:
        """Return the span of a window that is as wide as the grid."""
        columns = self.shape[1]
        # A single window has no crown, so only a wide halo can see across the seam.
        wide_halo = min(columns // 2, int(_WRAPPED_HALO_SHARE * self.core))
        halo = wide_halo if is_only_window else self.halo
        return spans(columns, columns, halo, self.margin, self.wraps)[0]


def crown_floors(shape: tuple[int, int]) -> int:
    """Return how often a grid of this shape is halved to give its crown."""
    return max(_LEAST_FLOORS, floors_to_reach(shape, _MOST_CROWN_CELLS))


def floors_to_reach(shape: tuple[int, int], most_cells: int) -> int:
    """Return how often an image must be halved each way to have at most so many cells."""
    return math.ceil(math.log(math.prod(shape) / most_cells, 4))
