"""No option is ignored in silence: each changes the result, draws a warning, or is refused.

The options are read from the calls' signatures, so a new one fails until `OPTIONS` has a value for
it. To save time, a call is stopped as soon as its option is known to reach a fit that has its own
turn here: that of another route, or that of ``fit`` where the other calls are costly.
"""

import inspect
import itertools
import warnings
from functools import cache
from typing import NamedTuple, get_args, get_type_hints

import dask
import numpy as np
import pytest
import xarray as xr
import zarr
from helpers import field

import xrbk
from xrbk.chain.settings import Settings
from xrbk.jobs import fill, plan, validate
from xrbk.public import calls, model
from xrbk.public.options import FitOptions, ModelOptions

DEFAULT = object()  # as an option's value, it leaves the option out

CALLS = {
    "fit": calls.fit,
    "krige": calls.krige,
    "fill": calls.fill,
    "cross_validate": calls.cross_validate,
    "reduce": calls.reduce,
    "Statistics.fit": xrbk.Statistics.fit,
    "predict": xrbk.Model.predict,
    "write": xrbk.Model.write,
}
# These say what is read and where it goes, or what is shown meanwhile.
NOT_OPTIONS = {"self", "data", "var", "target", "store", "overwrite", "storage_options", "progress"}


def dataset(x, y, times):
    """Return t with gaps, two variants of it, and a variable for each option that names one."""
    rng = np.random.default_rng(0)

    def noise(like):
        return like.copy(data=rng.normal(size=like.shape))

    places = 0 * y * x
    time = xr.DataArray(np.arange(float(times)), dims="time") if times else xr.DataArray(0.0)
    height = noise(places)
    t = 20 + np.cos(np.pi * time) * field(y, x) / 2 + field(x, y) + 0.2 * height
    t = t + 0.02 * (1 + x) * noise(t)
    t = t.transpose(*time.dims, *places.dims).copy()
    t.values.flat[3::11] = np.nan
    if times:
        t = t.where((x > 3) | (y > 52) | (time % 3 == 0))
    spoilt = t.copy()
    spoilt.values.flat[t.size // 2 + 1] = 60
    variables = {
        "t": t,
        "spoilt": spoilt,
        "bands": xr.concat([t, t + noise(t)], "band"),
        "height": height,
        "w": np.exp(noise(places)),
        "e": 0.1 * np.exp(noise(places) / 2),
        "half": places + x > 6,
        "wall": abs(places + x - 6) < 0.6,
        "gain": xr.DataArray([1.0, 2.0], dims="band"),
    }
    coords = {"x": x, "y": y, "east": 2 * x, "north": 2 * y - 50, "band": [0.0, 1.0]}
    return xr.Dataset(variables, coords | ({"time": time} if times else {}))


def pixels(times=0):
    x = xr.DataArray(np.linspace(0, 12, 13), dims="x")
    y = xr.DataArray(np.linspace(57, 50, 8), dims="y")
    return dataset(x, y, times)


def stations(times=0, count=45):
    rng = np.random.default_rng(1)
    x = xr.DataArray(rng.uniform(0, 12, count), dims="station")
    y = xr.DataArray(rng.uniform(50, 57, count), dims="station")
    return dataset(x, y, times)


class Route(NamedTuple):
    data: xr.Dataset
    options: dict
    lacks: tuple = ()  # the calls that cannot take this route
    costly: tuple = ("krige",)  # the calls that need only hand an option of the model on to the fit


GRID = pixels()[["height"]]
COARSE = xrbk.Basis.triangular(x=(-1, 13), y=(49, 58), spacing=4.0)
BASIS = {"basis": COARSE, "anisotropy": False, "max_iterations": 2}  # which is quick to fit
SUMS = ("reduce", "Statistics.fit")
GAPS = ("fill", "cross_validate")
PYRAMID = {"detail": "pyramid"}
ROUTES = {
    "global levels": Route(stations(), BASIS, (), ("krige", "fill")),
    "tiles": Route(stations(), BASIS | {"detail": 2.0}, SUMS, ("krige", *GAPS)),
    "history": Route(stations(3), BASIS | {"time": "time"}, (), ("krige", "reduce", *GAPS)),
    "scene": Route(pixels(), PYRAMID, (), ("krige", "cross_validate")),
    "stack": Route(pixels(4), PYRAMID | {"time": "time"}, SUMS, ("krige", "cross_validate")),
    "points": Route(stations(), PYRAMID | {"domain": GRID}, (), ("krige", "reduce", *GAPS)),
    "cells": Route(pixels(), {"footprint": "cell"}, GAPS),
    "cells in time": Route(pixels(4), {"footprint": "cell", "time": "time"}, tuple(CALLS)[1:]),
}


@cache
def other_parameters(route):
    if route != "points":
        return fitted(route, "spoilt").params
    # The route's own points are too few to rehearse, so any values there give the same parameters.
    finer = xrbk.grid(x=(0, 12), y=(50, 57), spacing=0.25)
    return stations(count=600).rbk.fit("t", domain=finer, **PYRAMID).params


class Option(NamedTuple):
    value: object  # which should matter. A function makes it from the route's name.
    against: object = DEFAULT  # the value that it is compared with
    given: tuple = ()  # pairs of other options and their values, on both sides
    with_basis: tuple = ()  # further such pairs, for the routes that have a basis


AUTOMATIC = (("basis", DEFAULT), ("max_rank", 50))
NO_ESTIMATION = (("anisotropy", None), ("max_iterations", None))
BANDS = (("var", "bands"),)
OPTIONS = {
    "x": Option("east"),
    "y": Option("north"),
    "geometry": Option("sphere", with_basis=AUTOMATIC),
    "basis": Option(xrbk.Basis.triangular(x=(-1, 13), y=(49, 58), spacing=5.0)),
    "max_rank": Option(30, with_basis=AUTOMATIC),
    "domain": Option(GRID.assign_coords(x=1.5 * GRID.x - 3), with_basis=AUTOMATIC),
    "trend": Option("linear"),
    "covariates": Option(["height"]),
    "weights": Option("w"),
    "error": Option(0.3),
    "transform": Option("log"),
    "footprint": Option("cell"),
    "time": Option("band", given=BANDS),
    "step": Option(2),
    "detail": Option(1.6),
    "barrier": Option(pixels().wall),
    "prior": Option("identity"),
    "method": Option("ml"),
    "anisotropy": Option(True, against=False),
    "params": Option(other_parameters, with_basis=NO_ESTIMATION),
    "per_slice": Option(True, given=BANDS),
    "max_iterations": Option(1),
    "variance": Option("constant", against="local"),
    "bounds": Option((19.9, 20.1)),
    "season": Option(2),
    "smooth": Option(True),
    "robust": Option(True, given=(("var", "spoilt"),)),
    "fine_variance": Option(3.0, given=(("error", "e"),)),
    "se": Option(False),
    "parts": Option(True),
    "quantiles": Option([0.1]),
    "exceed": Option([20.0]),
    "dtype": Option("float32"),
    "where": Option("half"),
    "max_distance": Option(0.01),
    "max_gap": Option(1.5),
    "folds": Option("half"),
    "block": Option(3.0),
    "seed": Option(1),
    "refit": Option(True),
}
# All routes share one writer, so these are tried on one. Each has a check of the stored array.
STORAGE = {
    "zarr_format": (2, lambda array: array.metadata.zarr_format == 2),
    "chunks": ({"x": 5}, lambda array: array.chunks[-1] == 5),
    "shards": ({"x": 26}, lambda array: array.shards[-1] == 26),
    "compressors": (None, lambda array: not array.compressors),
    "append_dim": ("day", lambda array: array.ndim == 3),
}


def keywords_of(call):
    names = set(inspect.signature(CALLS[call]).parameters) - {"options"}
    for group in get_args(get_type_hints(CALLS[call]).get("options")):
        names |= group.__annotations__.keys()
    return sorted(names - NOT_OPTIONS)


@cache
def fitted(route, var="t"):
    with warnings.catch_warnings(action="ignore"):
        return ROUTES[route].data.rbk.fit(var, **ROUTES[route].options)


def result_of(call, route, options):
    """Make a call on a route, and return the maps or the scores that come of it."""
    data = ROUTES[route].data
    of_route = ROUTES[route].options | ({"folds": 2} if call == "cross_validate" else {})
    var = options.get("var", "t")
    options = {name: value for name, value in options.items() if name != "var"}
    if call == "predict":
        return fitted(route).predict(data, **options)
    if call == "write":
        return fitted(route).write(data, zarr.storage.MemoryStore(), **options)

    options = {name: value for name, value in (of_route | options).items() if value is not DEFAULT}
    if call == "fit":
        return data.rbk.fit(var, **options).predict(data)
    if call in SUMS:
        of_fit = {name: options.pop(name) for name in FitOptions.__annotations__ if name in options}
        return data.rbk.reduce(var, **options).fit(**of_fit).predict(data)
    if call == "krige":
        return data.rbk.krige(var, data, **options)
    return CALLS[call](data, var, **options)


class Outcome(NamedTuple):
    result: xr.Dataset
    warnings: set


def outcome_of(call, route, options):
    with warnings.catch_warnings(record=True) as caught, dask.config.set(scheduler="synchronous"):
        warnings.simplefilter("always", xrbk.XrbkWarning)
        result = result_of(call, route, options)
    messages = {str(each.message) for each in caught if each.category is xrbk.XrbkWarning}
    return Outcome(result, messages)


@cache
def baseline(call, route, given):
    return outcome_of(call, route, dict(given))


def differ(one, two):
    """Compare two results. They are computed only if their forms agree, and each only once."""
    forms = [{name: (each.shape, each.dtype) for name, each in maps.items()} for maps in (one, two)]
    if forms[0] != forms[1]:
        return True
    for maps in (one, two):
        maps.load(scheduler="synchronous")
    return not all(np.allclose(one[name], two[name], rtol=1e-6, equal_nan=True) for name in one)


class HandedOn(Exception):
    """The option has reached a fit that has its own turn."""


def take_shortcuts(patch, call, route, name):
    """Spare a call the fitting that would only repeat another case."""
    if name not in ModelOptions.__annotations__:
        if route != "global levels":
            patch.setattr(model, "write_map", lambda maps, *arguments: maps)
        if call == "krige":
            fit = fitted(route)._fit
            patch.setattr(calls, "carry_out", lambda *arguments: fit)
        return

    def hand_on(settings):
        kept_as = "grid_params" if name == "params" and settings.grid_params else name
        assert getattr(settings, kept_as) is not getattr(Settings(), kept_as)
        raise HandedOn

    def planned(observations, settings, *arguments):
        chosen = plan.plan(observations, settings, *arguments)
        is_rerouted = ROUTES[route].options.get("detail") == "pyramid" and not chosen.has("pyramid")
        # The coordinates are settled before any basis, and these routes start with that one's fit.
        is_settled = name in ("x", "y", "geometry") and route in ("tiles", "history")
        if is_rerouted or is_settled or call in ROUTES[route].costly:
            hand_on(settings)
        return chosen

    for module in (calls, fill, validate):
        patch.setattr(module, "plan", planned)
    if call == "reduce" and call in ROUTES[route].costly:
        patch.setattr(calls, "reduce_statistics", lambda data, settings, held: hand_on(settings))


def cases():
    for route, call in itertools.product(ROUTES, CALLS):
        for name in keywords_of(call):
            is_the_route = name == "footprint" and name in ROUTES[route].options
            takes_one_field = call == "cross_validate" and "time" not in ROUTES[route].options
            needs_a_batch = name in ("time", "per_slice")
            # It shapes the basis that a model of cells makes on demand, as test_routes shows.
            is_for_later = name == "domain" and call == "fit" and route.startswith("cells")
            is_void = is_the_route or is_for_later or (takes_one_field and needs_a_batch)
            if not (is_void or call in ROUTES[route].lacks or name in STORAGE):
                yield route, call, name


@pytest.mark.parametrize(("route", "call", "name"), list(cases()))
def test_an_option_takes_effect_or_warns_or_is_refused(route, call, name, monkeypatch):
    value, against, given, with_basis = OPTIONS[name]
    if callable(value):
        value = value(route)
    if "basis" in ROUTES[route].options:
        given += with_basis
    compared = given if against is DEFAULT else (*given, (name, against))
    refusal = None
    try:
        with monkeypatch.context() as patch:
            take_shortcuts(patch, call, route, name)
            found = outcome_of(call, route, dict(given) | {name: value})
        # Of two values, one may be the route's own way, and the other refused.
        usual = baseline("predict" if call in ("krige", "write") else call, route, compared)
    except HandedOn:
        return
    except (ValueError, TypeError) as error:
        refusal = str(error)
    if refusal:
        assert name in refusal
        return
    is_named = any(name in message for message in found.warnings - usual.warnings)
    assert is_named or differ(found.result, usual.result)


@pytest.mark.parametrize("call", ["write", "krige", "fill"])
def test_the_options_of_storage_shape_the_store(call):
    for name in STORAGE.keys() & keywords_of(call):
        value, is_honoured = STORAGE[name]
        store = zarr.storage.MemoryStore()
        data = pixels().assign_coords(day=3)[["t"]]
        if call == "write":
            fitted("scene").write(data, store, **{name: value})
        elif call == "krige":
            data.rbk.krige("t", data, store, **PYRAMID, **{name: value})
        else:
            data.rbk.fill("t", store=store, **{name: value})
        assert is_honoured(zarr.open_array(store, path="t")), name


@pytest.mark.parametrize("route", [name for name in ROUTES if name != "stack"])
def test_a_covariate_that_is_constant_within_each_slice_is_named(route):
    for call in {"fit", "fill", "reduce"} - set(ROUTES[route].lacks):
        try:
            said = outcome_of(call, route, {"var": "bands", "covariates": ["gain"]}).warnings
        except ValueError as error:
            said = {str(error)}
        assert any("'gain'" in message for message in said), call


@pytest.mark.parametrize("route", list(ROUTES))
def test_each_route_is_taken_and_gives_one_result(route):
    """Otherwise any option would seem to take effect."""
    usual = baseline("fit", route, ()).result
    components = {"scene": "pyramid", "stack": "pyramid", "points": "pyramid"}
    assert f"{components.get(route, route.removesuffix(' in time'))}:" in usual.attrs["xrbk_route"]
    assert not differ(baseline("predict", route, ()).result, usual)


def test_options_that_cannot_act_are_named():
    data = stations()
    params = fitted("global levels").params
    with pytest.warns(xrbk.XrbkWarning, match="max_iterations= has no effect"):
        data.rbk.fit("t", basis=COARSE, params=params, max_iterations=5)
    assert any("detail=3.0 has" in each for each in outcome_of("fit", "tiles", {"detail": 3.0})[1])
    assert any("domain= has" in each for each in outcome_of("krige", "cells", {"domain": GRID})[1])
    with pytest.warns(xrbk.XrbkWarning, match="seed= has no effect"):
        data.rbk.cross_validate("t", basis=COARSE, params=params, folds="half", seed=1)
