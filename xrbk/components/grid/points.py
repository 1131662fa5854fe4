"""This module fits the grid model to points, from their `GridReduction`.

1. `survey_points` finds each slice's scaling, which turns its values into standardised ones, z.
2. `rehearse` hides some cells, to choose a blend of priors and to fit the errors.
3. If the lattice takes several windows, each one's sums are restricted to a coarse floor, and
   `_solve_crown` solves that for a whole slice at once.
4. `_solve_window` solves for z at each window's nodes, and the windows fade into each other.

The first two steps run during the call, and the others when a result is computed.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import dask.array as da
import numpy as np
from dask.array.core import normalize_chunks
from dask.base import tokenize
from dask.task_spec import TaskRef
from scipy import ndimage

from xrbk._support import Array
from xrbk.blocks.graph import Graph
from xrbk.blocks.windows import Window, map_windows, spans
from xrbk.chain.grid_parameters import GridParameters
from xrbk.chain.notices import warn_of_empty
from xrbk.chain.settings import Settings
from xrbk.components.grid.component import Grid
from xrbk.components.grid.nodes import Nodes
from xrbk.components.grid.point_survey import PointSurvey, survey_points
from xrbk.components.grid.rehearsing_points import rehearse
from xrbk.components.grid.statistics import LEAST_POINTS, GridReduction
from xrbk.raster.cell_sums import CellSums
from xrbk.raster.correlation import fit_correlation
from xrbk.raster.errors import Crown, crown_planes
from xrbk.raster.floors import FAR
from xrbk.raster.links import Links, interpolated, node_shape_above, restricted, restricted_stencil
from xrbk.raster.point_fill import PointPrior, PointWindow, distances_beside
from xrbk.raster.point_rehearsal import PointVerdict

# These were set by judgement.
_CHUNK = 1024
_MOST_OVERSHOOT = 0.25  # by which the map may leave the data's range, as a share of that
_MOST_ERROR = 1.5  # far from all data, in the data's own standard deviations
# The crown's functions cannot follow the points' detail, which counts as noise. So its λ is at
# least this share of a typical node's weight.
_CROWN_PENALTY = 0.003
_CROWN_CYCLES = 8


def fit_points(reduction: GridReduction, settings: Settings) -> Grid:
    """Survey and rehearse now, and return the component, which solves when it is computed."""
    is_fitted = reduction.counts.fittable
    if not is_fitted.any():
        raise ValueError(
            f"{reduction.spec.name!r} has fewer than {LEAST_POINTS} usable values inside the grid, "
            "which say nothing of the error. Check the selection."
        )
    surveys = survey_points(reduction, settings.label("Surveying"))
    is_fitted = is_fitted & np.isfinite([survey.scaling.level for survey in surveys])
    if not is_fitted.any():
        raise ValueError("Every value lies on the barrier. It must be true where the field is not.")
    # The scale comes from differences between cells, so one cell would pass for a constant field.
    is_fitted = is_fitted & np.array([survey.occupied.sum() > 1 for survey in surveys])
    if not is_fitted.any():
        raise ValueError(
            f"All the usable values of {reduction.spec.name!r} lie in one cell of the grid, so "
            "they say nothing of how the field varies. Check the grid's spacing, units and CRS."
        )
    warn_of_empty(reduction.spec, reduction.slices, is_fitted)
    parameters = settings.grid_params
    if parameters is None:
        verdict, errors = rehearse(reduction, surveys, settings.label("Rehearsing"))
        parameters = GridParameters("points", points=verdict, correlation=fit_correlation(errors))
    assert parameters.points

    scalings = np.array(
        [[s.scaling.level, s.scaling.scale, *s.scaling.coefficients] for s in surveys]
    )
    scalings[~is_fitted, 0] = np.nan
    planes = _planes(reduction, surveys, parameters)
    stated = np.array([survey.stated_variance for survey in surveys])
    # Values that do not vary have no independent noise, so all of a stated error is shared.
    shared_shares = np.where(scalings[:, 1] > 0, parameters.points.shared_share, 1.0)
    return Grid(
        reduction.nodes,
        planes[:2],
        planes[2],
        scalings,
        shared_variances=shared_shares * stated,
        parameters=parameters,
        barrier=reduction.barrier,
        reduction=reduction,
    )


def _planes(
    reduction: GridReduction, surveys: Sequence[PointSurvey], parameters: GridParameters
) -> da.Array:
    """Return the mean of z, its standard error and the distance to data, as (3, slice, y, x)."""
    nodes = reduction.nodes
    verdict = parameters.points
    assert verdict
    row_spans, column_spans = nodes.window_spans()
    graph = Graph(tokenize(reduction.token, parameters.token))
    crowns: list[TaskRef | None] = [None] * len(surveys)
    if len(row_spans) * len(column_spans) > 1:
        crowns = [_crown_task(graph, reduction, at, s, verdict) for at, s in enumerate(surveys)]

    def window_task(window: Window) -> TaskRef:
        """Add the task that solves a window, whose spans are along the slices, y and x."""
        position = window[0].core.start
        rows, columns = (span.read for span in window[1:])
        crown = crowns[position]
        if crown is not None:
            crown = graph.add(
                "xrbk-crown-part",
                partial(_crown_over, nodes.floors, nodes.shape[1], rows, columns),
                crown,
            )
        cut_edges = [
            rows.start > 0,
            rows.stop < nodes.shape[0],
            nodes.wraps or columns.start > 0,
            nodes.wraps or columns.stop < nodes.shape[1],
        ]
        place = _Place(window, nodes.widths[rows.start : rows.stop + 1], cut_edges, nodes.floors)
        solve = partial(_solve_window, _without_counts(surveys[position]), verdict, place)
        return reduction.task(graph, "xrbk-pyramid", position, (rows, columns), solve, crown)

    chunks = ((1,) * len(surveys), *normalize_chunks(_CHUNK, nodes.shape))
    return map_windows(
        graph, [spans(len(surveys)), row_spans, column_spans], window_task, 3, chunks
    )


def _without_counts(survey: PointSurvey) -> PointSurvey:
    """Return a survey without its one large array, which no task needs."""
    return survey._replace(occupied=np.zeros(0))


class _Place(NamedTuple):
    """This says where a window lies."""

    window: Window
    widths: Array  # of its rows of nodes
    cut_edges: Sequence[bool]  # whether the lattice goes on at its top, bottom, left and right
    floors: int  # between it and the crown


def _solve_window(
    survey: PointSurvey,
    verdict: PointVerdict,
    place: _Place,
    sums: CellSums,
    barrier: Array | None,
    crown_part: Array | None,
) -> Array:
    """Return the three planes in a window, without its halo. The first two are NaN on a barrier."""
    links = None if barrier is None else Links.around(barrier)
    stencil, moment = sums.system(survey.factors(sums), survey.standardising)
    window = PointWindow(stencil, moment, distances_beside(sums, place.widths), place.widths, links)
    planes = np.zeros((3, *sums.node_shape), np.float32)
    planes[2] = window.distance
    if survey.scaling.scale:
        crown = None
        if crown_part is not None:
            crown = _pull_to_crown(window, Crown(*crown_part), verdict, place, links)
        planes[0], slopes = window.blended(
            verdict.plain, verdict.blend, place.floors if crown else None
        )
        # A stiff plate carries a steep rim's slope far into a gap.
        low, high = np.divide(survey.limits, survey.scaling.scale)
        allowance = _MOST_OVERSHOOT * (high - low)
        planes[0] = np.clip(planes[0], low - allowance, high + allowance)
        surroundings = window.surroundings(slopes, crown)
        independent = (1 - verdict.shared_share) * survey.stated_variance / survey.scaling.scale**2
        error = verdict.errors.standard_error(surroundings, independent)
        if not verdict.count:
            error = np.maximum(error, _least_unrehearsed_error(survey, surroundings.log_distance))
        limit = np.float32(_MOST_ERROR * survey.spread / survey.scaling.scale + 1e-6)
        planes[1] = error / np.sqrt(np.sqrt(1 + np.minimum(error / limit, 1e6) ** 4))
        planes[2] = np.exp(surroundings.log_distance)
        if barrier is not None:
            # Nothing fixes the solution in a lake, so it gets the data's mean and the most error.
            is_pulled = stencil[1, 1] > 0  # `pull_towards` has added the crown's weights
            in_lake = _lakes(barrier, window.has_data | (is_pulled & _on_cut_edges(barrier, place)))
            planes[0, in_lake] = 0
            planes[1, in_lake] = limit
    if barrier is not None:
        planes[:2, barrier] = np.nan
    _, rows, columns = place.window
    return planes[:, None, rows.inner, columns.inner]


def _least_unrehearsed_error(survey: PointSurvey, log_distance: Array) -> Array:
    """Return a floor for errors of z that no rehearsal has tested.

    Its square rises with the distance as a random walk's does, and levels off at twice the data's
    variance, which is the mean square difference of two unrelated values. It is half way there at a
    few of the points' spacings.
    """
    distance = np.exp(log_distance)
    spread = survey.spread / survey.scaling.scale
    return spread * np.sqrt(2 * distance / (distance + survey.block))


def _on_cut_edges(image: Array, place: _Place) -> Array:
    """Return the mask of a window's outermost nodes, on the sides where the lattice goes on."""
    mask = np.zeros(image.shape, bool)
    edges = (mask[0], mask[-1], mask[:, 0], mask[:, -1])
    for edge, is_cut in zip(edges, place.cut_edges, strict=True):
        edge |= is_cut
    return mask


