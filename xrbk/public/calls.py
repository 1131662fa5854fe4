"""These are the functions behind ``ds.rbk``, and their docstrings are its reference.

Each but `design` takes the same steps: it turns its options into `Settings`, reads the variable as
`Observations`, and hands both to a job in `xrbk.jobs`, or for `reduce` to the global levels. A call
on several variables checks them all before it fits any.
"""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from datetime import timedelta
from typing import NamedTuple, Unpack

import numpy as np
import xarray as xr

from xrbk._support import positive, warn
from xrbk.chain.fit import Fit, Purpose
from xrbk.chain.fixed_places import FixedPlaces
from xrbk.chain.observations import Observations, read
from xrbk.chain.settings import Settings
from xrbk.components.grid.lattice import origins_of_barrier
from xrbk.io.storage.addresses import StoreLike, origins
from xrbk.io.writing.maps import Destination
from xrbk.io.writing.packing import check_dtype
from xrbk.jobs import design as designing
from xrbk.jobs import fill as filling
from xrbk.jobs import select as selecting
from xrbk.jobs import validate
from xrbk.jobs.folds import Folds
from xrbk.jobs.gaps import Gaps
from xrbk.jobs.labels import with_scalar
from xrbk.jobs.plan import Job, carry_out, plan, reduce_statistics
from xrbk.jobs.predict import predict, request_for
from xrbk.jobs.reach import Reach
from xrbk.jobs.sampled_covariates import with_covariates_of
from xrbk.jobs.time_targets import TargetLike, has_places, targets_of_krige
from xrbk.public.basis import Basis, functions_of
from xrbk.public.delivery import check_store, chunked_for, deliver
from xrbk.public.model import Model, Statistics
from xrbk.public.options import (
    NO_BASIS,
    DataOptions,
    FillOptions,
    KrigeOptions,
    ModelOptions,
    PredictOptions,
    ReachOptions,
    options_among,
    refuse_unknown,
    settings_of,
)


class Selection(NamedTuple):
    """This is what `select` returns: every candidate's scores, and the best one's model."""

    scores: xr.Dataset
    model: Model


def reduce(
    data: xr.Dataset,
    var: Hashable,
    *,
    fine_variance: float | None = None,
    progress: bool = False,
    **options: Unpack[DataOptions],
) -> Statistics:
    """Reduce ``var`` to statistics, block by block. Takes the data options of `fit`.

    One pass makes the sums. Others come first if there is a basis or a spline's knots to choose, or
    a median polish to fit. With several slices the sums are not kept, but made again when needed.

    Parameters
    ----------
    fine_variance : float, optional
        Only where ``error=`` is a variable, or comes with ``weights=``. By default the sums are
        kept by class of error, and the fit estimates σδ². This holds it fixed at a value.
    """
    refuse_unknown(options, DataOptions)
    settings = settings_of(options, progress)
    if settings.footprint and settings.time:
        raise ValueError("reduce takes footprint= or time=, and not both. Use fit.")
    data = with_covariates_of(settings.domain, data, var, settings)
    observations = read(data, var, settings)
    if fine_variance is not None:
        positive("fine_variance", fine_variance, or_zero=True)
        if not observations.terms.noise.mixed:
            raise ValueError(
                "fine_variance= is for an error= that is a variable or comes with weights=. "
                "Otherwise the statistics do not depend on it: leave it out."
            )
        fine_variance = float(fine_variance)
    return Statistics(reduce_statistics(observations, settings, fine_variance))


