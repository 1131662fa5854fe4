"""No write harms what it reads, or what is not its own."""

import contextlib
import os
import uuid

import fsspec
import icechunk
import numpy as np
import obstore
import pandas as pd
import pytest
import xarray as xr
from helpers import FIXED, assert_same_maps, cells, image
from zarr.storage import FsspecStore, LocalStore, MemoryStore, ObjectStore

from xrbk.io.storage import contents
from xrbk.io.writing import maps

OPENINGS = {
    "dataset": xr.open_zarr,
    "unchunked": lambda at: xr.open_dataset(at, engine="zarr"),
    "array": lambda at: xr.open_zarr(at)["t"].to_dataset(),
    "where": lambda at: (data := xr.open_zarr(at)).where(data.x > 0),
    "arithmetic": lambda at: xr.open_zarr(at).chunk(x=7) + 1,
    "several": lambda at: xr.open_mfdataset([at], engine="zarr"),
}


def local_names(folder):
    (folder / "real").mkdir()
    (folder / "link").symlink_to(folder / "real")
    path = folder / "real" / "in"
    names = [str(path), f"file://{path}", LocalStore(path), str(folder / "link" / "in")]
    names += [f"{folder}/real/../real/in/", ObjectStore(obstore.store.LocalStore(path, mkdir=True))]
    return names, lambda: {p: p.read_bytes() for p in path.rglob("*") if p.is_file()}


def remote_names(folder):
    url = f"memory://{uuid.uuid4().hex}/in"
    names = [url, url + "/", FsspecStore.from_url(url)]
    return names, lambda: dict(fsspec.get_mapper(url))


def object_names(folder):
    store = ObjectStore(obstore.store.MemoryStore())
    names = [store, ObjectStore(store.store)]
    return names, lambda: {key: contents.read(store, key) for key in contents.keys(store)}


@pytest.mark.parametrize("opening", OPENINGS)
@pytest.mark.parametrize("place", [local_names, remote_names, object_names])
def test_every_opening_against_every_name(place, opening, tmp_path):
    names, snapshot = place(tmp_path)
    image().to_zarr(names[0], zarr_format=2)
    before, model = snapshot(), image().rbk.fit("t", **FIXED)
    for source in names if opening != "several" else [n for n in names[:1] if isinstance(n, str)]:
        data = OPENINGS[opening](source)
        for destination in names:
            with pytest.raises(ValueError, match="holds the input"):
                data.rbk.fill("t", store=destination, overwrite=True, **FIXED)
            with pytest.raises(ValueError, match="holds the input"):
                model.write(data, destination, overwrite=True)
    assert snapshot() == before


def test_a_group_protects_its_parents(tmp_path):
    image().to_zarr(tmp_path / "all", group="raw", zarr_format=2)
    for destination in (tmp_path / "all", tmp_path / "all" / "raw"):
        data = xr.open_zarr(tmp_path / "all", group="raw")
        with pytest.raises(ValueError, match="holds the input"):
            data.rbk.fill("t", store=destination, overwrite=True, **FIXED)


def test_strangers_and_permissions_outlast_an_overwrite(model, tmp_path):
    model.write(cells(), tmp_path / "map")
    (tmp_path / "map" / "notes.txt").write_text("mine")
    os.chmod(tmp_path / "map", 0o700)
    assert model.write(cells(3, 4), tmp_path / "map", overwrite=True).sizes["x"] == 4
    assert (tmp_path / "map" / "notes.txt").read_text() == "mine"
    assert (tmp_path / "map").stat().st_mode & 0o777 == 0o700
    with pytest.raises(PermissionError, match="read-only"):
        model.write(cells(), LocalStore(tmp_path / "map", read_only=True), overwrite=True)


def crash_at(monkeypatch, count, owner, *names):
    calls = []

    def failing(real):
        def call(*arguments, **options):
            calls.append(1)
            if len(calls) == count:
                raise KeyboardInterrupt
            return real(*arguments, **options)

        return call

    for name in names:
        monkeypatch.setattr(owner, name, failing(getattr(owner, name)))


def test_an_unfinished_folder_keeps_other_files(model, tmp_path, monkeypatch):
    crash_at(monkeypatch, 1, maps, "write_blocks")
    with pytest.raises(KeyboardInterrupt):
        model.write(cells(), tmp_path)
    (tmp_path / "notes.txt").write_text("mine")
    model.write(cells(3, 4), tmp_path, overwrite=True)
    assert (tmp_path / "notes.txt").read_text() == "mine"


@pytest.mark.parametrize("count", range(3, 33, 3))
def test_replacing_on_an_object_store_can_stop_anywhere(model, count, monkeypatch):
    store, new = MemoryStore(), cells(3, 4)
    model.write(cells(), store)
    crash_at(monkeypatch, count, contents, "put", "delete")
    with contextlib.suppress(KeyboardInterrupt):
        model.write(new, store, overwrite=True)
    with contextlib.suppress(FileNotFoundError), contents.quietly():
        left = xr.open_zarr(store, consolidated=True)
        assert_same_maps(left, model.predict(new if left.sizes["x"] == 4 else cells()))
    monkeypatch.undo()
    assert_same_maps(model.write(new, store, overwrite=True), model.predict(new))
    assert not [key for key in contents.keys(store) if "xrbk" in key]


def session_store():
    return icechunk.Repository.create(icechunk.in_memory_storage()).writable_session("main").store


def days(*which):
    times = pd.Timestamp("2020-01-01") + pd.to_timedelta(6 * np.array(which), "h")
    return xr.concat([image(seed=each) for each in which], pd.Index(times, name="time"))


@pytest.mark.parametrize(
    "make", [MemoryStore, lambda: ObjectStore(obstore.store.MemoryStore()), session_store]
)
def test_an_archive_grows(make):
    store, options = make(), {"append_dim": "time", **FIXED}
    days(0).squeeze().rbk.fill("t", store=store, **options)
    days(1, 2).rbk.fill("t", store=store, **options)
    archive = days(3).squeeze().rbk.fill("t", store=store, **options)
    xr.testing.assert_allclose(archive, days(0, 1, 2, 3).rbk.fill("t", **FIXED))
    with pytest.raises(ValueError, match="already has time"):
        days(2).rbk.fill("t", store=store, **options)
    with pytest.raises(ValueError, match="another grid"):
        days(4).isel(x=slice(1, None)).rbk.fill("t", store=store, **options)


@pytest.mark.parametrize("count", range(1, 7))
@pytest.mark.parametrize("zarr_format", [2, 3])
def test_an_append_can_stop_anywhere(count, zarr_format, tmp_path, monkeypatch):
    options = {"store": tmp_path, "append_dim": "time", "zarr_format": zarr_format, **FIXED}
    before = days(0).rbk.fill("t", **options).compute()
    crash_at(monkeypatch, count, contents, "put", "delete")
    with pytest.raises(KeyboardInterrupt):
        days(1).rbk.fill("t", **options)
    monkeypatch.undo()
    left = xr.open_zarr(tmp_path)
    if left.sizes["time"] == 1:
        xr.testing.assert_equal(left, before)
        left = days(1).rbk.fill("t", **options)
    assert_same_maps(left, days(0, 1).rbk.fill("t", **FIXED))


def test_a_name_that_zarr_cannot_hold_is_refused_before_the_fit(tmp_path):
    data = image().rename(t="NO2 (ug/m3)") * np.nan
    with pytest.raises(ValueError, match="Rename it"):
        data.rbk.fill("NO2 (ug/m3)", store=tmp_path / "map")
