"""With ``time=``, this module sorts a scene's slices into series.

A *series* is all the dates of one band, height or ensemble member, and a *date* is the index of a
slice along the time dim. The series are filled apart from each other. All the dates of one series
are standardised by one `Scaling`, so that the differences between them are kept.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, fields

import numpy as np

from xrbk._support import Array, Attrs, cached
from xrbk.blocks.windows import Box, Indices
from xrbk.chain.observations import Observations
from xrbk.components.grid.runs import Run, cut_into_runs, with_distant_dates
from xrbk.components.grid.scene import Patch
from xrbk.components.grid.survey import Scaling, SliceSurvey, regress_on_covariates, sample_stride
from xrbk.raster.dates import Calendar

_MOST_SIGHTINGS = 2**23  # dates times pixels that are searched for a window's distant dates
_LEAST_DATES_TO_REGRESS = 3  # with data, besides one for each covariate along time. By judgement


@dataclass(frozen=True, eq=False)
class Series:
    """A series is the dates of one band, height or member."""

    index: tuple[int, ...]  # along the slices' dims other than time
    time_axis: int  # among all the slices' dims
    positions: list[int]  # for each date, the position of its slice
    surveys: list[SliceSurvey]  # for each date
    scaling: Scaling  # for all the dates
    runs: list[Run]  # the groups of dates that are filled together
    times: Array
    period: float | None

    def pooled_survey(self, read: Indices, filled: Indices) -> SliceSurvey:
        """Return the data of some dates, and the gaps of some, as if they were those of a slice."""
        surveys = [self.surveys[date] for date in read if self.surveys[date].observed_counts.any()]
        surveys = surveys or self.surveys[:1]
        weights = [survey.observed_counts.sum() + 1 for survey in surveys]
        levels = [survey.means[0] for survey in surveys]
        square_deviations = [survey.deviation**2 for survey in surveys]
        least, greatest = np.transpose([survey.extremes for survey in surveys])
        return surveys[0]._replace(
            scaling=self.scaling,
            gap_counts=np.sum([self.surveys[date].gap_counts for date in filled], axis=0),
            observed_counts=np.sum([survey.observed_counts for survey in surveys], axis=0),
            texture=float(np.average([survey.texture for survey in surveys], weights=weights)),
            deviation=math.sqrt(np.average(square_deviations, weights=weights) + np.var(levels)),
            extremes=(least.min(), greatest.max()),
        )

    @cached
    def survey(self) -> SliceSurvey:
        """The `pooled_survey` of all the dates."""
        dates = range(len(self.surveys))
        return self.pooled_survey(dates, dates)

    def sample(self) -> tuple[Array, Calendar]:
        """Return a sample of the pixels' standardised series, on dates that have data, in order."""
        dates = [
            date for date in np.argsort(self.times) if self.surveys[date].observed_counts.any()
        ]
        layers = [self.surveys[date].sampled_layers for date in dates]
        values = np.array([self.scaling.standardise(of_date) for of_date in layers])
        return values.reshape(len(dates), -1 if dates else 0), Calendar(
            self.times[dates], self.period
        )

    def run_in_box(self, run: Run, box: Sequence[range], shape: tuple[int, int]) -> Run:
        """Return a run with the distant dates that a box of a scene of this shape needs."""
        if len(run.read) == len(self.times):
            return run
        stride = sample_stride(shape)
        rows, columns = (
            np.unique(np.array(pixels) % size // stride)
            for pixels, size in zip(box, shape, strict=True)
        )
        # Only so many of the sampled rows are looked at, as a long series has many runs.
        rows = rows[:: len(rows) * len(columns) * len(self.times) // _MOST_SIGHTINGS + 1]
        seen = np.unpackbits(self._sampled_rows[:, rows], axis=2)[..., columns]
        by_place = seen.reshape(len(seen), -1).astype(bool)
        return with_distant_dates(run, self.times, self.period, by_place, math.prod(shape))

    @cached
    def _sampled_rows(self) -> Array:
        """The surveys' packed samples, as (date, row, byte)."""
        return np.array([survey.sampled_rows for survey in self.surveys])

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
            images = (np.moveaxis(array, self.time_axis, 0)[date] for array in arrays)
            one_date = Patch.of(patch.transform, patch.widths, None, *images)
            standardised[date] = self.scaling.standardise(one_date.layers()).reshape(patch.shape)
        return at_least_two_by_two(standardised)

    def __getstate__(self) -> Attrs:
        """Leave the long lists out of a pickle, since tasks only standardise."""
        state = {field.name: getattr(self, field.name) for field in fields(self)}
        return state | {"positions": [], "surveys": [], "runs": [], "times": np.zeros(0)}


def split_into_series(
    observations: Observations,
    surveys: Sequence[SliceSurvey],
    period: float | None,
    wanted: Sequence[int] = (),
) -> list[Series]:
    """Return all the series, in C order. ``period`` is the length of a cycle of seasons, if any.

    ``wanted`` are a few dates to be filled apart from the others, as quickly as can be.
    """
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
            scaling=_pool_scalings(by_date, seen_counts, observations.times),
            runs=cut_into_runs(
                observations.times, period, seen_counts, observations.source.cells_per_slice, wanted
            ),
            times=observations.times,
            period=period,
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


def _pool_scalings(surveys: Sequence[SliceSurvey], seen_counts: Array, times: Array) -> Scaling:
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
    pooled = weights @ coefficients
    along_time = ~coefficients.any(axis=0)  # no date could tell their effect, as they are flat
    if along_time.any() and len(levels) >= _LEAST_DATES_TO_REGRESS + along_time.sum():
        means = np.array([survey.means[1:][along_time] for survey in surveys])[has_data]
        pooled[along_time] = _regress_along_time(levels, means, weights, times[has_data])
        levels = levels - means @ pooled[along_time]
    return Scaling(float(np.median(levels)), pooled, scale)


def _regress_along_time(levels: Array, covariates: Array, weights: Array, times: Array) -> Array:
    """Return the coefficients of some covariates (date, covariate) for the dates' levels.

    As in space, they are fitted to differences between neighbours. A pair of dates counts as much
    as the less seen of the two.
    """
    in_order = np.argsort(times)
    steps = np.diff(np.column_stack([levels, covariates])[in_order], axis=0)
    pair_weights = np.minimum(weights[in_order][1:], weights[in_order][:-1])
    return regress_on_covariates((steps.T * pair_weights) @ steps)
