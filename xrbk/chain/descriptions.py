"""This module turns a spec, a covariance and a basis into the JSON of a saved model, and back.

Every key is spelled out here, so that renaming a field cannot change a store. A key that is read
with ``get`` is missing from older stores. JSON has no tuples, so lists are made tuples on reading.
A `Timing` and a level's lengths are lists without keys, so those fields must keep their order.
docs/format.md describes the whole format.
"""

from __future__ import annotations

from xrbk._support import Array, Attrs
from xrbk.basis.functions import BasisFunctions
from xrbk.basis.geometry import Geometry
from xrbk.basis.levels import Level
from xrbk.chain.spec import ModelSpec
from xrbk.field.cell_means import Pooling
from xrbk.field.classes import Classes
from xrbk.field.covariance import Covariance, Stage
from xrbk.field.local_variance import Locality
from xrbk.field.splines import Spline
from xrbk.field.terms import Noise, Polish, Terms
from xrbk.io.reading.coordinates import Frame
from xrbk.io.reading.times import Timing
from xrbk.io.saved.container import Reader, Writer
from xrbk.io.writing.cf import inherited_attrs

# Format 2 did not store `Stage.in_gaps`, and its models predicted with these values.
_IN_GAPS_OF_FORMAT_2 = (0.2, 1.1)


def spec_to_json(spec: ModelSpec) -> Attrs:
    """Return the description of what is modelled, as JSON."""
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
            "middle": frame.middle,
            "lost": frame.lost,  # the name of a grid mapping that the data cite but lack
        },
        "spherical": spec.spherical,
        "terms": _terms_to_json(spec.terms),
        "weights": spec.weights,
        "error": spec.error,
        "covariate_units": spec.covariate_units,
        "time": _timing_to_json(spec.time),
    }


def spec_from_json(stored: Attrs) -> ModelSpec:
    """Return the spec that `spec_to_json` stored."""
    frame = stored["frame"]
    return ModelSpec(
        name=stored["name"],
        attrs=inherited_attrs(stored["attrs"]),
        frame=Frame(
            x=frame["x"],
            y=frame["y"],
            degrees=frame["degrees"],
            units=frame["units"],
            mapping=frame["mapping"],
            middle=frame.get("middle"),
            lost=frame.get("lost"),
        ),
        spherical=stored["spherical"],
        terms=_terms_from_json(stored["terms"]),
        weights=stored["weights"],
        error=stored["error"],
        covariate_units=stored.get("covariate_units", {}),
        time=Timing(*stored["time"]) if stored.get("time") else None,
    )


def _timing_to_json(timing: Timing | None) -> list[object] | None:
    """Return the time axis, if there is one, as a list in the order of `Timing`'s fields."""
    if timing is None:
        return None
    return [timing.name, timing.dim, timing.step, timing.kind, timing.units]


def covariate_to_json(term: str | Spline) -> str | Attrs:
    """Return a covariate as its name, or a spline as its name, size and knots."""
    if isinstance(term, str):
        return term
    return {"name": term.name, "df": term.df, "degree": term.degree, "knots": term.knots}


def _covariate_from_json(stored: str | Attrs) -> str | Spline:
    """Return the covariate that `covariate_to_json` stored."""
    if isinstance(stored, str):
        return stored
    return Spline(stored["name"], df=stored["df"], degree=stored["degree"], knots=stored["knots"])


def _terms_to_json(terms: Terms) -> Attrs:
    """Return the trend, the transform and the noise, as JSON."""
    noise = terms.noise
    return {
        "trend": terms.trend,
        "covariates": [covariate_to_json(term) for term in terms.covariates],
        "coordinates": terms.coordinates,
        "lenient": terms.lenient,  # a slice goes without a covariate that is constant over it
        "transform": terms.transform,
        "noise": {"error": noise.error, "mixed": noise.mixed, "held": noise.held},
        "polish": _polish_to_json(terms.polish),
        "classes": [
            {"name": classes.name, "labels": classes.labels, "meanings": classes.meanings}
            for classes in terms.classes
        ],
    }


def _terms_from_json(stored: Attrs) -> Terms:
    """Return the terms that `_terms_to_json` stored."""
    noise = stored["noise"]
    return Terms(
        trend=stored["trend"],
        covariates=tuple(map(_covariate_from_json, stored["covariates"])),
        coordinates=tuple(stored["coordinates"]),
        transform=stored["transform"],
        noise=Noise(noise["error"], noise["mixed"], noise["held"]),
        polish=_polish_from_json(stored["polish"]),
        lenient=stored.get("lenient", False),
        classes=tuple(
            Classes(each["name"], tuple(each["labels"]), tuple(each["meanings"]))
            for each in stored.get("classes", ())
        ),
    )


def _polish_to_json(polish: Polish | None) -> Attrs | None:
    """Return the column and row effects of a median polish, if there is one, as JSON."""
    if polish is None:
        return None
    return {
        "x": polish.x,
        "by_x": polish.by_x,
        "y": polish.y,
        "by_y": polish.by_y,
        "period": polish.period,
    }


