"""This module reads covariates that hold classes: categories, text and CF flags.

Booleans need nothing of it, since as numbers they are an indicator already. A *label* is a
class as the data hold it, a number or a text, and its *meaning* is its name in words. See
`field.classes` for the *codes* that labels are turned into.
"""

from __future__ import annotations

import re
from collections.abc import Sequence
from functools import partial

import dask
import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr

from xrbk._support import Array, warn
from xrbk.field.classes import Classes, Label, in_words
from xrbk.io.reading.variables import CATEGORICAL, finite, numeric

# Each class is a dense column of the trend. Text with more values is more likely a column of
# names, or of numbers in another notation. Set by judgement.
MOST_CLASSES = 64


def classes_in(
    data: xr.Dataset, name: str, values: xr.Variable, needed: Sequence[str], weights: str | None
) -> Classes | None:
    """Return the classes that a covariate has at the usable observations. None means numbers.

    An observation is usable if it has a value, all the ``needed`` variables, and any weight.
    """
    if name not in data.variables:
        return None
    given = data.variables[name]
    is_categorical = isinstance(given.dtype, pd.CategoricalDtype) or CATEGORICAL in given.attrs
    is_text = not is_categorical and given.dtype.kind in "OUST"
    may_be_classes = is_categorical or is_text or _has_flags(given)
    if not may_be_classes or not set(given.dims) <= set(values.dims):
        return None

    is_usable = _usable(data, values, [other for other in needed if other != name], weights)
    is_observed = is_usable.any([dim for dim in is_usable.dims if dim not in given.dims])
    counts = _counts(_labels_of(data, name), is_observed)
    meanings = {label: in_words(label) for label in counts}
    if is_text and not _holds_booleans(given):
        # A column of numbers is text if one word has strayed into it. The reading of numbers
        # that follows reports that.
        numbers = sum(count for label, count in counts.items() if _is_number(label))
        if 2 * numbers > sum(counts.values()) or len(counts) > MOST_CLASSES:
            return None
    elif "flag_values" in given.attrs and not is_categorical:
        declared = _declared_flags(given)
        if not counts.keys() <= declared.keys():
            _warn_if_mostly_flags(name, counts, declared)
            return None  # it is a measurement, and its flags only mark special values
        meanings = {label: declared[label] for label in counts}
    if len(counts) > MOST_CLASSES:
        raise ValueError(
            f"{name!r} has {len(counts):,} classes, and a covariate can have {MOST_CLASSES}. "
            "Merge the rare ones."
        )
    if not counts:
        raise ValueError(
            f"{name!r} is missing at every observation, or none of those is usable. Check the "
            "values and the other covariates, or leave it out of covariates=."
        )
    return Classes.of(name, meanings)


def codes_of(data: xr.Dataset, classes: Classes, refuse_unseen: bool) -> xr.Variable:
    """Return a covariate as codes. A label that is not among the classes is refused, or is NaN."""
    labels = _labels_of(data, classes.name)
    declared = _declared_flags(data.variables[classes.name])
    encode = partial(_encode, classes=classes, declared=declared, refuse_unseen=refuse_unseen)
    if isinstance(labels.data, da.Array):
        codes = labels.data.map_blocks(encode, meta=np.empty(0, "f4"))
    else:
        codes = encode(labels.values)
    return xr.Variable(labels.dims, codes)


def missing_outside(data: xr.Dataset, name: str, mask: xr.Variable) -> xr.Variable:
    """Return a covariate's labels, made missing at the places that a mask wholly leaves out."""
    labels = _labels_of(data, name)
    if labels.dtype.kind not in "fiub":
        labels = labels.astype(object)
    masked = labels.where(mask.any([dim for dim in mask.dims if dim not in labels.dims]))
    # The labels are unpacked by now, so only what gives their meaning and their CRS still holds.
    stated = data.variables[name].encoding | data.variables[name].attrs
    kept = ("flag_values", "flag_meanings", "grid_mapping", "crs")
    masked.attrs = {key: stated[key] for key in kept if key in stated}
    return masked


def holds_classes(data: xr.Dataset, name: str) -> bool:
    """Return whether a variable looks like classes from its type and attributes alone."""
    variable = data.variables[name]
    if variable.dtype.kind not in "fiu":
        return True
    # A single flag, such as one for the sea in a terrain model, only marks a special value.
    return "flag_masks" in variable.attrs or len(_declared_flags(variable)) > 1


def _has_flags(variable: xr.Variable) -> bool:
    """Return whether a variable has the attributes of CF flags."""
    return "flag_values" in variable.attrs or "flag_masks" in variable.attrs


def _holds_booleans(variable: xr.Variable) -> bool:
    """Return whether objects in memory are booleans, as pandas reads them if some are missing."""
    if variable.chunks is not None:
        return False
    return pd.api.types.infer_dtype(variable.values.ravel(), skipna=True) == "boolean"


