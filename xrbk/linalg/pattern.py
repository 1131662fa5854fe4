"""The sparsity pattern that the Gram matrix, the precision and the selected inverse share."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from xrbk._compiling import kernel
from xrbk._support import Array


class Pattern(NamedTuple):
    """Compressed rows of a symmetric matrix that hold each pair once, in either triangle.

    A matrix on the pattern is a flat array with one value for each of ``indices``.
    """

    indptr: Array
    indices: Array

    @property
    def size(self) -> int:
        return len(self.indptr) - 1

    def half(self, values: Array) -> sp.csr_array:
        return sp.csr_array((values, self.indices, self.indptr), shape=(self.size, self.size))

    def stored(self) -> sp.csr_array:
        """A matrix that is true at the stored entries, in their order."""
        ones = np.ones(len(self.indices), bool)
        return sp.csr_array((ones, self.indices.astype(np.int64), self.indptr), (self.size,) * 2)

    def matrix(self, values: Array) -> sp.csr_array:
        half = self.half(values)
        return half + half.T - sp.diags_array(half.diagonal())

    def rows(self) -> Array:
        return np.repeat(np.arange(self.size, dtype=np.int32), np.diff(self.indptr))

    def gather(self, dense: Array) -> Array:
        return dense[self.rows(), self.indices]


@kernel
def add_outer(pattern: Pattern, values: Array, columns: Array) -> None:
    """Add the entries of ``columns @ columns.T`` that lie on the pattern."""
    for row in range(len(pattern.indptr) - 1):
        for entry in range(pattern.indptr[row], pattern.indptr[row + 1]):
            other = pattern.indices[entry]
            total = 0.0
            for column in range(columns.shape[1]):
                total += columns[row, column] * columns[other, column]
            values[entry] += total
