"""This module merges the slices of a cube that belong to one time.

A satellite's *pass* over a region is often delivered as several *granules*, seconds apart, each of
which becomes a slice (a position along time) of the user's cube. They show one field, so they are
averaged into a single slice before the fit, and the result is repeated for each granule afterwards.
Slices that fall within one ``step=`` are merged in the same way.
"""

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

# Other attributes, such as packing and valid ranges, have been applied before averaging.
_ATTRS_OF_A_MEAN = ("standard_name", "long_name", "units", "grid_mapping")
# Consecutive granules of a pass lie at most two minutes apart, and at most this share of the median
# time between passes. Both limits were set by judgement.
_MAX_GRANULE_GAP_DAYS = 120 / 86_400
_MAX_SHARE_OF_REVISIT = 0.01
# More slices than this in quick succession are a time series, and not a pass. Set by judgement.
_MAX_GRANULES = 24


@dataclass(frozen=True, eq=False)
class SatellitePasses:
    """Passes records which of a cube's slices are averaged into one."""

    timing: Timing
    pass_of_granule: Array  # for each slice as given, the number of its pass in order of time

    @classmethod
    def of(cls, data: xr.Dataset, timing: Timing, frame: Frame) -> SatellitePasses | None:
        """Group a cube's slices into passes.

        The result is None if there is nothing to merge, if a time is missing, or if the data are a
        table of observations, which `Binned` sorts.
        """
        time = data[timing.name].variable
        spatial_dims = {*data[frame.x].dims, *data[frame.y].dims}
        if time.ndim > 1 or time.dims[0] in spatial_dims:
            return None
        if timing.step and len(spatial_dims) < 2:
            return None
        times = timing.numbers(time)
        if not np.isfinite(times).all():
            return None
        order = np.argsort(times, kind="stable")
        starts_a_pass = _gaps_between_passes(np.diff(times[order]), timing.dated)
        if starts_a_pass.all() and not timing.step:
            return None
        pass_in_time_order = np.append(0, np.cumsum(starts_a_pass))
        return cls(timing, pass_in_time_order[np.argsort(order)])

    def _granules_by_pass(self) -> list[Array]:
        """Return the positions of each pass's granules among the given slices."""
        pass_count = self.pass_of_granule.max() + 1
        return [np.flatnonzero(self.pass_of_granule == number) for number in range(pass_count)]

    def merged(self, data: xr.Dataset, names: Iterable[Hashable]) -> xr.Dataset:
        """Return the data with one slice for each pass.

        The named variables are averaged over the granules that have a value. Any other variable
        is taken from the first granule.
        """
        time_name = self.timing.name
        (dim,) = data[time_name].dims
        granules_by_pass = self._granules_by_pass()
        merged = data.isel({dim: [granules[0] for granules in granules_by_pass]})
        for name in dict.fromkeys(names):
            if name not in data.variables or name == time_name or dim not in data[name].dims:
                continue
            values = numeric(data, name, "merging")
            means = [_mean(values.isel({dim: granules}), dim) for granules in granules_by_pass]
            metadata = data.variables[name].encoding | data.variables[name].attrs
            attrs = {key: value for key, value in metadata.items() if key in _ATTRS_OF_A_MEAN}
            merged[name] = xr.Variable(values.dims, xr.Variable.concat(means, dim).data, attrs)
        labels = self.timing.floored(merged[time_name].variable.to_base_variable())
        merged = merged.assign_coords({time_name: labels})
        if dim != self.timing.dim:
            merged = merged.swap_dims({dim: self.timing.dim})
        return merged

    def restore(self, variable: xr.Variable, dim: Hashable) -> xr.Variable:
        """Repeat a variable over the passes for each of their granules, which run along ``dim``."""
        repeated = variable.isel({self.timing.dim: self.pass_of_granule})
        dims = [dim if name == self.timing.dim else name for name in repeated.dims]
        return xr.Variable(dims, repeated.data, variable.attrs)

    def disagreement(self, given: xr.Variable, dim: Hashable) -> float:
        """Return the pooled variance of granules about their pass's mean, where they overlap.

        ``given`` holds the granules along ``dim``. The result is zero if none overlap.
        """
        sums_of_squares = []
        degrees_of_freedom = []
        for granules in self._granules_by_pass():
            if len(granules) < 2:
                continue
            values = given.isel({dim: granules})
            deviations = values - _mean(values, dim).squeeze(dim)
            counts = finite(values).sum([dim])
            sums_of_squares.append((deviations**2).sum().data)
            degrees_of_freedom.append((counts - 1).clip(min=0).sum().data)
        sums_of_squares, degrees_of_freedom = dask.compute(sums_of_squares, degrees_of_freedom)
        if not sum(degrees_of_freedom):
            return 0.0
        return float(sum(sums_of_squares) / sum(degrees_of_freedom))


def _gaps_between_passes(gaps: Array, in_days: bool) -> Array:
    """Return, for each gap between consecutive times, whether it separates two passes."""
    any_gap = gaps > 0
    revisit_gaps = gaps[gaps > _MAX_GRANULE_GAP_DAYS]
    if not in_days or not revisit_gaps.size:
        return any_gap
    threshold = min(_MAX_GRANULE_GAP_DAYS, _MAX_SHARE_OF_REVISIT * np.median(revisit_gaps))
    long_gap = gaps > threshold
    most_granules = np.bincount(np.cumsum(long_gap)).max()
    return long_gap if most_granules <= _MAX_GRANULES else any_gap


def _mean(granules: xr.Variable, dim: Hashable) -> xr.Variable:
    """Return the mean of the finite values along a dim, which is kept with length one."""
    if granules.sizes[dim] == 1:
        return granules
    observed = finite(granules)
    count = observed.sum([dim], keepdims=True)
    total = granules.astype(float).where(observed, 0).sum(dim, keepdims=True)
    return total / count.where(count > 0)
