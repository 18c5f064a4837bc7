"""Floors, spells and quantiles."""

import numpy as np
import pandas as pd
import pytest
from helpers import autoregression, blocks, cycle, hide, joint_draws, rms
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from sklearn_sde import GaussianFieldImputer, fill_gaps
from sklearn_sde._impute import column
from sklearn_sde._uncertainty.predictive import Predictive
from sklearn_sde._uncertainty.regular_steps import RegularSteps
from sklearn_sde._uncertainty.short_gaps import pchip_correction, pchip_weight


def test_quantiles_of_gaussian_data_are_gaussian(gappy):
    imputer, q = GaussianFieldImputer().fit(gappy), [0.01, 0.5, 0.8]
    filled, std = imputer.impute(gappy, return_std=True)
    assert_allclose(imputer.quantiles(gappy, q), filled + np.outer(stats.norm.ppf(q), std))
    for bad in (0.0, [0.5, 1.5], "median", []):
        with pytest.raises(ValueError, match="q must be"):
            imputer.quantiles(gappy, bad)


def test_quantiles_of_a_logarithm_are_lognormal(gappy):
    mean, std = fill_gaps(gappy, return_std=True, power=None)
    result = GaussianFieldImputer(power="log").fit(np.exp(gappy)).quantiles(np.exp(gappy), 0.9)
    assert_allclose(result[0], np.exp(mean + stats.norm.ppf(0.9) * std), rtol=1e-4)


@pytest.mark.parametrize("tails", [4.0, np.inf])
@pytest.mark.parametrize("side", [1, -1])
def test_a_cut_distribution_keeps_its_mean_and_variance(tails, side):
    centre, ones = side * np.array([0.3, 1, 2.5, 9]), np.ones(4)
    floor, ceiling = (0 * ones, np.inf * ones) if side > 0 else (-np.inf * ones, 0 * ones)
    marginal = Predictive(centre, ones, tails, None, floor, ceiling)
    scores = np.linspace(-6, 6, 601)
    values, weights = np.array([marginal.at(z) for z in scores]), stats.norm.pdf(scores) / 50
    assert (side * values).min() == 0
    assert_allclose(weights @ values, centre, atol=0.01)
    assert_allclose(weights @ (values - centre) ** 2, 1, atol=0.03)


def test_an_error_bar_of_a_missing_cell_widens_it(gappy):
    imputer, errors = GaussianFieldImputer().fit(gappy), 2.0 * np.isnan(gappy)
    _, std = imputer.impute(gappy, return_std=True)
    assert_allclose(imputer.impute(gappy, True, errors)[1], np.hypot(std, errors), rtol=1e-6)


@pytest.mark.parametrize("draw", [False, True])
def test_rain_keeps_to_its_floor_and_its_total(draw, rng):
    rain = np.maximum(autoregression(rng, 10000, 0.6) - 1, 0) ** 1.3
    hidden = rng.random(10000) < 0.25
    filled = fill_gaps(hide(rain, hidden), sample_posterior=draw)[hidden]
    assert filled.min() >= 0
    assert filled.sum() == pytest.approx(rain[hidden].sum(), rel=0.12)
    assert not draw or np.mean(filled == 0) > 0.6


def test_nights_are_dark_and_days_have_an_honest_band(rng):
    sun = cycle(9600, 24).clip(0).round(6)
    light, hidden = sun * (3 + np.tanh(0.4 * autoregression(rng, 9600, 0.9))), blocks(rng, 9600, 10)
    imputer = GaussianFieldImputer().fit(hide(light, hidden))
    low, high = imputer.quantiles(hide(light, hidden), [0.025, 0.975])
    assert imputer.transform(hide(light, hidden))[sun == 0].max() < 0.01
    assert low.min() == 0
    assert high[sun == 0].max() < 0.05
    assert 0.9 < np.mean(((low <= light) & (light <= high))[hidden & (sun > 0)]) < 0.98


def test_a_limit_gives_way_to_new_data_and_to_the_caller(rng):
    capped = np.minimum(3 * cycle(600, 30) + rng.normal(0, 0.3, 600), 2)
    gappy = hide(capped, blocks(rng, 600, 10))
    imputer = GaussianFieldImputer().fit(gappy)
    assert imputer.quantiles(gappy, 0.99).max() == 2
    assert np.nanmax(imputer.transform(gappy + 1)[np.isnan(gappy)]) > 2.7
    assert imputer.set_params(max_value=np.inf).quantiles(gappy, 0.99).max() > 2.1


