"""This module is the component that ``smooth=True`` adds to a model with a history.

With m_d the map that the rest of the chain gives for the data's date d, on the model's scale, and
the weights w of `raster.course`, the smooth course at the time t is

    f(t) = Σ_d w_d(t) m_d.

`course_fitting` chooses the weights' covariance, and `course_answers` forms the sum at a target.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from dask.base import tokenize

from xrbk._support import Array, Attrs
from xrbk.chain.answers import Answers
from xrbk.chain.fit import Component, Fit, Rows
from xrbk.chain.query import Query
from xrbk.chain.timeline import Timeline
from xrbk.components.history.course_answers import CourseAnswers, DatedMaps
from xrbk.io.reading.aligning import Slices
from xrbk.io.saved.container import Reader, Writer
from xrbk.raster.course import Course


@dataclass(frozen=True, eq=False)
class SmoothCourse(Component):
    """This component passes the maps of all those before it through a smoother along time."""

    dated: DatedMaps
    selected: tuple[int, ...]  # the positions of the slices that the fit has now

    name = "course"
    wraps = True

    @property
    def token(self) -> str:
        return tokenize(self.dated.token, self.selected)

    @property
    def _series(self) -> Array:
        """The numbers of the selected series, each once, in ascending order."""
        return np.unique(self.dated.timeline.groups[list(self.selected)])

    @property
    def courses(self) -> tuple[Course, ...]:
        return tuple(self.dated.courses[series] for series in self._series)

    def take(self, positions: Sequence[int], slices: Slices) -> SmoothCourse:
        return replace(self, selected=tuple(self.selected[at] for at in positions))

    def answers(self, fit: Fit, query: Query) -> Answers:
        return CourseAnswers(query, fit, self.dated, self.selected)

    def options(self) -> Attrs:
        return {"smooth": True}

    def attrs(self) -> Attrs:
        """Return, for each series, the standard deviation of what its smooth course leaves out."""
        sizes = []
        for series in dict.fromkeys(self.dated.timeline.groups[list(self.selected)]):
            course = self.dated.courses[series]
            _, scale = self.dated.scalings[series]
            has_data = self.dated.timeline.seen_counts[self.dated.timeline.groups == series].any()
            sizes.append(float(course.factor * course.noise**0.5 * scale if has_data else np.nan))
        return {"date_noise": sizes[0] if len(sizes) == 1 else sizes}

    def describe(self, fit: Fit) -> Rows:
        assert fit.spec.time
        return [("course", f"smoothed over about {fit.spec.time.describe(self.courses[0].width)}")]

    def save(self, writer: Writer, fit: Fit) -> None:
        times, seen_counts, groups, _ = self.dated.timeline
        selected = list(self.selected)
        if sorted(selected) != np.flatnonzero(np.isin(groups, self._series)).tolist():
            raise ValueError(
                "The smooth course needs each of the data's times once, and this model was "
                "selected along time. Save the whole model, and select after loading it."
            )
        writer.content["course"] = {
            "courses": [course._asdict() for course in self.courses],
            "has_fixed_places": self.dated.has_fixed_places,
        }
        renumbered = np.searchsorted(self._series, groups)
        writer.put("course/timeline", np.column_stack([times, seen_counts, renumbered])[selected])
        writer.put("course/scalings", self.dated.scalings[self._series])

    @classmethod
    def load(cls, reader: Reader, fit: Fit) -> SmoothCourse:
        """Open the course of a saved model, whose other components are in ``fit``."""
        stored = reader.content["course"]
        times, seen_counts, groups = reader.get("course/timeline").T
        dated = DatedMaps(
            fit,
            Timeline(times, seen_counts, groups.astype(int), smooth=True),
            tuple(Course(**course) for course in stored["courses"]),
            reader.get("course/scalings"),
            stored["has_fixed_places"],
        )
        return cls(dated, tuple(range(len(times))))
