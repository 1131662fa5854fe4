"""Regional means, simulations, growing archives, transforms, parts and pictures."""

import sys

import dask
import numpy as np
import oracle
import pytest
import xarray as xr
from helpers import (
    BASIS,
    FIXED,
    IDENTITY,
    MARKOV,
    assert_same_maps,
    cells,
    counted,
    dense,
    dense_map,
    no_computing,
    on_sphere,
    stations,
)
from scipy.stats import norm

import xrbk


def regions_on(target):
    labels = (target.x // 4 + 10 * (target.y > 3)).transpose("x", "y")
    return labels.where(target.x > 1)


def test_regional_means_against_the_oracle(model):
    target = cells().isel(x=[0, 1, 2, 4, 5, 8, 9, 10])
    regions = regions_on(target)
    lazy, reads = counted(target, "height", x=3, y=4)
    out = model.average(lazy, regions, covariance=True)
    assert len(reads) == 6
    widths = np.tile(np.gradient(target.x.values), 7)
    weights = (regions.transpose("y", "x").values.ravel() == out.region.values[:, None]) * widths
    weights /= weights.sum(axis=1, keepdims=True)
    mean, covariance = dense_map(dense(model, stations()), target)
    expected = weights @ covariance @ weights.T
    assert out.region.values.tolist() == [0, 1, 2, 10, 11, 12]
    np.testing.assert_allclose(out.t, weights @ mean, rtol=1e-8)
    np.testing.assert_allclose(out.t_covariance, expected, rtol=1e-8, atol=1e-8 * expected.max())
    np.testing.assert_allclose(
        model.average(target, regions).t_se, np.sqrt(np.diag(expected)), rtol=1e-8
    )


def test_areas_on_the_sphere():
    rng = np.random.default_rng(0)
    model = on_sphere(rng.uniform(170, 190, 200), rng.uniform(40, 80, 200), waves=4).rbk.fit("t")
    target = xrbk.grid(lon=(172, 188), lat=(78, 42), spacing=2)
    target = target.assign_coords(lon=(target.lon + 180) % 360 - 180)
    expected = (
        model.predict(target).t.weighted(np.cos(np.radians(target.lat))).mean().compute().item()
    )
    _, lon, lat = (a.variable for a in xr.broadcast(target.cell, target.lon, target.lat))
    swath = xr.Dataset(coords={"lon": (("j", "i"), lon.values), "lat": (("j", "i"), lat.values)})
    for each in (target, swath, swath.chunk(j=5)):
        assert model.average(each).t.item() == pytest.approx(expected, rel=1e-10)


def test_thousands_of_regions_and_cells_outside():
    model, target = (
        stations().rbk.fit("t", **FIXED),
        xrbk.grid(x=(0, 15), y=(0, 7), spacing=0.15, chunks=30),
    )
    with pytest.warns(xrbk.XrbkWarning, match="outside the basis"):
        out = model.average(target, target.cell.copy(data=np.arange(4700).reshape(47, 100)))
    expected = model.predict(target).stack(region=["y", "x"])
    assert_same_maps(out, expected)
    np.testing.assert_array_equal(out.covered, expected.t.notnull())
    with pytest.raises(ValueError, match="other coordinates"):
        model.average(target, regions_on(cells()))


def test_intervals_of_regional_means_cover():
    rng, data, target, fields = np.random.default_rng(0), stations(120), cells(), 250
    _, x, y = (a.values.ravel() for a in xr.broadcast(target.height, target.x, target.y))
    design = oracle.design(BASIS, np.append(data.x, x), np.append(data.y, y))
    weights = np.linalg.cholesky(oracle.knot_covariance(BASIS, MARKOV)) @ rng.normal(
        size=(BASIS.rank, fields)
    )
    truth = 3 + design @ weights + np.sqrt(0.07) * rng.normal(size=(len(design), fields))
    out = (
        data.assign(t=(("station", "field"), truth[:120]))
        .rbk.fit("t", **FIXED)
        .average(target, regions_on(target))
    )
    labels = regions_on(target).transpose("y", "x").values.ravel()
    means = np.array([truth[120:][labels == region].mean(axis=0) for region in out.region.values]).T
    assert 0.93 <= (abs(out.t - means) < 1.96 * out.t_se).mean() <= 0.97


def test_draws_have_the_oracles_mean_and_covariance(model):
    target = cells(4, 6).assign(height=lambda d: d.height + 150)  # so the trend's error matters
    with no_computing():
        lazy = model.simulate(target, draws=2000, seed=1)
    assert lazy.t.dims == ("draw", "y", "x")
    draws, out = lazy.t.values.reshape(2000, -1), model.predict(target)
    _, covariance = dense_map(dense(model, stations()), target)
    se = out.t_se.values.ravel()
    assert (abs(draws.mean(axis=0) - out.t.values.ravel()) < 4 * se / np.sqrt(2000)).all()
    assert (abs(draws.std(axis=0) / se - 1) < 4 / np.sqrt(4000)).all()
    assert (
        abs(np.cov(draws.T) - covariance)
        < 4 * np.sqrt((np.outer(se, se) ** 2 + covariance**2) / 2000)
    ).all()


def test_a_seed_fixes_the_draws(model, tmp_path):
    expected = model.simulate(cells(), draws=11, seed=3).compute()
    with dask.config.set(scheduler="sync"):
        other = model.simulate(cells().transpose().chunk(x=4, y=(2, 5)), draws=11, seed=3)
        other.to_zarr(tmp_path / "draws", zarr_format=2)
    xr.testing.assert_equal(xr.open_zarr(tmp_path / "draws").transpose("draw", "y", "x"), expected)
    assert (model.simulate(cells(), draws=11, seed=4).t != expected.t).all()


def test_saved_statistics_add_up(tmp_path):
    data = stations()
    options = {
        "basis": BASIS,
        "weights": "w",
        "covariates": [xrbk.Spline("height", knots=(20, 50, 80))],
    }
    whole = data.rbk.fit("t", **options)
    for day, part in enumerate((data.x < 2, (data.x >= 2) & (data.x < 9), data.x >= 9)):
        data.isel(station=part.values).rbk.reduce("t", **options).save(tmp_path / str(day))
    total = sum(xrbk.load(tmp_path / str(day)) for day in range(3))
    assert total.n == 300
    assert_same_maps(total.fit(params=whole.params).predict(cells()), whole.predict(cells()))
    assert_same_maps(total.fit().predict(cells()), whole.predict(cells()), 1e-6)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"basis": xrbk.Basis.triangular(x=(0, 12.1), y=(0, 7), spacing=1.0, levels=2)}, "bases"),
        ({"covariates": ["height"]}, "covariates"),
        ({"trend": None}, "trends"),
        ({"error": 0.1}, "noise"),
        ({"transform": "log"}, "transforms"),
    ],
)
def test_unlike_statistics_do_not_add(change, message):
    with pytest.raises(ValueError, match=f"different {message}"):
        stations().rbk.reduce("t", basis=BASIS) + stations().rbk.reduce(
            "t", **{"basis": BASIS, **change}
        )


