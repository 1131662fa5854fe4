"""This module saves and opens the sums, the parameters and the posteriors of the global levels.

docs/format.md describes the layout. Every key is spelled out, so that no renaming can change it.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import TypeVar

import numpy as np
import scipy.sparse as sp

from xrbk._support import Array, Attrs
from xrbk.basis.functions import BasisFunctions
from xrbk.blocks.graph import compute
from xrbk.blocks.per_slice import PerSlice
from xrbk.chain.descriptions import covariance_from_json, covariance_to_json, get_basis, put_basis
from xrbk.chain.fit import Fit, SliceCounts
from xrbk.chain.spec import ModelSpec
from xrbk.components.global_levels.levels import Estimation, Levels
from xrbk.components.global_levels.reduce import lazy_sums
from xrbk.components.global_levels.solve import lazy_posteriors
from xrbk.components.global_levels.statistics import Reduction
from xrbk.estimators.automatic_basis import ChosenBasis
from xrbk.field.cell_means import CellMeans
from xrbk.field.error_classes import ErrorClass, ErrorClasses
from xrbk.field.far_field import FarField
from xrbk.field.posterior import Posterior
from xrbk.field.sums import Sums
from xrbk.field.transforms import UNBOUNDED
from xrbk.io.reading.aligning import Slices
from xrbk.io.saved.container import Reader, Writer, digest
from xrbk.io.saved.sources import get_source, put_source
from xrbk.io.storage.addresses import address
from xrbk.linalg.pattern import Pattern, add_outer

T = TypeVar("T")
# The slices of a batch are computed and saved in groups of about this size. Set by judgement.
_BYTES_AT_ONCE = 2e8


def put_reduction(writer: Writer, reduction: Reduction) -> None:
    """Save the basis and each slice's sums."""
    _put_chosen_basis(writer, reduction.chosen)
    _put_slices(writer, reduction, PerSlice([None] * reduction.slices.count))
    if reduction.by_error:
        writer.content["by_error"] = [
            _put_error_classes(
                writer, position, reduction.by_error.get([position])[0], reduction.basis
            )
            for position in range(reduction.slices.count)
        ]


def put_levels(writer: Writer, levels: Levels, of_anomalies: bool) -> None:
    """Save the basis, the parameters, and each slice's sums and posterior."""
    reduction = levels.reduction
    _put_chosen_basis(writer, reduction.chosen)
    _put_estimation(writer, levels.estimation)
    if not (of_anomalies and reduction.source):
        _put_slices(writer, reduction, levels.posteriors)
        return
    # A series has many small slices, whose sums and posteriors would be a hundred times as large
    # as their values. So the values are saved, and the rest is made from them when it is needed.
    positions = range(reduction.slices.count)
    writer.content["anomalies"] = put_source(writer, "anomalies", reduction.source, positions)
    writer.content["numbers"] = [{"count": int(count)} for count in reduction.counts.used]


def get_reduction(
    reader: Reader, spec: ModelSpec, slices: Slices, counts: SliceCounts
) -> Reduction:
    """Open the basis and the sums. Those of a batch are read when they are needed."""
    chosen = _get_chosen_basis(reader)
    source = None
    if "anomalies" in reader.content:
        source = get_source(reader, "anomalies", reader.content["anomalies"])
        sums = lazy_sums(source, spec.terms, chosen.basis)
    else:
        sums = _for_each_slice(_get_sums, reader, chosen.basis, slices)
    by_error = None
    if "by_error" in reader.content:
        by_error = _for_each_slice(_get_error_classes, reader, chosen.basis, slices)
    origins = (address(reader.store),)
    return Reduction(spec, chosen, slices, sums, counts, origins, source=source, by_error=by_error)


def get_levels(reader: Reader, fit: Fit) -> Levels:
    """Open the levels of a saved model. The ``fit`` holds the components before them."""
    # Anomalies are past the transform, and have no bounds.
    spec = fit.spec.with_transform(None) if fit.of_anomalies else fit.spec
    bounds = UNBOUNDED if fit.of_anomalies else fit.bounds
    reduction = get_reduction(reader, spec, fit.slices, fit.counts)
    estimation = _get_estimation(reader)._replace(bounds=bounds)
    if reduction.source:
        posteriors = lazy_posteriors(reduction, spec.terms, estimation)
    else:
        posteriors = _for_each_slice(_get_posterior, reader, reduction.basis, fit.slices)
    return Levels(reduction, estimation, posteriors)


def _for_each_slice(
    getter: Callable[..., T], reader: Reader, basis: BasisFunctions, slices: Slices
) -> PerSlice[T]:
    """Return ``getter(position, reader, basis)`` for each slice, lazily if there are several."""
    arguments = [(position, reader, basis) for position in range(slices.count)]
    return PerSlice.call("xrbk-load", lambda: getter.__name__ + reader.token, getter, arguments)


