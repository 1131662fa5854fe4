"""Saved models and statistics."""

import json
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from helpers import BASIS, assert_same_maps, cells, image, stations

import xrbk
from xrbk.basis import index

SAVED = Path(__file__).parents[1] / "saved"


@pytest.mark.parametrize(
    "options",
    [
        {"covariates": [xrbk.Spline("height", df=4), "x"], "weights": "w", "error": "e"},
        {"prior": "full", "basis": xrbk.Basis.from_knots(BASIS.knots[:1]), "trend": "linear"},
        {"method": "reduced", "basis": BASIS, "transform": "sqrt", "trend": None},
        {"trend": "median_polish", "basis": BASIS},
    ],
)
def test_round_trip(options, tmp_path):
    data = image() if options.get("trend") == "median_polish" else stations()
    model = data.rbk.fit("t", **options)
    model.save(tmp_path / "model")
    loaded = xrbk.load(tmp_path / "model")
    assert (repr(loaded), loaded.params, loaded.basis, loaded.covariates) == (
        repr(model),
        model.params,
        model.basis,
        model.covariates,
    )
    xr.testing.assert_identical(loaded.predict(cells()), model.predict(cells()))
    xr.testing.assert_equal(loaded.simulate(cells(), seed=0), model.simulate(cells(), seed=0))
    assert (loaded.statistics + model.statistics).n == 2 * model.n


def test_a_new_process_predicts_the_same_without_compiling(model, tmp_path):
    model.save(tmp_path / "model")
    expected = model.predict(cells()).to_dataarray().values
    script = """
import sys, numpy, xrbk, helpers
from numba.core import event
with event.install_recorder("numba:compile") as compiled:
    numpy.save(sys.argv[2], xrbk.load(sys.argv[1]).predict(helpers.cells()).to_dataarray())
    helpers.stations().rbk.fit("t", **helpers.FIXED)
assert not compiled.buffer, compiled.buffer[0][1].data
"""
    arguments = [sys.executable, "-c", script, tmp_path / "model", tmp_path / "out.npy"]
    subprocess.run(arguments, cwd=Path(__file__).parents[1], check=True)
    np.testing.assert_array_equal(np.load(tmp_path / "out.npy"), expected)


def test_kernels_work_where_no_cache_can_be_written(monkeypatch):
    from numba.core import caching

    from xrbk._compiling import kernel

    def double(value):
        return 2 * value

    for locator in caching.CacheImpl._locator_classes:
        monkeypatch.setattr(locator, "from_function", lambda *_: None)
    assert kernel(double)(4) == 8


@pytest.mark.parametrize("folder", sorted(SAVED.glob("format-*")), ids=lambda path: path.name)
def test_every_released_format_opens(folder, tmp_path):
    """Never rewrite these fixtures: they stand for files that users hold."""
    expected = json.loads((folder / "expected.json").read_text())
    for name in ("model", "batch", "statistics"):
        shutil.unpack_archive(folder / f"{name}.zip", tmp_path / name)
    model, batch, statistics = (
        xrbk.load(tmp_path / name) for name in ("model", "batch", "statistics")
    )
    assert_same_maps(model.predict(cells(2, 3)), expected["model"], 1e-10)
    assert_same_maps(statistics.fit(params=model.params).predict(cells(2, 3)), expected["model"])
    assert_same_maps(batch.predict(cells(2, 3).rename(x="lon", y="lat")), expected["batch"], 1e-10)
    assert model.average(cells(2, 3)).t_se.item() == pytest.approx(expected["average_se"])
    assert model.log_likelihood == expected["log_likelihood"]
    assert str(batch.statistics.counts.time.values[1]).startswith("2001-02-01")


