"""The fitted correlation of each level's field, as the basis and the prior together imply it."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from xrbk._support import Array
from xrbk.basis.functions import BasisFunctions
from xrbk.field.covariance import Covariance, to_shape
from xrbk.field.priors import stencil
from xrbk.linalg.cholesky import Cholesky

_RAYS, _STEPS = 12, 40


def correlation_curves(
    basis: BasisFunctions, parameters: Covariance
) -> Iterator[tuple[Array, Array]]:
    """For each level: distances from the middle of the basis, and the mean correlation there."""
    index, knots = basis.index, basis.levels[int(np.argmin(basis.spacings))].knots
    middle = knots[np.argmin(np.linalg.norm(knots - knots.mean(axis=0), axis=1))]
    up = middle / np.linalg.norm(middle) if index.geometry.spherical else np.array([0.0, 0.0, 1.0])
    across = np.linalg.svd(up[None])[2][1:]
    turn = 2 * np.pi * np.arange(_RAYS) / _RAYS
    rays = np.column_stack([np.cos(turn), np.sin(turn)]) @ across
    farthest = np.linalg.norm(knots - middle, axis=1).max()
    points = middle + np.geomspace(min(basis.spacings) / 10, farthest, _STEPS)[:, None, None] * rays
    x, y = index.geometry.coordinates(np.vstack([middle, points.reshape(-1, 3)]))
    distance = np.linalg.norm(index.geometry.points(x, y)[1::_RAYS] - middle, axis=1)
    design = index.design(x, y)[0].tocsc()
    for level, (mesh, span) in enumerate(zip(index.meshes, index.spans, strict=True)):
        rows = design[:, span].tocsr()
        if parameters.prior == "markov":
            values = stencil(to_shape(basis, parameters, 1.0)[level])[0] @ mesh.operators
            factor = Cholesky.of(mesh.tree, values[mesh.lower])
        products = []
        for start in range(0, len(x), 32):
            some = np.vstack([rows[[0]].toarray(), rows[start : start + 32].toarray()]).T
            if parameters.prior == "markov":
                some = factor.colour(factor.whiten(some))
            weighted = some if parameters.matrix is None else parameters.matrix[span, span] @ some
            products.append([(weighted[:, 0] @ some)[1:], np.sum(weighted * some, axis=0)[1:]])
        covariance, variance = np.hstack(products)
        seen = variance[1:].reshape(_STEPS, _RAYS) > 0
        correlation = (covariance / np.sqrt(np.maximum(variance * variance[0], 1e-300)))[1:]
        kept = seen.any(axis=1)
        yield (
            distance[kept],
            correlation.reshape(_STEPS, _RAYS).sum(axis=1)[kept] / seen.sum(axis=1)[kept],
        )
