"""The survey of points is one pass over their sums, which comes before any solve.

For each slice it estimates the `Scaling` of `survey`, the points' spacing, and what is needed to
weigh them. It works on a sample of pairs of neighbouring occupied cells. Those are consecutive
along a Z-order curve, which finds near neighbours at any density.
"""

from __future__ import annotations

import itertools
import math
from functools import partial
from typing import NamedTuple

import numpy as np

from xrbk._support import Array
from xrbk.blocks.graph import Graph
from xrbk.components.grid.buckets import Box
from xrbk.components.grid.nodes import Nodes
from xrbk.components.grid.statistics import GridReduction
from xrbk.components.grid.survey import GAP_BLOCK, Scaling, regress_on_covariates
from xrbk.field.terms import Noise, Terms
from xrbk.raster.cell_sums import CellSums, Standardising
from xrbk.raster.floors import distances, spread_distances
from xrbk.raster.point_fill import distances_beside
from xrbk.raster.point_limits import PointsSize

# All of these were set by judgement.
_SAMPLE_SIZE = 30_000  # cells of a slice, roughly
_LAGS = (1, 8)  # along the curve; the scale comes from the first, and the coefficients from both
_BLOCK_IN_SPACINGS = 2.5
_DEPTH_BLOCK = 8  # the depth of the gaps is measured between blocks so many cells wide
_DEPTH_QUANTILE = 0.95
_LEAST_SCALE = 1e-4  # as a share of the values' range
_LEAST_FINE_SHARE = 0.05  # of the scatter between precise neighbours, that is taken as σδ²
_LOG_DISTANCE_STEP = 0.1
_DISTANCE_COUNT = 90  # of those steps, which reach across any window


class PointSurvey(NamedTuple):
    """This is what the survey found in one slice."""

    scaling: Scaling
    size: PointsSize  # of the standardised values
    limits: tuple[float, float]  # of the values less the level and the covariates' effect
    fine_variance: float  # σδ² for weighing cells, if the errors differ between the points
    mean_weight: float  # of a point, after that
    stated_variance: float  # the mean of error², weighted as the points are
    block: int  # the side, in cells, of a square that holds a few occupied ones
    depth: float  # in cells: few nodes near the data lie further than this from any
    occupied: Array  # the number of occupied cells in each block of `GAP_BLOCK` a side
    by_distance: Array  # the number of nodes at each step of the log distance to data, from zero

    @property
    def standardising(self) -> Standardising:
        scale = self.scaling.scale or 1
        return Standardising(
            np.append(1, -self.scaling.coefficients) / scale, self.scaling.level / scale
        )

    def count_beyond(self, log_distance: float) -> float:
        """Return about how many nodes lie further than this from the data."""
        upper_edges = _LOG_DISTANCE_STEP * (np.arange(_DISTANCE_COUNT) + 0.5)
        shares_beyond = np.clip((upper_edges - log_distance) / _LOG_DISTANCE_STEP, 0, 1)
        return float(self.by_distance @ shares_beyond)

    def without_counts(self) -> PointSurvey:
        """Return the survey without its one large array, which no task needs."""
        return self._replace(occupied=np.zeros(0))

    def factors(self, sums: CellSums) -> Array:
        """Return the factor on each cell's sums that makes the points' weights average one."""
        return sums.weight_factors(self.fine_variance) / self.mean_weight


def stated_variances(noise: Noise, counts: Array, weights: Array) -> Array:
    """Return each cell's weighted mean of error², from its count and its Σ w."""
    if noise.mixed:
        return np.maximum(counts / weights - noise.held, 0)
    return np.full(len(counts), noise.error**2)


class _Sample(NamedTuple):
    """These are some occupied cells, along the last axis, each with its neighbours on the curve."""

    counts: Array
    fine_shares: Array
    weights: Array  # (the cell and each lag, cell)
    layers: Array  # (the cell and each lag, layer, cell)
    gaps: Array  # the distance to the next cell


