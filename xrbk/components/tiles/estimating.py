"""The covariance parameters of one stage of tiles, by maximum likelihood on a few small windows.

A *stage* kriges what the coarser levels have left of the data. It has zero mean and two levels of
B-splines, each with a Markov prior:

    residual = S_coarse η_coarse + S_fine η_fine + noise

All its tiles share one set of parameters. Those are estimated on a few square *windows* spread
through the data, which are taken as independent copies of the model with one σ². So the rough
windows, where the errors are, have the most say.

The data are averaged twice. While they are read, they are summed over *subcells*, so fine that
little is lost. The coarser stages' fit is taken off later. The model is then fitted to means over
*cells* half a spacing wide, with the noise variance σ²(shared + own / weight); see
`estimators.pooling`. Positions (u, v) are in fine knot spacings from a window's lower left corner.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from xrbk._support import Array
from xrbk.components.tiles import tiling
from xrbk.components.tiles.kernels import RATIO
from xrbk.components.tiles.tile import WindowCells
from xrbk.components.tiles.window import KnotWindow, Matrix, gather, scatter, window_of
from xrbk.estimators.estimate import Estimate
from xrbk.estimators.maximum import Limits, Objective, maximize
from xrbk.estimators.pooling import CORRELATED, guess_pooling, shape_at_scale, split_noise
from xrbk.field import local_variance
from xrbk.field.cell_means import INDEPENDENT, Pooling
from xrbk.field.covariance import Stage
from xrbk.field.likelihood import ScaleBounds
from xrbk.field.local_variance import NORMAL_MEAN_ABS_Z, Locality
from xrbk.field.system import MIN_VARIANCE, System

# All of these were set by judgement.
SIDE = 40  # of a window, in fine spacings
_SUBCELLS_PER_SPACING = 8
_MIN_CELLS = 30  # in all the windows together
# A level's correlation must die out within the margin of data that a tile takes around itself.
_LIMITS = Limits(least_range=1.0, most_range=(4.0, 10.0), most_stretch=1.5, most_variance=1e5)
_TOLERANCE_PER_CELL = 5e-4  # in -2 log-likelihood
_MIN_TOLERANCE = 0.1
_MAX_ITERATIONS = 15
_WINDOW_SHRINKAGE = 8  # a window's mean of |z| is shrunk to the normal's, as by so many cells

_Coefficients = tuple[Array, Array]  # one window's η on the coarse and the fine level, (1, n, n)


class WindowData(NamedTuple):
    """One window's data. The arrays have an entry for each subcell that holds any."""

    u: Array  # the weighted mean position
    v: Array
    weight: Array  # the total weight
    value: Array  # the weighted mean residual
    scatter: float  # the observations' weighted sum of squares about their subcells' means
    observations: int  # how many there are


@dataclass(frozen=True, eq=False)
class WindowSums:
    """The subcells' sums in all stages' windows. Those of two batches merge with ``+``.

    Each table is (7, subcells). Its rows are the subcell's number, Σw, Σwu, Σwv, Σwy, Σwy², and the
    count of observations.
    """

    tables: Mapping[tuple[int, int], Array]  # by the stage's number and the window's name

    @classmethod
    def of(cls, rows: Mapping[tuple[int, int], Array]) -> WindowSums:
        """Sum each window's rows of (u, v, weight, value), with u and v on the whole lattice."""
        tables = {}
        for (stage, window), window_rows in rows.items():
            corner = tiling.corner(window, core=SIDE, halo=0)
            u, v = np.clip(window_rows[:, :2] - corner, 0, SIDE - 1e-6).T
            weight, value = window_rows[:, 2:].T
            row = np.floor(_SUBCELLS_PER_SPACING * v)
            column = np.floor(_SUBCELLS_PER_SPACING * u)
            subcell = row * _SUBCELLS_PER_SPACING * SIDE + column
            sums = [weight, weight * u, weight * v, weight * value, weight * value**2]
            tables[stage, window] = _sum_by_subcell([subcell, *sums, np.ones(len(u))])
        return cls(tables)

    def __add__(self, other: WindowSums) -> WindowSums:
        """Merge two sets of sums."""
        tables = dict(self.tables)
        for key, table in other.tables.items():
            if key in tables:
                tables[key] = _sum_by_subcell(np.hstack([tables[key], table]))
            else:
                tables[key] = table
        return WindowSums(tables)

    def __sizeof__(self) -> int:
        """Return the bytes held, for dask's memory accounting."""
        return sum(table.nbytes for table in self.tables.values())

    def of_stage(self, stage: int) -> Iterator[tuple[int, WindowData]]:
        """Yield the name and the data of each of one stage's windows."""
        windows = sorted(window for number, window in self.tables if number == stage)
        for window in windows:
            _, weight, sum_u, sum_v, sum_y, sum_squares, count = self.tables[stage, window]
            squares_about_mean = np.maximum(sum_squares - sum_y**2 / weight, 0)
            data = WindowData(
                u=sum_u / weight,
                v=sum_v / weight,
                weight=weight,
                value=sum_y / weight,
                scatter=float(squares_about_mean[count > 1].sum()),
                observations=int(count.sum()),
            )
            yield window, data


