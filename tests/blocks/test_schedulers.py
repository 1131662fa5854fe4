"""The same numbers on every scheduler, and a cluster's demands."""

import logging
import os
import pickle
import warnings

import dask
import dask.array as da
import numpy as np
import pytest
import xarray as xr
from distributed import Client, LocalCluster
from helpers import BASIS, FIXED, MARKOV, assert_same_maps, cells, field, scene, stations
from zarr.storage import MemoryStore

import xrbk


@pytest.fixture(scope="module")
def cluster():
    options = {"host": "127.0.0.1", "dashboard_address": None, "memory_limit": "1500MB"}
    with LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster:
        yield cluster


@pytest.fixture
def client(cluster):
    with Client(cluster) as client:
        yield client


def everything(data, target):
    model = data.rbk.fit("t", covariates=["height"], max_rank=400, detail=False)
    out = model.predict(target).compute()
    out["draws"] = model.simulate(target, draws=2, seed=0).t.compute()
    out["mean"] = model.average(target).t
    out["rmse"] = data.rbk.cross_validate("t", **FIXED).rmse
    return out.drop_attrs()


@pytest.mark.filterwarnings("ignore:The basis stopped")
def test_schedulers_agree(client):
    data, target = stations().chunk(station=100), cells().chunk(x=6)
    with dask.config.set(scheduler="sync"):
        expected = everything(data, target)
    xr.testing.assert_allclose(everything(data, target), expected, rtol=1e-7)
    with dask.config.set(scheduler="threads"):
        xr.testing.assert_identical(everything(data, target), expected)
        expected = data.rbk.krige("t", target, **FIXED).compute()
    with dask.config.set(scheduler="processes", num_workers=1):
        assert_same_maps(data.rbk.krige("t", target, **FIXED).compute(), expected, 1e-12)


def test_no_observations_reach_the_client(client, monkeypatch):
    rng = da.random.default_rng(0)
    x, y = (side * rng.random(400_000, chunks=100_000) for side in (12, 7))
    data = xr.Dataset(
        {
            "t": ("i", field(x, y) + rng.normal(size=400_000, chunks=100_000)),
            "x": ("i", x),
            "y": ("i", y),
        }
    )
    real, sizes = client.gather, []

    def gather(*arguments, **options):
        result = real(*arguments, **options)
        sizes.append(len(pickle.dumps(result)))
        return result

    monkeypatch.setattr(client, "gather", gather)
    assert data.rbk.fit("t").n == 400_000
    assert 0 < sum(sizes) < 8 * 400_000


def test_a_large_model_is_sent_once(client, tmp_path):
    model = stations().rbk.fit(
        "t", params=MARKOV, basis=xrbk.Basis.triangular(x=(0, 12), y=(0, 7), spacing=0.1, levels=2)
    )

    def tasks(chunks):
        return len(
            model.predict(
                xrbk.grid(x=(0, 12), y=(0, 7), spacing=0.1, chunks=chunks)
            ).__dask_graph__()
        )

    assert tasks(5) < 4 * tasks(10)
    target = xrbk.grid(x=(0, 12), y=(0, 7), spacing=0.1, chunks=20)
    limit = {"distributed.admin.large-graph-warning-threshold": "2.1MB"}
    with dask.config.set(limit), warnings.catch_warnings():
        warnings.simplefilter("error")
        out = model.write(target, tmp_path / "map")
    assert len(pickle.dumps(model._levels.posteriors.items)) > 2.1e6
    with dask.config.set(scheduler="sync"):
        xr.testing.assert_equal(out, model.predict(target))


def dying_once(array, flag):
    def read(block, block_id=None):
        if block_id[0] == 2 and not os.path.exists(flag):
            open(flag, "w").close()
            os._exit(1)
        return block

    return array.copy(data=array.data.map_blocks(read, meta=array.data._meta))


def test_a_killed_worker_changes_nothing(client, tmp_path):
    data, target = stations().chunk(station=60), cells().chunk(y=2)
    options = {
        "params": MARKOV,
        "covariates": ["height"],
        "basis": xrbk.Basis.triangular(x=(0, 12), y=(0, 7), spacing=0.2, levels=2),
    }
    expected = data.rbk.krige("t", target, **options).compute()
    data["t"] = dying_once(data.t, tmp_path / "reduce")
    target["height"] = dying_once(target.height, tmp_path / "write")
    xr.testing.assert_equal(data.rbk.krige("t", target, tmp_path / "map", **options), expected)
    assert {"reduce", "write"} < {path.name for path in tmp_path.iterdir()}


def test_a_store_that_workers_cannot_reach_is_an_error(client, model):
    with pytest.raises(OSError, match="every worker share"):
        model.write(cells(), MemoryStore())


@pytest.mark.parametrize("scheduler", ["threads", "distributed"])
def test_progress_and_silence(client, scheduler, capsys, caplog, tmp_path):
    data = stations().chunk(station=100)
    with dask.config.set(scheduler=scheduler), caplog.at_level(logging.INFO, "xrbk"):
        data.rbk.krige("t", cells(), tmp_path / "quiet")
        assert capsys.readouterr() == ("", "")
        data.rbk.krige("t", cells(), tmp_path / "loud", progress=True)
    shown = capsys.readouterr().err
    assert all(stage in shown for stage in ("Surveying", "Reading", "Optimising", "Writing"))
    assert shown.count("100% Completed") >= 3
    assert "Chose <xrbk.Basis" in caplog.text


def test_graph_keys_are_deterministic_and_tell_models_apart(model):
    other = stations(seed=1).rbk.fit("t", covariates=["height"], **FIXED)
    with dask.config.set({"tokenize.ensure-deterministic": True}):
        one, same, two = (
            each.predict(cells()).t for each in (model, pickle.loads(pickle.dumps(model)), other)
        )
        batch = stations().assign(t=lambda d: d.t.expand_dims(time=2)).rbk.fit("t", basis=BASIS)
        assert batch.predict(cells()).t.data.name == batch.predict(cells()).t.data.name
    assert one.data.name == same.data.name != two.data.name
    assert np.abs(one - two).min() > 0


@pytest.mark.parametrize("options", [{"max_rank": 300}, {"time": "day", "detail": "tiles"}])
def test_tiles_and_time_spread_over_a_cluster(cluster, options):
    data = scene((60, 110))
    if "time" in options:
        data = xr.concat(
            [data.isel(x=slice(day, day + 20), y=slice(12)).drop_vars("x") for day in range(4)],
            "day",
        )
        data = data.assign_coords(x=np.arange(20.0))
    data = data.chunk(x=60)
    expected = data.rbk.fill("t", **options).compute()
    with Client(cluster):
        assert_same_maps(data.rbk.fill("t", **options).compute(), expected, 1e-3)
