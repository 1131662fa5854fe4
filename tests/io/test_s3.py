"""Two writers take turns at a store on a mock S3 server, which runs on this machine."""

import itertools
import os

import dask
import numpy as np
import pytest
import xarray as xr
from helpers import FIXED, assert_same_maps, cells, stations

from xrbk.io.writing import chunks

s3fs = pytest.importorskip("s3fs")
moto_server = pytest.importorskip("moto.server")

TARGET = cells(8, 10).chunk(y=4, x=5)
BLOCKS = 8  # of the mean and its error together
bucket_numbers = itertools.count()


@pytest.fixture(scope="module")
def endpoint():
    """The server's address. Meanwhile the machine's own AWS settings are out of sight."""
    with pytest.MonkeyPatch.context() as patch:
        for name in [name for name in os.environ if name.startswith("AWS_")]:
            patch.delenv(name)
        patch.setenv("AWS_EC2_METADATA_DISABLED", "true")
        patch.setenv("AWS_CONFIG_FILE", os.devnull)
        patch.setenv("AWS_SHARED_CREDENTIALS_FILE", os.devnull)
        server = moto_server.ThreadedMotoServer("127.0.0.1", port=0, verbose=False)
        server.start()
        yield f"http://127.0.0.1:{server.get_host_and_port()[1]}"
        server.stop()


def access(endpoint, name):
    """Each name gets a file system of its own, which remembers its listings between calls."""
    return {
        "key": name,
        "secret": "dummy",
        "endpoint_url": endpoint,
        "client_kwargs": {"region_name": "us-east-1"},
        "config_kwargs": {"proxies": {}},
    }


class Folder:
    """A folder in a new bucket, made as a console makes it: with an empty key that ends in "/"."""

    def __init__(self, endpoint):
        self.endpoint = endpoint
        self.bucket = f"bucket-{next(bucket_numbers)}"
        self.url = f"s3://{self.bucket}/map"
        self.console = s3fs.S3FileSystem(**access(endpoint, "console"))
        self.console.call_s3("create_bucket", Bucket=self.bucket)
        self.put("map/")

    def put(self, key, content=b""):
        self.console.call_s3("put_object", Bucket=self.bucket, Key=key, Body=content)

    def listing(self):
        listing = self.console.call_s3("list_objects_v2", Bucket=self.bucket)
        return {entry["Key"] for entry in listing["Contents"]}

    def write(self, writer, model, **options):
        storage_options = access(self.endpoint, writer)
        return model.write(TARGET, self.url, storage_options=storage_options, **options)

    def read(self):
        options = access(self.endpoint, "reader") | {"use_listings_cache": False}
        return xr.open_zarr(self.url, storage_options=options).load()


@pytest.fixture
def folder(endpoint):
    return Folder(endpoint)


def model_of(day):
    data = stations(seed=day).assign_coords(time=np.datetime64("2024-01-01", "ns"))
    data = data.assign_coords(time=data.time + np.timedelta64(day, "D"))
    return data.rbk.fit("t", covariates=["height"], **FIXED)


def stored_blocks(write, crash_after=None):
    """Run a write, which may crash after so many blocks, and count the blocks that it stores."""
    store, stored = chunks._store, []

    def store_or_crash(*arguments):
        if len(stored) == crash_after:
            raise KeyboardInterrupt
        stored.append(store(*arguments))
        return stored[-1]

    with pytest.MonkeyPatch.context() as patch, dask.config.set(scheduler="synchronous"):
        patch.setattr(chunks, "_store", store_or_crash)
        if crash_after is None:
            write()
        else:
            with pytest.raises(KeyboardInterrupt):
                write()
    return len(stored)


@pytest.mark.parametrize("zarr_format", [3, 2])
def test_writers_overwrite_in_turn(folder, zarr_format):
    folder.write("ann", model_of(0), zarr_format=zarr_format)
    with pytest.raises(FileExistsError, match="overwrite=True"):
        folder.write("bob", model_of(1))
    folder.put("map/notes.txt", b"mine")
    folder.put("map/t/")
    folder.write("bob", model_of(1), overwrite=True, quantiles=[0.1], zarr_format=zarr_format)
    assert "t_quantile" in folder.read()
    written = folder.write("ann", model_of(2), overwrite=True, zarr_format=zarr_format)
    for result in (written, folder.read()):
        assert_same_maps(result, model_of(2).predict(TARGET))
    assert {"map/", "map/notes.txt"} <= folder.listing()
    assert not [key for key in folder.listing() if "t_quantile" in key or "xrbk-" in key]


@pytest.mark.parametrize("overwrite", [False, True])
def test_writers_resume_in_turn(folder, overwrite):
    model = model_of(1)
    if overwrite:
        folder.write("bob", model_of(0))
    stored_blocks(lambda: folder.write("ann", model, overwrite=overwrite), crash_after=2)
    stored_blocks(lambda: folder.write("bob", model, overwrite=overwrite), crash_after=3)
    if overwrite:
        assert_same_maps(folder.read(), model_of(0).predict(TARGET))
    else:
        with pytest.raises((FileNotFoundError, ValueError), match="[Nn]o group"):
            folder.read()
    assert stored_blocks(lambda: folder.write("ann", model, overwrite=overwrite)) == BLOCKS - 5
    assert_same_maps(folder.read(), model.predict(TARGET))
    assert not [key for key in folder.listing() if "xrbk-" in key]


def test_writers_append_in_turn(folder):
    for day, writer in enumerate(["ann", "bob", "ann"]):
        assert folder.write(writer, model_of(day), append_dim="time").sizes["time"] == day + 1
    stored_blocks(lambda: folder.write("bob", model_of(3), append_dim="time"), crash_after=3)
    assert folder.read().sizes["time"] == 3
    assert stored_blocks(lambda: folder.write("ann", model_of(3), append_dim="time")) == BLOCKS - 3
    archive = folder.read()
    assert archive.time.dt.day.values.tolist() == [1, 2, 3, 4]
    for day in range(4):
        assert_same_maps(archive.isel(time=day), model_of(day).predict(TARGET))


def test_a_folder_of_other_files_is_left_alone(folder):
    folder.put("map/notes.txt", b"mine")
    with pytest.raises(FileExistsError, match="not a Zarr store"):
        folder.write("ann", model_of(0), overwrite=True)
    assert folder.listing() == {"map/", "map/notes.txt"}
