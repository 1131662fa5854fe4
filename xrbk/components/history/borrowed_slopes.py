"""This module finds the slopes that a slice cannot learn by itself, from the other times.

A slice's own fit leaves out each column x of the trend that is constant over its observations, or
follows from the others there. That happens in two ways.

- A covariate varies *only along time*, as one weather station's record does. Its effect is then in
  the slices' levels, and its slope comes from generalised least squares on

      level(t) = constant + β'x(t) + an error that is correlated in time.

- A slice *lacks* some contrast, as when clouds hide all of one class. With P(t) the projector onto
  the contrasts that it has, and b(t) its own slopes, it takes the rest from the mean slopes:

      b(t) + (I - P(t)) (b̄ - b(t))        where  Σ P(t) b̄ = Σ P(t) b(t).

Either change is matched by one in the slice's level, so its fit at its own observations stays.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import dask.array as da
import numpy as np

from xrbk._support import Array, warn
from xrbk.blocks.keep import keep
from xrbk.blocks.source import Source
from xrbk.components.global_levels import Levels
from xrbk.components.history.smooth_fields import knot_count, values_by_slice
from xrbk.components.history.smoother import slice_levels
from xrbk.components.history.state import HistoryState
from xrbk.estimators.temporal_covariance import regress_along_time
from xrbk.field.sums import Sums

# These were set by judgement.
_ROUNDING = 1e-12  # a relative variation below this is none
_DEPENDENT = 1e-9  # an eigenvalue of a correlation matrix below this is zero
_SPARE_TIMES = 3  # beyond one for each slope, that a regression along time needs
_SAMPLED_KNOTS = 500  # from which a slice's level is taken


class _Design(NamedTuple):
    """These are the moments of the trend's columns over a slice's observations."""

    mean: Array
    covariance: Array  # with zeros for a column that is constant

    @classmethod
    def of(cls, sums: Sums) -> _Design:
        """Take them from a slice's sums."""
        moments = sums.inner[:-1, :-1] / (sums.inner[0, 0] or 1)
        about_shift = moments[0, 1:]
        mean = sums.shift[1:-1] + about_shift
        covariance = moments[1:, 1:] - np.outer(about_shift, about_shift)
        rounding = _ROUNDING * np.diag(moments)[1:] + (_ROUNDING * mean) ** 2
        varies = np.diag(covariance) > rounding
        return cls(mean, covariance * np.outer(varies, varies))

    def projector(self) -> Array:
        """Return P, which keeps the part of any slopes that these observations can tell."""
        sizes = np.sqrt(np.diag(self.covariance))
        sizes[sizes == 0] = 1
        eigenvalues, vectors = np.linalg.eigh(self.covariance / np.outer(sizes, sizes))
        unknown, _ = np.linalg.qr(vectors[:, eigenvalues < _DEPENDENT] / sizes[:, None])
        return np.eye(len(sizes)) - unknown @ unknown.T


def with_borrowed_slopes(
    state: HistoryState, levels: Levels, fullest_sums: Sums, few_places: Source | None
) -> HistoryState:
    """Return the state with every slice's slopes complete.

    ``few_places`` are the data, if they are too few for the knots to hold the slices' levels.
    """
    terms = levels.spec.terms
    # Looking at every slice takes a pass, which is seldom needed if the fullest has all the slopes.
    if not terms.classes and np.diag(_Design.of(fullest_sums).covariance).all():
        return state
    designs = levels.reduction.sums.summarise(_Design.of)
    means = np.array([design.mean for design in designs])
    varies = np.array([np.diag(design.covariance) > 0 for design in designs])
    state = _with_lacking_contrasts(state, designs)
    only_along_time = ~varies[~state.empty].any(axis=0)
    if state.empty.all() or not only_along_time.any():
        return state

    slopes = np.zeros((len(means), 2, len(state.shift)))  # and their error variances
    shift = np.where(only_along_time, means[~state.empty].mean(axis=0), state.shift)
    for positions in state.series_positions:
        has_data = ~state.empty[positions]
        fitted = positions[has_data]
        if len(fitted) < only_along_time.sum() + _SPARE_TIMES:
            continue
        columns = np.flatnonzero(only_along_time & _changes(means[fitted]))
        if len(columns):
            level = _levels_of_slices(state, fitted, levels, few_places)
            found = regress_along_time(state.times[has_data], level, means[np.ix_(fitted, columns)])
            slopes[np.ix_(positions, np.arange(2), columns)] = found
    is_unused = np.logical_and(only_along_time, ~slopes.any(axis=(0, 1)))
    _report_unused(levels, is_unused, means[~state.empty])

    # At few places, the knots hold only the series' mean, which has none of the effect to give up.
    in_levels = np.sum(slopes[:, 0] * (means - shift), axis=1) * (few_places is None)
    return replace(state, shift=shift, knots=_changed_knots(state, -in_levels, slopes))


