"""A job of any size starts on its data before it is all planned, or is refused."""

import dask
import dask.array as da
import numpy as np
import pytest
import xarray as xr
from helpers import BASIS, FIXED, assert_same_maps, counted, image, no_computing

import xrbk
from xrbk.blocks import limits
from xrbk.blocks.graph import Graph
from xrbk.components.grid import layout
from xrbk.io.writing import chunks

SIDE = 316_228  # a square of this side has 10¹¹ pixels
CALLS = {
    "fill": ("fill", {}),
    "fill in time": ("fill", {"time": "time"}),
    "fit": ("fit", {}),
    "fit on a basis": ("fit", {"basis": BASIS}),
    "cells": ("fit", {"footprint": "cell"}),
}


class Started(Exception):
    pass


def start(*_):
    raise Started


def unreadable(shape, chunk_shape):
    values = da.zeros(shape, chunks=chunk_shape, dtype="f4")
    values = values.map_blocks(start, meta=np.empty((0, 0, 0), "f4"))
    dims = ("time", "y", "x")
    coords = {dim: np.arange(float(size)) for dim, size in zip(dims, shape, strict=True)}
    return xr.Dataset({"t": (dims, values)}, coords)


def square_grid(side, chunk_side=1024):
    return xrbk.grid(x=(0, 12), y=(0, 7), spacing=(12 / side, 7 / side), chunks=chunk_side)


@pytest.fixture
def few_tasks(monkeypatch):
    """Planning more than two thousand tasks fails the test."""
    add, labels = Graph.add, []

    def counted_add(graph, label, *arguments):
        labels.append(label)
        assert len(labels) < 2000
        return add(graph, label, *arguments)

    monkeypatch.setattr(Graph, "add", counted_add)
    with dask.config.set(scheduler="synchronous"):
        yield


@pytest.mark.parametrize("name", CALLS)
@pytest.mark.parametrize(
    ("shape", "chunk_shape", "message"),
    [
        ((2, 10**6, 10**6), 10**4, "limit for one call is 200,000,000,000.*region"),
        ((10**4, 10**4, 10**4), (1, -1, -1), "limit for one call is 200,000,000,000.*period"),
        ((2, 10**5, 10**5), 50, "4,000,000 chunks.*larger chunks"),
        ((10**4, 1000, 1000), (-1, 50, 50), "4,000,000 chunks.*larger chunks"),
    ],
)
def test_too_large_an_input_is_refused(name, shape, chunk_shape, message):
    call, options = CALLS[name]
    with no_computing(), pytest.raises(ValueError, match=message):
        getattr(unreadable(shape, chunk_shape).rbk, call)("t", **options)


@pytest.mark.parametrize("sizes", [(10**6, 10**4), (10**5, 20)])
def test_too_large_a_target_is_refused(sizes, tmp_path):
    target = square_grid(*sizes)
    model = image().rbk.fit("t", **FIXED)
    calls = [
        lambda: model.predict(target),
        lambda: model.write(target, tmp_path / "map"),
        lambda: model.simulate(target, draws=1),
        lambda: image().chunk().rbk.krige("t", target),
    ]
    for call in calls:
        with no_computing(), pytest.raises(ValueError, match="limit for one call"):
            call()
    assert not list(tmp_path.iterdir())


@pytest.mark.usefixtures("few_tasks")
@pytest.mark.parametrize("name", CALLS)
def test_a_large_input_is_read_before_all_is_planned(name, monkeypatch):
    monkeypatch.setattr("xrbk.blocks.keep.require_room", lambda size: None)
    monkeypatch.setattr("xrbk.blocks.scratch.require_room", lambda size: None)
    call, options = CALLS[name]
    with pytest.raises(Started):
        getattr(unreadable((2, SIDE, SIDE // 2), (1, 4096, 4096)).rbk, call)("t", **options)


@pytest.mark.usefixtures("few_tasks")
def test_a_large_map_is_written_before_all_is_planned(monkeypatch, tmp_path):
    model = image().rbk.fit("t", **FIXED)
    monkeypatch.setattr(chunks, "_store", start)
    with pytest.raises(Started):
        model.write(square_grid(10**5), tmp_path / "map")


@pytest.mark.parametrize("options", [{}, {"time": "time"}, FIXED, {"max_rank": 60}])
def test_instalments_change_no_result_and_hardly_read_more(options, monkeypatch, tmp_path):
    days = xr.concat([image(10, 36, seed) for seed in range(4)], "time")
    data, reads = counted(days.assign_coords(time=range(4)), time=1, x=20)
    expected = data.rbk.fill("t", store=tmp_path / "at once", **options)
    read_count = len(reads)
    monkeypatch.setattr(limits, "_MOST_PLANNED_AT_ONCE", 3)
    monkeypatch.setattr(limits, "_OPENING", 2)
    assert_same_maps(data.rbk.fill("t", store=tmp_path / "in two", **options), expected, 0)
    assert len(reads) <= 2 * read_count + 2  # a batch reads its opening again, to sign the chunks


def test_a_crown_as_coarse_as_that_of_the_largest_scenes(monkeypatch):
    """Its cells are wider than the blocks in which the survey counts gaps."""
    y, x = np.ogrid[:600, :2700]
    truth = xr.DataArray(np.sin(x / 90) + np.cos(y / 70), {"y": y[:, 0], "x": x[0]}, name="t")
    data = truth.where((truth.x % 500 > 10) | (truth.y % 200 > 10))
    monkeypatch.setattr(layout, "_LEAST_FLOORS", 8)
    assert abs(data.rbk.fill().t - truth).max() < 0.2
