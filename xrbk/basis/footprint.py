"""This module chooses the region that an automatic basis covers, which is the data's *footprint*.

That is usually the bounding box of the observed places, with a margin. On the sphere, data such as
a satellite's swath may fill little of their box. Then the basis follows their outline instead, so
that its knots are spent where there are data.

It has nothing to do with the option ``footprint=``, for which see `field.footprints`.
"""

from __future__ import annotations

import numpy as np
from scipy.spatial import cKDTree

from xrbk._support import Array
from xrbk.basis.lattices import KNOT_AREA, lattice
from xrbk.basis.regions import GLOBE, GLOBE_AREA, Discs, Rectangle

# All these constants were set by judgement.
# The margin is so many mean spacings of the data, within these shares of the box's longer side.
_MARGIN_IN_SPACINGS = 1.5
_LEAST_MARGIN = 0.02
_MOST_MARGIN = 0.25
_SHARE_TAKEN_AS_GLOBE = 0.7  # a box with more of the globe's area becomes the globe
_MOST_SHARE_FOR_OUTLINE = 0.5  # an outline with more of the box's area is not worth using
_PROBES = 20_000  # the points of a lattice over the box, at which the outline is traced
_CLOSING_RADIUS = 0.06  # the outline closes gaps of this radius, as a share of the longer side
_LEAST_RIM_IN_PROBES = 1.2  # the outline keeps at least so many probe spacings around each place


def bounding_box(places: Array, spherical: bool) -> Rectangle:
    """Return the smallest rectangle around places, which are (n, 2) coordinates."""
    west, south = places.min(axis=0).tolist()
    east, north = places.max(axis=0).tolist()
    if not spherical:
        return Rectangle((west, east), (south, north))
    # The box may cross the date line. It is whatever the widest gap in longitude leaves.
    longitudes = np.unique(places[:, 0] % 360)
    gaps = np.diff(longitudes, append=longitudes[0] + 360)
    widest_gap = int(np.argmax(gaps))
    west = float(longitudes[(widest_gap + 1) % len(gaps)])
    east = west + 360 - float(gaps[widest_gap])
    return Rectangle((west, east), (south, north), spherical=True)


def footprint(places: Array, count: int, spherical: bool) -> Rectangle | Discs:
    """Return the region to cover, given the (n, 2) coordinates of a sample of the observed places.

    ``count`` is the number of different places in that sample. Sparser data get a wider margin.
    """
    box = bounding_box(places, spherical)
    longer_side = max(box.sides)
    mean_spacing = np.sqrt(box.area / count)
    margin = min(_MARGIN_IN_SPACINGS * mean_spacing, _MOST_MARGIN * longer_side)
    margin = max(_LEAST_MARGIN * longer_side, margin)
    box = box.grown(float(margin))
    if not spherical:
        return box
    if box.area > _SHARE_TAKEN_AS_GLOBE * GLOBE_AREA:
        box = GLOBE
    closing_radius = max(_CLOSING_RADIUS * longer_side, 2 * margin)
    outline = _outline(places, box, closing_radius, margin)
    if outline is None or outline.area > _MOST_SHARE_FOR_OUTLINE * box.area:
        return box
    return outline


def _outline(places: Array, box: Rectangle, closing_radius: float, margin: float) -> Discs | None:
    """Return the surroundings of the places, or None if they leave nothing of the box out.

    This is a morphological closing: the places are grown by a disc, and shrunk by it again. That
    fills the gaps between them, and keeps close to their outer edge. It is traced at *probes*, the
    points of a fine lattice. The result also has a rim, of up to the ``margin``, around each place.
    """
    probe_spacing = np.sqrt(box.area / _PROBES / KNOT_AREA)
    # The probes go on beyond the box, so that there is room to grow and to shrink.
    probes, _ = lattice(box, probe_spacing, closing_radius / probe_spacing + 3)
    points = _one_per_cube(box.geometry.points(*places.T), probe_spacing / 4)
    search = cKDTree(points)
    to_data, _ = search.query(probes, distance_upper_bound=closing_radius + probe_spacing)
    is_outside_grown = to_data > closing_radius
    if not is_outside_grown.any():
        return None
    to_outside, _ = cKDTree(probes[is_outside_grown]).query(probes)
    survives_shrinking = to_outside > closing_radius

    # The rim is as wide as the data are sparse. The first of the five nearest is the point itself.
    to_fourth_neighbour, _ = search.query(points, k=[5])
    least_rim = _LEAST_RIM_IN_PROBES * probe_spacing
    rim = np.clip(np.median(to_fourth_neighbour), least_rim, max(margin, least_rim))
    is_inside = survives_shrinking | (to_data < rim)
    area = float(is_inside.sum() * KNOT_AREA * probe_spacing**2)
    return Discs(box.geometry, probes[is_inside], probe_spacing, area)


def _one_per_cube(points: Array, width: float) -> Array:
    """Thin (n, 3) points, keeping the first in each cube of space that has this width."""
    cube_labels = np.floor(points / width).astype(np.int64) @ [1, 2**20, 2**40]
    _, first_in_cube = np.unique(cube_labels, return_index=True)
    return points[first_in_cube]
