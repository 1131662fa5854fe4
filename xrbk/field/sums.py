"""The sums through which the data enter, and how they add."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from xrbk._support import Array, kernel
from xrbk.basis.index import Index
from xrbk.basis.kernels import passes


@dataclass(frozen=True, eq=False)
class Sums:
    """S'V⁻¹S, S'V⁻¹Z and Z'V⁻¹Z for Z = [1, X, y] - shift, on the knots that the data touch.

    The shift keeps y'V⁻¹y from cancelling. Each block picks its own, and adding reconciles them.
    """

    rows: Array
    lengths: Array  # of those rows in the pattern
    gram: Array
    cross: Array
    inner: Array
    shift: Array
    count: int
    log_variance: float  # Σ log v

    @classmethod
    def of(
        cls, index: Index, points: passes.Points, columns: Array, variance: Array | None
    ) -> Sums:
        """``columns`` is [X, y]' for every point, also those that ``points`` leaves out."""
        root_weight = np.empty(0)
        if variance is not None:
            with np.errstate(divide="ignore", invalid="ignore"):
                root_weight = 1 / np.sqrt(variance)
        shift = _centre(columns, points.order, root_weight)
        rows, lengths, gram, cross, inner, count, log_weight = passes.accumulate(
            index.pattern, points, root_weight, columns, shift
        )
        return cls(rows, lengths, gram, cross, inner, np.append(0.0, shift), count, -log_weight)

    def __sizeof__(self) -> int:
        return sum(part.nbytes for part in (self.rows, self.lengths, self.gram, self.cross))

    def shifted(self, shift: Array) -> Sums:
        change = np.eye(len(shift))
        change[0] += self.shift - shift
        return replace(
            self, cross=self.cross @ change, inner=change.T @ self.inner @ change, shift=shift
        )

    def __add__(self, other: Sums) -> Sums:
        if not (self.count and other.count):
            return self if self.count else other
        share = other.inner[0, 0] / (self.inner[0, 0] + other.inner[0, 0])
        shift = self.shift + share * (other.shift - self.shift)
        parts = self.shifted(shift), other.shifted(shift)
        length_of = np.zeros(max(self.rows[-1], other.rows[-1]) + 1, np.int64)
        for part in parts:
            length_of[part.rows] = part.lengths
        rows = np.flatnonzero(length_of)
        return _collect(rows, length_of[rows], *parts)

    def complete(self, index: Index) -> Sums:
        """The same sums with a row for every knot."""
        if len(self.rows) == index.pattern.size:
            return self
        return _collect(np.arange(index.pattern.size), np.diff(index.pattern.indptr), self)


def _centre(columns: Array, usable: Array, root_weight: Array) -> Array:
    """Near the weighted mean, and exactly the value of a constant column."""
    if not len(usable):
        return np.zeros(len(columns))
    some = usable[:: len(usable) // 1000 + 1]
    first = columns[:, some[0]]
    weights = root_weight[some] ** 2 if len(root_weight) else None
    return first + np.average(columns[:, some] - first[:, None], axis=1, weights=weights)


def _collect(rows: Array, lengths: Array, *parts: Sums) -> Sums:
    start = np.cumsum(lengths) - lengths
    gram, cross = np.zeros(lengths.sum()), np.zeros((len(rows), len(parts[0].shift)))
    for part in parts:
        places = np.searchsorted(rows, part.rows)
        _add_rows(gram, start[places], part.gram, part.lengths)
        cross[places] += part.cross
    return Sums(
        rows, lengths, gram, cross, np.sum([part.inner for part in parts], axis=0), parts[0].shift,
        sum(part.count for part in parts), sum(part.log_variance for part in parts),
    )  # fmt: skip


@kernel
def _add_rows(total: Array, start: Array, values: Array, lengths: Array) -> None:
    """Add rows of the given ``lengths``, packed in ``values``, to ``total`` at their ``start``."""
    source = 0
    for row in range(len(start)):
        for step in range(lengths[row]):
            total[np.uint64(start[row] + step)] += values[np.uint64(source + step)]
        source += lengths[row]
