"""Where a scene is rehearsed, and the rehearsal of a raster."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import partial

import numpy as np
from scipy import ndimage

from xrbk._support import Array
from xrbk.blocks.graph import Graph
from xrbk.blocks.windows import Box
from xrbk.components.grid.scene import Patch, Scene
from xrbk.components.grid.survey import GAP_BLOCK, Scaling, SliceSurvey
from xrbk.raster.errors import USUAL, Surroundings
from xrbk.raster.floors import FAR, distances
from xrbk.raster.pyramid import PriorShape, Pyramid
from xrbk.raster.rehearsal import Trial, Verdict, band_counts, some_of, stand_in_gaps

# The first serves where there can be no rehearsal.
CANDIDATES = (
    PriorShape(0.3, 1, 0.5), PriorShape(0.03, 1, 0.5), PriorShape(1.5, 1, 0.5, 1),
    PriorShape(0.002, 0, 0), PriorShape(0.01, 0, 0, 2),
)  # fmt: skip
_SHARE, _PIXELS = 0.25, (600_000, 2_000_000)  # of the scene, that is rehearsed; within limits
_WINDOWS = (3, 24)
_DRAWS = 8  # times that a small scene is rehearsed over
_SIDES, _SIDE_IN_DEPTHS = (256, 1024), 10
_SMALL = 450_000  # pixels; such a scene is rehearsed whole
_ROOM_IN_DEPTHS = 2
_SAMPLE = 40_000  # pixels, from all the windows
_LARGE = 2**21  # pixels; beyond it a third solve costs more than it gains


def rehearse(scene: Scene, slices: Sequence[SliceSurvey], label: str | None) -> Verdict:
    """Choose the blend of `CANDIDATES`, and fit its errors."""
    depth = np.median([each.depth for each in slices if each.wanted.any() and each.seen.any()] or 0)
    side = int(np.clip(_SIDE_IN_DEPTHS * depth, *_SIDES))
    if math.prod(scene.shape) <= max(2 * side**2, _SMALL):
        side = max(side, min(max(scene.shape), _SIDES[1]))
    pixels = np.clip(_SHARE * scene.values.size, *_PIXELS)
    count = min(pixels, _DRAWS * scene.values.size) / math.prod(min(side, n) for n in scene.shape)
    count = round(np.clip(count, *_WINDOWS))
    graph, trials = Graph(), []
    for seed, (position, box) in enumerate(windows_at_gaps(scene, slices, side, count)):
        own = (range(at, at + 1) for at in np.unravel_index(position, scene.values.shape[:-2]))
        run = partial(
            _trial, slices[position].scaling, room_in(box, scene.shape), _SAMPLE // count, seed
        )
        trials.append(graph.add("xrbk-rehearse", run, scene.read(graph, (*own, *box))))
    if not trials:
        return Verdict.unproven(len(CANDIDATES), USUAL, "there are no gaps beside varying values")
    return Verdict.of(graph.run(trials, label), USUAL, 2 if scene.values.size > _LARGE else 3)


def windows_at_gaps(
    scene: Scene, slices: Sequence[SliceSurvey], side: int, count: int
) -> list[tuple[int, Box]]:
    """Slices and squares in them, spread as the gaps to fill are, where there are data."""
    reach = max(side // GAP_BLOCK - 1, 1) | 1
    chances = np.array([
        each.wanted * (ndimage.maximum_filter(each.seen, reach) > 0) * bool(each.scaling.scale)
        for each in slices
    ])  # fmt: skip
    if not chances.any():
        return []
    totals, found = np.cumsum(chances, dtype=float), list[tuple[int, Box]]()
    # Even steps would keep meeting the same part of a pattern that repeats.
    shares = (np.arange(count) + np.random.default_rng(0).uniform(0.01, 1, count)) / count
    for at in np.searchsorted(totals, shares * totals[-1]):
        position, *square = map(int, np.unravel_index(at, chances.shape))
        box = []
        for index, size in zip(square, scene.shape, strict=True):
            first = max(min(GAP_BLOCK * index + (GAP_BLOCK - side) // 2, size - side), 0)
            box.append(range(first, min(first + side, size)))
        found.append((position, tuple(box)))
    return found


def room_in(box: Box, shape: tuple[int, int]) -> list[Array]:
    """For each row and column of a box, how far it is from a side at which the scene goes on."""
    room = []
    for cells, size in zip(box, shape, strict=True):
        at = np.arange(len(cells), dtype=np.float32)
        room.append(
            np.minimum(at + FAR * (cells[0] == 0), at[::-1] + FAR * (cells[-1] == size - 1))
        )
    return room


def clear_of_sides(room: Sequence[Array], distance: Array) -> Array:
    """The pixels that would be filled much the same if the box were larger."""
    return np.minimum(room[0][:, None], room[1]) >= _ROOM_IN_DEPTHS * distance


def _trial(scaling: Scaling, room: Sequence[Array], most: int, seed: int, patch: Patch) -> Trial:
    rng, shape = np.random.default_rng(seed), patch.given.shape[-2:]
    truth, wanted = scaling.rest(patch.layers()).reshape(shape), patch.wanted().reshape(shape)
    seen = np.isfinite(truth)
    hidden = stand_in_gaps(wanted, seen, rng, seed)
    pyramid = Pyramid(np.where(hidden, np.nan, truth), patch.widths)
    hidden &= clear_of_sides(room, pyramid.distance)
    cells = some_of(hidden, most, rng)
    return Trial(
        np.column_stack([pyramid.solve(each)[cells] - truth[cells] for each in CANDIDATES]),
        Surroundings.of(pyramid).at(*cells),
        int(np.count_nonzero(hidden)),
        band_counts(np.log(distances(seen, patch.widths)[wanted])),
        scaling.scale,
    )
