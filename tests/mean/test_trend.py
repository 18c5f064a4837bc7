"""Slopes, beside ordinary least squares."""

from itertools import product

import numpy as np
import pytest
from helpers import hide, rms
from numpy.testing import assert_allclose
from scipy.stats import linregress

from sklearn_sde import GaussianFieldImputer, Response, SpectralDensityEstimator, fill_gaps


def has_trend(values, **params):
    imputer = GaussianFieldImputer(SpectralDensityEstimator(**params)).fit(values)
    return "trend" in imputer.fit_report_["mean_terms"][0]


@pytest.mark.parametrize("uneven", [False, True])
def test_a_forecast_follows_the_line_and_its_error(rng, uneven):
    t = np.sort(rng.uniform(0, 4000, 400)) if uneven else np.arange(400.0)
    y, times = 5 + 100 * t / t[-1] + rng.normal(size=400), t if uneven else None
    line, y[80:] = linregress(t[:80], y[:80]), np.nan
    estimator = SpectralDensityEstimator().fit(y, times=times)
    mean, std = estimator.predict(y, return_std=True, times=times)
    error = line.stderr * (t[-1] - t[40])
    assert abs(mean[-1] - line.intercept - line.slope * t[-1]) < error
    assert 0.6 < std[-1] / error < 2
    draws = estimator.sample(y, 400, random_state=0, times=times)
    assert draws[:, -1].std() == pytest.approx(std[-1], rel=0.15)


def test_later_rows_and_a_filter_keep_a_fitted_slope(rng):
    y = 0.5 * np.arange(400) + rng.normal(size=400)
    later = np.where(np.arange(100) < 60, y[300:], np.nan)
    imputer = GaussianFieldImputer().fit(y[:200])
    for causal in False, True:
        filled = imputer.set_params(causal=causal).transform(later)
        assert rms((filled - y[300:])[60:]) < 1.4


def test_an_exact_line_goes_on():
    line = 3 + 2.0 * np.arange(60)
    assert_allclose(fill_gaps(np.where(np.arange(60) < 40, line, np.nan)), line, rtol=1e-6)


def test_stations_give_a_plane_beyond_them(rng):
    axis, places = np.linspace(0, 1, 16), rng.uniform(0.2, 0.8, (60, 2))
    values = places @ [8, -5] + rng.normal(0, 0.1, 60)
    estimator = SpectralDensityEstimator(response=Response.points([axis, axis], places))
    assert rms(estimator.fit(values).predict(values) - (8 * axis[:, None] - 5 * axis)) < 0.1


def test_a_map_slopes_on_into_its_empty_half(rng):
    plane = np.add.outer(0.2 * np.arange(24), np.arange(24))
    gappy = np.where(np.arange(24) < 12, plane + rng.normal(0, 0.2, plane.shape), np.nan)
    assert rms(fill_gaps(gappy, strategy="grid") - plane) < 0.25


def test_random_walks_seldom_get_a_slope(rng):
    assert sum(has_trend(np.cumsum(rng.normal(size=150))) for _ in range(20)) <= 2


@pytest.mark.parametrize("params", [{}, {"trend": None}, {"center": False}, {"periodic": True}])
def test_the_arguments_that_keep_the_mean_constant(rng, params):
    assert has_trend(np.arange(80) + rng.normal(size=80), **params) == (not params)


ROWS = np.arange(1000)
MEANS = {"slope": 0.05 * ROWS, "step": 20.0 * (ROWS >= 500)}
DEPARTURES = {"flat": 0 * ROWS, "levels off": 0.05 * ROWS.clip(0, 600), "late": 20 * (ROWS > 960)}


@pytest.mark.parametrize("causal", [False, True])
@pytest.mark.parametrize(
    ("trained", "new"), [("slope", "flat"), ("slope", "levels off"), *product(["step"], DEPARTURES)]
)
def test_a_fill_follows_new_data_that_depart_from_the_fitted_mean(trained, new, causal, rng):
    imputer = GaussianFieldImputer(causal=causal).fit(rng.normal(MEANS[trained]))
    assert len(imputer.fit_report_["mean_terms"][0]) == 2 - (causal and trained == "slope")
    values, hidden = rng.normal(DEPARTURES[new]), (ROWS % 10 == 5) & (ROWS > 100)
    filled, std = imputer.impute(hide(values, hidden), return_std=True)
    assert rms((filled - values)[hidden]) < 1.7
    assert 0.6 < rms((filled - values)[hidden] / std[hidden]) < 1.4


def test_a_map_without_the_fitted_slope_is_filled_from_its_neighbours(rng):
    plane = np.add.outer(np.arange(30), np.arange(30) / 2)
    imputer = GaussianFieldImputer(strategy="grid").fit(rng.normal(plane))
    values, hidden = rng.normal(0 * plane), rng.random(plane.shape) < 0.1
    assert rms((imputer.transform(hide(values, hidden)) - values)[hidden]) < 1.2


def test_a_record_whose_slope_has_turned_is_forecast_with_its_own(rng):
    imputer = GaussianFieldImputer().fit(rng.normal(0.3 * ROWS))
    values, hidden = rng.normal(-0.3 * ROWS), ROWS >= 950
    filled, std = imputer.impute(hide(values, hidden), return_std=True)
    assert rms((filled - values)[hidden]) < 1.3
    assert 0.8 < rms(std[hidden]) < 1.3


@pytest.mark.parametrize("seed", [0, 11])
def test_a_slow_cycle_at_uneven_times_does_not_pass_for_drift(seed):
    rng = np.random.default_rng(seed)
    times = np.sort(rng.uniform(0, 300, 300))
    values = hide(rng.normal(np.sin(times / 3) + 0.05 * times, 0.35), ROWS[:300] % 10 == 5)
    std = fill_gaps(values, times=times, return_std=True)[1]
    assert 0.28 < rms(std[5::10]) < 0.45
