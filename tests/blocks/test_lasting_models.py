"""A model gives the answers that it was fitted to give, or says why it cannot."""

import gc
import os
import pickle
import shutil
import subprocess
import sys

import dask
import numpy as np
import pytest
import xarray as xr
from distributed import Client
from helpers import BASIS, FIXED, assert_same_maps, cells, image, stations

import xrbk
from xrbk.blocks import graph, keep
from xrbk.components.grid import layout, stacks
from xrbk.io.reading import units

COARSE = xrbk.Basis.triangular(x=(0, 12), y=(0, 7), spacing=2, levels=1)
KINDS = {
    "one field": (0, {"basis": COARSE}),
    "batch": (slice(None), {"basis": COARSE}),
    "tiles": (0, {"basis": COARSE, "detail": 0.5}),
    "time": (slice(None), {"basis": COARSE, "time": "time"}),
    "cells": (slice(None), {"footprint": "cell"}),
}
kinds = pytest.mark.parametrize("kind", KINDS)


def days(never_seen=False):
    """Three images. Pixels that none of them saw cost a history a further fit."""
    data = xr.concat([image(14, 24, seed) for seed in range(3)], "time")
    if not never_seen:
        data.t[2] = data.t[2].fillna(image(14, 24, 2, missing=0).t.where(data.t[1].isnull()))
    return data.assign_coords(time=[0, 1, 2])


def fitted(kind, data):
    return data.isel(time=KINDS[kind][0]).rbk.fit("t", **KINDS[kind][1])


def cluster():
    return Client(n_workers=1, threads_per_worker=1, processes=False, dashboard_address=None)


@pytest.fixture
def all_large(monkeypatch):
    """Whatever a model keeps goes to temporary files, or stays on the workers."""
    monkeypatch.setattr(keep, "_BYTES_IN_MEMORY", 0)
    monkeypatch.setattr(graph, "_LARGE", 1000)


@kinds
@pytest.mark.usefixtures("all_large")
def test_copies_outlive_the_temporary_files(kind, tmp_path):
    with dask.config.set({"temporary-directory": tmp_path / "not yet"}):
        model = fitted(kind, days(never_seen=True).chunk(x=20))
    expected, packed = model.predict(cells()).compute(), pickle.dumps(model)
    model.save(tmp_path / "saved")
    assert (tmp_path / "not yet").exists() == (kind in ("time", "cells"))
    del model
    gc.collect()
    shutil.rmtree(tmp_path / "not yet", ignore_errors=True)
    for copy in (pickle.loads(packed), xrbk.load(tmp_path / "saved")):
        assert_same_maps(copy.predict(cells()), expected, 1e-6)


@kinds
@pytest.mark.parametrize("large", [False, True])
def test_after_the_client_has_closed(kind, large, request):
    if large:
        request.getfixturevalue("all_large")
    with cluster():
        model = fitted(kind, days().chunk(x=20))
        expected, packed = model.predict(cells()).compute(), pickle.dumps(model)
    assert_same_maps(pickle.loads(packed).predict(cells()), expected, 1e-6)
    if large and kind in ("time", "cells"):
        with pytest.raises(RuntimeError, match="closed.*save"):
            model.predict(cells()).compute()
    else:
        assert_same_maps(model.predict(cells()), expected, 1e-6)


@kinds
def test_a_harmed_input(kind, tmp_path):
    days().to_zarr(path := tmp_path / "in.zarr", zarr_format=2)
    model = fitted(kind, xr.open_zarr(path))
    expected = model.predict(cells()).compute()
    for harm in ("changed", "reordered", "gone"):
        shutil.rmtree(path)
        if harm != "gone":
            data = days()
            row = data.t.values[0, 0]
            pair = np.flatnonzero(np.isfinite(row))[:2]
            row[pair] = row[pair[::-1]] + 0.01 * (harm == "changed")
            data.to_zarr(path, zarr_format=2)
        if kind in ("batch", "tiles"):
            with pytest.raises((ValueError, FileNotFoundError), match="input.*gone.*save"):
                model.predict(cells()).compute()
        else:
            assert_same_maps(model.predict(cells()), expected)


def test_progress_on_a_cluster_passes_errors_on_and_works_in_a_task():
    def late(block):
        raise TimeoutError("the read timed out")

    def fit():
        return stations().chunk(100).rbk.fit("t", progress=True, **FIXED).n

    data = stations().chunk(100)
    broken = data.assign(t=data.t.copy(data=data.t.data.map_blocks(late, meta=np.empty(0))))
    with cluster() as client:
        assert client.submit(fit).result(timeout=120) == 300
        with pytest.raises(TimeoutError, match="the read"):
            broken.rbk.fit("t", progress=True, **FIXED)
        with pytest.raises(TypeError, match="persisted on a cluster.*save"):
            pickle.dumps(days().chunk().persist().rbk.fit("t", **FIXED))


@pytest.mark.usefixtures("all_large")
@pytest.mark.parametrize("time", [None, "time"])
def test_the_pyramid_on_a_cluster(time, monkeypatch, tmp_path):
    monkeypatch.setattr(layout, "_CORE", 16)
    monkeypatch.setattr(stacks, "_CORE", 16)
    data = days(never_seen=True)
    expected = data.rbk.fill("t", time=time).compute()
    with cluster():
        assert_same_maps(data.chunk(x=20).rbk.fill("t", time=time, store=tmp_path), expected, 1e-4)


def test_a_disabled_compiler_is_named():
    code = "import helpers; helpers.stations().rbk.fit('t')"
    place, names = (
        os.path.dirname(os.path.dirname(__file__)),
        os.environ | {"NUMBA_DISABLE_JIT": "1"},
    )
    done = subprocess.run([sys.executable, "-c", code], cwd=place, env=names, capture_output=True)
    assert b"Unset NUMBA_DISABLE_JIT" in done.stderr


@pytest.mark.parametrize(
    ("source", "destination", "expected"),
    [
        ("degC", "K", (1, 273.15)), ("degrees Celsius", "degF", (1.8, 32)),
        ("°C", "Celsius", (1, 0)),
        ("mb", "hPa", (1, 0)), ("Kelvin", "deg_K", (1, 0)), ("gpm", "km", (0.001, 0)),
        ("1e-3", "1", (0.001, 0)), ("%", "1", (0.01, 0)), ("PSU", "1e-3", (1, 0)),
        ("kg m-2 s-1", "g/m2/day", (8.64e7, 0)), ("m.s-1", "km h**-1", (3.6, 0)),
        ("100 km", "Meters", (1e5, 0)), ("ppbv", "ppm", (0.001, 0)), ("K", "m", None),
        ("furlongs of cheese", "m", None),
    ],
)  # fmt: skip
def test_units_as_files_write_them(source, destination, expected):
    assert units.factor_and_offset(source, destination) == (expected and pytest.approx(expected))


def test_a_covariate_in_celsius_converts():
    data = stations().assign(height=stations().height.assign_attrs(units="K"))
    model = data.rbk.fit("t", basis=BASIS, covariates=["height"])
    cold = cells().assign(height=(cells().height - 273.15).assign_attrs(units="degree_Celsius"))
    assert_same_maps(model.predict(cold), model.predict(cells()))