class _WindowSurvey(NamedTuple):
    """This is what one window's core gives."""

    sample: _Sample
    occupied: Array
    depth: float
    extremes: Array  # (2, layer): the least and the greatest of the cells' means
    by_distance: Array


def survey_points(
    reduction: GridReduction, label: str | None, coefficients: Array | None = None
) -> list[PointSurvey]:
    """Return each slice's survey. The covariates' ``coefficients`` may be given for each."""
    graph = Graph()
    row_spans, column_spans = reduction.nodes.window_spans()
    finish = partial(_finish, reduction.spec.terms, reduction.fine_is_free, len(column_spans))
    tasks = []
    for position, count in enumerate(reduction.counts.used):
        windows = []
        for rows, columns in itertools.product(row_spans, column_spans):
            box = (rows.core, columns.core)
            widths = reduction.nodes.widths[rows.core.start : rows.core.stop + 1]
            mapped = without_margins(reduction.nodes, box)
            survey = partial(_survey_window, _SAMPLE_SIZE / max(count, 1), widths, mapped)
            windows.append(reduction.task(graph, "xrbk-survey", position, box, survey))
        given = None if coefficients is None else coefficients[position]
        tasks.append(graph.add("xrbk-surveyed", partial(finish, given), *windows))
    return graph.run(tasks, label)


def without_margins(nodes: Nodes, box: Box) -> tuple[slice, ...]:
    """Return the part of a box's nodes that is its own, and lies in no margin of the lattice."""
    before, after, beside = nodes.margins
    rows, columns = nodes.shape
    limits = ((before, rows - after), (beside, columns - beside))
    return tuple(
        slice(*np.clip(np.subtract(ends, axis.start), 0, len(axis)).tolist())
        for ends, axis in zip(limits, box, strict=True)
    )


def _survey_window(
    sampled_share: float,
    widths: Array,
    mapped: tuple[slice, ...],
    sums: CellSums,
    barrier: Array | None,
) -> _WindowSurvey:
    """Survey one window. The sample has a cell for so large a share of its points."""
    rows, columns = sums.cells
    means = sums.means
    order = np.argsort(2 * _spread_bits(rows) + _spread_bits(columns))
    count = min(math.ceil(sampled_share * sums.counts.sum()), len(sums))
    places = np.linspace(0, len(sums), count, endpoint=False).astype(int)
    # At the curve's end, a cell takes the neighbour before it.
    along = [np.where(places + lag < len(sums), places + lag, places - lag) for lag in (0, *_LAGS)]
    cells = order[np.maximum(along, 0)]
    first, second, _ = cells
    sample = _Sample(
        sums.counts[first],
        sums.fine_shares()[first],
        means.weight[cells],
        means.layers[:, cells].swapaxes(0, 1),
        np.hypot(means.row[first] - means.row[second], means.column[first] - means.column[second]),
    )
    depth = math.nan
    if len(sums):
        distance = _DEPTH_BLOCK * distances(_counts_in_blocks(sums, _DEPTH_BLOCK) > 0)
        depth = float(np.quantile(distance, _DEPTH_QUANTILE))
    extremes = np.array([means.layers.min(1, initial=np.inf), means.layers.max(1, initial=-np.inf)])
    to_data = spread_distances(distances_beside(sums, widths), widths)[mapped]
    by_distance = _counts_by_distance(to_data if barrier is None else to_data[~barrier[mapped]])
    return _WindowSurvey(sample, _counts_in_blocks(sums, GAP_BLOCK), depth, extremes, by_distance)


def _counts_by_distance(distance: Array) -> Array:
    """Count the nodes at each step of the log distance. The last step has all that lie further."""
    steps = np.rint(np.log(np.maximum(distance, 1)) / _LOG_DISTANCE_STEP).astype(np.intp)
    return np.bincount(np.minimum(steps, _DISTANCE_COUNT - 1).ravel(), minlength=_DISTANCE_COUNT)


def _spread_bits(numbers: Array) -> Array:
    """Return numbers with a zero put between each two of their bits."""
    table = np.arange(numbers.max(initial=0) + 1)
    bits = range(len(table).bit_length())
    return np.sum([(table >> bit & 1) << 2 * bit for bit in bits], axis=0)[numbers]


