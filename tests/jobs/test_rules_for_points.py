"""The standard errors of scattered points obey a few rules, on every route and any layout."""

import numpy as np
import pytest
import xarray as xr
from scipy.spatial import cKDTree

import xrbk  # noqa: F401
from xrbk.components.grid import layout

ROUTES = {
    "pyramid": {"detail": "pyramid"},
    "tiles": {"detail": "tiles", "max_rank": 100},
    "global levels": {"detail": False, "max_rank": 150},
}
# The grid's rows and columns, the box that holds the points, and what is done to the field.
LAYOUTS = {
    "edge gap": ((50, 130), (49, 35), lambda field, x: field),
    "floor": ((50, 130), (49, 35), lambda field, x: np.maximum(field - np.median(field), 0) ** 2),
    "constant part": ((50, 130), (49, 35), lambda field, x: field * np.clip(3 - x / 8, 0, 1)),
    "thin": ((3, 300), (2, 100), lambda field, x: field),
}


def waves(rng, *coordinates, wavenumbers=(0.05, 0.5)):
    """Return a random field with a variance of about one."""
    lengths = np.geomspace(*wavenumbers, 30)
    directions = rng.normal(size=(len(coordinates), 30))
    phases = np.stack(np.broadcast_arrays(*coordinates), -1) @ (directions * lengths)
    amplitudes = lengths**-0.7
    return np.cos(phases + rng.uniform(0, 7, 30)) @ amplitudes / np.sqrt(sum(amplitudes**2) / 2)


def table(values, x, y, names=("x", "y")):
    return xr.Dataset({"t": ("i", values)}, {names[0]: ("i", x), names[1]: ("i", y)})


def plane(rows, columns):
    return xr.Dataset(coords={"y": np.arange(float(rows)), "x": np.arange(float(columns))})


@pytest.mark.filterwarnings("ignore:The basis stopped at rank", "ignore:No spatial structure")
@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize("kind", LAYOUTS)
def test_errors_are_of_the_datas_size_and_grow_with_distance(kind, route):
    shape, box, change = LAYOUTS[kind]
    rng = np.random.default_rng(list(LAYOUTS).index(kind))
    y, x = rng.uniform(0, box, (1500, 2)).T
    values = change(waves(rng, x, y), x)
    options = {"transform": "sqrt"} if kind == "floor" else {}
    out = table(values, x, y).rbk.krige("t", plane(*shape), **ROUTES[route], **options)
    assert f"{route}:" in out.attrs["xrbk_route"]
    se = out.t_se.values.ravel()
    assert ((se > 0) & (se <= np.ptp(values))).all()

    nodes = np.indices(shape).reshape(2, -1).T
    distance, _ = cKDTree(np.column_stack([y, x])).query(nodes)
    octaves = np.log2(np.maximum(distance, 2)).astype(int)
    by_octave = np.array([np.median(se[octaves == at]) for at in np.unique(octaves)[1:]])
    # Under a transform the error also follows the mean, which falls away from a wet edge.
    assert (by_octave >= (0.7 if options else 0.9) * np.maximum.accumulate(by_octave)).all()
    assert by_octave[-1] > (0.4 if options else 0.9) * values.std()


def test_the_share_beyond_the_rehearsal_follows_the_data():
    rng = np.random.default_rng(0)
    y, x = rng.uniform(0, (39, 39), (600, 2)).T
    data = table(waves(rng, x, y), x, y)
    covered = data.rbk.fit("t", domain=plane(40, 40), detail="pyramid")
    assert covered.predict(plane(40, 40)).attrs["rehearsal_beyond"] < 0.05
    wide = data.rbk.krige("t", plane(40, 200), params=covered.params)
    assert 0.7 < wide.attrs["rehearsal_beyond"] < 0.82


def test_errors_have_no_step_between_windows(monkeypatch):
    monkeypatch.setattr(layout, "_CORE", 128)
    rng = np.random.default_rng(0)
    y, x = rng.uniform(0, (29, 110), (900, 2)).T
    out = table(waves(rng, x, y), x, y).rbk.krige("t", plane(30, 520), detail="pyramid")
    steps = np.diff(np.log(out.t_se.values[:, 125:]))
    assert -0.02 < steps.min() < steps.max() < 0.08


