"""Containers, draws, estimates and gaps of a reconstruction."""

import pickle
import warnings

import dask.array as da
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr
from helpers import autoregression, blocks, hide, rms, smooth_field, textbook
from numpy.testing import assert_allclose, assert_array_equal

from sklearn_sde import GaussianFieldImputer, SpectralDensityEstimator, fill_gaps, reconstruct
from sklearn_sde._filling import filling
from sklearn_sde._gp.process import GaussianProcess


def test_the_error_of_a_sum_is_that_of_dense_algebra(rng):
    estimator = SpectralDensityEstimator(trend=None, center=False)
    imputer = GaussianFieldImputer(estimator).fit(autoregression(rng, 3000, 0.8))
    gaps = np.isin(np.arange(90), np.r_[10:30, 33:40, 80:90])
    x = hide(autoregression(rng, 90, 0.8), gaps)
    exact = textbook(imputer.estimators_[0], x)
    expected = np.sqrt(exact.covariance[gaps][:, gaps].sum() + gaps.sum() * exact.noise_variance)

    result = imputer.reconstruct(x)
    total = result.estimate(np.sum, n_samples=2000)
    assert total.value == pytest.approx(result.filled.sum(), abs=1e-9)
    assert total.std == pytest.approx(expected, rel=0.07)
    assert total.upper - total.lower == pytest.approx(2 * 1.96 * expected, rel=0.1)


@pytest.mark.parametrize("level", [0.5, 0.95])
def test_an_estimate_summarises_the_results_as_numpy_would(gappy, level):
    seen = []

    def statistic(x):
        seen.append(np.exp(x[[0, 31, 120]]))
        return seen[-1]

    estimate = reconstruct(gappy).estimate(statistic, n_samples=99, level=level)
    assert len(seen) == 100
    assert estimate.std[0] == 0
    ends = np.quantile(seen, [(1 - level) / 2, (1 + level) / 2], axis=0, method="weibull")
    assert_allclose(estimate, [np.mean(seen, 0), np.std(seen, 0, ddof=1), *ends], atol=1e-12)


def test_all_parts_and_all_batches_of_draws_come_from_one_conditioning(gappy, monkeypatch):
    result, calls = reconstruct(gappy), []
    adapt = GaussianProcess.adapt
    monkeypatch.setattr(GaussianProcess, "adapt", lambda *a, **k: calls.append(1) or adapt(*a, **k))
    monkeypatch.setattr(filling, "MAX_BATCH_CELLS", 1000)
    draws = np.array(result.sample(30, random_state=0))
    result.quantiles([0.1])
    assert result.filled.shape == result.std.shape
    assert len(calls) == 1
    assert len(np.unique(draws[:, 120])) == 30


@pytest.mark.parametrize("shape", [lambda z: np.maximum(z - 1.5, 0), lambda z: np.exp(0.6 * z)])
def test_draws_of_rain_and_of_skewed_values_have_the_mean_and_std_of_the_fill(rng, shape):
    gaps = blocks(rng, 1200, 15)
    result = reconstruct(hide(shape(autoregression(rng, 1200, 0.7)), gaps))
    cells = result.estimate(lambda x: x[gaps], n_samples=600)
    assert cells.value.sum() == pytest.approx(result.filled[gaps].sum(), rel=0.05)
    assert rms(cells.std) == pytest.approx(rms(result.std[gaps]), rel=0.2)


