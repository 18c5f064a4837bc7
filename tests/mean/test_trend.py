"""Slopes, beside ordinary least squares."""

from itertools import product

import numpy as np
import pandas as pd
import pytest
from helpers import hide, rms, smooth_field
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


def test_a_forecast_is_continuous_in_the_slope_of_the_data(rng):
    rows, noise = np.arange(150), rng.normal(size=150)
    slopes = np.linspace(0, 0.04, 81)
    ends = [fill_gaps(hide(slope * rows + noise, rows >= 100), power=None)[-1] for slope in slopes]
    assert np.abs(np.diff(ends)).max() < 0.5  # taking the slope whole would jump by over 1
    assert ends[-1] == pytest.approx(149 * slopes[-1], abs=0.7)


@pytest.mark.parametrize("n_columns", [2, 16])
def test_related_columns_keep_their_slopes_in_a_forecast(n_columns, rng):
    rows = np.arange(200)
    lines = np.outer(rows, rng.uniform(0.4, 0.8, n_columns))
    table = lines + rng.normal(size=(200, 1)) + rng.normal(0, 0.4, lines.shape)
    imputer = GaussianFieldImputer().fit(table[:140])
    assert len(imputer.groups_) == 1
    assert all("trend" in terms for terms in imputer.fit_report_["mean_terms"])
    filled, std = imputer.impute(hide(table, rows[:, None] >= 140), return_std=True)
    assert rms((filled - lines)[140:]) < 0.6
    assert 0.9 < rms(std[140:]) < 1.4


def related_lines(rng, slope, n_columns, n_rows=450):
    """Return columns with multiples of a slope, whose shared swings alternate in sign."""
    column = np.arange(n_columns)
    swings = np.convolve(rng.normal(size=n_rows + 9), np.ones(10) / 3, "valid")
    lines = np.outer(slope * np.arange(n_rows), 1 + column % 3)
    return lines + np.outer(swings, (-1) ** column) + rng.normal(0, 0.3, (n_rows, n_columns))


@pytest.mark.parametrize("n_columns", [3, 14])
@pytest.mark.parametrize("causal", [False, True])
def test_a_column_without_values_rises_with_the_related_ones(n_columns, causal, rng):
    table = related_lines(rng, 0.05, n_columns)
    training = table[:300].copy()
    training[:80, 1] = np.nan  # so that the trends start at different times
    imputer = GaussianFieldImputer().fit(training).set_params(causal=causal)
    for rows in table[250:251], table[300:]:
        filled, std = imputer.impute(np.where(np.arange(n_columns) == 1, np.nan, rows), True)
        assert rms((filled - rows)[:, 1]) < 2.5 * rms(std[:, 1])
        assert rms(std[:, 1]) < table[:, 1].std() / 4


def test_a_row_without_values_may_lie_anywhere_along_related_trends(rng):
    table = related_lines(rng, 0.05, 3)
    filled, std = GaussianFieldImputer().fit(table).impute(np.full((1, 3), np.nan), True)
    assert_allclose(filled[0], table.mean(axis=0), rtol=0.05)
    assert np.all((table.std(axis=0) < std) & (std < 1.2 * np.ptp(table, axis=0)))


def test_related_columns_whose_slopes_have_turned_are_forecast_with_their_own(rng):
    imputer = GaussianFieldImputer().fit(related_lines(rng, 0.05, 3))
    turned = related_lines(rng, -2, 3)
    filled = imputer.transform(np.where(np.arange(450)[:, None] < 430, turned, np.nan))
    assert rms((filled - turned)[430:]) < 2


def test_related_lines_at_uneven_times_are_filled_without_a_warning():
    rng = np.random.default_rng(0)
    times = np.sort(rng.uniform(0, 160, 160))
    line = 0.2 * np.arange(160) + 0.3 * rng.normal(size=160)
    table = np.column_stack([line, 2 * line + 0.2 * rng.normal(size=160)])
    table[50:60, 0] = np.nan
    filled = GaussianFieldImputer().fit_transform(table, times=times)
    assert rms((filled[:, 0] - line)[50:60]) < 0.3


def test_each_series_of_a_pool_is_forecast_with_its_own_slope(rng):
    site, day = np.divmod(np.arange(60 * 40), 40)
    line = rng.normal(0, 20, 60)[site] + rng.normal(0.5, 0.3, 60)[site] * day
    table = pd.DataFrame({"site": site, "level": hide(rng.normal(line), day >= 30)})
    filled, std = fill_gaps(table, by="site", return_std=True)
    errors = (filled["level"] - line)[day >= 30]
    assert rms(errors) < 0.7  # least squares gives 0.47
    assert 1 < rms(std["level"][day >= 30]) < 1.6


def test_a_rough_map_on_a_slope_gets_a_plane():
    relief = smooth_field((40, 50), 0, exponent=2.5) + np.linspace(-3, 3, 50)
    imputer = GaussianFieldImputer(strategy="grid").fit(relief)
    assert "trend" in imputer.fit_report_["mean_terms"][0]
    filled = imputer.transform(hide(relief, np.arange(50) >= 35))
    assert abs(np.mean((filled - relief)[:, 35:])) < 1