def _polish_from_json(stored: Attrs | None) -> Polish | None:
    """Return what `_polish_to_json` stored."""
    if not stored:
        return None
    return Polish(
        x=tuple(stored["x"]),
        by_x=tuple(stored["by_x"]),
        y=tuple(stored["y"]),
        by_y=tuple(stored["by_y"]),
        period=stored["period"],
    )


def geometry_to_json(geometry: Geometry) -> Attrs:
    """Return the plane or the sphere that a basis lies on, as JSON."""
    return {
        "spherical": geometry.spherical,
        "centre": geometry.centre,
        "dimensions": geometry.dimensions,
        "stretch": geometry.stretch,
    }


def geometry_from_json(stored: Attrs) -> Geometry:
    """Return the geometry that `geometry_to_json` stored."""
    return Geometry(
        stored["spherical"],
        tuple(stored["centre"]),
        stored["dimensions"],
        stored.get("stretch", 1.0),
    )


def covariance_to_json(covariance: Covariance) -> Attrs:
    """Return a covariance as JSON, but for the full prior's K, which is saved as an array."""
    return {
        "prior": covariance.prior,
        "fine_variance": covariance.fine_variance,
        "variances": covariance.variances,
        "ranges": covariance.ranges,
        "anisotropy": covariance.anisotropy,
        "angles": covariance.angles,
        "rescale": covariance.rescale,
        "pooling": _pooling_to_json(covariance.pooling) if covariance.pooling else None,
        "locality": _locality_to_json(covariance.locality),
        "stages": [_stage_to_json(stage) for stage in covariance.stages],
        "tamed": covariance.tamed,
        "shared_variance": covariance.shared_variance,
    }


def covariance_from_json(stored: Attrs, matrix: Array | None) -> Covariance:
    """Return the covariance that `covariance_to_json` stored, with any full K as ``matrix``."""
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
        tamed=stored.get("tamed", False),
        shared_variance=stored.get("shared_variance", 0.0),
    )


def _stage_to_json(stage: Stage) -> Attrs:
    """Return the parameters of one stage of tiles, as JSON."""
    return {
        "spacing": stage.spacing,
        "shape": stage.shape,  # (2 levels, 4), without units; see `field.covariance`
        "scale": stage.scale,
        "pooling": _pooling_to_json(stage.pooling),
        "fine_variance": stage.fine_variance,
        "held": stage.held,
        "locality": _locality_to_json(stage.locality),
        "in_gaps": stage.in_gaps,
    }


def _stage_from_json(stored: Attrs) -> Stage:
    """Return the stage that `_stage_to_json` stored."""
    return Stage(
        stored["spacing"],
        tuple(map(tuple, stored["shape"])),
        stored["scale"],
        _pooling_from_json(stored["pooling"]),
        stored["fine_variance"],
        stored["held"],
        _locality_from_json(stored["locality"]),
        tuple(stored.get("in_gaps", _IN_GAPS_OF_FORMAT_2)),
    )


def _pooling_to_json(pooling: Pooling) -> Attrs:
    """Return the split of the noise into a cell's share and an observation's own, as JSON."""
    return {"shared": pooling.shared, "own": pooling.independent}


def _pooling_from_json(stored: Attrs) -> Pooling:
    """Return the pooling that `_pooling_to_json` stored."""
    return Pooling(stored["shared"], stored["own"])


def _locality_to_json(locality: Locality | None) -> Attrs | None:
    """Return the parameters of a local variance, if there is one, as JSON."""
    if locality is None:
        return None
    return {"shrinkage": locality.shrinkage, "factor": locality.factor}


def _locality_from_json(stored: Attrs | None) -> Locality | None:
    """Return what `_locality_to_json` stored."""
    return Locality(stored["shrinkage"], stored["factor"]) if stored else None


def put_basis(writer: Writer, basis: BasisFunctions, key: str) -> None:
    """Add a basis to a saved model under this key, with each level's mesh as two arrays.

    The knots are (knot, 3) also on the plane, where z is zero. The triangles are (triangle, 3).
    """
    writer.content[key] = {
        "geometry": geometry_to_json(basis.geometry),
        "levels": [[level.spacing, level.radius, level.reach] for level in basis.levels],
        "bandwidth": basis.bandwidth,
        "normalize": basis.normalize,
        "on_lattices": basis.on_lattices,
        "across": basis.across,  # the widest cell's diagonal with footprint=, and else zero
        "from_data": basis.automatic,
    }
    for number, level in enumerate(basis.levels):
        writer.put(f"{key}/knots_{number}", level.knots)
        writer.put(f"{key}/triangles_{number}", level.triangles)


def get_basis(reader: Reader, key: str) -> BasisFunctions:
    """Return the basis that `put_basis` saved under this key."""
    stored = reader.content[key]
    levels = []
    for number, lengths in enumerate(stored["levels"]):
        knots = reader.get(f"{key}/knots_{number}")
        triangles = reader.get(f"{key}/triangles_{number}")
        levels.append(Level(knots, triangles, *lengths))  # its spacing, radius and reach
    geometry = geometry_from_json(stored["geometry"])
    return BasisFunctions(
        geometry,
        tuple(levels),
        stored["bandwidth"],
        stored["normalize"],
        stored["on_lattices"],
        stored.get("across", 0.0),
        stored.get("from_data", stored.get("automatic", False)),
    )