def fit(
    data: xr.Dataset, var: Hashable, *, progress: bool = False, **options: Unpack[ModelOptions]
) -> Model:
    """Fit a model to ``var``. Dims that the coordinates do not span are a batch of fields.

    Parameters
    ----------
    x, y : str
        Names of the coordinates. By default they are found from CF attributes, then usual names.
    geometry : {"plane", "sphere"}
        By default that of ``basis``, or else the sphere for longitude and latitude.
    basis : Basis
        By default one is chosen from the data's extent, density and likelihood.
    max_rank : int, optional
        The most functions in the automatic basis, which is solved in one piece. By default tiles
        take over beyond 64,000. Without tiles, or to reach a wide target, it goes up to 250,000.
    detail : bool, float or "pyramid"
        "pyramid" gives the grid model, whose knots are the nodes of the data's own even grid or of
        a gridded ``domain=``. It is for pixels, swaths and dense points. The other values are for
        finer levels, solved in tiles: True, False, or the finest spacing. By default they are
        added to the automatic basis where they pay. Such a model reads its data again to predict.
    barrier : DataArray or str
        A mask on the grid, true where the field is not and does not pass, such as land. It takes
        the grid model. Values there are not used, and the map there is NaN.
    variance : {"local", "constant"}
        By default the automatic model's errors follow the local roughness, where that pays.
    robust : bool, default False
        Give outliers no weight. They are found in up to three rounds of fitting and checking,
        and with ``time=`` also against each place's other times.
    bounds : (low, high)
        Limits of the variable, either of which may be None. Results stay within them.
    footprint : "cell", optional
        Each value is the mean over its grid cell, which CF bounds or the spacing give. Covariates
        that ``krige``'s target or ``domain=`` has are averaged over the cells.
    time : str
        The dim or variable along which the slices are correlated. By default they are independent.
    step : str or float
        With ``time=``, sort the observations into slices this wide, such as ``"1D"``.
    season : str, float or False
        With ``time=``, the period after which values repeat, such as ``"1Y"`` or ``"24h"``. By
        default a year, where the dates span enough and it pays.
    smooth : bool, default False
        With ``time=``, predict the smooth course through time, without each date's own noise.
        Observed values are not put back. The smoothness is chosen by hiding dates, and is kept in
        ``params``. An even grid takes the grid model.
    domain : ((west, east), (south, north)), Dataset or DataArray
        The box for the automatic basis, or a target that it must cover besides the data.
    trend : {"constant", "linear", "median_polish", None}, default "constant"
        None is a zero mean.
    covariates : sequence of str or Spline
        Further terms of the trend. Targets must have them too. Categories, text and CF flags are
        classes, each with a term of its own. One that only ``domain=`` has is sampled from it.
    weights : str
        A variable; the fine-scale variance of an observation is σδ² / weight.
    error : float or str
        The known standard deviation of the measurement error, or a variable that holds it.
    transform : {"log", "sqrt"}
        Model the transformed values. Predictions are transformed back.
    prior : {"markov", "identity", "full"}
        By default Markov on lattices, and identity on a basis from knots.
    method : {"reml", "ml", "reduced", "em", "moments"}
        The Markov prior takes the first two, identity the first four, and full the last two.
    anisotropy : bool
        By default it is kept where the likelihood supports it.
    params : Parameters
        Use these and skip estimation. Those of a grid model take that route, with no rehearsal.
    per_slice : bool, default False
        Estimate the covariance's shape for each slice of a batch, not once for all.
    max_iterations : int
        For the optimiser.
    progress : bool, default False
        Show progress for each long stage.
    """
    refuse_unknown(options, ModelOptions)
    settings = settings_of(options, progress)
    data = with_covariates_of(settings.domain, data, var, settings)
    observations = read(data, var, settings)
    planned = plan(observations, settings)
    fitted = carry_out(planned, observations, settings, Purpose())
    return _model(fitted, observations, data, settings)


def _model(fitted: Fit, observations: Observations, data: xr.Dataset, settings: Settings) -> Model:
    """Return a fit as a model, with any fixed places that a target of times alone stands for."""
    places = FixedPlaces.of(observations, data, settings.domain)
    return Model(replace(fitted, fixed_places=places.kept() if places else None))


