"""What each slice of a fit with ``time=`` holds for the other times."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import dask.array as da
import numpy as np
from dask.base import tokenize

from xrbk._support import Array
from xrbk.basis.functions import BasisFunctions
from xrbk.components.history.places import Places
from xrbk.components.history.recollection import Memories


@dataclass(frozen=True, eq=False)
class Histories:
    """What each slice holds for the other times. The lazy arrays have a block for each slice."""

    times: Array  # ascending
    courses: Array  # the slices' positions, with a row in that order for each band or member
    positions: tuple[int, ...]  # of the fit's slices among them
    empty: Array  # by position: too few observations to count
    memories: Sequence[Memories]  # for each course
    basis: BasisFunctions
    shift: Array  # of the covariates, for the slopes
    knots: da.Array  # the smooth field and its variance at the finest knots, then the slopes
    places: Places | None = None  # if they are the same at all times
    # At those places: the "residuals" from the smooth field, a "sample" of them, and for each
    # course the pattern at the "unseen" ones.
    fine: Mapping[str, da.Array] = field(default_factory=dict)

    @property
    def token(self) -> str:
        names = [each.name for each in (self.knots, *self.fine.values())]
        return tokenize(names, self.times, self.positions, repr(self.memories))

    def locate(self, positions: Sequence[int]) -> tuple[Array, Array]:
        """The course and the time of each."""
        course, rank = np.divmod(np.argsort(self.courses.ravel())[list(positions)], len(self.times))
        return course, self.times[rank]
