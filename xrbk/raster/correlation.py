"""This module models how the errors of a filled grid go together, for draws and regional means.

The error at a place x, which is the distance d from data, is written as

    error(x) = se(x) Σ_f √share_f(d) n_f(x).

n_f is noise of unit variance on *floor* f: independent normals at every 2^f-th node, interpolated
bilinearly and rescaled. The shares add to one. Apart from a *white* share on floor 0, they go as

    r^p / (1 + r^(p + q)),        r = 2^f / (k d),

so the errors are alike over about k times their distance from data. In a stack, each n_f is in turn
a sum of three noises: the date's own, one that lasts a few dates, and one that lasts for ever.

All of these numbers are chosen so that sums over squares spread as a rehearsal's real errors do.
Positions are in nodes, and distances in cell heights.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from xrbk._support import Array
from xrbk.field.loadings import Loadings, numbered_nodes

FLOOR_COUNT = 10
DATES_IN_SPELL = 4  # the spacing of the noise that lasts a few dates

# Shares are tabulated for these distances, and a place takes the nearest.
_CLASSES_PER_OCTAVE = 4
_DISTANCES = 2.0 ** (np.arange(-4, 33) / _CLASSES_PER_OCTAVE)
_LEAST_SHARE = 1e-3  # a floor with less is left out

# The sides of the squares, and the values that are tried. All were set by judgement.
_SIDES = (2, 4, 16, 64)
_REACHES = (0.125, 0.25, 0.5, 1.0, 2.0, 4.0, 8.0)
_RISES = (0.3, 0.7, 1.2, 2.0)
_FALLS = (0.2, 0.5, 1.0, 2.5)
_WHITES = (0.0, 0.1, 0.25, 0.4, 0.55, 0.7, 0.85)
_PAIRS = 3000  # that are sampled for each side
_PRIOR_SQUARES = 10  # the number of squares that the usual correlation is worth
_LEAST_CORRELATION = 0.01


class ErrorImage(NamedTuple):
    """These are a rehearsal's errors at some nodes of one image, with an entry for each."""

    rows: Array
    columns: Array
    errors: Array  # z-scores: over their predicted size, which includes any measurement error
    sizes: Array  # the standard errors, in the same units
    distances: Array


class Correlation(NamedTuple):
    """A Correlation holds the numbers of the module's model. The defaults are typical."""

    reach: float = 1.0  # k
    rise: float = 1.2  # p
    fall: float = 1.0  # q
    white: float = 0.1
    in_spell: float = 0.0  # the share of the variance that lasts a few dates
    lasting: float = 0.0  # and the share that lasts for ever

    def shares(self) -> Array:
        """Return each floor's share for each class of distance, as (floor, class)."""
        r = 2.0 ** np.arange(FLOOR_COUNT)[:, None] / (self.reach * _DISTANCES)
        shares = r**self.rise / (1 + r ** (self.rise + self.fall))
        shares *= (1 - self.white) / shares.sum(axis=0)
        shares[0] += self.white
        shares[shares < _LEAST_SHARE] = 0
        return shares / shares.sum(axis=0)

    def in_time(self, date: int) -> list[tuple[int, int, float]]:
        """Return a date's noises in time: the kind of each, its number, and its loading."""
        spell, along = divmod(date / DATES_IN_SPELL, 1)
        size = (self.in_spell / (along**2 + (1 - along) ** 2)) ** 0.5
        noises = [
            (0, date, (1 - self.in_spell - self.lasting) ** 0.5),
            (1, int(spell), size * (1 - along)),
            (1, int(spell) + 1, size * along),
            (2, 0, self.lasting**0.5),
        ]
        return [noise for noise in noises if noise[-1]]