class StageEstimate(NamedTuple):
    """A stage's parameters, and what the windows say of two options."""

    stage: Stage  # the caller still sets its fine variance and its local variance
    locality: Locality  # the best parameters for a local variance
    local_pays: bool  # they beat one variance everywhere
    finer_pays: bool  # the residuals are still correlated within cells, so a finer stage may help


def estimate_stage(
    spacing: float, windows: Sequence[WindowData], least_scale: float, anisotropy: bool | None
) -> StageEstimate | None:
    """Estimate the stage of this fine ``spacing``, or return None if there is too little to fit.

    ``least_scale`` is a lower bound on σ². ``anisotropy=None`` lets a score test decide.
    """
    windows = [data for data in windows if len(data.u)]
    cells = [_cell_means(data) for data in windows]
    cell_count = sum(len(window_cells.u) for window_cells in cells)
    if cell_count < _MIN_CELLS or not any(window_cells.value.any() for window_cells in cells):
        return None
    model = _WindowModel(window_of(SIDE, copies=len(cells)), cells)
    cell_weights = np.concatenate([window_cells.weight for window_cells in cells])
    observations = sum(data.observations for data in windows)
    freedom_within = observations - cell_count

    pooling = guess_pooling(cell_weights, observations) if freedom_within else INDEPENDENT
    estimate = model.fit(pooling, None, least_scale, anisotropy)
    # How many times more the cells' means vary than independent residuals would make them. Where
    # the cells hold too few observations to tell, a finer stage gets the benefit of the doubt.
    design_effect = np.inf
    if freedom_within:
        # The residuals' variance within cells gives a better pooling, for a second fit.
        squares_within = sum(map(_squares_within_cells, windows, model.coefficients(estimate)))
        variance_within = squares_within / freedom_within
        well_known = freedom_within > cell_count
        if well_known:
            cell_variance = estimate.scale * float(pooling.variance(cell_weights).mean())
            if_independent = variance_within * float((1 / cell_weights).mean())
            design_effect = cell_variance / max(if_independent, 1e-300)
        pooling, scale = split_noise(pooling, estimate.scale, cell_weights, variance_within)
        if well_known:
            least_scale = max(least_scale, variance_within / pooling.independent)
        estimate = model.fit(pooling, shape_at_scale(estimate, scale), least_scale, anisotropy)

    locality, local_pays = model.choose_locality(estimate, pooling)
    stage = _rounded_stage(spacing, estimate, pooling)
    return StageEstimate(stage, locality, local_pays, finer_pays=design_effect > CORRELATED)


@dataclass(frozen=True, eq=False)
class _WindowModel:
    """All the windows as one block diagonal model."""

    knots: KnotWindow  # with one copy of the two levels for each window
    cells: Sequence[WindowCells]  # each window's data

    def fit(
        self, pooling: Pooling, start: Array | None, least_scale: float, anisotropy: bool | None
    ) -> Estimate:
        """Maximise the likelihood at a fixed pooling, from an earlier estimate's shape if given."""
        system = self._system(pooling)
        objective = Objective(
            self.knots, [system], restricted=False, scale=ScaleBounds(least_scale), limits=_LIMITS
        )
        tolerance = max(_TOLERANCE_PER_CELL * system.count, _MIN_TOLERANCE)
        return maximize(
            objective,
            start,
            anisotropy=anisotropy,
            tolerance=tolerance,
            max_iterations=_MAX_ITERATIONS,
        )

    def _system(self, pooling: Pooling) -> System:
        """Form the sufficient statistics S'V⁻¹S, S'V⁻¹y and y'V⁻¹y. There is no trend."""
        grams = []
        coarse_sides = []
        fine_sides = []
        precisions = []
        squares = 0.0
        for u, v, weight, value in self.cells:
            precision = 1 / pooling.variance(weight)
            gram = Matrix.zeros(SIDE)
            gram.add_gram(u, v, precision)
            coarse, fine = scatter(u, v, (precision * value)[None], SIDE)
            grams.append(gram.flat)
            coarse_sides.append(coarse)
            fine_sides.append(fine)
            precisions.append(precision)
            squares += precision @ value**2
        all_precisions = np.concatenate(precisions)
        return System(
            gram=np.concatenate(grams)[self.knots.flat_index],
            cross=self.knots.stack(np.hstack(coarse_sides), np.hstack(fine_sides)),
            inner=np.array([[squares]]),
            change=np.eye(1),
            shift=np.zeros(1),
            count=len(all_precisions),
            log_variance=-np.log(all_precisions).sum(),
            log_trend=0.0,
            mean_weight=all_precisions.mean(),
            least_variance=MIN_VARIANCE,
        )

    def coefficients(self, estimate: Estimate) -> list[_Coefficients]:
        """Return the posterior mean of η, window by window."""
        assert estimate.solution
        coarse, fine = self.knots.unstack(estimate.solution.coefficients[:, None])
        windows = len(self.cells)
        return list(zip(np.split(coarse, windows, 1), np.split(fine, windows, 1), strict=True))

    def _covariances(self, estimate: Estimate) -> Iterator[Matrix]:
        """Yield the posterior covariance of η over σ², window by window."""
        assert estimate.solution
        entries = np.zeros((len(self.cells), len(Matrix.zeros(SIDE).flat)))
        entries.reshape(-1)[self.knots.flat_index] = estimate.solution.inverse
        for window_entries in entries:
            covariance = Matrix.zeros(SIDE)
            covariance.flat[:] = window_entries
            yield covariance

    def choose_locality(self, estimate: Estimate, pooling: Pooling) -> tuple[Locality, bool]:
        """Calibrate the local variance on the cells' leave-one-out z-scores; see `local_variance`.

        The second result says whether it beats one variance everywhere.
        """
        all_abs_z = []
        window_means = []
        local_sums = []
        fits = zip(self.coefficients(estimate), self._covariances(estimate), strict=True)
        for (u, v, weight, value), (coefficients, covariance) in zip(self.cells, fits, strict=True):
            residual = (value - _fitted(u, v, coefficients)) / np.sqrt(estimate.scale)
            z = local_variance.z_scores(
                residual, covariance.quadratic_form(u, v), pooling.variance(weight)
            )
            abs_z = abs(z)
            # The widest average around a cell is that of all the other cells of its window.
            others_total = abs_z.sum() - abs_z
            others_count = len(abs_z) - 1
            window_means.append(
                local_variance.shrink(
                    NORMAL_MEAN_ABS_Z, others_total, others_count, _WINDOW_SHRINKAGE
                )
            )
            all_abs_z.append(abs_z)
            local_sums.append(_held_out_sums(u, v, abs_z))
        return local_variance.calibrate(
            np.concatenate(all_abs_z), np.concatenate(window_means), np.concatenate(local_sums, -1)
        )


