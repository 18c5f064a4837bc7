"""The weights of covariates settle, and their uncertainty reaches the std and the draws."""

import numpy as np
import pandas as pd
import pytest
from helpers import autoregression, blocks, joint_draws, rms
from numpy.testing import assert_allclose
from sklearn.exceptions import ConvergenceWarning

from sklearn_sde import GaussianFieldImputer, fill_gaps
from sklearn_sde._mean import training

ROWS = np.arange(400)
FIRST_GAP, SECOND_GAP = ROWS // 40 == 2, ROWS // 40 == 7


def row_to_row_std(draws):
    """The scatter that is left if all of a draw's rows may move together."""
    return rms(np.diff(draws - draws.mean(axis=0), axis=1)) / np.sqrt(2)


def test_a_weight_has_the_error_of_least_squares_in_the_std_and_in_all_draws(rng):
    gaps = FIRST_GAP | SECOND_GAP
    dose = np.where(gaps, 40, rng.normal(size=400))
    table = np.column_stack([np.where(gaps, np.nan, rng.normal(2 * dose)), dose])
    slope_error = 40 / np.linalg.norm(dose[~gaps])
    imputer = GaussianFieldImputer(covariates=[1]).fit(table)
    std = imputer.impute(table, return_std=True)[1][gaps, 0]
    assert_allclose(std, np.hypot(1, slope_error), rtol=0.15)

    draws = joint_draws(imputer, table, 400)[..., 0]
    assert_allclose(draws[:, gaps].std(axis=0), std, rtol=0.2)
    assert row_to_row_std(draws[:, FIRST_GAP]) == pytest.approx(1, abs=0.15)
    levels = draws[:, FIRST_GAP].mean(axis=1), draws[:, SECOND_GAP].mean(axis=1)
    assert np.corrcoef(levels)[0, 1] > 0.95


def test_the_product_of_two_covariates_is_learned(rng):
    first, second = rng.uniform(-2, 2, (2, 800))
    truth, gaps = 3 * first * second, blocks(rng, 800, 20)
    table = np.column_stack([np.where(gaps, np.nan, rng.normal(truth, 0.3)), first, second])
    imputer = GaussianFieldImputer(covariates=[1, 2]).fit(table)
    assert rms((imputer.transform(table)[:, 0] - truth)[gaps]) < 0.25 * truth.std()
    assert "interactions" in imputer.fit_report_["mean_terms"][0]


def test_only_the_covariates_that_matter_are_reported(rng):
    drivers = rng.normal(size=(500, 12))
    table = np.column_stack([rng.normal(2 * drivers[:, 10]), drivers])
    imputer = GaussianFieldImputer(covariates=range(1, 13)).fit(table)
    assert imputer.fit_report_["mean_terms"][0] == ["level", "11"]


@pytest.mark.parametrize("seed", range(3))
def test_monthly_samples_of_a_skewed_series_use_a_daily_covariate(seed):
    rng = np.random.default_rng(seed)
    flow = 0.25 * autoregression(rng, 2400, 0.97) + 0.5 * rng.normal(size=2400)
    truth = 0.05 * np.exp(0.6 * flow + 0.25 * rng.normal(size=2400))
    sampled = np.arange(2400) % 30 == 0
    table = np.column_stack([np.where(sampled, truth, np.nan), flow])
    imputer = GaussianFieldImputer(covariates=[1]).fit(table)
    filled = imputer.transform(table)[:, 0]
    assert 0 <= filled.min() < filled.max() < 1.5 * truth.max()
    assert rms(filled - truth) < 0.65 * rms(fill_gaps(table[:, 0]) - truth)


def test_a_handful_of_values_on_a_line_are_enough(rng):
    dose = rng.normal(size=160)
    truth = 10 + 5 * dose
    table = np.column_stack([np.where(np.arange(160) % 20, np.nan, rng.normal(truth, 0.1)), dose])
    assert rms(fill_gaps(table, covariates=[1])[:, 0] - truth) < 0.5


def test_an_exact_sum_of_three_covariates_is_learned_from_seven_values():
    covariates = np.random.default_rng(5).normal(size=(8, 3)).cumsum(axis=0)
    table = np.column_stack([covariates.sum(axis=1), covariates])
    table[4, 0] = np.nan
    imputer = GaussianFieldImputer(covariates=[1, 2, 3]).fit(table)
    table[2, 0] = np.nan
    assert imputer.transform(table)[2, 0] == pytest.approx(covariates[2].sum(), abs=1e-3)


def test_effects_that_multiply_are_fitted_under_the_logarithm(rng):
    flow, gaps = autoregression(rng, 800, 0.5), blocks(rng, 800, 10)
    truth = np.exp(0.5 * flow + 0.3 * rng.normal(size=800))
    table = np.column_stack([np.where(gaps, np.nan, truth), flow])
    imputer = GaussianFieldImputer(covariates=[1]).fit(table)
    assert imputer.warp_origins_[0] < np.nanmin(table[:, 0])
    std = imputer.impute(table, return_std=True)[1][:, 0]
    assert std[gaps & (flow > 1)].mean() > 1.7 * std[gaps & (flow < -1)].mean()


def test_effects_that_add_up_get_no_logarithm_from_a_skewed_covariate(rng):
    rain = np.exp(autoregression(rng, 600, 0.5))
    table = np.column_stack([rng.normal(3 * rain), rain])
    assert np.isnan(GaussianFieldImputer(covariates=[1]).fit(table).warp_origins_[0])


