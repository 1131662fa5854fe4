"""Nothing that was computed for one call is taken for another's."""

import itertools
from functools import partial

import dask
import numpy as np
import pytest
import xarray as xr
from dask.base import tokenize
from distributed import Client
from helpers import image

import xrbk
from xrbk.blocks import keep
from xrbk.components.history import detail

BASIS = xrbk.Basis.triangular(x=(0, 12), y=(0, 7), spacing=2, levels=1)
FINER = xrbk.Basis.triangular(x=(0, 12), y=(0, 7), spacing=1.7, levels=1)

# A change is either an option, or a function of the data under the name "data".
OF_ANY_CALL = [
    {"data": lambda data: data.assign(t=data.t + 1)},
    {"data": lambda data: data.chunk(x=5)},
    {"data": lambda data: data.assign_coords(x=data.x * 0.8)},
    {"data": lambda data: data.transpose(..., "x", "y")},
    {"x": "y", "y": "x"},
    {"covariates": ["height"]},
    {"bounds": (19.5, 21.0)},
    {"dtype": "float32"},
]
LOG = {"transform": "log"}
OF_A_FILL = [*OF_ANY_CALL, LOG, {"where": "west"}, {"max_distance": 0.5}]
OF_A_MAP = [{"se": False}, {"quantiles": [0.1]}, {"quantiles": [0.2]}, {"exceed": [20.0]}]
OF_A_BASIS = [
    *OF_ANY_CALL,
    LOG,
    {"basis": FINER},
    {"trend": "linear"},
    {"weights": "w"},
    {"error": 0.05},
    {"error": 0.06},
    {"method": "ml"},
    {"anisotropy": True},
    {"max_iterations": 1},
    {"variance": "local"},
    {"parts": True},
]
IN_TIME = [
    {"time": "lead"},
    {"season": 2},
    {"robust": True},
    {"data": lambda data: data.assign_coords(day=data.day**2)},
]
IDENTITY = {"prior": "identity"}
ONE_FIELD = {"day": 0, "lead": 0}
SHORT = {"day": slice(3), "lead": slice(3)}
# For each route: the call, the slices that it gets, its options, and the changes to try.
ROUTES = {
    "rasters": ("fill", {"lead": 0}, {}, OF_A_FILL),
    "stacks": ("fill", {}, {"time": "day"}, [*OF_A_FILL, *IN_TIME, {"max_gap": 1}, {"max_gap": 2}]),
    "one field": ("krige", ONE_FIELD, {"basis": BASIS}, [*OF_A_BASIS, *OF_A_MAP, IDENTITY]),
    "batch": ("krige", {"lead": 0}, {"basis": BASIS}, [*OF_A_BASIS, {"per_slice": True}]),
    "tiles": ("krige", ONE_FIELD, {"basis": BASIS, "detail": 0.7}, [{"detail": 0.6}, *OF_A_BASIS]),
    "history": ("krige", SHORT, {"basis": BASIS, "time": "day", "max_iterations": 1}, IN_TIME),
    "cells": (
        "krige",
        {"lead": 0},
        {"footprint": "cell"},
        [*OF_ANY_CALL, *OF_A_MAP, {"time": "day"}],
    ),
}


def forecasts(seed=0):
    """Images by day and lead. Those dims have the same labels, so only their names differ."""
    rng = np.random.default_rng(seed)
    images = [image(9, 14, seed=rng.integers(2**31), missing=0.2) for _ in range(16)]
    by_day = [xr.concat(images[start : start + 4], "lead") for start in range(0, 16, 4)]
    data = xr.concat(by_day, "day").assign_coords(day=np.arange(4.0), lead=np.arange(4.0))
    return data.assign(
        height=(("y", "x"), rng.normal(size=(9, 14))),
        w=(("y", "x"), rng.uniform(0.5, 2, (9, 14))),
        west=(data.x < 6) & (data.y > -1),
    )


def lazy_map(call, given, data=lambda given: given, **options):
    given = data(given)
    if call == "fill":
        return given.rbk.fill("t", **options)
    return given.rbk.krige("t", given[["height"]].isel(x=slice(1, None)), **options)


