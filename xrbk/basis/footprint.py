"""The region that an automatic basis covers."""

from __future__ import annotations

import numpy as np
from scipy.spatial import cKDTree

from xrbk._support import Array
from xrbk.basis.lattices import KNOT_AREA, lattice
from xrbk.basis.regions import GLOBE, GLOBE_AREA, Discs, Rectangle

_PROBES = 20_000


def bounding_box(places: Array, spherical: bool) -> Rectangle:
    low, high = places.min(axis=0).tolist(), places.max(axis=0).tolist()
    if not spherical:
        return Rectangle((low[0], high[0]), (low[1], high[1]))
    # The box is whatever the widest gap in longitude leaves.
    longitudes = np.unique(places[:, 0] % 360)
    gaps = np.diff(longitudes, append=longitudes[0] + 360)
    widest = int(np.argmax(gaps))
    west = float(longitudes[(widest + 1) % len(gaps)])
    return Rectangle((west, west + 360 - float(gaps[widest])), (low[1], high[1]), True)


def footprint(places: Array, count: int, spherical: bool) -> Rectangle | Discs:
    """The places' box with a margin; on the sphere just their surroundings, if that halves it.

    ``count`` is the number of different observed places, which sets how wide a margin is useful.
    """
    box = bounding_box(places, spherical)
    length = max(box.sides)
    margin = max(0.02 * length, min(1.5 * np.sqrt(box.area / count), 0.25 * length))
    box = box.grown(float(margin))
    if not spherical:
        return box
    box = GLOBE if box.area > 0.7 * GLOBE_AREA else box
    step = np.sqrt(box.area / _PROBES / KNOT_AREA)
    # Grow the places by a wide disc and shrink them back: gaps fill, but the outline stays close.
    disc = max(0.06 * length, 2 * margin)
    probes = lattice(box, step, disc / step + 3)[0]
    points = box.geometry.points(*places.T)
    voxels = np.floor(points / (step / 4)).astype(np.int64) @ [1, 2**20, 2**40]
    points = points[np.unique(voxels, return_index=True)[1]]
    tree = cKDTree(points)
    distance = tree.query(probes, distance_upper_bound=disc + step)[0]
    rim = np.clip(np.median(tree.query(points, k=[5])[0]), 1.2 * step, max(margin, 1.2 * step))
    if (distance <= disc).all():
        return box
    kept = (cKDTree(probes[distance > disc]).query(probes)[0] > disc) | (distance < rim)
    area = float(kept.sum() * KNOT_AREA * step**2)
    return box if area > box.area / 2 else Discs(box.geometry, probes[kept], step, area)
