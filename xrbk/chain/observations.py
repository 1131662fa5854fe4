"""Finding the variable and its coordinates, and aligning them. No value is read yet."""

from __future__ import annotations

import re
from collections.abc import Hashable, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from xrbk._support import Array, Lazy, cached, one_of, positive, require_memory, warn, whole
from xrbk.basis.functions import bytes_to_fit
from xrbk.blocks.along_time import without_spikes
from xrbk.blocks.source import Source
from xrbk.chain.query import Query
from xrbk.chain.settings import Settings
from xrbk.chain.spec import ModelSpec
from xrbk.field.batch import ERROR, VALUE, WEIGHTS, X, Y
from xrbk.field.covariance import require_match
from xrbk.field.splines import Spline
from xrbk.field.terms import Noise, Terms
from xrbk.field.transforms import TRANSFORMS
from xrbk.io.reading import aligning, units
from xrbk.io.reading.aligning import Slices, Target
from xrbk.io.reading.conventions import without_repeats
from xrbk.io.reading.coordinates import Frame, data_frame
from xrbk.io.reading.edges import edges_of
from xrbk.io.reading.grid import RegularGrid
from xrbk.io.reading.passes import Passes
from xrbk.io.reading.times import Binned, Timing
from xrbk.io.reading.variables import numeric
from xrbk.io.storage.addresses import origins
from xrbk.io.writing import cf


@dataclass(frozen=True, eq=False)
class Observations:
    """The data as arrays that a pass can read."""

    spec: ModelSpec
    data: xr.Dataset
    variables: dict[str, xr.Variable]
    dims: tuple[Hashable, ...]  # spatial
    slices: Slices
    source: Source
    origins: tuple[str, ...]  # the files and stores behind them
    binned: Binned | None = None  # how ``data`` came from a table, with step=
    passes: Passes | None = None  # or from a cube with several slices to a time

    @property
    def terms(self) -> Terms:
        return self.spec.terms

    @cached
    def grid(self) -> RegularGrid | None:
        return RegularGrid.of(self.source)

    @property
    def times(self) -> Array:
        """Those of the slices along ``time=``, as numbers."""
        assert self.spec.time is not None
        return self.spec.time.numbers(self.data[self.spec.time.name].variable)

    @property
    def query(self) -> Query:
        """The data's own places and times, as a target."""
        target = Target(self.data, self.spec.frame, self.dims, self.variables, self.slices, None)
        return Query(self.spec, target, False)

    def with_values(self, values: Lazy) -> Observations:
        return replace(self, source=self.source.plus({VALUE: values}))

    def without_spikes(self) -> Observations:
        """The same data without the values that stand out from their place's other times."""
        assert self.spec.time is not None
        axis, values = self.slices.dims.index(self.spec.time.dim), self.source.arrays[VALUE]
        return self.with_values(without_spikes(values, axis, self.times, len(self.dims)))

    def with_terms(self, **changes: Any) -> Observations:
        return replace(self, spec=replace(self.spec, terms=replace(self.terms, **changes)))

    def with_fine_variance(self, fine_variance: float) -> Observations:
        """The same data with σδ² fixed inside V, where V depends on it."""
        noise = self.terms.noise
        return self.with_terms(noise=replace(noise, held=fine_variance)) if noise.mixed else self

    def at_given(self, settings: Settings) -> Observations:
        """The same data with the σδ² of ``params=``, if there are any."""
        params = settings.params
        return self if params is None else self.with_fine_variance(params.fine_variance)

    def reading_also(self, variables: Mapping[str, xr.Variable]) -> Source:
        return aligning.align(
            self.variables | dict(variables), self.slices, self.dims, self.source.chunks
        )


def read(data: xr.Dataset, var: Hashable, settings: Settings, *also: Hashable) -> Observations:
    """Check the options against the data, without reading values. ``also`` are needed later."""
    params, basis = settings.params, settings.basis
    observations, estimator = _align(data, var, settings, also), settings.estimator
    slices = observations.slices
    if params is None:
        if slices.count > 1 and observations.spec.needs_data(estimator):
            raise ValueError(
                f"method={estimator.method!r} with these options fits a single field. "
                f"Select one position along {slices.dims}, or use method='reml'."
            )
        settings.check_slices(slices.count)
    elif basis is not None:
        noise = observations.with_fine_variance(params.fine_variance).terms.noise
        require_match(params, settings.params_basis, basis, noise)
    elif settings.params_basis is None:
        raise ValueError("These params= name no basis for their levels. Pass basis= too.")
    return observations


