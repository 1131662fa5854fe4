"""Error bars that follow the field, and station data as it comes."""

import numpy as np
import pytest
import xarray as xr
from helpers import FIXED, cells, dense, dense_map, field, in_gaps, scene, stations

import xrbk


def network(count=300, seed=0, noise=0.15):
    data = stations(count, seed, noise)
    return data.assign(t=data.t + 0.05 * data.height - 20)[["t"]]


def error(data, **options):
    target = cells(21, 33)
    out = data.rbk.krige("t", target, **options)
    return float(np.sqrt(((out.t - field(target.x, target.y)) ** 2).mean()))


@pytest.mark.parametrize("options", [{}, {"max_rank": 400}])
def test_intervals_hold_on_plains_and_mountains(options):
    data = scene((70, 120), seed=2, slope=1.1)
    data = (data - 10) * (0.15 + 1 / (1 + np.exp((60 - data.x) / 6)))
    out = data.rbk.fit("t", **options).predict(data, parts=True).compute()
    constant = data.rbk.fill("t", variance="constant", **options).compute()
    plain, mountains = {"x": slice(40)}, {"x": slice(80, None)}
    for side in (plain, mountains):
        assert 0.9 < in_gaps(data.isel(side), out.isel(side)).coverage < 0.995
    assert in_gaps(data.isel(mountains), constant.isel(mountains)).coverage < 0.9
    assert in_gaps(data, out).crps < 0.96 * in_gaps(data, constant).crps
    assert (
        out.t_variance_factor.isel(mountains).mean() > 8 * out.t_variance_factor.isel(plain).mean()
    )


def test_local_variance_reaches_every_answer(tmp_path):
    data = network(1200)
    data["t"] += np.random.default_rng(1).normal(size=1200) * (data.x > 6)
    model, target = data.rbk.fit("t"), cells(8, 12)
    out = model.predict(target, exceed=1.0).compute()
    assert out.t_se[:, -3:].mean() > 3 * out.t_se[:, :3].mean()
    draws = model.simulate(target, draws=400, seed=0).t.compute()
    np.testing.assert_allclose(draws.std("draw"), out.t_se, rtol=0.15)
    np.testing.assert_allclose((draws > 1).mean("draw"), out.t_exceedance[0], atol=0.1)
    halves = (target.x > 6).astype(int).rename("half")
    spread = draws.mean("y").groupby(halves).mean().std("draw")
    np.testing.assert_allclose(model.average(target, halves).t_se, spread, rtol=0.15)
    model.save(tmp_path / "model")
    xr.testing.assert_equal(xrbk.load(tmp_path / "model").predict(target, exceed=1.0), out)
    scores = data.rbk.cross_validate("t", folds=3)
    assert (scores.coverage_by_roughness > 0.9).all()
    assert scores.coverage_by_distance.dims == ("third",)
    assert len(xrbk.plot_calibration(scores).child_axes[0].lines) == 3


def test_variance_stays_constant_where_it_is():
    model = network(1000).rbk.fit("t")
    assert "local" not in repr(model)
    assert "local" in repr(network(1000).rbk.fit("t", basis=model.basis, variance="local"))


def test_copies_change_little_and_revisits_help():
    data, rng = network(200, noise=0.3), np.random.default_rng(1)
    once = error(data)
    assert error(xr.concat([data, data], "station").chunk(station=150)) < 1.08 * once
    visits = [
        data.assign(t=field(data.x, data.y) + rng.normal(0, 0.3, 200)).assign_coords(
            x=data.x + rng.normal(0, 1e-4, 200)
        )
        for _ in range(10)
    ]
    assert error(xr.concat(visits, "station").chunk(station=200)) < 0.75 * once


