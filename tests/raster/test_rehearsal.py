"""These tests check how pixels are hidden, and what is learnt from errors of a known law."""

import numpy as np
import pytest
from helpers import rough
from scipy.optimize import minimize

from xrbk.raster.calibration import fit_error_model, weighted_quantile
from xrbk.raster.errors import design_matrix
from xrbk.raster.hiding import sample_of_mask, stand_in_gaps
from xrbk.raster.rehearsal import Trial, Verdict, best_blend, distance_class_counts

SHAPE = (90, 140)
# For a model with one feature f: the coefficients of 1, d, d², f and d f.
TRUE_COEFFICIENTS = np.array([-0.4, 0.5, 0.0, 0.8, -0.2])
ZERO_COEFFICIENTS = np.zeros(5)


def simulated_errors(count, seed=0):
    """Return normal errors whose log standard deviation follows the model, and their predictors."""
    rng = np.random.default_rng(seed)
    d = rng.uniform(0, 3, count)
    contrast = rng.normal(size=count)
    feature = rng.normal(size=count)
    log_deviation = contrast - 0.4 + 0.5 * d + (0.8 - 0.2 * d) * feature
    errors = np.exp(log_deviation) * rng.normal(size=count)
    return errors, np.column_stack([d, contrast, feature])


def trial_at(distance, errors, real_distances, scale=1.0, hidden=None):
    """Return a trial with errors (pixel, candidate), whose pixels all lie at one distance."""
    predictors = np.zeros((len(errors), 3))
    predictors[:, 0] = np.log(distance)
    real_counts = distance_class_counts(np.log(real_distances))
    return Trial(errors, predictors, hidden or len(errors), real_counts, scale)


@pytest.mark.parametrize("gap_share", [0.002, 0.3, 0.9])
@pytest.mark.parametrize("draw", range(3))
def test_a_fair_share_of_the_observed_pixels_is_hidden(gap_share, draw):
    """Few gaps are copied, and many are thinned."""
    clouds = rough(SHAPE, draw, 0.8)
    gaps = clouds > np.quantile(clouds, 1 - gap_share)
    hidden = stand_in_gaps(gaps, ~gaps, np.random.default_rng(draw), draw)
    assert not (hidden & gaps).any()
    assert 0.12 <= hidden.sum() / (~gaps).sum() <= 0.5


@pytest.mark.parametrize(("draw", "axes"), [(0, (0, 1)), (1, 0), (2, 1)])
def test_the_stand_ins_are_the_gaps_mirrored_and_moved(draw, axes):
    """Where enough is hidden at once, the mask keeps its shape."""
    gaps = np.random.default_rng(0).random((7, 11)) < 0.3
    hidden = stand_in_gaps(gaps, np.ones_like(gaps), np.random.default_rng(1), draw)
    shifted = (np.roll(np.flip(gaps, axes), shift, (0, 1)) for shift in np.ndindex(gaps.shape))
    assert any((mask == hidden).all() for mask in shifted)


def test_the_last_observed_pixel_is_not_hidden():
    """Nothing would be left to fill it from."""
    observed = np.zeros((5, 8), bool)
    observed[1, 6] = True
    for seed in range(20):
        assert not stand_in_gaps(~observed, observed, np.random.default_rng(seed), 0).any()


def test_distances_are_counted_by_octaves():
    """The powers of two each have a class, and the last class has no upper end."""
    counts = distance_class_counts(np.log([0.25, 1, 1.5, 2, 3, 4, 4, 8, 1e6]))
    np.testing.assert_array_equal(counts, [2, 2, 3, 1, 0, 0, 0, 0, 0, 0, 0, 0, 1])


def test_a_sample_holds_distinct_cells_of_the_mask():
    """A mask with few cells is taken whole."""
    mask = rough(SHAPE) > 1
    rng = np.random.default_rng(0)
    rows, columns = sample_of_mask(mask, 50, rng)
    assert mask[rows, columns].all()
    assert len(set(zip(rows, columns, strict=True))) == 50
    np.testing.assert_array_equal(sample_of_mask(mask, mask.size, rng), np.nonzero(mask))


def test_a_weighted_quantile_is_that_of_repeated_values():
    """A whole-number weight counts as so many copies."""
    rng = np.random.default_rng(0)
    values = rng.uniform(size=3000)
    copies = 1 + (5 * values).astype(int)
    expected = np.quantile(np.repeat(values, copies), 0.3)
    assert weighted_quantile(values, copies, 0.3) == pytest.approx(expected, abs=2e-3)


def test_independent_candidates_are_blended_by_their_precisions():
    """The candidate with a tiny share is not worth its solve."""
    errors = np.diag([1.0, 30.0, 2.0])
    np.testing.assert_allclose(best_blend(errors, np.ones(3), 3), [0.8, 0, 0.2], atol=0.005)
    np.testing.assert_array_equal(best_blend(errors, np.ones(3), 1), [1, 0, 0])


