"""This module holds `Statistics` and `Model`, the two objects that users keep, and `load`.

Each is a thin handle on a private record, a `Reduction` or a `Fit`, and its methods call the jobs
in `xrbk.jobs`. They share a file because each gives the other.
"""

from __future__ import annotations

import pickle
from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Unpack

import numpy as np
import xarray as xr
from dask.base import tokenize
from numpy.typing import ArrayLike, DTypeLike

from xrbk._support import Attrs
from xrbk.blocks.holding import pickled
from xrbk.chain.fit import Fit
from xrbk.components.global_levels import Levels, Reduction, levels_of
from xrbk.components.global_levels.adding import added
from xrbk.components.grid import GridReduction, grid_of
from xrbk.field.covariance import Covariance
from xrbk.field.splines import Spline
from xrbk.io.reading.aligning import Slices
from xrbk.io.storage.addresses import StoreLike, origins
from xrbk.io.writing.chunks import merged_chunks
from xrbk.io.writing.maps import StoreOptions, write_map
from xrbk.jobs import formats, tables
from xrbk.jobs.average import average
from xrbk.jobs.labels import as_columns_of, with_scalar
from xrbk.jobs.plan import fit_statistics
from xrbk.jobs.predict import predict, request_for
from xrbk.jobs.reach import Reach
from xrbk.jobs.residuals import residuals
from xrbk.jobs.simulate import simulate
from xrbk.jobs.time_targets import TargetLike, target_of_model
from xrbk.jobs.variogram import variogram
from xrbk.public import reprs
from xrbk.public.basis import Basis
from xrbk.public.options import (
    FitOptions,
    PredictOptions,
    ReachOptions,
    WriteOptions,
    options_among,
    refuse_unknown,
    settings_of,
)
from xrbk.public.parameters import Parameters, parameters_of, parameters_of_grid
from xrbk.public.plots import plot_model, plot_variogram_alone

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class Statistics:
    """Statistics are all that a fit needs of the data, in a size per slice that the basis bounds.

    They come from ``ds.rbk.reduce`` or `load`. Statistics over the same basis and terms add,
    with ``+`` or ``sum``, to those of all their data together.

    The sums of a single field are in memory. Those of several slices are made from the input again
    whenever they are needed. Statistics from `save` and `load` need no input.

    Below, S is the basis matrix, and y holds the values after any transform or median polish. V is
    diag(1 / weights); where ``error=`` varies or comes with weights it is
    fine_variance / weights + error².
    """

    _reduction: Reduction | GridReduction

    @property
    def basis(self) -> Basis:
        """The basis of the sums."""
        if isinstance(self._reduction, GridReduction):
            raise ValueError(
                "The knots of these sums are a grid's nodes, whose places are the coordinates of "
                "moment. To reduce more data on them, pass the same domain= and detail='pyramid'."
            )
        return Basis(self._reduction.basis)

    @property
    def n(self) -> int:
        """The number of observations used, over all slices."""
        return self._reduction.used

    @property
    def dropped(self) -> int:
        """The number of values that were missing, invalid or outside the basis."""
        return self._reduction.dropped

    @property
    def counts(self) -> xr.DataArray:
        """The number of observations used in each slice."""
        return self._reduction.slices.label(self._reduction.counts.used.copy())

    @property
    def gram(self) -> xr.DataArray:
        """S'V⁻¹S over (knot, other_knot), as a ``sparse.COO``. A grid model's is lazy."""
        return tables.gram(self._reduction)

    @property
    def moment(self) -> xr.DataArray:
        """S'V⁻¹y over knot."""
        return tables.moment(self._reduction)

    def fit(self, *, progress: bool = False, **options: Unpack[FitOptions]) -> Model:
        """Fit a model from the sums alone. Takes the fit options of ``ds.rbk.fit``.

        A single field's data are not read again. With several slices, those that it needs are.
        It adds no tiles, and no history of single places, so it can be coarser than ``ds.rbk.fit``.
        """
        refuse_unknown(options, FitOptions)
        return Model(fit_statistics(self._reduction, settings_of(options, progress)))

    def save(
        self,
        store: StoreLike,
        *,
        overwrite: bool = False,
        storage_options: Attrs | None = None,
    ) -> None:
        """Save to a Zarr group that `load` opens, in this version and every later one."""
        formats.save(self._reduction, store, overwrite, storage_options)

    def __add__(self, other: Statistics) -> Statistics:
        """Return the statistics of both sets of data together."""
        if not isinstance(other, Statistics):
            return NotImplemented
        return Statistics(_added(self._reduction, other._reduction))

    def __radd__(self, other: int) -> Statistics:
        """Add to zero, which is where ``sum`` starts."""
        return self if isinstance(other, int) and other == 0 else NotImplemented

    def __reduce__(self) -> tuple[Callable[..., object], tuple[type, bytes]]:
        return _unpickled, (Statistics, pickled(self._reduction))

    def __dask_tokenize__(self) -> str:
        reduction = self._reduction
        return tokenize(reduction.token, repr(reduction.spec), reduction.slices)

    def __repr__(self) -> str:
        return reprs.text("Statistics", reprs.of_statistics(self._reduction))

    def _repr_html_(self) -> str:
        return reprs.html("Statistics", reprs.of_statistics(self._reduction))


