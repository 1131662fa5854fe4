"""A scene as series along time, each in its own units."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from xrbk._support import Array, Attrs
from xrbk.blocks.windows import Box, Indices
from xrbk.chain.observations import Observations
from xrbk.components.grid.runs import Run, runs
from xrbk.components.grid.scene import Patch
from xrbk.components.grid.survey import Scaling, SliceSurvey


@dataclass(frozen=True, eq=False)
class Series:
    """The dates of one band, level or member."""

    index: tuple[int, ...]  # among the other dims of the slices
    axis: int  # of time, among all of them
    positions: list[int]  # of its dates among all the slices
    slices: list[SliceSurvey]
    scaling: Scaling  # for all the dates, so that they stay comparable
    runs: list[Run]

    @classmethod
    def all_of(
        cls, observations: Observations, slices: Sequence[SliceSurvey], period: float | None
    ) -> list[Series]:
        timing, shape, found = observations.spec.time, observations.slices.shape, []
        assert timing
        axis = observations.slices.dims.index(timing.dim)
        positions = np.moveaxis(np.arange(len(slices)).reshape(shape), axis, -1)
        for index in np.ndindex(positions.shape[:-1]):
            own = [slices[at] for at in positions[index]]
            seen = np.array([each.seen.sum() for each in own])
            cut = runs(observations.times, period, seen, observations.source.rows)
            found.append(cls(index, axis, positions[index].tolist(), own, _pooled(own, seen), cut))
        return found

    def place(self, dates: Indices) -> Box:
        """Where some dates lie along the slices' dims."""
        own: list[Indices] = [(at,) for at in self.index]
        return (*own[: self.axis], dates, *own[self.axis :])

    def rest(self, patch: Patch) -> Array:
        """A patch of this series as (date, row, column), in its units, at least 2 x 2."""
        out = np.empty((patch.given.shape[self.axis], *patch.given.shape[-2:]), np.float32)
        for date, own in enumerate(out):
            layers = (np.take(each, date, self.axis) for each in (patch.given, *patch.covariates))
            one = Patch.of(patch.transform, patch.widths, None, *layers)
            own[:] = self.scaling.rest(one.layers()).reshape(own.shape)
        return widened(out)

    def __getstate__(self) -> Attrs:
        """Tasks need no more than `rest`."""
        return vars(self) | {"positions": [], "slices": [], "runs": []}


def scalings_of(observations: Observations, surveys: Sequence[SliceSurvey]) -> list[Scaling]:
    """Return each slice's scaling: its own or, with ``time=``, that of its series."""
    if not observations.spec.time:
        return [found.scaling for found in surveys]
    return pooled_scalings(Series.all_of(observations, surveys, None))


def pooled_scalings(series: Sequence[Series]) -> list[Scaling]:
    """For each slice in C order, its series' scaling."""
    others = np.max([own.index for own in series], axis=0, initial=0).astype(int) + 1
    owners = np.tile(np.arange(len(series))[:, None], len(series[0].slices)).reshape(*others, -1)
    return [series[at].scaling for at in np.moveaxis(owners, -1, series[0].axis).ravel().tolist()]


def widened(images: Array) -> Array:
    """A strip of one row or column gets a copy beside it."""
    more = [(0, 0), *((0, int(size == 1)) for size in images.shape[1:])]
    return np.pad(images, more, "edge") if 1 in images.shape[1:] else images


def _pooled(slices: Sequence[SliceSurvey], seen: Array) -> Scaling:
    if not seen.any():
        return slices[0].scaling
    levels, coefficients, scales = map(
        np.array, zip(*(each.scaling for each in slices), strict=True)
    )
    weight, levels = seen[seen > 0] / seen.sum(), levels[seen > 0]
    scale = math.sqrt(weight @ scales[seen > 0] ** 2) or float(np.ptp(levels))
    return Scaling(float(np.median(levels)), weight @ coefficients[seen > 0], scale)
