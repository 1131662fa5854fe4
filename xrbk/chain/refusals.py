"""This module refuses, or warns of, data and options that would give a meaningless fit.

`observations.read` calls these checks before the values are read. They see only metadata and times,
and a sample of any values that may be angles.
"""

from __future__ import annotations

import re
from collections.abc import Hashable
from contextlib import suppress

import numpy as np
import xarray as xr

from xrbk._support import one_of, require_memory, warn, whole
from xrbk.basis.functions import bytes_to_fit
from xrbk.chain.settings import Settings
from xrbk.chain.spec import ModelSpec
from xrbk.io.reading import crs, units
from xrbk.io.reading.aligning import Slices
from xrbk.io.reading.packing import Packing, stated_limits
from xrbk.io.reading.times import Timing
from xrbk.io.reading.variables import finite_sample

_LEAST_MAX_RANK = 30  # set by judgement
# The memory that max_rank= needs is judged at the automatic basis's narrowest bandwidth, and at
# the most knots that the data's density asks for.
_NARROWEST_BANDWIDTH = 1.25
_MOST_KNOTS_PER_VALUE = 2

# It matches whole words such as "azimuth", and abbreviations such as "wdir" and "wind_dir".
_DIRECTION_WORDS = r"direction|azimuth|bearing|aspect|(?<![a-z])(w|wind|wave|m)?_?dir(?![a-z])"
# These spare loading pint's registry for the units of everything that is plainly no angle.
_ANGLE_UNITS = r"rad(ians?)?|cycles?|turns?|revolutions?"
_ANGLE_WORDS = r"phase|wrapped|angle|heading|orientation"
# Angles are taken to wrap if they span more than this share of a turn, and no more than a whole
# one but for rounding. Set by judgement.
_WRAPPING_SPAN = (0.75, 1.001)


def check_basis_options(settings: Settings) -> None:
    """Refuse a bad ``geometry=`` or ``max_rank=``, and options that contradict ``basis=``."""
    one_of("geometry", settings.geometry, (None, "plane", "sphere"))
    if settings.max_rank is not None:
        whole("max_rank", settings.max_rank, _LEAST_MAX_RANK)
    if settings.basis is None:
        return
    if settings.max_rank is not None or settings.domain is not None:
        raise ValueError("max_rank= and domain= steer the automatic basis. Pass those or basis=.")
    of_basis = settings.basis.geometry.name
    if settings.geometry not in (None, of_basis):
        raise ValueError(
            f"geometry={settings.geometry!r}, but the basis is on the {of_basis}. Build it with "
            "x= and y= for the plane, or with lon= and lat= for the sphere."
        )


def check_times(
    timing: Timing, data: xr.Dataset, values: xr.Variable, place_dims: tuple[Hashable, ...]
) -> None:
    """Refuse times that do not label two or more slices, each with a different one."""
    name = timing.name
    times = timing.numbers(data[name].variable)
    if place_dims == (timing.dim,):
        raise ValueError(
            f"Each observation has a {name!r} of its own. Pass step=, such as step='1D', "
            "to sort them into slices."
        )
    if timing.dim not in values.dims or len(times) < 2:
        raise ValueError(
            f"time={name!r} needs values at two times or more, along {timing.dim!r}. "
            "Leave time= out, or use a shorter step=."
        )
    if not np.isfinite(times).all():
        raise ValueError(f"Some values of {name!r} are missing. Drop those slices first.")
    _, first_positions, counts = np.unique(times, return_index=True, return_counts=True)
    if counts.max() > 1:
        most_repeated = data[name].values[first_positions[counts.argmax()]]
        raise ValueError(
            f"{name!r} holds {most_repeated} more than once. Pass "
            "step= to pool such slices, or use drop_duplicates()."
        )


