"""Writing maps, and surviving a crash while doing so."""

import errno
import signal
import subprocess
import sys
import warnings
from pathlib import Path

import dask
import fsspec
import numpy as np
import pytest
import xarray as xr
import zarr
from helpers import FIXED, cells, counted, image, stations
from zarr.storage import LocalStore, MemoryStore, ZipStore

from xrbk.io.writing import chunks

TARGET = cells(12, 20).chunk(y=4, x=5)


def contents(folder):
    return {
        str(path.relative_to(folder)): path.read_bytes()
        for path in folder.rglob("*")
        if path.is_file()
    }


def failing_after(monkeypatch, count, error):
    real, calls = chunks._store, []

    def store(*arguments):
        if len(calls) >= count:
            raise error
        calls.append(real(*arguments))

    monkeypatch.setattr(chunks, "_store", store)
    return calls


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"zarr_format": 2},
        {"dtype": "float32", "compressors": None},
        {"chunks": {"x": 2, "y": 3}, "shards": {"x": 8, "y": 6}},
    ],
)
def test_written_maps_open_without_warnings(model, tmp_path, options):
    target = cells(12, 20).chunk(x=(3, 10, 7)).assign_coords(label=("y", list("abcdefghijkl")))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        out = model.write(target, tmp_path / "map", **options)
        again = xr.open_zarr(tmp_path / "map")
    assert out.t.chunks
    xr.testing.assert_identical(out, again)
    xr.testing.assert_equal(out, model.predict(target, dtype=options.get("dtype", "float64")))
    stored = zarr.open_group(tmp_path / "map")["t"]
    assert stored.metadata.zarr_format == options.get("zarr_format", 3)
    assert stored.shards == ((6, 8) if "shards" in options else None)


def test_any_store(model, tmp_path):
    expected = model.predict(TARGET)
    with ZipStore(tmp_path / "map.zip", mode="w") as zipped:
        others = [
            MemoryStore(),
            {},
            "memory://xrbk/map",
            f"file://{tmp_path}/url",
            LocalStore(tmp_path / "local"),
        ]
        for store in (*others, fsspec.get_mapper(f"{tmp_path}/mapper")):
            xr.testing.assert_equal(model.write(TARGET, store), expected)
            with pytest.raises(FileExistsError, match="overwrite=True"):
                model.write(TARGET, store)
        xr.testing.assert_equal(model.write(TARGET, zipped), expected)


def test_only_zarr_stores_are_replaced(model, tmp_path):
    (tmp_path / "thesis.tex").write_text("years of work")
    for path in (tmp_path, tmp_path / "thesis.tex"):
        with pytest.raises(FileExistsError, match="not a Zarr store"):
            model.write(TARGET, path, overwrite=True)
        with pytest.raises(FileExistsError, match="not a Zarr store"):
            model.save(path, overwrite=True)
    assert contents(tmp_path) == {"thesis.tex": b"years of work"}
    model.write(TARGET, tmp_path / "map", parts=True)
    assert set(model.write(cells(), tmp_path / "map", overwrite=True)) == {"t", "t_se"}
    assert {path.name for path in tmp_path.iterdir()} == {"thesis.tex", "map"}


def test_the_input_is_never_overwritten_and_refusal_comes_first(tmp_path):
    image().to_zarr(tmp_path / "in", zarr_format=2)
    before = contents(tmp_path)
    data, reads = counted(xr.open_zarr(tmp_path / "in"), y=10)
    with pytest.raises(ValueError, match="holds the input"):
        data.rbk.fill("t", store=tmp_path / "in", overwrite=True)
    with pytest.raises(FileExistsError):
        data.rbk.krige("t", cells(), tmp_path / "in")
    assert not reads
    assert contents(tmp_path) == before


