"""The sparse Cholesky factor and selected inverse at rank 200,000, against dgemm."""

import numpy as np
from measuring import cores, dgemm_rate, seconds

import xrbk
from xrbk.linalg.cholesky import Cholesky
from xrbk.linalg.threads import use_cores


def main():
    peak = dgemm_rate()
    print(f"dgemm {peak / 1e9:.1f} GFLOP/s on one core")
    for bandwidth in (1.25, 1.5):
        basis = xrbk.Basis.triangular(x=(0, 515), y=(0, 310), spacing=1, bandwidth=bandwidth)
        index = basis._index
        values = np.random.default_rng(0).random(len(index.pattern.indices))
        values[index.diagonal] = index.pattern.matrix(values).sum(axis=1) + 1
        tree, total = index.tree, {}
        print(f"{basis}: {3 * tree.flops / 1e9:.0f} GFLOP for both steps")
        for count in (1, 2):
            with cores(count), use_cores():
                factoring = seconds(lambda: Cholesky.of(tree, values), 3)  # noqa: B023
                inverting = seconds(Cholesky.of(tree, values).selected_inverse, 3)
            total[count] = factoring + inverting
            print(f"  {count} core(s): factor {factoring:.2f} s, inverse {inverting:.2f} s")
        share = 3 * tree.flops / total[1] / peak
        print(f"  {share:.0%} of dgemm on one core; two over one {total[1] / total[2]:.2f}")


if __name__ == "__main__":
    main()
