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


def in_words(label: Label) -> str:
    """Return a label as text, with digits enough to tell long codes apart."""
    return label if isinstance(label, str) else f"{label:.15g}"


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
        """Return the classes that either set of observations has, if their labels agree."""
        meanings = dict(zip(self.labels, self.meanings, strict=True))
        is_ambiguous = False
        for label, meaning in zip(other.labels, other.meanings, strict=True):
            known = meanings.setdefault(label, meaning)
            # A bare number, which has no meaning in words, agrees with any meaning.
            is_ambiguous |= known != meaning and in_words(label) not in (known, meaning)
        if is_ambiguous or len(set(meanings.values())) < len(meanings):
            raise ValueError(
                f"These statistics cannot be added: the classes of {self.name!r} are coded "
                "differently in each. Give it the same type, flag_values and flag_meanings in both."
            )
        return Classes.of(self.name, meanings)

    def as_linear(self, values: Array) -> Array:
        """Return the coefficients on [1, the columns] that give each class its entry of values."""
        return np.append(values[0], values[1:] - values[0])
