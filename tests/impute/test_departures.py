"""Records that depart from what the fit saw, in their spread, their level or their relations."""

import lzma
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import autoregression, hide, rms, smooth_field
from numpy.testing import assert_allclose

from sklearn_sde import GaussianFieldImputer, fill_gaps
from sklearn_sde._estimators.base import fitted

DATA = Path(__file__).parents[1] / "data"


def coverage(errors, stds):
    return np.mean(np.abs(errors) < 1.96 * stds)


def errors_and_stds(imputer, truth, hidden):
    filled, std = imputer.impute(hide(truth, hidden), return_std=True)
    return (filled - truth)[hidden], std[hidden]


@pytest.fixture(scope="module", params=[False, True], ids=["two-sided", "causal"])
def imputer(request):
    """Fitted to a steady autoregression with the coefficient 0.6 and unit innovations."""
    past = autoregression(np.random.default_rng(7), 1200, 0.6)
    return GaussianFieldImputer(causal=request.param, context=False).fit(past)


def single_gap_std(imputer):
    return 1.0 if imputer.causal else 1 / np.sqrt(1 + 0.6**2)


@pytest.mark.parametrize("factor", [1, 2.5, 7])
def test_error_bars_follow_the_swings_of_new_rows(imputer, rng, factor):
    rows = np.arange(1000)
    hidden = (rows > 100) & (rows % 5 == 2)
    errors, stds = errors_and_stds(imputer, factor * autoregression(rng, 1000, 0.6), hidden)
    assert rms(stds) == pytest.approx(factor * single_gap_std(imputer), rel=0.15)
    assert 0.9 < coverage(errors, stds) < 0.99


@pytest.mark.parametrize(("jump", "n_rising_rows"), [(3, 1), (-8, 6), (30, 1)])
def test_fills_follow_a_jump_in_the_level_of_new_rows(imputer, rng, jump, n_rising_rows):
    rows = np.arange(600)
    truth = autoregression(rng, 600, 0.6) + jump * np.clip((rows - 340) / n_rising_rows, 0, 1)
    errors, stds = errors_and_stds(imputer, truth, (rows > 370) & (rows % 12 < 4))
    assert abs(errors.mean()) < 0.35
    assert rms(errors) < 1.25  # the series scatters about its level by 1.25
    assert coverage(errors, stds) > 0.85
    assert 0.7 < rms(stds) < 3


def test_a_causal_fill_and_its_band_ignore_a_later_departure(rng):
    imputer = GaussianFieldImputer(causal=True).fit(autoregression(rng, 500, 0.6))
    steady = hide(autoregression(rng, 400, 0.6), np.arange(400) % 9 == 4)
    departing = np.concatenate([steady[:250], 15 + 4 * steady[250:]])
    fill, std = imputer.impute(steady, return_std=True)
    other_fill, other_std = imputer.impute(departing, return_std=True)
    assert_allclose(other_fill[:250], fill[:250], atol=1e-8)
    assert_allclose(other_std[:250], std[:250], atol=1e-8)
    assert 3 < rms(other_std[300:]) / rms(std[300:]) < 6


def test_a_long_gap_in_a_volatile_month_gets_the_band_of_that_month(rng):
    """Four months of hourly values lack five days in a calm month, and five in a volatile one."""
    day = np.arange(120 * 24) // 24
    truth = autoregression(rng, len(day), 0.8) * np.where((day >= 75) & (day < 105), 3, 1)
    calm_gap, volatile_gap = (day >= 25) & (day < 30), (day >= 88) & (day < 93)
    _, std = fill_gaps(hide(truth, calm_gap | volatile_gap), return_std=True)
    stationary_std = 1 / np.sqrt(1 - 0.8**2)
    assert np.median(std[volatile_gap]) == pytest.approx(3 * stationary_std, rel=0.25)
    assert 0.8 * stationary_std < np.median(std[calm_gap]) < 2 * stationary_std


def test_the_band_of_a_map_follows_its_rough_and_its_calm_half(rng):
    shape = 56, 48
    row = np.indices(shape)[0]
    relief = smooth_field(shape, 5, exponent=3.0) + rng.normal(0, 0.1, shape)
    truth = relief * np.where(row < 28, 4, 1)
    hidden = rng.random(shape) < 0.2
    filled, std = fill_gaps(hide(truth, hidden), strategy="grid", return_std=True)
    rough, calm = hidden & (row < 22), hidden & (row >= 34)
    assert 0.85 < rms((filled - truth)[rough] / std[rough]) < 1.2
    assert 0.65 < rms((filled - truth)[calm] / std[calm]) < 1.2


def test_the_band_widens_once_a_relation_between_columns_has_ended(rng):
    def gauges(n, are_related):
        first, other = autoregression(rng, n, 0.7), autoregression(rng, n, 0.7)
        second = -2 * (first if are_related else other)
        return np.column_stack([first, second]) + rng.normal(0, 0.15, (n, 2))

    imputer = GaussianFieldImputer().fit(gauges(700, True))
    hidden = np.outer(np.arange(600) % 11 < 2, [True, False])
    errors, related_stds = errors_and_stds(imputer, gauges(600, True), hidden)
    assert 0.8 < rms(errors / related_stds) < 1.25
    assert rms(related_stds) < 0.25

    errors, stds = errors_and_stds(imputer, gauges(600, False), hidden)
    assert coverage(errors, stds) > 0.87
    assert 0.7 < rms(errors / stds) < 1.3


def test_hundreds_of_unseen_series_without_values_get_the_spread_between_series(rng):
    n_days, level_std = 10, 12

    def wells(names):
        days = pd.date_range("2023-05-01", periods=n_days)
        index = pd.MultiIndex.from_product([names, days], names=["well", "day"])
        depths = rng.normal(70, level_std, (len(names), 1)) + rng.normal(size=(len(names), n_days))
        return pd.DataFrame({"depth": depths.ravel()}, index)

    imputer = GaussianFieldImputer(by="well").fit(wells(range(120)))
    truth = wells(range(1000, 1700))
    is_empty = np.repeat(np.arange(700) >= 250, n_days)
    gappy = truth.copy()
    gappy[is_empty] = np.nan
    filled, std = imputer.impute(gappy, return_std=True)
    errors, stds = (filled - truth.to_numpy())[is_empty], std[is_empty]
    assert rms(stds) == pytest.approx(level_std, rel=0.2)
    assert 0.9 < coverage(errors, stds) < 0.99


def adapts_flags(estimator):
    model = fitted(estimator).model
    if not isinstance(estimator, GaussianFieldImputer):
        return {model.adapts}
    return {column.spectrum.adapts for group in model.table.groups for column in group.columns}


def test_a_new_fit_adapts_and_still_does_after_pickling(imputer):
    assert adapts_flags(imputer) == {True}
    assert adapts_flags(pickle.loads(pickle.dumps(imputer))) == {True}


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
@pytest.mark.parametrize("name", ["format_1.pickle", "format_2.pickle.xz", "format_3.pickle.xz"])
def test_a_model_from_an_old_pickle_does_not_adapt(name):
    stream = (DATA / name).read_bytes()
    if name.endswith(".xz"):
        cases = pickle.loads(lzma.decompress(stream)).values()
    else:
        cases = pickle.loads(stream)
    flags = set()
    for estimator, *_ in cases:
        flags |= adapts_flags(estimator) | adapts_flags(pickle.loads(pickle.dumps(estimator)))
    assert flags == {False}
