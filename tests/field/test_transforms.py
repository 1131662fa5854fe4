"""Predictions under a transform or bounds are held to the size of the data."""

import numpy as np
import pytest
import xarray as xr

import xrbk
from xrbk.field.transforms import Predictive, ValueRange

KINDS = [("log", (None, None)), ("log", (0.01, None)), ("sqrt", (None, None)), (None, (0, None))]


@pytest.mark.parametrize(("transform", "bounds"), KINDS)
def test_moments_are_lowered_only_where_they_pass_the_datas_size(transform, bounds):
    def most_sd(size, data_mean):
        return np.sqrt(size * np.minimum(size, data_mean)) if transform else size

    mean, se = np.meshgrid([-4.0, 0, 1, 6, np.nan], np.geomspace(0.01, 300, 40))
    held = Predictive(transform, bounds, ValueRange(1, 20))
    free = Predictive(transform, bounds)
    data_mean, data_sd = held.moments(mean, se)
    with np.errstate(all="ignore"):
        free_mean, free_sd = free.moments(mean, se)
    size = np.maximum(20, held.value(mean))
    is_sane = free_sd <= most_sd(size, free_mean)
    np.testing.assert_array_equal(data_mean[is_sane], free_mean[is_sane])
    np.testing.assert_array_equal(data_sd[is_sane], free_sd[is_sane])
    np.testing.assert_allclose(data_sd[~is_sane], most_sd(size, data_mean)[~is_sane], rtol=1e-3)


def test_data_on_a_bound_are_not_censored_twice():
    mean = np.array([-1.0, 0, 9])
    se = np.ones(3)
    data_mean, data_sd = Predictive(None, (0, None), ValueRange(0, 20)).moments(mean, se)
    np.testing.assert_array_equal(data_mean, [0, 0, 9])
    np.testing.assert_allclose(data_sd[1:], [0.5**0.5, 1])
    assert data_sd[0] > 0


def test_quantiles_and_exceedance_agree_when_held():
    held = Predictive("log", observed=ValueRange(1, 20))
    mean = np.zeros(3)
    se = np.array([0.5, 2, 30])
    upper = held.quantile(mean, se, 0.975)
    np.testing.assert_allclose(upper[:2], np.exp(1.959964 * se[:2]), rtol=1e-5)
    assert upper[2] < 200
    for at, threshold in enumerate(upper):
        assert held.exceedance(mean, se, threshold)[at] == pytest.approx(0.025)


def test_added_and_saved_statistics_keep_the_datas_size(tmp_path):
    x, y = np.random.default_rng(0).uniform(0, 10, (2, 200))
    rain = 1e-6 + 30 * np.maximum(np.sin(x) * np.cos(y) - 0.3, 0)
    data = xr.Dataset({"rain": ("i", rain), "x": ("i", x), "y": ("i", y)})
    basis = data.rbk.fit("rain", transform="log").basis
    halves = [data.isel(i=half) for half in (rain < 5, rain >= 5)]
    statistics = sum(half.rbk.reduce("rain", basis=basis, transform="log") for half in halves)
    statistics.fit().save(tmp_path / "model.zarr")
    predicted = xrbk.load(tmp_path / "model.zarr").predict(data)
    size = np.maximum(rain.max(), predicted.rain)
    assert (predicted.rain_se <= 1.0001 * size).all()
    assert np.isclose(predicted.rain_se**2, rain.max() * predicted.rain, rtol=1e-4).any()
