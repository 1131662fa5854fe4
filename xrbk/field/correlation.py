"""The correlation function that a fitted model implies, for plotting against distance.

The basis has several *levels*, lattices of knots from coarse to fine, and each carries an
independent field. With a(s) the level's basis functions at s and K the covariance of their
coefficients, that field has

    cov(s, t) = a(s)' K a(t)

This is neither stationary nor isotropic exactly. So it is taken between the middle of the basis
and points on rays from there, turned into a correlation, and averaged over the rays.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp

from xrbk._support import Array
from xrbk.basis.functions import BasisFunctions
from xrbk.field.covariance import Covariance, to_shape
from xrbk.field.priors import stencil
from xrbk.linalg.cholesky import Cholesky

# The resolution of the curves, set by judgement.
_RAYS = 12
_DISTANCES = 40
_POINTS_PER_SOLVE = 32  # bounds the memory of the dense right-hand sides


def correlation_curves(
    basis: BasisFunctions, parameters: Covariance
) -> Iterator[tuple[Array, Array]]:
    """Yield, for each level, distances from the middle and the mean correlation at each.

    Distances are in km on the sphere, and in the coordinates' units on the plane. Those at which
    every ray has left the basis are dropped.
    """
    x, y, distances = _points_on_rays(basis)
    design = basis.index.design(x, y)[0].tocsc()
    for level, span in enumerate(basis.index.spans):
        covariance, variance = _covariances(basis, parameters, level, design[:, span].tocsr())
        correlation = covariance / np.sqrt(np.maximum(variance * variance[0], 1e-300))

        # Point 0 is the middle itself. Points outside the basis have no variance, and add zero.
        correlation_sums = correlation[1:].reshape(_DISTANCES, _RAYS).sum(axis=1)
        rays_inside = (variance[1:].reshape(_DISTANCES, _RAYS) > 0).sum(axis=1)
        reached = rays_inside > 0
        yield distances[reached], correlation_sums[reached] / rays_inside[reached]


def _points_on_rays(basis: BasisFunctions) -> tuple[Array, Array, Array]:
    """Return x and y of the middle knot and of the points around it, and the rings' distances.

    The middle comes first, and then one ring of `_RAYS` points for each distance.
    """
    geometry = basis.index.geometry
    knots = basis.levels[int(np.argmin(basis.spacings))].knots
    middle = knots[np.argmin(np.linalg.norm(knots - knots.mean(axis=0), axis=1))]

    up = middle / np.linalg.norm(middle) if geometry.spherical else np.array([0.0, 0.0, 1.0])
    tangent_axes = np.linalg.svd(up[None]).Vh[1:]
    angles = 2 * np.pi * np.arange(_RAYS) / _RAYS
    directions = np.column_stack([np.cos(angles), np.sin(angles)]) @ tangent_axes

    farthest = np.linalg.norm(knots - middle, axis=1).max()
    radii = np.geomspace(min(basis.spacings) / 10, farthest, _DISTANCES)
    points = middle + radii[:, None, None] * directions
    x, y = geometry.coordinates(np.vstack([middle, points.reshape(-1, 3)]))
    # On the sphere the points have moved from the tangent plane on to the surface.
    first_ray = geometry.points(x, y)[1::_RAYS]
    return x, y, np.linalg.norm(first_ray - middle, axis=1)


def _covariances(
    basis: BasisFunctions, parameters: Covariance, level: int, design: sp.csr_array
) -> tuple[Array, Array]:
    """Return each point's covariance with point 0, and its variance, up to a common factor.

    ``design`` holds one level's basis functions at the points, as (points, knots).
    """
    markov = parameters.prior == "markov"
    span = basis.index.spans[level]
    if markov:
        # K⁻¹ = B², so a'Kb is the inner product of B⁻¹a and B⁻¹b.
        mesh = basis.index.meshes[level]
        operator_weights, _ = stencil(to_shape(basis, parameters, 1.0)[level])
        entries = operator_weights @ mesh.operators
        factor = Cholesky.of(mesh.tree, entries[mesh.lower])

    covariances = []
    variances = []
    at_middle = design[[0]].toarray()
    for start in range(0, design.shape[0], _POINTS_PER_SOLVE):
        at_points = design[start : start + _POINTS_PER_SOLVE].toarray()
        columns = np.vstack([at_middle, at_points]).T
        if markov:
            columns = factor.colour(factor.whiten(columns))
        weighted = columns
        if parameters.matrix is not None:
            weighted = parameters.matrix[span, span] @ columns
        covariances.append((weighted[:, 0] @ columns)[1:])
        variances.append(np.sum(weighted * columns, axis=0)[1:])
    return np.concatenate(covariances), np.concatenate(variances)