class FloorLoadings(NamedTuple):
    """These are some places' loadings on one floor's normals. Each place lies in a cell of it."""

    floor: int
    places: Array  # their indices among those that were given
    rows: Array  # of each one's cell
    columns: Array
    loadings: Array  # (2, 2, place): on the corners of that cell
    period: int  # the floor's number of columns round the globe, or zero

    def as_matrix(self, targets: Array, is_block: bool) -> Loadings:
        """Return them as a sparse matrix, given the index in its batch of each place.

        With ``is_block``, the batch is a block of a grid, which no other batch overlaps.
        """
        # A place that lies on a node has no loading on the other corners.
        down, right = np.nonzero(self.loadings.any(axis=-1))
        columns = self.columns[:, None] + right
        numbers, node_rows, node_columns = numbered_nodes(
            self.rows[:, None] + down, columns % self.period if self.period else columns
        )
        starts = len(down) * np.arange(len(self.places) + 1)
        entries = (self.loadings[down, right].T.ravel(), numbers.ravel(), starts)
        matrix = sp.csr_array(entries, (len(self.places), len(node_rows)))
        # A node reaches one cell each way, and another batch may share this one's outermost cells.
        is_closed = np.full(len(node_rows), is_block)
        for nodes, cells in ((node_rows, self.rows), (node_columns, self.columns)):
            is_closed &= (nodes > cells.min() + 1) & (nodes < cells.max())
        return Loadings(
            self.floor, targets[self.places], matrix, node_rows, node_columns, is_closed
        )


def floor_loadings(
    correlation: Correlation, rows: Array, columns: Array, se: Array, distance: Array, period: int
) -> Iterator[FloorLoadings]:
    """Yield the loadings of some places on each floor. ``period`` is as in `FloorLoadings`."""
    classes = _classes_of(distance)
    for floor, shares in enumerate(correlation.shares()):
        sizes = np.sqrt(shares)[classes] * se
        places = np.flatnonzero(sizes > 0)
        if not len(places):
            continue
        floor_period = max(round(period / 2**floor), 1) if period else 0
        spacing = period / floor_period if period else 2**floor
        # Above floor 0, the offset keeps the floors' nodes from lining up.
        offset = 0.37 * floor
        cell_rows, down = _unit_hats(rows[places] / 2**floor + offset)
        cell_columns, right = _unit_hats(columns[places] / spacing + offset)
        loadings = (down * sizes[places])[:, None] * right
        yield FloorLoadings(floor, places, cell_rows, cell_columns, loadings, floor_period)


def _unit_hats(positions: Array) -> tuple[Array, Array]:
    """Return the node before each position, and weights (2, place) whose squares add to one."""
    before = np.floor(positions)
    along = positions - before
    weights = np.array([1 - along, along])
    weights /= np.sqrt(weights[0] ** 2 + weights[1] ** 2)
    return before.astype(np.int64), weights


def _classes_of(distance: Array) -> Array:
    """Return the index of the nearest of `_DISTANCES`."""
    octaves = np.log2(np.clip(distance, _DISTANCES[0], _DISTANCES[-1]) / _DISTANCES[0])
    return np.rint(_CLASSES_PER_OCTAVE * octaves).astype(np.intp)


def fit_correlation(images: Sequence[ErrorImage]) -> Correlation:
    """Return the correlation under which pairs within squares go together as in these images.

    For each side of square, the mean correlation of the pairs in one square is matched, in log
    odds.
    """
    images = [image for image in images if len(image.errors) > 1]
    by_side = [_PairsInSquares.of(images, side) for side in _SIDES] if images else []
    evidence = [pairs for pairs in by_side if pairs is not None]
    if not evidence:
        return Correlation()
    candidates = [Correlation(*at) for at in itertools.product(_REACHES, _RISES, _FALLS, _WHITES)]
    roots = np.sqrt([candidate.shares() for candidate in (*candidates, Correlation())])
    loss = np.zeros(len(candidates))
    for pairs in evidence:
        implied = _log_odds(
            (np.einsum("cfi,fij->cfj", roots, pairs.overlaps, optimize=True) * roots).sum(
                axis=(1, 2)
            )
        )
        trust = pairs.square_count / (pairs.square_count + _PRIOR_SQUARES)
        target = trust * _log_odds(np.array(pairs.correlation)) + (1 - trust) * implied[-1]
        loss += (implied[:-1] - target) ** 2
    return candidates[int(np.argmin(loss))]


def _log_odds(correlation: Array) -> Array:
    """Return the log odds, in which both a correlation and its distance from one count."""
    correlation = np.clip(correlation, _LEAST_CORRELATION, 1 - _LEAST_CORRELATION)
    return np.log(correlation / (1 - correlation))


