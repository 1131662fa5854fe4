"""How far the tiles' errors grow in gaps, from parts of the scene with more gaps put in."""

from __future__ import annotations

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial

import dask
import numpy as np

from xrbk._support import Array, logger
from xrbk.blocks import progress
from xrbk.blocks.graph import Graph
from xrbk.blocks.per_slice import PerSlice
from xrbk.blocks.source import Source, fitted
from xrbk.chain.settings import Settings
from xrbk.components.global_levels import Levels
from xrbk.components.tiles.answers import tasks_by_slice
from xrbk.components.tiles.solving import solved_on
from xrbk.components.tiles.state import TileState
from xrbk.components.tiles.tiled_field import TiledField
from xrbk.field.batch import VALUE, Batch, X, Y
from xrbk.field.covariance import Stage
from xrbk.field.scoring import Z_95
from xrbk.field.solving import posterior_at
from xrbk.field.transforms import forward
from xrbk.linalg.threads import use_cores
from xrbk.raster.rehearsal import some_of, stand_in_gaps

_LEAST_PIXELS, _LEAST_GAPS = 2**15, 0.02  # of a scene that is rehearsed
_SIDE, _PIXELS_FOR_A_PART, _MOST_PARTS = 420, 2**21, 3
_USUAL_GAPS = 0.3  # parts with about this share have both gaps and room for more
_SAMPLE = 6000  # hidden pixels of a part
_TRIED = tuple(itertools.product((0.0, 0.2, 0.6, 1.4, 3.0), (0.5, 1.1, 1.8, 2.8)))
_LEVEL = 0.95


def rehearsed(
    levels: Levels, state: TileState, stages: Sequence[Stage], settings: Settings
) -> list[Stage]:
    """The stages with their ``in_gaps``. The ``levels`` and the ``state`` are of one slice."""
    source = state.source
    if len(source.chunks) != 2 or source.rows < _LEAST_PIXELS or settings.time:
        return list(stages)
    if not _LEAST_GAPS < 1 - levels.reduction.used / source.rows < 1 - _LEAST_GAPS:
        return list(stages)
    with progress.stage(settings.label("Rehearsing")):
        found = [
            _z_scores(levels, state, stages, part, seed) for seed, part in enumerate(_parts(state))
        ]
    sizes = np.hstack(found)
    if sizes.shape[1] < _SAMPLE / 10:
        return list(stages)
    # The quantile's loss, in logs so that rough ground does not decide alone.
    over = np.log(np.maximum(sizes, 1e-9) / Z_95)
    best = _TRIED[np.argmin(np.mean(over * (_LEVEL - (over < 0)), axis=1))]
    logger.info("A rehearsal on %d pixels set the tiles' errors in gaps to %s.", len(over.T), best)
    return [stage._replace(in_gaps=best) for stage in stages]


def _parts(state: TileState) -> list[dict[str, Array]]:
    """A few squares of the slice, in memory."""
    source = state.source
    index = np.unravel_index(state.positions[0], source.slices)
    starts = [
        np.unique(np.linspace(0, max(sum(own) - _SIDE, 0), 3).astype(int)) for own in source.chunks
    ]
    parts = []
    for corner in itertools.product(*starts):
        cut = (*(slice(at, at + 1) for at in index), *(slice(at, at + _SIDE) for at in corner))
        own = {role: array[fitted(cut, array.shape)] for role, array in source.arrays.items()}
        parts.append({role: array.reshape(array.shape[-2:]) for role, array in own.items()})
    (shares,) = dask.compute([np.isnan(each[VALUE]).mean() for each in parts])
    count = min(1 + source.rows // _PIXELS_FOR_A_PART, _MOST_PARTS)
    return dask.compute(
        [parts[at] for at in np.argsort(abs(np.array(shares) - _USUAL_GAPS))[:count]]
    )[0]


def _z_scores(
    levels: Levels,
    state: TileState,
    stages: Sequence[Stage],
    arrays: Mapping[str, Array],
    seed: int,
) -> Array:
    """For each pair that is tried, the |z| of some hidden pixels of a part that is fitted alone."""
    rng, whole, terms = np.random.default_rng(seed), Batch(arrays), levels.spec.terms
    seen = whole.usable.reshape(whole.shape)
    hidden, chosen = stand_in_gaps(~seen, seen, rng, seed), np.zeros(whole.shape, bool)
    chosen[some_of(hidden, _SAMPLE, rng)] = True
    training = {**arrays, VALUE: np.where(hidden, np.nan, arrays[VALUE])}
    covariance = replace(levels.estimation.covariances[0], stages=tuple(stages))
    sums = terms.sums(levels.basis, Batch(training))
    with use_cores():
        posterior = posterior_at(
            levels.basis, terms, sums, covariance, levels.estimation.restricted
        )
    if posterior is None or not chosen.any():
        return np.empty((len(_TRIED), 0))
    estimation = levels.estimation._replace(covariances=[covariance])
    own = replace(levels, posteriors=PerSlice([posterior]), estimation=estimation)
    source = Source(training, (), tuple((size,) for size in whole.shape))
    solved = solved_on(own, TileState(state.atlas, source, (0,), [], ()), stages, Settings())
    held, graph = whole.subset(chosen.ravel()), Graph()
    target = Source({role: held[role] for role in (X, Y)}, (), ((held.size,),))
    (tasks,) = tasks_by_slice(own, solved, graph, target)
    (field,) = tasks.by_chunk
    return graph.run([graph.add("xrbk-rehearse", partial(_tried, held), field)])[0]


def _tried(held: Batch, field: TiledField) -> Array:
    truth, (fine, measured) = (
        forward(field.terms.transform, held[VALUE]),
        field.terms.noise.parts(held),
    )
    rows = []
    for pair in _TRIED:
        stages = tuple(stage._replace(in_gaps=pair) for stage in field.stages)
        normal = replace(field, covariance=replace(field.covariance, stages=stages)).normal(held)
        rows.append(
            abs(truth - normal.mean) / np.sqrt(normal.smooth + normal.fine * fine + measured)
        )
    return np.array(rows)[:, np.isfinite(rows).all(axis=0)]
