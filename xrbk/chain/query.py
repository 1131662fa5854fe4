"""A target matched to a model's slices, with any times of its own."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
import xarray as xr

from xrbk._support import Labelled
from xrbk.chain.spec import ModelSpec
from xrbk.io.reading.aligning import ONE_FIELD, Slices, Target
from xrbk.io.reading.conventions import as_dataset, without_repeats
from xrbk.io.reading.coordinates import target_frame
from xrbk.io.reading.times import Binned
from xrbk.io.writing import cf


@dataclass(frozen=True, eq=False)
class Query:
    """A target, with the slices that it asks for."""

    spec: ModelSpec
    target: Target
    own_times: bool
    binned: Binned | None = None
    table: Target | None = None  # as it was given, if it had to be binned

    @classmethod
    def of(cls, spec: ModelSpec, slices: Slices, where: Labelled, *also: Hashable) -> Query:
        """Read a target. ``also`` names variables to keep if a table has to be sorted by time."""
        data, timing = as_dataset(where, "target"), spec.time
        if not timing or timing.name not in data.variables or timing.dim not in slices.dims:
            return cls(spec, spec.target(data, slices), False)
        frame, time = target_frame(data, spec.frame)[0], data.variables[timing.name]
        data = without_repeats(data, frame, time.dims).set_coords(timing.name)
        others = {dim: size for dim, size in slices.sizes.items() if dim != timing.dim}
        labels = slices.coords.drop_dims(timing.dim, errors="ignore")
        spanned, binned, table = {*data[frame.x].dims, *data[frame.y].dims}, None, None
        moving = time.dims == (timing.dim,) and len(spanned) > 1
        if time.ndim > 1 or (spanned & set(time.dims) and not moving):
            table = spec.target(data, Slices(others, labels))
            binned = Binned.of(data, timing, (frame.x, frame.y), [*spec.terms.variables, *also])
            data = binned.data
        time = data.variables[timing.name]
        if not np.isfinite(timing.numbers(time)).all():
            raise ValueError(f"Some of the target's {timing.name!r} are missing. Drop those first.")
        sizes = {
            str(time.dims[0] if dim == timing.dim else dim): time.size
            if dim == timing.dim
            else size
            for dim, size in slices.sizes.items()
            if time.ndim or dim != timing.dim
        }
        beside = {
            name: each.variable.compute()
            for name, each in data.coords.items()
            if time.ndim and each.dims == time.dims
        }
        own = Slices(sizes, labels.assign_coords(beside | {timing.name: time}))
        covariates = {name: spec.covariate_units.get(name) for name in spec.terms.variables}
        along = str(time.dims[0]) if time.ndim else None
        target = Target.of(data, spec.frame, spec.spherical, covariates, own, along)
        return cls(spec, target, True, binned, table)

    @property
    def outline(self) -> Target:
        """All its places as one field, for a basis to cover."""
        return Target.of(self.target.data, self.spec.frame, self.spec.spherical, {}, ONE_FIELD)

    @property
    def labels(self) -> xr.Dataset:
        """The coordinates that a map on this target will have."""
        return cf.on_target({}, self.table or self.target, self.spec.frame, self.spec.spherical)

    def restore(self, out: xr.Dataset) -> xr.Dataset:
        """Put a result back into the arrangement of the target as it was given."""
        if self.binned is None or self.table is None:
            return out
        variables = {str(name): self.binned.restore(each.variable) for name, each in out.items()}
        labels = {
            dim: out[dim] for dim in ("quantile", "threshold", "level", "draw") if dim in out.dims
        }
        restored = cf.on_target(variables, self.table, self.spec.frame, self.spec.spherical)
        return restored.assign_coords({k: v.values for k, v in labels.items()}).assign_attrs(
            out.attrs
        )
