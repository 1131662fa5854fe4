"""This module predicts one slice at a batch of a target's points or pixels.

    mean = level + Σ slope × covariate + scale × r

r is the cells' residual (see `fitting`), which `unbounded` kriges. With bounds, `bounded` then
shifts the result so that it keeps the cells' means. Pairs come in the order (x, y).
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from xrbk._support import Array
from xrbk.components.cells.bounded import Keeper
from xrbk.components.cells.boxes import is_on_pole
from xrbk.components.cells.loadings import AlongAxis, Errors
from xrbk.components.cells.pixels import Selection, Strip
from xrbk.components.cells.unbounded import Kriging, Points
from xrbk.field.batch import Batch, X, Y
from xrbk.field.loadings import Loadings, Stream
from xrbk.field.outputs import Normal

INDICES = ("/column", "/row")  # the roles of a pixel's indices in its target


@dataclass(frozen=True, eq=False)
class Refiner(ABC):
    """This is one slice's predictor over a box of cells."""

    kriging: Kriging
    keeper: Keeper | None
    scaling: Array  # the level, the scale and the slopes
    covariates: Sequence[str]
    streams: Sequence[Stream]

    @abstractmethod
    def _predict(self, batch: Batch, trend: Array) -> tuple[Array, Array]:
        """Return the mean and the variance, which are NaN where the trend is or beyond the grid."""

    @abstractmethod
    def _loadings(self, batch: Batch, targets: Array, variance: Array) -> Iterator[Loadings]:
        """Yield the loadings of some of a batch's targets, whose errors have this variance."""

    def mean(self, batch: Batch) -> Array:
        """Return the mean at a batch of targets."""
        return self.normal(batch).mean

    def normal(self, batch: Batch, parts: bool = False) -> Normal:
        """Return the mean and the variance. With ``parts``, all but the trend is the one level."""
        level, _, *slopes = self.scaling
        trend = np.where(batch.usable, level, np.nan)
        for slope, name in zip(slopes, self.covariates, strict=True):
            trend += slope * batch[name]
        mean, variance = self._predict(batch, trend)
        mean[np.isnan(trend)] = np.nan
        variance[np.isnan(mean)] = np.nan
        levels = (mean - trend)[None] if parts else np.empty((0, len(mean)))
        return Normal(mean, variance, 0.0, 1.0, levels, variance)

    def loaded(self, batch: Batch) -> tuple[Normal, Iterator[Loadings]]:
        """Return the prediction at a batch of targets, and the loadings of its errors."""
        normal = self.normal(batch)
        targets = np.flatnonzero(np.isfinite(normal.mean))
        if not len(targets):
            return normal, iter(())
        return normal, self._loadings(batch, targets, normal.smooth_variance[targets])

    def _errors(self, columns: AlongAxis, rows: AlongAxis, is_block: bool) -> Errors:
        """Return the errors at some pieces or points, whose cells are given in the box."""
        kriging = self.kriging
        patch = kriging.patch
        x_side, y_side = kriging.sides
        in_box = (rows.cells, columns.cells)
        scale = np.full(len(rows.cells), self.scaling[1])
        if patch.to_keep is not None:
            scale[np.isinf(patch.to_keep[in_box])] = 0
        width = np.sqrt(rows.usual_widths * columns.usual_widths)
        amplitude = np.sqrt(patch.half_variance[in_box])
        amplitude *= kriging.relative_error(columns.cells, rows.cells, width)
        filling_error = 0 if patch.filling_error is None else patch.filling_error[in_box]
        return Errors(
            rows._replace(cells=y_side.in_grid(rows.cells)),
            columns._replace(cells=x_side.in_grid(columns.cells)),
            scale * amplitude,
            scale * filling_error,
            kriging.refinement.octave,
            # Round the globe, a block that holds the seam has cells at both ends of the axis.
            is_block and not x_side.whole.wraps,
        )


@dataclass(frozen=True, eq=False)
class PointRefiner(Refiner):
    """This predictor gives the values at scattered points."""

    def _predict(self, batch: Batch, trend: Array) -> tuple[Array, Array]:
        x_side, y_side = self.kriging.sides
        is_inside = (x_side.whole.cell(batch[X]) >= 0) & (y_side.whole.cell(batch[Y]) >= 0)
        targets = np.flatnonzero(is_inside & np.isfinite(trend))
        planes = np.full((2, batch.size), np.nan)
        if len(targets):
            points = self._locate(batch, targets)
            on_pole = is_on_pole(y_side.whole, batch[Y][targets])
            residual, variance = self.kriging.at_points(*points, on_pole)
            scale = self.scaling[1]
            mean = trend[targets] + scale * residual
            se = scale * np.sqrt(variance)
            if self.keeper is not None:
                mean, se = self.keeper.at_points(*points, mean, se)
            planes[:, targets] = mean, se**2
        return planes[0], planes[1]

    def _locate(self, batch: Batch, targets: Array) -> tuple[Points, Points]:
        """Return where some of a batch's points lie in the box."""
        x_side, y_side = self.kriging.sides
        return Points(*x_side.locate(batch[X][targets])), Points(*y_side.locate(batch[Y][targets]))

    def _loadings(self, batch: Batch, targets: Array, variance: Array) -> Iterator[Loadings]:
        zeros = np.zeros(len(targets))
        columns, rows = (
            AlongAxis(cells, within, zeros, zeros) for cells, within in self._locate(batch, targets)
        )
        return self._errors(columns, rows, is_block=False).loadings(targets)


