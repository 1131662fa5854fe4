"""``fill`` on an even grid, by the pyramid."""

import json

import numpy as np
import pytest
import xarray as xr
import zarr
from helpers import assert_same_maps, in_gaps, no_computing, rough, scene
from rasterio.fill import fillnodata

import xrbk
from xrbk.components.grid import layout


@pytest.fixture(scope="module")
def data():
    return scene()


@pytest.fixture(scope="module")
def filled(data):
    return data.rbk.fill("t").compute()


@pytest.fixture
def small_windows(monkeypatch):
    monkeypatch.setattr(layout, "_CORE", 64)


def by_pyramid(out):
    return json.loads(out.attrs["xrbk_options"]).get("detail") == "pyramid"


def test_it_beats_gdal_and_says_how_it_was_proven(data, filled):
    seen, scores = data.t.notnull().values, in_gaps(data, filled)
    gdal = fillnodata(data.t.fillna(0).values, seen.astype("uint8"))
    assert scores.rmse < 0.95 * np.sqrt(np.mean((gdal - data.truth.values)[~seen] ** 2))
    assert 0.92 < scores.coverage < 0.975
    np.testing.assert_array_equal(filled.t.values[seen], data.t.values[seen])
    assert not filled.t_se.values[seen].any()
    assert filled.attrs["rehearsal_count"] > 1000
    assert filled.attrs["rehearsal_rmse"] == pytest.approx(float(scores.rmse), rel=0.2)
    assert "tension" in filled.attrs["rehearsal_setting"]


@pytest.mark.usefixtures("small_windows")
def test_windows_leave_no_seams_and_chunks_change_nothing(data, filled):
    out = data.chunk(y=37, x=100).rbk.fill("t")
    with no_computing():
        assert out.t.chunks == data.chunk(y=37, x=100).t.chunks
    assert_same_maps(out, data.rbk.fill("t"), 1e-6)
    assert float((abs(out.t - filled.t) / filled.t_se).quantile(0.99)) < 0.3
    assert 0.92 < in_gaps(data, out.compute()).coverage < 0.975


def test_the_order_of_the_dims_changes_nothing(data, filled):
    assert_same_maps(data.transpose().rbk.fill("t").transpose(), filled, 1e-6)


@pytest.mark.parametrize(("factor", "offset"), [(1e-9, 0), (1, 1e9), (1e9, 0)])
def test_units_change_nothing(data, filled, factor, offset):
    out = (data * factor + offset).rbk.fill("t").compute()
    assert float((abs((out.t - offset) / factor - filled.t) / (filled.t_se + 1e-3)).max()) < 0.05
    np.testing.assert_allclose(out.t_se / factor, filled.t_se, rtol=0.02)


def test_no_gap_one_gap_and_a_constant(data):
    whole = data.truth[:40, :50].rename("t")
    xr.testing.assert_equal(whole.rbk.fill().t.reset_coords(drop=True), whole)
    assert "no fair rehearsal" in whole.rbk.fill().attrs["rehearsal"]
    one = whole.where((whole.x != 7) | (whole.y != 9)).rbk.fill().isel(y=9, x=7).compute()
    assert abs(one.t - whole[9, 7]) < 3 * one.t_se < 1
    flat = (0 * data.t + 3.7).rbk.fill().compute()
    assert (flat.t == 3.7).all()
    assert not flat.t_se.any()


def test_too_few_values_are_refused(data):
    with pytest.raises(ValueError, match="fewer than 3"):
        data.truth.where(data.x + data.y == 0).rbk.fill()


def test_nearly_all_gaps(data):
    few = data.assign(t=data.truth.where(np.random.default_rng(0).random(data.t.shape) < 0.01))
    scores = in_gaps(few, few.rbk.fill("t"))
    assert scores.rmse < 0.6 * data.truth.std()
    assert 0.88 < scores.coverage < 0.995


@pytest.mark.parametrize("rows", [1, 2, 3])
def test_strips(data, rows):
    strip = data.isel(y=slice(rows))
    scores = in_gaps(strip, strip.rbk.fill("t"))
    assert scores.rmse < 0.8 * strip.truth.std()
    assert scores.coverage > 0.8


def test_flat_sea_beside_mountains(data):
    land = data.where(data.x > 100, 0 * data + 7)
    out = land.rbk.fill("t").compute()
    sea, hills = ({"x": slice(*ends)} for ends in ((0, 70), (120, None)))
    assert float(abs(out.t[sea] - 7).max()) < 0.02
    assert out.t_se[sea].mean() < 0.1 * out.t_se[hills].mean()
    assert in_gaps(land[hills], out[hills]).coverage > 0.9


