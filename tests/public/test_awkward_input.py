"""Input that is hard, odd or wrong."""

import tracemalloc

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from helpers import (
    BASIS,
    FIXED,
    MARKOV,
    assert_same_maps,
    cells,
    counted,
    field,
    image,
    no_computing,
    points,
    stations,
)
from scipy.interpolate import griddata
from scipy.ndimage import gaussian_filter

import xrbk


def test_memory_follows_chunks_and_rank_not_the_count():
    def peak(count):
        rng = da.random.default_rng(0)
        x, y = (side * rng.random(count, chunks=200_000) for side in (12, 7))
        data = xr.Dataset(
            {
                "t": ("i", field(x, y) + rng.normal(size=count, chunks=200_000)),
                "x": ("i", x),
                "y": ("i", y),
            }
        )
        tracemalloc.start()
        try:
            assert data.rbk.fit("t", basis=BASIS if count > 800_000 else None).n == count
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    assert peak(800_000) < 400e6  # a dense S at the smallest automatic rank would take 4 GB
    assert peak(8_000_000) < 64e6  # less than one of its columns


def test_a_huge_target_costs_only_the_chunks_asked_for():
    model = stations(100).rbk.fit("t", **FIXED)
    with no_computing():
        out = model.predict(xrbk.grid(x=(0, 12), y=(0, 7), spacing=(6e-4, 3.5e-4), chunks=100))
    assert out.t.shape == (20_000, 20_000)
    corner = out.t[:100, :100]
    assert len(dict(corner.data.dask.cull({*corner.data.__dask_keys__()[0]}))) < 30
    assert np.isfinite(corner).all()


def test_spacing_in_the_wrong_unit_is_refused():
    with pytest.raises(ValueError, match=r"rank [\d,]+ needs .* bytes.*spacing=10"):
        xrbk.Basis.triangular(x=(0, 4e6), y=(0, 3e6), spacing=10)


@pytest.mark.parametrize("name", ["t", "x", "y", "e", "w", "height"])
@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_missing_values_equal_dropped_rows(name, bad):
    data, options = stations(), {"error": "e", "weights": "w", "covariates": ["height"], **FIXED}
    expected = data.isel(station=slice(60, None)).rbk.fit("t", **options)
    data[name].values[:60] = bad
    found = data.chunk(station=(50, 0, 250)).rbk.fit("t", **options)
    assert (found.n, found.dropped) == (240, 60)
    assert "240 used, 60 dropped" in repr(found)
    assert_same_maps(found.predict(cells()), expected.predict(cells()))
    data[name].values[:] = bad
    for given in (options, {**options, "basis": None, "params": None}):
        with pytest.raises(ValueError, match="None of the 300 values of 't'"):
            data.rbk.fit("t", **given)


@pytest.mark.filterwarnings("ignore:The basis stopped")
@pytest.mark.parametrize("layout", ["twice", "level line", "slanted line", "corner"])
def test_degenerate_layouts(layout):
    data, options = stations(150), {}
    if layout == "twice":
        data = xr.concat([data, data], "station")
    elif layout == "corner":
        options = {"basis": xrbk.Basis.triangular(x=(0, 40), y=(0, 30), spacing=1)}
    else:
        data = data.assign_coords(y=data.x * (layout == "slanted line"))
        options = {"max_rank": 1000}
    data["t"] = field(data.x, data.y)
    out = data.rbk.fit("t", **options).predict(data)
    assert abs(out.t - data.t).max() < 0.3
    assert (out.t_se > 0).all()


@pytest.mark.parametrize("options", [{}, {"basis": BASIS}])
@pytest.mark.parametrize("count", [0, 1, 2])
def test_too_few_points(count, options):
    with pytest.raises(ValueError, match=f"(has|Only) {count} .*at least 3"):
        stations().isel(station=slice(count)).rbk.fit("t", **options)


@pytest.mark.parametrize("options", [{}, {"basis": BASIS}])
def test_all_at_one_place(options):
    data = stations(20)
    with pytest.raises(ValueError, match="all at one place"):
        data.assign_coords(x=data.x * 0 + 3, y=data.y * 0 + 2).rbk.fit("t", **options)


