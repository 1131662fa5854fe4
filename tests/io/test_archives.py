"""What is read back from an archive is what was given, or the append is refused."""

import shutil
from pathlib import Path

import cftime
import icechunk
import numpy as np
import obstore
import pytest
import xarray as xr
from helpers import FIXED, cells, image, stations
from hypothesis import given, settings
from hypothesis import strategies as st
from zarr.storage import LocalStore, ObjectStore, ZipStore

import xrbk
from xrbk.io.storage import contents
from xrbk.io.writing import chunks, exact
from xrbk.io.writing.maps import write_map

START = np.datetime64("2020-01-01", "ns")
# The first of each is as coarse as can be, and the later ones need more.
LABELS = {
    "dates": lambda k: START + np.timedelta64(k * 3_600_000_123_000, "ns"),
    "seconds": lambda k: np.datetime64("1500-01-01", "s") + 3601 * k,
    "360 days": lambda k: cftime.Datetime360Day(2000, 2, 30, 0, 0, k),
    "durations": lambda k: np.timedelta64(k * 90, "m").astype("m8[ns]"),
    "depths": lambda k: np.float32(0) if k == 0 else k / 10,
    "members": lambda k: np.int8(0) if k == 0 else 1000 * k,
    "names": lambda k: "a" + "bc" * k,
}


def slices(kind, numbers, version=0):
    values = [np.full((4, 3), 100.0 * version + k) + np.arange(3) / 7 for k in numbers]
    coords = {"when": np.array([LABELS[kind](k) for k in numbers]), "y": np.arange(4.0)}
    return xr.Dataset({"t": (("when", "y", "x"), np.array(values))}, coords).chunk(when=1, y=2)


def append(data, store, **options):
    return write_map(data, store, {"append_dim": "when", **options}, (), False, {})


def read(store, **options):
    times = xr.coders.CFDatetimeCoder(time_unit="ns")
    return xr.open_zarr(store, decode_times=times, decode_timedelta=True, **options)


def assert_holds(store, record, **options):
    back = read(store, **options)
    np.testing.assert_array_equal(back.t, np.concatenate([each.t for each in record]))
    wanted = [label for each in record for label in each.when.values]
    for found, label in zip(back.when.values, wanted, strict=True):
        late = isinstance(label, np.datetime64) and not isinstance(found, np.datetime64)
        assert (np.datetime64(found.isoformat()) if late else found) == label


class Failing:
    """Makes one put, delete or chunk fail, and with ``for_good`` all that follow it."""

    def __init__(self, patch, after, for_good):
        self.left, self.for_good = after, for_good
        for module, name in ((contents, "put"), (contents, "delete"), (chunks, "_store")):
            patch.setattr(module, name, self.wrapped(getattr(module, name)))

    def wrapped(self, function):
        def call(*arguments):
            self.left -= 1
            if self.left == -1 or (self.for_good and self.left < 0):
                raise OSError("No space left on device")
            return function(*arguments)

        return call


def _is_publishing(store):
    return b'"publishing": true' in (contents.read(store, "xrbk-appending.json") or b"")


KINDS_OF_STEP = "append", "repeat a label", "other writer", "fail", "fail", "resume", "overwrite"
STEPS = st.lists(
    st.tuples(
        st.sampled_from(KINDS_OF_STEP), st.integers(1, 3), st.integers(0, 11), st.booleans(),
    ),
    min_size=4, max_size=8,
)  # fmt: skip