def _align(
    data: xr.Dataset, var: Hashable, settings: Settings, also: tuple[Hashable, ...]
) -> Observations:
    inputs = origins(data)
    value = numeric(data, var, "the values to krige", observed=True)
    _refuse_classes(var, data.variables[var])
    _warn_of_directions(var, value)
    geometry = _geometry(settings)
    frame = data_frame(data, var, settings.x, settings.y, geometry)
    data = without_repeats(data, frame)
    spherical = frame.degrees and geometry != "plane"
    terms = _terms(settings, frame)
    weights, error = settings.weights, settings.error or 0.0
    timing = None if settings.time is None else Timing.of(data, settings.time, settings.step)
    binned, needed = None, [var, weights, error, *terms.variables, *also]
    if passes := Passes.of(data, timing, frame) if timing else None:
        data = passes.merged(data, needed)
        value = numeric(data, var, "the values to krige")
    elif timing and timing.step is not None:
        binned = Binned.of(data, timing, (frame.x, frame.y), needed)
        data, value = binned.data, numeric(binned.data, var, "the values to krige")
    elif timing:
        data = data.assign_coords({timing.name: data[timing.name]})
    variables = aligning.coordinates(data, frame, spherical) | {VALUE: value}
    if settings.footprint:
        variables |= _edges(data, frame, variables)
    named = {WEIGHTS: (weights, "weights="), ERROR: (error, "error=")}
    for role, (name, use) in (
        named | {name: (name, "covariates=") for name in terms.variables}
    ).items():
        if isinstance(name, str):
            variables[role] = numeric(data, name, use)
    if ERROR in variables:
        stated = variables[ERROR].attrs.get("units"), value.attrs.get("units")
        variables[ERROR] = units.converted(
            variables[ERROR], *stated, f"error={error!r}", difference=True
        )
    if var in terms.variables:
        raise ValueError(f"{var!r} cannot be a covariate of itself. Leave it out.")
    attrs = {key: str(value.attrs[key]) for key in cf.KEPT if key in value.attrs}
    error = error if isinstance(error, str) else float(error)
    covariate_units = {
        name: str(variables[name].attrs["units"])
        for name in terms.variables
        if "units" in variables[name].attrs
    }
    spec = ModelSpec(
        str(var), attrs, frame, spherical, terms, weights, error, covariate_units, timing
    )
    for role, variable in variables.items():
        if extra := set(variable.dims) - set(value.dims):
            raise ValueError(
                f"{spec.labels.get(role, role)!r} varies along {extra.pop()!r}, and {var!r} does "
                "not. Select one position along that dim first."
            )
    dims = tuple(dim for dim in value.dims if dim in (*variables[X].dims, *variables[Y].dims))
    if timing:
        dims = _besides_time(timing, data, value, dims)
    if not dims or not value.size:
        raise ValueError(
            f"{var!r} has {value.size} values{'' if dims else ', all at one place'}. "
            "Kriging needs at least 3, at different places; check the selection."
        )
    slices = Slices.of(data, [dim for dim in value.dims if dim not in dims])
    if limit := settings.max_rank:
        rank = min(limit, 2 * value.size // slices.count)
        require_memory(bytes_to_fit(rank, 1.25), rank, f"Lower max_rank={limit}.")
    chunks = aligning.chunks_for(
        {dim: data.sizes[dim] for dim in dims}, [value, *variables.values()]
    )
    source = aligning.align(variables, slices, dims, chunks)
    return Observations(spec, data, variables, dims, slices, source, inputs, binned, passes)


def _edges(
    data: xr.Dataset, frame: Frame, places: Mapping[str, xr.Variable]
) -> dict[str, xr.Variable]:
    if (edges := edges_of(data, frame, places)) is None:
        raise ValueError(
            f"footprint='cell' needs a grid, so that each value has a cell: {frame.x!r} and "
            f"{frame.y!r} must each run one way along a dim of its own. Pass the grid's own "
            "axes as x= and y=, or leave footprint= out to take the values as points."
        )
    return edges


def _besides_time(
    timing: Timing, data: xr.Dataset, value: xr.Variable, dims: tuple[Hashable, ...]
) -> tuple[Hashable, ...]:
    """The spatial dims, once the times have been checked."""
    name, times = timing.name, timing.numbers(data[timing.name].variable)
    if dims == (timing.dim,):
        raise ValueError(
            f"Each observation has a {name!r} of its own. Pass step=, such as step='1D', "
            "to sort them into slices."
        )
    if timing.dim not in value.dims or len(times) < 2:
        raise ValueError(
            f"time={name!r} needs values at two times or more, along {timing.dim!r}. "
            "Leave time= out, or use a shorter step=."
        )
    if not np.isfinite(times).all():
        raise ValueError(f"Some values of {name!r} are missing. Drop those slices first.")
    _, first, counts = np.unique(times, return_index=True, return_counts=True)
    if counts.max() > 1:
        raise ValueError(
            f"{name!r} holds {data[name].values[first[counts.argmax()]]} more than once. Pass "
            "step= to pool such slices, or use drop_duplicates()."
        )
    return tuple(dim for dim in dims if dim != timing.dim)


def _refuse_classes(name: Hashable, variable: xr.Variable) -> None:
    """A measurement may carry flags too, but then they lie outside its valid range."""
    attrs = variable.attrs
    if not {"flag_values", "flag_masks", "flag_meanings"} & attrs.keys():
        return
    with suppress(KeyError, TypeError, ValueError):
        low, high = attrs.get(
            "valid_range", (attrs.get("valid_min", -np.inf), attrs.get("valid_max", np.inf))
        )
        codes = np.ravel(attrs["flag_values"]).astype(float)
        if ((codes < low) | (codes > high)).all():
            return
    raise ValueError(
        f"{name!r} holds class codes, by its flag_values or flag_meanings, and a mean of codes is "
        "no class. Fill an indicator of each class with bounds=(0, 1), and take the likeliest. If "
        "the codes only mark bad values, mask those and delete the flag_ attributes."
    )


def _warn_of_directions(name: Hashable, value: xr.Variable) -> None:
    words = (
        f"{name} {value.attrs.get('standard_name', '')} {value.attrs.get('long_name', '')}".lower()
    )
    named = re.search(
        r"direction|azimuth|bearing|aspect|(?<![a-z])(w|wind|wave|m)?_?dir(?![a-z])", words
    )
    if named and (
        units.degrees_per(value.attrs.get("units"))
        or "_direction" in words
        and "units" not in value.attrs
    ):
        warn(
            f"{name!r} is a direction, and kriging takes 359° and 1° for far apart. Krige its "
            "sine and cosine, or the vector's two components, and take arctan2 of the maps."
        )


def _geometry(settings: Settings) -> str | None:
    geometry, basis = settings.geometry, settings.basis
    one_of("geometry", geometry, (None, "plane", "sphere"))
    if (limit := settings.max_rank) is not None:
        whole("max_rank", limit, 30)
    if basis is None:
        fitted_on = settings.params_basis
        return geometry or (fitted_on.geometry.name if fitted_on else None)
    if limit is not None or settings.domain is not None:
        raise ValueError("max_rank= and domain= steer the automatic basis. Pass those or basis=.")
    if geometry not in (None, basis.geometry.name):
        raise ValueError(
            f"geometry={geometry!r}, but the basis is on the {basis.geometry.name}. Build it with "
            "x= and y= for the plane, or with lon= and lat= for the sphere."
        )
    return basis.geometry.name


def _terms(settings: Settings, frame: Frame) -> Terms:
    trend, transform = settings.trend, settings.transform
    one_of("trend", trend, (None, "constant", "linear", "median_polish"))
    one_of("transform", transform, TRANSFORMS)
    covariates = settings.terms
    if not all(isinstance(term, str | Spline) for term in covariates):
        raise TypeError("covariates= takes names of variables and xrbk.Spline terms, not arrays.")
    weights, error = settings.weights, settings.error
    if not isinstance(weights, str | None):
        raise TypeError("weights= takes the name of a variable. Add it with ds.assign().")
    if not isinstance(error, str | None):
        positive("error", error, or_zero=True)
    if error and transform:
        raise ValueError(
            "error= is in the data's units, so it cannot go with transform=. Use transform= with "
            "weights=, or transform the values and their errors yourself."
        )
    mixed = isinstance(error, str) or bool(error and weights)
    noise = Noise(0.0 if isinstance(error, str) else float(error or 0), mixed)
    return Terms(trend, covariates, (frame.x, frame.y), transform, noise)
