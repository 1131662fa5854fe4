"""A group-by sum over points, of their rows of the sparse basis matrix S and of dense columns.

The mean of the field over a region, or over a bin of observations, is linear in the basis
coefficients. So the summed rows of S are all that must be kept of the group's points.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from xrbk._support import Array

_BYTES_PER_SPARSE_ENTRY = 12  # a float64 value and an int32 index


@dataclass(frozen=True, eq=False)
class Grouped:
    """Sums with one row for each label. Those of two batches merge with ``+``."""

    labels: Array  # (groups,), ascending
    design: sp.csr_array  # (groups, knots): the summed rows of S
    extra: Array  # (groups, columns): the sums of whatever else the caller needs

    @classmethod
    def of(
        cls, labels: Array, design: sp.sparray, extra: Array, weights: Array | None = None
    ) -> Grouped:
        """Sum the rows of ``design`` and of ``extra`` by label. Each has a row for each point.

        The ``weights`` multiply the rows of ``design`` only.
        """
        distinct_labels, group_of_point = np.unique(labels, return_inverse=True)
        entries = (group_of_point, np.arange(len(labels)))
        shape = (len(distinct_labels), len(labels))
        membership = sp.csr_array((np.ones(len(labels)), entries), shape)
        weighted_membership = membership
        if weights is not None:
            weighted_membership = sp.csr_array((weights, entries), shape)
        return cls(distinct_labels, weighted_membership @ design.tocsr(), membership @ extra)

    def __sizeof__(self) -> int:
        """Return the bytes held, for dask's memory accounting."""
        return _BYTES_PER_SPARSE_ENTRY * self.design.nnz + self.extra.nbytes

    def __add__(self, other: Grouped) -> Grouped:
        """Merge two sets of sums, adding the rows that have the same label."""
        return Grouped.of(
            np.concatenate([self.labels, other.labels]),
            sp.vstack([self.design, other.design], format="csr"),
            np.vstack([self.extra, other.extra]),
        )
