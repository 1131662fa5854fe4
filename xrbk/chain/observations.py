"""This module turns a dataset and a call's options into `Observations`. Every job starts here.

`read` finds the variable and its coordinates, checks the options against them, and aligns the
arrays. It leaves the variable's values unread. Each array is known by its *role*, such as `X` or
`VALUE`, or by its name if it is a covariate.

A *slice* is one field, such as a day or a band. With ``time=``, each must have a time of its own,
and two kinds of data are rearranged for that. A satellite's *pass* that comes as several granules
is merged into one slice, and the rows of a table are *binned* into slices that are ``step=`` wide.
"""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from xrbk._support import Array, Lazy, cached, one_of, positive
from xrbk.blocks.along_time import without_spikes
from xrbk.blocks.keep import keep, require_room_to_keep
from xrbk.blocks.limits import require_arrays_within_limits, require_within_limits
from xrbk.blocks.source import Source
from xrbk.chain.query import Query
from xrbk.chain.refusals import (
    check_basis_options,
    check_times,
    refuse_classes,
    require_memory_for,
    warn_of_directions,
)
from xrbk.chain.settings import Settings
from xrbk.chain.spec import ModelSpec
from xrbk.field.batch import ERROR, VALUE, WEIGHTS, Batch, X, Y
from xrbk.field.classes import Classes
from xrbk.field.covariance import require_match
from xrbk.field.splines import Spline
from xrbk.field.terms import Noise, Terms
from xrbk.field.transforms import TRANSFORMS
from xrbk.io.reading import aligning, units
from xrbk.io.reading.aligning import Slices, Target
from xrbk.io.reading.classes import classes_in, codes_of
from xrbk.io.reading.conventions import without_repeats
from xrbk.io.reading.coordinates import Frame, data_frame
from xrbk.io.reading.edges import edges_of
from xrbk.io.reading.grid import RegularGrid
from xrbk.io.reading.passes import SatellitePasses
from xrbk.io.reading.times import Binned, Timing
from xrbk.io.reading.variables import numeric
from xrbk.io.storage.addresses import origins
from xrbk.io.writing import cf

_MOST_PLACES_KEPT = 100_000  # in a model, for max_distance=. They take 1.6 MB.


