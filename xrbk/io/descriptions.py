"""Records to and from the saved JSON.

Every key is spelled out here, so that renaming a field cannot change a store.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from xrbk._support import Array
from xrbk.basis.geometry import Geometry
from xrbk.field.covariance import Covariance
from xrbk.field.splines import Spline
from xrbk.field.terms import Noise, Polish, Terms
from xrbk.io.coordinates import Frame
from xrbk.io.records import ModelSpec

Json = Mapping[str, Any]


def spec_to_json(spec: ModelSpec) -> Json:
    frame = spec.frame
    return {
        "name": spec.name,
        "attrs": spec.attrs,
        "frame": {
            "x": frame.x,
            "y": frame.y,
            "degrees": frame.degrees,
            "units": frame.units,
            "mapping": frame.mapping,
        },
        "spherical": spec.spherical,
        "terms": _terms_to_json(spec.terms),
        "weights": spec.weights,
        "error": spec.error,
    }


def spec_from_json(stored: Json) -> ModelSpec:
    frame = stored["frame"]
    return ModelSpec(
        stored["name"],
        stored["attrs"],
        Frame(frame["x"], frame["y"], frame["degrees"], frame["units"], frame["mapping"]),
        stored["spherical"],
        _terms_from_json(stored["terms"]),
        stored["weights"],
        stored["error"],
    )


def covariate_to_json(term: str | Spline) -> str | Json:
    if isinstance(term, str):
        return term
    return {"name": term.name, "df": term.df, "degree": term.degree, "knots": term.knots}


def _covariate_from_json(stored: str | Json) -> str | Spline:
    if isinstance(stored, str):
        return stored
    return Spline(stored["name"], df=stored["df"], degree=stored["degree"], knots=stored["knots"])


def _terms_to_json(terms: Terms) -> Json:
    noise, polish = terms.noise, terms.polish
    return {
        "trend": terms.trend,
        "covariates": [covariate_to_json(term) for term in terms.covariates],
        "coordinates": terms.coordinates,
        "transform": terms.transform,
        "noise": {"error": noise.error, "mixed": noise.mixed, "held": noise.held},
        "polish": polish
        and {
            "x": polish.x,
            "by_x": polish.by_x,
            "y": polish.y,
            "by_y": polish.by_y,
            "period": polish.period,
        },
    }


def _terms_from_json(stored: Json) -> Terms:
    noise, polish = stored["noise"], stored["polish"]
    if polish:
        x, by_x, y, by_y = (tuple(polish[key]) for key in ("x", "by_x", "y", "by_y"))
        polish = Polish(x, by_x, y, by_y, polish["period"])
    return Terms(
        stored["trend"],
        tuple(map(_covariate_from_json, stored["covariates"])),
        tuple(stored["coordinates"]),
        stored["transform"],
        Noise(noise["error"], noise["mixed"], noise["held"]),
        polish,
    )


def geometry_to_json(geometry: Geometry) -> Json:
    return {
        "spherical": geometry.spherical,
        "centre": geometry.centre,
        "dimensions": geometry.dimensions,
    }


def geometry_from_json(stored: Json) -> Geometry:
    return Geometry(stored["spherical"], tuple(stored["centre"]), stored["dimensions"])


def covariance_to_json(covariance: Covariance) -> Json:
    """Without the full prior's matrix, which is saved as an array."""
    return {
        "prior": covariance.prior,
        "fine_variance": covariance.fine_variance,
        "variances": covariance.variances,
        "ranges": covariance.ranges,
        "anisotropy": covariance.anisotropy,
        "angles": covariance.angles,
        "rescale": covariance.rescale,
    }


def covariance_from_json(stored: Json, matrix: Array | None) -> Covariance:
    return Covariance(
        prior=stored["prior"],
        fine_variance=stored["fine_variance"],
        variances=tuple(stored["variances"]),
        ranges=tuple(stored["ranges"]),
        anisotropy=tuple(stored["anisotropy"]),
        angles=tuple(stored["angles"]),
        matrix=matrix,
        rescale=stored["rescale"],
    )
