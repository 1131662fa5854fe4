"""Sums that leave the fine-scale variance free, and errors that neighbours share."""

import numpy as np
import pytest
import xarray as xr
from helpers import BASIS, assert_same_maps, cells, counted, field, image, stations

import xrbk


def soundings(count=1500, seed=0):
    data = stations(count, seed, noise=0)
    data["e"] = data.e.copy(data=np.exp(np.random.default_rng(seed).uniform(-3, 0, count)))
    noise = np.random.default_rng(seed + 1).normal(0, np.hypot(data.e, 0.2))
    return data.assign(t=field(data.x, data.y) + noise)


def reduced(data, **options):
    return data.rbk.reduce("t", basis=BASIS, error="e", **options)


def assert_within_errors(one, two, share=0.4):
    one, two = one.predict(cells()), two.predict(cells())
    assert (abs(one.t - two.t) < share * two.t_se).all()
    np.testing.assert_allclose(one.t_se, two.t_se, rtol=0.03)


@pytest.mark.parametrize("options", [{}, {"weights": "w"}])
def test_files_add_and_the_fit_finds_the_fine_variance(options, tmp_path):
    data = soundings()
    for part in range(3):
        reduced(data.isel(station=slice(part, None, 3)), **options).save(tmp_path / str(part))
    model = sum(xrbk.load(tmp_path / str(part)) for part in range(3)).fit()
    at_once = data.rbk.fit("t", basis=BASIS, error="e", **options)
    assert model.params.fine_variance == pytest.approx(at_once.params.fine_variance, rel=0.05)
    assert_within_errors(model, at_once)


def test_the_values_are_read_once_and_gram_is_at_zero():
    data, reads = counted(soundings(), station=500)
    free = reduced(data)
    assert len(reads) == 3
    xr.testing.assert_allclose(free.moment, reduced(data, fine_variance=0).moment)


def test_free_sums_take_the_value_of_fixed_ones():
    first, second = soundings(700), soundings(700, seed=4)
    both = xr.concat([first, second], "station")
    free, fixed = reduced(first), reduced(second, fine_variance=0.04)
    at_once = reduced(both, fine_variance=0.04).fit()
    for total in (free + fixed, fixed + free):
        model = total.fit()
        assert model.params.fine_variance == 0.04
        assert_within_errors(model, at_once)
    model = reduced(both).fit()
    again = reduced(both).fit(params=model.params)
    assert_same_maps(again.predict(cells()), model.predict(cells()))


def test_a_batch_with_an_empty_slice_and_in_time():
    data = soundings(500)
    days = data.assign(t=xr.concat([data.t, data.t * np.nan, data.t + 1], "time"), time=[0, 1, 2])
    with pytest.warns(xrbk.XrbkWarning, match="too few"):
        assert reduced(days).fit().params.fine_variance == pytest.approx(0.04, rel=0.5)
    assert reduced(days, time="time").fit().predict(cells()).t.notnull().all()


@pytest.mark.parametrize("error", [0.5, "e"])
def test_an_error_larger_than_the_scatter_does_not_average_away(error, tmp_path):
    data = image(40, 70).assign(e=0.5)  # its noise is 0.1
    data.rbk.fit("t", basis=BASIS, error=error).save(tmp_path)
    model = xrbk.load(tmp_path)
    shared = (0.5**2 - 0.1**2) ** 0.5
    np.testing.assert_allclose(model.predict(cells()).t_se, shared, rtol=0.15)
    assert model.average(cells()).t_se.item() == pytest.approx(shared, rel=0.05)
    means = model.simulate(cells(), draws=100, seed=0).t.mean(["x", "y"])
    assert float(means.std()) == pytest.approx(shared, rel=0.25)
    again = data.rbk.krige("t", cells(), basis=BASIS, error=error, params=model.params)
    assert_same_maps(again, model.predict(cells()), 1e-6)


@pytest.mark.parametrize("seed", range(3))
def test_a_true_error_is_not_shared(seed):
    assert "shared" not in repr(image(40, 70, seed).rbk.fit("t", basis=BASIS, error=0.1))


def test_given_parameters_share_no_more_than_the_stated_error():
    data = image(40, 70)
    params = data.rbk.fit("t", basis=BASIS, error=0.5).params
    assert data.rbk.fit("t", error=0.1, params=params).predict(cells()).t_se.mean() < 0.15
