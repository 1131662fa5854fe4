"""The checks on input that need to see the data's values.

The data may be lazy, so nothing is checked when it is opened. Instead each batch is summarised
during a pass that is made anyway, the summaries are added up, and errors and warnings are raised
from the total. A *missing-data code* is a number such as -9999 that a file uses in place of NaN.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from xrbk._compiling import greater, kernel, lesser
from xrbk._support import Array, warn
from xrbk.basis.geometry import as_kernel_vector
from xrbk.field.batch import ERROR, FOLD, VALUE, WEIGHTS, Batch, X, Y
from xrbk.field.transforms import ValueRange

# Conventional codes, and the limits of 16-bit integers.
_MISSING_CODES = np.array(
    [-99, -99.9, -99.99, -999, -999.9, -9999, -9999.9, -99999, -999999, -32767, -32768,
     999, 999.9, 9999, 9999.9, 99999, 999999, 32767, 65535]
)  # fmt: skip
_CODE_TOLERANCE = 1e-7  # relative, so that a code stored as float32 is recognised
_SMALLEST_HUGE_CODE = 1e20  # fill values such as 1e20 and NetCDF's 9.97e36
_MAX_LONGITUDE = 1080.0  # three turns of the globe; set by judgement
_MAX_LATITUDE = 90


@dataclass(frozen=True)
class Extremes:
    """The range of one variable, apart from any values that look like missing-data codes."""

    low: float = np.inf
    high: float = -np.inf
    code: float = 0.0  # the code of largest magnitude that was met, or zero for none
    negatives: int = 0  # how many values are negative; counted for weights and errors only

    def __add__(self, other: Extremes) -> Extremes:
        """Return the extremes of both batches together."""
        return Extremes(
            low=min(self.low, other.low),
            high=max(self.high, other.high),
            code=max(self.code, other.code, key=abs),
            negatives=self.negatives + other.negatives,
        )


@dataclass(frozen=True)
class ValueSummary:
    """Counts and ranges of the data. Those of two batches merge with ``+``."""

    rows: int  # all observations, missing ones included
    usable: int  # those that are complete and have a nonzero weight
    extremes: Mapping[str, Extremes]  # by the name of each array in the batch
    zeros: int  # how many observed values are exactly zero

    @property
    def values(self) -> Extremes:
        """The extremes of the observed values."""
        return self.extremes[VALUE]

    @property
    def value_range(self) -> ValueRange:
        """The range of the observed values, with any code, since that is used as data too."""
        values = self.values
        if not values.code:
            return ValueRange(values.low, values.high)
        return ValueRange(min(values.low, values.code), max(values.high, values.code))

    @classmethod
    def of(cls, batch: Batch) -> ValueSummary:
        """Summarise one batch of observations."""
        extremes = {name: _extremes_of(batch, name) for name in batch.arrays}
        zeros = 0
        if extremes[VALUE].low <= 0:
            zeros = int(np.count_nonzero((batch[VALUE] == 0) & batch.usable))
        return cls(batch.size, int(np.count_nonzero(batch.usable)), extremes, zeros)

    def __add__(self, other: ValueSummary) -> ValueSummary:
        """Return the summary of both batches together."""
        return ValueSummary(
            rows=self.rows + other.rows,
            usable=self.usable + other.usable,
            extremes={name: self.extremes[name] + other.extremes[name] for name in self.extremes},
            zeros=self.zeros + other.zeros,
        )

    def refuse_bad(self, labels: Mapping[str, str], spherical: bool, transform: str | None) -> None:
        """Raise a ValueError if the data cannot be fitted.

        ``labels`` gives the user's name for each array, for the messages.
        """
        if not self.usable:
            raise ValueError(
                f"None of the {self.rows:,} values of {labels[VALUE]!r} can be used: in each, the "
                "value, a coordinate, a covariate, the weight or the error is missing or outside "
                "its valid range. Check the selection and the valid_range attributes."
            )
        for role, keyword in ((WEIGHTS, "weights="), (ERROR, "error=")):
            negatives = self.extremes[role].negatives if role in self.extremes else 0
            if negatives:
                raise ValueError(
                    f"{labels[role]!r}, given as {keyword}, has {negatives:,} negative values. "
                    "Correct them, or set them to NaN to drop those observations."
                )
        if spherical:
            for role in (X, Y):
                extremes = self.extremes[role]
                degrees = np.array([extremes.low, extremes.high, extremes.code])
                require_degrees(labels[role], role, degrees)

        lowest = self.values.low
        if self.values.code:
            lowest = min(lowest, self.values.code)
        if (transform == "log" and lowest <= 0) or (transform == "sqrt" and lowest < 0):
            raise ValueError(
                f"{labels[VALUE]!r} goes down to {lowest:g}, outside the domain of "
                f"transform={transform!r}. Mask such values; for zeros use transform='sqrt'."
            )

    def warn_of_codes(self, labels: Mapping[str, str]) -> None:
        """Warn of each code that lies outside its variable's range by over half that range."""
        for name, extremes in self.extremes.items():
            if name in (WEIGHTS, ERROR, FOLD) or not extremes.code:
                continue
            distance_outside = max(extremes.low - extremes.code, extremes.code - extremes.high)
            half_range = (extremes.high - extremes.low) / 2  # negative if all values are codes
            if distance_outside > half_range >= 0:
                label = labels[name]
                warn(
                    f"{label!r} holds the value {extremes.code:g}, far from its others "
                    f"({extremes.low:g} to {extremes.high:g}), and it was used as data. If it "
                    "marks missing data, mask it first: "
                    f"ds.where(ds[{label!r}] != {extremes.code:g})."
                )