@pytest.mark.filterwarnings("ignore::UserWarning", "ignore::xarray.SerializationWarning")
@pytest.mark.parametrize(
    ("place", "zarr_format"),
    [("folder", 2), ("folder", 3), ("objects", 2), ("objects", 3), ("icechunk", 3)],
)
@settings(max_examples=5)
@given(kind=st.sampled_from(sorted(LABELS)), to_a_chunk=st.sampled_from([1, 3]), steps=STEPS)
def test_any_history(place, zarr_format, tmp_path_factory, kind, to_a_chunk, steps):
    repository = icechunk.Repository.create(icechunk.in_memory_storage())
    store = {
        "folder": lambda: LocalStore(tmp_path_factory.mktemp("archive") / "a.zarr"),
        "objects": lambda: ObjectStore(obstore.store.MemoryStore()),
        "icechunk": lambda: repository.writable_session("main").store,
    }[place]()
    layout = {"zarr_format": zarr_format, "chunks": {"when": to_a_chunk}}
    stale = torn = False  # the consolidated metadata, and the arrays' own
    record, used, failed = [slices(kind, [0])], 1, None
    append(record[0], store, **layout)
    for version, (step, count, key, flag) in enumerate(steps, 1):
        new, used = slices(kind, range(used, used + count), version), used + count
        if place == "icechunk" and flag and store.session.has_uncommitted_changes:
            store.session.commit("so far")
            store = repository.writable_session("main").store
        if step == "repeat a label":
            with pytest.raises(ValueError, match="already has"):
                append(record[-1] + 1, store)
        elif step == "fail":
            with pytest.MonkeyPatch.context() as patch:
                Failing(patch, key, flag and place != "icechunk")
                try:
                    append(new, store)
                    record.append(new)
                    stale = torn = False
                except OSError:
                    failed, torn = (
                        new,
                        torn or (flag and place != "icechunk" and _is_publishing(store)),
                    )
        elif step == "overwrite":
            record = [slices(kind, range(used, used + count), version)]
            used += count
            roomy = record[0].assign_coords(
                when=exact.widened_for_appending(record[0].when.variable)
            )
            write_map(roomy, store, {"overwrite": True, **layout}, (), False, {})
            stale = torn = False
        elif step == "other writer" and kind != "seconds":
            new = new.compute().assign_coords(
                when=new.when.astype(object) if kind == "names" else new.when
            )
            if not torn:
                new.to_zarr(store, append_dim="when", consolidated=False)
                record.append(new)
                stale = True
        else:
            new, failed = (failed, None) if step == "resume" and failed else (new, failed)
            append(new, store)
            record.append(new)
            stale = torn = False
        if not torn:
            assert_holds(store, record, consolidated=False)
        if not stale and place != "icechunk":
            assert_holds(store, record)


def one(value, **attrs):
    return slices("depths", [0]).assign_coords(when=("when", np.array([value]), attrs))


@pytest.mark.parametrize(
    ("first", "second", "meant"),
    [
        (one(6, units="hours since 2020-01-01"), one(750, units="minutes since 2020-01-01"), 12.5),
        (one(6, units="hours since 2020-01-01"), one(START + np.timedelta64(1, "D")), 24),
        (one(6, units="hours"), one(720, units="minutes"), 12),
        (one(0.5, units="months since 1960-01-01"), one(1.5, units="months since 1960-01-01"), 1.5),
        (one(500, units="hPa"), one(85_000, units="Pa"), 850),
        (one(500, units="hPa"), one(3, units="km"), None),
        (one(START), one(3.0), None),
        (one(3), one(START), None),
        (one(3), one(3.5), None),
        (one(cftime.DatetimeNoLeap(2000, 1, 1)), one(cftime.Datetime360Day(2000, 1, 2)), None),
    ],
)
def test_labels_are_converted_or_refused(first, second, meant, tmp_path):
    append(first, tmp_path)
    before = {path: path.read_bytes() for path in tmp_path.rglob("*") if path.is_file()}
    if meant is None:
        with pytest.raises(ValueError, match="cannot hold|does not convert"):
            append(second, tmp_path)
        assert before == {path: path.read_bytes() for path in tmp_path.rglob("*") if path.is_file()}
    else:
        append(second, tmp_path)
        raw = xr.open_zarr(tmp_path, decode_times=False, decode_timedelta=False)
        assert raw.when.values[1] == meant


