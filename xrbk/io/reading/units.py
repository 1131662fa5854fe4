"""This module interprets the ``units`` attributes of variables, and converts between them.

Metres, kilometres and degrees are recognised here directly. Only other units need pint, whose
registry is slow to load. Every conversion is linear: new value = factor × old value + offset.
Units that are related in another way, as decibels are to a ratio, count as not converting.
"""

from __future__ import annotations

import math
import re
import warnings
from contextlib import suppress
from functools import cache
from typing import Any, NamedTuple

import numpy as np

_METRES_BY_NAME = {
    **dict.fromkeys(("m", "metre", "metres", "meter", "meters"), 1.0),
    **dict.fromkeys(("km", "kilometre", "kilometres", "kilometer", "kilometers"), 1000.0),
}
_DEGREE = re.compile(r"(arc_?)?deg(rees?)?(_?(east|north|true|e|n|t))?|°")
_SURVEY_FOOT = re.compile(r"us[ _-]?(survey[ _]?)?f(oo|ee)?t|foot_us|ftus")
_METRES_PER_SURVEY_FOOT = 1200 / 3937  # the definition of the US survey foot
_LEADING_NUMBER = re.compile(r"(\d[\d.]*(?:[eE][-+]?\d+)?)(?:[\s*]+|$)")
# Spellings found in files that pint lacks or misreads: it takes "mb" for millibarns, for example.
_PINT_SPELLINGS = {
    r"mbs?": "millibar",
    r"(?i:(?:deg(?:rees?)?[ _]?|°)(?:c|celsius))": "degC",
    r"(?i:(?:deg(?:rees?)?[ _]?|°)(?:f|fahrenheit))": "degF",
    r"(?i:(?:deg(?:rees?)?[ _]?|°)(?:k|kelvins?))": "kelvin",
    r"ppmv": "ppm",
    r"ppbv?": "nanometre/metre",
}
# Files label the same practical salinities with any of these units, so none converts by a factor.
_SALINITY_UNITS = {"psu", "pss", "pss-78"}
_OTHER_SALINITY_LABELS = {"1", "1e-3", "0.001", "ppt", "g/kg"}


class _ScaledUnit(NamedTuple):
    """A multiple of a pint unit, such as "100 km" or "1e-3"."""

    multiple: float
    unit: Any


@cache
def _registry() -> Any:
    """Return cf-xarray's registry of units, which follows UDUNITS as CF does."""
    import pint

    users_registry = pint.get_application_registry().get()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the import warns if matplotlib is missing
        from cf_xarray.units import units
    # The import makes its registry the global one. Undo that if the user already had one in use.
    if type(users_registry) is not pint.LazyRegistry:
        pint.set_application_registry(users_registry)
    return units


@cache
def _parse(text: str) -> _ScaledUnit | None:
    """Return the unit that a text names, or None if it is not understood."""
    text = text.strip()
    number = _LEADING_NUMBER.match(text)
    if number:
        text = text[number.end() :]
    # In UDUNITS a dot multiplies, as in "kg.m-2".
    text = re.sub(r"(?<=[A-Za-z\d])\.(?=[A-Za-z])", " ", text)
    for pattern, pint_spelling in _PINT_SPELLINGS.items():
        text = re.sub(rf"(?<![A-Za-z_])({pattern})(?![A-Za-z_])", pint_spelling, text)
    # UDUNITS takes names in any case, but not symbols, which are short.
    with_lowercase_names = re.sub(r"[A-Za-z_]{4,}", lambda name: name[0].lower(), text)
    for spelling in (text, with_lowercase_names):
        with suppress(Exception):  # pint's parser raises errors of many kinds
            multiple = float(number[1]) if number else 1.0
            return _ScaledUnit(multiple, _registry().parse_units(spelling))
    return None


def _factor_and_offset(source: _ScaledUnit, destination: _ScaledUnit) -> tuple[float, float] | None:
    """Return the linear map between two units, or None if there is none."""

    def convert(value: float) -> float:
        plain = _registry().convert(value * source.multiple, source.unit, destination.unit)
        return float(plain) / destination.multiple

    try:
        with np.errstate(all="ignore"):
            offset, at_one, at_two, far_off = map(convert, (0.0, 1.0, 2.0, 1e6))
    except (TypeError, ValueError, ArithmeticError):  # pint's own errors are among these
        return None
    if not math.isfinite(offset) or not _are_evenly_spaced(offset, at_one, at_two):
        return None
    # Two points fix the line. They lie far apart, so that the offset costs the slope no digits,
    # unless the units are logarithms, which overflow there.
    factor = (far_off - offset) / 1e6 if math.isfinite(far_off) else at_one - offset
    # Twelve digits drop pint's rounding errors, so that equivalent units give exactly (1, 0).
    return float(f"{factor:.12g}"), float(f"{offset:.12g}")


