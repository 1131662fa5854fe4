"""The rules that the errors of scenes and stacks keep on any data, and gaps that test them."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from helpers import rough
from scipy.ndimage import distance_transform_edt, gaussian_filter
from scipy.special import roots_legendre

from xrbk.components.grid import layout, runs, stacks

pytestmark = pytest.mark.filterwarnings("ignore::xrbk.XrbkWarning")


def gridded(values, step="5D"):
    coords = (
        {"time": pd.date_range("2020", periods=len(values), freq=step)} if values.ndim == 3 else {}
    )
    coords |= {"y": np.arange(values.shape[-2]) * 1.0, "x": np.arange(values.shape[-1]) * 1.0}
    return xr.DataArray(values, coords, name="t")


def filled(truth, gaps, step="5D", **options):
    if truth.ndim == 3:
        options.setdefault("time", "time")
    return gridded(np.where(gaps, np.nan, truth), step).rbk.fill(**options).compute()


def coverage(out, truth, scored):
    return np.mean((abs(out.t.values - truth) <= 1.96 * out.t_se.values)[scored])


def rmse(out, truth, scored):
    return np.sqrt(np.mean((out.t.values - truth)[scored] ** 2))


def cube(count, shape, seed=0):
    """A lasting pattern, under weather that changes slowly."""
    weather = np.array([rough(shape, seed + 1 + date, 1.8) for date in range(count)])
    return 2 * rough(shape, seed, 1.0) + gaussian_filter(weather, (1, 0, 0))


def clouds(shape, seed=0, share=0.25):
    noise = np.random.default_rng(seed).normal(size=shape)
    smooth = gaussian_filter(noise, (0, 2, 2)[-len(shape) :])
    return smooth > np.quantile(smooth, 1 - share)


@pytest.mark.parametrize("seed", range(16))
def test_errors_are_finite_positive_and_of_the_size_of_the_data(seed):
    """Each seed mixes a shape, edge gaps, a floor, a constant part and a transform."""
    rng = np.random.default_rng(seed)
    shape = [(48, 70), (3, 150), (130, 4), (9, 11)][seed % 4]
    truth = cube(6, shape, seed) if seed % 8 >= 4 else rough(shape, seed)
    options = [{}, {"bounds": (0, None)}, {"transform": "sqrt"}, {"transform": "log"}][
        rng.integers(4)
    ]
    if options or rng.random() < 0.5:
        truth = np.maximum(truth - np.quantile(truth, rng.uniform(0.2, 0.8)), 0) ** 2 + 0.01
    if rng.random() < 0.5:
        truth[..., : shape[1] // 3] = np.median(truth)
    truth *= 10.0 ** rng.integers(-4, 5)
    gaps = clouds(truth.shape, seed)
    gaps[..., round(shape[0] * rng.uniform(0.6, 0.9)) :, :] = True

    out = filled(truth, gaps, **options)
    size = np.ptp(truth[~gaps])
    assert (out.t_se.values[~gaps] == 0).all()
    assert (out.t_se.values[gaps] > 0).all()
    assert out.t_se.max() <= 1.5 * size
    assert abs(out.t - np.median(truth)).max() <= 2 * size
    assert 0 <= out.attrs["rehearsal_beyond"] <= 1


@pytest.mark.parametrize("count", [None, 5])
def test_errors_grow_to_the_spread_beyond_a_corner_and_no_window_shows(count, monkeypatch):
    monkeypatch.setattr(layout, "_CORE", 128)
    monkeypatch.setattr(stacks, "_CORE", 128)
    truth = cube(count, (70, 500)) if count else rough((70, 500))
    gaps = clouds(truth.shape)
    gaps[..., 90:] = True
    out = filled(truth, gaps)
    last = out.isel(time=-1) if count else out
    by_column = last.t_se.mean("y").values[100:]
    assert (by_column > 0.9 * np.maximum.accumulate(by_column)).all()
    assert abs(np.diff(np.log(by_column))).max() < 0.05
    assert abs(last.t.diff("x")[:, 120:]).max() < 0.1 * truth.std()
    assert by_column[-1] > 0.7 * truth[~gaps].std()
    assert out.attrs["rehearsal_beyond"] > 0.5


def test_the_windows_of_a_stack_fade_into_each_other(monkeypatch):
    monkeypatch.setattr(stacks, "_CORE", 64)
    truth = cube(6, (40, 250))
    gaps = clouds(truth.shape)
    gaps[3, :, 50:] = True
    out = filled(truth, gaps).isel(time=3, x=slice(70, None))
    for image in (out.t - truth[3, :, 70:], np.log(out.t_se)):
        steps = abs(image.diff("x")).mean("y")
        assert steps.sel(x=[128, 192]).max() < 1.5 * steps.median()


def test_a_constant_slice_among_others_is_not_taken_as_certain():
    truth = np.array([rough((40, 40)), np.zeros((40, 40))])
    gaps = clouds(truth.shape)
    out = gridded(np.where(gaps, np.nan, truth)).rbk.fill().compute()
    assert (out.t_se.values[gaps] > 0).all()
    assert not out.t[1].any()


def test_unlike_bands_are_rehearsed_apart_and_their_params_follow_them():
    truth = np.array([rough((90, 90), 0, 0.1), rough((90, 90), 1, 3.0)])
    gaps = clouds(truth.shape)
    data = gridded(np.where(gaps, np.nan, truth))
    together = data.rbk.fill().compute()
    params = data.rbk.fit(detail="pyramid").params
    for band in (0, 1):
        alone = rmse(filled(truth[band], gaps[band]), truth[band], gaps[band])
        assert rmse(together.isel(time=band), truth[band], gaps[band]) < 1.1 * alone
        again = data[band].rbk.fill(params=params)
        np.testing.assert_allclose(again.t, together.t[band], atol=1e-4)


def test_the_rehearsal_keeps_to_the_gaps_that_are_wanted():
    truth = rough((120, 160), slope=1.8)
    truth[:, 80:] *= 20
    gaps = clouds(truth.shape)
    calm = gridded(truth).x < 70
    out = filled(truth, gaps, where=calm)
    assert out.attrs["rehearsal_rmse"] == pytest.approx(rmse(out, truth, gaps & calm.values), 0.4)

    truth = rough((120, 160), slope=1.8)
    gaps = np.zeros(truth.shape, bool)
    gaps[20:70, 30:100] = True
    rim = gaps & (distance_transform_edt(gaps) <= 2)
    out = filled(truth, gaps, max_distance=2)
    assert out.attrs["rehearsal_rmse"] == pytest.approx(rmse(out, truth, rim), 0.4)


def test_gaps_at_the_edge_are_rehearsed_at_the_edge():
    """Pooled over some scenes, since one such gap is few independent errors."""
    gaps = np.zeros((64, 80), bool)
    gaps[:, 64:] = True
    shares = []
    for seed in range(5):
        truth = rough((128, 160), seed, 1.8)[:64, :80]
        shares.append(coverage(filled(truth, gaps), truth, gaps))
    assert np.mean(shares) > 0.9


def on_globe(latitudes, seed):
    lat, lon = np.radians(np.meshgrid(latitudes, np.arange(0, 360.0, 3), indexing="ij"))
    points = np.stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)], -1)
    rng = np.random.default_rng(seed)
    values = np.cos(points @ rng.normal(0, 2.5, (3, 40)) + rng.uniform(0, 7, 40)).sum(axis=-1)
    return xr.DataArray(values, {"lat": latitudes, "lon": np.arange(0, 360.0, 3)}, name="t"), points


@pytest.mark.parametrize(
    ("latitudes", "core"),
    [(np.linspace(-90, 90, 61), 1024), (np.degrees(np.arcsin(roots_legendre(60)[0]))[::-1], 64)],
    ids=["rows on the poles", "Gaussian rows in windows"],
)
def test_caps_at_the_poles_and_on_the_seam_are_filled_as_well_as_others(
    latitudes, core, monkeypatch
):
    monkeypatch.setattr(layout, "_CORE", core)
    centres = np.array([[0, 0, 1], [0, 0, -1], [1, 0, 0], [0, 1, 0], [0, -1, 0], [-1, 0, 0]])
    squares = np.zeros(len(centres))
    for seed in range(3):
        truth, points = on_globe(latitudes, seed)
        caps = np.moveaxis(points @ centres.T > np.cos(np.radians(14)), -1, 0)
        out = truth.where(~caps.any(axis=0)).rbk.fill().compute()
        area = np.broadcast_to(np.cos(np.radians(latitudes))[:, None], truth.shape)
        squares += [np.average((out.t - truth).values[cap] ** 2, weights=area[cap]) for cap in caps]
        if abs(latitudes[0]) == 90:
            assert np.ptp(out.t[0].values) < 1e-5
            assert np.ptp(out.t_se[0].values) < 1e-5
    elsewhere = np.sqrt(squares[3:].mean())
    assert np.sqrt(squares[:2].mean()) < 1.6 * elsewhere
    assert np.sqrt(squares[2]) < 1.6 * elsewhere


def test_a_meridian_that_comes_twice_is_filled_across_the_seam():
    truth, points = on_globe(np.linspace(-90, 90, 61), 0)
    cloudy = truth.where(points[..., 0] < 0.97)
    closed = xr.concat([cloudy, cloudy.isel(lon=[0]).assign_coords(lon=[360.0])], "lon")
    out = closed.rbk.fill().compute()
    assert out.attrs["xrbk_route"].startswith("pyramid")
    assert abs(out.t - truth).max() < 0.15 * truth.std()


def test_the_only_date_with_data_is_filled_in_space_whatever_the_params():
    truth = cube(8, (24, 28))
    gaps = clouds(truth.shape)
    params = gridded(np.where(gaps, np.nan, truth)).rbk.fit(time="time", detail="pyramid").params
    gaps[:7] = True
    out = filled(truth, gaps, params=params).isel(time=7)
    assert rmse(out, truth[7], gaps[7]) < 1.2 * rmse(filled(truth[7], gaps[7]), truth[7], gaps[7])
    assert coverage(out, truth[7], gaps[7]) > 0.88


def test_a_constant_band_changes_no_other_on_a_missing_date():
    truth = cube(10, (14, 16))
    gaps = clouds(truth.shape)
    gaps[4] = True
    band = gridded(np.where(gaps, np.nan, truth))
    both = xr.concat([xr.ones_like(band), band], "band").rbk.fill(time="time")
    np.testing.assert_allclose(both.t_se[1, 4], band.rbk.fill(time="time").t_se[4], rtol=0.2)


def test_a_hazy_sliver_does_not_shift_its_date():
    truth = cube(12, (60, 60))
    gaps = clouds(truth.shape)
    gaps[6] = True
    gaps[6, :4, :5] = False
    hazy = truth + 5 * (np.arange(12) == 6)[:, None, None]
    out = filled(hazy, gaps).isel(time=6)
    assert abs(np.mean((out.t.values - truth[6])[20:])) < 0.5


def test_a_sliver_still_tells_a_date_whose_level_is_unlike_the_others():
    levels = 20 * np.random.default_rng(0).normal(size=(12, 1, 1))
    truth = cube(12, (60, 60)) + levels
    gaps = clouds(truth.shape)
    gaps[6] = True
    gaps[6, :4, :5] = False
    assert rmse(filled(truth, gaps).isel(time=6), truth[6], gaps[6]) < 2


def test_seldom_seen_pixels_that_vary_most_are_covered():
    rng = np.random.default_rng(0)
    is_coast = np.broadcast_to(np.arange(16) == 7, (60, 14, 16))
    truth = cube(60, (14, 16)) + np.where(is_coast, 3, 0.1) * rng.normal(size=is_coast.shape)
    gaps = rng.random(truth.shape) < np.where(is_coast, 0.7, 0.03)
    out = filled(truth, gaps)
    assert coverage(out, truth, gaps & is_coast) > 0.85
    assert out.t_se.values[gaps & ~is_coast].mean() < 0.3 * out.t_se.values[gaps & is_coast].mean()


def test_a_patch_takes_its_pattern_from_dates_however_far_away(monkeypatch):
    monkeypatch.setattr(runs, "_MOST_IF_SMALL", 12)
    rng = np.random.default_rng(0)
    truth = 3 * rng.normal(size=(16, 16)) + 0.1 * rng.normal(size=(40, 16, 16))
    gaps = clouds(truth.shape, share=0.1)
    gaps[5:, 4:7, 9:12] = True
    out = filled(truth, gaps, step="1D")
    assert abs(out.t.values - truth)[30:, 4:7, 9:12].max() < 0.8


def test_a_season_that_part_of_a_scene_lost_comes_from_the_other_years():
    days = 10 * np.arange(110)
    swing = np.arange(12)[:, None] + rough((12, 12))
    truth = swing * np.cos(2 * np.pi * days / 365.25)[:, None, None] + 0.2 * cube(110, (12, 12))
    gaps = clouds(truth.shape, share=0.1)
    lost = ((days > 290) & (days < 440))[:, None, None] & (np.arange(12) >= 5)[:, None]
    out = filled(truth, gaps | lost, step="10D")
    assert rmse(out, truth, np.broadcast_to(lost, truth.shape)) < 0.6


def test_a_covariate_along_time_informs_a_missing_date():
    air = np.random.default_rng(0).normal(0, 10, 20)
    truth = gridded(cube(20, (14, 16)) + 0.5 * air[:, None, None])
    data = xr.Dataset({"t": truth.where(truth.time != truth.time[9]), "air": ("time", air)})
    out = data.rbk.fill("t", time="time", covariates=["air"])
    assert abs(float((out.t - truth)[9].mean())) < 0.3


@pytest.mark.parametrize("wraps", [False, True])
@pytest.mark.parametrize("shape", [(20, 40), (64, 128), (200, 190), (330, 270), (650, 200)])
@pytest.mark.parametrize("in_turns", [False, True])
def test_the_weights_of_the_windows_add_to_one(shape, wraps, in_turns):
    widths = np.cos(np.linspace(-1.57, 1.57, shape[0]))
    total = np.zeros(shape)
    for rows, columns in layout.Layout(shape, wraps, 3, 64, 8, 16, in_turns).windows(widths):
        indices = np.ix_(rows.output, np.array(columns.output) % shape[1])
        np.add.at(total, indices, np.outer(rows.taper, columns.taper))
    np.testing.assert_allclose(total, 1, atol=1e-6)
