"""Values beyond a limit, against truncated Gaussians and against the records they were cut from."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from helpers import autoregression, cycle, field_covariance, hide, rms, smooth_field
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from sklearn.frozen import FrozenEstimator

from sklearn_sde import GaussianFieldImputer, SpectralDensityEstimator, fill_gaps, reconstruct
from sklearn_sde._gp.censoring import TruncatedNormal
from sklearn_sde.model_selection import cross_validate_gaps


@pytest.mark.parametrize("side", [-1, 1])
@pytest.mark.parametrize("limit", [-9.0, 0.5, 12.0])
def test_the_truncated_normal_is_scipys(side, limit):
    ours = TruncatedNormal(*np.array([[1.0], [2.0], [limit], [side]]))
    ends = sorted([(limit - 1) / 2, side * np.inf])
    theirs = stats.truncnorm(*ends, loc=1, scale=2)
    assert_allclose(np.ravel(ours.moments()), theirs.stats(), rtol=1e-6)
    assert_allclose(ours.at(np.array([-2, 0.3])), theirs.ppf(stats.norm.cdf([-2, 0.3])))


def test_a_run_of_censored_values_is_that_of_rejection_sampling(rng):
    estimator = SpectralDensityEstimator(center=False).fit(autoregression(rng, 3000, 0.7))
    x = np.array([0.9, 0.4, -0.5, -0.5, -0.5, -0.5, 0.1, 1.2])
    cut = x <= -0.5
    K = field_covariance(estimator, x.shape) + estimator.noise_variance_ * np.eye(8)
    gain = np.linalg.solve(K[~cut][:, ~cut], K[~cut][:, cut]).T
    draws = rng.multivariate_normal(gain @ x[~cut], K[cut][:, cut] - gain @ K[~cut][:, cut], 200000)
    kept = draws[np.all(draws <= -0.5, axis=1)]

    imputer = GaussianFieldImputer(FrozenEstimator(estimator), censored=(-0.5, None)).fit(x)
    filled, std = imputer.impute(x, return_std=True)
    assert_allclose(filled[cut], kept.mean(axis=0), atol=0.04)
    assert_allclose(std[cut], kept.std(axis=0), rtol=0.06)
    density = stats.multivariate_normal(cov=K[~cut][:, ~cut]).logpdf(x[~cut])
    assert 8 * imputer.score(x) == pytest.approx(density + np.log(len(kept) / 200000), abs=0.08)


def make(kind, rng):
    """Return a complete record, and the arguments that go with it."""
    series = autoregression(rng, 400, 0.85)
    if kind == "table":
        return series[:, None] + rng.normal(0, 0.4, (400, 3)), {}
    if kind == "uneven":
        rows = np.sort(rng.choice(2000, 400, replace=False))
        return autoregression(rng, 2000, 0.97)[rows] / 2, {"times": rows + rng.random(400) / 2}
    if kind == "field":
        return 2 * smooth_field((24, 24), 1) + rng.normal(0, 0.1, (24, 24)), {"strategy": "grid"}
    if kind == "batch":
        return autoregression(rng, 1200, 0.85).reshape(40, 30), {"strategy": "batch"}
    return series, {"causal": kind == "causal"}


@pytest.mark.parametrize("kind", ["series", "table", "uneven", "field", "batch", "causal"])
def test_censored_values_are_restored_without_bias_and_with_honest_errors(kind, rng):
    truth, params = make(kind, rng)
    limit = np.quantile(truth, 0.35)
    cut = truth <= limit
    filled, std = fill_gaps(truth.clip(limit), censored=(limit, None), return_std=True, **params)
    assert_array_equal(filled[~cut], truth[~cut])
    assert filled[cut].max() < limit
    assert abs(np.mean((filled - truth)[cut])) < 0.3 * np.mean(limit - truth[cut])
    assert 0.7 < rms((filled - truth)[cut] / std[cut]) < 1.5


def test_a_covariate_explains_censored_values_and_is_not_censored_itself(rng):
    table = pd.DataFrame({"flow": autoregression(rng, 400, 0.3)})
    truth = 2 * table["flow"] + rng.normal(0, 0.2, 400)
    filled = fill_gaps(table.assign(load=truth.clip(-1)), covariates=["flow"], censored=(-1, None))
    assert filled["flow"].equals(table["flow"])
    assert rms((filled["load"] - truth)[truth < -1]) < 0.5


@pytest.mark.parametrize("container", [np.array, pd.Series, pl.Series, list])
def test_text_gives_the_result_of_the_argument(container, rng):
    values = np.exp(autoregression(rng, 150, 0.6)).round(2).clip(0.5, 6)
    texts = [{0.5: "< 0.5", 6: ">=6"}.get(value, str(value)) for value in values]
    expected = fill_gaps(values, censored=(0.5, 6))
    assert_allclose(np.array(fill_gaps(container(texts))), expected)
    assert expected.min() > 0


def test_censored_values_are_no_gaps_and_markers_come_first(rng):
    x = (cycle(240, 24) + rng.normal(0, 0.1, 240)).clip(-0.6)
    x[[3, 100]] = -9999
    params = {"censored": (-0.6, None), "missing_values": -9999, "max_gap": 1}
    result = reconstruct(x, **params)
    assert_array_equal(result.is_filled, x <= -0.6)
    assert result.gaps()["start"].tolist() == [3, 100]
    assert result.filled[3] > 0
    assert GaussianFieldImputer(add_indicator=True, **params).fit_transform(x)[:, 1].sum() == 2
    _, hidden = cross_validate_gaps(result.imputer, x, n_repeats=1, return_predictions=True)
    assert hidden["true"].min() > -0.6


def test_the_context_remembers_that_its_rows_were_censored(rng):
    hours = pd.date_range("2025", periods=414, freq="h")
    x = pd.Series(cycle(414, 40) + 0.1 * autoregression(rng, 414, 0.9), hours).clip(upper=0.3)
    imputer = pickle.loads(pickle.dumps(GaussianFieldImputer(censored=(None, 0.3)).fit(x[:410])))
    new = hide(x[410:], True)
    assert imputer.transform(pd.Series(new, hours[410:])).min() > 0.6


def test_limits_that_cannot_work_are_refused(y):
    for censored, message in [((5, None), "All 200"), ({"other": (0, 1)}, "keyed by")]:
        with pytest.raises(ValueError, match=message):
            fill_gaps(y, censored=censored)
