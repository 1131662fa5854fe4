"""These tests check the search for outliers in time, by a plain loop and on planted spikes."""

import numpy as np
import pytest

from xrbk.raster.spikes import _compare_with_neighbours, spikes


def noise(*shape):
    """Return uniform noise within ±1. Being bounded, it has no spikes of its own."""
    return np.random.default_rng(0).uniform(-1, 1, shape)


def compare_one_value(series, date):
    """Return the excess and the deviation of one value, by listing its neighbours."""
    before = [value for value in series[:date][::-1] if np.isfinite(value)][:2]
    after = [value for value in series[date + 1 :] if np.isfinite(value)][:2]
    neighbours = before + after
    if not neighbours:
        return np.nan, np.nan
    if before and after:
        # A side's only observation counts twice.
        _, low, high, _ = sorted([before[0], before[-1], after[0], after[-1]])
        trust = 1
    else:
        low = min(neighbours)
        high = max(neighbours)
        trust = 0.5 if len(neighbours) == 2 else np.nan
    value = series[date]
    return trust * max(value - high, low - value), abs(value - (low + high) / 2)


@pytest.mark.parametrize("gap_share", [0, 0.4, 0.8])
def test_the_comparison_with_neighbours_matches_a_loop(gap_share):
    """Gaps are skipped, and the series' ends have rules of their own."""
    values = noise(9, 40).astype("float32")
    values[np.random.default_rng(1).random(values.shape) < gap_share] = np.nan
    excess, deviation = _compare_with_neighbours(values)
    for date, place in np.ndindex(values.shape):
        expected = compare_one_value(values[:, place], date)
        actual = (excess[date, place], deviation[date, place])
        np.testing.assert_allclose(actual, expected, atol=1e-6)


def test_planted_spikes_are_found_and_nothing_else():
    """They point both ways, two are consecutive, and one stands between gaps."""
    values = 280 + noise(30, 17)
    planted = np.zeros(values.shape, bool)
    planted[[4, 11, 12, 20], [2, 9, 9, 16]] = True
    values[planted] += [12, -12, -12, 12]
    values[[18, 19, 21], 16] = np.nan
    given = values.copy()
    np.testing.assert_array_equal(spikes(values), planted)
    np.testing.assert_array_equal(values, given)


def test_a_step_and_a_trend_are_no_spikes():
    """A harvest changes a series for good, and a trend is most extreme at its ends."""
    values = noise(30, 17)
    values[14:, 3] -= 40
    values[:, 8] += 2 * np.arange(30)
    assert not spikes(values).any()


def test_a_faint_spike_shows_once_the_dates_offsets_are_removed():
    """The offsets vary by more than the spike's height."""
    values = noise(30, 200) + 30 * np.random.default_rng(1).uniform(-1, 1, (30, 1))
    values[13, 150] += 10
    np.testing.assert_array_equal(np.argwhere(spikes(values)), [[13, 150]])


def test_a_wide_spike_takes_its_faint_patch_and_a_margin():
    """A lone spike stays one pixel, and a faint patch without a spike in it is left alone."""
    values = noise(12, 30, 50)
    values[5, 8:17, 10:25] = 2.9
    values[5, 11:14, 12:15] = 20
    values[5, 25, 45] = 20
    values[8, 8:17, 30:45] = 2.9

    rows, columns = np.indices((30, 50))
    rows_away = np.maximum(abs(rows - 12) - 4, 0)
    columns_away = np.maximum(abs(columns - 17) - 7, 0)
    steps_from_patch = rows_away + columns_away
    found = spikes(values)
    assert found[5][steps_from_patch <= 2].all()
    # Noise may join the patch at its rim, so the ring beyond the margin is not judged.
    found[5][steps_from_patch <= 4] = False
    np.testing.assert_array_equal(np.argwhere(found), [[5, 25, 45]])


@pytest.mark.parametrize(
    "values",
    [
        pytest.param(np.full((8, 5), 3.0), id="constant"),
        pytest.param(np.full((8, 5), np.nan), id="empty"),
        pytest.param(np.array([[0.0], [1], [0], [1], [99], [0], [1], [0], [1]]), id="nine values"),
        pytest.param(noise(1, 40) ** 9, id="one date"),
    ],
)
def test_too_little_evidence_gives_no_spikes(values):
    """No standard deviation can be estimated from these."""
    np.testing.assert_array_equal(spikes(values), np.zeros(values.shape, bool))
