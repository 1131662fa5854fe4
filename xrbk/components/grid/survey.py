"""The pass before the filling: each slice's level and scale, its blocks' means, and its gaps."""

from __future__ import annotations

import math
import operator
from collections.abc import Sequence
from functools import partial, reduce
from typing import NamedTuple

import numpy as np

from xrbk._support import Array
from xrbk.blocks.graph import Graph
from xrbk.blocks.keep import run_keeping
from xrbk.chain.fit import SliceCounts
from xrbk.chain.notices import warn_of_bounds
from xrbk.chain.observations import Observations
from xrbk.chain.settings import Settings
from xrbk.components.grid.scene import Patch, Scene
from xrbk.field.batch import VALUE, Batch
from xrbk.field.checks import ValueSummary
from xrbk.raster.floors import distances
from xrbk.raster.pyramid import seen_means

GAP_BLOCK = 128  # pixels; the gaps are counted in squares this wide
_LAGS = (1, 4)  # neighbours' values are too alike to count, so covariates are fitted to differences
_LINES = 256  # of a window, that are enough for the differences
_LEAST_PAIRS = 20
_SCALE_OF_RANGE, _LEAST_SCALE = 0.05, 1e-4  # without enough pairs, and at least


class Scaling(NamedTuple):
    """A slice is its level, its covariates times their coefficients, and its scale times a rest."""

    level: float  # NaN if nothing was seen
    coefficients: Array
    scale: float  # the typical step between pixels; zero for a constant slice

    def rest(self, layers: Array) -> Array:
        """From `Patch.layers`, in single precision."""
        rest = layers[0] - self.level
        for coefficient, covariate in zip(self.coefficients, layers[1:], strict=True):
            rest -= coefficient * covariate
        return np.multiply(
            rest, 1 / (self.scale or 1), out=np.empty(rest.shape, np.float32), casting="unsafe"
        )


class SliceSurvey(NamedTuple):
    """What the pass found in one slice."""

    scaling: Scaling
    summary: ValueSummary
    wanted: Array  # the count of gaps to fill in each square
    seen: Array  # and of seen pixels
    depth: float  # in pixels: few gaps lie further from data


class _Part(NamedTuple):
    summary: ValueSummary
    sums: Array  # for each block: of each layer, of the seen pixels and of the wanted ones
    products: Array  # of the layers' differences, at each lag
    pairs: int  # at the first lag
    ends: tuple[float, float]


def survey_scene(
    scene: Scene, observations: Observations, settings: Settings, crown_block: int | None = None
) -> tuple[list[SliceSurvey], list[object]]:
    """Read the scene once, and check its values.

    If the scene is to have a crown, with cells ``crown_block`` pixels wide, this also returns a
    handle on each slice's means over those cells, as (layer, row, column).
    """
    graph, (down, across), block = Graph(), scene.lattice(), 2**scene.floors
    found, means = [], []
    for index in np.ndindex(scene.values.shape[:-2]):
        own = tuple(range(at, at + 1) for at in index)
        parts = [
            graph.add(
                "xrbk-survey", _survey, scene.read(graph, (*own, rows.core, columns.core)), block
            )
            for rows in down
            for columns in across
        ]
        both = graph.add("xrbk-surveyed", partial(_joined, len(across), block, crown_block), *parts)
        found.append(graph.add("xrbk-found", operator.itemgetter(0), both))
        if crown_block:
            means.append(graph.add("xrbk-means", operator.itemgetter(1), both))
    layer_count = 1 + len(scene.covariates)
    size = 8 * layer_count * scene.values.size / crown_block**2 if crown_block else 0
    kept, slices = run_keeping(graph, means, size, found, settings.label("Surveying"))
    summary, spec = reduce(operator.add, (each.summary for each in slices)), observations.spec
    labels = spec.labels | {str(at): name for at, name in enumerate(spec.terms.variables)}
    summary.refuse_bad(labels, False, scene.transform)
    summary.warn_of_codes(labels)
    warn_of_bounds(summary, spec, settings)
    return slices, kept


def counts_of(surveys: Sequence[SliceSurvey]) -> SliceCounts:
    """Return how many values each slice has, and how many of them are used."""
    rows = np.array([found.summary.rows for found in surveys])
    usable = np.array([found.summary.usable for found in surveys])
    return SliceCounts(rows, usable, usable, usable > 0)


