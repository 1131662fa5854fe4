"""What a filler gives: a solver that fills gaps without making a model."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import dask.array as da
import numpy as np

from xrbk._support import Array, Attrs, Lazy, warn
from xrbk.chain.observations import Observations
from xrbk.chain.settings import Settings
from xrbk.chain.spec import ModelSpec
from xrbk.io.reading.aligning import Slices


class Filled(NamedTuple):
    planes: da.Array  # the mean and the standard error, on the transformed scale, in the gaps
    attrs: Attrs  # how they were proven


# Its last argument is true where gaps are to be filled, over the dims of the observations' source.
Filler = Callable[[Observations, Settings, "Lazy | None"], Filled]


def warn_of_empty(spec: ModelSpec, slices: Slices, filled: Array) -> None:
    """Name the slices that stay missing, from a flag for each."""
    if len(empty := np.flatnonzero(~filled)):
        first = dict(
            zip(slices.dims, map(int, np.unravel_index(empty[0], slices.shape)), strict=True)
        )
        advice = "" if spec.time else " Along time, time= fills them from the others."
        warn(
            f"{len(empty):,} of the {slices.count:,} slices of {spec.name!r} have too "
            f"few usable values, and stay missing. The first is at {first}.{advice}"
        )
