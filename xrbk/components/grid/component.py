"""This module makes the grid model a component of a fit.

It holds the standardised field z at the nodes, and its standard error, as lazy images. `points` and
`pixels` make them, and `answers` interpolates them.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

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
        numbers = (self.scalings, self.shared_variances, self.in_time, self.numbers, self.positions)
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
        return replace(self, selected=selected, reduction=reduction)

    def answers(self, fit: Fit, query: Query) -> Answers:
        positions = [self.positions[at] for at in _slices_asked_for(fit, query)]
        return GridAnswers(
            query,
            fit.predictive,
            with_loadings=False,
            nodes=self.nodes,
            planes=self.planes,
            distance=self.distance,
            fields=[self._field(position) for position in positions],
            positions=positions,
            name=self.token,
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
        )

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
        return {"detail": "pyramid", "barrier": self.barrier is not None}

    def attrs(self) -> Attrs:
        beyond = {} if self.share_beyond is None else {"rehearsal_beyond": self.share_beyond}
        return {**rehearsal_attrs(self.parameters), **beyond}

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
            ("time", f"{fit.spec.time.name}, at the data's own times" if fit.spec.time else ""),
            ("prior", attrs["rehearsal_setting"]),
            ("errors", errors),
            ("slopes", ", ".join(f"{name} {value:.4g}" for name, value in coefficients)),
        ]
        return [(label, text) for label, text in lines if text]

    def save(self, writer: Writer, fit: Fit) -> None:
        positions = list(self.positions)
        images = self._images()
        if self.selected is not None:
            images = images[:, positions].rechunk({1: 1})
        writer.content["pyramid"] = {
            "nodes": put_nodes(writer, self.nodes),
            "barrier": put_barrier(writer, self.barrier),
            "parameters": self.parameters.to_json(),
            "chunks": images.chunks,
            "dtype": images.dtype.str,
            "share_beyond": self.share_beyond,
        }
        writer.put("pyramid/scalings", self.scalings[positions])
        writer.put("pyramid/shared_variances", self.shared_variances[positions])
        writer.put("pyramid/numbers", np.array(list(map(self._number, positions))))
        if self.in_time is not None:
            writer.put("pyramid/in_time", self.in_time[positions])
        put_array(writer, "pyramid/images", images)

    @classmethod
    def load(cls, reader: Reader, fit: Fit) -> Grid:
        """Open a saved grid model. Its images are read when they are needed."""
        stored = reader.content["pyramid"]
        images = get_array(reader, "pyramid/images", stored["chunks"], stored["dtype"])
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
            share_beyond=stored.get("share_beyond"),
        )


def grid_of(fit: Fit) -> Grid | None:
    """Return a fit's grid model, if it is one."""
    return next((component for component in fit.components if isinstance(component, Grid)), None)


def _slices_asked_for(fit: Fit, query: Query) -> list[int]:
    """Return the position in the fit of each slice of a target, which may have its own times."""
    timing = fit.spec.time
    positions = np.arange(fit.slices.count).reshape(fit.slices.shape)
    if not query.own_times:
        return positions.ravel().tolist()
    assert timing
    fitted = timing.numbers(fit.slices.coords.variables[timing.name]).tolist()
    asked = np.ravel(timing.numbers(query.target.slices.coords.variables[timing.name])).tolist()
    dates = {time: date for date, time in enumerate(fitted)}
    if not set(asked) <= set(dates):
        raise ValueError(
            f"A grid model predicts at its data's own {timing.name!r}, and the target has others. "
            "Add those to the data as empty slices, with reindex(), or fit with detail= left out."
        )
    axis = fit.slices.dims.index(timing.dim)
    return positions.take([dates[time] for time in asked], axis).ravel().tolist()
