"""This module tunes how far the tiles' standard errors grow inside the gaps of a grid.

The stages are solved one after another and not jointly, so their errors are combined by weights
with two free numbers, `Stage.in_gaps`; see `cascade`. A *rehearsal* sets them. In a few square
*parts* of the slice, observed pixels are hidden behind a moved copy of the real gaps. Each part is
solved again without them, at the same parameters. The pair is chosen whose 95% intervals suit the
hidden pixels' errors best.
"""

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
from xrbk.blocks.source import Source, broadcastable_index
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
from xrbk.raster.hiding import sample_of_mask, stand_in_gaps

_COVERAGE = 0.95
# These were set by judgement. A candidate's first number is for a stage's own error, and its second
# for that of the coarser levels.
_CANDIDATES = tuple(itertools.product((0.0, 0.2, 0.6, 1.4, 3.0), (0.5, 1.1, 1.8, 2.8)))
_LEAST_PIXELS = 2**15  # of a slice that is rehearsed
_LEAST_SHARE = 0.02  # of its pixels that must be gaps, and that must be data
_SIDE = 420  # of a part, in pixels
_PIXELS_FOR_A_PART = 2**21  # of the slice, for each part after the first
_MOST_PARTS = 3
_BEST_GAP_SHARE = 0.3  # parts with about this share have both gaps and room for more
_SAMPLE_SIZE = 6000  # hidden pixels of a part that are scored
_LEAST_SCORED = 600  # in all the parts; with fewer, the defaults stay


def with_rehearsed_errors(
    levels: Levels, state: TileState, stages: Sequence[Stage], settings: Settings
) -> list[Stage]:
    """Return the stages with ``in_gaps`` tuned, if the data allow. All are of one slice."""
    source = state.source
    is_large_grid = len(source.chunks) == 2 and source.cells_per_slice >= _LEAST_PIXELS
    gap_share = 1 - levels.reduction.used / source.cells_per_slice
    if settings.time or not is_large_grid or not _LEAST_SHARE < gap_share < 1 - _LEAST_SHARE:
        return list(stages)
    with progress.stage(settings.label("Rehearsing")):
        by_part = [
            _rehearse_part(levels, state, stages, part, seed)
            for seed, part in enumerate(_choose_parts(state))
        ]
    abs_z = np.hstack(by_part)  # (candidate, pixel)
    pixel_count = abs_z.shape[1]
    if pixel_count < _LEAST_SCORED:
        return list(stages)

    # This is the loss of a quantile regression, in logs so that rough ground does not decide alone.
    log_excess = np.log(np.maximum(abs_z, 1e-9) / Z_95)
    losses = np.mean(log_excess * (_COVERAGE - (log_excess < 0)), axis=1)
    best = _CANDIDATES[np.argmin(losses)]
    logger.info("A rehearsal on %d pixels set the tiles' errors in gaps to %s.", pixel_count, best)
    return [stage._replace(in_gaps=best) for stage in stages]


def _choose_parts(state: TileState) -> list[dict[str, Array]]:
    """Read the best few of up to nine squares of the slice, each as its 2-D arrays by role."""
    source = state.source
    one_slice = [slice(at, at + 1) for at in np.unravel_index(state.positions[0], source.slices)]
    starts_by_axis = [
        np.unique(np.linspace(0, max(sum(chunks) - _SIDE, 0), 3).astype(int))
        for chunks in source.chunks
    ]
    squares = []
    for corner in itertools.product(*starts_by_axis):
        box = (*one_slice, *(slice(start, start + _SIDE) for start in corner))
        square = {}
        for role, array in source.arrays.items():
            in_box = array[broadcastable_index(box, array.shape)]
            square[role] = in_box.reshape(in_box.shape[-2:])
        squares.append(square)

    (gap_shares,) = dask.compute([np.isnan(square[VALUE]).mean() for square in squares])
    best_first = np.argsort(abs(np.array(gap_shares) - _BEST_GAP_SHARE))
    count = min(1 + source.cells_per_slice // _PIXELS_FOR_A_PART, _MOST_PARTS)
    (parts,) = dask.compute([squares[index] for index in best_first[:count]])
    return parts


def _rehearse_part(
    levels: Levels,
    state: TileState,
    stages: Sequence[Stage],
    arrays: Mapping[str, Array],
    seed: int,
) -> Array:
    """Hide pixels of one part, and return the |z| of a sample of them, as (candidate, pixel)."""
    rng = np.random.default_rng(seed)
    part = Batch(arrays)
    seen = part.usable.reshape(part.shape)
    hidden = stand_in_gaps(~seen, seen, rng, seed)
    scored = np.zeros(part.shape, bool)
    scored[sample_of_mask(hidden, _SAMPLE_SIZE, rng)] = True

    training = {**arrays, VALUE: np.where(hidden, np.nan, arrays[VALUE])}
    trained_levels = _levels_solved_on(levels, stages, Batch(training))
    if trained_levels is None or not scored.any():
        return np.empty((len(_CANDIDATES), 0))
    source = Source(training, (), tuple((size,) for size in part.shape))
    trained_state = TileState(state.atlas, source, positions=(0,), links=[], solved=())
    trained_state = solved_on(trained_levels, trained_state, stages, Settings())

    held_out = part.subset(scored.ravel())
    target = Source({role: held_out[role] for role in (X, Y)}, (), ((held_out.size,),))
    graph = Graph()
    (tasks,) = tasks_by_slice(trained_levels, trained_state, graph, target)
    (field,) = tasks.fields
    (abs_z,) = graph.run([graph.add("xrbk-rehearse", partial(_abs_z_scores, held_out), field)])
    return abs_z


def _levels_solved_on(levels: Levels, stages: Sequence[Stage], training: Batch) -> Levels | None:
    """Return the global levels solved on these data alone, or None if they are too few."""
    terms = levels.spec.terms
    covariance = replace(levels.estimation.covariances[0], stages=tuple(stages))
    sums = terms.sums(levels.basis, training)
    restricted = levels.estimation.restricted
    with use_cores():
        posterior = posterior_at(levels.basis, terms, sums, covariance, restricted)
    if posterior is None:
        return None
    estimation = levels.estimation._replace(covariances=[covariance])
    return replace(levels, posteriors=PerSlice([posterior]), estimation=estimation)


def _abs_z_scores(held_out: Batch, field: TiledField) -> Array:
    """Return |error| / standard error under each candidate, at the pixels where all are finite."""
    truth = forward(field.terms.transform, held_out[VALUE])
    inverse_weight, error_variance = field.terms.noise.parts(held_out)
    by_candidate = []
    for candidate in _CANDIDATES:
        stages = tuple(stage._replace(in_gaps=candidate) for stage in field.stages)
        covariance = replace(field.covariance, stages=stages)
        normal = replace(field, covariance=covariance).normal(held_out)
        variance = normal.smooth_variance + normal.fine_variance * inverse_weight + error_variance
        by_candidate.append(abs(truth - normal.mean) / np.sqrt(variance))
    abs_z = np.array(by_candidate)
    return abs_z[:, np.isfinite(abs_z).all(axis=0)]