def _sum_by_subcell(table: Sequence[Array] | Array) -> Array:
    """Add up the columns of a table that have the same subcell number in their first row."""
    subcell = table[0].astype(int)
    first = subcell.min() if len(subcell) else 0
    bins = subcell - first
    occupied = np.flatnonzero(np.bincount(bins))
    sums = [np.bincount(bins, row)[occupied] for row in table[1:]]
    return np.array([occupied + first, *sums], float)


def _cell_means(data: WindowData) -> WindowCells:
    """Average a window's subcells over its cells."""
    rows = np.column_stack([data.u, data.v, data.weight, data.value])
    return WindowCells.of([rows], left=0.0, bottom=0.0, side=SIDE)


def _fitted(u: Array, v: Array, coefficients: _Coefficients) -> Array:
    """Evaluate the sum of both levels at some positions in a window."""
    coarse, fine = coefficients
    return (gather(u / RATIO, v / RATIO, coarse) + gather(u, v, fine))[0]


def _squares_within_cells(data: WindowData, coefficients: _Coefficients) -> float:
    """Return the weighted sum of squares of a window's residuals about their cells' means."""
    residual = data.value - _fitted(data.u, data.v, coefficients)
    cell = (2 * data.v).astype(int) * 2 * SIDE + (2 * data.u).astype(int)
    cell_total = np.bincount(cell, data.weight * residual)[cell]
    cell_weight = np.bincount(cell, data.weight)[cell]
    between_subcells = float(data.weight @ (residual - cell_total / cell_weight) ** 2)
    return data.scatter + between_subcells


def _held_out_sums(u: Array, v: Array, abs_z: Array) -> Array:
    """Return the total of |z| and the count around each cell, as (2 levels, 2, cells).

    The cells are coloured as a chequerboard of coarse squares, and each sees only the other colour.
    """

    def sums_from(colour: Array) -> list[Array]:
        """Spread one colour's |z| and count to the knots, and back to all the cells."""
        coarse, fine = scatter(u, v, np.array([abs_z * colour, colour]), SIDE)
        return [gather(u / RATIO, v / RATIO, coarse), gather(u, v, fine)]

    black = local_variance.chequerboard([u / RATIO, v / RATIO])
    return np.where(black, sums_from(~black), sums_from(black))


def _rounded_stage(spacing: float, estimate: Estimate, pooling: Pooling) -> Stage:
    """Return the estimate as a stage.

    The last bits of the sums depend on the chunks, and rounding keeps them from reaching the map.
    """
    assert estimate.shape is not None
    return Stage(
        spacing=spacing,
        shape=tuple(map(tuple, estimate.shape.round(3).tolist())),
        scale=float(f"{estimate.scale:.4g}"),
        pooling=pooling,
        fine_variance=0.0,
        held=0.0,
        locality=None,
    )