class _PairsInSquares(NamedTuple):
    """This describes the pairs of different errors that lie in one square, for one side."""

    correlation: float  # their mean, as observed
    # (floor, class, class): the mean of a floor's correlation, split by the pair's classes.
    overlaps: Array
    square_count: float  # the number of squares that they are worth

    @classmethod
    def of(cls, images: Sequence[ErrorImage], side: int) -> _PairsInSquares | None:
        """Gather the pairs of all the images, or return None if there are none."""
        rows, columns, errors, sizes, distances = map(np.concatenate, zip(*images, strict=True))
        image_numbers = np.repeat(np.arange(len(images)), [len(image.rows) for image in images])
        keys = (image_numbers * 2**16 + rows // side) * 2**16 + columns // side
        order = np.argsort(keys, kind="stable")
        _, starts, counts = np.unique(keys[order], return_index=True, return_counts=True)
        pair_counts = counts * (counts - 1.0)
        if not pair_counts.any():
            return None

        def over_pairs(values: Array) -> float:
            """Return the sum of the products of all the pairs."""
            return np.sum(np.add.reduceat(values[order], starts) ** 2) - values @ values

        # A few wild errors must not decide, and what is left is scaled to a variance of one.
        errors = np.clip(errors, -3, 3).astype(float)
        errors /= np.sqrt(np.mean(errors**2)) + 1e-30
        sizes = sizes.astype(float)
        correlation = over_pairs(errors * sizes) / (over_pairs(sizes**2) + 1e-30)

        rng = np.random.default_rng(0)
        squares = rng.choice(len(counts), _PAIRS, p=pair_counts / pair_counts.sum())
        in_square = rng.integers(counts[squares])
        partner = (in_square + rng.integers(1, counts[squares])) % counts[squares]
        first = order[starts[squares] + in_square]
        second = order[starts[squares] + partner]
        weights = (sizes[first] * sizes[second]) ** 2 + 1e-30
        class_pairs = (_classes_of(distances[first]), _classes_of(distances[second]))
        overlaps = np.zeros((FLOOR_COUNT, len(_DISTANCES), len(_DISTANCES)))
        for floor in range(FLOOR_COUNT):
            down = _hat_correlation(rows[first] - rows[second], floor)
            across = _hat_correlation(columns[first] - columns[second], floor)
            np.add.at(overlaps[floor], class_pairs, down * across * weights / weights.sum())
        return cls(correlation, overlaps, pair_counts.sum() ** 2 / np.sum(pair_counts**2))


def _hat_correlation(lags: Array, floor: int) -> Array:
    """Return the mean correlation of a floor's noise along one axis, at lags in whole nodes."""
    if floor == 0:
        return lags == 0
    # It is close to the cubic B-spline, which is the overlap of two hats.
    h = np.minimum(abs(lags) / 2**floor, 2)
    return np.where(h < 1, 1 - 1.5 * h**2 + 0.75 * h**3, (2 - h) ** 3 / 4)


def with_time(correlation: Correlation, cubes: Sequence[Array]) -> Correlation:
    """Add the shares that last in time, from z-scores as (date, row, column) with NaN."""
    next_date = _correlation_at_lags(cubes, [1])
    lasting = _correlation_at_lags(cubes, range(2 * DATES_IN_SPELL, 4 * DATES_IN_SPELL))
    lasting = min(lasting, next_date)
    in_spell = (next_date - lasting) / float(_hat_correlation(np.array(1), 2))
    return correlation._replace(in_spell=min(in_spell, 1 - lasting), lasting=lasting)


def _correlation_at_lags(cubes: Sequence[Array], lags: Sequence[int]) -> float:
    """Return the correlation of a pixel's errors so many dates apart, or zero if none is seen."""
    totals = np.zeros(2)
    for cube, lag in itertools.product(cubes, lags):
        earlier = np.clip(cube[:-lag], -3, 3)
        later = np.clip(cube[lag:], -3, 3)
        totals += [np.nansum(earlier * later), np.nansum(earlier**2 + later**2) / 2]
    return float(np.clip(totals[0] / (totals[1] + 1e-30), 0, 0.95))
