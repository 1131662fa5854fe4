"""A release of zarr that moves its internals gives a slower path, or a clear message."""

import ast
import asyncio
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
import zarr
from zarr.storage import MemoryStore, WrapperStore

import xrbk
from xrbk.io.storage import contents
from xrbk.io.storage.addresses import address
from xrbk.io.storage.zarr_internals import UnsupportedZarr
from xrbk.io.writing.maps import write_map

DOCUMENTED_MODULES = {"zarr", "zarr.abc.store", "zarr.buffer", "zarr.codecs", "zarr.storage"}
# zarr's own modules keep working, since they have already imported what they need.
IMPORT_WITHOUT_INTERNALS = """
import sys, dask.array, xarray, zarr, zarr.buffer
for name in [name for name in sys.modules if name.startswith("zarr.core")]:
    sys.modules[name] = None
import xrbk.io.saved.container, xrbk.io.writing.maps
"""


def append_day(day, store):
    data = xr.Dataset({"t": (("day", "x"), np.full((1, 4), float(day)))}, {"day": [day]})
    return write_map(data.chunk(x=2), store, {"append_dim": "day"}, (), False, {})


def test_only_one_module_uses_zarrs_internals():
    for path in Path(xrbk.__file__).parent.rglob("*.py"):
        source = path.read_text(encoding="utf-8")
        if path.name == "zarr_internals.py" or "zarr" not in source:
            continue
        for node in ast.walk(ast.parse(source)):
            if isinstance(node, ast.ImportFrom):
                names = [node.module or ""]
            elif isinstance(node, ast.Import):
                names = [alias.name for alias in node.names]
            else:
                # The classes of an array's or a group's metadata are internal.
                assert not (isinstance(node, ast.Attribute) and node.attr == "metadata"), path
                continue
            assert {name for name in names if re.match(r"zarr\b", name)} <= DOCUMENTED_MODULES, path


def test_importing_needs_no_internals():
    subprocess.run([sys.executable, "-c", IMPORT_WITHOUT_INTERNALS], check=True)


def test_writing_works_without_zarrs_event_loop(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "zarr.core.sync", None)
    for store in (tmp_path, MemoryStore()):
        append_day(1, store)
        np.testing.assert_array_equal(append_day(2, store).t, [[1] * 4, [2] * 4])

    async def in_a_notebook():
        return contents.keys(store)

    assert "zarr.json" in asyncio.run(in_a_notebook())
    with pytest.raises(UnsupportedZarr, match="through fsspec.*pip install zarr=="):
        append_day(1, "memory://xrbk/without-a-loop")


@pytest.mark.parametrize("method", ["encode_chunk_key", "to_buffer_dict"])
def test_changed_metadata_give_a_clear_message(method, tmp_path, monkeypatch):
    before = append_day(1, tmp_path).compute()
    metadata_class = type(zarr.open_array(tmp_path / "t").metadata)
    real = getattr(metadata_class, method)

    def moved(*arguments):
        if sys._getframe(1).f_globals["__name__"].startswith("xrbk"):
            raise AttributeError(method)
        return real(*arguments)

    monkeypatch.setattr(metadata_class, method, moved)
    with pytest.raises(UnsupportedZarr, match="Upgrade xrbk"):
        append_day(2, tmp_path)
    xr.testing.assert_equal(xr.open_zarr(tmp_path), before)


def test_a_wrapper_that_hides_its_store_gives_a_clear_message():
    wrapper = WrapperStore(inner := MemoryStore())
    assert address(wrapper) == address(inner)
    vars(wrapper).clear()
    with pytest.raises(UnsupportedZarr, match="inside a wrapper"):
        address(wrapper)