def test_a_fit_that_does_not_settle_says_so(rng, monkeypatch):
    monkeypatch.setattr(training, "MAX_TURNS", 0)
    dose = rng.normal(size=200)
    with pytest.warns(ConvergenceWarning, match="covariates on Column 0 did not settle"):
        imputer = GaussianFieldImputer(covariates=[1]).fit(
            np.column_stack([rng.normal(dose), dose])
        )
    assert imputer.fit_report_["converged"] == [False, True]


@pytest.mark.parametrize("usual", [0.0, 0.3, 1e9 + 0.1])
@pytest.mark.parametrize("effect", [0, 8])
def test_a_covariate_that_moves_for_the_first_time_gets_its_effect_from_the_record(
    usual, effect, rng
):
    imputer = GaussianFieldImputer(covariates=[1])
    imputer.fit(np.column_stack([rng.normal(20, 1, 400), np.full(400, usual)]))
    is_raised, gaps = ROWS // 10 % 3 == 0, ROWS % 23 < 8
    truth = rng.normal(20 + effect * is_raised)
    table = np.column_stack([np.where(gaps, np.nan, truth), usual + 0.05 * is_raised])
    filled, std = imputer.impute(table, return_std=True)
    assert rms((filled[:, 0] - truth)[gaps]) < 1.2
    assert_allclose(std[gaps, 0], 1, atol=0.2)


def test_a_covariate_that_moves_only_in_a_gap_widens_the_interval_there(rng):
    table = np.column_stack([rng.normal(size=400), 0.3 + FIRST_GAP])
    table[FIRST_GAP | SECOND_GAP, 0] = np.nan
    std = fill_gaps(table, covariates=[1], return_std=True)[1][:, 0]
    assert_allclose(std[FIRST_GAP], np.sqrt(2) * std[SECOND_GAP].mean(), rtol=0.1)


@pytest.mark.parametrize("n_fitted", [400, 280])
def test_each_new_category_has_one_effect_in_a_draw(n_fitted, rng):
    effects = np.array([-9, -4, -1, 2, 4, 8])
    codes = rng.integers(6, size=400)
    new = np.select([SECOND_GAP, ROWS >= 360], ["first", "second"], "")
    table = pd.DataFrame({"output": np.where(new != "", np.nan, rng.normal(effects[codes]))})
    table["crew"] = np.where(new != "", new, np.array(list("abcdef"))[codes])
    imputer = GaussianFieldImputer(covariates=["crew"]).fit(table[:n_fitted])
    draws = joint_draws(imputer, table, 2000)[..., 0]
    levels = [draws[:, new == name].mean(axis=1) for name in ("first", "second")]
    assert_allclose(np.std(levels, axis=1), effects.std(ddof=1), rtol=0.2)
    # They share only the error of the average of six effects, which has a sixth of the variance.
    assert np.corrcoef(levels)[0, 1] == pytest.approx(1 / 7, abs=0.07)
    assert row_to_row_std(draws[:, SECOND_GAP]) == pytest.approx(1, abs=0.2)


def test_a_new_category_is_learned_from_its_first_values(rng):
    crew = np.where(ROWS < 300, rng.choice(list("abc"), 400), "new")
    truth = rng.normal(pd.Series(crew).map({"a": -6, "b": 0, "c": 6, "new": 9}))
    gaps = (ROWS >= 320) & (ROWS % 20 > 4)
    table = pd.DataFrame({"output": np.where(gaps, np.nan, truth), "crew": crew})
    imputer = GaussianFieldImputer(covariates=["crew"], context=False).fit(table[:300])
    filled, std = imputer.impute(table, return_std=True)
    assert rms((filled[:, 0] - truth)[gaps]) < 1.25
    assert_allclose(std[gaps, 0], 1, atol=0.25)


def test_a_draw_keeps_the_relation_where_the_covariate_is_missing_too(rng):
    flow = autoregression(rng, 400, 0.9)
    table = np.column_stack([rng.normal(3 * flow, 0.3), flow])
    table[FIRST_GAP] = np.nan
    imputer = GaussianFieldImputer(covariates=[1]).fit(table)
    load, flow = np.moveaxis(joint_draws(imputer, table, 200)[:, FIRST_GAP], 2, 0)
    assert rms(load - 3 * flow) == pytest.approx(0.3, rel=0.25)
    std = imputer.impute(table, return_std=True)[1][FIRST_GAP, 0]
    assert rms(load.std(axis=0)) == pytest.approx(rms(std), rel=0.1)


def test_a_panel_in_which_only_some_series_have_gaps_takes_covariates(rng):
    price = rng.normal(size=400)
    truth = rng.normal(10 * (ROWS // 50) - 4 * price)
    table = pd.DataFrame({"sales": np.where(FIRST_GAP, np.nan, truth), "price": price})
    table.loc[5, "price"] = np.nan
    filled, std = fill_gaps(
        table.assign(shop=ROWS // 50), by="shop", covariates=["price"], return_std=True
    )
    assert rms(((filled["sales"] - truth) / std["sales"])[FIRST_GAP]) == pytest.approx(1, abs=0.3)


@pytest.mark.filterwarnings("error")
def test_a_covariate_called_clock_is_not_the_local_clock(rng):
    speed = rng.normal(size=400)
    table = pd.DataFrame({"watts": np.where(FIRST_GAP, np.nan, 3 * speed), "clock": speed})
    assert_allclose(fill_gaps(table, covariates=["clock"])["watts"], 3 * speed, atol=1e-3)