def test_params_bring_their_lattices_to_new_ground():
    data = stations()
    first = data.rbk.fit("t")
    moved = data.assign_coords(x=data.x + 100)
    second = moved.rbk.fit("t", params=first.params)
    assert second.params == first.params
    assert_same_maps(second.predict(moved), first.predict(data), 1e-7)
    with pytest.raises(ValueError, match="mean something else"):
        data.rbk.fit(
            "t",
            params=first.params,
            basis=xrbk.Basis.triangular(x=(0, 12), y=(0, 7), spacing=3, levels=2),
        )


@pytest.mark.parametrize(
    ("transform", "back"),
    [(None, lambda z: z), ("log", np.exp), ("sqrt", lambda z: np.maximum(z, 0) ** 2)],
)
def test_transforms_against_quadrature(transform, back):
    data = stations().assign(t=lambda d: abs(d.t - 17.5) / 2)
    normal = data.rbk.krige("t", cells(), **FIXED).compute()
    out = (
        data.assign(t=back(data.t))
        .rbk.krige("t", cells(), transform=transform, quantiles=[0.1, 0.9], exceed=1.2, **FIXED)
        .compute()
    )
    z = norm.ppf((np.arange(100_000) + 0.5) / 100_000)
    sample = back(normal.t.values + z[:, None, None] * normal.t_se.values)
    np.testing.assert_allclose(out.t, sample.mean(axis=0), rtol=1e-4)
    np.testing.assert_allclose(out.t_se, sample.std(axis=0), rtol=1e-3)
    np.testing.assert_allclose(out.t_quantile, np.quantile(sample, [0.1, 0.9], axis=0), atol=1e-3)
    np.testing.assert_allclose(out.t_exceedance[0], (sample > 1.2).mean(axis=0), atol=1e-4)


