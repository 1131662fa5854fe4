"""Scratch space is checked first, named when it fills, and cleared of what dead jobs left."""

import errno
import gc
import os
import shutil
import subprocess
import sys
from types import SimpleNamespace

import dask
import numpy as np
import pytest
import xarray as xr
from helpers import counted, image

from xrbk.blocks import keep, scratch
from xrbk.components.tiles import shuffle

JOB = """
import sys, dask, numpy as np
from xrbk.blocks.scratch import Scratch
dask.config.set({"temporary-directory": sys.argv[1]})
folder = Scratch()
folder.put(0, np.ones(5))
print("ready", flush=True)
input()
"""


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """The temporary directory, to which every kept array goes."""
    monkeypatch.setattr(keep, "_BYTES_IN_MEMORY", 0)
    with dask.config.set({"temporary-directory": tmp_path}):
        yield tmp_path


def days():
    data = xr.concat([image(seed=seed) for seed in range(3)], "time")
    return data.assign(height=data.t.fillna(0) ** 2).assign_coords(time=[0, 1, 2])


def arrays_in(folder):
    return list(folder.rglob("*.npy"))


def leave_free(monkeypatch, size):
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(total=10**9, free=size))


@pytest.mark.parametrize(
    ("call", "options"), [("fill", {"time": "time"}), ("fit", {"footprint": "cell"})]
)
def test_room_for_all_the_arrays_is_checked_before_any_is_read(call, options, folder, monkeypatch):
    data, reads = counted(days(), time=1)
    data, covariate_reads = counted(data, "height", time=1)
    leave_free(monkeypatch, 1.5 * data.t.nbytes)
    with pytest.raises(OSError, match="GB of scratch space.*temporary-directory") as caught:
        getattr(data.rbk, call)("t", covariates=["height"], **options)
    assert str(folder) in str(caught.value)
    assert not reads + covariate_reads


def test_a_disk_that_fills_is_named_and_freed(folder, monkeypatch):
    save = np.save

    def save_two(*arguments):
        if len(arrays_in(folder)) == 2:
            raise OSError("756 requested and 12 written")
        save(*arguments)

    monkeypatch.setattr(np, "save", save_two)
    with dask.config.set(scheduler="synchronous"), pytest.raises(OSError, match="full") as caught:
        days().chunk(time=1).rbk.fill("t", time="time")
    assert caught.value.errno == errno.ENOSPC
    assert str(folder) in str(caught.value)
    assert not arrays_in(folder)


def test_a_temporary_directory_that_is_a_file_is_named(tmp_path):
    (tmp_path / "file").touch()
    with (
        dask.config.set({"temporary-directory": tmp_path / "file"}),
        pytest.raises(OSError, match="file is full or cannot be written.*temporary-directory"),
    ):
        scratch.Scratch()


def test_the_tiles_spill_to_the_same_space(folder, monkeypatch):
    rows = np.arange(24.0).reshape(6, 4)
    dealt = shuffle.RowsByTile({7: [rows[:1], rows[1:4]], 2: [rows[4:]]})
    spilled = shuffle._spill(dealt)
    assert len(arrays_in(folder)) == 1
    np.testing.assert_array_equal(spilled.of(7), [rows[:4]])
    np.testing.assert_array_equal(spilled.of(2), [rows[4:]])
    assert not shuffle._spill(shuffle.RowsByTile({})).of(7)
    del spilled
    gc.collect()
    assert not list(folder.iterdir())
    leave_free(monkeypatch, 100)
    with pytest.raises(OSError, match="scratch space"):
        shuffle._spill(dealt)


def test_only_what_a_dead_job_of_this_machine_left_is_cleared(folder):
    (folder / "xrbk-notes").mkdir()
    (folder / "xrbk-elsewhere").mkdir()
    (folder / "xrbk-elsewhere" / "owner").write_text("another machine")
    own = scratch.Scratch()
    own.put(0, np.zeros(3))
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", JOB, folder], **pipes) as job:
        assert job.stdout.readline().strip() == b"ready"
        scratch.Scratch()
        assert len(arrays_in(folder)) == 2
        job.kill()
    assert len(arrays_in(folder)) == 2
    scratch.Scratch()
    assert len(arrays_in(folder)) == 1
    assert own.get(0).tolist() == [0, 0, 0]
    del own
    gc.collect()
    assert {path.name for path in folder.iterdir()} == {"xrbk-notes", "xrbk-elsewhere"}


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_forked_child_leaves_its_parents_files(folder):
    own = scratch.Scratch()
    own.put(0, np.zeros(3))
    child = os.fork()
    if not child:
        del own
        os._exit(0)
    os.waitpid(child, 0)
    assert len(arrays_in(folder)) == 1