def _put_chosen_basis(writer: Writer, chosen: ChosenBasis) -> None:
    """Save the basis, how it was chosen, and the sparsity pattern of its matrices."""
    put_basis(writer, chosen.basis, "basis")
    writer.content["basis"] |= {
        "reason": chosen.reason,
        "automatic": chosen.automatic,
        "repeats": chosen.repeats,
    }
    writer.put("pattern/indptr", chosen.basis.index.pattern.indptr)
    writer.put("pattern/indices", chosen.basis.index.pattern.indices)
    if chosen.start is not None:
        writer.put("start", chosen.start)


def _get_chosen_basis(reader: Reader) -> ChosenBasis:
    """Open what `_put_chosen_basis` saved."""
    # The pattern is needed only by a version that orders it in another way. Damage shows now.
    reader.get("pattern/indptr")
    reader.get("pattern/indices")
    stored = reader.content["basis"]
    return ChosenBasis(
        get_basis(reader, "basis"),
        stored["reason"],
        reader.get("start") if "start" in reader else None,
        automatic=stored.get("automatic", False),
        repeats=stored.get("repeats", False),
    )


def _put_estimation(writer: Writer, estimation: Estimation) -> None:
    """Save the covariance parameters, and how they were found."""
    for number, covariance in enumerate(estimation.covariances):
        if covariance.matrix is not None:
            writer.put(f"parameters/covariance_{number}", covariance.matrix)
    writer.content["fit"] = {
        "method": estimation.method,
        "estimated": estimation.estimated,
        "parameters": list(map(covariance_to_json, estimation.covariances)),
        "converged": estimation.converged,
        "log_likelihood": estimation.log_likelihood,
    }


def _get_estimation(reader: Reader) -> Estimation:
    """Open what `_put_estimation` saved."""
    stored = reader.content["fit"]
    covariances = []
    for number, parameters in enumerate(stored["parameters"]):
        is_full = parameters["prior"] == "full"
        matrix = reader.get(f"parameters/covariance_{number}") if is_full else None
        covariances.append(covariance_from_json(parameters, matrix))
    return Estimation(
        stored["method"],
        stored["estimated"],
        covariances,
        stored["converged"],
        stored["log_likelihood"],
    )


def _put_slices(
    writer: Writer, reduction: Reduction, posteriors: PerSlice[Posterior | None]
) -> None:
    """Compute and save the slices a few at a time, so that memory stays bounded."""
    index = reduction.basis.index
    # Sums and posterior each have a double for every entry of the pattern.
    group_size = max(int(_BYTES_AT_ONCE / (16 * len(index.pattern.indices))), 1)
    for start in range(0, reduction.slices.count, group_size):
        group = range(start, min(start + group_size, reduction.slices.count))
        # In one computation, since a lazy posterior is made from its slice's lazy sums.
        computed = compute(
            [part.items[at] for at in group for part in (reduction.sums, posteriors)]
        )
        for position, sums, posterior in zip(group, computed[::2], computed[1::2], strict=True):
            _put_slice(writer, position, sums.complete(index), posterior)


def _put_sums(writer: Writer, folder: str, sums: Sums) -> dict[str, object]:
    """Save sums that have a row for every knot, and return their numbers for the description."""
    numbers: dict[str, object] = {
        "count": int(sums.count),
        "log_variance": float(sums.log_variance),
    }
    writer.put(f"{folder}/gram", sums.gram)
    writer.put(f"{folder}/cross", sums.cross)
    writer.put(f"{folder}/inner", sums.inner)
    writer.put(f"{folder}/shift", sums.shift)
    if sums.cells:
        writer.put(f"{folder}/cells", sums.cells.totals)
        writer.put(f"{folder}/cells_shift", sums.cells.shift)
    return numbers


def _put_error_classes(
    writer: Writer, position: int, classes: ErrorClasses, basis: BasisFunctions
) -> list[Attrs]:
    """Save one slice's sums by class of error, and return the description of each class."""
    descriptions: list[Attrs] = []
    for number, (exponent, members) in enumerate(classes.by_exponent.items()):
        numbers = _put_sums(writer, f"sums_{position}_{number}", members.sums.complete(basis.index))
        descriptions.append(numbers | {"exponent": exponent, "total_ratio": members.total_ratio})
    return descriptions


def _get_error_classes(position: int, reader: Reader, basis: BasisFunctions) -> ErrorClasses:
    """Read one slice's sums by class of error."""
    classes = {}
    for number, stored in enumerate(reader.content["by_error"][position]):
        sums = _sums_in(f"sums_{position}_{number}", stored, reader, basis)
        classes[stored["exponent"]] = ErrorClass(sums, stored["total_ratio"])
    return ErrorClasses(classes)