@dataclass(frozen=True, eq=False)
class Observations:
    """These are one variable's data, with its coordinates and covariates. They may be lazy."""

    spec: ModelSpec
    data: xr.Dataset  # the dataset, after any rearranging by time
    variables: dict[str, xr.Variable]  # by role, each on its own dims
    dims: tuple[Hashable, ...]  # the spatial dims
    slices: Slices
    source: Source  # the same arrays over (*the slices' dims, *dims)
    origins: tuple[str, ...]  # the files and stores behind them
    binned: Binned | None = None  # how a table's rows were sorted into slices, with step=
    passes: SatellitePasses | None = None  # how a satellite's granules were merged into passes
    padding: Array | int = 0  # for each slice, the rows that only square off a rearranged table

    @property
    def terms(self) -> Terms:
        """The trend, the transform and the noise."""
        return self.spec.terms

    @cached
    def grid(self) -> RegularGrid | None:
        """The evenly spaced grid that the places make, if they make one."""
        return RegularGrid.of(self.source)

    @property
    def times(self) -> Array:
        """The slices' times along ``time=``, as numbers."""
        assert self.spec.time is not None
        return self.spec.time.numbers(self.data[self.spec.time.name].variable)

    @property
    def query(self) -> Query:
        """The query that asks for predictions at the data's own places and times."""
        target = Target(self.data, self.spec.frame, self.dims, self.variables, self.slices, None)
        return Query(self.spec, target, own_times=False)

    def places_if_few(self) -> tuple[Array, ...]:
        """Return each slice's observed places as (n, 2), or none if they are many or lazy."""
        source = self.source
        is_lazy = not all(isinstance(array, np.ndarray) for array in source.arrays.values())
        if is_lazy or source.count * source.cells_per_slice > _MOST_PLACES_KEPT:
            return ()
        batch = Batch({role: np.asarray(array) for role, array in source.arrays.items()})
        places = np.column_stack([batch[X], batch[Y]]).reshape(source.count, -1, 2)
        usable = batch.usable.reshape(source.count, -1)
        return tuple(
            of_slice[is_usable] for of_slice, is_usable in zip(places, usable, strict=True)
        )

    def copied(self, label: str | None) -> Observations:
        """Return the observations read once, so that a model never needs its input again."""
        arrays = self.source.arrays
        lazy = {role: array for role, array in arrays.items() if isinstance(array, da.Array)}
        require_room_to_keep(lazy.values())
        copies = {role: keep(array, label) for role, array in lazy.items()}
        return replace(self, source=self.source.frozen().plus(copies))

    def with_values(self, values: Lazy) -> Observations:
        """Return the same places with other values. Only the ``source`` changes."""
        return replace(self, source=self.source.plus({VALUE: values}))

    def without_spikes(self) -> Observations:
        """Return the same data without the values that stand out from their place's other times."""
        assert self.spec.time is not None
        time_axis = self.slices.dims.index(self.spec.time.dim)
        values = self.source.arrays[VALUE]
        return self.with_values(without_spikes(values, time_axis, self.times, len(self.dims)))

    def with_terms(self, **changes: Any) -> Observations:
        """Return the same data with these fields of their `Terms` replaced."""
        terms = replace(self.terms, **changes)
        return replace(self, spec=replace(self.spec, terms=terms))

    def with_fine_variance(self, fine_variance: float) -> Observations:
        """Return the same data with the fine-scale variance σδ² held at this value.

        That matters only for "mixed" noise, where the data's relative weights depend on σδ².
        """
        return self.with_terms(noise=self.terms.with_fine_variance(fine_variance).noise)

    def with_given_fine_variance(self, settings: Settings) -> Observations:
        """Return the same data with σδ² held at that of ``params=``, if there are any."""
        if settings.params is None:
            return self
        return self.with_fine_variance(settings.params.fine_variance)

    def source_with(self, variables: Mapping[str, xr.Variable]) -> Source:
        """Return a source of the data's variables and these further ones, in the same chunks."""
        return aligning.align(
            self.variables | dict(variables), self.slices, self.dims, self.source.chunks
        )


def read(data: xr.Dataset, var: Hashable, settings: Settings, *also: Hashable) -> Observations:
    """Return the observations of ``var``, and refuse options that do not suit them.

    ``also`` names further variables to keep, if the data are rearranged by time.
    """
    observations = _aligned_observations(data, var, settings, also)
    estimator = settings.estimator
    slices = observations.slices
    params = settings.params
    if params is None:
        if slices.count > 1 and observations.spec.needs_other_sums(estimator):
            raise ValueError(
                f"method={estimator.method!r} with these options fits a single field. "
                f"Select one position along {slices.dims}, or use method='reml'."
            )
        settings.check_slices(slices.count)
    elif settings.basis is not None:
        noise = observations.with_given_fine_variance(settings).terms.noise
        require_match(params, settings.params_basis, settings.basis, noise)
    elif settings.params_basis is None:
        raise ValueError("These params= name no basis for their levels. Pass basis= too.")
    return observations


