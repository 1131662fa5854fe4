"""Saving and loading fits and reductions. docs/format.md describes the layout."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import TypeVar

import numpy as np
import scipy.sparse as sp
import xarray as xr

from xrbk._support import Array, Attrs
from xrbk._version import __version__
from xrbk.basis.functions import BasisFunctions
from xrbk.blocks.graph import compute
from xrbk.blocks.per_slice import PerSlice
from xrbk.blocks.watching import require_files
from xrbk.chain import descriptions
from xrbk.chain.descriptions import get_basis, put_basis
from xrbk.chain.fit import Estimation, Fit
from xrbk.chain.spec import ModelSpec
from xrbk.chain.statistics import Reduction, SliceCounts
from xrbk.estimators.automatic_basis import ChosenBasis
from xrbk.field.cell_means import CellMeans
from xrbk.field.posterior import Posterior
from xrbk.field.sums import Sums
from xrbk.field.transforms import checked_bounds
from xrbk.global_fit.reduce import lazy_sums
from xrbk.global_fit.solve import lazy_posteriors
from xrbk.io.reading.aligning import Slices
from xrbk.io.saved import container
from xrbk.io.saved.container import Reader, Writer
from xrbk.io.saved.sources import get_source, put_source
from xrbk.io.storage.addresses import StoreLike, address
from xrbk.jobs.kinds import KINDS
from xrbk.linalg.pattern import Pattern, add_outer

T = TypeVar("T")
_BYTES_AT_ONCE = 2e8
_COUNTS = ("census/rows", "census/usable", "census/used", "census/fittable")


def save(
    saved: Fit | Reduction, store: StoreLike, overwrite: bool, storage_options: Attrs | None
) -> None:
    reduction = saved.reduction if isinstance(saved, Fit) else saved
    require_files(reduction.files)
    index, count = reduction.basis.index, reduction.slices.count
    posteriors = saved.posteriors.items if isinstance(saved, Fit) else [None] * count
    with container.writing(store, overwrite, storage_options, reduction.origins) as writer:
        _put_description(writer, reduction)
        if isinstance(saved, Fit):
            _put_estimation(writer, saved.estimation)
            for component in saved.components:
                component.save(writer)
            for at, keys in enumerate(saved.rejected):
                writer.put(f"rejected_{at}", keys)
            if reduction.source and any(each.changes_values for each in saved.components):
                # Many small slices' sums and posteriors would be a hundred times their values.
                writer.content["anomalies"] = put_source(
                    writer, "anomalies", reduction.source, range(count)
                )
                writer.content["numbers"] = [{"count": int(n)} for n in reduction.counts.used]
                return
        step = max(int(_BYTES_AT_ONCE / (16 * len(index.pattern.indices))), 1)
        for start in range(0, count, step):
            some = range(start, min(start + step, count))
            done = compute([part[at] for at in some for part in (reduction.sums.items, posteriors)])
            for at, sums, posterior in zip(some, done[::2], done[1::2], strict=True):
                _put_slice(writer, at, sums.complete(index), posterior)


def load(store: StoreLike, storage_options: Attrs | None) -> Fit | Reduction:
    reader = Reader.open(store, storage_options)
    content, basis = reader.content, get_basis(reader, "basis")
    for name in ("pattern/indptr", "pattern/indices"):
        reader.get(name)  # damage there might otherwise show only in a later version
    slices = Slices(
        dict(content["slices"]), reader.labels() if "labels" in reader else xr.Dataset()
    )

    def each_slice(getter: Callable[..., T]) -> PerSlice[T]:
        rows = [(at, reader, basis) for at in range(slices.count)]
        return PerSlice.call("xrbk-load", lambda: getter.__name__ + reader.token, getter, rows)

    how, spec, source = content["basis"], descriptions.spec_from_json(content["subject"]), None
    slices = _as_fitted(slices, spec)
    # With time=, the global levels were fitted to anomalies, which are past the transform.
    terms = replace(spec.terms, transform=None)
    if "anomalies" in content:
        source = get_source(reader, "anomalies", content["anomalies"])
    start = reader.get("start") if "start" in reader else None
    reduction = Reduction(
        spec,
        ChosenBasis(
            basis,
            how["reason"],
            start,
            automatic=how.get("automatic", False),
            repeats=how.get("repeats", False),
        ),
        slices,
        lazy_sums(source, terms, basis) if source else each_slice(_get_sums),
        SliceCounts(*map(reader.get, _COUNTS)),
        (address(reader.store),),
        source=source,
    )
    if "fit" not in content:
        return reduction
    estimation = _get_estimation(reader)
    return Fit(
        reduction,
        estimation,
        lazy_posteriors(reduction, terms, estimation) if source else each_slice(_get_posterior),
        tuple(
            reader.get(f"rejected_{at}") for at in range(slices.count * ("rejected_0" in reader))
        ),
        tuple(load(reader, basis) for key, load in KINDS.items() if key in content),
    )


def _as_fitted(slices: Slices, spec: ModelSpec) -> Slices:
    """Format 2 let undecoded times come back as dates."""
    timing = spec.time
    if not timing or timing.dated or timing.name not in slices.coords.variables:
        return slices
    labels = slices.coords.variables[timing.name].to_base_variable()
    if labels.dtype.kind in "fiu":
        return slices
    numbers = xr.conventions.encode_cf_variable(labels).values
    own = labels.dims, numbers, labels.attrs | {"units": timing.units}
    return Slices(slices.sizes, slices.coords.assign_coords({timing.name: own}))


def _put_description(writer: Writer, reduction: Reduction) -> None:
    basis = reduction.basis
    writer.content |= {
        "written_by": __version__,
        "subject": descriptions.spec_to_json(reduction.spec),
        "slices": list(reduction.slices.sizes.items()),
    }
    put_basis(writer, basis, "basis")
    chosen = reduction.chosen
    writer.content["basis"] |= {
        "reason": chosen.reason, "automatic": chosen.automatic, "repeats": chosen.repeats,
    }  # fmt: skip
    writer.put("pattern/indptr", basis.index.pattern.indptr)
    writer.put("pattern/indices", basis.index.pattern.indices)
    for name, array in zip(_COUNTS, reduction.counts, strict=True):
        writer.put(name, array)
    if reduction.chosen.start is not None:
        writer.put("start", reduction.chosen.start)
    if reduction.slices.coords.variables:
        writer.put_labels(reduction.slices.coords)


def _put_estimation(writer: Writer, estimation: Estimation) -> None:
    for at, covariance in enumerate(estimation.covariances):
        if covariance.matrix is not None:
            writer.put(f"parameters/covariance_{at}", covariance.matrix)
    writer.content["fit"] = {
        "method": estimation.method,
        "estimated": estimation.estimated,
        "parameters": [descriptions.covariance_to_json(each) for each in estimation.covariances],
        "converged": estimation.converged,
        "log_likelihood": estimation.log_likelihood,
        "bounds": estimation.bounds,
    }


def _get_estimation(reader: Reader) -> Estimation:
    stored, covariances = reader.content["fit"], []
    for at, each in enumerate(stored["parameters"]):
        matrix = reader.get(f"parameters/covariance_{at}") if each["prior"] == "full" else None
        covariances.append(descriptions.covariance_from_json(each, matrix))
    return Estimation(
        stored["method"],
        stored["estimated"],
        covariances,
        stored["converged"],
        stored["log_likelihood"],
        checked_bounds(stored.get("bounds")),
    )


def _put_slice(writer: Writer, at: int, sums: Sums, posterior: Posterior | None) -> None:
    numbers = {"count": int(sums.count), "log_variance": float(sums.log_variance)}
    writer.put(f"sums_{at}/gram", sums.gram)
    writer.put(f"sums_{at}/cross", sums.cross)
    writer.put(f"sums_{at}/inner", sums.inner)
    writer.put(f"sums_{at}/shift", sums.shift)
    if sums.cells:
        writer.put(f"sums_{at}/cells", sums.cells.totals)
        writer.put(f"sums_{at}/cells_shift", sums.cells.shift)
    if posterior is not None:
        if len(posterior.local):
            writer.put(f"posterior_{at}/local", posterior.local)
        writer.put(f"posterior_{at}/mean", posterior.mean)
        writer.put(f"posterior_{at}/covariance", posterior.covariance)
        writer.put(f"posterior_{at}/loadings", posterior.loadings)
        writer.put(f"posterior_{at}/shift", posterior.shift)
        numbers |= {
            "scale": float(posterior.scale),
            "fine_variance": float(posterior.fine_variance),
            "log_likelihood": float(posterior.log_likelihood),
            "rescaled": float(posterior.rescaled),
        }
    writer.content.setdefault("numbers", []).append(numbers)


def _get_sums(at: int, reader: Reader, basis: BasisFunctions) -> Sums:
    gram, cross, inner, shift = (
        reader.get(f"sums_{at}/{name}") for name in ("gram", "cross", "inner", "shift")
    )
    numbers, lengths = reader.content["numbers"][at], np.diff(basis.index.pattern.indptr)
    cells = None
    if f"sums_{at}/cells" in reader:
        cells = CellMeans.of(
            basis.index, reader.get(f"sums_{at}/cells"), reader.get(f"sums_{at}/cells_shift")
        )
    return Sums(
        np.arange(basis.rank), lengths, _on_pattern(reader, basis, gram), cross, inner, shift,
        numbers["count"], numbers["log_variance"], cells,
    )  # fmt: skip


def _get_posterior(at: int, reader: Reader, basis: BasisFunctions) -> Posterior | None:
    folder, numbers = f"posterior_{at}", reader.content["numbers"][at]
    if f"{folder}/mean" not in reader:
        return None
    covariance = _on_pattern(reader, basis, reader.get(f"{folder}/covariance"))
    if reader.version == 1:
        with_trend = reader.get(f"{folder}/trend_covariance")
        covariance, loadings = _split_off_trend(basis.index.pattern, covariance, with_trend)
    else:
        loadings = reader.get(f"{folder}/loadings")
    return Posterior(
        reader.get(f"{folder}/mean"), covariance, loadings, reader.get(f"{folder}/shift"),
        numbers["scale"], numbers["fine_variance"], numbers["log_likelihood"], numbers["rescaled"],
        reader.get(f"{folder}/local") if f"{folder}/local" in reader else np.empty(0),
    )  # fmt: skip


def _split_off_trend(pattern: Pattern, covariance: Array, with_trend: Array) -> tuple[Array, Array]:
    """Format 1 holds the knots' whole covariance, and every weight's with the trend's weights."""
    own = with_trend[-with_trend.shape[1] :]
    size = np.sqrt(np.maximum(np.diag(own), 1e-300))
    values, vectors = np.linalg.eigh(own / np.outer(size, size))
    kept = values > 1e-14
    loadings = np.ascontiguousarray(with_trend / size @ (vectors[:, kept] / np.sqrt(values[kept])))
    from_trend = np.zeros(len(covariance))
    add_outer(pattern, from_trend, loadings)
    return covariance - from_trend, loadings


def _on_pattern(reader: Reader, basis: BasisFunctions, values: Array) -> Array:
    """Saved entries in the order of the present pattern, which the format does not fix."""
    pattern = basis.index.pattern
    saved = reader.content["digests"]
    if [saved["pattern/indptr"], saved["pattern/indices"]] == list(map(container.digest, pattern)):
        return values
    stored = Pattern(reader.get("pattern/indptr"), reader.get("pattern/indices"))
    return np.asarray(sp.csr_array(stored.matrix(values))[pattern.rows(), pattern.indices]).ravel()