def _lakes(barrier: Array, is_informed: Array) -> Array:
    """Return the mask of the *lakes*: the nodes that a barrier parts from all the informed ones."""
    waters, _ = ndimage.label(~barrier)
    return ~barrier & ~np.isin(waters, np.unique(waters[is_informed]))


def _pull_to_crown(
    window: PointWindow, crown: Crown, verdict: PointVerdict, place: _Place, links: Links | None
) -> Crown:
    """Pull a window towards the crown, and return that in the shape of the window's top floor."""
    shapes = [window.distance.shape]
    links_by_floor = [links]
    for _ in range(place.floors - 1):
        shapes.append(node_shape_above(shapes[-1]))
        links_by_floor.append(links_by_floor[-1].above() if links_by_floor[-1] else None)
    mean = crown.mean
    reached = np.ones_like(mean)  # which falls to zero where a barrier hides the crown's nodes
    for shape, floor_links in zip(shapes[::-1], links_by_floor[::-1], strict=True):
        mean = interpolated(mean, shape, floor_links)
        reached = interpolated(reached, shape, floor_links)
    block = 2**place.floors
    trust = window.trust_in_crown(block, place.cut_edges) * (reached > 0.999)
    window.pull_towards(mean, trust, block, PointPrior(*verdict.plain))
    rows, columns = (max(math.ceil(size / block), 2) for size in shapes[0])
    return Crown(*(plane[:rows, :columns] for plane in crown))


class _CoarseSums(NamedTuple):
    """These are a window's sums and links on the crown's floor."""

    stencil: Array
    moment: Array
    links: Links | None


def _crown_task(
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
    restrict = partial(_restricted_sums, _without_counts(survey), nodes.floors)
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
        return prior._replace(penalty=prior.penalty / block**2 + least_penalty, tension=tension)

    plain = on_crown(PointPrior(*verdict.plain)).smoothing
    blend = [(on_crown(prior), share) for prior, share in verdict.blend]
    mean, slopes = window.blended(plain, blend, cycles=_CROWN_CYCLES)
    if links:
        mean[window.distance >= FAR] = 0  # in a lake, as `_solve_window` does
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


def _crown_over(floors: int, column_count: int, rows: range, columns: range, crown: Array) -> Array:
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