def _aligned_observations(
    data: xr.Dataset, var: Hashable, settings: Settings, also: tuple[Hashable, ...]
) -> Observations:
    """Find every array that the model reads, and align them over the slices and the places."""
    if var in data.variables:
        require_arrays_within_limits({var: data.variables[var]})
    input_files = origins(data)
    values = numeric(data, var, "the values to krige", observed=True)
    refuse_classes(var, data.variables[var])
    warn_of_directions(var, values)

    check_basis_options(settings)
    geometry = _geometry_name(settings)
    frame = data_frame(data, var, settings.x, settings.y, geometry)
    data = without_repeats(data, frame)
    spherical = frame.degrees and geometry != "plane"
    terms = _terms(settings, frame)

    timing = None
    passes = None
    binned = None
    if settings.time is not None:
        timing = Timing.of(data, settings.time, settings.step)
        needed = [var, settings.weights, _stated_error(settings), *terms.variables, *also]
        data, passes, binned = _one_slice_per_time(data, timing, frame, needed)
        if passes or binned:
            values = numeric(data, var, "the values to krige")

    variables = aligning.coordinates(data, frame, spherical) | {VALUE: values}
    if settings.footprint:
        variables |= _cell_edges(data, frame, variables)
    terms = replace(terms, classes=_classes_of(data, settings, terms, values))
    variables |= _noise_and_covariates(data, settings, terms, values.attrs.get("units"))
    if var in terms.variables:
        raise ValueError(f"{var!r} cannot be a covariate of itself. Leave it out.")
    spec = ModelSpec(
        name=str(var),
        attrs=cf.inherited_attrs(values.attrs),
        frame=frame,
        spherical=spherical,
        terms=terms,
        weights=settings.weights,
        error=_stated_error(settings),
        covariate_units=_stated_units(variables, terms.variables),
        time=timing,
    )

    dims = _spatial_dims(data, var, variables, spec)
    slices = Slices.of(data, [dim for dim in values.dims if dim not in dims])
    if settings.max_rank:
        require_memory_for(settings.max_rank, values.size, slices.count)
    sizes = {dim: data.sizes[dim] for dim in dims}
    chunks = aligning.chunks_for(sizes, [values, *variables.values()])
    source = aligning.align(variables, slices, dims, chunks)
    require_within_limits(repr(var), values.size, source.count * source.chunk_count)
    padding = 0 if binned is None else binned.padding.set_dims(slices.sizes).values.ravel()
    return Observations(
        spec, data, variables, dims, slices, source, input_files, binned, passes, padding
    )


def _one_slice_per_time(
    data: xr.Dataset, timing: Timing, frame: Frame, needed: list[Hashable]
) -> tuple[xr.Dataset, SatellitePasses | None, Binned | None]:
    """Return the data with one slice for each time, and the record of any merging or binning."""
    passes = SatellitePasses.of(data, timing, frame)
    if passes:
        return passes.merged(data, needed), passes, None
    if timing.step is not None:
        binned = Binned.of(data, timing, (frame.x, frame.y), needed)
        return binned.data, None, binned
    return data.assign_coords({timing.name: data[timing.name]}), None, None


def _stated_error(settings: Settings) -> float | str:
    """Return ``error=`` as the name of a variable or as a number, which is zero by default."""
    if isinstance(settings.error, str) and settings.error:
        return settings.error
    return float(settings.error or 0)


def _classes_of(
    data: xr.Dataset, settings: Settings, terms: Terms, values: xr.Variable
) -> tuple[Classes, ...]:
    """Return the classes of each covariate that holds some. A lazy one is read to find them."""
    plain = [name for name in terms.variables if name in terms.covariates]
    needed = list(terms.variables)
    if isinstance(settings.error, str):
        needed.append(settings.error)
    classes = [classes_in(data, name, values, needed, settings.weights) for name in plain]
    return tuple(filter(None, classes))


def _noise_and_covariates(
    data: xr.Dataset, settings: Settings, terms: Terms, value_units: str | None
) -> dict[str, xr.Variable]:
    """Return the variables that the options name. The errors come in the units of the values."""
    variables = {}
    if settings.weights is not None:
        variables[WEIGHTS] = numeric(data, settings.weights, "weights=")
    error = _stated_error(settings)
    if isinstance(error, str):
        variables[ERROR] = numeric(data, error, "error=")
    for name in terms.variables:
        classes = terms.classes_of(name)
        if classes:
            variables[name] = codes_of(data, classes, refuse_unseen=False)
        else:
            variables[name] = numeric(data, name, "covariates=")
    if ERROR in variables:
        error_units = variables[ERROR].attrs.get("units")
        variables[ERROR] = units.converted(
            variables[ERROR], error_units, value_units, f"error={error!r}", difference=True
        )
    return variables


