"""An observed value comes back as it was, a fill is valid, and a gap stays a gap."""

import warnings

import netCDF4
import numpy as np
import pandas as pd
import pytest
import rasterio
import rioxarray
import xarray as xr
from helpers import FIXED, image, stations

import xrbk

GRID = image(12, 16).coords
WAVE = (image(12, 16, missing=0).t.values - 18) / 5.5  # from 0 to 1
GAP = np.random.default_rng(0).random(WAVE.shape) < 0.25
FILLABLE = xr.DataArray(np.broadcast_to(np.arange(16) < 11, GAP.shape), GRID, ("y", "x"))
FILLED = GAP & FILLABLE.values
LEFT = GAP & ~FILLABLE.values
# The stored type, the type of the counts, and the least and greatest count that is observed.
TYPES = [
    ("u1", "u1", 1, 254),
    ("i1", "u1", 130, 250),
    ("i2", "i2", -32000, 32000),
    ("i2", "u2", 100, 60000),
    ("u2", "u2", 1, 10000),
    ("i4", "i4", -5000, 2000000),
    ("f4", "f4", 0.1, 0.7),
    ("f8", "f8", 0.1, 0.7),
]
SCALINGS = [(0.01, 0.0), (np.float32(0.02), np.float32(273.15)), (-0.5, 10.0)]


def fill(data, **options):
    return data.rbk.fill("t", where=FILLABLE, **FIXED, **options)


def scene(values, **attrs):
    return xr.Dataset({"t": (("y", "x"), values, attrs)}, GRID)


def pick(rng, options):
    return options[rng.integers(len(options))]


def stored_scene(rng, kind, scaling, limited):
    """Counts with a plateau at either end, so that fills overshoot, and their attributes."""
    stored_type, count_type, low, high = kind
    counts = low + (high - low) * np.clip(1.6 * WAVE - 0.3 + rng.normal(0, 0.02, GAP.shape), 0, 1)
    if count_type[0] == "f":
        code = pick(rng, [np.nan, -9999.0, 1e20, 0.0])
    else:
        counts = counts.round()
        code = pick(rng, [low - 1, high + 1, np.iinfo(count_type).max])

    def stored(numbers):
        return np.asarray(numbers).astype(count_type).astype(stored_type)

    attrs = {pick(rng, ["_FillValue", "missing_value"]): stored(code)[()]}
    if stored_type != count_type:
        attrs = {"_FillValue": stored(code)[()], "_Unsigned": "true"}
    if scaling:
        attrs |= {"scale_factor": scaling[0], "add_offset": scaling[1]}
    if limited:
        least, greatest = stored([low, high])
        attrs |= pick(
            rng, [{"valid_range": stored([low, high])}, {"valid_min": least, "valid_max": greatest}]
        )
    return scene(stored(np.where(GAP, code, counts)), **attrs)


def by_netcdf4(path):
    with netCDF4.Dataset(path) as file:
        return file["t"][:].astype(float).filled(np.nan)


def assert_promises(back, observed, plain, tolerance, step):
    np.testing.assert_allclose(back[~GAP], observed[~GAP], rtol=0, atol=tolerance)
    np.testing.assert_array_equal(np.isnan(back), LEFT)
    # Within the observed range, neither the type nor the valid range can have moved a fill.
    inside = FILLED & (plain > np.nanmin(observed)) & (plain < np.nanmax(observed))
    assert inside.sum() > 5
    np.testing.assert_allclose(back[inside], plain[inside], rtol=0, atol=0.51 * step + tolerance)


