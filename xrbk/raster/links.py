"""This module says which nodes of a grid are joined, and moves images between nested grids.

A *link* joins two neighbouring nodes, unless a barrier holds either. The grid *above* keeps every
second node each way, so that its bilinear functions are sums of those below. P interpolates from
it, and P' *restricts* to it. A link above is open if both the links that it spans are, and P
follows only open links, so nothing crosses a barrier on any grid.

Images have the shape (row, column), and stencils (3, 3, row, column).
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import dijkstra

from xrbk._support import Array
from xrbk.raster.floors import FAR

_HALF = np.float32(0.5)
_QUARTER = np.float32(0.25)


class Links(NamedTuple):
    """These masks are true where a node is joined to the next in its row, and in its column."""

    east: Array
    south: Array

    @classmethod
    def around(cls, barrier: Array) -> Links:
        """Return the links that do not touch a barrier."""
        free = np.pad(~barrier, ((0, 1), (0, 1)))
        return cls(~barrier & free[:-1, 1:], ~barrier & free[1:, :-1])

    def above(self) -> Links:
        """Return the links of the grid above."""
        padding = [(0, 2 - size % 2) for size in self.east.shape]
        east = np.pad(self.east, padding)
        south = np.pad(self.south, padding)
        return Links(east[::2, ::2] & east[::2, 1::2], south[::2, ::2] & south[1::2, ::2])

    def with_diagonals(self) -> Array:
        """Return the masks east, south, south-east and south-west. A diagonal needs a way round."""
        east, south = self
        links = np.zeros((4, *east.shape), bool)
        links[0] = east
        links[1] = south
        top = east[:-1, :-1]
        bottom = east[1:, :-1]
        left = south[:-1, :-1]
        right = south[:-1, 1:]
        links[2, :-1, :-1] = (top & right) | (left & bottom)
        links[3, :-1, 1:] = (top & left) | (right & bottom)
        return links

    def joined(self) -> Array:
        """Return the mask of the nodes that have a link."""
        joined = self.east | self.south
        joined[:, 1:] |= self.east[:, :-1]
        joined[1:] |= self.south[:-1]
        return joined

    def distances(self, sources: Array, widths: Array) -> Array:
        """Return the length of the shortest way along the links from a mask of nodes, or `FAR`."""
        columns = sources.shape[1]
        direction, row, column = np.nonzero(self.with_diagonals())
        diagonal = np.hypot(1, widths)
        lengths = np.array([widths, np.ones_like(widths), diagonal, diagonal])[direction, row]
        start = row * columns + column
        end = start + np.array([1, columns, columns + 1, columns - 1])[direction]
        graph = sp.csr_array((lengths, (start, end)), shape=(sources.size, sources.size))
        found = dijkstra(graph, directed=False, indices=np.flatnonzero(sources), min_only=True)
        return np.minimum(found, FAR).reshape(sources.shape).astype(np.float32)


def node_shape_above(shape: tuple[int, ...]) -> tuple[int, int]:
    """Return the shape of the grid above. Its last node may lie one beyond this grid's."""
    return shape[0] // 2 + 1, shape[1] // 2 + 1


def _shares(is_open: Array | None) -> tuple[Array | np.float32, Array | np.float32]:
    """Return what each odd row takes from the rows before and after it, given the links down."""
    if is_open is None:
        return _HALF, _HALF
    before = is_open[:-1:2].astype(np.float32)
    after = is_open[1::2].astype(np.float32)
    total = np.maximum(before + after, 1)
    return before / total, after / total


def _interpolated_down(image: Array, rows: int, is_open: Array | None) -> Array:
    """Apply P along the first axis, to give so many rows."""
    before, after = _shares(is_open)
    fine = np.empty((rows, image.shape[1]), np.float32)
    fine[::2] = image[: (rows + 1) // 2]
    fine[1::2] = before * image[:-1] + after * image[1:]
    return fine


def _restricted_down(image: Array, is_open: Array | None) -> Array:
    """Apply P' along the first axis."""
    before, after = _shares(is_open)
    coarse = np.zeros((len(image) // 2 + 1, image.shape[1]), np.float32)
    coarse[: (len(image) + 1) // 2] = image[::2]
    coarse[:-1] += before * image[1::2]
    coarse[1:] += after * image[1::2]
    return coarse


def _east_in_rows_above(links: Links | None) -> Array | None:
    """Return the links along those rows that the grid above keeps, with the columns first."""
    if links is None:
        return None
    return np.pad(links.east, ((0, 1), (0, 0)))[::2].T


def interpolated(image: Array, shape: tuple[int, ...], links: Links | None = None) -> Array:
    """Return P times an image of the grid above. ``links`` belong to the grid of this ``shape``."""
    wide = _interpolated_down(image.T, shape[1], _east_in_rows_above(links)).T
    return _interpolated_down(np.ascontiguousarray(wide), shape[0], links.south if links else None)


def restricted(image: Array, links: Links | None = None) -> Array:
    """Return P' times an image."""
    short = _restricted_down(image, links.south if links else None)
    return _restricted_down(short.T, _east_in_rows_above(links)).T


def restricted_stencil(stencil: Array) -> Array:
    """Return P'GP for a stencil G, as if all links were open. It is S'D⁻¹S for the grid above."""
    short = _stencil_restricted_down(stencil)
    turned = np.ascontiguousarray(short.transpose(1, 0, 3, 2))
    return np.ascontiguousarray(_stencil_restricted_down(turned).transpose(1, 0, 3, 2))


def _stencil_restricted_down(stencil: Array) -> Array:
    """Return P'GP for the P that halves the number of rows, and keeps every column."""
    rows, columns = stencil.shape[2:]
    coarse = np.zeros((3, 3, rows // 2 + 1, columns), np.float32)
    kept = (rows + 1) // 2
    # An even row is a row above. Its neighbours are half its own, and half the next one's.
    up, centre, down = stencil[:, :, ::2]
    coarse[0, :, :kept] = _HALF * up
    coarse[2, :, :kept] = _HALF * down
    coarse[1, :, :kept] = centre + coarse[0, :, :kept] + coarse[2, :, :kept]
    # An odd row goes by halves to the rows above on its two sides.
    up, centre, down = stencil[:, :, 1::2]
    to_previous = _HALF * up + _QUARTER * centre
    to_next = _HALF * down + _QUARTER * centre
    coarse[1, :, :-1] += to_previous
    coarse[2, :, :-1] += to_next
    coarse[0, :, 1:] += to_previous
    coarse[1, :, 1:] += to_next
    return coarse
