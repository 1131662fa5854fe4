"""Where a scene is rehearsed, and the rehearsal of a raster."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import partial

import numpy as np
from scipy import ndimage

from xrbk.blocks.graph import Graph
from xrbk.blocks.windows import Box
from xrbk.components.pyramid.scene import Patch, Scene
from xrbk.components.pyramid.survey import GAP_BLOCK, Scaling, Surveyed
from xrbk.raster.errors import USUAL, Surroundings
from xrbk.raster.floors import distances
from xrbk.raster.pyramid import Pyramid, Setting
from xrbk.raster.rehearsal import Trial, Verdict, band_counts, some_of, stand_in_gaps

# The first serves where there can be no rehearsal.
CANDIDATES = (
    Setting(0.3, 1, 0.5), Setting(0.03, 1, 0.5), Setting(1.5, 1, 0.5, 1),
    Setting(0.002, 0, 0), Setting(0.01, 0, 0, 2),
)  # fmt: skip
_SHARE, _PIXELS = 0.25, (600_000, 2_000_000)  # of the scene, that is rehearsed; within limits
_WINDOWS = (3, 24)
_DRAWS = 8  # for each slice, however small it is
_SIDES, _SIDE_IN_DEPTHS = (256, 1024), 8
_SAMPLE = 40_000  # pixels, from all the windows
_LARGE = 2**21  # pixels; beyond it a third solve costs more than it gains


def rehearse(scene: Scene, slices: Sequence[Surveyed], label: str | None) -> Verdict:
    """Choose the blend of `CANDIDATES`, and fit its errors."""
    depth = np.median([each.depth for each in slices if each.wanted.any() and each.seen.any()] or 0)
    side = int(np.clip(_SIDE_IN_DEPTHS * depth, *_SIDES))
    if math.prod(scene.shape) < 2 * side**2:
        side = max(side, min(max(scene.shape), 2 * side))
    pixels = np.clip(_SHARE * scene.values.size, *_PIXELS)
    count = pixels / math.prod(min(side, size) for size in scene.shape)
    count = min(round(np.clip(count, *_WINDOWS)), _DRAWS * len(slices))
    graph, trials = Graph(), []
    for seed, (position, box) in enumerate(windows_at_gaps(scene, slices, side, count)):
        own = (range(at, at + 1) for at in np.unravel_index(position, scene.values.shape[:-2]))
        run = partial(_trial, slices[position].scaling, _SAMPLE // count, seed)
        trials.append(graph.add("xrbk-rehearse", run, scene.read(graph, (*own, *box))))
    if not trials:
        return Verdict.unproven(len(CANDIDATES), USUAL, "there are no gaps beside varying values")
    return Verdict.of(graph.run(trials, label), USUAL, 2 if scene.values.size > _LARGE else 3)


def windows_at_gaps(
    scene: Scene, slices: Sequence[Surveyed], side: int, count: int
) -> list[tuple[int, Box]]:
    """Slices and squares in them, spread as the gaps to fill are, where there are data."""
    reach = max(side // GAP_BLOCK - 1, 1) | 1
    chances = np.array([
        each.wanted * (ndimage.maximum_filter(each.seen, reach) > 0) * bool(each.scaling.scale)
        for each in slices
    ])  # fmt: skip
    if not chances.any():
        return []
    totals, found = np.cumsum(chances, dtype=float), []
    for at in np.searchsorted(totals, (np.arange(count) + 0.5) / count * totals[-1]):
        position, *square = map(int, np.unravel_index(at, chances.shape))
        box = []
        for index, size in zip(square, scene.shape, strict=True):
            first = max(min(GAP_BLOCK * index + (GAP_BLOCK - side) // 2, size - side), 0)
            box.append(range(first, min(first + side, size)))
        found.append((position, tuple(box)))
    return found


def _trial(scaling: Scaling, most: int, seed: int, patch: Patch) -> Trial:
    rng, shape = np.random.default_rng(seed), patch.given.shape[-2:]
    truth, wanted = scaling.rest(patch.layers()).reshape(shape), patch.wanted().reshape(shape)
    seen = np.isfinite(truth)
    hidden = stand_in_gaps(wanted, seen, rng)
    pyramid, cells = (
        Pyramid(np.where(hidden, np.nan, truth), patch.widths),
        some_of(hidden, most, rng),
    )
    return Trial(
        np.column_stack([pyramid.solve(each)[cells] - truth[cells] for each in CANDIDATES]),
        Surroundings.of(pyramid).at(*cells),
        int(np.count_nonzero(hidden)),
        band_counts(np.log(distances(seen, patch.widths)[wanted])),
        scaling.scale,
    )
