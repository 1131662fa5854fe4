"""The interface of a component: an optional part of a fit, such as tiles or a history."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, ClassVar, TypeAlias

from xrbk.blocks.source import Source
from xrbk.chain.answers import Answers
from xrbk.chain.fit import Fit
from xrbk.chain.query import Query
from xrbk.chain.settings import Settings
from xrbk.io.saved.container import Writer

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Rows: TypeAlias = list[tuple[str, str]]  # of a repr: a label and its text


class Component(ABC):
    """A part of a fit that explains what the global levels, or the parts before it, leave."""

    changes_values: ClassVar[bool] = False  # the global levels see what it leaves, not the data

    @property
    @abstractmethod
    def token(self) -> str:
        """A name for all of its state that bears on a result, for dask's keys."""

    @abstractmethod
    def take(self, positions: Sequence[int]) -> Component:
        """The component of the slices at these positions."""

    @abstractmethod
    def answers(self, fit: Fit, query: Query) -> Answers:
        """The answers at a target of a fit whose first component is this one."""

    @abstractmethod
    def describe(self, fit: Fit) -> Rows:
        """Its lines in the model's repr."""

    @abstractmethod
    def save(self, writer: Writer) -> None:
        """Add its arrays to a saved model, and its description under its key in `jobs.kinds`."""

    def retrained(self, fit: Fit, training: Source, settings: Settings) -> Fit:
        """The fit with this component solved on other data, at the same parameters."""
        return fit

    def panels(self, fit: Fit) -> list[Callable[[Axes], None]]:
        """A function to draw each panel that it adds to ``model.plot()``."""
        return []
