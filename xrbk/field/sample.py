"""A bounded random sample of the data that does not depend on chunks or row order."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from xrbk._compiling import hot, kernel
from xrbk._support import Array
from xrbk.field.batch import VALUE, Batch, X, Y

# A batch of a mostly empty scene gives at least this many, whatever the overall rate.
_LEAST_FROM_BATCH = 20_000


@dataclass(frozen=True, eq=False)
class Sample:
    """The usable observations whose lot, a hash of place and value, is below a threshold."""

    batch: Batch
    lots: Array
    threshold: float
    limit: int
    corners: Array  # the (x, y) of the observations furthest in each direction

    @classmethod
    def of(cls, batch: Batch, limit: int, rows: int) -> Sample:
        """``rows`` counts the whole data set, missing values included."""
        usable = int(np.count_nonzero(batch.usable))
        threshold = float(min(1, max(8 * limit / rows, _LEAST_FROM_BATCH / max(usable, 1))))
        salt = batch[VALUE] if VALUE in batch else batch[X]
        chosen, lots, far = _draw(batch[X], batch[Y], salt, batch.usable, threshold)
        corners = np.column_stack([batch[X][far], batch[Y][far]])
        return cls(batch.subset(chosen), lots, threshold, limit, corners).trimmed()

    def __sizeof__(self) -> int:
        return self.lots.nbytes * (1 + len(self.batch.arrays))

    def __add__(self, other: Sample) -> Sample:
        one, two = self.batch, other.batch
        corners = np.vstack([self.corners, other.corners])
        if len(corners):
            corners = corners[[*corners.argmin(axis=0), *corners.argmax(axis=0)]]
        return Sample(
            Batch({name: np.concatenate([one[name], two[name]]) for name in one.arrays}),
            np.concatenate([self.lots, other.lots]),
            min(self.threshold, other.threshold),
            self.limit,
            corners,
        ).trimmed()

    def trimmed(self) -> Sample:
        threshold = self.threshold
        if len(self.lots) > self.limit:
            threshold = min(threshold, float(np.partition(self.lots, self.limit)[self.limit]))
        kept = np.flatnonzero(self.lots <= threshold)[: 2 * self.limit]
        if len(kept) == len(self.lots):
            return self
        return Sample(self.batch.subset(kept), self.lots[kept], threshold, self.limit, self.corners)

    @property
    def places(self) -> Array:
        """(x, y) of the sample and of the outermost observations."""
        return np.vstack([np.column_stack([self.batch[X], self.batch[Y]]), self.corners])


def lottery(*columns: Array, seed: int) -> Array:
    """A uniform number in [0, 1) for each row, decided by the row's values and the seed alone."""
    state = np.full(len(columns[0]), seed % 2**64, np.uint64)
    for column in columns:
        _stir(state, (np.asarray(column, float) + 0.0).view(np.uint64))
    return ((state >> np.uint64(12)) + 0.5) / 2.0**52


@hot
def _mix(state: np.uint64, bits: np.uint64) -> np.uint64:
    """One round of the SplitMix64 generator."""
    state = (state + np.uint64(0x9E3779B97F4A7C15)) ^ bits
    state = (state ^ (state >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    state = (state ^ (state >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return state ^ (state >> np.uint64(31))


@kernel
def _stir(state: Array, bits: Array) -> None:
    """Mix each row's ``bits`` into its hash, ``state``."""
    for row in range(len(state)):
        state[row] = _mix(_mix(state[row], np.uint64(0)), bits[row])


def _draw(x: Array, y: Array, salt: Array, usable: Array, threshold: float) -> tuple[Array, ...]:
    """The rows whose lot is at most the threshold, their lots, and the outermost rows."""
    out = np.empty(len(x), np.int64), np.empty(len(x)), np.full(4, -1)
    bits = x.view(np.uint64), y.view(np.uint64), salt.view(np.uint64)
    count = _draw_into(x, y, bits, usable, threshold, out)
    return out[0][:count], out[1][:count].copy(), out[2][out[2] >= 0]


@kernel
def _draw_into(
    x: Array,
    y: Array,
    bits: tuple[Array, Array, Array],
    usable: Array,
    threshold: float,
    out: tuple[Array, Array, Array],
) -> int:
    """Fill ``out`` with the results of `_draw`. ``bits`` are x, y and the salt, as integers."""
    (chosen, lots, far), (x_bits, y_bits, salt_bits), count = out, bits, 0
    west, east, south, north = np.inf, -np.inf, np.inf, -np.inf
    for row in range(len(x)):
        if not usable[row]:
            continue
        if x[row] < west:
            west, far[0] = x[row], row
        if x[row] > east:
            east, far[1] = x[row], row
        if y[row] < south:
            south, far[2] = y[row], row
        if y[row] > north:
            north, far[3] = y[row], row
        mixed = _mix(_mix(_mix(np.uint64(0), x_bits[row]), y_bits[row]), salt_bits[row])
        lot = np.int64(mixed >> np.uint64(11)) * 2.0**-53
        if lot <= threshold:
            chosen[count], lots[count] = row, lot
            count += 1
    return count
