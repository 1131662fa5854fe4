"""These are the warnings about the data that every route gives in the same words."""

from __future__ import annotations

import numpy as np

from xrbk._support import Array, warn
from xrbk.chain.settings import Settings
from xrbk.chain.spec import ModelSpec
from xrbk.field.checks import ValueSummary
from xrbk.io.reading.aligning import Slices

# From this share of exact zeros on, zero is taken to be a floor. Set by judgement.
_PILED_UP = 0.05


def warn_of_empty(spec: ModelSpec, slices: Slices, is_filled: Array) -> None:
    """Warn of the slices that stay missing. ``is_filled`` has a flag for each slice."""
    empty = np.flatnonzero(~is_filled)
    if not len(empty):
        return
    index = map(int, np.unravel_index(empty[0], slices.shape))
    first = dict(zip(slices.dims, index, strict=True))
    advice = "" if spec.time else " Along time, time= fills them from the others."
    warn(
        f"{len(empty):,} of the {slices.count:,} slices of {spec.name!r} have too "
        f"few usable values, and stay missing. The first is at {first}.{advice}"
    )


def warn_of_bounds(summary: ValueSummary, spec: ModelSpec, settings: Settings) -> None:
    """Warn of values beyond ``bounds=``, and of a floor at zero that was not declared."""
    low, high = settings.bounds
    values = summary.values
    too_low = low is not None and values.low < low
    too_high = high is not None and values.high > high
    if too_low or too_high:
        warn(
            f"{spec.name!r} runs from {values.low:g} to {values.high:g}, beyond "
            f"bounds={settings.bounds}. Are the bounds in its units? The map stays within them."
        )
    has_floor = summary.zeros > _PILED_UP * summary.usable and values.low == 0 < values.high
    if has_floor and low is None and not spec.terms.transform and settings.basis is None:
        warn(
            f"{summary.zeros / summary.usable:.0%} of the values of {spec.name!r} are zero and "
            "none is less, but the map can be negative. Pass bounds=(0, None), or "
            "transform='sqrt' for amounts such as rain. If zero marks missing data, mask it first."
        )