@pytest.mark.parametrize("seed", range(2 * len(TYPES)))
def test_any_file_comes_back(seed, tmp_path):
    rng = np.random.default_rng(seed)
    kind = TYPES[seed % len(TYPES)]
    is_float = kind[0][0] == "f"
    scaling = None if is_float else pick(rng, [None, *SCALINGS])
    limited = rng.random() < 0.6
    decode = rng.random() < 0.6
    opening = {"mask_and_scale": decode, "chunks": pick(rng, [None, {"x": 9}])}
    step = 0 if is_float else abs(scaling[0] if scaling else 1)
    options = {"store": tmp_path / "all.zarr", "zarr_format": pick(rng, [2, 3])}
    expected = []
    for day in range(2):  # the two share a packing, and may differ in their nodata
        raw = stored_scene(rng, kind, scaling, limited)
        raw.to_netcdf(tmp_path / f"{day}.nc")
        observed = by_netcdf4(tmp_path / f"{day}.nc")
        tolerance = 3e-7 * np.nanmax(abs(observed)) if scaling or is_float else 0
        with xr.open_dataset(tmp_path / f"{day}.nc", **opening) as given:
            plain = fill(given).t.values
            fill(given, dtype="same").to_netcdf(tmp_path / "out.nc")
            try:
                fill(given.assign_coords(day=day), dtype="same", append_dim="day", **options)
                expected.append((observed, plain, tolerance, step))
            except ValueError as refusal:  # a fill of the second lies on the code of the first
                assert (day, limited, "as missing" in str(refusal)) == (1, False, True)  # noqa: PT017
        assert_promises(by_netcdf4(tmp_path / "out.nc"), observed, plain, tolerance, step)
        written = xr.load_dataset(tmp_path / "out.nc", mask_and_scale=False).t
        assert written.dtype == raw.t.dtype
        np.testing.assert_array_equal(written.values[~GAP], raw.t.values[~GAP])
    archive = xr.open_zarr(options["store"]).t.values
    for back, expectation in zip(archive, expected, strict=True):
        assert_promises(back, *expectation)


@pytest.mark.parametrize("seed", range(12))
def test_a_stale_encoding_changes_nothing(seed, tmp_path):
    rng = np.random.default_rng(seed)
    kind = pick(rng, TYPES[:6])
    change = ["packing", "type", "shift", "factor", "nothing", "one value"][seed % 6]
    scalings = [SCALINGS[0], SCALINGS[1] if change == "packing" else SCALINGS[0]]
    kinds = [kind, TYPES[-1] if change == "type" else kind]
    for day in range(2):
        raw = stored_scene(np.random.default_rng(seed), kinds[day], scalings[day], False)
        raw.expand_dims(day=[day]).to_netcdf(tmp_path / f"{day}.nc")
    with xr.open_mfdataset(sorted(tmp_path.glob("?.nc"))) as given:
        if change == "shift":
            given["t"] -= 273.1234
        elif change == "factor":
            given["t"] *= 1e6
        elif change == "one value":
            given.t.load()[1, 0, np.flatnonzero(~GAP[0])[0]] += 0.003
        store = tmp_path / "out.zarr"
        if change != "nothing":
            with pytest.raises(ValueError, match="would change.*dtype='float32'"):
                fill(given, dtype="same", store=store)
            assert not store.exists()
        out = fill(given, dtype="same" if change == "nothing" else "float64", store=store)
        np.testing.assert_array_equal(out.t.values[:, ~GAP], given.t.values[:, ~GAP])


def test_the_range_of_one_file_does_not_mask_another(tmp_path):
    for day, offset in enumerate([280.0, 283.0004]):
        raw = stored_scene(np.random.default_rng(0), TYPES[2], (0.001, offset), True)
        raw.expand_dims(day=[day]).to_netcdf(tmp_path / f"{day}.nc")
    with xr.open_mfdataset(sorted(tmp_path.glob("?.nc"))) as given:
        with pytest.warns(xrbk.XrbkWarning, match="was not applied"):
            out = fill(given)
        np.testing.assert_array_equal(out.t.values[:, ~GAP], given.t.values[:, ~GAP])


