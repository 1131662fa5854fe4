"""A covariate whose values are classes, such as rock types or land cover.

In the trend, each class but the first has a column that is one in that class and zero elsewhere.
Its coefficient is the class's difference from the first. A batch holds such a covariate as *codes*:
each value's position among the labels, or NaN where it is missing.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple, TypeAlias

import numpy as np

from xrbk._support import Array

Label: TypeAlias = float | str


class Classes(NamedTuple):
    """These are the classes of one covariate that the observations have."""

    name: str
    labels: tuple[Label, ...]  # as the data hold them, in sorted order
    meanings: tuple[str, ...]  # of each label, in words

    @classmethod
    def of(cls, name: str, meanings: Mapping[Label, str]) -> Classes:
        """Sort the labels, so that the order of the rows cannot change the model."""
        labels = sorted(meanings, key=lambda label: (isinstance(label, str), label))
        return cls(name, tuple(labels), tuple(meanings[label] for label in labels))

    @property
    def column_names(self) -> list[str]:
        return [f"{self.name}[{meaning}]" for meaning in self.meanings[1:]]

    def columns(self, codes: Array) -> list[Array]:
        """Return the trend's columns for some codes."""
        return [(codes == code).astype(float) for code in range(1, len(self.labels))]

    def joined(self, other: Classes) -> Classes:
        """Return the classes that either set of observations has."""
        pairs = zip(other.labels + self.labels, other.meanings + self.meanings, strict=True)
        return Classes.of(self.name, dict(pairs))

    def as_linear(self, values: Array) -> Array:
        """Return the coefficients on [1, the columns] that give each class its entry of values."""
        return np.append(values[0], values[1:] - values[0])