@dataclass(frozen=True, eq=False)
class PixelRefiner(Refiner):
    """This predictor gives the means over the pixels of a grid."""

    strips: Sequence[Strip | None]

    def _select(self, batch: Batch) -> tuple[list[Selection], list[Array]]:
        """Return a batch's columns and rows that lie in cells, and the masks that say which."""
        selections = []
        masks = []
        for strip, role in zip(self.strips, INDICES, strict=True):
            assert strip is not None
            is_inside, selection = strip.select(batch.arrays[role].ravel())
            selections.append(selection)
            masks.append(is_inside)
        return selections, masks

    def _predict(self, batch: Batch, trend: Array) -> tuple[Array, Array]:
        if any(strip is None for strip in self.strips):
            return np.nan * trend, np.nan * trend
        selections, (in_columns, in_rows) = self._select(batch)
        if not (in_columns.any() and in_rows.any()):
            return np.nan * trend, np.nan * trend
        is_all = in_columns.all() and in_rows.all()
        inside = ... if is_all else np.ix_(in_rows, in_columns)
        mean, variance = self.kriging.over_pixels(*(each.weights for each in selections))
        scale = self.scaling[1]
        mean *= scale
        mean += _as_image(batch, trend)[inside]
        variance *= scale**2
        if self.keeper is not None:
            mean, se = self.keeper.over_pixels(selections, mean, np.sqrt(variance))
            variance = se**2
        if is_all and _as_image(batch, trend).flags.c_contiguous:
            return mean.ravel(), variance.ravel()
        flat_mean = np.full(batch.size, np.nan)
        flat_variance = np.full(batch.size, np.nan)
        _as_image(batch, flat_mean)[inside] = mean
        _as_image(batch, flat_variance)[inside] = variance
        return flat_mean, flat_variance

    def _loadings(self, batch: Batch, targets: Array, variance: Array) -> Iterator[Loadings]:
        selections, _ = self._select(batch)
        x_pieces, y_pieces = (selection.pieces() for selection in selections)
        column, row = (
            np.searchsorted(selection.pixels, batch[role][targets])
            for selection, role in zip(selections, INDICES, strict=True)
        )
        mixing = sp.kron(y_pieces.mixing, x_pieces.mixing, format="csr")
        mixing = mixing[row * len(selections[0].pixels) + column]
        # Each piece belongs to one pixel, so the matrix's entries number the pieces that are used.
        y_used, x_used = np.divmod(mixing.indices, len(x_pieces.cells))
        entries = (mixing.data, np.arange(mixing.nnz), mixing.indptr)
        mixing = sp.csr_array(entries, (len(targets), mixing.nnz))

        along = []
        for selection, pieces, used in zip(
            selections, (x_pieces, y_pieces), (x_used, y_used), strict=True
        ):
            widths = pieces.high - pieces.low
            piece_counts = np.diff(pieces.mixing.indptr)
            pixel_widths = np.repeat(selection.weights.stop - selection.weights.start, piece_counts)
            # A pixel across an edge has parts of cells, however wide it is.
            is_cut = np.repeat(piece_counts > 1, piece_counts)
            usual_widths = np.where(is_cut, np.minimum(pixel_widths, 0.5), widths)
            arrays = (pieces.cells, pieces.middles, widths, usual_widths)
            along.append(AlongAxis(*(array[used] for array in arrays)))
        errors = self._errors(along[0], along[1], is_block=True)
        if mixing.nnz == len(targets):
            return errors.loadings(targets)
        return errors.mixed(targets, mixing, variance)


def _as_image(batch: Batch, flat: Array) -> Array:
    """Return a view (row, column) of a flat array over a batch of pixels."""
    columns, rows = (batch.arrays[role] for role in INDICES)
    if np.argmax(columns.shape) < np.argmax(rows.shape):
        return flat.reshape(columns.size, rows.size).T
    return flat.reshape(rows.size, columns.size)
