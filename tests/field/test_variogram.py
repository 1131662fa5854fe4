"""The variogram, against all pairs of a dense model and against simulated fields."""

import numpy as np
import pytest
import xarray as xr
from helpers import BASIS, IDENTITY, MARKOV, rough, stations
from oracle import design, knot_covariance
from scipy.spatial.distance import cdist, pdist, squareform
from scipy.special import k1

import xrbk

FULL = xrbk.Parameters(prior="full", fine_variance=0.07, covariance=knot_covariance(BASIS, MARKOV))


@pytest.mark.parametrize("params", [MARKOV, IDENTITY, FULL])
def test_against_all_pairs(params):
    data = stations()
    options = {"covariates": ["height"], "weights": "w", "error": "e"}
    model = data.rbk.fit("t", basis=BASIS, params=params, **options)
    found = model.variogram(data.chunk(station=70))

    rows = design(BASIS, data.x, data.y)
    covariance = rows @ knot_covariance(BASIS, params) @ rows.T + np.diag(0.07 / data.w + data.e**2)
    implied = squareform(
        (np.diag(covariance) + np.diag(covariance)[:, None]) / 2 - covariance, checks=False
    )
    residuals = (data.t - model.coefficients.estimate[1].item() * data.height).values
    lags = pdist(np.column_stack([data.x, data.y]))
    for lag in range(found.sizes["lag"]):
        row = found.isel(lag=lag)
        inside = (lags >= row.lag_from.item()) & (lags < row.lag_to.item())
        assert row.pairs == inside.sum()
        assert row.model.item() == pytest.approx(implied[inside].mean(), rel=1e-6)
        assert row.empirical.item() == pytest.approx(
            pdist(residuals[:, None], "sqeuclidean")[inside].mean() / 2
        )
    assert found.sill > 0.8 * found.model.max()


def test_simulated_fields_give_their_nugget_sill_and_range():
    found = []
    for seed in range(4):
        rng = np.random.default_rng(seed)
        places = rng.uniform(0, (130, 90), (900, 2))
        scaled = np.maximum(cdist(places, places), 1e-9) / 5  # 95% of the rise is at 4 scales
        root = np.linalg.cholesky(3 * scaled * k1(scaled) + 0.5 * np.eye(900))
        coords = {"x": ("i", places[:, 0]), "y": ("i", places[:, 1])}
        data = xr.DataArray(root @ rng.normal(size=900), coords, "i", name="t")
        model = data.rbk.fit()
        table = model.variogram(data)
        found.append([table.nugget, table.sill, table.range])
        assert f"nugget {table.nugget:.3g}, sill {table.sill:.3g}" in repr(model)
    np.testing.assert_allclose(np.median(found, axis=0), [0.5, 3.5, 20], rtol=0.25)


def test_with_tiles_and_for_a_batch():
    coords = {"band": [0, 1], "y": np.arange(45.0), "x": np.arange(70.0)}
    bands = xr.DataArray([rough((45, 70), seed, 1.2) for seed in range(2)], coords, name="t")
    model = bands.rbk.fit(detail=True, max_rank=150)
    near = model.variogram(bands).isel(lag=slice(4))
    np.testing.assert_allclose(near.model, near.empirical, rtol=0.35)
    assert model.plot(bands).axes[-1].get_title() == "Variogram"


def test_rejected_outliers_are_left_out_and_too_few_pairs_are_refused():
    data = stations()
    data.t[3] = 500
    model = data.rbk.fit("t", basis=BASIS, robust=True)
    assert model.variogram(data).empirical.max() < 10
    with pytest.raises(ValueError, match="no two values near enough"):
        model.variogram(data.isel(station=[0, 1]))
