"""The sparse Cholesky factor and selected inverse at rank 200,000, against dgemm.

Memory is reused from one run to the next, as it is between the steps of a fit.
"""

import numpy as np
from measuring import best_times, dgemm_job

import xrbk
from xrbk.linalg.buffers import recycling
from xrbk.linalg.cholesky import Cholesky
from xrbk.linalg.threads import use_cores


def measure(bandwidth):
    basis = xrbk.Basis.triangular(x=(0, 515), y=(0, 310), spacing=1, bandwidth=bandwidth)
    index = basis._functions.index
    values = np.random.default_rng(0).random(len(index.pattern.indices))
    values[index.diagonal] = index.pattern.matrix(values).sum(axis=1) + 1
    flops, (dgemm, dgemm_flops) = 3 * index.tree.flops, dgemm_job()

    def both_steps():
        with use_cores():
            Cholesky.of(index.tree, values).selected_inverse()

    with recycling():
        took = best_times({1: (1, both_steps), 2: (2, both_steps), "dgemm": dgemm}, 5)
    peak = dgemm_flops / took["dgemm"]
    print(f"{basis}: {flops / 1e9:.0f} GFLOP")
    print(f"  one core: {took[1]:.2f} s, {flops / took[1] / peak:.0%} of {peak:.3g} FLOP/s")
    print(f"  two cores: {took[2]:.2f} s, {took[1] / took[2]:.2f} times as fast")


if __name__ == "__main__":
    measure(1.25)
    measure(1.5)