def test_totals_of_a_record_with_rare_storms_are_covered(rng):
    is_stormy = rng.random(400).repeat(15) < 0.12
    truth = is_stormy * rng.exponential(1, 6000) * (rng.random(6000) < 0.6)
    gaps = np.arange(6000) % 97 >= 72
    numbers = (np.arange(6000) // 97)[gaps]
    totals = reconstruct(hide(truth, gaps)).estimate(lambda x: np.bincount(numbers, x[gaps]))
    true = np.bincount(numbers, truth[gaps])
    is_above_lower = totals.lower.round(1) <= true  # a trace of rain is as good as none
    assert 0.85 < np.mean(is_above_lower & (true <= totals.upper)) < 1


def test_statistics_keep_their_labels_and_pass_text_through(logged):
    def by_day(series):
        return series.resample("D").agg(["sum", "max"]).assign(unit="m")

    result = reconstruct(logged)
    for part in result.estimate(by_day, n_samples=6):
        assert part.index.equals(by_day(result.filled).index)
        assert part["unit"].tolist() == ["m"] * 9
    for library in (pl.from_pandas, pa.table):
        std = result.estimate(lambda s, to=library: to(by_day(s).reset_index()), n_samples=6).std
        assert type(std) is type(library(logged.to_frame()))
        assert_array_equal(np.array(std["sum"]) > 0, np.isin(np.arange(9), [1, 4, 5]))


def test_a_statistic_that_cannot_be_averaged_is_refused_and_its_own_error_passes(logged):
    result = reconstruct(logged)
    with pytest.raises(ValueError, match="other labels"):
        result.estimate(lambda s: s[s > 0.5])
    with pytest.raises(ValueError, match="hold numbers"):
        result.estimate(lambda s: s.idxmax())
    with pytest.raises(KeyError, match="absent"):
        result.estimate(lambda s: s["absent"])


def test_a_dataset_has_an_imputer_and_independent_draws_for_each_variable(logged):
    data = xr.Dataset({"a": logged.to_xarray(), "b": logged.to_xarray(), "note": "calm"})
    result = reconstruct(data)
    assert list(result.imputer) == list(result.is_filled) == ["a", "b"]
    assert result.is_filled["a"].sum() == 42
    assert result.gaps()["column"].tolist() == ["a", "a", "b", "b"]
    (draw,) = pickle.loads(pickle.dumps(result)).sample(1, random_state=0)
    assert draw["note"] == "calm"
    assert (draw["a"] != draw["b"]).sum() == 42
    assert result.estimate(lambda d: d[["a", "b"]].mean(), n_samples=8).std["b"] > 0


def test_gaps_are_listed_in_the_time_zone_of_the_data(logged):
    zoned = logged.tz_localize("Asia/Tokyo")
    gaps = pd.DataFrame(reconstruct(zoned, max_gap="6h").gaps())
    assert gaps["start"].tolist() == list(zoned.index[0] + pd.to_timedelta([30, 100], "h"))
    assert gaps[["length", "filled"]].to_numpy().tolist() == [[2, True], [40, False]]


def test_replaced_outliers_count_as_filled(gappy):
    gappy[60] += 30
    expected = np.isnan(gappy) | (np.arange(200) == 60)
    assert_array_equal(reconstruct(gappy, outliers="replace").is_filled, expected)


def test_draws_of_angles_and_meters_stay_valid(rng):
    table = pd.DataFrame({"wind": (350 + 8 * autoregression(rng, 300, 0.9)) % 360})
    table["meter"] = rng.exponential(1, 300).cumsum()
    table.iloc[100:130] = np.nan
    result = reconstruct(table, kinds={"wind": "degrees", "meter": "cumulative"})
    for draw in result.sample(5, random_state=0):
        assert draw["wind"].between(0, 360).all()
        assert draw["meter"].is_monotonic_increasing


def test_later_changes_to_the_data_or_the_imputer_do_not_reach_a_result(gappy):
    imputer = GaussianFieldImputer().fit(gappy)
    expected, result = imputer.transform(gappy), imputer.reconstruct(gappy)
    gappy *= 5
    imputer.fit(gappy)
    assert_allclose(result.filled, expected)
    assert_allclose(pickle.loads(pickle.dumps(result)).filled, expected)


def test_standard_errors_reach_the_fill(gappy):
    errors = np.where(np.arange(200) == 29, 50.0, 0.0)
    gappy[29] += 3
    expected = GaussianFieldImputer().fit_transform(gappy, errors=errors)
    assert_allclose(fill_gaps(gappy, errors=errors), expected)


def test_a_fitted_imputer_keeps_dask_data_lazy(gappy):
    imputer = GaussianFieldImputer().fit(gappy)
    result = imputer.reconstruct(da.from_array(gappy, 100))
    assert_allclose(result.filled.compute(), imputer.transform(gappy), atol=1e-6)
    assert reconstruct(da.from_array(gappy, 100)).imputer.strategy_ == "univariate"


def test_what_has_no_meaning_says_what_to_do(gappy):
    field = reconstruct(hide(smooth_field((12, 12), 0), np.eye(12, dtype=bool)), strategy="grid")
    for call, remedy in [
        (field.decompose, "one series"),
        (field.gaps, "is_filled"),
        (lambda: reconstruct(gappy, causal=True).sample(2), "causal=False"),
        (lambda: reconstruct(gappy).sample(10**9), "Ask for at most"),
    ]:
        with pytest.raises(ValueError, match=remedy):
            call()


def test_verbose_shows_the_progress_of_an_estimate(gappy, capsys):
    reconstruct(gappy, verbose=1).estimate(np.sum, n_samples=4)
    assert "4/4" in capsys.readouterr().err


def test_totals_do_not_leave_out_absent_rows_silently(y, hours):
    table = pd.DataFrame({"time": hours, "load": y + 10}).drop(range(50, 60))
    with pytest.warns(UserWarning, match="no rows for 10 timestamp.*insert=True"):
        reconstruct(table).estimate(lambda t: t["load"].sum(), n_samples=2)
    with warnings.catch_warnings(action="error"):
        totals = [
            reconstruct(table, insert=insert).estimate(lambda t: t["load"].sum()).value
            for insert in (False, True)
        ]
    assert totals == pytest.approx([table["load"].sum(), np.sum(y + 10)], abs=3)
