"""Classes as covariates, and covariates that only the target has."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from helpers import FIXED, assert_same_maps, cells, counted, stations
from scipy.interpolate import RegularGridInterpolator

import xrbk
from xrbk.jobs.sampled_covariates import with_covariates_of
from xrbk.public.options import settings_of

ROCKS, CODES = np.array(["clay", "gneiss", "lime"]), np.array([10, 20, 40])
FLAGS = {"flag_values": [10, 20, 30, 40], "flag_meanings": "clay gneiss ice lime"}


def with_rock(data, kind):
    """The classes follow from the place, in one of the ways that people hold them."""
    x, y = xr.broadcast(data.x, data.y)
    number = ((x + y) % 3).astype(int)
    if kind == "indicators":
        return data.assign(a=number == 1, b=number == 2)
    if kind == "flags":
        return data.assign(rock=number.copy(data=CODES[number]).assign_attrs(FLAGS))
    text = ROCKS[number]
    if kind == "category" and text.ndim == 1:
        return data.assign(rock=(x.dims, pd.Categorical(text, [*ROCKS, "unused"])))
    return data.assign(rock=(x.dims, text.astype("S") if kind == "bytes" else text))


def rocky(kind):
    data = stations()
    return with_rock(data.assign(t=data.t + (data.x + data.y) % 3 // 1), kind)


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize("kind", ["text", "bytes", "category", "flags"])
def test_classes_equal_their_indicators(kind, lazy, tmp_path):
    by_hand = rocky("indicators").rbk.fit("t", covariates=["a", "b"], **FIXED)
    data, target = rocky(kind), with_rock(cells(), kind)
    if lazy:
        data = data.assign(t=data.t.chunk(70)) if kind == "category" else data.chunk(station=70)
        target = target.chunk(x=4)
    data.rbk.fit("t", covariates=["rock"], **FIXED).save(tmp_path)
    model = xrbk.load(tmp_path)
    assert model.coefficients.term.values.tolist() == ["constant", "rock[gneiss]", "rock[lime]"]
    assert_same_maps(model.predict(target), by_hand.predict(with_rock(cells(), "indicators")))


def test_an_unseen_class_is_named_and_a_missing_one_is_nan():
    model = rocky("text").rbk.fit("t", covariates=["rock"], **FIXED)
    target = with_rock(cells(), "text")
    with pytest.raises(ValueError, match="class 'basalt'.*saw clay, gneiss, lime"):
        model.predict(target.assign(rock=target.rock.where(target.x < 5, "basalt")))
    masked = model.predict(target.assign(rock=target.rock.where(target.x < 5)))
    assert (masked.t.isnull() == (target.x > 5)).all()


def test_numbers_with_a_stray_word_are_no_classes():
    data = stations()
    text = np.where(np.arange(300) == 7, "n/a", (data.height // 10).values.astype(str))
    with pytest.raises(ValueError, match="holds text, such as 'n/a'"):
        data.assign(height=("station", text)).rbk.fit("t", covariates=["height"])


def test_files_with_different_classes_add():
    data, options = rocky("text"), {"covariates": ["rock", "height"], "basis": FIXED["basis"]}
    in_first = ((data.rock == "clay") | ((data.rock == "lime") & (data.x < 6))).values
    parts = [data.isel(station=rows).rbk.reduce("t", **options) for rows in (in_first, ~in_first)]
    target = with_rock(cells(), "text")
    whole = data.rbk.fit("t", variance="local", **options)
    assert_same_maps(sum(parts).fit(variance="local").predict(target), whole.predict(target), 1e-5)


def test_flags_that_were_taken_as_numbers_stay_so():
    data, options = rocky("flags"), {"covariates": ["rock"], "basis": FIXED["basis"]}
    numbers = data.assign(rock=data.rock.drop_attrs())
    old, new = numbers.isel(station=slice(100)), data.isel(station=slice(100, None))
    model = (old.rbk.reduce("t", **options) + new.rbk.reduce("t", **options)).fit()
    target = with_rock(cells(), "flags")
    assert_same_maps(model.predict(target), numbers.rbk.fit("t", **options).predict(target), 1e-5)


def test_a_rare_class_survives_folds_and_a_table_in_time():
    data = rocky("category")
    data["rock"] = ("station", pd.Categorical(["a rare one", *data.rock.values[1:]]))
    assert data.rbk.cross_validate("t", covariates=["rock"], **FIXED).rmse < 0.7
    table = data.assign(day=("station", np.minimum(np.arange(300) % 5, 2)))
    model = table.rbk.fit("t", covariates=["rock"], time="day", step=1, basis=FIXED["basis"])
    assert (model.n, model.dropped) == (300, 0)


@pytest.mark.parametrize("chunks", [None, {"station": 110}])
def test_a_terrain_model_is_sampled_at_the_stations(chunks):
    x, y = np.linspace(-1, 25, 53), np.linspace(8, -1, 19)
    height = 50 + 10 * np.sin(x * y[:, None] / 9)
    terrain, reads = counted(
        xr.Dataset({"height": (("y", "x"), height)}, {"x": x, "y": y}), "height", x=9, y=7
    )
    data = stations()
    by_hand = RegularGridInterpolator((y, x), height)((data.y, data.x))
    bare = data.drop_vars("height").chunk(chunks) if chunks else data.drop_vars("height")
    out = bare.rbk.krige("t", terrain, covariates=["height"], **FIXED)
    assert len(reads) <= 9  # of its 18 chunks
    expected = data.assign(height=("station", by_hand))
    assert_same_maps(out, expected.rbk.krige("t", terrain, covariates=["height"], **FIXED))


@pytest.mark.parametrize("kind", ["text", "flags"])
def test_classes_are_sampled_from_the_nearest_pixel(kind):
    land = with_rock(xrbk.grid(x=(0, 10), y=(0, 7), spacing=0.5), kind)
    data = stations()
    with pytest.warns(xrbk.XrbkWarning, match="lie outside the target"):
        out = data.rbk.krige("t", land, covariates=["rock"], **FIXED)
    inside = data.isel(station=(data.x < land.x.max() + 0.25).values)
    inside["rock"] = land.rock.sel(x=inside.x, y=inside.y, method="nearest").variable
    assert_same_maps(out, inside.rbk.krige("t", land, covariates=["rock"], **FIXED))


def test_a_terrain_model_in_another_crs():
    from pyproj import Transformer

    terrain = xrbk.grid(x=(3e5, 7e5), y=(5.3e6, 5e6), spacing=1e4, crs="EPSG:32632")
    terrain["height"] = (terrain.y - 5e6) / 300 + terrain.x / 1000
    lon, lat = np.random.default_rng(0).uniform((7.5, 45.5), (10.5, 47.5), (80, 2)).T
    x, y = Transformer.from_crs(4326, 32632, always_xy=True).transform(lon, lat)
    t = 0.01 * ((y - 5e6) / 300 + x / 1000) + np.sin(3 * lon) / 1000
    data = xr.Dataset({"t": ("i", t)}, {"lon": ("i", lon), "lat": ("i", lat)})
    model = data.rbk.fit("t", covariates=["height"], domain=terrain)
    assert model.coefficients.estimate[1].item() == pytest.approx(0.01, rel=0.01)


def fit_rock(data, **options):
    return data.rbk.fit("t", covariates=["rock"], **FIXED, **options)


def recoded(data):
    """The same classes as flags, of which the first and the last have swapped their numbers."""
    attrs = FLAGS | {"flag_meanings": "lime gneiss ice clay"}
    return data.assign(rock=data.rock.where(data.rock == 20, 50 - data.rock).assign_attrs(attrs))


@pytest.mark.parametrize("kind", ["flags", "text"])
def test_a_targets_flags_go_by_their_meanings(kind):
    model = fit_rock(rocky(kind))
    target = recoded(with_rock(cells(), "flags"))
    assert_same_maps(model.predict(target), model.predict(with_rock(cells(), kind)))


@pytest.mark.parametrize("other", [recoded(rocky("flags")), rocky("text")])
def test_classes_that_are_coded_differently_do_not_add(other):
    options = {"covariates": ["rock"], "basis": FIXED["basis"]}
    with pytest.raises(ValueError, match="coded differently"):
        rocky("flags").rbk.reduce("t", **options) + other.rbk.reduce("t", **options)


def test_awkward_labels_keep_their_classes_apart():
    data = rocky("flags")
    number = np.searchsorted(CODES, data.rock.values)
    expected = fit_rock(data).coefficients.estimate
    for column in [
        (pd.Categorical(number + 11_000_010), {}),
        (np.array([b"a", b"gr\xe8s", b"gr\xe9s"])[number], {}),
        (number, {"flag_values": "0b, 1b, 2b", "flag_meanings": "clay spare spare"}),
    ]:
        found = fit_rock(data.assign(rock=("station", *column))).coefficients
        assert len(set(found.term.values)) == 3
        np.testing.assert_allclose(found.estimate, expected)


def test_booleans_with_gaps():
    data = rocky("indicators")
    column = np.where(np.arange(300) < 9, None, data.a.values)
    model = fit_rock(data.assign(rock=("station", column)))
    by_hand = fit_rock(data.assign(rock=data.a).isel(station=slice(9, None)))
    target = with_rock(cells(), "indicators").rename(a="rock")
    assert_same_maps(model.predict(target), by_hand.predict(target))


def test_flags_with_a_stray_code_warn():
    data = rocky("flags")
    data.rock[3] = 255
    with pytest.warns(xrbk.XrbkWarning, match="255, which is not among its flag_values"):
        fit_rock(data)


@pytest.mark.parametrize("options", [{"weights": "w"}, {"error": "e"}])
def test_a_class_of_dropped_rows_alone_is_unseen(options):
    data = rocky("text")
    is_kept = data.rock != "lime"
    model = fit_rock(data.assign(w=data.w * is_kept, e=data.e.where(is_kept)), **options)
    with pytest.raises(ValueError, match="class 'lime'"):
        model.predict(with_rock(cells(), "text"))


@pytest.mark.parametrize("kind", ["text", "bytes", "flags"])
def test_where_may_leave_out_an_unseen_class(kind):
    data, target = rocky(kind), with_rock(cells(), kind)
    unseen = data.rock.values[0]
    data = data.isel(station=data.rock.values != unseen)
    is_seen = target.rock != unseen
    out = data.rbk.krige("t", target.chunk(x=4), covariates=["rock"], where=is_seen, **FIXED)
    assert (out.t.notnull() == is_seen).all()


@pytest.mark.parametrize("lon", [np.arange(0, 360, 10.0), np.arange(180, -181, -10.0)])
def test_a_global_grid_is_interpolated_across_its_seam_and_despite_a_flag(lon):
    lat = np.array([-10.0, 10])
    height = np.sin(np.radians(lon)) + 0 * lat[:, None]
    attrs = {"flag_values": [-999], "flag_meanings": "sea"}
    terrain = xr.Dataset({"height": (("lat", "lon"), height, attrs)}, {"lon": lon, "lat": lat})
    places = np.array([-7.0, -3, 2, 177, -177, 355])
    data = xr.Dataset({"t": ("i", places)}, {"lon": ("i", places), "lat": ("i", places / 90)})
    sampled = with_covariates_of(terrain, data, "t", settings_of({"covariates": ["height"]}, False))
    np.testing.assert_allclose(sampled.height, np.sin(np.radians(places)), atol=1e-3)


def test_sampling_in_cross_validation_and_along_a_dim_that_the_data_lack():
    terrain = xrbk.grid(x=(-1, 13), y=(-1, 8), spacing=0.5)
    terrain["height"] = np.sin(terrain.x * terrain.y)
    data = stations().drop_vars("height")
    assert data.rbk.cross_validate("t", covariates=["height"], domain=terrain, max_rank=60).rmse < 1
    table = data.assign(day=("station", np.arange(300) % 2))
    with pytest.raises(ValueError, match="varies along 'day', which is not a dim of the data"):
        table.rbk.krige(
            "t", terrain.expand_dims(day=[0, 1]), covariates=["height"], time="day", step=1
        )


def test_masked_classes_keep_the_targets_crs():
    land = xrbk.grid(x=(3e5, 7e5), y=(5.3e6, 5e6), spacing=2e4, crs="EPSG:32632")
    land["rock"] = xr.where(land.x + 0 * land.y < 5e5, "clay", "lime")
    lon, lat = np.random.default_rng(0).uniform((7.5, 45.5), (10.5, 47.5), (80, 2)).T
    data = xr.Dataset({"t": ("i", lat + (lon > 9))}, {"lon": ("i", lon), "lat": ("i", lat)})
    model = data.rbk.fit("t", covariates=["rock"], domain=land, max_rank=60)
    is_north = land.y > 5.1e6
    assert_same_maps(
        model.predict(land, where=is_north).where(is_north, drop=True),
        model.predict(land).where(is_north, drop=True),
    )