def test_a_first_files_encoding_does_not_bind_the_archive(tmp_path):
    first = slices("dates", [0])
    first.when.encoding = {"units": "days since 2020-01-01", "dtype": "float32"}
    append(first, tmp_path)
    append(slices("dates", [1]), tmp_path)
    assert_holds(tmp_path, [slices("dates", [0, 1])])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda d: d.assign_coords(depth=50.0), "one 'depth' for all"),
        (lambda d: d.assign_coords(y=d.y + 0.25), "another grid"),
        (lambda d: d.astype(float), "would change"),
        (lambda d: d.assign(t=d.t.assign_attrs(units="K")), "in None"),
    ],
)
def test_what_would_be_misfiled_is_refused(change, message, tmp_path):
    both = slices("dates", [0, 1]).astype("float32")
    both = both.assign_coords(depth=0.0, y=5.5e6 + both.y / 4)
    append(both.isel(when=[0]), tmp_path)
    with pytest.raises(ValueError, match=message):
        append(change(both.isel(when=[1])), tmp_path)


def test_an_archive_grows_along_the_datas_scalar_depth(tmp_path):
    for depth in (0, 50):
        data = stations().assign_coords(depth=depth)
        out = data.rbk.krige("t", cells(), tmp_path, append_dim="depth", **FIXED)
    model = stations().assign_coords(depth=70).rbk.fit("t", **FIXED)
    assert out.depth.values.tolist() == [0, 50]
    assert model.write(cells(), tmp_path, append_dim="depth").depth.values[-1] == 70


def test_a_zip_file_is_refused_by_name(tmp_path):
    append(slices("dates", [0]), store := ZipStore(tmp_path / "a.zip", mode="w"))
    before = (tmp_path / "a.zip").read_bytes()
    with pytest.raises(ValueError, match="ZipStore"):
        append(slices("dates", [1]), store)
    assert (tmp_path / "a.zip").read_bytes() == before


def test_a_write_that_went_astray_is_an_error(tmp_path, monkeypatch):
    append(slices("dates", [0]), tmp_path, chunks={"when": 4})
    monkeypatch.setattr(chunks, "_store", lambda _, __, *block: chunks._checksum(*block))
    with pytest.raises(OSError, match="every worker share"):
        append(slices("dates", [1]), tmp_path)
    assert_holds(tmp_path, [slices("dates", [0])])


def test_an_overwritten_map_has_new_keys(model, tmp_path):
    old = model.write(cells(), tmp_path).persist()
    new = model.write(cells() + 10, tmp_path, overwrite=True)
    assert float((new.t - old.t).mean()) == pytest.approx(-0.5, abs=0.1)


def test_the_last_append_of_many_reads_no_more_than_the_first(tmp_path, monkeypatch):
    append(slices("dates", [0]), tmp_path)
    touched, costs = [], []
    for name in ("get", "exists", "set", "list_prefix"):
        real = getattr(LocalStore, name)
        monkeypatch.setattr(
            LocalStore, name, lambda *a, f=real, n=name, **k: touched.append(n) or f(*a, **k)
        )
    for numbers in ([1], range(2, 60), [60]):
        touched.clear()
        append(slices("dates", numbers), tmp_path)
        costs.append(len(touched))
    assert costs[2] == costs[0] > 0
    assert "list_prefix" not in touched


def test_an_archive_of_the_last_release_takes_more(tmp_path):
    shutil.unpack_archive(
        Path(__file__).parents[1] / "saved" / "format-2" / "archive.zip", tmp_path
    )
    day = image(4, 5).assign_coords(time=np.datetime64("2020-01-02T06:30"))
    out = day.rbk.fill("t", store=tmp_path, append_dim="time", **FIXED)
    assert out.time.dt.hour.values.tolist() == [0, 6]
    np.testing.assert_allclose(out.t[1], out.t[0])


@pytest.mark.parametrize("units", ["days since 2020-01-01", "months since 1960-01-01"])
def test_undecoded_times_survive_saving_and_writing(units, tmp_path):
    days = xr.concat([image(8, 9, seed) for seed in range(3)], "time")
    days.coords["time"] = "time", [0.5, 1.5, 2.5], {"units": units}
    model = days.rbk.fit("t", time="time", basis=FIXED["basis"])
    model.save(tmp_path / "model")
    expected, written = model.predict(cells()), model.write(cells(), tmp_path / "map")
    xr.testing.assert_allclose(xrbk.load(tmp_path / "model").predict(cells()), expected)
    np.testing.assert_allclose(model.predict(written).t, expected.t)