def test_values_outside_a_transforms_domain():
    data = stations()
    data.t[0] = 0
    with pytest.raises(ValueError, match="down to 0.*transform='sqrt'"):
        data.rbk.fit("t", transform="log", **FIXED)


def test_parts(model):
    out, kriging = model.predict(cells(), parts=True).compute(), dense(model, stations())
    weights = kriging.knots @ kriging.design.T @ kriging.inverse @ kriging.residual
    _, x, y = xr.broadcast(out.t, out.x, out.y)
    coarse = len(BASIS.knots[0])
    np.testing.assert_allclose(
        out.t_level[0].values.ravel(),
        oracle.design(BASIS, x, y)[:, :coarse] @ weights[:coarse],
        atol=1e-9,
    )
    np.testing.assert_allclose(out.t_trend, kriging.beta[0] + kriging.beta[1] * cells().height)
    np.testing.assert_allclose(out.t_trend + out.t_level.sum("level"), out.t)
    np.testing.assert_allclose(out.t_trend + out.t_spatial, out.t)
    np.testing.assert_allclose(out.t_smooth_se**2 + 0.07, out.t_se**2)
    xr.testing.assert_allclose(
        model.predict(cells(), se=False), out[["t"]].drop_vars("level", errors="ignore")
    )


@pytest.mark.parametrize("params", [MARKOV, IDENTITY])
def test_the_plotted_correlation_falls_from_one(params):
    figure = stations().rbk.fit("t", basis=BASIS, params=params).plot()
    coarse, fine = (line.get_ydata() for line in figure.axes[0].lines)
    assert fine[0] > 0.95
    assert abs(fine[-1]) < 0.05
    assert (coarse[: len(fine)] > fine - 1e-9).all()


@pytest.mark.parametrize(("coarse_range", "noted"), [(5.0, 0), (100.0, 1)])
def test_repr_notes_a_range_longer_than_the_domain(coarse_range, noted):
    params = xrbk.Parameters(
        prior="markov", fine_variance=0.1, variances=[1, 1], ranges=[coarse_range, 2]
    )
    model = stations().rbk.fit("t", basis=BASIS, params=params)
    assert repr(model).count("longer than the domain") == noted


def test_other_pictures_and_reprs(model):
    assert sum(len(dots.get_offsets()) for dots in BASIS.plot().collections) == BASIS.rank
    scores = stations().rbk.cross_validate("t", **FIXED)
    np.testing.assert_array_equal(
        xrbk.plot_calibration(scores).lines[1].get_ydata(), scores.calibration
    )
    for text in (repr(model), model._repr_html_()):
        assert "variance 0.4, range 2.5, anisotropy 2.5 at 55°" in text


def test_a_missing_extra_says_what_to_install(model, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    monkeypatch.setitem(sys.modules, "pyproj", None)
    with pytest.raises(ImportError, match="pip install matplotlib"):
        model.plot()
    with pytest.raises(ImportError, match="pip install pyproj"):
        xrbk.grid(x=(0, 1), y=(0, 1), spacing=1, crs=3857)