def test_an_outlier_is_named_and_can_be_left_out(tmp_path):
    data = network()
    clean = error(data)
    assert error(data, robust=True) < 1.02 * clean
    data.t[7] = 99.9
    with pytest.warns(xrbk.XrbkWarning) as caught:
        data.rbk.fit("t")
    assert f"99.9 at x={float(data.x[7]):.6g}" in str(caught[0].message)
    assert error(data, robust=True) < 1.05 * clean
    data.rbk.fit("t", robust=True).save(tmp_path / "model")
    z = abs(xrbk.load(tmp_path / "model").residuals(data).t_z.compute())
    assert z[7] > 100 > 5 > z.drop_isel(station=7).max()


@pytest.mark.parametrize("noise", [{}, {"weights": "w"}, {"weights": "w", "error": "e"}])
def test_residuals_equal_refitting_without_each(noise):
    data = stations(120)
    model = data.rbk.fit("t", covariates=["height"], **FIXED, **noise)
    found = model.residuals(data.chunk(station=50)).compute()
    for at in range(0, 120, 17):
        one, rest = data.isel(station=[at]), data.drop_isel(station=at)
        kriging = dense(
            model, rest, rest.get(noise.get("weights"), 1), rest.get(noise.get("error"), 0)
        )
        mean, variance = dense_map(kriging, one)
        own = 0.07 / one.get(noise.get("weights"), 1) + one.get(noise.get("error"), 0) ** 2
        residual = (one.t - mean).item()
        assert found.t_residual[at] == pytest.approx(residual, abs=1e-8)
        assert found.t_z[at] == pytest.approx(
            residual / np.sqrt(variance - 0.07 + np.asarray(own)).item(), abs=1e-8
        )


@pytest.mark.parametrize(
    "options", [{"bounds": (0, None)}, {"bounds": (0, 1.5)}, {"transform": "sqrt"}]
)
def test_bounds_hold_a_mass(options):
    data = network()
    data["t"] = data.t.clip(0, options.get("bounds", (0, None))[1])
    model, target = data.rbk.fit("t", **options), cells()
    out = model.predict(target, quantiles=[0.025, 0.975]).compute()
    draws = model.simulate(target, draws=600, seed=0).t.compute()
    for values in (out.t, out.t_quantile, draws):
        assert 0 <= values.min() <= values.max() <= (options.get("bounds", (0, None))[1] or np.inf)
    assert (out.t_quantile[0] == 0).mean() > 0.2
    if "bounds" in options:
        with pytest.warns(xrbk.XrbkWarning, match="the map can be negative"):
            plain = data.rbk.fit("t").predict(target).t
        np.testing.assert_allclose(out.t, plain.clip(*options["bounds"]), atol=1e-6)
    else:
        np.testing.assert_allclose(draws.mean("draw"), out.t, atol=0.08)
    np.testing.assert_allclose(((draws - out.t) ** 2).mean("draw") ** 0.5, out.t_se, atol=0.08)


def test_a_pile_of_zeros_gets_a_hint():
    with pytest.warns(xrbk.XrbkWarning, match=r"bounds=\(0, None\)"):
        network().clip(0).rbk.fit("t")
    with pytest.raises(ValueError, match="bounds= must be"):
        network().rbk.fit("t", bounds=(1, 0))


def test_a_slice_with_a_constant_covariate_drops_it():
    data, target = stations(), cells()
    wet = xr.DataArray([1, 0], dims="hour")
    batch = data.assign(t=data.t + 0 * wet, height=data.height * wet)
    out = batch.rbk.krige(
        "t", target.assign(height=target.height * wet), covariates=["height"], **FIXED
    )
    np.testing.assert_allclose(out.t[1], data.rbk.krige("t", target, **FIXED).t)


def test_a_sparse_network_hides_the_lattice():
    model = network(150, noise=0.05).rbk.fit("t")
    se = np.log(model.predict(xrbk.grid(x=(1, 11), y=(1, 6), spacing=0.04)).t_se.values)
    power = abs(np.fft.rfft(se * np.hanning(se.shape[1]), axis=1)).mean(axis=0) / se.shape[1] * 4
    on_lattice = round(10 / min(model.basis.spacings))
    assert power[on_lattice - 1 : on_lattice + 2].max() < 0.02
