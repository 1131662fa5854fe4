"""A fitted model."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple, Unpack

import numpy as np
import xarray as xr
from dask.base import tokenize
from numpy.typing import ArrayLike, DTypeLike

from xrbk import averaging, predicting, reprs
from xrbk.basis.basis import Basis
from xrbk.blocks.graph import Graph, compute
from xrbk.inference.estimators import Estimator, as_used
from xrbk.inference.parameters import Parameters
from xrbk.inference.posterior import Posterior
from xrbk.inference.splines import Spline
from xrbk.io.maps import StoreOptions, write_map
from xrbk.io.reading import Slices, as_dataset, origins
from xrbk.io.records import digest
from xrbk.options import PredictOptions, WriteOptions, known, pick

if TYPE_CHECKING:
    from xrbk.statistics import Statistics


class Outcome(NamedTuple):
    method: str
    estimated: bool
    parameters: Sequence[Parameters]  # one for all slices, or one for each
    converged: Sequence[bool]  # likewise
    log_likelihood: float | None  # where it is not the posterior's own


@dataclass(frozen=True, eq=False, repr=False)
class Model:
    """A reduced basis kriging model, from ``ds.rbk.fit``, `Statistics.fit` or `load`.

    A *target* is any Dataset or DataArray with the coordinates and the model's covariates.
    Results are NaN where the basis does not reach or a covariate is missing.

    A model of several slices solves each one when it is needed, so it reads its data again:
    keep the input in place, or `save` the model and `load` it.
    """

    _statistics: Statistics
    _outcome: Outcome
    _posteriors: Sequence[Any]  # a Posterior or None for each slice; Delayed if there are several
    _lazy_token: str | None = None

    @property
    def basis(self) -> Basis:
        """The basis, to pass as ``basis=`` to another fit."""
        return self._statistics.basis

    @property
    def statistics(self) -> Statistics:
        """The statistics that were fitted, to add new data to."""
        return self._statistics

    @property
    def params(self) -> Parameters:
        """The covariance, to pass as ``params=``. A batch's has ``rescale=True``."""
        if len(self._outcome.parameters) > 1:
            raise ValueError("Each slice has its own parameters. Take one with model.isel() first.")
        return self._outcome.parameters[0]

    @property
    def covariates(self) -> tuple[str | Spline, ...]:
        """The covariates, each spline with its knots, to pass as ``covariates=``."""
        return self._statistics._subject.terms.covariates

    @property
    def n(self) -> int:
        """The number of observations used, over all slices."""
        return self._statistics.n

    @property
    def dropped(self) -> int:
        """The number of values that were missing, invalid or outside the basis."""
        return self._statistics.dropped

    @property
    def converged(self) -> bool:
        """Whether the estimation reached its tolerance."""
        return all(self._outcome.converged)

    @cached_property
    def log_likelihood(self) -> float:
        """The method's own (restricted for REML, of y* for ``"reduced"``), over all slices."""
        if self._outcome.log_likelihood is not None:
            return self._outcome.log_likelihood
        return float(sum(self._each(_log_likelihood)))

    @property
    def coefficients(self) -> xr.Dataset:
        """The trend's ``estimate`` and ``se`` along ``term``."""
        terms = self._statistics._subject.terms
        names = ["constant", *terms.names(self.basis._geometry)]
        found = [
            np.full((2, len(names)), np.nan) if own is None else own for own in self._each(_trend)
        ]
        estimate, se = (self._slices.label(part, "term") for part in np.stack(found, axis=1))
        table = xr.Dataset({"estimate": estimate, "se": se}, {"term": names})
        return table.isel(term=slice(terms.trend is None, None))

    def predict(
        self,
        target: xr.Dataset | xr.DataArray,
        *,
        se: bool = True,
        parts: bool = False,
        quantiles: ArrayLike = (),
        exceed: ArrayLike = (),
        dtype: DTypeLike = "float64",
    ) -> xr.Dataset:
        """The kriging mean and its standard error, lazily, on the target's dims and coordinates.

        Parameters
        ----------
        target : Dataset or DataArray
        se : bool
            Give ``var_se``. It includes the trend's uncertainty and the fine-scale variation δ,
            and excludes measurement error.
        parts : bool
            Also give ``var_trend``, ``var_spatial``, ``var_level`` along ``level``, and
            ``var_smooth_se``, the standard error without δ. They stay on the transformed scale.
        quantiles : float or sequence of float
            Probabilities for ``var_quantile``, along ``quantile``.
        exceed : float or sequence of float
            Values for ``var_exceedance``, the probability of lying above, along ``threshold``.
        dtype : {"float64", "float32"}
            Of the results. The arithmetic is always in float64.
        """
        return predicting.predict(self, target, se, parts, quantiles, exceed, dtype)

    def write(
        self,
        target: xr.Dataset | xr.DataArray,
        store: Any,
        *,
        progress: bool = False,
        **options: Unpack[WriteOptions],
    ) -> xr.Dataset:
        """Predict into a Zarr store, and return it opened lazily.

        The store cannot be opened until it is complete. After a crash, the same call resumes.

        Parameters
        ----------
        target : Dataset or DataArray
        store : path, URL or Zarr store
        progress : bool
            Show a progress bar.
        overwrite : bool, default False
            Replace an existing Zarr store. Nothing else is ever deleted.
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
        known(options, WriteOptions)
        lazy = self.predict(target, **pick(options, PredictOptions))
        inputs = self._statistics._origins + origins(as_dataset(target, "target"))
        return write_map(lazy, store, pick(options, StoreOptions), inputs, progress)

    def average(
        self,
        target: xr.Dataset | xr.DataArray,
        regions: xr.DataArray | None = None,
        *,
        covariance: bool = False,
        area: xr.DataArray | None = None,
        progress: bool = False,
    ) -> xr.Dataset:
        """Area-weighted means over regions, with errors that allow for correlation between cells.

        Each cell's δ is independent, so it averages away. Cells that cannot be predicted are
        left out, and ``covered`` gives the share of each region's area that was used.

        Parameters
        ----------
        target : Dataset or DataArray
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
        return averaging.average(self, target, regions, covariance, area, progress)

    def simulate(
        self,
        target: xr.Dataset | xr.DataArray,
        *,
        draws: int = 1,
        seed: int | None = None,
        dtype: DTypeLike = "float64",
    ) -> xr.Dataset:
        """Lazy conditional simulations along ``draw``, with the trend's uncertainty and δ.

        One ``seed`` gives the same fields for any chunks and scheduler. Without one, a fresh
        seed is drawn and kept in the ``xrbk_seed`` attribute.
        """
        return predicting.simulate(self, target, draws, seed, dtype)

    def isel(self, **positions: Any) -> Model:
        """The model of some slices, chosen by position as in xarray."""
        return self._take(self._slices.label(np.arange(self._slices.count)).isel(positions))

    def sel(self, **labels: Any) -> Model:
        """The model of some slices, chosen by label as in xarray."""
        return self._take(self._slices.label(np.arange(self._slices.count)).sel(labels))

    def plot(self) -> Any:
        """Draw the fitted correlation by level and the anisotropy; return the matplotlib figure."""
        from xrbk.plots import plot_model

        return plot_model(self)

    def save(
        self,
        store: Any,
        *,
        overwrite: bool = False,
        storage_options: Mapping[str, Any] | None = None,
    ) -> None:
        """Save to a Zarr group that `load` opens, in this version and every later one."""
        from xrbk.saving import save

        save(self, store, overwrite, storage_options)

    @property
    def _slices(self) -> Slices:
        return self._statistics._slices

    @property
    def _restricted(self) -> bool:
        return Estimator("", self._outcome.method).restricted

    def _each(self, function: Any) -> list[Any]:
        if self._slices.count == 1:
            return [function(self._posteriors[0])]
        graph = Graph()
        return graph.run(
            [graph.add("xrbk-summary", function, graph.share(p)) for p in self._posteriors]
        )

    def _take(self, chosen: xr.DataArray) -> Model:
        positions, outcome = chosen.values.ravel(), self._outcome
        if not len(positions):
            raise ValueError("That selects no slice of the model. Check the labels.")
        if len(outcome.parameters) > 1:
            outcome = outcome._replace(
                parameters=[outcome.parameters[at] for at in positions],
                converged=[outcome.converged[at] for at in positions],
            )
        statistics = self._statistics._take(
            positions, Slices.of(chosen.to_dataset(name="/"), chosen.dims)
        )
        posteriors = [self._posteriors[at] for at in positions]
        if len(positions) > 1:
            return Model(statistics, outcome, posteriors, tokenize(self._token, positions))
        if (posterior := compute(posteriors)[0]) is not None:
            outcome = outcome._replace(parameters=[as_used(outcome.parameters[0], posterior)])
        return replace(
            self,
            _statistics=statistics,
            _outcome=outcome,
            _posteriors=[posterior],
            _lazy_token=None,
        )

    @cached_property
    def _token(self) -> str:
        if self._lazy_token:
            return self._lazy_token
        parts = {} if self._posteriors[0] is None else vars(self._posteriors[0])
        content = digest(*(np.asarray(part, float) for part in parts.values()))
        return tokenize(content, self.basis._token, repr(self._statistics._subject.terms))

    def __dask_tokenize__(self) -> str:
        return self._token

    def __repr__(self) -> str:
        return reprs.text("Model", reprs.of_model(self))

    def _repr_html_(self) -> str:
        return reprs.html("Model", reprs.of_model(self))


def _log_likelihood(posterior: Posterior | None) -> float:
    return 0.0 if posterior is None else posterior.log_likelihood


def _trend(posterior: Posterior | None) -> Any:
    if posterior is None:
        return None
    count = 1 + len(posterior.shift)
    unshift = np.eye(count)
    unshift[0, 1:] = -posterior.shift
    covariance = unshift @ posterior.trend_covariance[-count:] @ unshift.T
    return np.array(
        [unshift @ posterior.mean[-count:], np.sqrt(np.maximum(np.diag(covariance), 0))]
    )
