"""Dims that the coordinates do not span."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from helpers import BASIS, FIXED, assert_same_maps, cells, counted, no_computing, stations

import xrbk

OPTIONS = {"basis": BASIS, "covariates": ["height"]}


def monthly(months=4):
    data, rng = stations(noise=0), np.random.default_rng(2)
    time = xr.DataArray(
        np.arange(months), {"time": pd.date_range("2001-01", periods=months, freq="MS")}
    )
    values = data.t + 0 * time
    values = (values + 0.2 * rng.normal(size=values.shape)) * (1 + time) + 5 * time
    return data.assign(t=values.where(rng.random(values.shape) > 0.2))


@pytest.mark.parametrize("extra", [{}, {"error": 0.1}, {"error": "e"}])
def test_a_slice_equals_that_slice_alone(extra):
    data = monthly()
    model = data.chunk(time=3, station=200).rbk.fit("t", **OPTIONS, **extra)
    with no_computing():
        out = model.predict(cells())
    assert out.t.dims == ("time", "y", "x")
    xr.testing.assert_equal(out.time, data.time)
    xr.testing.assert_equal(model.statistics.counts, data.t.count("station"))
    own = model.sel(time="2001-03-01")
    for params in (model.params, own.params):
        alone = data.isel(time=2).rbk.fit("t", params=params, covariates=["height"], **extra)
        assert_same_maps(out.isel(time=2), alone.predict(cells()), 1e-7)
    assert_same_maps(own.predict(cells()), alone.predict(cells()), 1e-7)
    np.testing.assert_allclose(model.coefficients.estimate[2], alone.coefficients.estimate)
    assert own.params.variances[1] > 3 * model.isel(time=0).params.variances[1]


@pytest.mark.parametrize("method", ["reml", "reduced"])
def test_per_slice_shapes(method):
    data, options = monthly(2), {"prior": "identity", "method": method, **OPTIONS}
    model = data.rbk.fit("t", per_slice=True, **options)
    alone = [data.isel(time=at).rbk.fit("t", **options) for at in range(2)]
    assert_same_maps(model.predict(cells()).isel(time=1), alone[1].predict(cells()), 1e-3)
    assert model.isel(time=1).params.variances == pytest.approx(alone[1].params.variances, rel=0.05)
    with pytest.raises(ValueError, match="own parameters"):
        _ = model.params


def test_empty_slices_are_nan_with_one_warning(tmp_path):
    data = monthly()
    data.t[:, 1], data.t[2:, 3] = np.nan, np.nan
    with pytest.warns(xrbk.XrbkWarning, match="2 of 4 slices") as caught:
        model = data.rbk.fit("t", covariates=["height"])
    assert len(caught) == 1
    model.save(tmp_path / "model")
    loaded = xrbk.load(tmp_path / "model")
    out = loaded.write(cells(), tmp_path / "map")
    xr.testing.assert_allclose(out, model.predict(cells()), rtol=1e-11)
    assert loaded.log_likelihood == pytest.approx(model.log_likelihood, rel=1e-12)
    for each in (out.t_se, loaded.simulate(cells(), seed=0).t, loaded.average(cells()).t):
        assert (
            each.isnull().all([d for d in each.dims if d != "time"]).values.tolist()
            == [False, True] * 2
        )


def test_two_batch_dims_and_a_covariate_that_varies(tmp_path):
    data = (
        monthly(2)
        .expand_dims(band=["red", "blue"])
        .assign(height=monthly(2).height + xr.DataArray([0, 3], dims="time"))
    )
    data["w"] = stations().w
    target = cells().assign(height=cells().height + xr.DataArray([0, 7], {"time": data.time}))
    model = data.rbk.fit("t", covariates=["height"], **FIXED)
    model.save(tmp_path / "model")
    out = xrbk.load(tmp_path / "model").predict(target)
    alone = data.isel(time=1, band=0).rbk.fit("t", covariates=["height"], **FIXED)
    assert_same_maps(out.sel(band="blue").isel(time=1), alone.predict(target.isel(time=1)))
    assert model.average(target).t.sel(band="red")[1].item() == pytest.approx(
        alone.average(target.isel(time=1)).t.item()
    )
    with pytest.raises(ValueError, match="other 'time' labels"):
        model.predict(target.isel(time=[1, 0]))


def test_fill_keeps_the_order_of_dims(tmp_path):
    data = monthly()
    out = data.rbk.fill("t", store=tmp_path / "filled", **OPTIONS)
    assert out.t.dims == ("station", "time")
    assert out.t.notnull().all()
    xr.testing.assert_equal(out.t.where(data.t.notnull()), data.t)


def test_one_slice_of_a_map_reads_one_slice():
    data, reads = counted(monthly(8), time=1)
    out = data.rbk.krige("t", cells(), **FIXED)
    reads.clear()
    out.isel(time=5).compute()
    assert len(reads) == 1


def test_later_changes_to_the_input_do_not_reach_the_model():
    data = monthly()
    model = data.rbk.fit("t", **FIXED)
    before = model.predict(cells()).compute()
    data.t.values[:] = 0
    xr.testing.assert_equal(model.predict(cells()), before)


def test_pooling_and_adding():
    data = monthly()
    assert data.stack(obs=["station", "time"]).rbk.reduce("t", basis=BASIS).counts.dims == ()
    halves = [
        data.isel(station=part).rbk.reduce("t", basis=BASIS)
        for part in (slice(100), slice(100, None))
    ]
    params = replace(FIXED["params"], rescale=True)
    whole = data.rbk.fit("t", basis=BASIS, params=params)
    assert_same_maps(sum(halves).fit(params=params).predict(cells()), whole.predict(cells()))
    assert whole.statistics.gram.dims == ("time", "knot", "other_knot")
    with pytest.raises(ValueError, match="slices"):
        halves[0] + data.isel(time=[1, 0, 2, 3]).rbk.reduce("t", basis=BASIS)