def _are_evenly_spaced(first: float, second: float, third: float) -> bool:
    """Return whether three numbers rise or fall in two equal steps, but for rounding."""
    return abs(first - 2 * second + third) <= 1e-9 * max(abs(first), abs(third))


def _unit_of_differences(scaled: _ScaledUnit) -> _ScaledUnit:
    """Return the unit of a difference between two values: delta_degC for degC, and m for m."""
    if not scaled.unit.is_compatible_with("kelvin"):
        return scaled
    one = _registry().Quantity(1.0, scaled.unit)
    return scaled._replace(unit=(one - one).units)


def _lowercase(units: object) -> str:
    """Return a units attribute as text, in lower case and without outer spaces."""
    return str(units).strip().lower()


def is_degrees(units: object) -> bool:
    """Return whether the units are degrees of angle, in any of their usual spellings."""
    return bool(_DEGREE.fullmatch(_lowercase(units)))


def metres_per(units: object) -> float | None:
    """Return the length of a unit in metres, or None if it is not a length."""
    if units is None or is_degrees(units):
        return None
    text = _lowercase(units)
    if text in _METRES_BY_NAME:
        return _METRES_BY_NAME[text]
    if _SURVEY_FOOT.fullmatch(text):
        return _METRES_PER_SURVEY_FOOT
    parsed = _parse(str(units)) or _parse(text)
    if parsed is None:
        return None
    to_metres = _factor_and_offset(parsed, _ScaledUnit(1.0, _registry().metre))
    return None if to_metres is None else to_metres[0]


def degrees_per(units: object) -> float | None:
    """Return the size of a unit in degrees, or None if it is not an angle."""
    if is_degrees(units):
        return 1.0
    if units is None or _lowercase(units) in _METRES_BY_NAME:
        return None
    parsed = _parse(str(units).lower())
    if parsed is None:
        return None
    size, base_unit = _registry().get_root_units(parsed.unit)
    if str(base_unit) != "radian":
        return None
    return math.degrees(parsed.multiple * size)


def factor_and_offset(
    source: object, destination: object, difference: bool = False
) -> tuple[float, float] | None:
    """Return the factor and the offset from one unit to another, or None if there are none.

    A ``difference``, such as a standard error in °C, is scaled but not offset.
    """
    if str(source).strip() == str(destination).strip():
        return 1.0, 0.0
    names = {_lowercase(source), _lowercase(destination)}
    if names & _SALINITY_UNITS:
        both_salinities = names <= _SALINITY_UNITS | _OTHER_SALINITY_LABELS
        return (1.0, 0.0) if both_salinities else None
    # Common lengths and angles convert without loading the registry.
    for size_of in (metres_per, degrees_per):
        source_size = size_of(source)
        if not source_size:
            continue
        destination_size = size_of(destination)
        if destination_size:
            return source_size / destination_size, 0.0
    source_unit = _parse(str(source))
    destination_unit = _parse(str(destination))
    if source_unit is None or destination_unit is None:
        return None
    if not difference:
        return _factor_and_offset(source_unit, destination_unit)
    linear_map = _factor_and_offset(*map(_unit_of_differences, (source_unit, destination_unit)))
    return None if linear_map is None else (linear_map[0], 0.0)


def converted(
    values: Any, source: object, destination: object, what: str, difference: bool = False
) -> Any:
    """Return values in the destination's units, or unchanged if either unit is not stated.

    ``what`` names the values in the error for units that do not convert. A ``difference``, such as
    a standard error in °C, is scaled but not offset.
    """
    # A unit may be pint's own object, and one with an offset has no truth value.
    if any(unit is None or not str(unit) for unit in (source, destination)):
        return values
    linear_map = factor_and_offset(source, destination, difference)
    if linear_map is None:
        raise ValueError(
            f"{what} is in {source!r}, which does not convert to {destination!r} by a factor and "
            "an offset. Convert it, or correct its units attribute."
        )
    factor, offset = linear_map
    if factor == 1 and offset == 0:
        return values
    return values.astype(float) * factor + offset
