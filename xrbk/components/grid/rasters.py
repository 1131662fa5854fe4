"""Filling each slice of a scene by itself."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from functools import partial
from typing import NamedTuple

import dask.array as da
import numpy as np
from dask.array.core import normalize_chunks
from dask.base import tokenize
from dask.task_spec import TaskRef

from xrbk._support import Array, Attrs, Lazy
from xrbk.blocks.graph import Graph
from xrbk.blocks.keep import Shelf
from xrbk.blocks.source import Chunks, Source
from xrbk.blocks.windows import Box, Window, map_windows, read_on_demand, rechunked_like, spans
from xrbk.chain.fit import SliceCounts
from xrbk.chain.notices import warn_of_empty
from xrbk.chain.observations import Observations
from xrbk.chain.settings import Settings
from xrbk.components.grid.rehearsing import CANDIDATES, rehearse
from xrbk.components.grid.scene import Patch, Scene
from xrbk.components.grid.survey import Scaling, counts_of, survey_scene
from xrbk.raster.errors import Crown, ErrorModel, Surroundings, contrast_of
from xrbk.raster.floors import doubled, halved
from xrbk.raster.pyramid import PriorShape, Pyramid, crowned

_LEAST_SEEN = 3
_CROWN_TAKES_OVER = 2, 7  # between so many blocks from data, which a halo can just tell
_CROP_HALO = 48  # pixels around a window's gaps that are solved with them


class Filled(NamedTuple):
    """This is what the pyramid gives for a scene's gaps."""

    planes: da.Array  # (2, *the source's dims): mean and standard error, on the transformed scale
    attrs: Attrs  # what the rehearsal chose and measured
    counts: SliceCounts


def fill_rasters(observations: Observations, settings: Settings, wanted: Lazy | None) -> Filled:
    """Survey and rehearse now, and fill lazily, window by window."""
    scene = Scene.of(observations, wanted)
    assert scene is not None
    down, across = scene.lattice()
    crown_block = 2**scene.floors if len(down) * len(across) > 1 else None
    slices, means = survey_scene(scene, observations, settings, crown_block)
    enough = np.array([each.seen.sum() >= _LEAST_SEEN for each in slices])
    if not enough.any():
        raise ValueError(
            f"{observations.spec.name!r} has fewer than {_LEAST_SEEN} usable values in each slice, "
            "which say nothing of the error. Check the selection."
        )
    warn_of_empty(observations.spec, observations.slices, enough)
    scalings = [
        each.scaling if own else each.scaling._replace(level=math.nan)
        for each, own in zip(slices, enough, strict=True)
    ]
    verdict = rehearse(scene, slices, settings.label("Rehearsing"))
    blend = {each: w for each, w in zip(CANDIDATES, verdict.weights, strict=True) if w}
    graph = Graph(
        tokenize(
            observations.source.token, wanted, scene.transform, scene.widths, blend, verdict.errors
        )
    )
    whole = partial(solve_crown, blend, scene.widths[:: 2**scene.floors], scene.floors, scene.wraps)
    crowns = [
        graph.add("xrbk-crown", partial(whole, found.scaling), graph.share(each))
        for found, each in zip(slices, means, strict=False)
    ]
    batch = scene.values.shape[:-2]

    def window(own: Window) -> TaskRef:
        position = (
            int(np.ravel_multi_index([each.core.start for each in own[:-2]], batch)) if batch else 0
        )
        box = tuple(each.read for each in own)
        crown = crown_over(graph, crowns[position], scene, 2**scene.floors, box) if crowns else None
        run = partial(
            _fill_window, slices[position].scaling, blend, verdict.errors, own, scene.floors
        )
        return graph.add("xrbk-pyramid", run, scene.read(graph, box), crown)

    chunks = even_chunks(observations.source)
    upright = (*chunks[:-2], *chunks[-2:][:: -1 if scene.turned else 1])
    rest = map_windows(graph, [*map(spans, batch), down, across], window, 2, upright)
    return Filled(restored(scene, rest, scalings), verdict.attrs(CANDIDATES), counts_of(slices))


def even_chunks(source: Source) -> Chunks:
    """The result's: a slice each, and like the input's but equal, as Zarr needs them."""
    widest = (*(1 for _ in source.slices), *map(max, source.chunks))
    return normalize_chunks(widest, (*source.slices, *map(sum, source.chunks)))


