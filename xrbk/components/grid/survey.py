"""The survey is the one pass over a scene that comes before any filling.

For each slice it estimates the `Scaling` in

    g(y) = level + Σ coefficient × covariate + scale × z,

where g is the transform. The pyramid fills the *standardised* values z, which are centred and step
by about one from pixel to pixel. The coefficients are fitted by least squares to the differences
between nearby pixels, because the values themselves are too correlated to count as independent.

The survey also checks the values, counts where the gaps lie, and averages the data over the crown's
cells. Each window is reduced to sums by `_sum_window`, and `_finish_slice` joins those of a slice.
A *layer* is the transformed values or one covariate, and a *block* is a square of pixels.
"""

from __future__ import annotations

import math
import operator
from collections.abc import Sequence
from functools import partial, reduce
from typing import NamedTuple

import numpy as np
from dask.task_spec import TaskRef

from xrbk._support import Array
from xrbk.blocks.graph import Graph
from xrbk.blocks.keep import run_keeping
from xrbk.chain.fit import SliceCounts
from xrbk.chain.notices import warn_of_bounds
from xrbk.chain.observations import Observations
from xrbk.chain.settings import Settings
from xrbk.components.grid.layout import floors_to_reach
from xrbk.components.grid.scene import Patch, Scene
from xrbk.field.batch import VALUE, Batch
from xrbk.field.checks import ValueSummary
from xrbk.field.transforms import ValueRange
from xrbk.raster.errors import DataSize
from xrbk.raster.floors import distances
from xrbk.raster.pyramid import seen_means
from xrbk.raster.rehearsal import DISTANCE_CLASS_COUNT, count_beyond, distance_classes

# All of these were set by judgement.
GAP_BLOCK = 128  # the gaps are counted in blocks so many pixels wide
_DEPTH_QUANTILE = 0.95  # of the gaps' distances from data
_LAGS = (1, 4)  # in pixels; the scale comes from the first, and the coefficients from both
_MOST_LINES = 256  # of a window's rows, and of its columns, along which differences are taken
_LEAST_PAIRS = 20  # of neighbours, to estimate the scale from their differences
_FALLBACK_SCALE = 0.05  # with fewer pairs, as a share of the values' range
_LEAST_SCALE = 1e-4  # as a share of that range
_MOST_SAMPLED = 2**14  # pixels that say which places a slice saw, unless the scene is vast
_SPARSER = 3  # so many times further apart are the pixels whose series are kept
_FEW_PIXELS = 2000  # in a window, of which all are kept
_COLLINEAR = 1e-9  # the relative singular value below which covariates count as collinear


class Scaling(NamedTuple):
    """A scaling turns a slice's values into standardised ones, by the module's equation."""

    level: float  # NaN if nothing was seen
    coefficients: Array  # one for each covariate
    scale: float  # the typical step between neighbouring pixels; zero for a constant slice

    def standardise(self, layers: Array) -> Array:
        """Return z in single precision, from layers like those of `Patch.layers`."""
        residual = layers[0] - self.level
        for coefficient, covariate in zip(self.coefficients, layers[1:], strict=True):
            residual -= coefficient * covariate
        standardised = np.empty(residual.shape, np.float32)
        return np.multiply(residual, 1 / (self.scale or 1), out=standardised, casting="unsafe")


class SliceSurvey(NamedTuple):
    """This is what the survey found in one slice."""

    scaling: Scaling
    summary: ValueSummary
    gap_counts: Array  # the number of gaps to fill in each block of `GAP_BLOCK` pixels a side
    observed_counts: Array  # the number of observed pixels in each
    depth: float  # in pixels: few gaps lie further than this from data
    depth_counts: Array  # of the gaps, in each class of distance, measured between blocks
    texture: float  # see `groups`
    means: Array  # (layer,)
    deviation: float  # the standard deviation of the values less the covariates' effect
    extremes: tuple[float, float]  # the least and the greatest transformed value
    sampled_rows: Array  # whether every `sample_stride`-th pixel was seen, packed along each row
    sampled_layers: Array  # with time=, (layer, pixel) at a sparser sample of the pixels

    @property
    def size(self) -> DataSize:
        """How much the standardised values vary."""
        scale = self.scaling.scale or 1
        return DataSize(self.deviation / scale, (self.extremes[1] - self.extremes[0]) / 2 / scale)


