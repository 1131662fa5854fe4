"""This module finds the parts of an image that lie far from the bulk of a date's data.

The distance to data does not tell, since one stray pixel in a wide cloud shortens it. So with p the
share of the pixels that were seen within some dozens of pixels,

    isolation = (s / (s + p))²,    for a small share s.

Pixels that no date saw, such as the land in a map of the sea, do not count. *Floor* k is the grid
of cells 2^k pixels wide. The constants were set by judgement.
"""

from __future__ import annotations

import numpy as np

from xrbk._support import Array
from xrbk.raster.floors import blurred, halved, lowered, raised

_FLOOR = 5  # on which p is blurred
_SCANT_SHARE = 0.03  # s
_SCANT_OF_OVERALL = 0.3  # s is at most this much of the date's overall share, for scattered data
_NEGLIGIBLE = 0.02
_TINY = np.float32(1e-8)


def isolation_of(seen: Array, observable: Array, floors: int = 0) -> Array | None:
    """Return a date's isolation on floor 1, or None if it is negligible or there are no data.

    The masks (row, column) are of the date's data and of any date's. Their cells lie so many
    ``floors`` above the pixels.
    """
    seen_count = np.count_nonzero(seen)
    if not seen_count:
        return None
    floor = max(_FLOOR - floors, 1)
    seen_share = halved(seen)
    nearby = blurred(raised(seen_share, floor - 1))
    scant_share = min(_SCANT_SHARE, _SCANT_OF_OVERALL * seen_count / np.count_nonzero(observable))
    if nearby.min() * np.sqrt(_NEGLIGIBLE) > scant_share:
        return None
    scant = np.float32(scant_share) * blurred(raised(observable, floor)) + _TINY
    return lowered((scant / (scant + nearby)) ** 2, floor - 1, seen_share.shape)
