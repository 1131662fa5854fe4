"""The sparse Cholesky factor and selected inverse at rank 200,000, against dgemm.

Memory is reused from one run to the next, as it is between the steps of a fit.
"""

import numpy as np
from measuring import cores, dgemm_rate, seconds

import xrbk
from xrbk.linalg.buffers import recycling
from xrbk.linalg.cholesky import Cholesky
from xrbk.linalg.threads import use_cores


def main():
    for bandwidth in (1.25, 1.5):
        basis = xrbk.Basis.triangular(x=(0, 515), y=(0, 310), spacing=1, bandwidth=bandwidth)
        index = basis._index
        values = np.random.default_rng(0).random(len(index.pattern.indices))
        values[index.diagonal] = index.pattern.matrix(values).sum(axis=1) + 1
        tree, total, peak = index.tree, {}, dgemm_rate()
        print(f"{basis}: {3 * tree.flops / 1e9:.0f} GFLOP for both steps")
        for count in (1, 2):
            with cores(count), use_cores(), recycling():
                factoring = seconds(lambda: Cholesky.of(tree, values), 3)  # noqa: B023
                inverting = seconds(Cholesky.of(tree, values).selected_inverse, 3)
            total[count] = factoring + inverting
            print(f"  {count} core(s): factor {factoring:.2f} s, inverse {inverting:.2f} s")
        peak = max(peak, dgemm_rate())
        share = 3 * tree.flops / total[1] / peak
        print(
            f"  {share:.0%} of dgemm ({peak / 1e9:.0f} GFLOP/s) on one core; "
            f"two over one {total[1] / total[2]:.2f}"
        )


if __name__ == "__main__":
    main()
