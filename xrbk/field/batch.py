"""A batch: some observations or prediction targets, as plain arrays in memory.

This is the form in which data reach the mathematics, after xarray's labels have been taken off.
Each array is stored under its *role*, which is one of the constants below, or else under the name
of the covariate that it holds.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from xrbk._support import Array, cached
from xrbk.basis.geometry import Geometry, as_kernel_vector

# The slash keeps roles apart from covariates, since no variable's name has one.
X = "/x"  # the first coordinate, or the longitude
Y = "/y"  # the second coordinate, or the latitude
VALUE = "/value"  # the observed value
WEIGHTS = "/weights"  # an observation's fine-scale variance is σδ² / weight
ERROR = "/error"  # the known standard deviation of the measurement error
FOLD = "/fold"  # the label of the cross-validation fold
AREA = "/area"  # a target's weight in a regional mean
REGION = "/region"  # the label of the region that a target belongs to
POSITION = "/position"  # a prefix: a target's index along each dim, to seed its random numbers
EDGES = "/west", "/east", "/south", "/north"  # of grid cells, where values are means over cells
WANTED = "/wanted"  # NaN where a target needs no prediction


@dataclass(frozen=True, eq=False)
class Batch:
    """Arrays that broadcast together, by role or by covariate name.

    A grid keeps its coordinates as two axes in ``arrays``. ``batch[name]`` broadcasts an array to
    the full shape and gives it as a float64 vector, with one entry for each point.
    """

    arrays: Mapping[str, Array]
    _vector_cache: dict[str, Array] = field(default_factory=dict)
    _cartesian_cache: dict[Geometry, tuple[Array, Array, Array]] = field(default_factory=dict)

    @cached
    def shape(self) -> tuple[int, ...]:
        """The shape that the arrays broadcast to."""
        return np.broadcast_shapes(*(array.shape for array in self.arrays.values()))

    @property
    def size(self) -> int:
        """The number of points, usable or not."""
        return int(np.prod(self.shape))

    def __getitem__(self, name: str) -> Array:
        """Return one array as a float64 vector of length `size`."""
        if name not in self._vector_cache:
            self._vector_cache[name] = as_kernel_vector(self.arrays[name], self.shape)
        return self._vector_cache[name]

    def __contains__(self, name: str) -> bool:
        """Say whether the batch has an array of this role or name."""
        return name in self.arrays

    @cached
    def usable(self) -> Array:
        """A flat mask of the points where every array is finite and the weight is not zero."""
        usable = np.ones(self.shape, bool)
        for name, array in self.arrays.items():
            usable &= np.isfinite(array)
            if name == WEIGHTS:
                usable &= array != 0
        return usable.reshape(-1)

    def embedded(self, geometry: Geometry) -> tuple[Array, Array, Array]:
        """Return the points' three Cartesian coordinates. On the plane the third is empty."""
        if geometry not in self._cartesian_cache:
            x = self.arrays[X]
            y = self.arrays[Y]
            # On the sphere, passing a grid's axes as they are saves most of the trigonometry.
            if geometry.spherical and np.broadcast_shapes(x.shape, y.shape) == self.shape:
                self._cartesian_cache[geometry] = geometry.embed(x, y)
            else:
                self._cartesian_cache[geometry] = geometry.embed(self[X], self[Y])
        return self._cartesian_cache[geometry]

    def subset(self, chosen: Array) -> Batch:
        """Return a flat batch of the points that a mask or an array of indices selects."""
        # Places on the sphere are dear to work out, so any that are known go along.
        places = {
            geometry: (x[chosen], y[chosen], z[chosen])
            for geometry, (x, y, z) in self._cartesian_cache.items()
            if geometry.spherical
        }
        return Batch({name: self[name][chosen] for name in self.arrays}, _cartesian_cache=places)
