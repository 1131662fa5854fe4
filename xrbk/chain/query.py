"""A query is a target that has been matched to a model's slices.

Without ``time=``, every slice of the model is predicted at the target's places. With it, a target
may bring times of its own, in one of two ways:

- along a dim, or as a scalar. These times then take the place of the model's.
- one for each point, as along a ship's track. The points are then sorted into slices by their
  times, and the results are put back in the table's order.
"""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from xrbk._support import Array, Labelled
from xrbk.blocks.limits import require_within_limits
from xrbk.blocks.source import Source
from xrbk.chain.spec import ModelSpec
from xrbk.field.batch import WANTED
from xrbk.io.reading.aligning import ONE_FIELD, Slices, Target
from xrbk.io.reading.conventions import as_dataset, without_repeats
from xrbk.io.reading.coordinates import Frame, target_frame
from xrbk.io.reading.times import Binned, Timing
from xrbk.io.reading.variables import finite
from xrbk.io.writing import cf

_LARGE_MASK = 2**22  # cells. A larger mask is turned into numbers lazily.
_DIMS_OF_RESULTS = ("quantile", "threshold", "level", "draw")


@dataclass(frozen=True, eq=False)
class Query:
    """A query holds a target, the slices that it asks for, and any cells that it leaves out."""

    spec: ModelSpec
    target: Target
    own_times: bool  # the target has times, which need not be the model's
    binned: Binned | None = None  # how a table's points were sorted into slices
    table: Target | None = None  # that table, as it was given
    observed: xr.Variable | None = None  # no prediction is needed where this has a value
    allowed: xr.Variable | None = None  # nor where this is false

    def __post_init__(self) -> None:
        """Refuse a target that is too large for one call."""
        source = self.target.source()
        require_within_limits(
            "The map", source.count * source.cells_per_slice, source.count * source.chunk_count
        )

    @classmethod
    def of(cls, spec: ModelSpec, slices: Slices, where: Labelled, *also: Hashable) -> Query:
        """Read a target for a model that has these slices.

        ``also`` names variables to keep if a table has to be sorted by time.
        """
        data = as_dataset(where, "target")
        timing = spec.time
        if not timing or timing.name not in data.variables or timing.dim not in slices.dims:
            return cls(spec, spec.target(data, slices), own_times=False)

        frame = target_frame(data, spec.frame)[0]
        time_dims = data.variables[timing.name].dims
        data = without_repeats(data, frame, time_dims).set_coords(timing.name)
        binned = None
        table = None
        if _points_have_own_times(data, frame, time_dims, timing):
            table = spec.target(data, _without_time(slices, timing))
            binned = Binned.of(data, timing, (frame.x, frame.y), [*spec.terms.variables, *also])
            data = binned.data

        time = data.variables[timing.name]
        if not np.isfinite(timing.numbers(time)).all():
            raise ValueError(f"Some of the target's {timing.name!r} are missing. Drop those first.")
        asked_slices = _at_times_of(data, slices, timing)
        time_dim = str(time.dims[0]) if time.ndim else None
        target = Target.of(
            data, spec.frame, spec.spherical, spec.covariate_kinds, asked_slices, time_dim
        )
        return cls(spec, target, own_times=True, binned=binned, table=table)

    def only_gaps(self, observed: xr.Variable, allowed: xr.Variable | None) -> Query:
        """Return the query for just those gaps of ``observed`` that any mask has ``allowed``."""
        return replace(self, observed=observed, allowed=allowed)

    def source(self) -> Source:
        """Return the target's arrays. `WANTED` is NaN at any cells that need no prediction."""
        wanted = self.allowed
        if self.observed is not None:
            is_gap = ~finite(self.observed)
            wanted = is_gap if wanted is None else is_gap & wanted
        if wanted is None:
            return self.target.source()
        if wanted.chunks is None and wanted.size > _LARGE_MASK:
            chunks = dict(zip(self.target.dims, self.target.source().chunks, strict=True))
            wanted = wanted.chunk({dim: chunks.get(dim, 1) for dim in wanted.dims})
        return self.target.source({WANTED: xr.where(wanted, np.float32(1), np.float32("nan"))})

    @property
    def outline(self) -> Target:
        """All its places as one field, for a basis to cover."""
        return Target.of(self.target.data, self.spec.frame, self.spec.spherical, {}, ONE_FIELD)

    def times(self, floored: bool = True) -> Array | None:
        """Return the target's own times as numbers, if it has any. See `Timing.numbers`."""
        timing = self.spec.time
        if timing is None or not self.own_times:
            return None
        return np.ravel(timing.numbers(self.target.slices.coords.variables[timing.name], floored))

    @property
    def labels(self) -> xr.Dataset:
        """The coordinates that a map on this target will have."""
        return cf.on_target({}, self.table or self.target, self.spec.frame, self.spec.spherical)

    def restore(self, result: xr.Dataset) -> xr.Dataset:
        """Put a result back into the arrangement of the target as it was given."""
        if self.binned is None or self.table is None:
            return result
        variables = {
            str(name): self.binned.restore(array.variable) for name, array in result.items()
        }
        labels = {dim: result[dim].values for dim in _DIMS_OF_RESULTS if dim in result.dims}
        restored = cf.on_target(variables, self.table, self.spec.frame, self.spec.spherical)
        return restored.assign_coords(labels).assign_attrs(result.attrs)


def _points_have_own_times(
    data: xr.Dataset, frame: Frame, time_dims: tuple[Hashable, ...], timing: Timing
) -> bool:
    """Return whether a target's time changes from point to point, and not from slice to slice."""
    if len(time_dims) > 1:
        return True
    place_dims = {*data[frame.x].dims, *data[frame.y].dims}
    # Coordinates over (time, station) are those of stations that move, with a slice for each time.
    places_move = time_dims == (timing.dim,) and len(place_dims) > 1
    return bool(place_dims & set(time_dims)) and not places_move


def _without_time(slices: Slices, timing: Timing) -> Slices:
    """Return the slices along every dim but time."""
    sizes = {dim: size for dim, size in slices.sizes.items() if dim != timing.dim}
    return Slices(sizes, slices.coords.drop_dims(timing.dim, errors="ignore"))


def _at_times_of(target: xr.Dataset, slices: Slices, timing: Timing) -> Slices:
    """Return the model's slices, with the target's times in place of its own."""
    time = target.variables[timing.name]
    sizes = {}
    for dim, size in slices.sizes.items():
        if dim != timing.dim:
            sizes[str(dim)] = size
        elif time.ndim:
            sizes[str(time.dims[0])] = time.size
    along_time = {
        name: coordinate.variable.compute()
        for name, coordinate in target.coords.items()
        if time.ndim and coordinate.dims == time.dims
    }
    other_labels = _without_time(slices, timing).coords
    return Slices(sizes, other_labels.assign_coords(along_time | {timing.name: time}))
