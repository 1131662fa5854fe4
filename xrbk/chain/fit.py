"""A fit is a chain of components, each of which explains what the ones before it leave.

    g(y) = history + global levels + tiles + δ + ε        with a basis
    g(y) = pyramid                                        on an even grid
    y    = cells                                          where the values are means over cells

g is the transform, δ the fine-scale variation and ε the measurement error. Any component may be
absent. Each lives in a folder of `xrbk.components`, and answers through `Component` and
`Answers`. Only the global levels are also used directly, by the jobs that need sums or a basis.

The data may hold many *slices*: separate fields, such as days or bands. A slice's *position* is its
index in C order over the dims that number them.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, ClassVar, NamedTuple, TypeAlias

from dask.base import tokenize

from xrbk._support import Array, Attrs, Lazy
from xrbk.blocks.source import Source
from xrbk.blocks.watching import require_files
from xrbk.chain.answers import Answers
from xrbk.chain.fixed_places import FixedPlaces
from xrbk.chain.observations import Observations
from xrbk.chain.query import Query
from xrbk.chain.route import Route
from xrbk.chain.settings import Settings
from xrbk.chain.spec import ModelSpec
from xrbk.field.transforms import UNKNOWN_RANGE, Bounds, Predictive, ValueRange
from xrbk.io.reading.aligning import Slices, Target
from xrbk.io.saved.container import Writer
from xrbk.raster.course import Course

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Rows: TypeAlias = list[tuple[str, str]]  # the lines of a repr, each a label and its text


class SliceCounts(NamedTuple):
    """These arrays count the observations, with one entry for each slice, and give their range."""

    rows: Array  # all the values, missing ones too
    usable: Array  # those that have a value, a place and all their covariates
    used: Array  # those that are usable, and that the model reaches
    fittable: Array  # true where the used ones are enough to estimate the trend
    value_range: ValueRange = UNKNOWN_RANGE  # of all slices; older saved models do not know it

    @property
    def arrays(self) -> tuple[Array, Array, Array, Array]:
        """The fields that have an entry for each slice."""
        return self.rows, self.usable, self.used, self.fittable

    @property
    def total_used(self) -> int:
        return int(self.used.sum())

    @property
    def total_dropped(self) -> int:
        return int(self.rows.sum()) - self.total_used

    def take(self, positions: Sequence[int]) -> SliceCounts:
        """Return the counts of the slices at these positions. The range stays that of all."""
        rows, usable, used, fittable = (count[list(positions)] for count in self.arrays)
        return SliceCounts(rows, usable, used, fittable, self.value_range)


class Component(ABC):
    """A component is one term of a fit, with all that it needs to predict and to be saved."""

    name: ClassVar[str]  # in routes and in saved models
    # True if the components after it are fitted to anomalies from it, and not to the data.
    changes_values: ClassVar[bool] = False
    # True if it comes last, and answers from the answers of all the components before it.
    wraps: ClassVar[bool] = False

    @property
    @abstractmethod
    def token(self) -> str:
        """A name for all of its state that bears on a result, from which dask's keys are made."""

    @property
    def files(self) -> tuple[str, ...]:
        """The input files that it must read again to answer."""
        return ()

    @property
    def courses(self) -> tuple[Course, ...]:
        """The smooth course of each series, if it adds any to the parameters of a basis."""
        return ()

    @abstractmethod
    def take(self, positions: Sequence[int], slices: Slices) -> Component:
        """Return the component of the slices at these positions, which ``slices`` label."""

    @abstractmethod
    def answers(self, fit: Fit, query: Query) -> Answers:
        """Return the answers of the whole fit at a target. See `Fit.answers` for who is asked."""

    @abstractmethod
    def describe(self, fit: Fit) -> Rows:
        """Return its lines in the model's repr."""

    @abstractmethod
    def save(self, writer: Writer, fit: Fit) -> None:
        """Add its arrays and its description to a saved model. `jobs.kinds` names its loader."""

    def options(self) -> Attrs:
        """Return what it adds to the JSON in a map's attribute ``xrbk_options``."""
        return {}

    def attrs(self) -> Attrs:
        """Return any further attributes that it gives a map."""
        return {}

    def retrained(self, fit: Fit, training: Source, settings: Settings) -> Fit:
        """Return the fit with this component solved on other data, at the same parameters."""
        return fit

    def panels(self, fit: Fit) -> list[Callable[[Axes], None]]:
        """Return a function to draw each panel that it adds to ``model.plot()``."""
        return []


