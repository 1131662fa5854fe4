"""This module reads covariates that hold classes: categories, text and CF flags.

Booleans need nothing of it, since as numbers they are an indicator already.
"""

from __future__ import annotations

import dask
import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr

from xrbk._support import Array
from xrbk.field.classes import Classes, Label
from xrbk.io.reading.variables import CATEGORICAL, finite, numeric

# Each class is a dense column of the trend. Text with more values is more likely a column of
# names, or of numbers in another notation. Set by judgement.
MOST_CLASSES = 64


def classes_in(data: xr.Dataset, name: str, values: xr.Variable) -> Classes | None:
    """Return the classes that a covariate has where there are ``values``. None means numbers."""
    if name not in data.variables:
        return None
    given = data.variables[name]
    is_categorical = isinstance(given.dtype, pd.CategoricalDtype) or CATEGORICAL in given.attrs
    is_text = not is_categorical and given.dtype.kind in "OUST"
    has_flags = bool({"flag_values", "flag_masks"} & given.attrs.keys())
    if not (is_categorical or is_text or has_flags) or not set(given.dims) <= set(values.dims):
        return None

    is_observed = finite(values).any([dim for dim in values.dims if dim not in given.dims])
    counts = _counts(_labels_of(data, name), is_observed)
    meanings = {label: f"{label:g}" if isinstance(label, float) else label for label in counts}
    if is_text:
        # A column of numbers is text if one word has strayed into it. That is a fault to report.
        numbers = sum(count for label, count in counts.items() if _is_number(label))
        if 2 * numbers > sum(counts.values()) or len(counts) > MOST_CLASSES:
            return None
    elif "flag_values" in given.attrs and not is_categorical:
        declared = _declared_flags(given)
        if not counts.keys() <= declared.keys():
            return None  # it is a measurement, and its flags only mark special values
        meanings = {label: declared[label] for label in counts}
    if len(counts) > MOST_CLASSES:
        raise ValueError(
            f"{name!r} has {len(counts):,} classes, and a covariate can have {MOST_CLASSES}. "
            "Merge the rare ones."
        )
    if not counts:
        raise ValueError(f"{name!r} is missing at every observation. Leave it out of covariates=.")
    return Classes.of(name, meanings)


def codes_of(data: xr.Dataset, classes: Classes, refuse_unseen: bool) -> xr.Variable:
    """Return a covariate as codes. A label that is not among the classes is refused, or is NaN."""
    labels = _labels_of(data, classes.name)
    if isinstance(labels.data, da.Array):
        codes = labels.data.map_blocks(_encode, classes, refuse_unseen, meta=np.empty(0, "f4"))
    else:
        codes = _encode(labels.values, classes, refuse_unseen)
    return xr.Variable(labels.dims, codes)


def holds_classes(data: xr.Dataset, name: str) -> bool:
    """Return whether a variable looks like classes from its type and attributes alone."""
    variable = data.variables[name]
    has_flags = bool({"flag_values", "flag_masks"} & variable.attrs.keys())
    return has_flags or variable.dtype.kind not in "fiu"


def _labels_of(data: xr.Dataset, name: str) -> xr.Variable:
    """Return a covariate as a numpy or dask array, of objects or of numbers with NaN for nodata."""
    if name not in data.variables or data.variables[name].dtype.kind in "fiub":
        return numeric(data, name, "that covariate")
    variable = data.variables[name].to_base_variable()
    if isinstance(variable.dtype, np.dtype):
        return variable
    return xr.Variable(variable.dims, np.asarray(variable.data, object))


def _declared_flags(variable: xr.Variable) -> dict[Label, str]:
    """Return the meaning of each of a variable's CF flag values."""
    stated = variable.attrs["flag_values"]
    if isinstance(stated, str):  # some writers give the list as text
        stated = stated.replace(",", " ").split()
    values = np.ravel(stated).astype(float).tolist()
    meanings = str(variable.attrs.get("flag_meanings", "")).split()
    if len(meanings) != len(values):
        meanings = [f"{value:g}" for value in values]
    return dict(zip(values, meanings, strict=True))


def _distinct(block: Array) -> tuple[Array, list[Label | None]]:
    """Return each value's position among a block's distinct labels, and those labels.

    The last label is None, which stands for the missing values.
    """
    positions, values = pd.factorize(block.ravel())
    labels: list[Label | None] = []
    for value in values.tolist():
        if isinstance(value, bytes):
            value = value.decode()
        is_number = isinstance(value, int | float | np.number)
        labels.append(float(value) if is_number else str(value).strip() or None)
    return positions % (len(labels) + 1), [*labels, None]


def _counts(labels: xr.Variable, is_observed: xr.Variable) -> dict[Label, int]:
    """Return how often each label occurs at an observation. Lazy arrays are read once."""
    mask = is_observed.set_dims(labels.dims).data
    if isinstance(labels.data, da.Array) or isinstance(mask, da.Array):
        axes = tuple(range(labels.ndim))
        as_lazy = da.from_array(labels.data, -1) if labels.chunks is None else labels.data
        _, lazy = da.unify_chunks(as_lazy, axes, da.asarray(mask), axes)
        pairs = zip(*(array.to_delayed().ravel() for array in lazy), strict=True)
        by_block = dask.compute(*(dask.delayed(_count_block)(*pair) for pair in pairs))
    else:
        by_block = (_count_block(labels.values, mask),)
    totals: dict[Label, int] = {}
    for counts in by_block:
        for label, count in counts:
            totals[label] = totals.get(label, 0) + count
    return totals


def _count_block(block: Array, is_observed: Array) -> list[tuple[Label, int]]:
    """Return the labels at a block's observations, each with its count."""
    positions, labels = _distinct(block[is_observed])
    counts = np.bincount(positions, minlength=len(labels)).tolist()
    return [(label, n) for label, n in zip(labels, counts, strict=True) if label is not None]


def _encode(block: Array, classes: Classes, refuse_unseen: bool) -> Array:
    """Return a block of labels as codes. Text may also name a flag by its meaning."""
    code_of: dict[Label | None, float] = {None: np.nan}
    for names in (classes.meanings, classes.labels):
        code_of |= {name: code for code, name in enumerate(names)}
    positions, labels = _distinct(block)
    unseen = [label for label in labels if label not in code_of]
    if unseen and refuse_unseen:
        raise ValueError(
            f"The target's {classes.name!r} has the class {unseen[0]!r}, which no observation of "
            f"the fit had, so its effect is unknown. The fit saw {', '.join(classes.meanings)}. "
            f"Replace it by one of those, or mask it in {classes.name!r} to get NaN there."
        )
    codes = np.array([code_of.get(label, np.nan) for label in labels], np.float32)
    return codes[positions].reshape(block.shape)


def _is_number(label: Label) -> bool:
    """Return whether a label reads as a number, also with a decimal comma."""
    try:
        float(str(label).replace(",", ""))
    except ValueError:
        return False
    return True
