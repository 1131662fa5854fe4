"""This module solves the grid model of points again around a pole, on a plane of square cells.

Near a pole the lattice's cells are too narrow for the prior's Laplacian, and the far side of a row
is near. So the rows around the pole, its *cap*, are laid out in an azimuthal equidistant
projection. A place that lies r rows from the pole, at the longitude α, goes to

    (row, column) = (R + r sin α, R + r cos α),

where R is the cap's radius. Each occupied cell becomes one point of the plane, with the cell's
weight. The plane is solved as any window is, and replaces the lattice's own map near the pole.
"""

from __future__ import annotations

import itertools
import math
from functools import partial
from typing import NamedTuple

import numpy as np
from dask.task_spec import TaskRef
from scipy.ndimage import map_coordinates

from xrbk._support import Array
from xrbk.blocks.graph import Graph
from xrbk.components.grid.buckets import Box
from xrbk.components.grid.nodes import Nodes
from xrbk.components.grid.point_survey import PointSurvey
from xrbk.components.grid.point_windows import Place, lakes, solve_nodes
from xrbk.components.grid.statistics import GridReduction
from xrbk.raster.cell_sums import CellSums
from xrbk.raster.point_rehearsal import PointVerdict

# These were set by judgement.
_RADIUS_IN_DEGREES = 55  # there the projection stretches a row by 17%
_RADII = (4, 512)  # the least and the most rows, so that a plane is no larger than a window
# Between these shares of the radius, the lattice's own map takes over. At 55°, its cells are still
# too narrow at the first.
_FADES_BETWEEN = (0.33, 0.55)
_NEAR_POLE = 2  # rows, within which a lattice that does not go round the globe must come


class Cap(NamedTuple):
    """A Cap is the geometry of a lattice around one pole."""

    pole_row: float  # the pole's position, which may lie beyond the lattice
    outward: int  # 1 if the rows' numbers grow away from the pole, and else -1
    angle: float  # between two columns, in radians
    radius: int  # R, in rows
    is_wide: bool  # no limit on its size has cut it short

    @property
    def side(self) -> int:
        """The number of the plane's cells along a side."""
        return 2 * self.radius

    def radii(self, rows: Array) -> Array:
        """Return r at these positions. It is negative in a row beyond the pole."""
        return self.outward * (rows - self.pole_row)

    def on_plane(self, rows: Array, columns: Array) -> tuple[Array, Array]:
        """Return the plane's row and column at positions on the lattice."""
        radii = self.radii(rows)
        longitudes = self.angle * columns
        return self.radius + radii * np.sin(longitudes), self.radius + radii * np.cos(longitudes)

    def shares(self, rows: range) -> Array:
        """Return the plane's share in the map of each of these rows."""
        inner, outer = _FADES_BETWEEN
        ramp = np.clip((outer - self.radii(np.array(rows)) / self.radius) / (outer - inner), 0, 1)
        return ramp**2 * (3 - 2 * ramp)

    def reaches(self, rows: range) -> bool:
        """Return whether the plane has a share in any of these rows."""
        return bool(self.shares(rows).any())


def caps_of(nodes: Nodes) -> list[Cap]:
    """Return a cap for each pole that a lattice comes near."""
    if not nodes.spherical:
        return []
    y_step, x_step = nodes.steps
    wanted_radius = math.ceil(_RADIUS_IN_DEGREES / abs(y_step))
    radius = int(np.clip(wanted_radius, *_RADII))
    caps = []
    for latitude in (90, -90):
        cap = Cap(
            pole_row=float((latitude - nodes.y[0]) / y_step),
            outward=-int(np.sign(latitude * y_step)),
            angle=math.radians(abs(x_step)),
            radius=radius,
            is_wide=radius >= wanted_radius,
        )
        nearest = cap.radii(np.arange(nodes.shape[0])).min()
        if nearest < (_FADES_BETWEEN[0] * radius if nodes.wraps else _NEAR_POLE):
            caps.append(cap)
    return caps


class SolvedCap(NamedTuple):
    """A SolvedCap holds z and its standard error on a cap's plane."""

    cap: Cap
    planes: Array  # (2, row, column), with NaN where the plane has no answer

    def blend_into(self, planes: Array, rows: range, columns: range) -> None:
        """Fade the two planes over a box of the lattice's nodes into the cap's, in place."""
        shares = self.cap.shares(rows)
        in_cap = shares > 0
        places = self.cap.on_plane(np.array(rows)[in_cap, None], np.array(columns))
        has_answer = np.isfinite(self.planes[0]).astype(np.float32)
        answered = map_coordinates(has_answer, places, order=1)
        for plane, of_cap in zip(planes, np.nan_to_num(self.planes), strict=True):
            weighted = map_coordinates(of_cap, places, order=1)
            plane[in_cap] += shares[in_cap, None] * (weighted - answered * plane[in_cap])