def _put_slice(writer: Writer, position: int, sums: Sums, posterior: Posterior | None) -> None:
    """Save one slice's sums, and its posterior if it has one."""
    numbers = _put_sums(writer, f"sums_{position}", sums)
    if posterior is not None:
        folder = f"posterior_{position}"
        if len(posterior.local_factor):
            writer.put(f"{folder}/local", posterior.local_factor)
        writer.put(f"{folder}/mean", posterior.mean)
        writer.put(f"{folder}/covariance", posterior.covariance)
        writer.put(f"{folder}/loadings", posterior.loadings)
        writer.put(f"{folder}/shift", posterior.shift)
        numbers |= {
            "scale": float(posterior.scale),
            "fine_variance": float(posterior.fine_variance),
            "log_likelihood": float(posterior.log_likelihood),
            "rescaled": float(posterior.rescaled),
        }
        if posterior.far:
            writer.put(f"{folder}/doubt", posterior.far.doubt)
            writer.put(f"{folder}/tame_mean", posterior.far.mean)
            numbers["far"] = {
                "lowest": posterior.far.lowest,
                "highest": posterior.far.highest,
                "least_variance": float(posterior.far.least_variance),
                "most_variance": float(posterior.far.most_variance),
                "intercept_variance": float(posterior.far.intercept_variance),
            }
    writer.content.setdefault("numbers", []).append(numbers)


def _get_sums(position: int, reader: Reader, basis: BasisFunctions) -> Sums:
    """Read one slice's sums."""
    return _sums_in(f"sums_{position}", reader.content["numbers"][position], reader, basis)


def _sums_in(folder: str, numbers: Attrs, reader: Reader, basis: BasisFunctions) -> Sums:
    """Read what `_put_sums` saved."""
    cells = None
    if f"{folder}/cells" in reader:
        totals = reader.get(f"{folder}/cells")
        cells = CellMeans.of(basis.index, totals, reader.get(f"{folder}/cells_shift"))
    return Sums(
        np.arange(basis.rank),
        np.diff(basis.index.pattern.indptr),
        _on_present_pattern(reader, basis, reader.get(f"{folder}/gram")),
        reader.get(f"{folder}/cross"),
        reader.get(f"{folder}/inner"),
        reader.get(f"{folder}/shift"),
        numbers["count"],
        numbers["log_variance"],
        cells,
    )


def _get_posterior(position: int, reader: Reader, basis: BasisFunctions) -> Posterior | None:
    """Read one slice's posterior, or return None if the slice was not fitted."""
    folder = f"posterior_{position}"
    if f"{folder}/mean" not in reader:
        return None
    numbers = reader.content["numbers"][position]
    covariance = _on_present_pattern(reader, basis, reader.get(f"{folder}/covariance"))
    if reader.version == 1:
        with_trend = reader.get(f"{folder}/trend_covariance")
        covariance, loadings = _split_off_trend(basis.index.pattern, covariance, with_trend)
    else:
        loadings = reader.get(f"{folder}/loadings")
    far = None
    if "far" in numbers:
        far = FarField(
            reader.get(f"{folder}/doubt"),
            reader.get(f"{folder}/tame_mean"),
            numbers["far"]["lowest"],
            numbers["far"]["highest"],
            numbers["far"]["least_variance"],
            numbers["far"]["most_variance"],
            numbers["far"]["intercept_variance"],
        )
    return Posterior(
        reader.get(f"{folder}/mean"),
        covariance,
        loadings,
        reader.get(f"{folder}/shift"),
        numbers["scale"],
        numbers["fine_variance"],
        numbers["log_likelihood"],
        numbers["rescaled"],
        reader.get(f"{folder}/local") if f"{folder}/local" in reader else np.empty(0),
        far,
    )


def _split_off_trend(pattern: Pattern, covariance: Array, with_trend: Array) -> tuple[Array, Array]:
    """Return the knots' covariance given the trend, and the loadings, from format 1's arrays.

    Format 1 holds the knots' whole covariance C, and B, that of every weight with the trend's
    weights. The last rows of B are the trend's own covariance T. The loadings are L = B T^(-1/2),
    and the covariance given the trend is C - LL'.
    """
    trend_covariance = with_trend[-with_trend.shape[1] :]
    # T is scaled to a correlation matrix, since covariates differ in size by many powers of ten.
    deviation = np.sqrt(np.maximum(np.diag(trend_covariance), 1e-300))
    eigenvalues, eigenvectors = np.linalg.eigh(trend_covariance / np.outer(deviation, deviation))
    kept = eigenvalues > 1e-14
    inverse_root = eigenvectors[:, kept] / np.sqrt(eigenvalues[kept])
    loadings = np.ascontiguousarray(with_trend / deviation @ inverse_root)
    from_trend = np.zeros(len(covariance))
    add_outer(pattern, from_trend, loadings)
    return covariance - from_trend, loadings


def _on_present_pattern(reader: Reader, basis: BasisFunctions, entries: Array) -> Array:
    """Return a saved matrix's entries in this version's order, which the format does not fix."""
    pattern = basis.index.pattern
    digests = reader.content["digests"]
    saved_digests = [digests["pattern/indptr"], digests["pattern/indices"]]
    if saved_digests == [digest(pattern.indptr), digest(pattern.indices)]:
        return entries
    saved_pattern = Pattern(reader.get("pattern/indptr"), reader.get("pattern/indices"))
    matrix = sp.csr_array(saved_pattern.matrix(entries))
    return np.asarray(matrix[pattern.rows(), pattern.indices]).ravel()