def _with_lacking_contrasts(state: HistoryState, designs: list[_Design]) -> HistoryState:
    """Return the state with the series' mean slopes wherever a slice lacks a contrast."""
    own_slopes = state.knots[:, 0, knot_count(state.basis) :].compute()
    borrowed = np.zeros((len(designs), 2, 1 + len(state.shift)))
    for positions in state.series_positions:
        fitted = positions[~state.empty[positions]]
        if not len(fitted):
            continue
        known = np.array([designs[position].projector() for position in fitted])
        inverse = np.linalg.pinv(known.sum(axis=0), _DEPENDENT, hermitian=True)
        mean_slopes = inverse @ np.einsum("tij,tj->i", known, own_slopes[fitted])
        departures = own_slopes[fitted] - mean_slopes
        squares = np.sum(np.einsum("tij,tj->ti", known, departures) ** 2, axis=0)
        spread = np.sqrt(squares * np.diag(inverse) * (1 + np.diag(inverse)))
        for position, projector, departure in zip(fitted, known, departures, strict=True):
            change_and_error = np.array([-departure, spread])
            change_and_error -= change_and_error @ projector
            borrowed[position, :, 1:] = change_and_error
            borrowed[position, :, 0] = change_and_error @ (state.shift - designs[position].mean)
    if not borrowed.any():
        return state
    slopes = borrowed[:, :, 1:] * [[1], [0]]  # the errors count only in the slices themselves
    knots = _changed_knots(state, borrowed[:, 0, 0], slopes)
    return replace(state, knots=knots, borrowed=borrowed)


def _changes(columns: Array) -> Array:
    """Return whether each column of a (time, column) array takes more than one value."""
    return np.ptp(columns, axis=0) > _ROUNDING * abs(columns).max(axis=0)


def _levels_of_slices(
    state: HistoryState, positions: Array, levels: Levels, few_places: Source | None
) -> Array:
    """Return the level of each of these slices, which are of one series and have data."""
    if few_places is not None:
        values = values_by_slice(levels, few_places)[positions]
        return slice_levels(values, np.where(np.isfinite(values), 1.0, np.nan))
    count = knot_count(state.basis)
    some_knots = slice(0, count, count // _SAMPLED_KNOTS + 1)
    return slice_levels(*state.knots[positions, :, some_knots].compute().swapaxes(0, 1))


def _changed_knots(state: HistoryState, levels: Array, slopes: Array) -> da.Array:
    """Return the knots plus a level for each slice, and plus (position, 2, covariate) slopes."""
    count = knot_count(state.basis)
    on_values = np.column_stack([levels, np.zeros(len(levels))])[:, :, None]
    parts = [state.knots[:, :, :count] + on_values, state.knots[:, :, count:] + slopes]
    return keep(da.concatenate(parts, axis=2).rechunk(state.knots.chunks, method="tasks"))


def _report_unused(levels: Levels, is_unused: Array, means: Array) -> None:
    """Refuse a term that never varies, and warn of one whose slope no series could give."""
    terms = levels.spec.terms
    names = terms.names(levels.basis.geometry)
    indicators = [name for classes in terms.classes for name in classes.column_names]
    for name, unused, changes in zip(names, is_unused, _changes(means), strict=True):
        if unused and changes:
            warn(
                f"The covariate {name!r} has no effect: it is constant within each slice, and "
                "varies over too few times to give a slope. Add times, or leave it out."
            )
        elif unused and name not in indicators:
            raise ValueError(
                f"The trend term {name!r} does not vary over the observations. Leave it out."
            )
