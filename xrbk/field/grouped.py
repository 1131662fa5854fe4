"""Rows of S, and some dense columns, summed by label."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from xrbk._support import Array


@dataclass(frozen=True, eq=False)
class Grouped:
    labels: Array
    design: sp.csr_array
    extra: Array

    @classmethod
    def of(
        cls, labels: Array, design: sp.sparray, extra: Array, weights: Array | None = None
    ) -> Grouped:
        """The ``weights`` apply to the rows of ``design`` only."""
        distinct, group = np.unique(labels, return_inverse=True)
        where, shape = (group, np.arange(len(labels))), (len(distinct), len(labels))
        adding = sp.csr_array((np.ones(len(labels)), where), shape)
        weighting = adding if weights is None else sp.csr_array((weights, where), shape)
        return cls(distinct, weighting @ design.tocsr(), adding @ extra)

    def __sizeof__(self) -> int:
        return 12 * self.design.nnz + self.extra.nbytes

    def __add__(self, other: Grouped) -> Grouped:
        return Grouped.of(
            np.concatenate([self.labels, other.labels]),
            sp.vstack([self.design, other.design], format="csr"),
            np.vstack([self.extra, other.extra]),
        )
