"""This module solves the crown of a grid model of points, which ties its windows together.

Each window's sums are restricted to a coarse floor, and the system of `node_system` is solved there
for a whole slice at once.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from dask.task_spec import TaskRef

from xrbk._support import Array
from xrbk.blocks.graph import Graph
from xrbk.components.grid.nodes import Nodes
from xrbk.components.grid.point_survey import PointSurvey
from xrbk.components.grid.statistics import GridReduction
from xrbk.raster.cell_sums import CellSums
from xrbk.raster.errors import crown_planes
from xrbk.raster.floors import FAR
from xrbk.raster.links import Links, node_shape_above, restricted, restricted_stencil
from xrbk.raster.point_fill import PointPrior, PointWindow
from xrbk.raster.point_rehearsal import PointVerdict

# The crown's functions cannot follow the points' detail, which counts as noise. So its λ is at
# least this share of a typical node's weight. Both were set by judgement.
_CROWN_PENALTY = 0.003
_CROWN_CYCLES = 8


class _CoarseSums(NamedTuple):
    """These are a window's sums and links on the crown's floor."""

    stencil: Array
    moment: Array
    links: Links | None


def crown_task(
    graph: Graph,
    reduction: GridReduction,
    position: int,
    survey: PointSurvey,
    verdict: PointVerdict,
) -> TaskRef:
    """Add the tasks that give one slice's crown."""
    nodes = reduction.nodes
    row_spans, column_spans = nodes.window_spans()
    boxes = [
        (rows.core, columns.core) for rows, columns in itertools.product(row_spans, column_spans)
    ]
    restrict = partial(_restricted_sums, survey.without_counts(), nodes.floors)
    parts = [reduction.task(graph, "xrbk-restrict", position, box, restrict) for box in boxes]
    return graph.add(
        "xrbk-crown", partial(_solve_crown, verdict, boxes), graph.share(nodes), *parts
    )


def _restricted_sums(
    survey: PointSurvey, floors: int, sums: CellSums, barrier: Array | None
) -> _CoarseSums:
    """Restrict the sums of a window's core by so many floors."""
    stencil, moment = sums.system(survey.factors(sums), survey.standardising)
    links = None
    if barrier is not None:
        links = Links.around(barrier)
        stencil, moment = _away_from(barrier, 2**floors, survey, sums)
    for _ in range(floors):
        stencil = restricted_stencil(stencil)
        moment = restricted(moment)
        links = links.above() if links else None
    return _CoarseSums(stencil, moment, links)


def _away_from(
    barrier: Array, block: int, survey: PointSurvey, sums: CellSums
) -> tuple[Array, Array]:
    """Return the system without the points in any of the crown's cells that a barrier touches."""
    touched = barrier[:-1, :-1] | barrier[1:, :-1] | barrier[:-1, 1:] | barrier[1:, 1:]
    for axis, size in enumerate(touched.shape):
        touched = np.logical_or.reduceat(touched, np.arange(0, size, block), axis)
    rows, columns = sums.cells
    is_clear = ~touched[rows // block, columns // block]
    return sums.system(survey.factors(sums) * is_clear, survey.standardising)


def _solve_crown(
    verdict: PointVerdict, boxes: Sequence[tuple[range, range]], nodes: Nodes, *parts: _CoarseSums
) -> Array:
    """Return the three planes of `Crown` for a whole slice, from its windows' coarse sums."""
    block = 2**nodes.floors
    stencil, moment, links = _joined(boxes, parts, block)
    rows, columns = moment.shape
    overlap = 0
    if nodes.wraps:
        # Each side gets a copy of the other, so that the seam does not show.
        period = round(nodes.shape[1] / block)
        overlap = period // 4
        stencil[..., 0] += stencil[..., period:].sum(axis=-1) * (np.arange(3) < 2)[:, None]
        moment[:, 0] += moment[:, period:].sum(axis=-1)
        round_the_globe = np.arange(-overlap, columns + overlap) % period
        stencil = stencil[..., round_the_globe]
        moment = moment[:, round_the_globe]
        links = Links(*(mask[:, round_the_globe] for mask in links)) if links else None

    weights = stencil.sum(axis=(0, 1))
    widths = np.resize(nodes.widths[::block], rows)
    window = PointWindow(stencil, moment, np.where(weights > 0, np.float32(0), FAR), widths, links)
    typical_weight = np.median(weights[weights > 0]) if weights.any() else 1.0

    def on_crown(prior: PointPrior) -> PointPrior:
        """Return a prior for cells that are ``block`` times as wide."""
        tension = prior.tension * block**2
        least_penalty = _CROWN_PENALTY * typical_weight / (1 + tension / 5)
        penalty = prior.penalty / block**2 + least_penalty
        return prior._replace(penalty=penalty, tension=tension, decay=0.0)  # the windows fade it

    plain = on_crown(PointPrior(*verdict.plain)).smoothing
    blend = [(on_crown(prior), share) for prior, share in verdict.blend]
    mean, slopes = window.blended(plain, blend, cycles=_CROWN_CYCLES)
    if links:
        mean[window.distance >= FAR] = 0  # in a lake, as `solve_nodes` does
    return crown_planes(mean, slopes, window.distance)[..., overlap : overlap + columns]


def _joined(
    boxes: Sequence[tuple[range, range]], parts: Sequence[_CoarseSums], block: int
) -> _CoarseSums:
    """Add up the windows' coarse sums. Neighbours share the nodes along their common edge."""
    starts = [[axis.start // block for axis in box] for box in boxes]
    shape = tuple(np.add(starts[-1], parts[-1].moment.shape))
    stencil = np.zeros((3, 3, *shape), np.float32)
    moment = np.zeros(shape, np.float32)
    links = np.zeros((2, *shape), bool)
    for (row, column), part in zip(starts, parts, strict=True):
        region = np.s_[
            ..., row : row + part.moment.shape[0], column : column + part.moment.shape[1]
        ]
        stencil[region] += part.stencil
        moment[region] += part.moment
        if part.links:
            links[region] |= np.array(part.links)
    return _CoarseSums(stencil, moment, Links(*links) if parts[0].links else None)


def crown_over(floors: int, column_count: int, rows: range, columns: range, crown: Array) -> Array:
    """Return a crown at the nodes of a window's own floor of that height."""
    shape = (len(rows) + 1, len(columns) + 1)
    for _ in range(floors):
        shape = node_shape_above(shape)
    block = 2**floors
    crown_rows = np.minimum(rows.start // block + np.arange(shape[0]), crown.shape[1] - 1)
    # Across the globe's seam, a window's nodes need not line up with the crown's.
    places = columns.start + block * np.arange(shape[1])
    if columns.start < 0 or columns.stop > column_count:
        places = places % column_count
    before = np.minimum(places // block, crown.shape[2] - 2)
    share = np.minimum(places / block - before, 1).astype(np.float32)
    part = crown[:, crown_rows]
    return (1 - share) * part[..., before] + share * part[..., before + 1]