@pytest.mark.parametrize("basis", [None, BASIS])
@pytest.mark.parametrize(("option", "name"), [("error", "e"), ("weights", "w")])
def test_negative_errors_and_weights(option, name, basis):
    data = stations()
    data[name][[3, 200]] = -1
    with pytest.raises(ValueError, match=f"'{name}'.* 2 negative"):
        data.chunk(station=100).rbk.fit("t", basis=basis, **{option: name})


def test_an_outlier_with_a_huge_error_has_no_effect():
    data, options = stations(), {"basis": BASIS, "error": "e", "covariates": ["height"]}
    expected = data.isel(station=slice(1, None)).rbk.krige("t", cells(), **options)
    data.t[0], data.e[0] = 1e6, 1e9
    assert_same_maps(data.rbk.krige("t", cells(), **options), expected, 2e-3)


@pytest.mark.parametrize("options", [{}, {"basis": BASIS, "method": "reduced"}, {"error": "e"}])
@pytest.mark.parametrize(("level", "noise"), [(5.0, 1.0), (273.15, 0.0), (0.0, 0.0)])
def test_no_structure(level, noise, options):
    data = stations()
    data.t[:] = level + noise * np.random.default_rng(1).normal(size=300)
    with pytest.warns(xrbk.XrbkWarning, match="No spatial structure"):
        out = data.rbk.krige("t", cells(), **options).compute()
    np.testing.assert_allclose(out.t, level, atol=noise + 1e-9)
    assert np.isfinite(out.t_se).all()


def test_shifting_and_scaling_the_input_does_only_that():
    data = stations()
    data = data.assign_coords(x=(data.x * 1000).round(), y=(data.y * 1000).round())
    expected = data.rbk.krige("t", data).compute()
    for dtype in (np.float32, np.int32):
        moved = data.assign_coords(
            x=(data.x + 500_000).astype(dtype), y=(data.y + 5_400_000).astype(dtype)
        )
        out = moved.assign(t=1e5 + 0.01 * data.t).rbk.krige("t", moved)
        assert out.t.dtype == np.float64
        assert_same_maps({"t": (out.t - 1e5) * 100, "t_se": out.t_se * 100}, expected, 1e-5)
    tiny = data.assign(t=data.t * 1e-12).assign_coords(x=data.x * 1e-9, y=data.y * 1e-9)
    assert_same_maps(tiny.rbk.krige("t", tiny) * 1e12, expected, 1e-5)


@pytest.mark.parametrize("basis", [None, BASIS, xrbk.Basis.from_knots(BASIS.knots[1:])])
def test_far_outside_is_nan(basis):
    out = (
        stations()
        .rbk.fit("t", basis=basis)
        .predict(points(x=[5, 17, 1e3, 1e300, np.nan], y=[3] * 5))
    )
    for name in ("t", "t_se"):
        assert np.isfinite(out[name]).values.tolist() == [True] + [False] * 4


def test_krige_and_domain_cover_more_than_the_data():
    far = points(x=[30], y=[3])
    assert stations().rbk.krige("t", far).t_se.values[0] > 1
    for domain in (((0, 31), (0, 7)), far):
        assert stations().rbk.fit("t", domain=domain).predict(far).t_se.values[0] > 1
    with pytest.warns(xrbk.XrbkWarning, match="outside the basis"):
        assert stations().rbk.fit("t", domain=((0, 6), (0, 7))).dropped > 100


def test_dims_are_matched_by_name(model):
    target = cells()
    expected = model.predict(target)
    assert expected.t.dims == ("y", "x")
    flipped = model.predict(target.transpose())
    assert flipped.t.dims == ("x", "y")
    assert_same_maps(flipped.transpose(), expected)
    mixed = target.assign(first=target.height * 0, height=target.height.transpose())[
        ["first", "height"]
    ]
    xr.testing.assert_allclose(model.predict(mixed), expected)
    xr.testing.assert_allclose(model.predict(target.sortby("y")), expected.sortby("y"))
    xr.testing.assert_allclose(model.predict(target.isel(x=3, y=2)), expected.isel(x=3, y=2))
    xr.testing.assert_allclose(model.predict(target.height), expected)
    assert model.predict(target.isel(x=slice(0))).t.values.shape == (7, 0)