def test_a_few_points_cover():
    inside = []
    for seed in range(12):
        rng = np.random.default_rng(seed)
        field = waves(rng, *np.indices((20, 20)))
        y, x = np.divmod(rng.choice(400, 4 + seed % 4, replace=False), 20)
        out = table(field[y, x], x, y).rbk.krige("t", plane(20, 20), detail="pyramid").compute()
        inside.append(abs(out.t - field) <= 1.96 * out.t_se)
    assert out.attrs["rehearsal_beyond"] == 1
    assert np.mean(inside) > 0.9


def test_a_stated_error_counts_in_full_without_a_rehearsal():
    rng = np.random.default_rng(0)
    y, x = rng.uniform(0, 19, (2, 8))
    data = table(waves(rng, x, y), x, y)
    exact = data.rbk.krige("t", plane(20, 20), detail="pyramid")
    noisy = data.rbk.krige("t", plane(20, 20), detail="pyramid", error=3.0)
    assert noisy.attrs["rehearsal_count"] == 0
    np.testing.assert_allclose(noisy.t_se, np.hypot(exact.t_se, 3.0), rtol=1e-4)


def test_a_dry_day_is_not_certain():
    rng = np.random.default_rng(0)
    y, x = rng.uniform(0, 29, (2, 300))
    wet = table(waves(rng, x, y), x, y)
    days = xr.concat([wet, 0 * wet + 2], "day")
    dry = days.rbk.krige("t", plane(30, 90), detail="pyramid").isel(day=1).compute()
    np.testing.assert_allclose(dry.t, 2)
    assert 0 < dry.t_se[15, 15] < 0.2 * wet.t.std() < dry.t_se[15, -1] < 2 * wet.t.std()


@pytest.mark.parametrize("walled", [False, True])
def test_caps_at_the_poles_and_on_the_seam_are_like_any_other(walled):
    def on_sphere(lon, lat):
        lon, lat = np.broadcast_arrays(np.radians(lon), np.radians(lat))
        return np.stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])

    def field(places):
        return waves(np.random.default_rng(1), *places, wavenumbers=(1, 3))

    def in_caps(places):
        return np.tensordot(centres.T, places, 1) > np.cos(np.radians(16))

    centres = on_sphere([0, 0, 180, 0, 60, -60, 120, -120], [90, -90, 0, 0, 30, -30, -20, 20])
    rng = np.random.default_rng(0)
    lon = rng.uniform(-180, 180, 3000)
    lat = np.degrees(np.arcsin(rng.uniform(-1, 1, 3000)))
    places = on_sphere(lon, lat)
    data = table(field(places), lon, lat, ("lon", "lat")).isel(i=~in_caps(places).any(axis=0))
    globe = xr.Dataset(coords={"lat": np.arange(90.0, -91, -4), "lon": np.arange(-180.0, 180, 4)})
    land = (abs(globe.lat - 68) < 3) & (abs(globe.lon) < 20)
    options = {"barrier": land} if walled else {}
    out = data.rbk.krige("t", globe, detail="pyramid", **options).compute()

    np.testing.assert_array_equal(out.t.isnull(), land & walled)
    for image in (out.t, out.t_se):
        assert np.ptp(image.values[[0, -1]], axis=1).max() < 1e-5
    nodes = on_sphere(globe.lon.values, globe.lat.values[:, None])
    error = out.t.values - field(nodes)
    areas = np.hypot(nodes[0], nodes[1])
    squares = np.array([np.average(error[cap] ** 2, weights=areas[cap]) for cap in in_caps(nodes)])
    assert squares[:3].mean() < 1.6**2 * squares[3:].mean()
    assert np.mean((abs(error) <= 1.96 * out.t_se.values)[in_caps(nodes)[:2].any(axis=0)]) > 0.85
