"""The sparse factor and its threads."""

from concurrent.futures import ThreadPoolExecutor
from threading import Barrier

import numpy as np
import pytest
from helpers import (
    BASIS,
    assert_close,
)
from threadpoolctl import threadpool_info, threadpool_limits

import xrbk
from xrbk.linalg import cholesky, threads
from xrbk.linalg.threads import threaded_blas


@pytest.mark.parametrize("cores", [1, 2, 3, 8])
def test_cholesky_on_any_number_of_threads(cores, monkeypatch):
    monkeypatch.setattr(cholesky, "_FLOPS_WORTH_THREADS", 0)
    monkeypatch.setattr(threads._granted, "cores", cores, raising=False)
    far_apart = np.vstack([BASIS.knots[1], BASIS.knots[1] + 100])
    for basis in (
        xrbk.Basis.triangular(x=(0, 12), y=(0, 7), spacing=0.4),
        xrbk.Basis.from_knots([far_apart]),
    ):
        index, rng = basis._functions.index, np.random.default_rng(0)
        values = rng.uniform(-1, 1, len(index.pattern.indices))
        values[index.diagonal] = abs(index.pattern.matrix(values)).sum(axis=1) + 1
        matrix, sides = index.pattern.matrix(values).toarray(), rng.normal(size=(basis.rank, 3))
        with threadpool_limits(1):
            factor = cholesky.Cholesky.of(index.tree, values)
            assert_close(
                factor.selected_inverse(), index.pattern.gather(np.linalg.inv(matrix)), 1e-12
            )
            assert_close(matrix @ factor.colour(factor.whiten(sides)), sides, 1e-12)
            assert factor.log_determinant == pytest.approx(np.linalg.slogdet(matrix)[1], rel=1e-12)
            with pytest.raises(np.linalg.LinAlgError):
                cholesky.Cholesky.of(index.tree, -values)


def test_tasks_factorise_with_serial_blas_and_restore_it():
    def counts():
        return [library["num_threads"] for library in threads._blas().info()]

    before, together, seen = counts(), Barrier(2), []

    def task(_):
        with threads.threaded_blas(False):
            together.wait()
            seen.extend(counts())

    with threads.use_cores():
        pass
    with ThreadPoolExecutor(2) as pool:
        list(pool.map(task, range(6)))
    assert set(seen) <= {1}
    assert counts() == before


def test_a_task_gets_serial_blas_inside_the_callers_own_limit():
    def allowed():
        return {each["num_threads"] for each in threadpool_info() if each["user_api"] == "blas"}

    def task():
        with threaded_blas(False):
            return allowed()

    before = allowed()
    with threadpool_limits(2), ThreadPoolExecutor(1) as pool:
        outer = allowed()
        assert pool.submit(task).result() <= {1}
        assert allowed() == outer
    assert allowed() == before
