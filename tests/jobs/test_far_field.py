"""Away from its data, an automatic model returns to its trend."""

import numpy as np
import pytest
import xarray as xr
from helpers import assert_same_maps, points
from oracle import Kriging

import xrbk

pytestmark = pytest.mark.filterwarnings("ignore:No spatial structure", "ignore:The basis stopped")
WIDE = xrbk.grid(x=(-3, 4), y=(-2, 2.5), spacing=0.1)
FAR = points(x=[3.9, -2.9, 3.8], y=[2.4, -1.9, 0.3])


def network(kind, seed, count=150):
    """Smooth, steep and nearly free of noise, which is what makes a fit swing."""
    rng = np.random.default_rng(seed)
    x, y = rng.uniform(0, 1, (2, count))
    if kind == "clustered":
        x, y = rng.uniform(0, 1, (2, 5)).repeat(count // 5, 1) + rng.normal(0, 0.05, (2, count))
    elif kind == "coast":
        x = x * (0.3 + 0.7 * y)
    a, b, c = rng.normal(size=3)
    t = 4 * a * x + np.sin(5 * y + b) + np.exp(-8 * x) * 3 * c + rng.normal(0, 0.02, count)
    return xr.Dataset({"t": ("i", t)}, {"x": ("i", x), "y": ("i", y)})


def assert_sane(data, model):
    out = model.predict(WIDE).compute()
    margin = 0.4 * np.ptp(data.t.values)
    assert data.t.min() - margin < out.t.min() <= out.t.max() < data.t.max() + margin
    far = model.predict(FAR)
    assert (far.t_se / data.t.std()).values == pytest.approx(1, abs=0.25)
    assert far.t.values == pytest.approx(
        model.coefficients.estimate.item(), abs=0.3 * data.t.values.std()
    )


@pytest.mark.parametrize(("kind", "seed"), [("square", 1), ("clustered", 2), ("coast", 0)])
def test_maps_stay_near_the_data_on_any_scale(kind, seed):
    data = network(kind, seed)
    data["t"] = data.t * 1000.0 ** (seed - 1) + 50 * seed
    assert_sane(data, data.rbk.fit("t", domain=WIDE, max_rank=6000))


@pytest.fixture(scope="module")
def data():
    return network("coast", 5)


@pytest.fixture(scope="module")
def model(data):
    return data.rbk.fit("t", domain=WIDE, max_rank=3000, variance="constant", detail=False)


def test_it_holds_when_the_basis_is_passed_back(data, model, tmp_path):
    model.save(tmp_path)
    loaded = xrbk.load(tmp_path)
    assert_same_maps(loaded.predict(WIDE), model.predict(WIDE))
    halves = [data.isel(i=slice(at, None, 2)).rbk.reduce("t", basis=loaded.basis) for at in (0, 1)]
    assert_sane(data, sum(halves).fit())
    assert_same_maps(data.rbk.fit("t", params=model.params).predict(FAR), model.predict(FAR), 1e-5)
    two = xr.concat([data.t, 10 * data.t], "band").rbk.fit(basis=model.basis)
    assert_sane(10 * data, two.isel(band=1))


def test_among_the_data_it_is_exact_kriging(data, model):
    ones = np.ones((data.sizes["i"], 1))
    exact = Kriging(
        model.basis, model.params, data.x, data.y, data.t.values, ones, model.params.fine_variance
    )
    inside = points(x=[0.2, 0.4], y=[0.4, 0.7])
    mean, covariance = exact.predict(inside.x, inside.y, ones[:2])
    assert_same_maps(model.predict(inside), {"t": mean, "t_se": np.diag(covariance) ** 0.5}, 1e-3)


@pytest.mark.parametrize("options", [{}, {"detail": 0.05}])
def test_all_answers_agree(data, options):
    model = data.rbk.fit("t", domain=WIDE, max_rank=1500, **options)
    line = points(x=np.linspace(0.5, 3.5, 13), y=np.full(13, 0.4))
    out = model.predict(line, parts=True, quantiles=0.975).compute()
    draws = model.simulate(line, draws=200, seed=0).t.compute()
    assert (abs(draws.mean("draw") - out.t) < 0.3 * out.t_se).all()
    np.testing.assert_allclose(draws.std("draw"), out.t_se, rtol=0.25)
    each = model.average(line, xr.DataArray(np.arange(13), dims="point"))
    np.testing.assert_allclose(each.t, out.t, rtol=1e-6)
    np.testing.assert_allclose(each.t_se, out.t_se, rtol=0.02)
    assert model.average(line).t_se.item() == pytest.approx(draws.mean("point").std(), rel=0.25)
    np.testing.assert_allclose(model.predict(line, se=False).t, out.t, rtol=1e-9)
    np.testing.assert_allclose(out.t_trend, model.coefficients.estimate.item(), rtol=1e-6)


def test_through_a_log_also_with_values_near_zero(data):
    rain = data.assign(t=np.maximum(data.t - data.t.quantile(0.2).item(), 1e-3))
    out = rain.rbk.krige("t", FAR, transform="log", max_rank=3000)
    assert out.t.max() < rain.t.max()
    assert out.t_se.max() < 4 * rain.t.std()


def test_in_time(data):
    days = xr.concat([data.t * (1 + day / 10) for day in range(4)], "time").assign_coords(
        time=np.arange(4)
    )
    out = days.rbk.krige(FAR, time="time", max_rank=1500).compute()
    assert days.min() < out.t.min() <= out.t.max() < days.max()
    assert out.t_se.max() < 2.5 * days.std()


def test_a_basis_built_by_hand_stays_exact_and_warns(data):
    basis = xrbk.Basis.triangular(x=(-3, 4), y=(-2, 2.5), spacing=0.15, levels=2)
    model = data.rbk.fit("t", basis=basis)
    model.predict(data)
    with pytest.warns(xrbk.XrbkWarning, match="leaves their range"):
        assert model.predict(WIDE).t_se.max() > 3 * data.t.std()


def test_a_section_does_not_depend_on_its_units():
    km, depth = np.sort(np.random.default_rng(0).uniform(0, 600, 16)), np.arange(5.0, 500, 25)

    def sea(at):
        return 16 / (1 + np.exp((depth - 150 - 50 * np.sin(at[:, None] / 70)) / 35))

    wanted = np.linspace(km[0], km[-1], 30)
    casts = xr.DataArray(sea(km), {"x": 1000 * km, "y": depth}, name="t")
    model = (casts + np.random.default_rng(1).normal(0, 0.02, casts.shape)).rbk.fit()
    target = xr.Dataset(coords={"x": 1000 * wanted, "y": depth})
    assert abs(model.predict(target).t.transpose("x", "y") - sea(wanted)).mean() < 0.2
    assert_same_maps(casts.rbk.krige(target, params=model.params), model.predict(target), 0.2)
