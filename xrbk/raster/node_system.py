"""This module solves the kriging equations of the grid model, for data that lie between the nodes.

    (S'D⁻¹S + λ (L W L + t W L)) η = S'D⁻¹z

η holds the field at the nodes, and `cell_sums` gives the two sums. The prior is that of `pyramid`,
with the Laplacian L, the local stiffness W and the tension t. λ is the variance of a point's noise
over the prior's scale. `pyramid` itself solves the case where the data lie on the nodes and λ
tends to zero.

The method is conjugate gradients, with a multigrid *cycle* as the preconditioner. A cycle restricts
the residual to every *floor*, which is a grid of every second node of the floor below. Then, from
the top down, each floor starts from the one above and takes some of the steps of `relax`. With each
floor up, the thin plate's term falls to a quarter of its size against the other two.

Images have the shape (row, column), and are in single precision.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from xrbk._support import Array, cached
from xrbk.raster.floors import halved
from xrbk.raster.links import Links, interpolated, restricted, restricted_stencil
from xrbk.raster.relax import PulledRelaxation

# These trade time against convergence, and were set on the tuning windows of benchmarks/points.py.
_STEPS = 10  # Chebyshev steps on floor 0, in one cycle
_STEP_GROWTH = 1.5  # from one floor to the next
_MOST_STEPS = 60
_TOP_SIDE = 6  # nodes. The top floor is the first that is no longer than this.


class Floors:
    """These are the data's stencil and any barrier's links on every floor. No prior enters them."""

    def __init__(self, stencil: Array, links: Links | None = None) -> None:
        self._stencil = stencil
        self._links = links

    @cached
    def stencils(self) -> list[Array]:
        stencils = [self._stencil]
        while max(stencils[-1].shape[2:]) > _TOP_SIDE:
            stencils.append(restricted_stencil(stencils[-1]))
        return stencils

    @cached
    def links(self) -> list[Links | None]:
        links = [self._links]
        for _ in self.stencils[1:]:
            links.append(links[-1].above() if links[-1] else None)
        return links

    @cached
    def unknowns(self) -> list[Array]:
        """The nodes that are solved for. The others lie on a barrier, or alone within one."""
        masks = [
            links.joined() if links else np.ones(stencil.shape[2:], bool)
            for stencil, links in zip(self.stencils, self.links, strict=True)
        ]
        masks[0] |= self._stencil[1, 1] > 0
        return masks


class Smoothing(NamedTuple):
    """These are λ and t of the module's equation."""

    penalty: float  # λ, for weights that average one over the points
    tension: float  # t


class NodeSystem:
    """This is the system for one L and W. It can be solved for any λ and t."""

    def __init__(self, floors: Floors, tensor: Array) -> None:
        """``tensor`` holds the coefficients of L and W at the nodes, as `grain` gives them."""
        self._floors = floors
        self._tensor = tensor

    @cached
    def _systems(self) -> list[PulledRelaxation]:
        systems: list[PulledRelaxation] = []
        tensor = self._tensor
        for stencil, links in zip(self._floors.stencils, self._floors.links, strict=True):
            if systems:
                tensor = _padded_to(halved(tensor), stencil.shape[2:])
            systems.append(PulledRelaxation(tensor, links.with_diagonals() if links else None))
        return systems

    def solve(
        self, moment: Array, smoothing: Smoothing, cycles: int, start: Array | None = None
    ) -> Array:
        """Return η after so many cycles, from zero or from a ``start``."""
        floors = self._floors
        for floor, system in enumerate(self._systems):
            factor = 4**floor / smoothing.penalty
            tension = 4**floor * smoothing.tension
            system.pull(floors.stencils[floor], factor, floors.unknowns[floor], tension)

        finest = self._systems[0]
        solution = np.zeros_like(moment) if start is None else start.copy()
        residual = moment / np.float32(smoothing.penalty)
        if start is not None:
            finest.values[:] = start
            finest.moment[:] = residual
            residual = finest.residual()

        # A cycle is not symmetric, so the usual recurrence fails. As in flexible conjugate
        # gradients, each direction is explicitly made conjugate to the last.
        last: tuple[Array, Array, float] | None = None
        for _ in range(cycles):
            direction = self._cycle(0, residual).copy()
            image = residual - finest.residual()  # the matrix times the direction
            if last:
                last_direction, last_image, last_energy = last
                overlap = np.float32(_dot(direction, last_image) / last_energy)
                direction -= overlap * last_direction
                image -= overlap * last_image
            energy = _dot(direction, image)
            if not energy > 0:  # nothing is left but rounding
                break
            length = np.float32(_dot(direction, residual) / energy)
            solution += length * direction
            residual -= length * image
            last = (direction, image, energy)
        return solution

    def _cycle(self, floor: int, residual: Array) -> Array:
        """Return a rough solution on one floor for this right side, as a view of its state."""
        system = self._systems[floor]
        system.moment[:] = residual
        if floor + 1 == len(self._systems):
            system.values[:] = 0
            system.run(_MOST_STEPS)
            return system.values
        links = self._floors.links[floor]
        above = self._cycle(floor + 1, 4 * restricted(residual, links))
        system.values[:] = interpolated(above, residual.shape, links)
        system.run(min(round(_STEPS * _STEP_GROWTH**floor), _MOST_STEPS))
        return system.values


def _dot(first: Array, second: Array) -> float:
    """Return the inner product of two images, with the rows' sums added in double precision."""
    return float(np.einsum("ij,ij->i", first, second).sum(dtype=float))


def _padded_to(planes: Array, shape: tuple[int, ...]) -> Array:
    """Return planes whose last row and column are repeated, to reach a shape."""
    rows, columns = planes.shape[1:]
    return np.pad(planes, ((0, 0), (0, shape[0] - rows), (0, shape[1] - columns)), "edge")