def test_tables():
    data = stations()
    table = pd.DataFrame(
        {"Longitude": data.x, "LAT": data.y, "t": data.t, "latent_heat": 1.0, "name": "a"}
    )
    table = table[table.t > 17].astype({"t": "Float64"})
    assert table.to_xarray().rbk.fit("t").n == len(table)
    with pytest.raises(ValueError, match="'t' holds numbers as text"):
        table.astype({"t": str}).to_xarray().rbk.fit("t")
    text = table.astype({"LAT": str})
    text.iloc[5, 1] = "12,5"
    with pytest.raises(ValueError, match="'LAT' holds text, such as '12,5'"):
        text.to_xarray().rbk.fit("t")
    with pytest.raises(ValueError, match="'Longitude', 'lon' could be"):
        table.assign(lon=1.0).to_xarray().rbk.fit("t")
    with pytest.raises(ValueError, match="No coordinates found for 't'.*Pass x= and y="):
        table.drop(columns="LAT").to_xarray().rbk.fit("t")


@pytest.mark.parametrize("name", ["t", "height"])
@pytest.mark.parametrize("code", [-9999, 9.97e36])
def test_stray_missing_value_codes(name, code):
    data = stations()
    data[name][7] = code
    with pytest.warns(xrbk.XrbkWarning, match=f"'{name}' holds the value .*mask it"):
        data.chunk(station=100).rbk.reduce("t", basis=BASIS, covariates=["height"])
    ordinary = stations().assign(height=lambda d: 999 + (d.height - d.height.max()))
    assert ordinary.rbk.reduce("t", basis=BASIS, covariates=["height"]).n == 300


def test_covariate_faults(model):
    with (
        no_computing(),
        pytest.raises(ValueError, match="'height' for that covariate in the target"),
    ):
        model.predict(cells().drop_vars("height"))
    lazy, reads = counted(stations(), station=100)
    with pytest.raises(ValueError, match="'height'"):
        lazy.rbk.krige("t", cells().drop_vars("height"), covariates=["height"])
    assert not reads
    sea = cells().where(cells().x > 3)
    xr.testing.assert_equal(model.predict(sea).t_se.isnull(), sea.height.isnull())
    data = stations().assign(feet=lambda d: d.height * 3.28 + 1, flat=lambda d: d.t * 0 + 0.1)
    with pytest.raises(ValueError, match="'feet' is collinear with 'height' over"):
        data.rbk.fit("t", covariates=["height", "w", "feet"])
    with pytest.raises(ValueError, match="'flat' does not vary"):
        data.rbk.fit("t", covariates=["flat"], basis=BASIS)


@pytest.mark.parametrize("options", [{}, {"error": 1e-12}, {"error": "e"}])
def test_errors_at_noise_free_data_are_sound(options):
    data = stations(120, noise=1e-12)
    data = data.assign(t=field(data.x, data.y), e=data.e * 1e-11)
    out = data.rbk.krige("t", data, **options).compute()
    assert ((out.t_se >= 0) & (out.t_se < 0.05)).all()
    assert abs(out.t - data.t).max() < 0.05


def test_stopping_early_is_reported(tmp_path):
    with pytest.warns(xrbk.XrbkWarning, match="stopped before it converged"):
        model = stations().rbk.fit("t", basis=BASIS, max_iterations=1)
    model.save(tmp_path / "m")
    assert not model.converged
    assert not xrbk.load(tmp_path / "m").converged


def test_the_cap_is_reported_and_kept():
    with pytest.warns(xrbk.XrbkWarning, match="max_rank=60"):
        model = image().rbk.fit("t", max_rank=60, detail=False)
    assert model.basis.rank <= 60
    assert "max_rank=60" in repr(model)