def numbers_by_key(lazy):
    """The result of every task of a graph that gives an array."""
    graph = dict(lazy.__dask_graph__())
    results = zip(graph, dask.get(graph, list(graph)), strict=True)
    return {key: result for key, result in results if isinstance(result, np.ndarray)}


@pytest.mark.filterwarnings("ignore::xrbk.XrbkWarning")
@pytest.mark.parametrize("route", ROUTES)
def test_calls_that_differ_in_one_option_share_only_keys_of_equal_value(route, monkeypatch):
    call, selection, options, changes = ROUTES[route]
    data = forecasts(seed=list(ROUTES).index(route)).isel(selection)
    if route == "history":
        # Each series with a pixel that it never saw costs a fit, so only the first has one.
        is_later = (data.day == data.lead) & (data.day > 0)
        data["t"] = data.t.where(data.t.notnull() | ~is_later, 20.0)
        data.t[:, 0, 4, 6] = np.nan
        monkeypatch.setattr(detail, "Settings", partial(detail.Settings, max_rank=100))
    changes = [{}, *changes]
    maps = [lazy_map(call, data, **(options | change)) for change in changes]
    first_seen = {}
    for change, lazy in zip(changes, maps, strict=True):
        for key, values in numbers_by_key(lazy).items():
            earlier_change, earlier = first_seen.setdefault(key, (change, values))
            message = f"{key} under {earlier_change} and {change}"
            np.testing.assert_array_equal(values, earlier, message, strict=True)
    # A write resumes by these names, so a repeat of a call must give the same.
    assert lazy_map(call, data, **options).t.data.name == maps[0].t.data.name


@pytest.fixture
def keeping(request, monkeypatch):
    """Copies are kept in memory, in files or on a cluster."""
    if request.param != "memory":
        monkeypatch.setattr(keep, "_BYTES_IN_MEMORY", 0)
    if request.param != "cluster":
        yield
        return
    with Client(n_workers=1, threads_per_worker=1, processes=False, dashboard_address=None):
        yield


@pytest.mark.filterwarnings("ignore::xrbk.XrbkWarning")
@pytest.mark.usefixtures("keeping")
@pytest.mark.parametrize(
    ("keeping", "route"),
    # All routes keep their copies through one function, so one of them tries the slow cluster.
    [
        *itertools.product(["memory", "files"], ["stacks", "history", "cells"]),
        ("cluster", "stacks"),
    ],
    indirect=["keeping"],
)
def test_a_corrected_store_gives_new_results_while_the_old_are_held(route, tmp_path):
    call, _, options, _ = ROUTES[route]
    data = forecasts().isel(lead=0)[["t", "height"]]
    corrected = data.assign(t=data.t + (data.day == 2))
    data.to_zarr(tmp_path / "in", zarr_format=2)
    old, repeat = (lazy_map(call, xr.open_zarr(tmp_path / "in"), **options) for _ in range(2))
    assert old.t.data.name == repeat.t.data.name
    corrected[["t"]].drop_vars(data.coords).to_zarr(tmp_path / "in", mode="r+")
    new = lazy_map(call, xr.open_zarr(tmp_path / "in"), **options)
    old, new = dask.compute(old, new)
    np.testing.assert_allclose(old.t, lazy_map(call, data, **options).t, atol=1e-3)
    np.testing.assert_allclose(new.t, lazy_map(call, corrected, **options).t, atol=1e-3)


@pytest.mark.parametrize("call", ["fit", "reduce"])
def test_as_arguments_of_a_task_models_differ_by_their_labels_too(call):
    data = forecasts().isel(lead=0)
    variants = [
        (data, "t"),
        (data.rename(t="u"), "u"),
        (data.assign_coords(day=data.day + 1), "t"),
        (data, "t"),
    ]
    tokens = [tokenize(getattr(given.rbk, call)(name, basis=BASIS)) for given, name in variants]
    assert len(set(tokens)) == 3
    assert tokens[0] == tokens[-1]
