"""Units. The common ones are known here, and a registry is loaded only for the rest."""

from __future__ import annotations

import math
import re
import warnings
from contextlib import suppress
from functools import cache
from typing import Any

_METRES = {
    prefix + spelling + plural: size
    for prefix, size in (("", 1.0), ("kilo", 1000.0))
    for spelling in ("metre", "meter")
    for plural in ("", "s")
} | {"m": 1.0, "km": 1000.0}
_SURVEY_FOOT = re.compile(r"us[ _-]?(survey[ _]?)?f(oo|ee)?t|foot_us|ftus")
_FACTOR = re.compile(r"(\d[\d.]*(?:[eE][-+]?\d+)?)(?:[\s*]+|$)")
# What files hold that the registry lacks, or takes for something else, such as millibarns.
_SPELLINGS = {
    r"mbs?": "millibar",
    r"(?i:(?:deg(?:rees?)?[ _]?|°)(?:c|celsius))": "degC",
    r"(?i:(?:deg(?:rees?)?[ _]?|°)(?:f|fahrenheit))": "degF",
    r"(?i:(?:deg(?:rees?)?[ _]?|°)(?:k|kelvins?))": "kelvin",
    r"ppmv": "ppm",
    r"ppbv?": "nanometre/metre",
}
_SALINITIES = {"psu", "pss", "pss-78"}  # files give the same numbers as "1" and as "1e-3"


@cache
def _registry() -> Any:
    """cf-xarray's, which follows UDUNITS."""
    import pint

    before = pint.get_application_registry().get()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # that matplotlib is missing
        from cf_xarray.units import units
    if type(before) is not pint.LazyRegistry:  # the import replaces one that the user is using
        pint.set_application_registry(before)
    return units


@cache
def _parsed(text: str) -> tuple[float, Any] | None:
    """A factor and a pint unit, as in "100 km" or "1e-3", or None."""
    factor = _FACTOR.match(text := text.strip())
    rest = re.sub(r"(?<=[A-Za-z\d])\.(?=[A-Za-z])", " ", text[factor.end() if factor else 0 :])
    for pattern, meant in _SPELLINGS.items():
        rest = re.sub(rf"(?<![A-Za-z_])({pattern})(?![A-Za-z_])", meant, rest)
    # UDUNITS takes names in any case, but not symbols.
    for spelled in (rest, re.sub(r"[A-Za-z_]{4,}", lambda name: name[0].lower(), rest)):
        with suppress(Exception):  # pint's parser raises many kinds
            return float(factor[1]) if factor else 1.0, _registry().parse_units(spelled)
    return None


def _between(first: tuple[float, Any], second: tuple[float, Any]) -> tuple[float, float] | None:
    if not first[1].is_compatible_with(second[1]):
        return None
    offset, far = (
        float(_registry().convert(value * first[0], first[1], second[1])) / second[0]
        for value in (0.0, 1e6)
    )
    return float(f"{(far - offset) / 1e6:.12g}"), float(f"{offset:.12g}")


def is_degrees(units: object) -> bool:
    return bool(
        re.fullmatch(
            r"(arc_?)?deg(rees?)?(_?(east|north|true|e|n|t))?|°", str(units).strip().lower()
        )
    )


def metres_per(units: object) -> float | None:
    """The length of a unit in metres, or None if it is no length."""
    text = str(units).strip().lower()
    if units is None or is_degrees(units) or text in _METRES:
        return _METRES.get(text)
    if _SURVEY_FOOT.fullmatch(text):
        return 1200 / 3937
    one = _parsed(str(units)) or _parsed(text)
    found = one and _between(one, (1.0, _registry().metre))
    return found[0] if found else None


def degrees_per(units: object) -> float | None:
    """The size of a unit in degrees, or None if it is no angle."""
    if is_degrees(units):
        return 1.0
    if units is None or str(units).strip().lower() in _METRES:
        return None
    one = _parsed(str(units).lower())
    if one is None:
        return None
    size, root = _registry().get_root_units(one[1])
    return math.degrees(one[0] * size) if str(root) == "radian" else None


def change(source: object, destination: object) -> tuple[float, float] | None:
    """The factor and the offset from one unit to another; None if they do not convert."""
    if str(source).strip() == str(destination).strip():
        return 1.0, 0.0
    if (names := {str(source).strip().lower(), str(destination).strip().lower()}) & _SALINITIES:
        return (1.0, 0.0) if names <= _SALINITIES | {"1", "1e-3", "0.001", "ppt", "g/kg"} else None
    for size_of in (metres_per, degrees_per):
        if (one := size_of(source)) and (two := size_of(destination)):
            return one / two, 0.0
    first, second = _parsed(str(source)), _parsed(str(destination))
    return _between(first, second) if first and second else None


def converted(
    values: Any, source: object, destination: object, what: str, difference: bool = False
) -> Any:
    """Unchanged if either unit is not stated. ``what`` names the values, for the error."""
    if not source or not destination:
        return values
    if (found := change(source, destination)) is None:
        raise ValueError(
            f"{what} is in {source!r}, which does not convert to {destination!r}. Convert it, or "
            "correct its units attribute."
        )
    factor, offset = found[0], 0.0 if difference else found[1]
    return values if (factor, offset) == (1, 0) else values.astype(float) * factor + offset
