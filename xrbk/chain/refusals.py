"""This module refuses, or warns of, data and options that would give a meaningless fit.

`observations.read` calls these checks before the values are read. They see only metadata and times.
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
from xrbk.io.reading import units
from xrbk.io.reading.times import Timing

_LEAST_MAX_RANK = 30  # set by judgement
# The memory that max_rank= needs is judged at the automatic basis's narrowest bandwidth, and at
# the most knots that the data's density asks for.
_NARROWEST_BANDWIDTH = 1.25
_MOST_KNOTS_PER_VALUE = 2

# It matches whole words such as "azimuth", and abbreviations such as "wdir" and "wind_dir".
_DIRECTION_WORDS = r"direction|azimuth|bearing|aspect|(?<![a-z])(w|wind|wave|m)?_?dir(?![a-z])"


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
        valid_limits = (attrs.get("valid_min", -np.inf), attrs.get("valid_max", np.inf))
        low, high = attrs.get("valid_range", valid_limits)
        codes = np.ravel(attrs["flag_values"]).astype(float)
        if ((codes < low) | (codes > high)).all():
            return
    raise ValueError(
        f"{name!r} holds class codes, by its flag_values or flag_meanings, and a mean of codes is "
        "no class. Fill an indicator of each class with bounds=(0, 1), and take the likeliest. If "
        "the codes only mark bad values, mask those and delete the flag_ attributes."
    )


def warn_of_directions(name: Hashable, values: xr.Variable) -> None:
    """Warn if a variable's names and units say that it is a direction on the compass."""
    attrs = values.attrs
    names = f"{name} {attrs.get('standard_name', '')} {attrs.get('long_name', '')}".lower()
    if not re.search(_DIRECTION_WORDS, names):
        return
    is_angle = bool(units.degrees_per(attrs.get("units")))
    is_unitless_direction = "_direction" in names and "units" not in attrs
    if is_angle or is_unitless_direction:
        warn(
            f"{name!r} is a direction, and kriging takes 359° and 1° for far apart. Krige its "
            "sine and cosine, or the vector's two components, and take arctan2 of the maps."
        )
