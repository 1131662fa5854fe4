"""This module stores sparse, symmetric (m, m) matrices that have their entries in the same places.

Kriging with m basis functions needs the Gram matrix G = S'V⁻¹S, the prior precision Q, their sum M,
and some entries of M⁻¹. All are held on one *pattern*, the list of pairs of knots that interact.
A matrix is then a flat array with a value for each pair, and adding matrices is adding arrays.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from xrbk._compiling import kernel
from xrbk._support import Array


class Pattern(NamedTuple):
    """A Pattern lists the stored entries of a symmetric matrix, as SciPy's compressed rows do.

    Of the entries (i, j) and (j, i) only one is stored, and it may be in either triangle.
    """

    indptr: Array  # (m + 1,); row i has the entries indptr[i]:indptr[i + 1]
    indices: Array  # (entries,), the column of each

    @property
    def size(self) -> int:
        """The number of rows, m."""
        return len(self.indptr) - 1

    def half(self, values: Array) -> sp.csr_array:
        """Return a matrix of the stored entries alone, without their mirror images."""
        return sp.csr_array((values, self.indices, self.indptr), shape=(self.size, self.size))

    def stored(self) -> sp.csr_array:
        """Return a matrix that is true at the stored entries, and keeps their order."""
        flags = np.ones(len(self.indices), bool)
        columns = self.indices.astype(np.int64)
        return sp.csr_array((flags, columns, self.indptr), shape=(self.size, self.size))

    def matrix(self, values: Array) -> sp.csr_array:
        """Return the full symmetric matrix that has these values at the stored entries."""
        half = self.half(values)
        return half + half.T - sp.diags_array(half.diagonal())

    def rows(self) -> Array:
        """Return the row of each stored entry."""
        return np.repeat(np.arange(self.size, dtype=np.int32), np.diff(self.indptr))

    def gather(self, dense: Array) -> Array:
        """Return the values of a dense (m, m) matrix at the stored entries."""
        return dense[self.rows(), self.indices]


@kernel
def add_outer(pattern: Pattern, values: Array, columns: Array) -> None:
    """Add FF' to the matrix ``values``, at the stored entries only. F is ``columns``, (m, k)."""
    for row in range(len(pattern.indptr) - 1):
        for entry in range(pattern.indptr[row], pattern.indptr[row + 1]):
            other_row = pattern.indices[entry]
            product = 0.0
            for column in range(columns.shape[1]):
                product += columns[row, column] * columns[other_row, column]
            values[entry] += product