@pytest.mark.parametrize("core", [1024, 64])
def test_the_globe_has_no_seam_and_its_poles_one_value(core, monkeypatch):
    monkeypatch.setattr(layout, "_CORE", core)
    coords = {"lat": np.linspace(-90, 90, 91), "lon": 2.0 * np.arange(180)}
    lat, lon = np.radians(np.meshgrid(*coords.values(), indexing="ij"))
    values = np.sin(3 * np.cos(lat) * np.sin(lon)) + np.cos(
        4 * np.sin(lat) + np.cos(lat) * np.cos(lon)
    )
    truth = xr.DataArray(values, coords, name="t")
    seam, cap = (abs(truth.lon - 180) > 168) & (abs(truth.lat) < 40), truth.lat > 80
    out = truth.where(~(seam | cap)).rbk.fill().compute()
    assert by_pyramid(out)
    assert float(abs(out.t - truth).where(seam).max()) < 0.1
    assert float(abs(out.t - truth).where(cap).max()) < 0.3
    assert np.ptp(out.t.values[-1]) < 0.03


def test_covariates_transforms_bounds_and_masks(data, filled):
    height = xr.DataArray(rough(data.t.shape, 9, 1.0), dims=("y", "x"))
    steep = (data + 5 * height).assign(height=height)
    out = steep.rbk.fill("t", covariates=["height"])
    assert by_pyramid(out)
    assert in_gaps(steep, out).rmse < 1.05 * in_gaps(data, filled).rmse
    amounts = np.exp(data - 10)
    out = amounts.rbk.fill("t", transform="log").compute()
    assert (out.t > 0).all()
    assert in_gaps(amounts, out).coverage > 0.9
    assert data.clip(max=10).rbk.fill("t", bounds=(None, 10)).t.max() <= 10
    gaps = data.t.isnull()
    out = data.rbk.fill("t", where=data.x < 100, max_distance=2).compute()
    assert out.t.where(gaps & (data.x >= 100)).count() == 0
    assert 0 < out.t.where(gaps).count() < gaps.where(data.x < 100).sum()


def test_bands_are_scaled_apart_and_an_empty_one_is_named(data, filled):
    bands = data * xr.DataArray([1, 1e4, np.nan], {"band": list("abc")})
    with pytest.warns(xrbk.XrbkWarning, match="1 of the 3 slices.*'band': 2"):
        out = bands.transpose("band", ...).rbk.fill("t").compute()
    np.testing.assert_allclose(out.t[1], 1e4 * out.t[0], rtol=1e-5)
    assert out.t[2].isnull().all()
    assert in_gaps(data, out.isel(band=0)).rmse < 1.03 * in_gaps(data, filled).rmse


@pytest.mark.parametrize("options", [{"trend": "linear"}, {"covariates": ["x"]}])
def test_what_it_cannot_honour_goes_to_a_model(data, options):
    small = data.isel(y=slice(20), x=slice(25))
    assert not by_pyramid(small.rbk.fill("t", **options))
    with pytest.warns(xrbk.XrbkWarning, match="cannot honour"):
        small.rbk.fill("t", detail="pyramid", **options)


def test_uneven_axes_go_to_a_model_and_errors_may_take_the_pyramid(data):
    small = data.isel(y=slice(20), x=slice(25))
    assert not by_pyramid(small.assign_coords(x=small.x**1.5).rbk.fill("t"))
    assert not by_pyramid(small.rbk.fill("t", error=0.1))
    assert by_pyramid(small.rbk.fill("t", error=0.1, detail="pyramid"))


def test_cross_validation_scores_it(data):
    data = data.isel(x=slice(120), y=slice(90))
    scores = data.rbk.cross_validate("t", detail="pyramid", folds=3, block=8)
    assert scores.n == data.t.count()
    assert 0.92 < scores.coverage < 0.975


def test_several_variables_in_one_store(data, filled, tmp_path):
    both = data.assign(u=-2 * data.t).rbk.fill(["t", "u"], store=tmp_path)
    assert_same_maps(both, filled)
    np.testing.assert_allclose(both.u, -2 * filled.t, rtol=1e-5)


@pytest.mark.parametrize("decode", [False, True])
def test_the_same_type_keeps_packing_and_avoids_nodata(data, decode, tmp_path):
    data = data.isel(x=slice(None, None, 3), y=slice(None, None, 3))
    counts = np.round(((data.t - 9) * 120).clip(1, 255)).fillna(0).astype("uint8")
    raw = counts.assign_attrs(_FillValue=np.uint8(0), scale_factor=0.5).to_dataset()
    given = xr.decode_cf(raw) if decode else raw
    out = given.rbk.fill("t", dtype="same", store=tmp_path)
    stored, seen = zarr.open_group(tmp_path), counts.values > 0
    assert (stored["t"].dtype, stored["t_se"].dtype) == ("uint8", "float32")
    assert stored["t"][:].all()
    np.testing.assert_array_equal(stored["t"][:][seen], counts.values[seen])
    np.testing.assert_allclose(out.t, given.rbk.fill("t").t.clip(0.5, 127.5), atol=0.26)
    with pytest.raises(ValueError, match="float type"):
        given.rbk.fill("t", dtype="int16")


def test_class_codes_are_refused(data):
    with pytest.raises(ValueError, match="class codes.*indicator"):
        data.t.round().assign_attrs(flag_values=[9, 10], flag_meanings="a b").rbk.fill()


def test_tiny_chunks_are_stored_as_asked(data, filled, tmp_path):
    out = data.chunk(15).rbk.fill("t", store=tmp_path)
    assert out.t.encoding["chunks"] == (15, 15)
    assert_same_maps(out, filled)
