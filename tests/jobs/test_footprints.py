"""Values that are means over cells."""

import numpy as np
import oracle
import pytest
import xarray as xr
from helpers import BASIS, MARKOV, assert_close, assert_same_maps, cells, image, rough, stations
from scipy.ndimage import zoom

import xrbk

CELL = {"footprint": "cell"}


@pytest.fixture(scope="module")
def fine():
    axes = {"y": 100 - np.arange(160.0), "x": np.arange(240.0)}
    return xr.DataArray(rough((160, 240), slope=1.8), axes, name="t")


@pytest.fixture(scope="module")
def coarse(fine):
    return fine.coarsen(y=4, x=4).mean()


@pytest.fixture(scope="module")
def model(coarse):
    return coarse.rbk.fit(**CELL)


def averaged_rows(basis, x_edges, y_edges, parts=40):
    share, rows = (np.arange(parts) + 0.5) / parts, []
    for (south, north), (west, east) in ((y, x) for y in y_edges for x in x_edges):
        x, y = np.meshgrid(west + share * (east - west), south + share * (north - south))
        area = np.cos(np.radians(y.ravel())) if basis.geometry == "sphere" else None
        rows.append(np.average(oracle.design(basis, x, y), axis=0, weights=area))
    return np.array(rows)


@pytest.mark.parametrize("sphere", [False, True])
def test_a_given_basis_matches_the_dense_oracle(sphere, monkeypatch, tmp_path):
    x_edges, y_edges = np.array([0, 1, 3, 4, 7, 8, 10.5, 12]), np.array([7, 5.5, 3, 2, 0.0])
    basis, params, target, names = BASIS, MARKOV, cells(4, 5), ("x", "y")
    if sphere:
        x_edges, y_edges, names = 5 * x_edges, 45 + 5 * y_edges, ("lon", "lat")
        basis = xrbk.Basis.triangular(lon=(0, 60), lat=(45, 80), spacing=600, levels=1)
        params = xrbk.Parameters(prior="markov", fine_variance=0.07, variances=[2], ranges=[2000])
        target = xr.Dataset(coords={"lon": 5 * target.x.values, "lat": 45 + 5 * target.y.values})
    ends = [np.column_stack([each[:-1], each[1:]]) for each in (x_edges, y_edges)]
    data = xr.Dataset({"t": (names[::-1], rough((4, 7)))})
    for name, own in zip(names, ends, strict=True):
        data.coords[name] = name, own @ [0.6, 0.4], {"bounds": f"{name}_bounds"}
        data[f"{name}_bounds"] = (name, "side"), own
    data.t[1, 2] = np.nan
    seen, (x, y) = data.t.notnull().values.ravel(), np.meshgrid(*(target[n] for n in names))
    with monkeypatch.context() as patch:
        rows = averaged_rows(basis, *ends)[seen]
        patch.setattr(oracle, "design", lambda *_: rows)
        dense = oracle.Kriging(
            basis, params, 0, 0, data.t.values.ravel()[seen], np.ones((27, 1)), 0.07
        )
    mean, covariance = dense.predict(x, y, np.ones((x.size, 1)))
    direct = data.chunk(3).rbk.fit("t", basis=basis, params=params, **CELL)
    data.rbk.reduce("t", basis=basis, **CELL).save(tmp_path)
    for each in (direct, xrbk.load(tmp_path).fit(params=params)):
        out = each.predict(target)
        assert_close(out.t.values.ravel(), mean, 1e-3)
        assert_close(out.t_se.values.ravel(), np.sqrt(np.diag(covariance)), 1e-3)
    assert direct.basis == basis
    with pytest.raises(ValueError, match="one footprint="):
        direct.statistics + data.rbk.reduce("t", basis=basis)