def _usable(
    data: xr.Dataset, values: xr.Variable, needed: Sequence[str], weights: str | None
) -> xr.Variable:
    """Return the mask of the observations that lack nothing, and whose weight is not zero."""
    is_usable = finite(values)
    for name in (*needed, weights):
        if not isinstance(name, str) or name not in data.variables:
            continue  # it is not given, or the reading that follows reports it
        variable = _labels_of(data, name)
        is_usable = is_usable & variable.notnull()
        if name == weights:
            is_usable = is_usable & (variable != 0)
    return is_usable


def _warn_if_mostly_flags(name: str, counts: dict[Label, int], declared: dict[Label, str]) -> None:
    """Warn if what is taken for a measurement looks like flags with a stray code among them."""
    flag_counts = [count for label, count in counts.items() if label in declared]
    if len(flag_counts) > 1 and 2 * sum(flag_counts) > sum(counts.values()):
        stray = next(label for label in counts if label not in declared)
        warn(
            f"{name!r} has the value {in_words(stray)}, which is not among its flag_values, so it "
            "is taken as numbers and not as classes. Mask that value, or add it to flag_values."
        )


def _labels_of(data: xr.Dataset, name: str) -> xr.Variable:
    """Return a covariate as a numpy or dask array, of objects or of numbers with NaN for nodata."""
    if name not in data.variables or data.variables[name].dtype.kind in "fiub":
        return numeric(data, name, "that covariate")
    variable = data.variables[name].to_base_variable()
    if isinstance(variable.dtype, np.dtype):
        return variable
    return xr.Variable(variable.dims, np.asarray(variable.data, object))


def _declared_flags(variable: xr.Variable) -> dict[Label, str]:
    """Return the meaning of each of a variable's CF flag values, if it has any."""
    stated = variable.attrs.get("flag_values", ())
    if isinstance(stated, str):  # some writers give the list as text, such as "0b, 1b"
        stated = re.findall(r"-?\d+(?:\.\d+)?", stated)
    values = np.ravel(stated).astype(float).tolist()
    words = variable.attrs.get("flag_meanings", "")
    meanings = words.split() if isinstance(words, str) else np.ravel(words).astype(str).tolist()
    if len(meanings) != len(values):
        meanings = [in_words(value) for value in values]
    # The trend's columns are told apart by their meanings, and "spare" may stand for several.
    meanings = [
        meaning if meanings.count(meaning) == 1 else f"{meaning} {in_words(value)}"
        for value, meaning in zip(values, meanings, strict=True)
    ]
    return dict(zip(values, meanings, strict=True))


def _distinct(block: Array) -> tuple[Array, list[Label | None]]:
    """Return each value's position among a block's distinct labels, and those labels.

    The last label is None, which stands for the missing values.
    """
    positions, values = pd.factorize(block.ravel())
    labels: list[Label | None] = []
    for value in values.tolist():
        if isinstance(value, bytes):
            value = value.decode(errors="backslashreplace")
        is_number = isinstance(value, int | float | np.number | np.bool_)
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


def _code_by_label(classes: Classes, declared: dict[Label, str]) -> dict[Label | None, float]:
    """Return the code of every label that names a class, in a variable with these flags.

    Text may name a flag by its meaning. Flags go by their meanings too where the classes have
    those, since another product may number the same classes differently.
    """
    code_of_meaning = {meaning: code for code, meaning in enumerate(classes.meanings)}
    code_of: dict[Label | None, float] = {None: np.nan}
    for code, (label, meaning) in enumerate(zip(classes.labels, classes.meanings, strict=True)):
        code_of[meaning] = code
        if meaning not in declared.values():
            code_of[label] = code
    for label, meaning in declared.items():
        if meaning in code_of_meaning:
            code_of[label] = code_of_meaning[meaning]
    return code_of


def _encode(
    block: Array, classes: Classes, declared: dict[Label, str], refuse_unseen: bool
) -> Array:
    """Return a block of labels as codes. ``declared`` has the meanings of any flags in it."""
    code_of = _code_by_label(classes, declared)
    positions, labels = _distinct(block)
    unseen = [
        declared.get(label, label) for label in labels if label is not None and label not in code_of
    ]
    if unseen and refuse_unseen:
        raise ValueError(
            f"The target's {classes.name!r} has the class {unseen[0]!r}, which no observation of "
            f"the fit had, so its effect is unknown. The fit saw {', '.join(classes.meanings)}. "
            f"Replace it by one of those, or mask it in {classes.name!r} or by where= to get NaN "
            "there."
        )
    codes = np.array([code_of.get(label, np.nan) for label in labels], np.float32)
    return codes[positions].reshape(block.shape)


def _is_number(label: Label) -> bool:
    """Return whether a label reads as a number, also with a comma in it."""
    try:
        float(str(label).replace(",", ""))
    except ValueError:
        return False
    return True
