"""This module chooses which observed pixels a rehearsal hides, so that they resemble the real gaps.

A gap is *enclosed* if its row, or its column, has data on both sides of it. It is then
interpolated, and a moved copy of it is a fair stand-in. An *open* gap, such as one along the edge
of a scene, is extrapolated from one side. A moved copy of that would be enclosed, and too easy. So
its stand-in is a straight cut, which takes one side off the data.

Masks have the shape (row, column), and distances are in cell heights. The constants here were set
by judgement, on the tuning windows of benchmarks/windows.py.
"""

from __future__ import annotations

import math

import numpy as np

from xrbk._support import Array
from xrbk.raster.floors import distances

# The share of a window's observed pixels that is hidden should lie between these.
_MIN_HIDDEN_SHARE = 0.12
_MAX_HIDDEN_SHARE = 0.5
_THINNED_SHARE = _MAX_HIDDEN_SHARE / 2  # what a mask that hides too much is thinned to
_MAX_DOUBLINGS = 16  # of a mask that hides too little
_MIRROR_AXES = ((0, 1), 0, 1)  # successive draws flip the gaps about these in turn
# A mask is thinned in squares about as wide as the observed patches. That width is taken as a
# multiple of a quantile of the observed pixels' depths, which are their distances to a gap.
_DEPTH_QUANTILE = 0.9
_WIDTH_PER_DEPTH = 4
_MAX_DEPTH_SHARE = 1 / 16  # of the window's longer side

# These shares of the gaps must be open for a cut to be made, and enclosed for copies to join it.
# With fewer open ones, the copies that reach a window's sides stand in for them well enough.
_MIN_OPEN_SHARE = 0.3
_MIN_ENCLOSED_SHARE = 0.08
_MAX_CUT_SHARE = 0.35  # of the observed pixels
_CUT_SAMPLE = 10_000  # about so many observed pixels place a cut
_GOLDEN_ANGLE = math.pi * (3 - math.sqrt(5))  # however many draws there are, their cuts face apart


def hidden_like(
    gaps: Array,
    observed: Array,
    distance: Array,
    rng: np.random.Generator,
    draw: int,
    may_be_open: Array | bool = True,
) -> Array:
    """Return a mask of the observed pixels to hide, with stand-ins for both kinds of gap.

    ``distance`` is each pixel's distance to data. Each ``draw`` gives other stand-ins.
    ``may_be_open`` is false where data may lie just outside the image.
    """
    open_gaps = gaps & ~enclosed(observed) & may_be_open
    open_share = np.count_nonzero(open_gaps) / max(int(np.count_nonzero(gaps)), 1)
    if open_share < _MIN_OPEN_SHARE or not observed.any():
        return stand_in_gaps(gaps, observed, rng, draw)
    hidden = _cut(observed, float(distance[open_gaps].max()), draw * _GOLDEN_ANGLE)
    if open_share < 1 - _MIN_ENCLOSED_SHARE:
        hidden |= stand_in_gaps(gaps & ~open_gaps, observed & ~hidden, rng, draw)
    return hidden


def enclosed(observed: Array) -> Array:
    """Return a mask of the pixels that lie between the first and last data of a row or a column."""
    return _between_data(observed) | _between_data(observed.T).T


def _between_data(observed: Array) -> Array:
    """Return a mask of the pixels from the first observed one of each row to its last."""
    column_count = observed.shape[1]
    first = np.where(observed.any(axis=1), observed.argmax(axis=1), column_count)
    last = column_count - 1 - observed[:, ::-1].argmax(axis=1)
    columns = np.arange(column_count)
    return (columns >= first[:, None]) & (columns <= last[:, None])


def _cut(observed: Array, depth: float, angle: float) -> Array:
    """Return the observed pixels that lie furthest in one direction, down to about a depth."""
    rows, columns = np.ogrid[: observed.shape[0], : observed.shape[1]]
    height = rows * math.sin(angle) + columns * math.cos(angle)
    heights = height[observed]
    sample = heights[:: len(heights) // _CUT_SAMPLE + 1]
    # The depth counts from below the very top, which may be the tip of a corner.
    lowest, top = np.quantile(sample, [1 - _MAX_CUT_SHARE, 0.98])
    return observed & (height > max(top - depth, lowest))


def stand_in_gaps(gaps: Array, observed: Array, rng: np.random.Generator, draw: int) -> Array:
    """Return a mask of the observed pixels to hide: the real gaps, mirrored and moved at random.

    Few gaps are copied, and many are thinned, so that enough is hidden and enough is left. If no
    observed pixel would be left, nothing is hidden. The number ``draw`` picks the mirroring.
    """
    observed_count = int(np.count_nonzero(observed))
    mirrored = np.flip(gaps, _MIRROR_AXES[draw % len(_MIRROR_AXES)])
    hidden = _randomly_shifted(mirrored, rng)
    for _ in range(_MAX_DOUBLINGS):
        if np.count_nonzero(hidden & observed) >= _MIN_HIDDEN_SHARE * observed_count:
            break
        hidden |= _randomly_shifted(hidden, rng)
    hidden &= observed

    hidden_share = np.count_nonzero(hidden) / max(observed_count, 1)
    if hidden_share > _MAX_HIDDEN_SHARE:
        hidden = _thinned(hidden, _THINNED_SHARE / hidden_share, _patch_width(observed), rng)
    if np.count_nonzero(hidden) == observed_count:
        return np.zeros_like(hidden)
    return hidden


def _randomly_shifted(mask: Array, rng: np.random.Generator) -> Array:
    """Return a mask moved by a random offset, wrapping round at the edges."""
    return np.roll(mask, rng.integers(mask.shape), (0, 1))


def _patch_width(observed: Array) -> int:
    """Return the typical width of the observed patches, in pixels. It is 1 for scattered pixels."""
    depths = distances(~observed)[observed]
    depths = depths.clip(max=max(observed.shape) * _MAX_DEPTH_SHARE)
    typical_depth = np.quantile(depths, _DEPTH_QUANTILE)
    return max(1 + int(_WIDTH_PER_DEPTH * (typical_depth - 1)), 1)


def _thinned(mask: Array, kept_share: float, side: int, rng: np.random.Generator) -> Array:
    """Return a mask that keeps a random share of its squares of ``side`` x ``side`` pixels."""
    square_is_kept = rng.random([size // side + 1 for size in mask.shape]) < kept_share
    rows, columns = np.nonzero(mask)
    thinned = np.zeros_like(mask)
    thinned[rows, columns] = square_is_kept[rows // side, columns // side]
    return thinned


def sample_of_mask(mask: Array, max_count: int, rng: np.random.Generator) -> tuple[Array, ...]:
    """Return the indices along each axis of a random sample of a mask's cells, in C order."""
    cells = np.flatnonzero(mask)
    if len(cells) > max_count:
        cells = rng.choice(cells, max_count, replace=False, shuffle=False)
    return np.unravel_index(np.sort(cells), mask.shape)