def restored(scene: Scene, rest: da.Array, scalings: Sequence[Scaling]) -> da.Array:
    """The planes of mean and standard error, from the same of the slices' `Scaling.rest`."""
    table = np.array([[each.level, each.scale, *each.coefficients] for each in scalings])
    table = table.T.reshape(-1, *scene.values.shape[:-2], 1, 1)
    tables = da.from_array(table, (-1, *rest.chunks[1:-2], 1, 1))
    covariates = [
        read_on_demand(each, rest) if isinstance(each, Shelf) else rechunked_like(each, rest)
        for each in scene.covariates
    ]
    axes = tuple(range(rest.ndim))
    paired = [part for each in covariates for part in (each, axes[1:])]
    meta = np.empty((0,) * rest.ndim)
    out = da.blockwise(
        _restore, axes, rest, axes, tables, axes, *paired, align_arrays=False, meta=meta
    )
    return scene.as_observed(out)


def _restore(rest: Array, table: Array, *covariates: Array) -> Array:
    out = rest * table[1]
    out[0] += table[0]
    for coefficient, covariate in zip(table[2:], covariates, strict=True):
        out[0] += coefficient * covariate
    if covariates or np.isnan(table[0]).any():
        out[:, ~np.isfinite(out[0])] = np.nan
    return out


def solve_crown(
    blend: Mapping[PriorShape, float],
    widths: Array,
    floors: int,
    wraps: bool,
    scaling: Scaling,
    layers: Array,
) -> Array:
    """The planes of `Crown`, for a whole slice, from the means of its blocks."""
    means = scaling.rest(layers)
    if np.isnan(means).all():
        return np.zeros((3, *means.shape), np.float32)
    rows, columns = means.shape
    pad = columns // 4 * wraps
    padded = np.pad(
        np.pad(means, ((0, 0), (pad, pad)), "wrap"), ((0, rows < 2), (0, columns < 2)), "edge"
    )
    pyramid = Pyramid(padded, np.resize(widths, len(padded)))
    mean = pyramid.blend({each.above(floors): w for each, w in blend.items()})
    contrast = contrast_of(pyramid, halved(np.log(np.maximum(pyramid.distance, 1))))
    planes = np.array([mean, doubled(contrast, mean.shape), pyramid.distance])
    return planes[:, :rows, pad : pad + columns]


def crown_over(graph: Graph, crown: TaskRef, scene: Scene, block: int, box: Box) -> TaskRef:
    """The task that gives the part of a crown over a box of pixels."""
    rows = np.array(box[-2][::block]) // block
    middles = np.minimum(np.array(box[-1][::block]) + block // 2, box[-1][-1])
    return graph.add(
        "xrbk-crown-part", partial(_taken, rows, middles % scene.shape[1] // block), crown
    )


def _taken(rows: Array, columns: Array, crown: Array) -> Array:
    return crown[..., rows[:, None], columns]


def _fill_window(
    scaling: Scaling, blend: Mapping[PriorShape, float], errors: ErrorModel, window: Window,
    floors: int, patch: Patch, planes: Array | None,
) -> Array | None:  # fmt: skip
    """The planes of mean and standard error of the rest, or None if there is nothing to solve."""
    shape, inner = patch.given.shape[-2:], (window[-2].inner, window[-1].inner)
    wanted = patch.wanted().reshape(shape)[inner]
    if not (scaling.scale and wanted.any()):
        return None
    crop, crown, block = (slice(0, shape[0]), slice(0, shape[1])), None, 2**floors
    if planes is not None:
        crop = (
            _around(np.asarray(wanted.any(axis=1)), inner[0], block),
            _around(np.asarray(wanted.any(axis=0)), inner[1], block),
        )
        cells = (slice(each.start // block, each.stop // block) for each in crop)
        patch, crown = patch.cut(*crop), Crown(*planes[:, *cells])
    values = scaling.rest(patch.layers()).reshape(patch.given.shape[-2:])
    pyramid = Pyramid(values, patch.widths, floors if crown else None)
    out = np.zeros((2, *shape), np.float32)
    mean = pyramid.blend(blend, crown.mean if crown else None)
    if crown:
        between = _CROWN_TAKES_OVER[0] * block, _CROWN_TAKES_OVER[1] * block
        mean = crowned(mean, pyramid.distance, crown.mean, floors, between)
    out[0, *crop] = mean
    out[1, *crop] = errors.standard_error(Surroundings.of(pyramid, crown))
    return out[:, *inner].reshape(2, *(len(each.made) for each in window))


def _around(used: Array, inner: slice, block: int) -> slice:
    """Whole blocks that hold the ``used`` cells of the inner part, and a halo."""
    first, last = np.flatnonzero(used)[[0, -1]] + inner.start
    halo = max(_CROP_HALO, 4 * block)
    return slice(max(first - halo, 0) // block * block, -((last + 1 + halo) // -block) * block)
