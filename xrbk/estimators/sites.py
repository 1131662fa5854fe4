"""Finding rows that repeat a place, exactly or nearly."""

from __future__ import annotations

import numpy as np

from xrbk.basis.footprint import bounding_box
from xrbk.field.batch import Batch, X, Y

# Of the distance between evenly spread rows. Different places are hardly ever so close.
_SAME_SITE = 0.02
_LEAST_SITES, _LEAST_REPEATS = 20, 0.03


def merged_sites(sample: Batch, spherical: bool) -> Batch | None:
    """One row for each site, with its mean values; None if next to no row repeats a site."""
    box = bounding_box(np.column_stack([sample[X], sample[Y]]), spherical)
    width = _SAME_SITE * np.sqrt(box.area / sample.size)
    if not width:
        return None
    points = box.geometry.points(sample[X], sample[Y])
    cubes = np.floor((points - points.min(axis=0)) / width + 0.37).astype(np.int64)
    _, first, site = np.unique(cubes @ [1, 2**21, 2**42], return_index=True, return_inverse=True)
    if not _LEAST_SITES <= len(first) <= (1 - _LEAST_REPEATS) * sample.size:
        return None
    means = {name: np.bincount(site, sample[name]) / np.bincount(site) for name in sample.arrays}
    return Batch(means | {X: sample[X][first], Y: sample[Y][first]})