class _WindowSums(NamedTuple):
    """These are the sums over the core of one window of one slice."""

    summary: ValueSummary
    # (layer + 2, row, column) over blocks: each layer's total, then the numbers of observed pixels
    # and of gaps to fill.
    by_block: Array
    products: Array  # (lag, layer, layer): the cross products of the layers' differences
    pair_counts: Array  # (lag,): how many differences there are
    extremes: tuple[float, float]  # the least and the greatest transformed value
    sampled: Array  # whether every `sample_stride`-th pixel was seen
    sampled_layers: Array  # (layer, row, column)


def survey_scene(
    scene: Scene, observations: Observations, settings: Settings, crown_block: int | None = None
) -> tuple[list[SliceSurvey], list[object]]:
    """Read the scene once, check its values, and return each slice's survey.

    If the scene is to have a crown, with cells ``crown_block`` pixels wide, this also returns a
    handle on each slice's means over those cells, as (layer, row, column).
    """
    graph = Graph()
    row_spans, column_spans = scene.layout.spans()
    block = min(2**scene.layout.floors, GAP_BLOCK)
    in_time = observations.spec.time is not None
    window_count = len(row_spans) * len(column_spans)

    def sum_window(number: int) -> TaskRef:
        """Add the task for a window. They are numbered slice by slice, and then row by row."""
        position, in_slice = divmod(number, window_count)
        row, column = divmod(in_slice, len(column_spans))
        index = map(int, np.unravel_index(position, scene.slices_shape))
        one_slice = tuple(range(at, at + 1) for at in index)
        patch = scene.read(graph, (*one_slice, row_spans[row].core, column_spans[column].core))
        return graph.add(
            "xrbk-survey", _sum_window, patch, block, sample_stride(scene.shape), in_time
        )

    numbers = range(math.prod(scene.slices_shape) * window_count)
    window_sums = graph.start_pass(sum_window, numbers)
    finish = partial(_finish_slice, len(column_spans), block, crown_block)
    survey_tasks = []
    mean_tasks = []
    for start in numbers[::window_count]:
        of_slice = window_sums[start : start + window_count]
        survey_and_means = graph.add("xrbk-surveyed", finish, *of_slice)
        survey_tasks.append(graph.add("xrbk-found", operator.itemgetter(0), survey_and_means))
        if crown_block:
            mean_tasks.append(graph.add("xrbk-means", operator.itemgetter(1), survey_and_means))

    layer_count = 1 + len(scene.covariates)
    bytes_of_means = 8 * layer_count * scene.values.size / crown_block**2 if crown_block else 0
    label = settings.label("Surveying")
    crown_means, surveys = run_keeping(graph, mean_tasks, bytes_of_means, survey_tasks, label)
    _check_values(surveys, observations, settings)
    return surveys, crown_means


def counts_of(surveys: Sequence[SliceSurvey]) -> SliceCounts:
    """Return how many values each slice has, and how many of them are used."""
    rows = np.array([survey.summary.rows for survey in surveys])
    usable = np.array([survey.summary.usable for survey in surveys])
    value_range = ValueRange.spanning(survey.summary.value_range for survey in surveys)
    return SliceCounts(rows, usable, usable, usable > 0, value_range)


def _check_values(
    surveys: Sequence[SliceSurvey], observations: Observations, settings: Settings
) -> None:
    """Refuse values that cannot be modelled, and warn of suspicious ones."""
    spec = observations.spec
    summary = reduce(operator.add, (survey.summary for survey in surveys))
    # `_sum_window` knows the covariates only by their numbers.
    labels = spec.labels | {str(number): name for number, name in enumerate(spec.terms.variables)}
    summary.refuse_bad(labels, False, spec.terms.transform)
    summary.warn_of_codes(labels)
    warn_of_bounds(summary, spec, settings)


