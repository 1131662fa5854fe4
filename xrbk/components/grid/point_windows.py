"""This module solves for the standardised field z and its standard error at one window's nodes.

`raster.point_fill` has the method, and `raster.point_limits` holds its errors to the data's size.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from xrbk._support import Array
from xrbk.components.grid.point_survey import PointSurvey
from xrbk.raster.cell_sums import CellSums
from xrbk.raster.errors import Crown
from xrbk.raster.links import Links, interpolated, node_shape_above
from xrbk.raster.point_fill import PointPrior, PointWindow, distances_beside
from xrbk.raster.point_rehearsal import PointVerdict

# This was set by judgement.
_MOST_OVERSHOOT = 0.25  # by which the map may leave the data's range, as a share of that


class Place(NamedTuple):
    """This says where a window lies."""

    widths: Array  # of its rows of nodes
    cut_edges: Sequence[bool]  # whether the lattice goes on at its top, bottom, left and right
    floors: int  # between it and the crown


def solve_nodes(
    survey: PointSurvey,
    verdict: PointVerdict,
    place: Place,
    sums: CellSums,
    barrier: Array | None,
    crown_part: Array | None = None,
) -> Array:
    """Return z and its standard error, which are NaN on a barrier, and the distance to data."""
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
        deepest = verdict.errors.regression.deepest if verdict.count else None
        planes[1] = survey.size.held(error, planes[0], surroundings.log_distance, deepest)
        planes[2] = np.exp(surroundings.log_distance)
        if barrier is not None:
            # Nothing fixes the solution in a lake, so it gets the data's mean and the most error.
            is_pulled = stencil[1, 1] > 0  # `pull_towards` has added the crown's weights
            in_lake = lakes(barrier, window.has_data | (is_pulled & _on_cut_edges(barrier, place)))
            planes[0, in_lake] = 0
            planes[1, in_lake] = survey.size.far_error
    elif survey.size.deviation:
        planes[1] = survey.size.error_of_constant(np.log(np.maximum(window.distance, 1)))
    if barrier is not None:
        planes[:2, barrier] = np.nan
    return planes


def _on_cut_edges(image: Array, place: Place) -> Array:
    """Return the mask of a window's outermost nodes, on the sides where the lattice goes on."""
    mask = np.zeros(image.shape, bool)
    edges = (mask[0], mask[-1], mask[:, 0], mask[:, -1])
    for edge, is_cut in zip(edges, place.cut_edges, strict=True):
        edge |= is_cut
    return mask


def lakes(barrier: Array, is_informed: Array) -> Array:
    """Return the mask of the *lakes*: the nodes that a barrier parts from all the informed ones."""
    waters, _ = ndimage.label(~barrier)
    return ~barrier & ~np.isin(waters, np.unique(waters[is_informed]))


def _pull_to_crown(
    window: PointWindow, crown: Crown, verdict: PointVerdict, place: Place, links: Links | None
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