@pytest.mark.parametrize("seed", range(5))
def test_the_blend_is_nearly_the_constrained_optimum(seed):
    """The oracle is a general optimiser. The blend may give up 0.6% for each candidate it drops."""
    rng = np.random.default_rng(seed)
    errors = rng.normal(size=(200, 4)) @ (np.eye(4) + rng.uniform(0, 1, (4, 4)))
    weights = rng.dirichlet(np.ones(200))

    def loss(blend):
        return weights @ (errors @ blend) ** 2

    adds_to_one = {"type": "eq", "fun": lambda blend: blend.sum() - 1}
    optimum = minimize(loss, np.full(4, 0.25), bounds=[(0, 1)] * 4, constraints=adds_to_one)
    blend = best_blend(errors, weights, 4)
    assert blend.min() >= 0
    assert blend.sum() == pytest.approx(1)
    assert loss(blend) <= 1.02 * optimum.fun


def test_the_error_model_is_recovered_from_many_errors():
    """Its intervals then cover 95% of new errors, both near data and far from them."""
    count = 40_000
    errors, predictors = simulated_errors(count)
    model = fit_error_model(errors, predictors, np.full(count, 1 / count), count, ZERO_COEFFICIENTS)
    np.testing.assert_allclose(model.coefficients, TRUE_COEFFICIENTS, atol=0.05)
    assert model.deepest == pytest.approx(3, abs=0.05)
    assert model.growth == pytest.approx(0.5, abs=0.05)

    errors, predictors = simulated_errors(count, seed=1)
    standard_error = np.exp(predictors[:, 1] + design_matrix(predictors) @ model.coefficients)
    covered = abs(errors) <= 1.96 * standard_error
    is_near = predictors[:, 0] < 1
    assert covered[is_near].mean() == pytest.approx(0.95, abs=0.01)
    assert covered[~is_near].mean() == pytest.approx(0.95, abs=0.01)


def test_few_independent_errors_keep_the_usual_slopes_and_widen_the_intervals():
    """Errors that are worth less than one move only the intercept, and to a coverage of 99%."""
    errors, predictors = simulated_errors(2000)
    usual = np.array([0.0, 0.2, 0.0, 0.3, 0.1])
    model = fit_error_model(errors, predictors, np.full(2000, 1 / 2000), 0.01, usual)
    np.testing.assert_allclose(model.coefficients[1:], usual[1:], atol=0.01)
    standard_error = np.exp(predictors[:, 1] + design_matrix(predictors) @ model.coefficients)
    assert np.mean(abs(errors) <= 1.96 * standard_error) == pytest.approx(0.99, abs=0.002)


@pytest.mark.parametrize(("real_distance", "best_candidate"), [(1, 0), (8, 1)])
def test_the_verdict_suits_the_depth_of_the_real_gaps(real_distance, best_candidate):
    """One candidate is better near data, and the other far from them."""
    noise = np.random.default_rng(0).normal(size=(5000, 1))
    near = trial_at(1, noise * [1, 2], [real_distance] * 100)
    far = trial_at(8, noise * [2, 1], [real_distance] * 100)
    verdict = Verdict.of([near, far], ZERO_COEFFICIENTS, 2)
    assert verdict.weights[best_candidate] > 0.9
    assert verdict.doubt is None


def test_the_rmse_is_in_the_units_of_the_data_and_counts_every_hidden_pixel():
    """The second sample stands for three times as many pixels, and its errors are 2 x 5."""
    first = trial_at(2, np.ones((100, 1)), [2], scale=1.0, hidden=100)
    second = trial_at(2, np.full((100, 1), 2.0), [2], scale=5.0, hidden=300)
    assert Verdict.of([first, second], ZERO_COEFFICIENTS, 1).attrs(["only"]) == {
        "rehearsal": "on hidden pixels of this data",
        "rehearsal_count": 400,
        "rehearsal_setting": "1.00 only",
        "rehearsal_rmse": pytest.approx(np.sqrt(0.25 * 1 + 0.75 * 100)),
    }


@pytest.mark.parametrize(("real_distance", "is_fair"), [(4, True), (8, False)])
def test_a_rehearsal_vouches_for_gaps_one_octave_deeper(real_distance, is_fair):
    """The hidden pixels are two pixels from data."""
    errors = np.random.default_rng(0).normal(size=(100, 1))
    verdict = Verdict.of([trial_at(2, errors, [real_distance] * 10)], ZERO_COEFFICIENTS, 1)
    assert (verdict.doubt is None) == is_fair


def test_too_few_pixels_give_the_first_candidate_and_the_usual_errors():
    """The attributes say so, and claim no RMSE."""
    errors = np.ones((29, 1)) * [9, 1]
    verdict = Verdict.of([trial_at(1, errors, [1])], TRUE_COEFFICIENTS, 2)
    np.testing.assert_array_equal(verdict.error_model.coefficients, TRUE_COEFFICIENTS)
    assert verdict.attrs(["first", "second"]) == {
        "rehearsal": "no fair rehearsal: too few values could be hidden",
        "rehearsal_count": 0,
        "rehearsal_setting": "1.00 first",
    }
