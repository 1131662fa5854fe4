"""Records to and from the saved JSON.

Every key is spelled out here, so that renaming a field cannot change a store.
"""

from __future__ import annotations

from xrbk._support import Array, Attrs
from xrbk.basis.functions import BasisFunctions
from xrbk.basis.geometry import Geometry
from xrbk.basis.levels import Level
from xrbk.chain.spec import ModelSpec
from xrbk.field.cell_means import Pooling
from xrbk.field.covariance import Covariance, Stage
from xrbk.field.local_variance import Locality
from xrbk.field.splines import Spline
from xrbk.field.terms import Noise, Polish, Terms
from xrbk.io.reading.coordinates import Frame
from xrbk.io.reading.times import Timing
from xrbk.io.saved.container import Reader, Writer


def spec_to_json(spec: ModelSpec) -> Attrs:
    frame, time = spec.frame, spec.time
    return {
        "name": spec.name,
        "attrs": spec.attrs,
        "frame": {
            "x": frame.x,
            "y": frame.y,
            "degrees": frame.degrees,
            "units": frame.units,
            "mapping": frame.mapping,
            "middle": frame.middle,
            "lost": frame.lost,
        },
        "spherical": spec.spherical,
        "terms": _terms_to_json(spec.terms),
        "weights": spec.weights,
        "error": spec.error,
        "covariate_units": spec.covariate_units,
        "time": time and [time.name, time.dim, time.step, time.kind, time.units],
    }


def spec_from_json(stored: Attrs) -> ModelSpec:
    frame = stored["frame"]
    return ModelSpec(
        stored["name"],
        stored["attrs"],
        Frame(
            frame["x"],
            frame["y"],
            frame["degrees"],
            frame["units"],
            frame["mapping"],
            frame.get("middle"),
            frame.get("lost"),
        ),
        stored["spherical"],
        _terms_from_json(stored["terms"]),
        stored["weights"],
        stored["error"],
        stored.get("covariate_units", {}),
        Timing(*stored["time"]) if stored.get("time") else None,
    )


def covariate_to_json(term: str | Spline) -> str | Attrs:
    if isinstance(term, str):
        return term
    return {"name": term.name, "df": term.df, "degree": term.degree, "knots": term.knots}


def _covariate_from_json(stored: str | Attrs) -> str | Spline:
    if isinstance(stored, str):
        return stored
    return Spline(stored["name"], df=stored["df"], degree=stored["degree"], knots=stored["knots"])


def _terms_to_json(terms: Terms) -> Attrs:
    noise, polish = terms.noise, terms.polish
    return {
        "trend": terms.trend,
        "covariates": [covariate_to_json(term) for term in terms.covariates],
        "coordinates": terms.coordinates,
        "lenient": terms.lenient,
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


def _terms_from_json(stored: Attrs) -> Terms:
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
        stored.get("lenient", False),
    )


def geometry_to_json(geometry: Geometry) -> Attrs:
    return {
        "spherical": geometry.spherical,
        "centre": geometry.centre,
        "dimensions": geometry.dimensions,
    }


def geometry_from_json(stored: Attrs) -> Geometry:
    return Geometry(stored["spherical"], tuple(stored["centre"]), stored["dimensions"])


def covariance_to_json(covariance: Covariance) -> Attrs:
    """A covariance as JSON, without the full prior's matrix, which is saved as an array."""
    return {
        "prior": covariance.prior,
        "fine_variance": covariance.fine_variance,
        "variances": covariance.variances,
        "ranges": covariance.ranges,
        "anisotropy": covariance.anisotropy,
        "angles": covariance.angles,
        "rescale": covariance.rescale,
        "pooling": covariance.pooling and _pooling_to_json(covariance.pooling),
        "locality": _locality_to_json(covariance.locality),
        "stages": [_stage_to_json(stage) for stage in covariance.stages],
    }


def covariance_from_json(stored: Attrs, matrix: Array | None) -> Covariance:
    return Covariance(
        prior=stored["prior"],
        fine_variance=stored["fine_variance"],
        variances=tuple(stored["variances"]),
        ranges=tuple(stored["ranges"]),
        anisotropy=tuple(stored["anisotropy"]),
        angles=tuple(stored["angles"]),
        matrix=matrix,
        rescale=stored["rescale"],
        pooling=_pooling_from_json(stored["pooling"]) if stored.get("pooling") else None,
        locality=_locality_from_json(stored.get("locality")),
        stages=tuple(map(_stage_from_json, stored.get("stages", ()))),
    )


def _stage_to_json(stage: Stage) -> Attrs:
    return {
        "spacing": stage.spacing,
        "shape": stage.shape,
        "scale": stage.scale,
        "pooling": _pooling_to_json(stage.pooling),
        "fine_variance": stage.fine_variance,
        "held": stage.held,
        "locality": _locality_to_json(stage.locality),
        "in_gaps": stage.in_gaps,
    }


def _stage_from_json(stored: Attrs) -> Stage:
    return Stage(
        stored["spacing"],
        tuple(map(tuple, stored["shape"])),
        stored["scale"],
        _pooling_from_json(stored["pooling"]),
        stored["fine_variance"],
        stored["held"],
        _locality_from_json(stored["locality"]),
        tuple(stored.get("in_gaps", (0.2, 1.1))),  # as format 2 was predicted
    )


def _pooling_to_json(pooling: Pooling) -> Attrs:
    return {"shared": pooling.shared, "own": pooling.own}


def _pooling_from_json(stored: Attrs) -> Pooling:
    return Pooling(stored["shared"], stored["own"])


def _locality_to_json(locality: Locality | None) -> Attrs | None:
    return locality and {"shrinkage": locality.shrinkage, "factor": locality.factor}


def _locality_from_json(stored: Attrs | None) -> Locality | None:
    return Locality(stored["shrinkage"], stored["factor"]) if stored else None


def put_basis(writer: Writer, basis: BasisFunctions, key: str) -> None:
    writer.content[key] = {
        "geometry": geometry_to_json(basis.geometry),
        "levels": [[level.spacing, level.radius, level.reach] for level in basis.levels],
        "bandwidth": basis.bandwidth,
        "normalize": basis.normalize,
        "on_lattices": basis.on_lattices,
        "across": basis.across,
    }
    for at, level in enumerate(basis.levels):
        writer.put(f"{key}/knots_{at}", level.knots)
        writer.put(f"{key}/triangles_{at}", level.triangles)


def get_basis(reader: Reader, key: str) -> BasisFunctions:
    stored = reader.content[key]
    levels = tuple(
        Level(reader.get(f"{key}/knots_{at}"), reader.get(f"{key}/triangles_{at}"), *sizes)
        for at, sizes in enumerate(stored["levels"])
    )
    geometry = geometry_from_json(stored["geometry"])
    return BasisFunctions(
        geometry,
        levels,
        stored["bandwidth"],
        stored["normalize"],
        stored["on_lattices"],
        stored.get("across", 0.0),
    )