@pytest.mark.parametrize(
    "archive",
    sorted(
        path
        for name in ("tiles", "time", "cells", "points", "scene", "smooth_*", "steps")
        for path in SAVED.glob(f"*/{name}.zip")
    ),
    ids=lambda path: f"{path.parent.name}-{path.stem}",
)
def test_saved_components_open_and_save_again(archive, tmp_path):
    """Their last stage is solved anew, perhaps in single precision."""
    expected = json.loads((archive.parent / "expected.json").read_text())[archive.stem]
    shutil.unpack_archive(archive, tmp_path / "old")
    model = xrbk.load(tmp_path / "old")
    model.save(tmp_path / "new")
    again = xrbk.load(tmp_path / "new")
    target = cells(2, 3)
    if archive.stem == "cells":
        # The fixtures hold the mean over one cell's width at the middle of each of these pixels.
        for name, width in (("x", 12 / 35), ("y", 7 / 20)):
            target[f"{name}_bounds"] = (
                (name, "side"),
                target[name].values[:, None] + [-width / 2, width / 2],
            )
        pixels = [target.isel(y=[row], x=[column]) for row, column in np.ndindex(2, 3)]
        for pixel, mean in zip(pixels, np.ravel(expected["t"]), strict=True):
            pixel.x.attrs["bounds"], pixel.y.attrs["bounds"] = "x_bounds", "y_bounds"
            assert model.predict(pixel).t.values.item() == pytest.approx(mean, abs=0.03)
        assert_same_maps(again.predict(cells(2, 3)), model.predict(cells(2, 3)))
    else:
        assert_same_maps(model.predict(target), expected, 1e-4)
        assert_same_maps(again.predict(target), expected, 1e-4)
    assert again.params == model.params


@pytest.mark.parametrize("archive", sorted(SAVED.glob("*/grid_statistics.zip")))
def test_saved_sums_on_a_grid_fit_as_they_did(archive, tmp_path):
    shutil.unpack_archive(archive, tmp_path / "sums")
    shutil.unpack_archive(archive.with_name("points.zip"), tmp_path / "model")
    model = xrbk.load(tmp_path / "sums").fit(params=xrbk.load(tmp_path / "model").params)
    expected = json.loads((archive.parent / "expected.json").read_text())["points"]
    assert_same_maps(model.predict(cells(2, 3)), expected, 1e-3)


def test_the_order_of_the_pattern_is_not_part_of_the_format(tmp_path, monkeypatch):
    basis = xrbk.Basis.triangular(x=(0, 12), y=(0, 7), spacing=1.37, levels=2)
    model = stations().rbk.fit("t", basis=basis)
    model.save(tmp_path / "model")
    real = index.overlaps

    def backwards(*arguments):
        pattern = real(*arguments)
        rows = np.split(pattern.indices, pattern.indptr[1:-1])
        return pattern._replace(indices=np.concatenate([row[::-1] for row in rows]))

    monkeypatch.setattr(index, "overlaps", backwards)
    monkeypatch.setattr(index, "_living", {})
    loaded = xrbk.load(tmp_path / "model")
    assert (
        loaded.basis._functions.index.pattern.indices != basis._functions.index.pattern.indices
    ).any()
    assert_same_maps(loaded.predict(cells()), model.predict(cells()), 1e-12)


def test_losing_or_cutting_any_file_is_noticed(model, tmp_path):
    model.save(tmp_path)
    files = sorted(path for path in tmp_path.rglob("*") if path.is_file())
    arrays = [
        path for path in files if path.parent == tmp_path or b'"group"' not in path.read_bytes()
    ]
    assert len(arrays) > 20
    for at, path in enumerate(arrays):
        whole = path.read_bytes()
        if at % 3:
            path.write_bytes(whole[: len(whole) // 2])
        else:
            path.unlink()
        with pytest.raises(ValueError, match="damaged or truncated|lost its zarr.json"):
            xrbk.load(tmp_path)
        path.write_bytes(whole)


def edit(path, change):
    content = json.loads(path.read_text())
    change(content)
    path.write_text(json.dumps(content))


@pytest.mark.parametrize(
    ("file", "change", "message"),
    [
        ("zarr.json", lambda c: c["attributes"].update(xrbk_format=99), "format 99.*Upgrade"),
        ("zarr.json", lambda c: c["attributes"]["xrbk"]["numbers"][0].update(scale=1), "checksum"),
        (
            "sums_0/gram/zarr.json",
            lambda c: c["codecs"].append({"name": "numcodecs.pickle"}),
            "damaged",
        ),
    ],
)
def test_altered_stores(model, tmp_path, file, change, message):
    model.save(tmp_path)
    edit(tmp_path / file, change)
    with pytest.raises(ValueError, match=message):
        xrbk.load(tmp_path)


def test_foreign_stores(model, tmp_path):
    model.write(cells(), tmp_path / "map")
    (tmp_path / "file").write_text("text")
    for path in (tmp_path / "map", tmp_path / "file", tmp_path):
        with pytest.raises(ValueError, match="not a model or statistics"):
            xrbk.load(path)
    with pytest.raises(FileNotFoundError):
        xrbk.load(tmp_path / "nothing")
    assert not (tmp_path / "nothing").exists()
