"""The grid model's sums and solver, against sparse matrices that are built here."""

import numpy as np
import pytest
import scipy.sparse as sp
from oracle import bilinear_design
from scipy.sparse.linalg import spsolve

from xrbk.raster.cell_sums import CellSums, Standardising
from xrbk.raster.grain import plain_tensor
from xrbk.raster.links import Links, interpolated, restricted, restricted_stencil
from xrbk.raster.node_system import Floors, NodeSystem, Smoothing

AS_IT_IS = Standardising(np.ones(1), 0.0)


def scattered(shape, count, seed):
    rng = np.random.default_rng(seed)
    rows, columns = rng.uniform(0, shape, (count, 2)).T
    outside_hole = np.hypot(rows - shape[0] / 2, columns - shape[1] / 3) > min(shape) / 4
    rows, columns = rows[outside_hole], columns[outside_hole]
    values = np.sin(rows / 5) * np.cos(columns / 7) + rng.normal(0, 0.1, len(rows))
    weights = rng.uniform(0.3, 3, len(rows))
    return np.column_stack([rows, columns, values, weights, 1 / weights])


def laplacian(shape, aspect, barrier):
    """Each square of four nodes gives half a link to each of its sides that touches no barrier."""
    number = np.arange(np.prod(shape)).reshape(shape)
    links = sp.dok_array((number.size, number.size))
    for row, column in np.ndindex(shape[0] - 1, shape[1] - 1):
        a, b, c, d = number[row : row + 2, column : column + 2].ravel()
        for i, j, weight in (
            (a, b, 1 / aspect),
            (c, d, 1 / aspect),
            (a, c, aspect),
            (b, d, aspect),
        ):
            links[i, j] += weight / 2 * (not (barrier.flat[i] or barrier.flat[j]))
    links = (links + links.T).tocsr()
    return sp.diags_array(links.sum(axis=1)) - links


@pytest.mark.parametrize(
    ("shape", "penalty", "tension", "aspect", "walled"),
    [
        ((40, 57), 0.01, 0.02, 1.0, False),
        ((33, 20), 30.0, 0.001, 1.7, False),
        ((3, 45), 1.0, 3.0, 0.5, False),
        ((41, 52), 0.1, 0.1, 1.0, True),
    ],
)
def test_run_to_convergence_it_is_the_direct_solve(shape, penalty, tension, aspect, walled):
    points = scattered(shape, 600, 0)
    nodes = (shape[0] + 1, shape[1] + 1)
    barrier = np.zeros(nodes, bool)
    barrier[:35, 25:26] = walled
    points = points[~(walled & (abs(points[:, 1] - 25) < 1))]
    design = bilinear_design(np.arange(nodes[1]), np.arange(nodes[0]), points[:, 1], points[:, 0])
    weighted = design.T @ sp.diags_array(points[:, 3])
    bending = laplacian(nodes, aspect, barrier)
    matrix = weighted @ design + penalty * (bending @ bending + tension * bending)
    expected = spsolve(
        (matrix + sp.diags_array(1.0 * barrier.ravel())).tocsc(), weighted @ points[:, 2]
    )

    sums = CellSums.of([(points, 0, 0)], [], shape, 1)
    stencil, moment = sums.system(np.ones(len(sums)), AS_IT_IS)
    floors = Floors(stencil, Links.around(barrier) if walled else None)
    system = NodeSystem(floors, plain_tensor(np.full(nodes[0], aspect), nodes))
    solution = system.solve(moment, Smoothing(penalty, tension), cycles=30)
    np.testing.assert_allclose(solution.ravel(), expected, atol=5e-4)


@pytest.mark.parametrize("shape", [(8, 11), (9, 6)])
def test_the_restricted_sums_are_those_of_a_grid_twice_as_coarse(shape):
    points = scattered(shape, 200, 1)
    sums = CellSums.of([(points, 0, 0)], [], shape, 1)
    stencil, moment = sums.system(np.ones(len(sums)), AS_IT_IS)
    halved_shape = [(size + 1) // 2 for size in shape]
    coarse = CellSums.of([(points * [0.5, 0.5, 1, 1, 1], 0, 0)], [], halved_shape, 1)
    expected_stencil, expected_moment = coarse.system(np.ones(len(coarse)), AS_IT_IS)
    np.testing.assert_allclose(restricted_stencil(stencil), expected_stencil, atol=1e-4)
    np.testing.assert_allclose(restricted(moment), expected_moment, atol=1e-4)


@pytest.mark.parametrize("shape", [(12, 9), (7, 10)])
def test_restricting_is_the_transpose_of_interpolating_round_a_barrier(shape):
    rng = np.random.default_rng(2)
    links = Links.around(rng.random(shape) < 0.2)
    fine = rng.normal(size=shape).astype("f4")
    coarse = rng.normal(size=restricted(fine).shape).astype("f4")
    there = np.vdot(fine, interpolated(coarse, shape, links))
    assert there == pytest.approx(np.vdot(restricted(fine, links), coarse), abs=1e-4)


def test_a_cell_is_scored_without_its_points():
    points = scattered((6, 7), 300, 3)
    first, second = np.random.default_rng(3).normal(size=(2, 7, 8)).astype("f4")
    design = bilinear_design(np.arange(8), np.arange(7), points[:, 1], points[:, 0])
    r, r2 = (2 * points[:, 2] - 5 - design @ image.ravel() for image in (first, second))
    sums = CellSums.of([(points, 0, 0)], [], (6, 7), 1)
    found = sums.residuals(Standardising(np.array([2.0]), 5.0), first, second)
    for row, column, mean, product in zip(*sums.cells, *found, strict=True):
        weights = points[:, 3] * (points[:, :2].astype(int) == (row, column)).all(axis=1)
        assert mean == pytest.approx(np.average(r, weights=weights))
        assert product == pytest.approx(np.average(r * r2, weights=weights))


def test_distances_go_round_a_barrier():
    barrier = np.zeros((11, 5), bool)
    barrier[:10, 2] = True
    source = np.zeros_like(barrier)
    source[0, 1] = True
    assert Links.around(barrier).distances(source, np.ones(11))[0, 3] == pytest.approx(18 + 8**0.5)