def test_clusters_too_small_for_the_basis_are_reported(monkeypatch):
    monkeypatch.setattr(xrbk.estimators.automatic_basis, "_QUICK_RANK", 2000)
    data = stations()
    both = xr.concat([data, data.assign_coords(x=data.x + 1e4)], "station")
    with pytest.warns(xrbk.XrbkWarning, match="wide gaps.*smaller domain="):
        both.rbk.reduce("t")


def test_smooth_terrain_beats_cubic_interpolation():
    rng = np.random.default_rng(0)
    truth, (y, x) = 1000 * gaussian_filter(rng.normal(size=(35, 50)), 2.5), np.indices((35, 50))
    seen = rng.random(truth.shape) > 0.25
    cubic = griddata((x[seen], y[seen]), truth[seen], (x, y), method="cubic")
    out = xr.DataArray(np.where(seen, truth, np.nan), {"y": y[:, 0], "x": x[0]}).rbk.fill()
    inside = np.isfinite(cubic)
    assert np.std((out.value.values - truth)[inside]) < np.std((cubic - truth)[inside])


def test_fill_keeps_observations():
    data = image().transpose().chunk(x=(10, 20, 6))
    out, seen = data.rbk.fill("t", error=0.05, **FIXED), data.t.notnull()
    expected = data.rbk.krige("t", data, error=0.05, **FIXED)
    assert out.t.dims == ("x", "y")
    xr.testing.assert_equal(out.t, data.t.where(seen, expected.t))
    xr.testing.assert_equal(out.t_se, expected.t_se.where(~seen, 0.05))
    assert out.t.attrs["units"] == out.t_se.attrs["units"] == "K"


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"covariate": ["height"]}, TypeError, "Did you mean covariates="),
        ({"covariates": ["depth"]}, ValueError, "no variable 'depth'"),
        ({"covariates": ["t"]}, ValueError, "covariate of itself"),
        ({"trend": "cubic"}, ValueError, "trend= must be one of"),
        ({"error": -1}, ValueError, "error= must be"),
        ({"error": np.ones(300)}, ValueError, "error= must be"),
        ({"weights": np.ones(300)}, TypeError, "name of a variable"),
        ({"x": "x"}, ValueError, "both x= and y="),
        ({"basis": BASIS, "max_rank": 100}, ValueError, "steer the automatic basis"),
        ({"basis": BASIS, "geometry": "sphere"}, ValueError, "basis is on the plane"),
        ({"prior": "identity", "anisotropy": True}, ValueError, "needs prior='markov'"),
        ({"params": MARKOV}, ValueError, "Pass basis="),
        (
            {"params": MARKOV, "basis": xrbk.Basis.from_knots(BASIS.knots[:1])},
            ValueError,
            "2 levels",
        ),
        ({"prior": "identity", **FIXED}, ValueError, "Leave prior= out"),
        ({"error": 0.1, "transform": "log"}, ValueError, "cannot go with transform="),
        ({"domain": (0, 1, 2, 3)}, ValueError, "domain= must be"),
        ({"quantiles": [50]}, ValueError, "between 0 and 1"),
        ({"overwrite": True}, ValueError, "Pass store="),
    ],
)
def test_bad_options_are_refused_before_reading(options, error, message):
    data, reads = counted(stations(), station=100)
    with pytest.raises(error, match=message):
        data.rbk.krige("t", cells(), **options)
    assert not reads


def test_grid():
    target = xrbk.grid(lon=(170, -170), lat=(10, 0), spacing=2.5, chunks={"lon": 3})
    assert target.lon.values[[0, -1]].tolist() == [171.25, 188.75]
    assert target.lat.values.tolist() == [8.75, 6.25, 3.75, 1.25]
    assert target.chunks["lon"] == (3, 3, 2)
    assert xrbk.grid(x=(0, 0.3), y=(0, 0.25), spacing=0.1).cell.shape == (3, 3)
    with pytest.raises(ValueError, match="either x= and y=, or lon= and lat="):
        xrbk.grid(x=(0, 1), lat=(0, 1), spacing=1)
