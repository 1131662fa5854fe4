"""This module holds what a grid model's rehearsal learnt, which ``params=`` hands to another fit.

All of it is for standardised values, so it carries over to data of another level and size.
"""

from __future__ import annotations

import json
import math
from dataclasses import dataclass

import numpy as np

from xrbk._support import Attrs
from xrbk.raster.correlation import Correlation
from xrbk.raster.course import Course
from xrbk.raster.errors import ErrorModel
from xrbk.raster.node_system import Smoothing
from xrbk.raster.point_fill import PointErrors, PointPrior
from xrbk.raster.point_rehearsal import PointVerdict
from xrbk.raster.rehearsal import Verdict

# What each kind of parameters was learnt from, for messages.
KINDS = {
    "scene": "exact pixels without time=",
    "stack": "pixels with time=",
    "points": "points, or pixels with error=, weights= or barrier=",
    "steps": "points with time=, or pixels with time= and error=, weights= or barrier=",
}


@dataclass(frozen=True, eq=False)
class GridParameters:
    """These are a grid model's blend of priors, its standard errors, and their correlation."""

    kind: str  # one of `KINDS`
    # Each group of like slices of a scene has one. Each group of like series of a stack has two:
    # for dates that are partly seen, and for unseen dates. The group with most gaps comes first.
    # Their weights go by position in the lists of candidates, so those lists may only grow.
    verdicts: tuple[Verdict, ...] = ()
    mostly_unseen: bool = False  # most of a stack's gaps lay in unseen dates
    points: PointVerdict | None = None
    correlation: Correlation = Correlation()  # noqa: RUF009
    textures: tuple[float, ...] = (0.0,)  # of each group; a slice or a series joins the nearest
    share_beyond: float = (
        0.0  # of a scene's or a stack's gaps: further from data than was rehearsed
    )
    courses: tuple[Course, ...] = ()  # for each group of series, if they were fitted
    pattern: PointVerdict | None = None  # of steps: for what they share. `points` has the rest
    inflation: float = 1.0  # of steps: the variance of a residual in a gap, over one at a point

    @property
    def token(self) -> str:
        """A name for all the numbers."""
        return json.dumps(self.to_json())

    def require_kind(self, kind: str) -> None:
        """Refuse data of another kind than these parameters were learnt from."""
        if kind != self.kind:
            raise ValueError(
                f"These params= were learnt from {KINDS[self.kind]}, and these data are "
                f"{KINDS[kind]}. Fit a model to data of this kind, and pass its params."
            )

    def require_courses(self) -> None:
        """Refuse to go between the dates, or to smooth them, with parameters that cannot."""
        if not self.courses:
            raise ValueError(
                "These params= hold no smooth course, which smooth= and other times than the "
                "data's need. Fit a model with time= again, and pass its params."
            )

    def to_json(self) -> Attrs:
        """Return the parameters as JSON."""
        return {
            "kind": self.kind,
            "verdicts": [_verdict_to_json(verdict) for verdict in self.verdicts],
            "mostly_unseen": self.mostly_unseen,
            "points": _points_to_json(self.points) if self.points else None,
            "correlation": list(map(float, self.correlation)),
            "textures": list(self.textures),
            "share_beyond": self.share_beyond,
            "courses": [course._asdict() for course in self.courses],
            "pattern": _points_to_json(self.pattern) if self.pattern else None,
            "inflation": self.inflation,
        }

    @classmethod
    def from_json(cls, stored: Attrs) -> GridParameters:
        """Return the parameters that `to_json` stored."""
        return cls(
            stored["kind"],
            tuple(_verdict_from_json(verdict, stored["kind"]) for verdict in stored["verdicts"]),
            stored["mostly_unseen"],
            _points_from_json(stored["points"]) if stored["points"] else None,
            Correlation(*stored["correlation"]),
            tuple(stored.get("textures", [0.0])),
            stored.get("share_beyond", 0.0),
            tuple(Course(**course) for course in stored.get("courses", [])),
            pattern=_points_from_json(stored["pattern"]) if stored.get("pattern") else None,
            inflation=stored.get("inflation", 1.0),
        )


def _evidence_to_json(verdict: Verdict | PointVerdict) -> Attrs:
    """Return how a rehearsal did."""
    rmse = None if math.isnan(verdict.rmse) else float(verdict.rmse)
    return {"count": int(verdict.count), "rmse": rmse, "doubt": verdict.doubt}


def _evidence_from_json(stored: Attrs) -> Attrs:
    """Return the fields that `_evidence_to_json` stored."""
    rmse = math.nan if stored["rmse"] is None else stored["rmse"]
    return {"count": stored["count"], "rmse": rmse, "doubt": stored["doubt"]}


def _errors_to_json(model: ErrorModel) -> Attrs:
    """Return the regression for the standard error."""
    return {
        "coefficients": model.coefficients.tolist(),
        "deepest": float(model.deepest),
        "growth": float(model.growth),
        "typical": float(model.typical),
        "trusted": float(model.well_rehearsed),
    }


def _errors_from_json(stored: Attrs) -> ErrorModel:
    """Return the regression that `_errors_to_json` stored."""
    coefficients = np.array(stored["coefficients"])
    return ErrorModel(
        coefficients,
        stored["deepest"],
        stored["growth"],
        stored.get("typical", 0.0),
        stored.get("trusted", math.inf),
    )


def _verdict_to_json(verdict: Verdict) -> Attrs:
    """Return the verdict of a scene or a stack."""
    chosen = {"weights": verdict.weights.tolist(), "errors": _errors_to_json(verdict.error_model)}
    return {**chosen, "basis_share": verdict.basis_share, **_evidence_to_json(verdict)}


def _verdict_from_json(stored: Attrs, kind: str) -> Verdict:
    """Return the verdict that `_verdict_to_json` stored."""
    errors = _errors_from_json(stored["errors"])
    if "trusted" not in stored["errors"]:  # it has no terms for a fill's slope, or a pixel's series
        places = [9, 15] if kind == "scene" else [17, 17]
        errors = errors._replace(coefficients=np.insert(errors.coefficients, places, 0))
    return Verdict(
        np.array(stored["weights"]),
        errors,
        basis_share=stored.get("basis_share", 0.0),
        **_evidence_from_json(stored),
    )


def _points_to_json(verdict: PointVerdict) -> Attrs:
    """Return the verdict of points."""
    return {
        "plain": list(verdict.plain),
        "blend": [[list(prior), share] for prior, share in verdict.blend],
        "errors": _errors_to_json(verdict.errors.regression),
        "spacing": verdict.errors.spacing,
        "noise_gain": verdict.errors.noise_gain,
        "near_factors": verdict.errors.near_factors,
        "fine_variance": verdict.fine_variance,
        "shared_share": verdict.shared_share,
        "smoothing_length": verdict.smoothing_length,
        **_evidence_to_json(verdict),
    }


def _points_from_json(stored: Attrs) -> PointVerdict:
    """Return the verdict that `_points_to_json` stored."""
    return PointVerdict(
        Smoothing(*stored["plain"]),
        tuple((PointPrior(*prior), share) for prior, share in stored["blend"]),
        PointErrors(
            _errors_from_json(stored["errors"]),
            stored["spacing"],
            stored["noise_gain"],
            tuple(stored["near_factors"]),
        ),
        stored["fine_variance"],
        stored["shared_share"],
        stored["smoothing_length"],
        **_evidence_from_json(stored),
    )