@pytest.mark.parametrize("error", [KeyboardInterrupt(), OSError(errno.ENOSPC, "No space left")])
@pytest.mark.parametrize("where", ["local", "local format 2", "no rename"])
def test_an_interrupted_write_is_unreadable_and_resumes(model, tmp_path, monkeypatch, error, where):
    options = {"zarr_format": 2 if "2" in where else 3}
    kept, reference = {}, {}
    store, whole = (
        (MemoryStore(kept), MemoryStore(reference))
        if where == "no rename"
        else (tmp_path / "a", tmp_path / "b")
    )
    with dask.config.set(scheduler="sync"), monkeypatch.context() as patch:
        failing_after(patch, 9, error)
        with pytest.raises(type(error)):
            model.write(TARGET, store, **options)
    with pytest.raises(FileNotFoundError):
        xr.open_zarr(store)
    for other, target in (
        (stations(seed=1).rbk.fit("t", covariates=["height"], **FIXED), TARGET),
        (model, TARGET + 1),
    ):
        with pytest.raises(FileExistsError, match="unfinished write of another"):
            other.write(target, store, **options)
    with monkeypatch.context() as patch:
        calls = failing_after(patch, np.inf, None)
        model.write(TARGET, store, **options)
    assert len(calls) == 2 * 12 - 9
    model.write(TARGET, whole, **options)
    if where == "no rename":
        assert {k: v.to_bytes() for k, v in kept.items()} == {
            k: v.to_bytes() for k, v in reference.items()
        }
    else:
        assert contents(store) == contents(whole)


KILLED = """
import os, signal, sys
import helpers
from xrbk.io.writing import chunks

real, calls = chunks._store, []
def store(*arguments):
    calls.append(real(*arguments))
    if len(calls) >= int(sys.argv[2]):
        os.kill(os.getpid(), signal.SIGKILL)
chunks._store = store
target = helpers.cells(12, 20).chunk(y=4, x=5)
helpers.stations().rbk.krige("t", target, sys.argv[1], **helpers.FIXED)
"""


def test_kill_and_resume_in_another_process(tmp_path, monkeypatch):
    killed = subprocess.run(
        [sys.executable, "-c", KILLED, tmp_path / "a", "10"], cwd=Path(__file__).parents[1]
    )
    assert killed.returncode == -signal.SIGKILL
    with pytest.raises(FileNotFoundError):
        xr.open_zarr(tmp_path / "a")
    calls = failing_after(monkeypatch, np.inf, None)
    stations().rbk.krige("t", TARGET, tmp_path / "a", **FIXED)
    assert 0 < len(calls) <= 14
    stations().rbk.krige("t", TARGET, tmp_path / "b", **FIXED)
    assert contents(tmp_path / "a") == contents(tmp_path / "b")


def test_a_failed_overwrite_leaves_the_old_store(model, tmp_path, monkeypatch):
    model.write(cells(), tmp_path / "map")
    model.save(tmp_path / "model")
    before = contents(tmp_path / "map"), contents(tmp_path / "model")
    with monkeypatch.context() as patch:
        failing_after(patch, 5, OSError(errno.ENOSPC, "No space left"))
        patch.setattr(
            "xrbk.components.global_levels.saved._put_slice", lambda *_: chunks._store(None)
        )
        with pytest.raises(OSError, match="No space"):
            model.write(TARGET, tmp_path / "map", overwrite=True)
        with pytest.raises(OSError, match="No space"):
            model.save(tmp_path / "model", overwrite=True)
    assert (contents(tmp_path / "map"), contents(tmp_path / "model")) == before
    assert model.write(TARGET, tmp_path / "map", overwrite=True).t.shape == (12, 20)
    model.save(tmp_path / "model", overwrite=True)
    assert {path.name for path in tmp_path.iterdir()} == {"map", "model"}


def test_a_crash_between_the_renames_is_undone(model, tmp_path):
    model.write(cells(), tmp_path / "map")
    (tmp_path / "map").rename(tmp_path / "map.xrbk-old")
    with pytest.raises(FileExistsError):
        model.write(TARGET, tmp_path / "map")
    assert xr.open_zarr(tmp_path / "map").t.shape == (7, 11)


def test_a_failed_overwrite_without_rename_leaves_the_old_map(model, monkeypatch):
    store = MemoryStore()
    model.write(cells(), store)
    with monkeypatch.context() as patch:
        failing_after(patch, 5, OSError("lost connection"))
        with pytest.raises(OSError, match="lost connection"):
            model.write(TARGET, store, overwrite=True)
    xr.testing.assert_equal(xr.open_zarr(store), model.predict(cells()))
    xr.testing.assert_equal(model.write(TARGET, store, overwrite=True), model.predict(TARGET))


def test_lazy_and_stacked_coordinates_are_written(model, tmp_path):
    for at, target in enumerate((stations(50).chunk(station=20), cells().stack(cell=["y", "x"]))):
        out, expected = model.write(target, tmp_path / str(at)), model.predict(target)
        for name in ("t", "x", "y"):
            np.testing.assert_array_equal(out[name], expected[name])
