"""This module says what a variable's stored numbers mean. Reading and writing both go by it.

A variable is stored as *counts*, usually integers, with value = count × scale_factor + add_offset.
Some counts are *codes* that stand for a missing value, and so does any count outside the *valid
range*. A `Packing` holds all of that, as parsed from the variable's attributes and its encoding.
"""

from __future__ import annotations

import re
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from xrbk._support import Array, Attrs

SCALING = ("scale_factor", "add_offset")
CF_CODES = ("_FillValue", "missing_value")
RASTER_CODES = ("nodata", "nodatavals")
LIMITS = ("valid_range", "valid_min", "valid_max")
PACKING = (*SCALING, *CF_CODES, "_Unsigned")  # what xarray applies on opening
# The relative distance at which a float equals a code: about single precision's rounding.
CODE_TOLERANCE = 1e-7


def stated_numbers(attribute: object) -> list[Any]:
    """Return the numbers in an attribute, each in its own type. A GeoTIFF's tags are text."""
    numbers: list[Any] = []
    for item in np.ravel(np.asarray(attribute)):
        if isinstance(item, str):
            for word in re.split(r"[\s,;()\[\]{}]+", item):
                with suppress(ValueError):
                    numbers.append(int(word) if word.lstrip("+-").isdigit() else float(word))
        elif isinstance(item, int | float | np.number):
            numbers.append(item)
    return numbers


def stated_limits(attrs: Attrs) -> list[Any]:
    """Return the lower and upper valid limit, in their stated types, or None for an absent one."""
    limits = stated_numbers(attrs.get("valid_range"))
    if len(limits) == 2:
        return limits
    return [next(iter(stated_numbers(attrs.get(key))), None) for key in LIMITS[1:]]


class Range(NamedTuple):
    """The least and the greatest valid value, in unpacked units. Either may be infinite."""

    low: float = -np.inf
    high: float = np.inf

    def share_outside(self, values: Array) -> float:
        """Return the share of some values that the range excludes."""
        return float(np.mean((values < self.low) | (values > self.high)))


@dataclass(frozen=True)
class Packing:
    """A Packing is the relation between a variable's values and the numbers that store them."""

    stored_type: np.dtype
    count_type: np.dtype  # netCDF 3 stores unsigned counts in a signed type, and marks them
    scale: float
    offset: float
    codes: tuple[float, ...]  # the finite ones, as counts, with any _FillValue first
    is_single: bool  # the scaling is stated in single precision, so it was applied in that
    valid: Range = Range()  # which of the `ranges` applies is for the reader to decide

    @classmethod
    def of(cls, metadata: Attrs, stored_type: np.dtype) -> Packing:
        """Parse a variable's attributes and encoding, but for the valid range."""
        count_type = stored_type
        kind = {"true": "u", "false": "i"}.get(str(metadata.get("_Unsigned")).lower())
        if kind and stored_type.kind in "iu":
            count_type = np.dtype(f"{kind}{stored_type.itemsize}")
        scale = next(iter(stated_numbers(metadata.get("scale_factor"))), 1)
        offset = next(iter(stated_numbers(metadata.get("add_offset"))), 0)
        codes = [
            _as_count(float(code), stored_type, count_type)
            for key in (*CF_CODES, *RASTER_CODES)
            for code in stated_numbers(metadata.get(key))
            if np.isfinite(code)
        ]
        is_single = isinstance(scale, np.float32) or isinstance(offset, np.float32)
        distinct_codes = tuple(dict.fromkeys(codes))
        return cls(stored_type, count_type, float(scale), float(offset), distinct_codes, is_single)

    @property
    def stores_integers(self) -> bool:
        return self.stored_type.kind in "iu"

    @property
    def is_scaled(self) -> bool:
        return (self.scale, self.offset) != (1, 0)

    def counts(self, values: Array) -> Array:
        """Return values in packed units, in double precision and not rounded."""
        return (np.asarray(values, float) - self.offset) / self.scale

    def values(self, counts: Array) -> Array:
        """Return the values that some counts stand for, in double precision."""
        return np.asarray(counts, float) * self.scale + self.offset

    def ranges(self, limits: list[Any]) -> tuple[Range, Range]:
        """Return the likelier meaning of the `stated_limits`, and then the other.

        CF says that limits are counts, but many files give them as unpacked values.
        """
        numbers = np.array([np.nan if limit is None else float(limit) for limit in limits])
        numbers = np.where(np.isnan(numbers), [-np.inf, np.inf], numbers)
        counts = np.array(
            [_as_count(limit, self.stored_type, self.count_type) for limit in numbers]
        )
        if not self.is_scaled:
            as_stated = Range(*counts.tolist())
            return as_stated, as_stated
        # Half a count to spare keeps the limits themselves valid, however unpacking rounds them.
        margin = np.array([-0.5, 0.5]) if self.stores_integers else np.zeros(2)
        as_packed = Range(*np.sort(self.values(counts + margin)).tolist())
        as_unpacked = Range(*(numbers + margin * abs(self.scale)).tolist())
        # Limits given as floats for packed integers are, by custom, already unpacked.
        if self.stores_integers and any(isinstance(limit, float | np.floating) for limit in limits):
            return as_unpacked, as_packed
        return as_packed, as_unpacked

    def type_limits(self) -> tuple[float, float]:
        """Return the least and the greatest count that the type can hold."""
        if not self.stores_integers:
            greatest = float(np.finfo(self.stored_type).max)
            return -greatest, greatest
        integers = np.iinfo(self.count_type)
        greatest = float(integers.max)
        if greatest > integers.max:  # a 64-bit limit rounds upwards
            greatest = float(np.nextafter(greatest, 0))
        return float(integers.min), greatest

    def count_limits(self) -> tuple[float, float]:
        """Return the least and the greatest count that the type and the valid range allow."""
        low, high = np.sort(self.counts(np.array(self.valid)))
        if self.stores_integers:
            low = np.ceil(low)
            high = np.floor(high)
        low, high = np.clip([low, high], *self.type_limits())
        return float(low), float(high)

    def is_code(self, counts: Array) -> Array:
        """Return where some counts stand for a missing value."""
        tolerance = 0 if self.stores_integers else CODE_TOLERANCE
        matches = np.zeros(np.shape(counts), bool)
        for code in self.codes:
            matches |= abs(counts - code) <= tolerance * abs(code)
        return matches

    def holds(self, values: Array) -> Array:
        """Return where the type has a count for a value, to within the rounding of unpacking."""
        counts = np.clip(self.counts(values), *self.type_limits())
        nearest = np.round(counts) if self.stores_integers else counts.astype(self.stored_type)
        error = abs(self.values(nearest) - values)
        if not self.is_scaled:
            return error == 0
        # Unpacking rounds the scale, the product, the offset and the sum.
        magnitude = abs(values - self.offset) + np.maximum(abs(values), abs(self.offset))
        is_single = self.is_single or np.float32 in (values.dtype, self.stored_type)
        return error <= np.finfo(np.float32 if is_single else float).eps * magnitude


def _as_count(number: float, stored_type: np.dtype, count_type: np.dtype) -> float:
    """Return the count that a stated code or limit means. For marked bytes, -1 and 255 are one."""
    if stored_type == count_type or not np.isfinite(number):
        return number
    span = 2.0 ** (8 * stored_type.itemsize)
    if count_type.kind == "u":
        return number + span if number < 0 else number
    return number - span if number >= span / 2 else number
