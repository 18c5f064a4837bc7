"""What a fitted imputer tells of its choices."""

import numpy as np
import pandas as pd
import pytest
from helpers import autoregression, cycle, hide
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone

from sklearn_sde import GaussianFieldImputer, SpectralDensityEstimator


@pytest.fixture(scope="module")
def weather():
    rng = np.random.default_rng(0)
    warmth = 20 + 3 * cycle(700, 24) + 0.3 * autoregression(rng, 700, 0.9)
    frame = pd.DataFrame(
        warmth[:, None] + rng.normal(0, 0.2, (700, 2)),
        pd.date_range("2024", periods=700, freq="30min"),
        ["inside", "outside"],
    )
    frame.iloc[100:130, 0], frame.iloc[400, 1] = np.nan, 500
    return frame.assign(rain=(autoregression(rng, 700, 0.7) - 1).clip(0), broken=np.nan)


def test_the_report_has_a_row_for_each_column(weather):
    with pytest.warns(UserWarning, match="'broken' had no observed values"):
        imputer = GaussianFieldImputer(max_value={"inside": 30}).fit(weather)
    report = pd.DataFrame(imputer.fit_report_).set_index("column")
    assert_array_equal(report.index, weather.columns)
    assert_array_equal(report.n_observed, weather.count())
    assert_array_equal(report.n_outliers, [0, 1, 0, 0])
    assert_array_equal(report.min_value, [-np.inf, -np.inf, 0, -np.inf])
    assert_array_equal(report.max_value, [30, np.inf, np.inf, np.inf])
    assert_array_equal(
        [imputer.min_value_, imputer.max_value_], [report.min_value, report.max_value]
    )
    assert imputer.fit_report_["group"] == [0, 0, 1, None]
    assert imputer.fit_report_["relation"] == ["coherence", "coherence", None, None]
    assert imputer.fit_report_["solver"] == ["iterative"] * 3 + [None]
    assert imputer.fit_report_["converged"] == [True] * 3 + [None]
    assert_allclose(report.periods["inside"] / np.timedelta64(1, "h"), [12], rtol=0.01)


@pytest.mark.parametrize(("jitter", "rows"), [(0, "grid"), (0.8, "interpolated")])
def test_periods_are_in_the_units_of_the_times(jitter, rows, rng):
    times = 5 * (np.arange(200) + rng.uniform(0, jitter, 200))
    x = np.sin(2 * np.pi * times / 70) + rng.normal(0, 0.2, 200)
    report = GaussianFieldImputer().fit(x, times=times).fit_report_
    assert_allclose(report["periods"], [[70]], rtol=0.01)
    assert (report["rows"], report["solver"], report["white_noise"]) == ([rows], ["dense"], [True])


def test_a_grid_has_one_row(rng):
    imputer = GaussianFieldImputer(strategy="grid", min_value=-3).fit(rng.normal(size=(9, 8)))
    assert (imputer.fit_report_["n_observed"], imputer.min_value_) == ([72], [-3])


def test_an_estimator_has_the_parameters_with_which_it_was_fitted(rng):
    x = np.where(np.arange(1200) // 200 % 2, 5, 1) * autoregression(rng, 1200, 1.2, -0.6)
    used = GaussianFieldImputer(outliers=None, power=None).fit(x).estimators_[0]
    assert used.baseline is None
    assert_allclose(clone(used).fit(x).psd_, used.psd_)


def test_the_estimators_own_rule_for_outliers_holds_too(weather):
    estimator = SpectralDensityEstimator(outliers="ignore")
    imputer = GaussianFieldImputer(estimator, outliers=None).fit(weather["outside"])
    assert imputer.fit_report_["n_outliers"] == [1]


def test_an_unseen_series_of_a_panel_gets_the_logarithm_too(rng):
    logs = 0.4 * autoregression(rng, 600, 0.8) + rng.normal(0, 3, 12).repeat(50)
    frame = pd.DataFrame({"site": np.arange(600) // 50, "x": np.exp(logs)})
    imputer = GaussianFieldImputer(by="site", power="log").fit(frame[:300])
    assert imputer.warp_origins_ == [0]
    hidden = rng.random(300) < 0.3
    new = frame[300:].assign(x=hide(frame.x[300:], hidden))
    low, median, high = np.log(imputer.quantiles(new, [0.05, 0.5, 0.95])[:, hidden, 0])
    assert_allclose(high - median, median - low)
    assert 0.8 < np.mean((low < logs[300:][hidden]) & (logs[300:][hidden] < high)) < 0.97
