"""Units. The common ones are known here, and pint is loaded only for the rest."""

from __future__ import annotations

import math
import re
from functools import cache
from typing import Any

_METRES = {
    prefix + spelling + plural: size
    for prefix, size in (("", 1.0), ("kilo", 1000.0))
    for spelling in ("metre", "meter")
    for plural in ("", "s")
} | {"m": 1.0, "km": 1000.0}
_SURVEY_FOOT = re.compile(r"us[ _-]?(survey[ _]?)?f(oo|ee)?t|foot_us|ftus")


@cache
def _registry() -> Any:
    import pint

    return pint.UnitRegistry()


@cache
def _parsed(text: str) -> Any:
    """One of the unit as a pint quantity, or None."""
    # CF writes powers as in "m s-1", and may put a factor first, as in "100 km".
    spelled = re.sub(r"(?<=[A-Za-z])(-?\d+)(?![\w.])", r"^\1", text.strip())
    spelled = re.sub(r"(?i)^(deg(rees?)?[ _]?)?celsius$|^deg(rees?)?[ _]?C$", "degC", spelled)
    factor, rest = re.fullmatch(
        r"(\d[\d.]*(?:e[-+]?\d+)?(?=[\s*]|$))?[\s*]*(.*)", spelled, re.S
    ).groups()  # type: ignore[union-attr]
    try:
        return _registry().Quantity(float(factor or 1), rest)
    except Exception:  # pint's parser raises many kinds
        return None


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
    return float(one.m_as("m")) if one is not None and one.check("[length]") else None


def degrees_per(units: object) -> float | None:
    """The size of a unit in degrees, or None if it is no angle."""
    if is_degrees(units):
        return 1.0
    if units is None or str(units).strip().lower() in _METRES:
        return None
    one = _parsed(str(units).lower())
    if one is None or str(one.to_root_units().units) != "radian":
        return None
    return math.degrees(one.m_as("radian"))


def change(source: object, destination: object) -> tuple[float, float] | None:
    """The factor and the offset from one unit to another; None if they do not convert."""
    if str(source).strip() == str(destination).strip():
        return 1.0, 0.0
    for size_of in (metres_per, degrees_per):
        if (one := size_of(source)) and (two := size_of(destination)):
            return one / two, 0.0
    first, second = _parsed(str(source)), _parsed(str(destination))
    if first is None or second is None or not first.is_compatible_with(second):
        return None
    offset, far = (
        _registry().Quantity(value * first.m, first.units).m_as(second.units) / second.m
        for value in (0.0, 1e6)
    )
    return float(f"{(far - offset) / 1e6:.12g}"), offset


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