def _counts_in_blocks(sums: CellSums, side: int) -> Array:
    """Return the number of occupied cells in each square of this side."""
    down, across = (math.ceil(size / side) for size in sums.shape)
    rows, columns = sums.cells
    counts = np.bincount(rows // side * across + columns // side, minlength=down * across)
    return counts.reshape(down, across)


def _finish(
    terms: Terms,
    fine_is_free: bool,
    windows_across: int,
    coefficients: Array | None,
    *windows: _WindowSurvey,
) -> PointSurvey:
    """Return a slice's survey from its windows', which come row by row."""
    starts = range(0, len(windows), windows_across)
    occupied = np.block([[w.occupied for w in windows[at : at + windows_across]] for at in starts])
    by_distance = np.sum([window.by_distance for window in windows], axis=0)
    parts = zip(*(window.sample for window in windows), strict=True)
    sample = _Sample(*(np.concatenate(arrays, axis=-1) for arrays in parts))
    if not len(sample.counts):
        scaling = Scaling(math.nan, np.zeros(sample.layers.shape[1] - 1), 0.0)
        size = PointsSize(0.0, 0, 1.0)
        return PointSurvey(scaling, size, (0.0, 0.0), 0.0, 1.0, 0.0, 2, 0.0, occupied, by_distance)

    # Only the more precise pairs are used, so that noisy points need no weighing yet.
    pair_weights = sample.weights[:2].min(axis=0)
    is_precise = pair_weights >= np.quantile(pair_weights, 0.5, method="lower") * (1 - 1e-9)
    differences = (sample.layers[1:] - sample.layers[0])[..., is_precise]
    if coefficients is None:
        coefficients = regress_on_covariates(np.einsum("lin,ljn->ij", differences, differences))
    residual_weights = np.append(1, -coefficients)
    scatter = np.mean((residual_weights @ differences[0]) ** 2) / 2

    fine_variance = 0.0
    if fine_is_free:
        unexplained = scatter - np.mean(1 / sample.weights[:2, is_precise])
        fine_share = sample.fine_shares[is_precise].mean()
        fine_variance = max(unexplained, _LEAST_FINE_SHARE * scatter) / fine_share
    weights = 1 / (1 / sample.weights[0] + fine_variance * sample.fine_shares)

    residuals = residual_weights @ sample.layers[0]
    level = np.average(residuals, weights=weights)
    spacing = max(float(np.median(sample.gaps)), 1.0)
    lows, highs = np.stack([window.extremes for window in windows], axis=1)
    extremes = np.array([lows.min(axis=0), highs.max(axis=0)])
    scale = _scale(math.sqrt(2 * scatter) / spacing, *extremes[:, 0])
    low, high = np.sort(extremes * residual_weights, axis=0).sum(axis=1) - level
    stated = stated_variances(terms.noise, sample.counts, sample.weights[0])
    spread = math.sqrt(np.average((residuals - level) ** 2, weights=weights))
    deviation = spread / scale if scale else 0.0
    return PointSurvey(
        scaling=Scaling(float(level if scale else np.median(residuals)), coefficients, scale),
        size=PointsSize(deviation, int(occupied.sum()), spacing, bool(terms.transform)),
        limits=(float(low), float(high)),
        fine_variance=float(fine_variance),
        mean_weight=float(weights.sum() / sample.counts.sum()),
        stated_variance=float(np.average(stated, weights=weights)),
        block=round(_BLOCK_IN_SPACINGS * spacing),
        depth=float(np.nanmedian([window.depth for window in windows])),
        occupied=occupied,
        by_distance=by_distance,
    )


def _scale(typical_step: float, low: float, high: float) -> float:
    """Return the scale, which is zero only if the values differ by no more than rounding."""
    if high - low <= 1e-13 * abs(high):
        return 0.0
    return float(max(typical_step, _LEAST_SCALE * (high - low)))
