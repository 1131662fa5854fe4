"""This module holds the fitted state of the history, in the terms of the package's docstring."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import dask.array as da
import numpy as np
from dask.base import tokenize

from xrbk._support import Array
from xrbk.basis.functions import BasisFunctions
from xrbk.components.history.places import Places
from xrbk.field.series import TemporalCovariance


class TemporalCovariances(NamedTuple):
    """These are the three covariances in time of one series."""

    level: TemporalCovariance  # of the slices' means
    smooth_field: TemporalCovariance  # at a knot, about the slice's level
    detail: TemporalCovariance  # at a fixed place

    @property
    def period(self) -> float:
        """The length of the cycle of seasons, or zero if none of the three has one."""
        return max(covariance.period for covariance in self)

    @property
    def persistent_share(self) -> float:
        """The share of the variance about each slice's level that is in the persistent pattern."""
        persistent = self.smooth_field.slow + self.detail.slow
        return persistent / (self.smooth_field.variance + self.detail.variance)


class SeriesTimes(NamedTuple):
    """These name some slices, each by its series and its time, which need not have data."""

    series: Array
    time: Array


@dataclass(frozen=True, eq=False)
class HistoryState:
    """This is what the slices contribute to the prediction of the other times.

    It keeps all the slices of the original fit, also after some have been selected, and a
    *position* here is an index among those. The lazy arrays have separate chunks for each slice.
    """

    times: Array  # ascending
    series_positions: Array  # (series, time): the position of each slice
    selected: tuple[int, ...]  # the positions of the slices that the fit has now
    empty: Array  # by position: true if a slice has too few observations to count
    covariances: Sequence[TemporalCovariances]  # for each series
    basis: BasisFunctions  # of the smooth fields
    shift: Array  # the covariates' values about which their slopes are taken
    # (position, 2, knot + covariate). The first row is the smooth field at the finest knots, and
    # then the slopes. The second is that field's error variance, and then that of any
    # slope which all the times share.
    knots: da.Array
    # (position, 2, 1 + covariate): the trend that a slice takes from the other times, for contrasts
    # that its own observations lack, and one standard error of it. None if no slice needs any.
    borrowed: Array | None = None
    # For each series, a variance that a time without data has beyond the smoother's.
    unexplained: Array | None = None
    places: Places | None = None  # if they are fixed
    # With fixed places, it has these arrays, whose names are also those in a saved model:
    #   "residuals"  (position, *places)    from the smooth field, and NaN in the gaps
    #   "sample"     (position, *fewer)     the same, thinned
    #   "unseen"     (series, 2, *places)   the persistent pattern and its variance at the pixels
    #                                       that no time saw, and NaN elsewhere
    detail: Mapping[str, da.Array] = field(default_factory=dict)

    @property
    def token(self) -> str:
        """A name for the state, from which dask's keys are made."""
        names = [array.name for array in (self.knots, *self.detail.values())]
        slices = (self.times, self.series_positions, self.selected, self.empty)
        additions = (self.borrowed, self.unexplained)
        covariances = repr(self.covariances)
        return tokenize(names, slices, covariances, self.basis.token, self.shift, additions)

    def selected_slices(self) -> SeriesTimes:
        """Return the series and the time of each slice that the fit has now."""
        flat_index = np.argsort(self.series_positions.ravel())[list(self.selected)]
        series, time_index = np.divmod(flat_index, len(self.times))
        return SeriesTimes(series, self.times[time_index])

    def time_indices(self, times: Array) -> Array:
        """Return the index of each time among the state's: of the next one, or else the last."""
        return np.minimum(np.searchsorted(self.times, times), len(self.times) - 1)

    def has_data(self, slices: SeriesTimes) -> Array:
        """Return whether each of these slices was in the data, with enough values to count."""
        time_index = self.time_indices(slices.time)
        position = self.series_positions[slices.series, time_index]
        return (self.times[time_index] == slices.time) & ~self.empty[position]

    def borrowed_trends(self, slices: SeriesTimes) -> Array:
        """Return these slices' rows of ``borrowed``, which are zero at a time without data."""
        if self.borrowed is None:
            return np.zeros((len(slices.time), 2, 1 + len(self.shift)))
        positions = self.series_positions[slices.series, self.time_indices(slices.time)]
        return self.borrowed[positions] * self.has_data(slices)[:, None, None]