@dataclass(frozen=True, eq=False, repr=False)
class Model:
    """This is a reduced basis kriging model, from ``ds.rbk.fit``, `Statistics.fit` or `load`.

    A *target* is any Dataset or DataArray with the coordinates and the model's covariates.
    With ``time=`` it may have times of its own. It may also be times alone, such as
    ``ds.time[-1:]`` or a list of dates, which mean the data's own grid or stations at those times,
    or for swaths and tables a gridded ``domain=``. A covariate that varies in time then comes from
    the target, or from the data at their own times.
    Results are NaN where the basis does not reach or a covariate is missing.

    A *slice* is one of several fields that were fitted together, such as a day, and a *tile* is a
    patch of the finest levels. A model with either solves each when it is needed, so it reads its
    data again, and refuses if they have changed. A model from `save` and `load` needs no input.
    """

    _fit: Fit

    @property
    def basis(self) -> Basis:
        """The basis, to pass as ``basis=`` to another fit."""
        return Basis(self._levels.basis)

    @property
    def statistics(self) -> Statistics:
        """The statistics that were fitted, to add new data to."""
        grid = grid_of(self._fit)
        if grid and grid.reduction:
            return Statistics(grid.reduction)
        if grid:
            raise ValueError(
                "A grid model of exact pixels, or a saved one, holds its map and not its sums. "
                "Use ds.rbk.reduce with detail='pyramid', and save those."
            )
        if self._fit.of_anomalies:
            raise ValueError("A model with time= holds the sums of anomalies. Use ds.rbk.reduce.")
        return Statistics(self._levels.reduction)

    @property
    def params(self) -> Parameters:
        """The covariance, to pass as ``params=``. With several slices it has ``rescale=True``."""
        grid = grid_of(self._fit)
        if grid:
            return parameters_of_grid(grid.parameters, grid.scalings[grid.positions[0], 1])
        return parameters_of(self._covariance, self.basis, self._fit.components[-1].courses)

    @property
    def covariates(self) -> tuple[str | Spline, ...]:
        """The covariates, each spline with its knots, to pass as ``covariates=``."""
        return self._fit.spec.terms.covariates

    @property
    def n(self) -> int:
        """The number of observations used, over all slices."""
        return self._fit.counts.total_used

    @property
    def dropped(self) -> int:
        """The number of values that were missing, invalid or outside the basis."""
        return self._fit.counts.total_dropped

    @property
    def converged(self) -> bool:
        """Whether the estimation reached its tolerance."""
        return self._levels.converged

    @property
    def log_likelihood(self) -> float:
        """The method's own log-likelihood, summed over the slices.

        For REML it is the restricted one, and for ``"reduced"`` that of the projected data y*.
        """
        return self._levels.log_likelihood

    @property
    def coefficients(self) -> xr.Dataset:
        """The trend's ``estimate`` and ``se`` along ``term``.

        An automatic model's constant is the one that its map returns to, far from the data.
        """
        return tables.coefficients(self._levels)

    def predict(
        self,
        target: TargetLike,
        *,
        se: bool = True,
        parts: bool = False,
        quantiles: ArrayLike = (),
        exceed: ArrayLike = (),
        dtype: DTypeLike = "float64",
        where: xr.DataArray | Hashable | None = None,
        max_distance: float | None = None,
    ) -> xr.Dataset:
        """Return the kriging mean and its standard error lazily, on the target's coordinates.

        Parameters
        ----------
        target : Dataset, DataArray or times
        se : bool, default True
            Give ``var_se``. It includes the trend's uncertainty and the fine-scale variation δ,
            and excludes measurement error.
        parts : bool, default False
            Also give ``var_trend``, ``var_spatial``, ``var_level`` along ``level``, and
            ``var_smooth_se``, the standard error without δ. They stay on the transformed scale.
            A local variance adds ``var_variance_factor``, and ``time=`` adds ``var_pattern``.
        quantiles : float or sequence of float
            Probabilities for ``var_quantile``, along ``quantile``.
        exceed : float or sequence of float
            Values for ``var_exceedance``, the probability of lying above, along ``threshold``.
        dtype : {"float64", "float32"}, default "float64"
            Of the results. The arithmetic is in float64, but for the factors of some tiles.
        where : DataArray or str, optional
            Predict only where this mask on the target is true. The rest is NaN, and costs little.
        max_distance : float, optional
            Predict only this near to an observation: in km on the sphere, else in the coordinates'
            units. A model that holds only sums measures to its occupied cells, and the attribute
            ``xrbk_max_distance`` says so.
        """
        request = request_for(se, parts, quantiles, exceed, dtype)
        reach = Reach(where, max_distance)
        full = target_of_model(target, self._fit, *reach.names)
        return as_columns_of(full.data, predict(self._fit, full, request, dtype, reach))

    def write(
        self,
        target: TargetLike,
        store: StoreLike,
        *,
        progress: bool = False,
        **options: Unpack[WriteOptions],
    ) -> xr.Dataset:
        """Predict into a Zarr store, and return it opened lazily.

        The store cannot be opened until it is complete. After a crash, the same call resumes.

        Parameters
        ----------
        target : Dataset, DataArray or times
        store : path, URL or Zarr store
        progress : bool
            Show a progress bar.
        overwrite : bool, default False
            Replace an existing Zarr store, once the new one is whole. Nothing else is deleted.
        append_dim : str, optional
            Add the slices to the store along this dim or scalar coordinate, or start such a store.
        zarr_format : {3, 2}
        chunks, shards : dict, optional
            Sizes by dim. The chunks default to the target's.
        compressors : optional
            As for ``zarr.create_array``. The default is Blosc with LZ4 and byte shuffling.
        storage_options : dict, optional
            For fsspec, with a URL.
        **options
            Those of `predict`.
        """
        refuse_unknown(options, WriteOptions)
        reach = Reach(**options_among(options, ReachOptions))
        request = request_for(**options_among(options, PredictOptions))
        full = target_of_model(target, self._fit, *reach.names)
        inputs = self._fit.origins + origins(full.data) + reach.origins
        chunked, merged_sizes = merged_chunks(full.data)
        full = replace(full, data=chunked)
        maps = predict(self._fit, full, request, options.get("dtype", "float64"), reach)
        maps = with_scalar(maps, self._fit.slices, options.get("append_dim"))
        store_options = options_among(options, StoreOptions)
        return write_map(maps, store, store_options, inputs, progress, merged_sizes)

    def average(
        self,
        target: TargetLike,
        regions: xr.DataArray | None = None,
        *,
        covariance: bool = False,
        area: xr.DataArray | None = None,
        progress: bool = False,
    ) -> xr.Dataset:
        """Return area-weighted means over regions, with errors that allow for correlated cells.

        Each cell's δ is independent, so it averages away. Cells that cannot be predicted are
        left out, and ``covered`` gives the share of each region's area that was used.

        Parameters
        ----------
        target : Dataset, DataArray or times
        regions : DataArray, optional
            A numeric label for each cell, NaN for none. Without it the result is one mean
            over the whole target.
        covariance : bool
            Also give ``var_covariance`` over (``region``, ``other_region``).
        area : DataArray, optional
            The cells' weights. By default they are a grid's cell areas, and equal for points.
        progress : bool
            Show a progress bar.
        """
        full = target_of_model(target, self._fit)
        means = average(self._fit, full.at_passes, regions, covariance, area, progress)
        return full.with_times_as_asked(means)

    def simulate(
        self,
        target: TargetLike,
        *,
        draws: int = 1,
        seed: int | None = None,
        dtype: DTypeLike = "float64",
    ) -> xr.Dataset:
        """Return lazy conditional simulations, along ``draw``.

        They include the trend's uncertainty and the fine-scale variation δ.
        One ``seed`` gives the same fields for any chunks and scheduler. Without one, a fresh
        seed is drawn and kept in the ``xrbk_seed`` attribute.
        """
        full = target_of_model(target, self._fit)
        simulations = simulate(self._fit, full.at_passes, draws, seed, dtype)
        return as_columns_of(full.data, full.restore(simulations))

    def residuals(self, data: xr.Dataset | xr.DataArray) -> xr.Dataset:
        """Compare each observation with its prediction from all the others, lazily.

        ``data`` must be those that the model was fitted to. The results are ``var_residual``, on
        the transformed scale if there is one, and ``var_z``, the same over its standard error.
        They equal refitting without that observation, unless the model pools or has tiles. A grid
        model is solved again eight times, each without an eighth of the observations.
        """
        return as_columns_of(data, residuals(self._fit, data))

    def variogram(self, data: xr.Dataset | xr.DataArray) -> xr.Dataset:
        """Return the data's variogram about the trend, beside the one that the model implies.

        ``data`` must be those that the model was fitted to. Pairs are sampled, so this takes one
        pass and about a second at any size. A few slices of a batch are pooled. With
        ``transform=`` it is on that scale, and with ``time=`` it is of the anomalies.

        Returns
        -------
        Dataset
            ``empirical``, ``model`` and the number of ``pairs``, along ``lag``. Its attributes are
            the model's ``nugget``, ``sill`` and ``range``, at which 95% of the rise is reached.
            A grid model's prior has no sill, so its last two are infinite.
        """
        return variogram(self._fit, data)

    def isel(self, **positions: ArrayLike | slice) -> Model:
        """Return the model of some slices, chosen by position as in xarray."""
        return self._take(self._positions.isel(positions))

    def sel(self, **labels: object) -> Model:
        """Return the model of some slices, chosen by label as in xarray."""
        return self._take(self._positions.sel(labels))

    def plot(self, data: xr.Dataset | xr.DataArray | None = None) -> Figure:
        """Plot the global levels' correlation and anisotropy, and any correlation in time.

        Given the ``data`` that were fitted, their `variogram` is drawn too.
        """
        variogram = None if data is None else self.variogram(data)
        if grid_of(self._fit):
            return plot_variogram_alone(variogram)
        return plot_model(self._fit, self._covariance, variogram)

    def save(
        self,
        store: StoreLike,
        *,
        overwrite: bool = False,
        storage_options: Attrs | None = None,
    ) -> None:
        """Save to a Zarr group that `load` opens, in this version and every later one."""
        formats.save(self._fit, store, overwrite, storage_options)

    @property
    def _levels(self) -> Levels:
        """The fitted trend and basis functions, without any tiles."""
        return levels_of(self._fit)

    @property
    def _covariance(self) -> Covariance:
        """The covariance parameters, which all the slices must share."""
        if len(self._levels.estimation.covariances) > 1:
            raise ValueError("Each slice has its own parameters. Take one with model.isel() first.")
        return self._levels.estimation.covariances[0]

    @property
    def _positions(self) -> xr.DataArray:
        """Each slice's position, with its labels, so that xarray can do the selecting."""
        return self._fit.slices.label(np.arange(self._fit.slices.count))

    def _take(self, chosen: xr.DataArray) -> Model:
        """Return the model of the slices that are left in a selection from `_positions`."""
        if not chosen.size:
            raise ValueError("That selects no slice of the model. Check the labels.")
        # The name is one that no coordinate can have.
        slices = Slices.of(chosen.to_dataset(name="/"), chosen.dims)
        return Model(self._fit.take(chosen.values.ravel().tolist(), slices))

    def __reduce__(self) -> tuple[Callable[..., object], tuple[type, bytes]]:
        return _unpickled, (Model, pickled(self._fit))

    def __dask_tokenize__(self) -> str:
        return tokenize(self._fit.token, repr(self._fit.spec), self._fit.slices)

    def __repr__(self) -> str:
        return reprs.text("Model", reprs.of_model(self._fit))

    def _repr_html_(self) -> str:
        return reprs.html("Model", reprs.of_model(self._fit))


def _added(
    first: Reduction | GridReduction, second: Reduction | GridReduction
) -> Reduction | GridReduction:
    """Return the sum of two reductions of one kind."""
    if isinstance(first, Reduction) and isinstance(second, Reduction):
        return added(first, second)
    if isinstance(first, GridReduction) and isinstance(second, GridReduction):
        return first + second
    raise ValueError(
        "These statistics cannot be added: one is over a grid's nodes, and the other over a basis. "
        "Reduce both with the same detail=."
    )


def _unpickled(kind: type, content: bytes) -> object:
    """Return a `Model` or `Statistics` around the record that was pickled as ``content``."""
    return kind(pickle.loads(content))


def load(store: StoreLike, *, storage_options: Attrs | None = None) -> Any:
    """Open a saved `Model` or `Statistics`. Nothing in the store is ever run as code.

    If there are several slices, each is read when it is needed.

    Parameters
    ----------
    store : path, URL or Zarr store
    storage_options : dict, optional
        For fsspec, with a URL.
    """
    record = formats.load(store, storage_options)
    return Model(record) if isinstance(record, Fit) else Statistics(record)
