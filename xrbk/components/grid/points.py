"""This module fits the grid model to points, from their `GridReduction`.

1. `survey_points` finds each slice's scaling, which turns its values into standardised ones, z.
2. `rehearse` hides some cells, to choose a blend of priors and to fit the errors.
3. If the lattice takes several windows, each one's sums are restricted to a coarse floor, and
   `point_crown` solves that for a whole slice at once.
4. `point_windows` solves for z at each window's nodes, and the windows fade into each other.
5. Around a pole, they fade into the solve of `point_caps` on a plane.

The first two steps run during the call, and the others when a result is computed.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from functools import partial

import dask.array as da
import numpy as np
from dask.array.core import normalize_chunks
from dask.base import tokenize
from dask.task_spec import TaskRef

from xrbk._support import Array
from xrbk.blocks.graph import Graph
from xrbk.blocks.windows import Window, map_windows, spans
from xrbk.chain.grid_parameters import GridParameters
from xrbk.chain.notices import warn_of_empty
from xrbk.chain.settings import Settings
from xrbk.components.grid.component import Grid
from xrbk.components.grid.point_caps import SolvedCap, cap_task, caps_of
from xrbk.components.grid.point_crown import crown_over, crown_task
from xrbk.components.grid.point_survey import PointSurvey, survey_points
from xrbk.components.grid.point_windows import Place, solve_nodes
from xrbk.components.grid.rehearsing_points import rehearse
from xrbk.components.grid.statistics import LEAST_POINTS, GridReduction
from xrbk.raster.cell_sums import CellSums
from xrbk.raster.correlation import fit_correlation
from xrbk.raster.point_rehearsal import PointVerdict

_CHUNK = 1024  # set by judgement


def fit_points(reduction: GridReduction, settings: Settings) -> Grid:
    """Survey and rehearse now, and return the component, which solves when it is computed."""
    surveys, is_fitted = checked_surveys(reduction, settings.label("Surveying"))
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
    stated = np.array([survey.stated_variance for survey in surveys])
    # Values that do not vary have no independent noise, so all of a stated error is shared.
    shared_shares = np.where(scalings[:, 1] > 0, parameters.points.shared_share, 1.0)
    surveys, scalings[:, 1] = _with_borrowed_sizes(surveys)
    planes = solved_planes(reduction, surveys, parameters)
    return Grid(
        reduction.nodes,
        planes[:2],
        planes[2],
        scalings,
        shared_variances=shared_shares * stated,
        parameters=parameters,
        barrier=reduction.barrier,
        reduction=reduction,
        share_beyond=share_beyond(list(itertools.compress(surveys, is_fitted)), parameters.points),
    )


def checked_surveys(reduction: GridReduction, label: str | None) -> tuple[list[PointSurvey], Array]:
    """Return each slice's survey, and whether it can be fitted. Refuse if none can."""
    is_fitted = reduction.counts.fittable
    if not is_fitted.any():
        raise ValueError(
            f"{reduction.spec.name!r} has fewer than {LEAST_POINTS} usable values inside the grid, "
            "which say nothing of the error. Check the selection."
        )
    surveys = survey_points(reduction, label)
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
    return surveys, is_fitted


def share_beyond(surveys: Sequence[PointSurvey], verdict: PointVerdict) -> float:
    """Return the share of these slices' nodes that lie further from data than was rehearsed."""
    if not verdict.count:
        return 1.0
    beyond = sum(survey.count_beyond(verdict.errors.regression.deepest) for survey in surveys)
    return round(beyond / max(sum(int(survey.by_distance.sum()) for survey in surveys), 1), 3)


def _with_borrowed_sizes(surveys: Sequence[PointSurvey]) -> tuple[list[PointSurvey], list[float]]:
    """Lend the least varying slice's size to those that do not vary, and return all the scales."""
    varying = [survey for survey in surveys if survey.scaling.scale]
    lender = min(varying or surveys, key=lambda s: s.scaling.scale * s.size.deviation)
    sized = []
    for survey in surveys:
        borrowed = survey.size._replace(deviation=lender.size.deviation)
        is_constant = survey.size.cell_count and not survey.scaling.scale
        sized.append(survey._replace(size=borrowed) if is_constant else survey)
    return sized, [survey.scaling.scale or lender.scaling.scale for survey in surveys]


def solved_planes(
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
        crowns = [crown_task(graph, reduction, at, s, verdict) for at, s in enumerate(surveys)]
    caps = {
        cap: [cap_task(graph, reduction, at, s, verdict, cap) for at, s in enumerate(surveys)]
        for cap in caps_of(nodes)
    }

    def window_task(window: Window) -> TaskRef:
        """Add the task that solves a window, whose spans are along the slices, y and x."""
        position = window[0].core.start
        rows, columns = (span.read for span in window[1:])
        crown = crowns[position]
        if crown is not None:
            crown = graph.add(
                "xrbk-crown-part",
                partial(crown_over, nodes.floors, nodes.shape[1], rows, columns),
                crown,
            )
        cut_edges = [
            rows.start > 0,
            rows.stop < nodes.shape[0],
            nodes.wraps or columns.start > 0,
            nodes.wraps or columns.stop < nodes.shape[1],
        ]
        place = Place(nodes.widths[rows.start : rows.stop + 1], cut_edges, nodes.floors)
        solve = partial(_solve_window, surveys[position].without_counts(), verdict, place, window)
        in_reach = [tasks[position] for cap, tasks in caps.items() if cap.reaches(rows)]
        box = (rows, columns)
        return reduction.task(graph, "xrbk-pyramid", position, box, solve, crown, *in_reach)

    chunks = ((1,) * len(surveys), *normalize_chunks(_CHUNK, nodes.shape))
    return map_windows(
        graph, [spans(len(surveys)), row_spans, column_spans], window_task, 3, chunks
    )


def _solve_window(
    survey: PointSurvey,
    verdict: PointVerdict,
    place: Place,
    window: Window,
    sums: CellSums,
    barrier: Array | None,
    crown_part: Array | None,
    *caps: SolvedCap,
) -> Array:
    """Return the three planes in a window, without its halo."""
    _, rows, columns = window
    planes = solve_nodes(survey, verdict, place, sums, barrier, crown_part)
    planes = planes[:, rows.inner, columns.inner]
    for cap in caps:
        cap.blend_into(planes[:2], rows.output, columns.output)
    return planes[:, None]