@pytest.mark.parametrize("masked", [False, True])
@pytest.mark.parametrize(("dtype", "code"), [("u2", 0), ("i2", -9999), ("f4", 0)])
def test_a_geotiff_comes_back(dtype, code, masked, tmp_path):
    counts = np.where(GAP, code, np.clip(3000 * WAVE - 900, 1, 1500).round()).astype(dtype)
    given = scene(counts, valid_range="0, 1500").t.rio.write_nodata(code).rio.write_crs(32633)
    given.rio.to_raster(tmp_path / "in.tif")
    with rioxarray.open_rasterio(tmp_path / "in.tif", masked=masked) as opened:
        opened = opened.assign_coords(GRID).to_dataset(name="t")
        fill(opened, dtype="same").t.rio.to_raster(tmp_path / "out.tif")
    with rasterio.open(tmp_path / "out.tif") as file:
        back = file.read(1, masked=True)
    assert back.dtype == dtype
    np.testing.assert_array_equal(back.mask, LEFT)
    np.testing.assert_array_equal(back[~GAP], counts[~GAP])
    assert 0 <= back.min() < back.max() == 1500


@pytest.mark.parametrize("limits", [np.array([-2, 40], "i4"), [-2.0, 40.0], [-200.0, 4000.0]])
def test_a_range_is_written_as_cf_has_it(limits, tmp_path):
    given = scene(np.where(GAP, np.nan, 15 + 10 * WAVE), valid_range=limits)
    packing = {"dtype": "i2", "scale_factor": 0.01, "_FillValue": -9999}
    given.to_netcdf(tmp_path / "in.nc", encoding={"t": packing})
    given = xr.load_dataset(tmp_path / "in.nc")
    fill(given, dtype="same").to_netcdf(tmp_path / "out.nc")
    assert_promises(by_netcdf4(tmp_path / "out.nc"), given.t.values, fill(given).t.values, 0, 0.01)


@pytest.mark.parametrize("decode", [False, True])
@pytest.mark.parametrize(
    ("dtype", "code", "stated"),
    [("f4", 1e20, 1e20), ("f8", -999.9, np.float32(-999.9)), ("f4", -9999, "-9999")],
)
def test_a_code_in_another_type_marks_gaps(dtype, code, stated, decode):
    raw = scene(np.where(GAP, code, WAVE).astype(dtype), missing_value=stated)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", xr.SerializationWarning)
        given = xr.decode_cf(raw, mask_and_scale=decode)
    expected = fill(scene(np.where(GAP, np.nan, WAVE).astype(dtype))).t.values
    np.testing.assert_allclose(fill(given).t, expected, rtol=1e-6)
    np.testing.assert_allclose(fill(given, dtype="same").t.values[~LEFT], expected[~LEFT], 1e-6)


def test_packed_integers_without_a_code_keep_their_gaps(tmp_path):
    raw = scene((1000 * WAVE).astype("i2"), scale_factor=0.1, valid_min=np.int16(-50))
    given = xr.decode_cf(raw).load()
    given.t.values[GAP] = np.nan
    fill(given, dtype="same").to_netcdf(tmp_path / "out.nc")
    assert_promises(by_netcdf4(tmp_path / "out.nc"), given.t.values, fill(given).t.values, 0, 0.1)


def test_an_append_that_would_lose_a_value_is_refused(tmp_path):
    def day(number, values, **attrs):
        given = scene(np.where(GAP, attrs["nodata"], values).astype("u2"), **attrs)
        return fill(given.assign_coords(day=number), dtype="same", store=tmp_path, append_dim="day")

    day(0, 100 + 50 * WAVE, nodata=0, valid_max=1000)
    for values in (np.maximum(50 * WAVE - 20, 0), 990 + 50 * WAVE):
        with pytest.raises(ValueError, match="as missing"):
            day(1, values, nodata=65535)
    archive = day(1, 100 + 50 * WAVE, nodata=65535)
    np.testing.assert_array_equal(archive.t == 0, [LEFT, LEFT])


def test_nullable_integers_are_filled():
    table = stations()
    table["t"] = table.t.round().where(table.station > 8)
    nullable = table.assign(t=("station", pd.array(table.t.values, "Int64")))
    out = nullable.rbk.fill("t", dtype="same", **FIXED)
    np.testing.assert_allclose(out.t, table.rbk.fill("t", **FIXED).t)
