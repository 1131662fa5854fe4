"""Dense n × n kriging from the textbook formulas. It shares no code with xrbk."""

from itertools import combinations

import numpy as np
import scipy.sparse as sp
from scipy.linalg import block_diag
from scipy.spatial.distance import cdist

RADIUS = 6371.0088


def in_space(basis, x, y):
    x, y = np.ravel(x).astype(float), np.ravel(y).astype(float)
    if basis.geometry == "plane":
        return np.column_stack([x, y, np.zeros(len(x))])
    lon, lat = np.radians(x), np.radians(y)
    ring = np.cos(lat)
    return RADIUS * np.column_stack([ring * np.cos(lon), ring * np.sin(lon), np.sin(lat)])


def design(basis, x, y):
    columns = []
    for knots in basis.knots:
        knots = in_space(basis, *knots.T)
        apart = cdist(knots, knots)
        radius = basis.bandwidth * apart[apart > 0].min()
        values = np.clip(1 - (cdist(in_space(basis, x, y), knots) / radius) ** 2, 0, None) ** 2
        columns.append(values / values.sum(axis=1, keepdims=True) if basis.normalize else values)
    return np.hstack(columns)


def stiffness(basis, level, ratio, angle):
    """√3 ∫ ∇φ'H∇φ over the lattice's triangles, which is the graph Laplacian for H = I."""
    knots = in_space(basis, *basis.knots[level].T)
    near = cdist(knots, knots) < 1.3 * basis.spacings[level]
    cos, sin = np.cos(np.radians(angle)), np.sin(np.radians(angle))
    turn = np.array([[cos, -sin], [sin, cos]])
    tensor = turn @ np.diag([ratio, 1 / ratio]) @ turn.T
    out = np.zeros(near.shape)
    for first in range(len(knots)):
        for pair in combinations([k for k in np.flatnonzero(near[first]) if k > first], 2):
            if not near[pair]:
                continue
            corners, axes, own = [first, *pair], np.eye(3)[:2], tensor
            if basis.geometry == "sphere":
                up = knots[corners].sum(axis=0) / np.linalg.norm(knots[corners].sum(axis=0))
                east = np.cross([0, 0, 1], up)
                share = min(np.linalg.norm(east) / np.cos(np.radians(80)), 1) ** 2
                own = share * tensor + (1 - share) * np.trace(tensor) / 2 * np.eye(2)
                east = east / np.linalg.norm(east)
                axes = np.array([east, np.cross(up, east)])
            plane = np.column_stack([np.ones(3), (knots[corners] - knots[first]) @ axes.T])
            slopes, area = np.linalg.inv(plane)[1:], abs(np.linalg.det(plane)) / 2
            out[np.ix_(corners, corners)] += np.sqrt(3) * area * slopes.T @ own @ slopes
    return out


def knot_covariance(basis, params):
    if params.prior == "full":
        return params.covariance
    blocks = []
    for level, variance in enumerate(params.variances):
        block = np.eye(len(basis.knots[level]))
        if params.prior == "markov":
            damping = 12 * (basis.spacings[level] / params.ranges[level]) ** 2
            laplacian = stiffness(basis, level, params.anisotropy[level], params.angles[level])
            inverse = np.linalg.inv(damping * block + laplacian)
            block = inverse @ inverse * damping * (damping + 4 * np.pi * np.sqrt(3))
        blocks.append(variance * block)
    return block_diag(*blocks)


class Kriging:
    """Universal kriging with Σ = SKS' + diag(noise)."""

    def __init__(self, basis, params, x, y, values, trend, noise):
        self.basis, self.params, self.trend, self.values = basis, params, trend, values
        self.design, self.knots = design(basis, x, y), knot_covariance(basis, params)
        self.sigma = self.design @ self.knots @ self.design.T + np.diag(
            noise * np.ones(len(values))
        )
        self.inverse = np.linalg.inv(self.sigma)
        self.trend_covariance = np.linalg.inv(trend.T @ self.inverse @ trend)
        self.beta = self.trend_covariance @ trend.T @ self.inverse @ values
        self.residual = values - trend @ self.beta

    def log_likelihood(self, restricted):
        count = len(self.values) - restricted * self.trend.shape[1]
        deviance = count * np.log(2 * np.pi) + np.linalg.slogdet(self.sigma)[1]
        deviance += self.residual @ self.inverse @ self.residual
        return -(deviance - restricted * np.linalg.slogdet(self.trend_covariance)[1]) / 2

    def predict(self, x, y, trend):
        """The mean, and the joint covariance with δ."""
        at = design(self.basis, x, y)
        between = at @ self.knots @ self.design.T
        unexplained = trend - between @ self.inverse @ self.trend
        covariance = at @ self.knots @ at.T - between @ self.inverse @ between.T
        covariance += unexplained @ self.trend_covariance @ unexplained.T
        covariance += self.params.fine_variance * np.eye(len(at))
        return trend @ self.beta + between @ self.inverse @ self.residual, covariance


def bilinear_design(x_nodes, y_nodes, x, y):
    """S for hat functions on even axes, with the knots numbered row by row."""

    def hats(nodes, places):
        return np.maximum(1 - abs(np.subtract.outer(places, nodes) / (nodes[1] - nodes[0])), 0)

    products = hats(y_nodes, y)[:, :, None] * hats(x_nodes, x)[:, None]
    return sp.csr_array(products.reshape(len(x), -1))
