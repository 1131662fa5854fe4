"""A batch of raw data."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from xrbk._support import Array, cached
from xrbk.basis.geometry import Geometry, flat

# Roles are kept apart from covariates' names by a character that no variable's name has.
X, Y, VALUE, WEIGHTS, ERROR = "/x", "/y", "/value", "/weights", "/error"
FOLD, AREA, REGION, POSITION = "/fold", "/area", "/region", "/position"
EDGES = "/west", "/east", "/south", "/north"  # of a grid's cells, where values are their means
WANTED = "/wanted"  # NaN where a target needs no prediction


@dataclass(frozen=True, eq=False)
class Batch:
    """Arrays that broadcast together, by role or covariate name. Indexing gives flat float64."""

    arrays: Mapping[str, Array]
    _flat: dict[str, Array] = field(default_factory=dict)
    _places: dict[Geometry, tuple[Array, Array, Array]] = field(default_factory=dict)

    @cached
    def shape(self) -> tuple[int, ...]:
        return np.broadcast_shapes(*(array.shape for array in self.arrays.values()))

    @property
    def size(self) -> int:
        return int(np.prod(self.shape))

    def __getitem__(self, name: str) -> Array:
        if name not in self._flat:
            self._flat[name] = flat(self.arrays[name], self.shape)
        return self._flat[name]

    def __contains__(self, name: str) -> bool:
        return name in self.arrays

    @cached
    def usable(self) -> Array:
        """Where everything is finite, and the weight is not zero."""
        usable = np.ones(self.shape, bool)
        for name, array in self.arrays.items():
            usable &= np.isfinite(array)
            if name == WEIGHTS:
                usable &= array != 0
        return usable.reshape(-1)

    def embedded(self, geometry: Geometry) -> tuple[Array, Array, Array]:
        """The places in space."""
        if geometry not in self._places:
            x, y = self.arrays[X], self.arrays[Y]
            # On the sphere, a grid's axes save most of the trigonometry.
            axes = geometry.spherical and np.broadcast_shapes(x.shape, y.shape) == self.shape
            self._places[geometry] = geometry.embed(*((x, y) if axes else (self[X], self[Y])))
        return self._places[geometry]

    def subset(self, chosen: Array) -> Batch:
        return Batch({name: self[name][chosen] for name in self.arrays})