class _Projected(NamedTuple):
    """This is what a box of the lattice adds to a cap's plane."""

    records: Array  # as in `CellSums`
    blocked: Array  # the flat indices of the plane's nodes that lie on a barrier


def cap_task(
    graph: Graph,
    reduction: GridReduction,
    position: int,
    survey: PointSurvey,
    verdict: PointVerdict,
    cap: Cap,
) -> TaskRef:
    """Add the tasks that give one slice's `SolvedCap`."""
    row_spans, column_spans = reduction.nodes.window_spans()
    parts = []
    for rows, columns in itertools.product(row_spans, column_spans):
        in_cap = np.array(rows.core)[cap.radii(np.array(rows.core)) < cap.radius]
        if len(in_cap):
            box = (range(int(in_cap[0]), int(in_cap[-1]) + 1), columns.core)
            project = partial(_projected, cap, box)
            parts.append(reduction.task(graph, "xrbk-project", position, box, project))
    solve = partial(_solve_cap, survey.without_counts(), verdict, cap, reduction.layer_count)
    return graph.add("xrbk-cap", solve, *parts)


def _projected(cap: Cap, box: Box, sums: CellSums, barrier: Array | None) -> _Projected:
    """Sum a box's occupied cells by the cells of the plane, each as one point."""
    means = sums.means
    rows, columns = cap.on_plane(box[0].start + means.row, box[1].start + means.column)
    points = np.column_stack([rows, columns, *means.layers, means.weight, sums.fine_shares()])
    points = points[np.minimum(rows, columns) >= 0]
    on_plane = CellSums.of([(points, 0, 0)], [], (cap.side, cap.side), sums.layer_count)
    blocked = np.zeros(0, int) if barrier is None else _blocked_nodes(cap, box, barrier[:-1, :-1])
    return _Projected(on_plane.records, blocked)


def _blocked_nodes(cap: Cap, box: Box, barrier: Array) -> Array:
    """Return the flat indices of the plane's nodes that a barrier over a box's nodes covers."""
    # Each of the barrier's nodes blocks the plane's nearest, so that no thin wall is lost. Where
    # the lattice's cells are the wider, that takes several places across a cell.
    count = math.ceil(2 * cap.angle * cap.radius)
    across = (np.arange(count) + 0.5) / count - 0.5
    rows, columns = np.nonzero(barrier)
    blocked = np.zeros((cap.side + 1,) * 2, bool)
    for down, right in itertools.product((-0.25, 0.25), across):
        places = cap.on_plane(box[0].start + rows + down, box[1].start + columns + right)
        blocked[tuple(np.clip(np.rint(places), 0, cap.side).astype(int))] = True
    return np.flatnonzero(blocked)


def _solve_cap(
    survey: PointSurvey, verdict: PointVerdict, cap: Cap, layer_count: int, *parts: _Projected
) -> SolvedCap:
    """Solve a cap's plane, from what the boxes of the lattice add to it."""
    records = [(part.records, 0, 0) for part in parts]
    sums = CellSums.of([], records, (cap.side, cap.side), layer_count)
    barrier = np.zeros(sums.node_shape, bool)
    for part in parts:
        barrier.flat[part.blocked] = True

    planes = np.full((2, *sums.node_shape), np.nan, np.float32)
    if len(sums):
        place = Place(np.ones(cap.side + 1), cut_edges=[False] * 4, floors=0)
        planes = solve_nodes(survey, verdict, place, sums, barrier if barrier.any() else None)[:2]
        if barrier.any():
            # The plane's barrier is the thicker, so it may close a strait that the lattice has.
            planes[:, lakes(barrier, _at_occupied_cells(sums))] = np.nan
    elif cap.is_wide:
        # The data are too far away to say more of the pole than their mean does.
        planes[0] = 0
        planes[1] = survey.size.far_error
    return SolvedCap(cap, planes)


def _at_occupied_cells(sums: CellSums) -> Array:
    """Return the mask of the nodes that are nearest to the occupied cells' centroids."""
    mask = np.zeros(sums.node_shape, bool)
    mask[tuple(np.rint([sums.means.row, sums.means.column]).astype(int))] = True
    return mask
