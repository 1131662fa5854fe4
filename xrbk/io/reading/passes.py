"""Slices of a cube that belong to one time, such as the granules of a satellite's pass."""

from __future__ import annotations

from collections.abc import Hashable, Iterable
from dataclasses import dataclass

import dask
import numpy as np
import xarray as xr

from xrbk._support import Array
from xrbk.io.reading.coordinates import Frame
from xrbk.io.reading.times import Timing
from xrbk.io.reading.variables import finite, numeric

_STILL_TRUE = ("standard_name", "long_name", "units", "grid_mapping")
_MOST_APART = 120 / 86_400  # days between granules
_SHARE_OF_REVISIT = 0.01  # and as a share of the usual time between passes
_MOST_GRANULES = 24  # more slices than this, in quick succession, are a series of their own


@dataclass(frozen=True, eq=False)
class Passes:
    """Which slices are averaged into one."""

    timing: Timing
    index: Array  # for each given slice, that of its pass

    @classmethod
    def of(cls, data: xr.Dataset, timing: Timing, frame: Frame) -> Passes | None:
        """None if each slice stands alone, or if the data are a table for `Binned` to sort."""
        time, spatial = data[timing.name].variable, {*data[frame.x].dims, *data[frame.y].dims}
        if time.ndim > 1 or time.dims[0] in spatial or (timing.step and len(spatial) < 2):
            return None
        if not np.isfinite(times := timing.numbers(time)).all():
            return None
        order = np.argsort(times, kind="stable")
        apart = np.diff(times[order])
        new = apart > 0
        if timing.dated and (revisits := apart[apart > _MOST_APART]).size:
            later = apart > min(_MOST_APART, _SHARE_OF_REVISIT * np.median(revisits))
            new = later if np.bincount(np.cumsum(later)).max() <= _MOST_GRANULES else new
        if new.all() and not timing.step:
            return None
        return cls(timing, np.append(0, np.cumsum(new))[np.argsort(order)])

    def merged(self, data: xr.Dataset, names: Iterable[Hashable]) -> xr.Dataset:
        """One slice for each pass, with the mean of what its members saw of these variables."""
        timing, time = self.timing, data[self.timing.name].variable
        (dim,), groups = (
            time.dims,
            [np.flatnonzero(self.index == at) for at in range(self.index.max() + 1)],
        )
        out = data.isel({dim: [group[0] for group in groups]})
        for name in dict.fromkeys(names):
            if name in data.variables and name != timing.name and dim in data[name].dims:
                own, given = numeric(data, name, "merging"), data.variables[name]
                means = [_mean(own.isel({dim: group}), dim) for group in groups]
                attrs = {
                    k: v for k, v in (given.encoding | given.attrs).items() if k in _STILL_TRUE
                }
                out[name] = xr.Variable(own.dims, xr.Variable.concat(means, dim).data, attrs)
        labels = timing.floored(out[timing.name].variable.to_base_variable())
        out = out.assign_coords({timing.name: labels})
        return out if dim == timing.dim else out.swap_dims({dim: timing.dim})

    def restore(self, variable: xr.Variable, dim: Hashable) -> xr.Variable:
        """A variable over the passes, repeated for each given slice along ``dim``."""
        taken = variable.isel({self.timing.dim: self.index})
        dims = [dim if own == self.timing.dim else own for own in taken.dims]
        return xr.Variable(dims, taken.data, variable.attrs)

    def disagreement(self, given: xr.Variable, dim: Hashable) -> float:
        """The variance between the members of a pass, where several saw a place."""
        squares, freedom = [], []
        for at in np.flatnonzero(np.bincount(self.index) > 1):
            members = given.isel({dim: np.flatnonzero(self.index == at)})
            squares.append(((members - _mean(members, dim).squeeze(dim)) ** 2).sum().data)
            freedom.append((finite(members).sum([dim]) - 1).clip(min=0).sum().data)
        total, count = map(sum, dask.compute(squares, freedom))
        return float(total / count) if count else 0.0


def _mean(members: xr.Variable, dim: Hashable) -> xr.Variable:
    if members.sizes[dim] == 1:
        return members
    seen = finite(members)
    count = seen.sum([dim], keepdims=True)
    return members.astype(float).where(seen, 0).sum(dim, keepdims=True) / count.where(count > 0)