def _crown_means(totals: Array, seen: Array, block: int, crown_block: int) -> Array:
    """Return each layer's means over the crown's cells, from its totals over smaller blocks."""
    totals = block_sums(totals, crown_block // block)
    share_seen = block_sums(seen, crown_block // block) / crown_block**2
    return np.array([seen_means(total / crown_block**2, share_seen) for total in totals])


def block_sums(image: Array, block: int) -> Array:
    """Over squares of the last two axes. Those at the far edges may be smaller."""
    *lead, rows, columns = image.shape
    if rows % block:
        image = np.pad(image, [*[(0, 0)] * len(lead), (0, -rows % block), (0, 0)])
    tall = image.reshape(*lead, -1, block, columns).sum(axis=-2)
    return np.add.reduceat(tall, np.arange(0, columns, block), axis=-1)


def _survey(patch: Patch, block: int) -> _Part:
    named = {VALUE: patch.given} | {str(at): each for at, each in enumerate(patch.covariates)}
    layers = patch.layers().reshape(-1, *patch.given.shape[-2:])
    count, products, pairs = len(layers), [], []
    for lag in _LAGS[: 1 + (count > 1)]:
        steps = []
        for lines in (layers, layers.swapaxes(1, 2)):
            some = lines[:, :: lines.shape[1] // _LINES + 1]
            steps.append((some[..., lag:] - some[..., :-lag]).reshape(count, -1))
        step = np.hstack(steps)
        step = step[:, np.isfinite(step[0])]
        products.append(np.einsum("in,jn->ij", step, step))
        pairs.append(step.shape[1])
    ends = np.fmin.reduce(layers[0], axis=None), np.fmax.reduce(layers[0], axis=None)
    gaps = np.isnan(layers[0])
    np.copyto(layers, 0, where=gaps)
    masks = np.array([~gaps, patch.wanted().reshape(gaps.shape)])
    sums = np.concatenate([block_sums(layers, block), block_sums(masks, block)])
    return _Part(ValueSummary.of(Batch(named)), sums, np.array(products), pairs[0], ends)


def _joined(
    across: int, block: int, crown_block: int | None, *parts: _Part
) -> tuple[SliceSurvey, Array | None]:
    sums = np.block(
        [[each.sums for each in parts[at : at + across]] for at in range(0, len(parts), across)]
    )
    totals, seen, wanted = sums[:-2], sums[-2], sums[-1]
    scaling = _scaling(parts, totals.sum(axis=(1, 2)), seen.sum())
    means = _crown_means(totals, seen, block, crown_block) if crown_block else None
    far = block * distances(seen > 0)[wanted > 0]
    depth = float(np.quantile(far, 0.95)) if far.size else 0.0
    counts = (block_sums(each, GAP_BLOCK // block).astype(np.int32) for each in (wanted, seen))
    summary = reduce(operator.add, (each.summary for each in parts))
    return SliceSurvey(scaling, summary, next(counts), next(counts), depth), means


def _scaling(parts: Sequence[_Part], totals: Array, count: float) -> Scaling:
    if not count:
        return Scaling(math.nan, np.zeros(len(totals) - 1), 0.0)
    products, pairs = (
        np.sum([each.products for each in parts], 0),
        sum(each.pairs for each in parts),
    )
    both = products.sum(axis=0)
    sizes = np.sqrt(both.diagonal()[1:]) + 1e-300
    coefficients = (
        np.linalg.lstsq(both[1:, 1:] / sizes / sizes[:, None], both[1:, 0] / sizes, 1e-9)[0] / sizes
    )
    contrast, ends = np.append(1, -coefficients), [each.ends for each in parts]
    spread = float(np.nanmax(ends) - np.nanmin(ends))
    scale = _SCALE_OF_RANGE * spread
    if pairs >= _LEAST_PAIRS:
        scale = max(
            math.sqrt(abs(contrast @ products[0] @ contrast) / pairs), _LEAST_SCALE * spread
        )
    return Scaling(
        float(contrast @ totals / count) if spread else float(np.nanmax(ends)), coefficients, scale
    )