def krige(
    data: xr.Dataset,
    var: Hashable | list[Hashable],
    target: TargetLike,
    store: StoreLike | None = None,
    *,
    progress: bool = False,
    **options: Unpack[KrigeOptions],
) -> xr.Dataset:
    """Fit on a basis that also covers the target, then predict lazily or write to ``store``.

    Takes the options of `fit` and of `Model.write`. ``var`` may be a list of variables.
    A covariate that only a gridded target has, such as a terrain model, is sampled from it.

    With ``time=`` the target may be times alone, such as ``ds.time[-1:]`` or a list of dates. It
    then means the data's own grid or stations at those times, and an even grid takes the grid
    model unless an option needs a basis. For swaths and tables it means a gridded ``domain=``.
    A covariate that varies in time comes from the target, or from the data at their own times.

    Dense points and swaths take the grid model, on the target's nodes: from 50,000 points on, with
    one for every 30 nodes of an even grid, unless an option needs a basis. ``domain=``, ``parts=``
    and ``detail="tiles"`` also keep the basis model. With ``time=`` the points of all the steps
    count, if an average step has 5,000.
    """
    refuse_unknown(options, KrigeOptions)
    settings = settings_of(options, progress)
    scalars = [name for name, variable in data.variables.items() if not variable.ndim]
    is_placed = has_places(target, (settings.x, settings.y), scalars)
    covariate_grid = target if is_placed else settings.domain
    data_of = {
        name: with_covariates_of(covariate_grid, data, name, settings) for name in _names(var)
    }
    observations_of = {name: read(given, name, settings) for name, given in data_of.items()}
    # Bad options are refused before any time is spent on fitting.
    request = request_for(**options_among(options, PredictOptions))
    reach = Reach(**options_among(options, ReachOptions))
    targets = targets_of_krige(target, observations_of, data_of, settings.domain, reach)
    inputs = origins(data) + reach.origins + origins_of_barrier(settings.barrier)
    destination: StoreLike | Destination | None = store
    for name, observations in observations_of.items():
        inputs += origins(targets[name].data)
        chunked, merged_sizes = chunked_for(store, targets[name].data)
        targets[name] = replace(targets[name], data=chunked)
        destination = check_store(destination, options, observations, chunked, inputs)

    results = {}
    for name, observations in observations_of.items():
        full = targets[name]
        limits = full.limits(reach)
        query = limits.query(observations.spec, observations.slices, full.at_passes)
        limits.mask(query)  # which refuses one that does not fit
        # The levels of parts= are those of a basis.
        job: Job = "fit" if request.parts else "krige"
        at_own_places = bool(full.order)
        planned = plan(observations, settings, job, query.outline, at_own_places)
        purpose = Purpose(query.outline, times=query.times())
        fitted = carry_out(planned, observations, settings, purpose)
        dtype = options.get("dtype", "float64")
        maps = predict(fitted, full, request, dtype, reach, observations)
        results[name] = with_scalar(maps, observations.slices, options.get("append_dim"))
    return deliver(results, full.data, destination, options, inputs, progress, merged_sizes)


def fill(
    data: xr.Dataset,
    var: Hashable | list[Hashable],
    *,
    store: StoreLike | None = None,
    where: xr.DataArray | Hashable | None = None,
    max_distance: float | None = None,
    max_gap: str | float | timedelta | np.timedelta64 | None = None,
    progress: bool = False,
    **options: Unpack[FillOptions],
) -> xr.Dataset:
    """Fill the gaps of ``var``, lazily or into ``store``. Takes the options of `fit`.

    Observed values are kept, and their ``var_se`` is ``error=``: zero by default. So are the
    outliers that ``robust=`` leaves out of the fit. With a store the storage options of
    `Model.write` apply. ``var`` may be a list of variables.

    Parameters
    ----------
    detail : {"pyramid", "tiles"}, bool or float
        By default an evenly spaced grid is filled by the pyramid, a multigrid solve for the pixels
        themselves, whose prior and errors come from a rehearsal on the data. Other data, and
        options that it cannot honour, get a model with a basis, as from `fit`.
    dtype : float type or "same", default float64
        "same" keeps the input's type, packing and nodata. The standard error is then float32.
    max_gap : str, timedelta or float, optional
        With ``time=``, leave a gap where its place's values before and after are further apart.
    where : DataArray or str, optional
        Fill only the gaps where this mask is true. The others stay missing.
    max_distance : float, optional
        Fill only this near to an observation: in km on the sphere, else in the coordinates' units.
    """
    refuse_unknown(options, FillOptions)
    settings = settings_of(options, progress, fills=True)
    dtype = options.get("dtype", "float64")
    check_dtype(dtype)
    inputs = origins(data) + origins_of_barrier(settings.barrier)
    data, merged_sizes = chunked_for(store, data)
    destination: StoreLike | Destination | None = store
    to_fill = {}
    for name in _names(var):
        observations = read(data, name, settings)
        gaps = Gaps.of(observations, data, name, where, max_distance, max_gap)
        inputs += gaps.origins
        destination = check_store(destination, options, observations, gaps.template, inputs)
        to_fill[name] = (observations, gaps)

    results = {
        name: filling.fill(observations, gaps, settings, name, dtype)
        for name, (observations, gaps) in to_fill.items()
    }
    return deliver(results, data, destination, options, inputs, progress, merged_sizes)


def _names(var: Hashable | list[Hashable]) -> list[Hashable]:
    """Return ``var`` as a list of names, whether one was given or several."""
    if not isinstance(var, list | Hashable):
        raise TypeError(
            f"Give the values to krige as the name of a variable, not as a {type(var).__name__}."
        )
    if not isinstance(var, list):
        return [var]
    if not var or not all(isinstance(name, Hashable) and var.count(name) == 1 for name in var):
        raise ValueError(f"Give a list of variables' names, each of them once; got {var!r}.")
    return var


