"""An append opens its archive once, and still notices another writer."""

import numpy as np
import pytest
import xarray as xr
import zarr
from helpers import image

from xrbk.io.writing import archives
from xrbk.io.writing.maps import check_destination, write_map

pytestmark = pytest.mark.filterwarnings("ignore:Object at xrbk-")


@pytest.fixture(params=[2, 3])
def options(request, tmp_path):
    """The options of an archive that holds day 1, in each Zarr format."""
    options = {"append_dim": "day", "zarr_format": request.param}
    append(1, tmp_path, options)
    return options


@pytest.fixture
def openings(options, monkeypatch):
    """A list that grows whenever xrbk or xarray opens a group by its arrays' own metadata."""
    calls = []
    real = zarr.open_group
    monkeypatch.setattr(zarr, "open_group", lambda *a, **k: calls.append(1) or real(*a, **k))
    return calls


def day_map(day):
    return xr.Dataset({"t": (("day", "x"), np.full((1, 4), float(day)))}, {"day": [day]})


def append(day, store, options):
    return write_map(day_map(day).chunk(x=2), store, options, (), False, {})


def test_an_append_opens_the_archive_once(options, openings, tmp_path):
    assert append(2, tmp_path, options).day.values.tolist() == [1, 2]
    assert len(openings) == 1


def test_checks_before_the_fit_share_that_opening(options, openings, tmp_path):
    destination = tmp_path
    for name in ("t", "u"):
        destination = check_destination(destination, options, (), day_map(2), [name])
    assert append(2, destination, options).day.values.tolist() == [1, 2]
    assert len(openings) == 1


def test_a_slice_added_during_the_fit_is_kept(options, tmp_path):
    destination = check_destination(tmp_path, options, (), day_map(3))
    day_map(2).to_zarr(tmp_path, append_dim="day", consolidated=False)
    assert append(3, destination, options).t.values[:, 0].tolist() == [1, 2, 3]


def test_labels_changed_during_the_fit_are_checked_again(options, tmp_path):
    destination = check_destination(tmp_path, options, (), day_map(3))
    zarr.open_array(tmp_path / "day")[0] = 3
    with pytest.raises(ValueError, match="already has day=3"):
        append(3, destination, options)


def test_a_slice_added_during_the_write_is_an_error(options, tmp_path, monkeypatch):
    real = archives.write_blocks

    def write_beside_another(*arguments):
        real(*arguments)
        day_map(2).to_zarr(tmp_path, append_dim="day", consolidated=False)

    monkeypatch.setattr(archives, "write_blocks", write_beside_another)
    with pytest.raises(OSError, match="Another writer"):
        append(3, tmp_path, options)


def test_fill_opens_the_archive_once(tmp_path, monkeypatch):
    image().expand_dims(day=[1]).rbk.fill("t", store=tmp_path, append_dim="day")
    calls = []
    real = zarr.open_group
    monkeypatch.setattr(zarr, "open_group", lambda *a, **k: calls.append(1) or real(*a, **k))
    image().expand_dims(day=[2]).rbk.fill("t", store=tmp_path, append_dim="day")
    assert len(calls) == 1