def test_it_beats_cubic_covers_and_averages_back(fine, coarse, model):
    out = model.predict(fine).compute()
    scores, cubic = (
        xrbk.score(fine, out.t, out.t_se),
        zoom(coarse, 4, mode="nearest", grid_mode=True),
    )
    assert scores.rmse < 0.95 * np.std(cubic - fine.values)
    assert 0.92 < scores.coverage < 0.98
    np.testing.assert_allclose(out.t.coarsen(y=4, x=4).mean(), coarse, atol=1e-5)
    assert "rehearsal" in repr(model)


def test_any_target_gets_the_same_map(fine, model, tmp_path):
    out = model.predict(fine).compute()
    model.save(tmp_path)
    assert_same_maps(xrbk.load(tmp_path).predict(fine.chunk(y=50, x=33)), out, 1e-6)
    turned = model.predict(fine.T[::-1, ::-1]).transpose().isel(y=slice(None, None, -1)).sortby("x")
    assert_same_maps(turned, out, 1e-6)
    spots = fine[::7, ::9].stack(point=["y", "x"]).reset_index("point")
    at_points = model.predict(spots).t.values - out.t[::7, ::9].values.ravel()
    assert abs(at_points).max() < 0.3 * out.t_se.mean()
    beyond = model.predict(fine.assign_coords(x=fine.x + 100)).compute()
    assert (beyond.t.notnull() == (beyond.x < 240)).all()
    assert (beyond.t_se.notnull() == (beyond.x < 240)).all()


def test_missing_cells_and_bands(fine, coarse):
    gaps = rough(coarse.shape, 3, 1.0) > 0.8
    bands = xr.concat([coarse.where(~gaps), 50 * coarse], "band")
    out = bands.rbk.krige(fine, **CELL).compute()
    hidden = np.kron(gaps, np.ones((4, 4))) > 0
    assert 0.88 < xrbk.score(fine.where(hidden), out.t[0], out.t_se[0]).coverage < 0.995
    back = out.t.coarsen(y=4, x=4).mean()
    assert float((abs(back - bands) / bands.std(["y", "x"])).max()) < 1e-5


def test_a_fine_covariate_is_averaged_for_the_fit(fine):
    height = xr.DataArray(rough(fine.shape, 9, 1.0), fine.coords)
    target, truth = xr.Dataset({"height": height}), (fine - 3 * height).rename("t")
    coarse = truth.coarsen(y=4, x=4).mean()
    plain, helped = (coarse.rbk.krige(target, covariates=c, **CELL) for c in ([], ["height"]))
    assert (helped.t - truth).std() < 0.1 * (plain.t - truth).std()
    np.testing.assert_allclose(helped.t.coarsen(y=4, x=4).mean(), coarse, atol=1e-5)


def test_the_globe_is_weighted_by_area_and_has_no_seam():
    target = xrbk.grid(lon=(-180, 180), lat=(-90, 90), spacing=2.5)
    lat, lon = np.radians(target.lat), np.radians(target.lon)
    truth, area = np.sin(2 * lat) + np.cos(lat) * np.sin(lon + 1), np.cos(lat) + 0 * lon

    def means(values):
        return (values * area).coarsen(lat=4, lon=4).mean() / area.coarsen(lat=4, lon=4).mean()

    coarse = means(truth).rename("t")
    out = coarse.assign_coords(lon=coarse.lon % 360).sortby("lon").rbk.krige(target.chunk(), **CELL)
    np.testing.assert_allclose(means(out.t), coarse, atol=1e-5)
    assert float(abs(out.t - truth).where(abs(target.lat) < 60).max()) < 0.01


def test_noisy_cells_get_a_model_that_smooths():
    data = image(10, 16, missing=0.1)
    model = data.rbk.fit("t", error=0.1, **CELL)
    assert "footprint" in repr(model)
    assert np.isfinite(model.average(cells()).t_se).all()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: stations().rbk.fit("t", **CELL), "needs a grid"),
        (lambda: image().rbk.fit("t", footprint="disc"), "footprint= must be"),
        (lambda: image().rbk.fit("t", transform="log", **CELL), "mean of logs"),
        (lambda: image().rbk.fill("t", **CELL), "for fit, krige and reduce"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(ValueError, match=message):
        call()
