"""Lasting steps, and the mixture of two levels in a gap that hides one."""

import numpy as np
import pytest
from helpers import hide, joint_draws, rms
from numpy.testing import assert_allclose
from scipy import optimize, stats

from sklearn_sde import GaussianFieldImputer
from sklearn_sde._mean.steps import find_steps

ROWS = np.arange(600)
GAP = np.abs(ROWS - 300) < 20
CHANCE = np.arange(1, 40) / 40  # that the step has come by each row of the gap


@pytest.fixture(scope="module", params=[12, -12])
def hidden_step(request):
    """A step in white noise of 1, somewhere in a gap."""
    height = request.param
    values = hide(np.random.default_rng(0).normal(height * (ROWS >= 300)), GAP)
    return GaussianFieldImputer().fit(values), values, height


@pytest.mark.parametrize("n", [60, 120, 300])
def test_a_step_of_ten_standard_deviations_is_found_in_short_records(n, rng):
    for _ in range(30):
        position = rng.integers(n // 5, 4 * n // 5)
        steps = find_steps(rng.normal(10 * (np.arange(n) >= position)), np.arange(n))
        assert np.flatnonzero(np.diff(steps.offset)).tolist() == [position - 1]
        assert steps.offset[0] == pytest.approx(-10, abs=3.5)  # a first, rough height


@pytest.mark.parametrize("n", [60, 300])
def test_noise_walks_and_short_plateaus_have_no_steps(n, rng):
    plateau = 20 * (np.abs(np.arange(n) - n // 2) < 3)
    for _ in range(100):
        noise = rng.normal(size=n)
        for values in noise, noise.cumsum(), noise + plateau:
            assert find_steps(values, np.arange(n)) is None


def test_a_hidden_step_has_the_moments_of_the_mixture(hidden_step):
    imputer, values, height = hidden_step
    filled, std = imputer.impute(values, return_std=True)
    assert_allclose(filled[GAP], height * CHANCE, atol=0.25)
    assert_allclose(std[GAP], np.sqrt(1 + height**2 * CHANCE * (1 - CHANCE)), rtol=0.05)


@pytest.mark.parametrize("level", [0.025, 0.31, 0.9])
def test_a_hidden_step_has_the_quantiles_of_the_mixture(hidden_step, level):
    imputer, values, height = hidden_step

    def excess(x, chance):
        return (1 - chance) * stats.norm.cdf(x) + chance * stats.norm.cdf(x - height) - level

    # Where the level is the chance of one side, the quantile lies anywhere between the two.
    is_defined = np.minimum(np.abs(CHANCE - level), np.abs(1 - CHANCE - level)) > 0.005
    expected = np.array([optimize.brentq(excess, -20, 20, (chance,)) for chance in CHANCE])
    quantiles = imputer.quantiles(values, [level])[0, GAP]
    assert_allclose(quantiles[is_defined], expected[is_defined], atol=0.3)


def test_each_draw_steps_once_at_a_uniform_time(hidden_step):
    imputer, values, height = hidden_step
    has_come = joint_draws(imputer, values, 500)[:, GAP] / height > 0.5
    assert np.all(np.diff(has_come.astype(int), axis=1) >= 0)
    assert_allclose(has_come.mean(axis=0), CHANCE, atol=0.07)


def test_a_step_that_multiplies_is_taken_on_the_scale_of_the_logarithm(rng):
    truth = np.exp(2.5 * (ROWS >= 300) + 0.15 * rng.normal(size=600))
    gaps = ROWS % 25 == 7
    imputer = GaussianFieldImputer(power="log").fit(hide(truth, gaps))
    filled, std = imputer.impute(hide(truth, gaps), return_std=True)
    assert "steps" in imputer.fit_report_["mean_terms"][0]
    assert rms(std[gaps] / filled[gaps]) == pytest.approx(0.15, rel=0.15)