def test_the_band_follows_calm_and_wild_spells(rng):
    wild = np.arange(5000) // 500 % 2 == 1
    x, hidden = np.where(wild, 6, 1) * autoregression(rng, 5000, 0.7), rng.random(5000) < 0.2
    filled, std = fill_gaps(hide(x, hidden), return_std=True)
    inner = np.abs(np.arange(5000) % 500 - 250) < 170
    for spell in (wild & inner, ~wild & inner):
        assert rms((filled - x)[hidden & spell] / std[hidden & spell]) == pytest.approx(1, abs=0.15)


def test_quantiles_follow_heavy_tails(rng):
    x, hidden = rng.standard_t(3, 6000), rng.random(6000) < 0.3
    imputer = GaussianFieldImputer().fit(hide(x, hidden))
    levels = np.array([0.01, 0.25, 0.75, 0.99])
    below = np.mean((x < imputer.quantiles(hide(x, hidden), levels))[:, hidden], axis=1)
    assert_allclose(below, levels, atol=0.03)


def test_pooled_counts_are_never_negative(rng):
    counts = rng.poisson(np.repeat(rng.uniform(0.3, 4, 60), 40) * (1 + cycle(2400, 8)))
    frame = pd.DataFrame({"id": np.arange(2400) // 40, "n": hide(counts, rng.random(2400) < 0.2)})
    low = GaussianFieldImputer(by="id").fit(frame).quantiles(frame, 0.01)[0, :, 0]
    assert low.min() == 0
    assert_array_equal(low[frame["n"].notna()], frame["n"].dropna())


def test_the_share_of_a_monotone_curve_is_a_regression_slope(rng):
    pulls, noise = rng.normal(size=(2, 5000))
    assert pchip_weight(pulls, 0.6 * pulls + noise) == pytest.approx(0.6, abs=0.04)
    assert pchip_weight(pulls, noise) == 0
    series = np.array([[0, 0, 0, np.nan, 4, 4, np.nan, 4, np.nan]])
    pulls = pchip_correction(series, np.isnan(series), np.full(3, 5.0), RegularSteps())
    assert_allclose(pulls, [-3, -1, 0])


def test_pchip_lowers_the_error_in_the_short_gaps_of_a_clipped_wave(rng, monkeypatch):
    truth = np.clip(3 * np.sin(np.cumsum(rng.uniform(0.2, 0.6, 1500))), -1, 1)
    gappy = hide(truth + rng.normal(0, 0.01, 1500), rng.random(1500) < 0.1)
    imputer = GaussianFieldImputer(outliers=None).fit(gappy)
    assert imputer.fit_report_["corners"][0] > 0.2
    gaps = np.isnan(gappy)
    with_pchip = np.abs(imputer.transform(gappy).ravel() - truth)[gaps].mean()
    monkeypatch.setattr(column, "pchip_correction", lambda series, cells, fill, steps: 0 * fill)
    assert with_pchip < 0.95 * np.abs(imputer.transform(gappy).ravel() - truth)[gaps].mean()


@pytest.mark.parametrize("skew", [0, 0.6])
def test_draws_agree_with_the_std_and_the_quantiles_where_the_variance_changes(skew, rng):
    rows = np.arange(3000)
    values = autoregression(rng, 3000, 0.7) * np.where(rows // 150 % 2, 1.2, 0.3)
    gaps = rows % 30 < 3
    gappy = hide(np.exp(skew * values) if skew else values, gaps)
    imputer = GaussianFieldImputer(outliers=None).fit(gappy)
    assert imputer.fit_report_["volatility"] == [True]
    draws = joint_draws(imputer, gappy, 400)[:, gaps]
    std = imputer.impute(gappy, return_std=True)[1][gaps]
    assert rms(draws.std(axis=0) / std) == pytest.approx(1, abs=0.05)
    levels = [0.3, 0.5, 0.9, 0.975]
    quantiles = imputer.quantiles(gappy, levels)[:, None, gaps]
    # A quantile may lie on the lower bound, where many draws do.
    assert np.all(np.mean(draws < quantiles, axis=(1, 2)) < np.add(levels, 0.015))
    assert np.all(np.mean(draws <= quantiles, axis=(1, 2)) > np.add(levels, -0.015))


def test_the_errors_of_missing_measurements_are_independent_in_a_draw(rng):
    gaps = np.arange(400) // 40 == 5
    gappy = hide(autoregression(rng, 400, 0.95), gaps)
    imputer = GaussianFieldImputer(sample_posterior=True).fit(gappy)
    draw = imputer.transform(gappy, errors=np.where(gaps, 20, 0)).ravel()
    assert rms(np.diff(draw[gaps])) / np.sqrt(2) == pytest.approx(20, rel=0.35)
