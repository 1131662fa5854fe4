"""Merging observations that repeat a site, exactly or nearly.

The automatic basis puts knots about as densely as the data lie. Repeated visits to one station
would make the data look denser than they are, so the sample is first reduced to one row a site.
"""

from __future__ import annotations

import numpy as np

from xrbk.basis.footprint import bounding_box
from xrbk.field.batch import Batch, X, Y

# The following were set by judgement.
# Rows are at one site if they fall in the same cube, whose width is this share of the distance
# between evenly spread rows. Different sites are hardly ever so close.
_CUBE_WIDTH = 0.02
_CUBE_OFFSET = 0.37  # in widths; keeps the cubes' faces away from the outermost sites
_MIN_SITES = 20
_MIN_REPEATED_SHARE = 0.03  # of the rows; fewer repeats may be chance

_CUBE_NUMBERING = [1, 2**21, 2**42]  # packs a cube's three indices into one integer


def merged_sites(sample: Batch, spherical: bool) -> Batch | None:
    """Return one row for each site, with its first row's coordinates and its mean values.

    The result is None if hardly any row repeats a site, or if there would be too few sites.
    """
    box = bounding_box(np.column_stack([sample[X], sample[Y]]), spherical)
    width = _CUBE_WIDTH * np.sqrt(box.area / sample.size)
    if not width:
        return None
    points = box.geometry.points(sample[X], sample[Y])
    cubes = np.floor((points - points.min(axis=0)) / width + _CUBE_OFFSET).astype(np.int64)
    _, first_rows, site_of_row = np.unique(
        cubes @ _CUBE_NUMBERING, return_index=True, return_inverse=True
    )
    if not _MIN_SITES <= len(first_rows) <= (1 - _MIN_REPEATED_SHARE) * sample.size:
        return None

    visits = np.bincount(site_of_row)
    sites = {name: np.bincount(site_of_row, sample[name]) / visits for name in sample.arrays}
    sites[X] = sample[X][first_rows]
    sites[Y] = sample[Y][first_rows]
    return Batch(sites)