def _stated_units(variables: Mapping[str, xr.Variable], names: list[str]) -> dict[str, str]:
    """Return the units of those of the named variables that state any."""
    return {
        name: str(variables[name].attrs["units"])
        for name in names
        if "units" in variables[name].attrs
    }


def _cell_edges(
    data: xr.Dataset, frame: Frame, places: Mapping[str, xr.Variable]
) -> dict[str, xr.Variable]:
    """Return the edges of the grid's cells, or refuse data that are no grid."""
    edges = edges_of(data, frame, places)
    if edges is None:
        raise ValueError(
            f"footprint='cell' needs a grid, so that each value has a cell: {frame.x!r} and "
            f"{frame.y!r} must each run one way along a dim of its own. Pass the grid's own "
            "axes as x= and y=, or leave footprint= out to take the values as points."
        )
    return edges


def _spatial_dims(
    data: xr.Dataset, var: Hashable, variables: Mapping[str, xr.Variable], spec: ModelSpec
) -> tuple[Hashable, ...]:
    """Return the dims along which the places change within a slice, in the values' own order."""
    values = variables[VALUE]
    for role, variable in variables.items():
        extra_dims = set(variable.dims) - set(values.dims)
        if extra_dims:
            raise ValueError(
                f"{spec.labels.get(role, role)!r} varies along {extra_dims.pop()!r}, and {var!r} "
                "does not. Select one position along that dim first."
            )
    dims = tuple(dim for dim in values.dims if dim in (*variables[X].dims, *variables[Y].dims))
    if spec.time:
        check_times(spec.time, data, values, dims)
        # Places that move have coordinates along time, which still numbers the slices.
        dims = tuple(dim for dim in dims if dim != spec.time.dim)
    if not dims or not values.size:
        raise ValueError(
            f"{var!r} has {values.size} values{'' if dims else ', all at one place'}. "
            "Kriging needs at least 3, at different places; check the selection."
        )
    return dims


def _geometry_name(settings: Settings) -> str | None:
    """Return "plane" or "sphere" as the options imply, or None if the coordinates must decide."""
    if settings.basis is not None:
        return settings.basis.geometry.name
    if settings.geometry is None and settings.params_basis is not None:
        return settings.params_basis.geometry.name
    return settings.geometry


def _terms(settings: Settings, frame: Frame) -> Terms:
    """Check the options for the trend, the transform and the noise, and return them as terms."""
    one_of("trend", settings.trend, (None, "constant", "linear", "median_polish"))
    one_of("transform", settings.transform, TRANSFORMS)
    covariates = settings.covariate_terms
    if not all(isinstance(term, str | Spline) for term in covariates):
        raise TypeError("covariates= takes names of variables and xrbk.Spline terms, not arrays.")
    return Terms(
        settings.trend, covariates, (frame.x, frame.y), settings.transform, _noise(settings)
    )


def _noise(settings: Settings) -> Noise:
    """Check ``weights=`` and ``error=``, and return the noise model σδ² / weights + error²."""
    error = settings.error
    if not isinstance(settings.weights, str | None):
        raise TypeError("weights= takes the name of a variable. Add it with ds.assign().")
    if not isinstance(error, str | None):
        positive("error", error, or_zero=True)
    if error and settings.transform:
        raise ValueError(
            "error= is in the data's units, so it cannot go with transform=. Use transform= with "
            "weights=, or transform the values and their errors yourself."
        )
    # The noise is "mixed" if the ratio of its two parts differs between the observations.
    if isinstance(error, str):
        return Noise(error=0.0, mixed=True)
    return Noise(error=float(error or 0), mixed=bool(error and settings.weights))
