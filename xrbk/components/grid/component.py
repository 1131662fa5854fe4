"""This module makes the grid model a component of a fit.

It holds the standardised field z at the nodes, and its standard error, as lazy images. `points` and
`pixels` make them, and `answers` interpolates them.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import cast

import dask.array as da
import numpy as np
from dask.base import tokenize

from xrbk._support import Array, Attrs, Lazy
from xrbk.blocks.keep import keep
from xrbk.blocks.source import Source
from xrbk.chain.answers import Answers
from xrbk.chain.fit import Component, Fit, Rows
from xrbk.chain.grid_parameters import GridParameters
from xrbk.chain.query import Query
from xrbk.chain.timeline import Moment, Timeline, own_position, planes_at
from xrbk.components.grid.answers import GridAnswers, SliceField
from xrbk.components.grid.gaps import rehearsal_attrs
from xrbk.components.grid.nodes import Nodes
from xrbk.components.grid.saved import get_barrier, get_nodes, put_barrier, put_nodes
from xrbk.components.grid.statistics import GridReduction
from xrbk.field.batch import VALUE
from xrbk.field.loadings import Stream
from xrbk.io.reading.aligning import Slices
from xrbk.io.saved.blocks import get_array, put_array
from xrbk.io.saved.container import Reader, Writer

_SMALL = 2**25  # bytes. A model of at most this size is solved at once. Set by judgement.
_FAR_FROM_DATA = 128  # cells. Set by judgement.
_BESIDE_DATA = 0.75  # in cells: every point has a node within this distance


@dataclass(frozen=True, eq=False)
class Grid(Component):
    """This component is the field at the nodes of an even grid, with its errors."""

    nodes: Nodes
    planes: da.Array  # (2, slice, y, x): z and its standard error
    distance: da.Array  # (slice, y, x): from each node to its slice's data, in cell heights
    scalings: Array  # (slice, 2 + covariates): the level, the scale and the coefficients
    shared_variances: Array  # (slice,): of an error that all the observations share
    parameters: GridParameters
    barrier: Lazy | None = None
    reduction: GridReduction | None = (
        None  # the sums, unless they were pixels or the model was saved
    )
    in_time: Array | None = None  # (slice, 2): with time=, each slice's series and its date's rank
    timeline: Timeline | None = None  # with time=, what it needs to predict at other times
    numbers: Array | None = None  # (slice,): seeds of the draws, if other than the positions
    selected: tuple[int, ...] | None = None  # the fit's slices along those axes, after `take`
    # Of points: the share of the nodes that lie further from them than was rehearsed.
    share_beyond: float | None = None

    name = "pyramid"

    @property
    def positions(self) -> tuple[int, ...]:
        """Where the fit's slices lie along the arrays' axis of slices."""
        return tuple(range(len(self.scalings))) if self.selected is None else self.selected

    @property
    def token(self) -> str:
        numbers = (
            self.scalings,
            self.shared_variances,
            self.in_time,
            self.timeline,
            self.numbers,
            self.positions,
        )
        return tokenize(self.planes.name, self.nodes.token, self.parameters.token, numbers)

    def solved_if_small(self, label: str | None) -> Grid:
        """Return the component with its images computed now, if they are small."""
        if self.planes.nbytes > _SMALL:
            return self
        images = keep(self._images(), label)
        return replace(self, planes=images[:2], distance=images[2])

    def _images(self) -> da.Array:
        """Return the planes and the distance as one array, so that they are computed together."""
        distance = self.distance.rechunk(self.planes.chunks[1:])[None]
        return da.concatenate([self.planes, distance.astype(self.planes.dtype)]).rechunk({0: 3})

    def take(self, positions: Sequence[int], slices: Slices) -> Grid:
        reduction = self.reduction.take(positions, slices) if self.reduction else None
        selected = tuple(self.positions[at] for at in positions)
        timeline = self.timeline
        if timeline is not None and not timeline.smooth:
            timeline = timeline.only(selected)
        return replace(self, selected=selected, reduction=reduction, timeline=timeline)

    def answers(self, fit: Fit, query: Query) -> Answers:
        moments = self._moments_asked_for(fit, query)
        if moments is None:
            return self._answers_of(fit, query, self.positions)
        assert self.in_time is not None
        assert self.timeline is not None
        series = self.in_time[:, 0]
        positions = [own_position(self.timeline, series, moment) for moment in moments]
        if None not in positions:
            return self._answers_of(fit, query, cast("list[int]", positions))
        at_moments = self._at(moments, positions)
        return at_moments._answers_of(fit, query, range(len(moments)))  # noqa: SLF001

    def _answers_of(self, fit: Fit, query: Query, positions: Sequence[int]) -> GridAnswers:
        """Return the answers at a target whose slices lie at these positions along the arrays."""
        return GridAnswers(
            query,
            fit.predictive,
            with_loadings=False,
            nodes=self.nodes,
            planes=self.planes,
            distance=self.distance,
            fields=[self._field(position) for position in positions],
            positions=list(positions),
            name=self.token,
        )

    def _moments_asked_for(self, fit: Fit, query: Query) -> list[Moment] | None:
        """Return the series and time of each of a target's slices, or None without ``time=``."""
        timing = fit.spec.time
        if timing is None or self.in_time is None:
            return None
        if self.timeline is None:
            if query.own_times:
                raise ValueError(
                    f"This grid model was saved without its {timing.name!r}. Drop that from the "
                    "target, or fit the model again."
                )
            return None
        positions = np.reshape(self.positions, fit.slices.shape)
        series = self.in_time[positions, 0]
        times = self.timeline.times[positions]
        asked = query.times(floored=not self.timeline.smooth)  # a course has no steps
        if asked is not None:
            axis = fit.slices.dims.index(timing.dim)
            series = series.take(np.zeros(len(asked), int), axis)
            times = np.moveaxis(
                np.broadcast_to(asked, np.moveaxis(series, axis, -1).shape), -1, axis
            )
        return list(map(Moment, series.ravel().tolist(), times.ravel().tolist()))

    def _at(self, moments: list[Moment], own_positions: list[int | None]) -> Grid:
        """Return the model whose slices are these moments. Some are its own, at these positions."""
        timeline = self.timeline
        assert self.in_time is not None
        assert timeline is not None
        self.parameters.require_courses()
        series = self.in_time[:, 0]
        nearest = [
            int(
                np.argmin(
                    np.where(series == moment.series, abs(timeline.times - moment.time), np.inf)
                )
            )
            for moment in moments
        ]
        # No pixel is observed at such a time, so its errors go together as in a wide gap.
        far = da.full_like(self.distance[0], _FAR_FROM_DATA)
        distances = [
            far if position is None else self.distance[position] for position in own_positions
        ]
        times = np.array([moment.time for moment in moments])
        is_own = [position is not None for position in own_positions]
        seen_counts = timeline.seen_counts[nearest] * is_own
        return replace(
            self,
            planes=planes_at(self.planes, timeline, series, list(self.parameters.courses), moments),
            distance=da.stack(distances),
            scalings=self.scalings[nearest],
            shared_variances=self.shared_variances[nearest],
            in_time=self.in_time[nearest],
            timeline=Timeline(times, seen_counts, timeline.groups[nearest], smooth=False),
            numbers=None,
            selected=None,
        )

    def _number(self, position: int) -> int:
        """Return the position that a slice had in the first fit, which saving a selection loses."""
        return position if self.numbers is None else int(self.numbers[position])

    def _field(self, position: int) -> SliceField:
        """Return what predicts the slice at a position along the arrays."""
        points = self.parameters.points
        correlation = self.parameters.correlation
        streams = [Stream((self._number(position),), 1.0)]
        if self.in_time is not None:
            series, date = self.in_time[position].tolist()
            noises = correlation.in_time(date)
            streams = [Stream((series, kind, number), weight) for kind, number, weight in noises]
        return SliceField(
            self.scalings[position],
            is_exact=points is None,
            fine_variance=points.fine_variance if points else 0.0,
            shared_variance=float(self.shared_variances[position]),
            correlation=correlation,
            smoothing_length=points.smoothing_length if points else 0.0,
            streams=streams,
            common_share=self._common_share(position),
        )

    def _common_share(self, position: int) -> float:
        """Return the share of a slice's error variance that is one error, if it saw nothing."""
        timeline = self.timeline
        if timeline is None or timeline.seen_counts[position] or not self.parameters.courses:
            return 0.0
        return self.parameters.courses[timeline.groups[position]].common_share

    def occupied_nodes(self) -> Source:
        """Return the nodes as a source, whose values are finite only where data lie beside them."""
        distance = self.distance[list(self.positions)]
        beside_data = da.where(
            distance <= _BESIDE_DATA * max(self.nodes.widths.max(), 1), 1.0, np.nan
        )
        return self.nodes.as_source(distance.shape[:1], distance.chunks[1:]).plus(
            {VALUE: beside_data}
        )

    def options(self) -> Attrs:
        options = {"detail": "pyramid", "barrier": self.barrier is not None}
        return options | {"smooth": True} if self.timeline and self.timeline.smooth else options

    def attrs(self) -> Attrs:
        beyond = {} if self.share_beyond is None else {"rehearsal_beyond": self.share_beyond}
        return {**rehearsal_attrs(self.parameters), **beyond, **self._course_attrs()}

    def _course_attrs(self) -> Attrs:
        """Return, for each series, the standard deviation of what its smooth course leaves out."""
        if self.timeline is None or not self.timeline.smooth or self.in_time is None:
            return {}
        one_of_each = {self.in_time[position, 0]: position for position in self.positions}
        sizes = []
        for position in one_of_each.values():
            course = self.parameters.courses[self.timeline.groups[position]]
            sizes.append(float(course.factor * course.noise**0.5 * self.scalings[position, 1]))
        return {"date_noise": sizes[0] if len(sizes) == 1 else sizes}

    def describe(self, fit: Fit) -> Rows:
        attrs = self.attrs()
        errors = f"from a rehearsal on {attrs['rehearsal_count']:,} hidden values"
        if attrs["rehearsal"].startswith("no fair"):
            errors = attrs["rehearsal"]
        coefficients = zip(
            fit.spec.terms.variables, self.scalings[self.positions[0], 2:], strict=True
        )
        lines = [
            ("pyramid", self.nodes.describe()),
            ("barrier", "" if self.barrier is None else "the field does not pass it"),
            ("time", self._describe_time(fit)),
            ("prior", attrs["rehearsal_setting"]),
            ("errors", errors),
            ("slopes", ", ".join(f"{name} {value:.4g}" for name, value in coefficients)),
        ]
        return [(label, text) for label, text in lines if text]

    def _describe_time(self, fit: Fit) -> str:
        """Return the repr's line on time, which is empty without ``time=``."""
        timing = fit.spec.time
        if timing is None:
            return ""
        if self.timeline is None or not self.timeline.smooth:
            return timing.name
        course = self.parameters.courses[self.timeline.groups[self.positions[0]]]
        return f"{timing.name}, smoothed over about {timing.describe(course.width)}"

    def save(self, writer: Writer, fit: Fit) -> None:
        # A smooth course needs the dates that were not selected too.
        keeps_all = self.selected is None or (self.timeline is not None and self.timeline.smooth)
        positions = list(range(len(self.scalings)) if keeps_all else self.positions)
        images = self._images()
        if not keeps_all:
            images = images[:, positions].rechunk({1: 1})
        writer.content["pyramid"] = {
            "nodes": put_nodes(writer, self.nodes),
            "barrier": put_barrier(writer, self.barrier),
            "parameters": self.parameters.to_json(),
            "chunks": images.chunks,
            "dtype": images.dtype.str,
            "selected": self.selected if keeps_all else None,
            "smooth": self.timeline is not None and self.timeline.smooth,
            "share_beyond": self.share_beyond,
        }
        writer.put("pyramid/scalings", self.scalings[positions])
        writer.put("pyramid/shared_variances", self.shared_variances[positions])
        writer.put("pyramid/numbers", np.array(list(map(self._number, positions))))
        if self.in_time is not None:
            writer.put("pyramid/in_time", self.in_time[positions])
        if self.timeline is not None:
            writer.put("pyramid/timeline", np.column_stack(self.timeline[:3])[positions])
        put_array(writer, "pyramid/images", images)

    @classmethod
    def load(cls, reader: Reader, fit: Fit) -> Grid:
        """Open a saved grid model. Its images are read when they are needed."""
        stored = reader.content["pyramid"]
        images = get_array(reader, "pyramid/images", stored["chunks"], stored["dtype"])
        timeline = None
        if "pyramid/timeline" in reader:
            times, seen_counts, groups = reader.get("pyramid/timeline").T
            timeline = Timeline(times, seen_counts, groups.astype(int), stored["smooth"])
        return cls(
            get_nodes(reader, stored["nodes"]),
            images[:2],
            images[2],
            reader.get("pyramid/scalings"),
            reader.get("pyramid/shared_variances"),
            GridParameters.from_json(stored["parameters"]),
            get_barrier(reader, stored["barrier"]),
            numbers=reader.get("pyramid/numbers"),
            in_time=reader.get("pyramid/in_time") if "pyramid/in_time" in reader else None,
            timeline=timeline,
            selected=tuple(stored["selected"]) if stored.get("selected") else None,
            share_beyond=stored.get("share_beyond"),
        )


def grid_of(fit: Fit) -> Grid | None:
    """Return a fit's grid model, if it is one."""
    return next((component for component in fit.components if isinstance(component, Grid)), None)