def cross_validate(
    data: xr.Dataset,
    var: Hashable,
    *,
    folds: int | str = 5,
    block: float | None = None,
    seed: int = 0,
    refit: bool = False,
    progress: bool = False,
    **options: Unpack[ModelOptions],
) -> xr.Dataset:
    """Predict each fold from the sums of the others. Takes the options of `fit`.

    Parameters
    ----------
    folds : int or str, default 5
        How many random folds, or a variable that holds each observation's fold.
    block : float, optional
        Hold out whole squares of this side (cubes in km on the sphere). Use the size of your gaps:
        random folds flatter a model that has to fill wide ones. With ``time=`` the squares differ
        from slice to slice, and without them whole places are held out.
    seed : int, default 0
    refit : bool, default False
        Estimate the parameters again without each fold, not once from all the data. With
        ``time=`` that is always done.
    detail : "pyramid", or as for `fit`
        "pyramid" scores what `fill` does on a grid, with a new rehearsal for each fold.

    Returns
    -------
    Dataset
        The scores of `score`, the same by fold as ``fold_rmse`` and so on, and ``calibration``,
        the coverage of each ``nominal`` interval. ``coverage_by_roughness`` and
        ``coverage_by_distance`` are for each ``third`` of the held-out values, by the spread of
        the nearest training values and by the distance to them. With ``transform=`` all are on
        that scale.
    """
    refuse_unknown(options, ModelOptions)
    settings = settings_of(options, progress, fills=True)
    data = with_covariates_of(settings.domain, data, var, settings)
    observations = read(data, var, settings, folds)
    fold_rule = _fold_rule(observations, folds, block, seed)
    return validate.cross_validate(observations, settings, fold_rule, refit)


def _fold_rule(
    observations: Observations, folds: int | str, block: float | None, seed: int
) -> Folds:
    """Return the rule that assigns the folds, and warn of a seed that has nothing to draw."""
    rule = Folds.of(observations, folds, block, seed)
    if seed and rule.variable is not None:
        warn(f"seed= has no effect, since {folds!r} holds the folds. Leave it out.")
    return rule


def select(
    data: xr.Dataset,
    var: Hashable,
    bases: Sequence[Basis] | Mapping[Hashable, Basis],
    *,
    by: str = "cv",
    target: xr.Dataset | xr.DataArray | None = None,
    folds: int | str = 5,
    block: float | None = None,
    seed: int = 0,
    progress: bool = False,
    **options: Unpack[ModelOptions],
) -> Selection:
    """Fit each candidate basis, and return ``(scores, model)`` with the best model.

    Takes the options of `fit` and the folds of `cross_validate`.

    Parameters
    ----------
    bases : sequence or dict of Basis
    by : {"cv", "se", "likelihood"}
        Least cross-validated RMSE, least mean standard error, or greatest likelihood.
    target : Dataset or DataArray, optional
        Where ``"se"`` is averaged. By default at the data's own locations.

    Returns
    -------
    scores : Dataset
        Along ``candidate``. Its attribute ``best`` names the winner.
    model : Model
        The winner, fitted to all the data.
    """
    refuse_unknown(options, ModelOptions)
    if isinstance(bases, Basis):
        bases = [bases]
    named = dict(bases) if isinstance(bases, Mapping) else dict(enumerate(bases))
    if not named or "basis" in options:
        raise ValueError("Give the candidates as a list or dict of bases, and no basis=.")
    candidates = {name: functions_of(basis, NO_BASIS) for name, basis in named.items()}
    settings = settings_of(options, progress, fills=True)
    if settings.solver == "pyramid" or settings.barrier is not None or settings.grid_params:
        raise ValueError(
            "select compares bases, and a grid model has none. Leave out detail='pyramid', "
            "barrier= and a grid model's params=, or score that model with cross_validate."
        )
    observations, *others = (
        read(data, var, replace(settings, basis=basis)) for basis in candidates.values()
    )
    if any(other.spec != observations.spec for other in others):
        raise ValueError("The candidates mix the plane and the sphere. Compare one kind at a time.")
    fold_rule = _fold_rule(observations, folds, block, seed)
    scores, best = selecting.select(observations, settings, candidates, by, target, fold_rule)
    return Selection(scores, _model(best, observations, data, settings))


def design(
    data: xr.Dataset, basis: Basis, *, x: str | None = None, y: str | None = None
) -> xr.DataArray:
    """Return the basis matrix S lazily, in ``sparse.COO`` blocks over (their dims, ``knot``).

    It holds each basis function's value at each of the data's places. Rows outside the basis, or
    without coordinates, are zero.
    """
    functions = functions_of(basis, "design takes an xrbk.Basis, such as model.basis.")
    return designing.design(data, functions, x, y)