def require_degrees(label: str, role: str, values: Array) -> None:
    """Raise a ValueError unless the values can be longitudes (role X) or latitudes (role Y)."""
    finite = values[np.isfinite(values)]
    farthest = finite[np.argmax(np.abs(finite))] if finite.size else 0
    limit = _MAX_LATITUDE if role == Y else _MAX_LONGITUDE
    if abs(farthest) > limit:
        coordinate = "latitude" if role == Y else "longitude"
        raise ValueError(
            f"{label!r} reaches {farthest:g}, which is no {coordinate}. "
            "Are longitude and latitude swapped, or is that a code for missing data? If the "
            "coordinates are projected, in metres say, pass geometry='plane'."
        )


def _extremes_of(batch: Batch, name: str) -> Extremes:
    """Find the extremes of one of a batch's arrays."""
    array = batch.arrays[name]
    if array.size < batch.size:
        # A grid's axis is scanned once, not once for each pixel.
        low, high, code = _scan(as_kernel_vector(array, array.shape), np.isfinite(array).ravel())
    else:
        low, high, code = _scan(batch[name], batch.usable)
    negatives = 0
    if name in (WEIGHTS, ERROR):
        negatives = int(np.count_nonzero((batch[name] < 0) & batch.usable))
    return Extremes(low, high, code, negatives)


@kernel
def _scan(values: Array, usable: Array) -> tuple[float, float, float]:
    """Return the least and greatest usable values that are not codes, and the largest code.

    For speed, a value is compared with the codes only if it would widen the range so far.
    """
    low = np.inf
    high = -np.inf
    code = 0.0
    for point in range(len(values)):
        value = values[point]
        if usable[point] & ((value < low) | (value > high)):
            is_code = abs(value) >= _SMALLEST_HUGE_CODE
            for known_code in _MISSING_CODES:
                is_code |= abs(value - known_code) < _CODE_TOLERANCE * abs(known_code)
            if not is_code:
                low = lesser(low, value)
                high = greater(high, value)
            elif abs(value) > abs(code):
                code = value
    return low, high, code