@dataclass(frozen=True, eq=False)
class Fit:
    """A fit is the record behind `xrbk.Model`: what was modelled, and the components."""

    spec: ModelSpec
    slices: Slices
    bounds: Bounds
    counts: SliceCounts
    origins: tuple[str, ...]  # the input files and stores, which must not be overwritten
    components: tuple[Component, ...]  # in the order in which they were fitted
    rejected: tuple[Array, ...] = ()  # with robust=True, the keys of each slice's outliers
    route: Route = ()
    # For each slice, its observations' x and y as (n, 2), if all were few enough to keep.
    places: tuple[Array, ...] = ()
    fixed_places: FixedPlaces | None = None  # what a target of times alone stands for

    @property
    def predictive(self) -> Predictive:
        """How a normal prediction becomes one in the data's units and within their bounds."""
        return Predictive(self.spec.terms.transform, self.bounds, self.counts.value_range)

    @property
    def files(self) -> tuple[str, ...]:
        return tuple(file for component in self.components for file in component.files)

    @property
    def of_anomalies(self) -> bool:
        """Whether the later components were fitted to anomalies."""
        return any(component.changes_values for component in self.components)

    @cached_property
    def token(self) -> str:
        tokens = [component.token for component in self.components]
        return tokenize(tokens, repr(self.spec.terms), repr(self.predictive))

    def answers(self, query: Query) -> Answers:
        """Return the answers of the whole chain at a target.

        A component that wraps the others answers first. One that changes the values answers by
        adding itself to the answers of those after it. Without either, the last component answers,
        since it rests on all those before it.
        """
        require_files(self.files)
        if self.components[-1].wraps:
            return self.components[-1].answers(self, query)
        changing = (component for component in self.components if component.changes_values)
        return next(changing, self.components[-1]).answers(self, query)

    def replacing(self, component: Component) -> Fit:
        """Return the fit with this component in place of the one of its kind."""
        components = [component if old.name == component.name else old for old in self.components]
        return replace(self, components=tuple(components))

    def with_predictive(self, predictive: Predictive) -> Fit:
        """Return the same components, as the fit of a variable with this distribution."""
        spec = self.spec.with_transform(predictive.transform)
        counts = self.counts._replace(value_range=predictive.observed)
        return replace(self, spec=spec, bounds=predictive.bounds, counts=counts)

    def take(self, positions: Sequence[int], slices: Slices) -> Fit:
        """Return the fit of the slices at these positions, which ``slices`` label."""
        fixed_places = self.fixed_places
        if fixed_places and self.spec.time:
            fixed_places = fixed_places.take(positions, self.slices, slices, self.spec.time.dim)
        return replace(
            self,
            slices=slices,
            fixed_places=fixed_places,
            counts=self.counts.take(positions),
            components=tuple(component.take(positions, slices) for component in self.components),
            rejected=tuple(self.rejected[at] for at in positions) if self.rejected else (),
            places=tuple(self.places[at] for at in positions) if self.places else (),
        )


class Purpose(NamedTuple):
    """A purpose says where a fit is going to predict, as far as that is known beforehand."""

    outline: Target | None = None  # places that it must reach, besides the data's
    gaps_only: bool = False  # it will predict at the data's own gaps, and nowhere else
    # True at the gaps that are wanted, over the dims of the observations' source. None is all.
    mask: Lazy | None = None
    max_distance: float = math.inf  # from data, of the gaps that are wanted
    times: Array | None = None  # at which it will predict, as numbers, if a target has any


# A fitter goes from the data to a fit.
Fitter: TypeAlias = Callable[[Observations, Settings, Purpose], Fit]
