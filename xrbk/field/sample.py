"""A random sample of bounded size, drawn in one pass, from which the basis is chosen.

Each observation gets a *lot*: a uniform number in [0, 1) that is a hash of its coordinates and its
value. The sample is the observations whose lot is at most a threshold, and the threshold is lowered
whenever the sample outgrows its limit. So the samples of two batches can be merged, and which
observations come first does not depend on the chunks or on the order of the rows.

`hashed_uniform` gives such hashed random numbers for other uses, such as folds and simulations.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from xrbk._compiling import hot, kernel
from xrbk._support import Array
from xrbk.field.batch import VALUE, Batch, X, Y

# The share of missing values is not known before the pass. So each batch is sampled at so many
# times the rate that complete data would need, and gives at least so many observations if it has
# them. Both were set by judgement.
_OVERSAMPLING = 8
_MIN_FROM_BATCH = 20_000

_WEST, _EAST, _SOUTH, _NORTH = range(4)


@dataclass(frozen=True, eq=False)
class Sample:
    """The usable observations whose lot is at most a threshold. Samples merge with ``+``."""

    batch: Batch  # the sampled observations
    lots: Array  # one for each of them
    threshold: float
    limit: int  # the size wanted
    corners: Array  # (up to 4, 2): x and y of the outermost observations, sampled or not

    @classmethod
    def of(cls, batch: Batch, limit: int, rows: int) -> Sample:
        """Sample one batch of a data set that has ``rows`` in all, missing values included."""
        usable_count = int(np.count_nonzero(batch.usable))
        rate = max(_OVERSAMPLING * limit / rows, _MIN_FROM_BATCH / max(usable_count, 1))
        threshold = float(min(1, rate))
        # Hashing the value too gives repeated visits to one place different lots.
        salt = batch[VALUE] if VALUE in batch else batch[X]
        chosen, lots, outermost = _draw(batch[X], batch[Y], salt, batch.usable, threshold)
        corners = np.column_stack([batch[X][outermost], batch[Y][outermost]])
        return cls(batch.subset(chosen), lots, threshold, limit, corners).trimmed()

    def __sizeof__(self) -> int:
        """Return the bytes held, for dask's memory accounting."""
        return self.lots.nbytes * (1 + len(self.batch.arrays))

    def __add__(self, other: Sample) -> Sample:
        """Merge two samples, at the lower of their thresholds."""
        arrays = {
            name: np.concatenate([self.batch[name], other.batch[name]])
            for name in self.batch.arrays
        }
        corners = np.vstack([self.corners, other.corners])
        if len(corners):
            corners = corners[[*corners.argmin(axis=0), *corners.argmax(axis=0)]]
        merged = Sample(
            batch=Batch(arrays),
            lots=np.concatenate([self.lots, other.lots]),
            threshold=min(self.threshold, other.threshold),
            limit=self.limit,
            corners=corners,
        )
        return merged.trimmed()

    def trimmed(self) -> Sample:
        """Lower the threshold until about ``limit`` lots are under it, and drop the others."""
        threshold = self.threshold
        if len(self.lots) > self.limit:
            lot_at_limit = float(np.partition(self.lots, self.limit)[self.limit])
            threshold = min(threshold, lot_at_limit)
        # Identical rows have the same lot, so any number of them could tie at the threshold.
        kept = np.flatnonzero(self.lots <= threshold)[: 2 * self.limit]
        if len(kept) == len(self.lots):
            return self
        return Sample(self.batch.subset(kept), self.lots[kept], threshold, self.limit, self.corners)

    @property
    def places(self) -> Array:
        """The x and y of the sample and of the outermost observations, as (points, 2)."""
        return np.vstack([np.column_stack([self.batch[X], self.batch[Y]]), self.corners])


def hashed_uniform(*columns: Array, seed: int) -> Array:
    """Return a uniform number in (0, 1) for each row, decided by its values and the seed alone."""
    hashes = np.full(len(columns[0]), seed % 2**64, np.uint64)
    for column in columns:
        values = np.asarray(column, float) + 0.0  # turns -0.0 into 0.0, whose bits differ
        _mix_column(hashes, values.view(np.uint64))
    # The top 52 bits pick an interval. Taking its middle avoids 0 and 1.
    return ((hashes >> np.uint64(12)) + 0.5) / 2.0**52


@hot
def _mix(state: np.uint64, bits: np.uint64) -> np.uint64:
    """Mix ``bits`` into a hash by one round of the SplitMix64 generator, with its constants."""
    state = (state + np.uint64(0x9E3779B97F4A7C15)) ^ bits
    state = (state ^ (state >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    state = (state ^ (state >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return state ^ (state >> np.uint64(31))


@kernel
def _mix_column(hashes: Array, bits: Array) -> None:
    """Mix each row's ``bits`` into its hash, in place."""
    for row in range(len(hashes)):
        hashes[row] = _mix(_mix(hashes[row], np.uint64(0)), bits[row])


def _draw(
    x: Array, y: Array, salt: Array, usable: Array, threshold: float
) -> tuple[Array, Array, Array]:
    """Return the rows whose lot is at most the threshold, their lots, and the outermost rows."""
    chosen = np.empty(len(x), np.int64)
    lots = np.empty(len(x))
    outermost = np.full(4, -1)
    bits = (x.view(np.uint64), y.view(np.uint64), salt.view(np.uint64))
    count = _draw_into(x, y, bits, usable, threshold, (chosen, lots, outermost))
    return chosen[:count], lots[:count].copy(), outermost[outermost >= 0]


@kernel
def _draw_into(
    x: Array,
    y: Array,
    bits: tuple[Array, Array, Array],
    usable: Array,
    threshold: float,
    out: tuple[Array, Array, Array],
) -> int:
    """Fill ``out`` with the three results of `_draw`, and return the number of rows chosen.

    ``bits`` are x, y and the salt, viewed as integers.
    """
    chosen, lots, outermost = out
    x_bits, y_bits, salt_bits = bits
    count = 0
    west = south = np.inf
    east = north = -np.inf
    for row in range(len(x)):
        if not usable[row]:
            continue
        if x[row] < west:
            west = x[row]
            outermost[_WEST] = row
        if x[row] > east:
            east = x[row]
            outermost[_EAST] = row
        if y[row] < south:
            south = y[row]
            outermost[_SOUTH] = row
        if y[row] > north:
            north = y[row]
            outermost[_NORTH] = row
        hashed = _mix(np.uint64(0), x_bits[row])
        hashed = _mix(hashed, y_bits[row])
        hashed = _mix(hashed, salt_bits[row])
        lot = np.int64(hashed >> np.uint64(11)) * 2.0**-53  # the top 53 bits, as a fraction
        if lot <= threshold:
            chosen[count] = row
            lots[count] = lot
            count += 1
    return count
