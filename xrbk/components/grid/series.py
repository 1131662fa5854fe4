"""With ``time=``, this module sorts a scene's slices into series.

A *series* is all the dates of one band, height or ensemble member, and a *date* is the index of a
slice along the time dim. The series are filled apart from each other. All the dates of one series
are standardised by one `Scaling`, so that the differences between them are kept.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from xrbk._support import Array, Attrs
from xrbk.blocks.windows import Box, Indices
from xrbk.chain.observations import Observations
from xrbk.components.grid.runs import Run, cut_into_runs
from xrbk.components.grid.scene import Patch
from xrbk.components.grid.survey import Scaling, SliceSurvey


@dataclass(frozen=True, eq=False)
class Series:
    """A series is the dates of one band, height or member."""

    index: tuple[int, ...]  # along the slices' dims other than time
    time_axis: int  # among all the slices' dims
    positions: list[int]  # for each date, the position of its slice
    surveys: list[SliceSurvey]  # for each date
    scaling: Scaling  # for all the dates
    runs: list[Run]  # the groups of dates that are filled together

    def box_of(self, dates: Indices) -> Box:
        """Return the indices of some of its dates along each of the slices' dims."""
        box: list[Indices] = [(at,) for at in self.index]
        box.insert(self.time_axis, dates)
        return tuple(box)

    def standardise(self, patch: Patch) -> Array:
        """Return the standardised values in a patch of this series, as (date, row, column).

        The result has two rows and two columns at least.
        """
        date_count = patch.values.shape[self.time_axis]
        standardised = np.empty((date_count, *patch.shape), np.float32)
        # Going date by date, only one image at a time is held in double precision.
        for date in range(date_count):
            arrays = (patch.values, *patch.covariates)
            images = (np.take(array, date, self.time_axis) for array in arrays)
            one_date = Patch.of(patch.transform, patch.widths, None, *images)
            standardised[date] = self.scaling.standardise(one_date.layers()).reshape(patch.shape)
        return at_least_two_by_two(standardised)

    def __getstate__(self) -> Attrs:
        """Leave the long lists out of a pickle, since tasks only standardise."""
        return vars(self) | {"positions": [], "surveys": [], "runs": []}


def split_into_series(
    observations: Observations, surveys: Sequence[SliceSurvey], period: float | None
) -> list[Series]:
    """Return all the series, in C order. ``period`` is the length of a cycle of seasons, if any."""
    timing = observations.spec.time
    assert timing
    time_axis = observations.slices.dims.index(timing.dim)
    positions = np.arange(len(surveys)).reshape(observations.slices.shape)
    positions = np.moveaxis(positions, time_axis, -1)
    all_series = []
    for index in np.ndindex(positions.shape[:-1]):
        by_date = [surveys[position] for position in positions[index]]
        seen_counts = np.array([survey.observed_counts.sum() for survey in by_date])
        series = Series(
            index=index,
            time_axis=time_axis,
            positions=positions[index].tolist(),
            surveys=by_date,
            scaling=_pool_scalings(by_date, seen_counts),
            runs=cut_into_runs(
                observations.times, period, seen_counts, observations.source.cells_per_slice
            ),
        )
        all_series.append(series)
    return all_series


def scalings_of(observations: Observations, surveys: Sequence[SliceSurvey]) -> list[Scaling]:
    """Return each slice's scaling: its own or, with ``time=``, that of its series."""
    if not observations.spec.time:
        return [survey.scaling for survey in surveys]
    return scalings_by_position(split_into_series(observations, surveys, None))


def scalings_by_position(all_series: Sequence[Series]) -> list[Scaling]:
    """Return, for each slice in C order, the scaling of its series."""
    scalings = {position: series.scaling for series in all_series for position in series.positions}
    return [scalings[position] for position in range(len(scalings))]


def at_least_two_by_two(images: Array) -> Array:
    """Repeat a lone row or column of (date, row, column) images, as the solver needs two."""
    if 1 not in images.shape[1:]:
        return images
    padding = [(0, 0), *((0, int(size == 1)) for size in images.shape[1:])]
    return np.pad(images, padding, "edge")


def _pool_scalings(surveys: Sequence[SliceSurvey], seen_counts: Array) -> Scaling:
    """Return one scaling for some dates, which saw so many pixels each.

    It has their median level. Their coefficients and squared scales are weighted by those counts.
    """
    if not seen_counts.any():
        return surveys[0].scaling
    has_data = seen_counts > 0
    weights = seen_counts[has_data] / seen_counts.sum()
    levels = np.array([survey.scaling.level for survey in surveys])[has_data]
    coefficients = np.array([survey.scaling.coefficients for survey in surveys])[has_data]
    scales = np.array([survey.scaling.scale for survey in surveys])[has_data]
    scale = math.sqrt(weights @ scales**2)
    if not scale:  # each date is constant, but they may differ from each other
        scale = float(np.ptp(levels))
    return Scaling(float(np.median(levels)), weights @ coefficients, scale)
