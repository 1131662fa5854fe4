"""The checks that need to see the data's values."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from xrbk._compiling import greater, kernel, lesser
from xrbk._support import Array, warn
from xrbk.basis.geometry import flat
from xrbk.field.batch import ERROR, FOLD, VALUE, WEIGHTS, Batch, X, Y

_MISSING_CODES = np.array(
    [-99, -99.9, -99.99, -999, -999.9, -9999, -9999.9, -99999, -999999, -32767, -32768,
     999, 999.9, 9999, 9999.9, 99999, 999999, 32767, 65535]
)  # fmt: skip
_MOST_LONGITUDE = 1080.0


@dataclass(frozen=True)
class Extremes:
    """The range of a variable, apart from values that look like codes for missing data."""

    low: float = np.inf
    high: float = -np.inf
    code: float = 0.0
    negatives: int = 0

    def __add__(self, other: Extremes) -> Extremes:
        return Extremes(
            min(self.low, other.low),
            max(self.high, other.high),
            max(self.code, other.code, key=abs),
            self.negatives + other.negatives,
        )


@dataclass(frozen=True)
class ValueSummary:
    """Counts and ranges of the data, which add over batches."""

    rows: int
    usable: int
    extremes: Mapping[str, Extremes]
    zeros: int  # among the values

    @property
    def values(self) -> Extremes:
        return self.extremes[VALUE]

    @classmethod
    def of(cls, batch: Batch) -> ValueSummary:
        extremes = {}
        for name, array in batch.arrays.items():
            if array.size < batch.size:
                # A grid's axes are scanned once, not once for each cell.
                extremes[name] = Extremes(
                    *_scan(flat(array, array.shape), np.isfinite(array).ravel())
                )
            else:
                extremes[name] = Extremes(*_scan(batch[name], batch.usable))
            if name in (WEIGHTS, ERROR):
                negatives = np.count_nonzero((batch[name] < 0) & batch.usable)
                extremes[name] += Extremes(negatives=int(negatives))
        zeros = (
            np.count_nonzero((batch[VALUE] == 0) & batch.usable) if extremes[VALUE].low <= 0 else 0
        )
        return cls(batch.size, int(np.count_nonzero(batch.usable)), extremes, int(zeros))

    def __add__(self, other: ValueSummary) -> ValueSummary:
        extremes = {name: own + other.extremes[name] for name, own in self.extremes.items()}
        return ValueSummary(
            self.rows + other.rows, self.usable + other.usable, extremes, self.zeros + other.zeros
        )

    def refuse_bad(self, labels: Mapping[str, str], spherical: bool, transform: str | None) -> None:
        if not self.usable:
            raise ValueError(
                f"None of the {self.rows:,} values of {labels[VALUE]!r} can be used: in each, the "
                "value, a coordinate, a covariate, the weight or the error is missing or outside "
                "its valid range. Check the selection and the valid_range attributes."
            )
        for role, remedy in ((WEIGHTS, "weights="), (ERROR, "error=")):
            if role in self.extremes and (count := self.extremes[role].negatives):
                raise ValueError(
                    f"{labels[role]!r}, given as {remedy}, has {count:,} negative values. "
                    "Correct them, or set them to NaN to drop those observations."
                )
        if spherical:
            for role in (X, Y):
                seen = self.extremes[role]
                require_degrees(labels[role], role, np.array([seen.low, seen.high, seen.code]))
        least = min(self.extremes[VALUE].low, self.extremes[VALUE].code or np.inf)
        if (transform == "log" and least <= 0) or (transform == "sqrt" and least < 0):
            raise ValueError(
                f"{labels[VALUE]!r} goes down to {least:g}, outside the domain of "
                f"transform={transform!r}. Mask such values; for zeros use transform='sqrt'."
            )

    def warn_of_codes(self, labels: Mapping[str, str]) -> None:
        for name, seen in self.extremes.items():
            gap = max(seen.low - seen.code, seen.code - seen.high)
            if (
                name not in (WEIGHTS, ERROR, FOLD)
                and seen.code
                and gap > (seen.high - seen.low) / 2 >= 0
            ):
                label = labels[name]
                warn(
                    f"{label!r} holds the value {seen.code:g}, far from its others "
                    f"({seen.low:g} to {seen.high:g}), and it was used as data. If it marks "
                    f"missing data, mask it first: ds.where(ds[{label!r}] != {seen.code:g})."
                )


def require_degrees(label: str, role: str, values: Array) -> None:
    finite = values[np.isfinite(values)]
    worst = finite[np.argmax(np.abs(finite))] if finite.size else 0
    if abs(worst) > (90 if role == Y else _MOST_LONGITUDE):
        raise ValueError(
            f"{label!r} reaches {worst:g}, which is no {'latitude' if role == Y else 'longitude'}. "
            "Are longitude and latitude swapped, or is that a code for missing data? If the "
            "coordinates are projected, in metres say, pass geometry='plane'."
        )


@kernel
def _scan(values: Array, usable: Array) -> tuple[float, float, float]:
    """The least and greatest usable value that is no code for missing data, and such a code."""
    low, high, code = np.inf, -np.inf, 0.0
    for point in range(len(values)):
        value = values[point]
        if usable[point] & ((value < low) | (value > high)):
            suspect = abs(value) >= 1e20
            for known in _MISSING_CODES:
                suspect |= abs(value - known) < 1e-7 * abs(known)
            if not suspect:
                low, high = lesser(low, value), greater(high, value)
            elif abs(value) > abs(code):
                code = value
    return low, high, code
