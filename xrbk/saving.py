"""Saving and loading models and statistics. docs/format.md describes the layout."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import asdict
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp
import xarray as xr

from xrbk._support import Array
from xrbk._version import __version__
from xrbk.basis.basis import Basis
from xrbk.basis.geometry import Geometry
from xrbk.basis.levels import Level
from xrbk.blocks.graph import Graph, compute
from xrbk.inference.parameters import Parameters
from xrbk.inference.planning import Plan
from xrbk.inference.posterior import Posterior
from xrbk.inference.splines import Spline
from xrbk.inference.sums import Sums
from xrbk.inference.terms import Noise, Polish, Terms
from xrbk.io import records, stores
from xrbk.io.coordinates import Frame
from xrbk.io.reading import Slices
from xrbk.io.records import Reader, Writer
from xrbk.linalg.pattern import Pattern
from xrbk.model import Model, Outcome
from xrbk.problem import Subject
from xrbk.statistics import Census, Statistics

_BYTES_AT_ONCE = 2e8
_POSTERIOR_ARRAYS = ("mean", "covariance", "trend_covariance", "shift")
_POSTERIOR_NUMBERS = ("scale", "fine_variance", "log_likelihood", "rescaled")


def save(saved: Model | Statistics, store: Any, overwrite: bool, storage_options: Any) -> None:
    statistics = saved._statistics if isinstance(saved, Model) else saved
    index, count = statistics.basis._index, statistics._slices.count
    with records.writing(store, overwrite, storage_options, statistics._origins) as writer:
        _put_description(writer, statistics)
        posteriors = saved._posteriors if isinstance(saved, Model) else [None] * count
        if isinstance(saved, Model):
            _put_outcome(writer, saved._outcome)
        step = max(int(_BYTES_AT_ONCE / (16 * len(index.pattern.indices))), 1)
        for start in range(0, count, step):
            done = compute(
                [*statistics._sums[start : start + step], *posteriors[start : start + step]]
            )
            half = len(done) // 2
            for at, (sums, posterior) in enumerate(
                zip(done[:half], done[half:], strict=True), start
            ):
                _put_slice(writer, at, sums.complete(index), posterior)


def load(store: Any, *, storage_options: Mapping[str, Any] | None = None) -> Any:
    """Open a saved `Model` or `Statistics`. Nothing in the store is ever run as code.

    The slices of a batch are read when they are needed.

    Parameters
    ----------
    store : path, URL or Zarr store
    storage_options : dict, optional
        For fsspec, with a URL.
    """
    reader = Reader.open(store, storage_options)
    content, basis = reader.content, _get_basis(reader)
    sizes = dict(content["slices"])
    for name in Pattern._fields:
        reader.get(f"pattern/{name}")  # damage there might otherwise show only in a later version
    slices = Slices(sizes, reader.labels() if "labels" in reader else xr.Dataset())
    token = reader.token if slices.count > 1 else None

    def each_slice(getter: Any) -> list[Any]:
        if token is None:
            return [getter(0, reader, basis)]
        graph = Graph(f"{getter.__name__}-{token}")
        shared = graph.share(reader), graph.share(basis)
        return graph.delayed(
            [graph.add("xrbk-load", partial(getter, at), *shared) for at in range(slices.count)]
        )

    start = reader.get("start") if "start" in reader else None
    statistics = Statistics(
        _subject(content["subject"]),
        Plan(basis, start, None, content["basis"]["reason"], False),
        slices,
        each_slice(_get_sums),
        Census(*(reader.get(f"census/{name}") for name in Census._fields)),
        (stores.address(reader.store),),
        token and f"statistics-{token}",
    )
    if "fit" not in content:
        return statistics
    return Model(statistics, _get_outcome(reader, basis), each_slice(_get_posterior), token)


def _put_description(writer: Writer, statistics: Statistics) -> None:
    basis = statistics.basis
    writer.content |= {
        "written_by": __version__,
        "subject": asdict(statistics._subject),
        "slices": list(statistics._slices.sizes.items()),
        "basis": {
            "geometry": asdict(basis._geometry),
            "levels": [[level.spacing, level.radius, level.reach] for level in basis._levels],
            "bandwidth": basis.bandwidth,
            "normalize": basis.normalize,
            "on_lattices": basis._on_lattices,
            "reason": statistics._plan.reason,
        },
    }
    for at, level in enumerate(basis._levels):
        writer.put(f"basis/knots_{at}", level.knots)
        writer.put(f"basis/triangles_{at}", level.triangles)
    for name, array in basis._index.pattern._asdict().items():
        writer.put(f"pattern/{name}", array)
    for name, array in statistics._census._asdict().items():
        writer.put(f"census/{name}", array)
    if statistics._plan.start is not None:
        writer.put("start", statistics._plan.start)
    if statistics._slices.coords.variables:
        writer.put_labels(statistics._slices.coords)


def _get_basis(reader: Reader) -> Basis:
    stored = reader.content["basis"]
    levels = tuple(
        Level(reader.get(f"basis/knots_{at}"), reader.get(f"basis/triangles_{at}"), *sizes)
        for at, sizes in enumerate(stored["levels"])
    )
    geometry = Geometry(**_tupled(stored["geometry"]))
    return Basis(geometry, levels, stored["bandwidth"], stored["normalize"], stored["on_lattices"])


def _tupled(stored: Mapping[str, Any]) -> dict[str, Any]:
    return {
        key: tuple(value) if isinstance(value, list) else value for key, value in stored.items()
    }


def _subject(stored: dict[str, Any]) -> Subject:
    terms = _tupled(stored["terms"])
    terms |= {
        "covariates": tuple(t if isinstance(t, str) else Spline(**t) for t in terms["covariates"]),
        "noise": Noise(**terms["noise"]),
        "polish": terms["polish"] and Polish(**_tupled(terms["polish"])),
    }
    parts: dict[str, Any] = {"frame": Frame(**stored["frame"]), "terms": Terms(**terms)}
    return Subject(**stored | parts)


def _put_outcome(writer: Writer, outcome: Outcome) -> None:
    listed = []
    for at, parameters in enumerate(outcome.parameters):
        listed.append(
            {k: v for k, v in vars(parameters).items() if k not in ("basis", "covariance")}
        )
        if parameters.covariance is not None:
            writer.put(f"parameters/covariance_{at}", parameters.covariance)
    writer.content["fit"] = outcome._asdict() | {"parameters": listed}


def _get_outcome(reader: Reader, basis: Basis) -> Outcome:
    parameters = []
    for at, stored in enumerate(reader.content["fit"]["parameters"]):
        covariance = (
            reader.get(f"parameters/covariance_{at}") if stored["prior"] == "full" else None
        )
        parameters.append(Parameters(**stored, covariance=covariance, basis=basis))
    return Outcome(**reader.content["fit"] | {"parameters": parameters})


def _put_slice(writer: Writer, at: int, sums: Sums, posterior: Posterior | None) -> None:
    numbers = {"count": int(sums.count), "log_variance": float(sums.log_variance)}
    for name in ("gram", "cross", "inner", "shift"):
        writer.put(f"sums_{at}/{name}", getattr(sums, name))
    if posterior is not None:
        numbers |= {name: float(getattr(posterior, name)) for name in _POSTERIOR_NUMBERS}
        for name in _POSTERIOR_ARRAYS:
            writer.put(f"posterior_{at}/{name}", getattr(posterior, name))
    writer.content.setdefault("numbers", []).append(numbers)


def _get_sums(at: int, reader: Reader, basis: Basis) -> Sums:
    gram, cross, inner, shift = (
        reader.get(f"sums_{at}/{name}") for name in ("gram", "cross", "inner", "shift")
    )
    numbers, lengths = reader.content["numbers"][at], np.diff(basis._index.pattern.indptr)
    return Sums(
        np.arange(basis.rank), lengths, _on_pattern(reader, basis, gram), cross, inner, shift,
        numbers["count"], numbers["log_variance"],
    )  # fmt: skip


def _get_posterior(at: int, reader: Reader, basis: Basis) -> Posterior | None:
    if f"posterior_{at}/mean" not in reader:
        return None
    parts: dict[str, Any] = {
        name: reader.get(f"posterior_{at}/{name}") for name in _POSTERIOR_ARRAYS
    }
    parts["covariance"] = _on_pattern(reader, basis, parts["covariance"])
    return Posterior(
        **parts, **{name: reader.content["numbers"][at][name] for name in _POSTERIOR_NUMBERS}
    )


def _on_pattern(reader: Reader, basis: Basis, values: Array) -> Array:
    """Saved entries in the order of the present pattern, which the format does not fix."""
    pattern = basis._index.pattern
    saved = reader.content["digests"]
    if all(
        saved[f"pattern/{name}"] == records.digest(part) for name, part in pattern._asdict().items()
    ):
        return values
    stored = Pattern(reader.get("pattern/indptr"), reader.get("pattern/indices"))
    return np.asarray(sp.csr_array(stored.matrix(values))[pattern.rows(), pattern.indices]).ravel()