def require_memory_for(max_rank: int, value_count: int, slice_count: int) -> None:
    """Refuse a ``max_rank=`` that memory cannot hold, before any time is spent on reading."""
    rank = min(max_rank, _MOST_KNOTS_PER_VALUE * value_count // slice_count)
    require_memory(bytes_to_fit(rank, _NARROWEST_BANDWIDTH), rank, f"Lower max_rank={max_rank}.")


def refuse_classes(name: Hashable, variable: xr.Variable) -> None:
    """Refuse a variable whose CF flag attributes show that it holds classes, such as land cover."""
    attrs = variable.attrs
    if not {"flag_values", "flag_masks", "flag_meanings"} & attrs.keys():
        return
    # A measurement may carry flags too, but then they lie outside its valid range.
    with suppress(KeyError, TypeError, ValueError):
        valid, _ = Packing.of({}, np.dtype(float)).ranges(stated_limits(attrs))
        codes = np.ravel(attrs["flag_values"]).astype(float)
        if valid.share_outside(codes) == 1:
            return
    raise ValueError(
        f"{name!r} holds class codes, by its flag_values or flag_meanings, and a mean of codes is "
        "no class. Fill an indicator of each class with bounds=(0, 1), and take the likeliest. If "
        "the codes only mark bad values, mask those and delete the flag_ attributes."
    )


def warn_of_directions(name: Hashable, values: xr.Variable) -> None:
    """Warn if a variable is an angle that wraps, such as a direction on the compass or a phase."""
    attrs = values.attrs
    names = f"{name} {attrs.get('standard_name', '')} {attrs.get('long_name', '')}".lower()
    if re.search(_DIRECTION_WORDS, names):
        is_angle = bool(units.degrees_per(attrs.get("units")))
        is_unitless_direction = "_direction" in names and "units" not in attrs
        if is_angle or is_unitless_direction:
            warn(
                f"{name!r} is a direction, and kriging takes 359° and 1° for far apart. Krige its "
                "sine and cosine, or the vector's two components, and take arctan2 of the maps."
            )
            return
    if "unwrapped" not in names and _spans_a_turn(values, names):
        warn(
            f"{name!r} is an angle that seems to wrap, and kriging takes the two ends of its range "
            "for far apart. Krige its sine and cosine and take arctan2 of the maps, or unwrap it."
        )


def _spans_a_turn(values: xr.Variable, names: str) -> bool:
    """Return whether a variable is an angle, by its units or its names, and fills one turn."""
    stated_units = str(values.attrs.get("units", "")).strip().lower()
    if units.is_degrees(stated_units) or re.fullmatch(_ANGLE_UNITS, stated_units):
        turns = [360 / (units.degrees_per(stated_units) or np.nan)]
    elif stated_units in ("", "1") and re.search(f"{_ANGLE_WORDS}|{_DIRECTION_WORDS}", names):
        turns = [360, 2 * np.pi]
    else:
        return False
    sample = finite_sample(values)
    least, most = _WRAPPING_SPAN
    return bool(len(sample)) and any(least < np.ptp(sample) / turn <= most for turn in turns)


def require_same_units(first: ModelSpec, second: ModelSpec) -> None:
    """Refuse covariates or coordinates that would need converting from one to the other."""
    for name, first_units in first.covariate_units.items():
        second_units = second.covariate_units.get(name, first_units)
        factor_and_offset = units.factor_and_offset(first_units, second_units)
        if factor_and_offset != (1, 0):
            raise ValueError(
                f"These statistics cannot be added: {name!r} has other units in each. Convert one."
            )
    if first.frame.degrees != second.frame.degrees or crs.Conversion.of(
        first.frame.mapping,
        first.frame.working_units,
        second.frame.mapping,
        second.frame.working_units,
    ):
        raise ValueError(
            "These statistics cannot be added: their CRS or units differ. Reproject one."
        )


def require_same_slices(first: Slices, second: Slices) -> None:
    """Refuse slices that do not pair off one to one."""
    if not first.matches(second):
        raise ValueError(
            f"These statistics cannot be added: their slices along {first.dims} and "
            f"{second.dims} differ. To pool them, squeeze or stack those dims before reduce."
        )