def _sum_window(patch: Patch, block: int, stride: int, in_time: bool) -> _WindowSums:
    """Reduce a patch of one slice to its sums, with blocks so many pixels wide."""
    layers = patch.layers().reshape(-1, *patch.shape)
    products = []
    pair_counts = []
    for lag in _LAGS:
        differences = _differences(layers, lag)
        products.append(np.einsum("in,jn->ij", differences, differences))
        pair_counts.append(differences.shape[1])
    least = np.fmin.reduce(layers[0], axis=None)
    greatest = np.fmax.reduce(layers[0], axis=None)

    sparser = stride * _SPARSER if layers[0].size > _FEW_PIXELS else stride
    sampled_layers = layers[:, ::sparser, ::sparser].copy() if in_time else layers[:, :0, :0].copy()
    gaps = np.isnan(layers[0])
    np.copyto(layers, 0, where=gaps)
    masks = np.array([~gaps, patch.wanted().reshape(gaps.shape)])
    by_block = np.concatenate([_block_sums(layers, block), _block_sums(masks, block)])

    covariates = {str(number): covariate for number, covariate in enumerate(patch.covariates)}
    summary = ValueSummary.of(Batch({VALUE: patch.values} | covariates))
    sampled = ~gaps[::stride, ::stride]
    return _WindowSums(
        summary,
        by_block,
        np.array(products),
        np.array(pair_counts),
        (least, greatest),
        sampled,
        sampled_layers,
    )


def _differences(layers: Array, lag: int) -> Array:
    """Return, as (layer, pair), differences between observed pixels that lie a lag apart.

    The pairs lie along a sample of the rows and a sample of the columns.
    """
    by_direction = []
    for lines in (layers, layers.swapaxes(1, 2)):
        sample = lines[:, :: lines.shape[1] // _MOST_LINES + 1]
        by_direction.append((sample[..., lag:] - sample[..., :-lag]).reshape(len(layers), -1))
    differences = np.hstack(by_direction)
    return differences[:, np.isfinite(differences[0])]


def _block_sums(image: Array, block: int) -> Array:
    """Sum over squares of the last two axes. Those at the far edges may be smaller."""
    *leading, rows, columns = image.shape
    if rows % block:
        image = np.pad(image, [*[(0, 0)] * len(leading), (0, -rows % block), (0, 0)])
    over_rows = image.reshape(*leading, -1, block, columns).sum(axis=-2)
    return np.add.reduceat(over_rows, np.arange(0, columns, block), axis=-1)


def _joined(parts: Sequence[Array], across: int) -> Array:
    """Return the image that is made of these parts, which come row by row, so many to a row."""
    return np.block([list(parts[start : start + across]) for start in range(0, len(parts), across)])


def _finish_slice(
    windows_across: int, block: int, crown_block: int | None, *windows: _WindowSums
) -> tuple[SliceSurvey, Array | None]:
    """Return a slice's survey and any means over the crown's cells. The windows come row by row."""
    by_block = _joined([sums.by_block for sums in windows], windows_across)
    totals = by_block[:-2]
    seen = by_block[-2]
    wanted = by_block[-1]

    least = float(np.fmin.reduce([sums.extremes[0] for sums in windows]))
    greatest = float(np.fmax.reduce([sums.extremes[1] for sums in windows]))
    products = np.sum([sums.products for sums in windows], axis=0)
    pair_counts = np.sum([sums.pair_counts for sums in windows], axis=0)
    layer_means = totals.sum(axis=(1, 2)) / max(seen.sum(), 1)
    scaling = _estimate_scaling(products, pair_counts[0], layer_means, (least, greatest))

    residual_weights = np.append(1, -scaling.coefficients)
    square_steps = abs(products @ residual_weights @ residual_weights) / np.maximum(pair_counts, 1)
    residual_totals = np.tensordot(residual_weights, totals, 1)
    gap_distances = block * distances(seen > 0)[wanted > 0]
    depth_classes = distance_classes(np.log(np.maximum(gap_distances, 1)))
    survey = SliceSurvey(
        scaling=scaling,
        summary=reduce(operator.add, (sums.summary for sums in windows)),
        gap_counts=_block_sums(wanted, GAP_BLOCK // block).astype(np.int32),
        observed_counts=_block_sums(seen, GAP_BLOCK // block).astype(np.int32),
        depth=float(np.quantile(gap_distances, _DEPTH_QUANTILE)) if gap_distances.size else 0.0,
        depth_counts=np.bincount(depth_classes, wanted[wanted > 0], DISTANCE_CLASS_COUNT),
        texture=_texture(square_steps),
        means=layer_means,
        deviation=_deviation(residual_totals, seen, square_steps.max()),
        extremes=(least, greatest),
        sampled_layers=np.hstack(
            [sums.sampled_layers.reshape(len(totals), -1) for sums in windows]
        ),
        sampled_rows=np.packbits(
            _joined([sums.sampled for sums in windows], windows_across), axis=1
        ),
    )
    means = _crown_means(totals, seen, block, crown_block) if crown_block else None
    return survey, means


def sample_stride(shape: tuple[int, int]) -> int:
    """Return how many pixels lie between those whose presence is kept, each way."""
    return min(2 ** max(floors_to_reach(shape, _MOST_SAMPLED), 0), GAP_BLOCK)


def _texture(square_steps: Array) -> float:
    """Return the log of the typical step at the long lag over that at the short, or else zero."""
    short, long = square_steps
    return math.log(long / short) / 2 if 0 < short < math.inf and 0 < long < math.inf else 0.0


def _deviation(totals: Array, seen: Array, square_step: float) -> float:
    """Return a standard deviation from blocks' totals and counts, and a step within the blocks."""
    if not seen.any():
        return 0.0
    counts = seen[seen > 0]
    block_means = totals[seen > 0] / counts
    departures = block_means - np.average(block_means, weights=counts)
    return math.sqrt(np.average(departures**2, weights=counts) + square_step / 2)


def _crown_means(totals: Array, seen: Array, block: int, crown_block: int) -> Array:
    """Return each layer's means over the crown's cells, from its totals over smaller blocks."""
    totals = _block_sums(totals, crown_block // block)
    share_seen = _block_sums(seen, crown_block // block) / crown_block**2
    return np.array([seen_means(total / crown_block**2, share_seen) for total in totals])


def _estimate_scaling(
    products: Array, pair_count: int, layer_means: Array, extremes: tuple[float, float]
) -> Scaling:
    """Return a slice's scaling, from the products (lag, layer, layer) of its differences."""
    least, greatest = extremes
    if math.isnan(least):
        return Scaling(math.nan, np.zeros(len(layer_means) - 1), 0.0)
    coefficients = regress_on_covariates(products.sum(axis=0))
    # These weights on the layers give the values less the covariates' effect.
    residual_weights = np.append(1, -coefficients)

    value_range = greatest - least
    if pair_count >= _LEAST_PAIRS:
        mean_square_step = abs(residual_weights @ products[0] @ residual_weights) / pair_count
        scale = max(math.sqrt(mean_square_step), _LEAST_SCALE * value_range)
    else:
        scale = _FALLBACK_SCALE * value_range

    # A constant slice gets its value exactly, which a mean would not give.
    level = residual_weights @ layer_means if value_range else greatest
    return Scaling(float(level), coefficients, scale)


def share_beyond(scene: Scene, surveys: Sequence[SliceSurvey], deepest: Sequence[float]) -> float:
    """Return the share of the wanted gaps that lie beyond each slice's ``deepest`` log distance."""
    beyond = 0.0
    wanted = 0.0
    for survey, log_distance in zip(surveys, deepest, strict=True):
        counts = survey.depth_counts
        left = count_beyond(counts, math.log(scene.reach)) if math.isfinite(scene.reach) else 0
        if survey.observed_counts.any():
            beyond += max(count_beyond(counts, log_distance) - left, 0)
        wanted += counts.sum() - left
    return round(float(beyond / max(wanted, 1)), 3)


def regress_on_covariates(products: Array) -> Array:
    """Return the least squares coefficients of the first layer on the others, from cross products.

    The covariates are scaled to one size first, so that their units do not decide the rank.
    """
    norms = np.sqrt(products.diagonal()[1:]) + 1e-300
    correlations = products[1:, 1:] / norms / norms[:, None]
    return np.linalg.lstsq(correlations, products[1:, 0] / norms, _COLLINEAR)[0] / norms
