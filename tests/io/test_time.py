"""Rows placed by their index."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from sklearn_sde import GaussianFieldImputer, SpectralDensityEstimator, fill_gaps

DROPPED = np.r_[7, 50:69]


def stamps(freq, start="2021-03-01", **kwargs):
    return pd.date_range(start, periods=200, freq=freq, **kwargs)


INDEXES = {
    **{f: stamps(f) for f in ["h", "10ms", "7min", "D", "W", "28D", "30D", "B", "2B", "MS", "ME"]},
    **{f: stamps(f, "1901") for f in ["BME", "BMS", "QE", "YS"]},
    "mid-month": stamps("MS") + pd.Timedelta(days=14, hours=12),
    "hours over a clock change": stamps("h", "2021-10-28", tz="Europe/Berlin"),
    "days over a clock change": stamps("D", tz="America/New_York"),
    "six local hours": stamps("6h").tz_localize("Europe/Berlin"),
    "local months": stamps("MS", tz="Australia/Sydney"),
    "seconds as the unit": stamps("h", unit="s"),
    "monthly periods": pd.period_range("2000-01", periods=200, freq="M"),
    "weekly periods": pd.period_range("2000-01", periods=200, freq="W"),
    "time spans": pd.timedelta_range(0, periods=200, freq="90s"),
}


@pytest.mark.parametrize("index", INDEXES.values(), ids=INDEXES)
def test_absent_stamps_are_gaps_and_are_inserted(index, y):
    with_nan = y.copy()
    with_nan[DROPPED] = np.nan
    result = fill_gaps(pd.Series(y, index).drop(index[DROPPED]))
    assert result.index.equals(index)
    assert result.index.dtype == index.dtype
    assert_allclose(result, fill_gaps(with_nan))


def test_dropped_rows_give_the_spectrum_of_nan_rows_in_hertz(gappy, hours):
    series = pd.Series(gappy, hours)
    dropped, kept = (SpectralDensityEstimator().fit(s) for s in (series.dropna(), series))
    assert_array_equal(dropped.psd_, kept.psd_)
    assert_allclose(1 / dropped.line_frequencies_, [10 * np.pi * 3600], rtol=0.02)


def test_shuffled_rows_come_back_in_the_callers_order(gappy, hours, rng):
    series, order = pd.Series(gappy, hours), rng.permutation(200)
    expected = GaussianFieldImputer().fit_transform(series)
    assert_array_equal(GaussianFieldImputer().fit_transform(series.iloc[order]), expected[order])
    assert fill_gaps(series.iloc[order]).index.equals(hours[order])
    estimator = SpectralDensityEstimator().fit(series)
    draws = estimator.sample(series, 2, random_state=0)
    assert_array_equal(estimator.sample(series.iloc[order], 2, random_state=0), draws[:, order])


def test_slight_jitter_is_snapped(gappy, hours, rng):
    jittered = hours + pd.to_timedelta(rng.integers(-300, 300, 200), "s")
    result = fill_gaps(pd.Series(gappy, jittered).dropna())
    assert_allclose(result, fill_gaps(gappy))
    assert np.abs(result.index - hours).max() < pd.Timedelta("6min")


def test_jitter_does_not_spoil_the_count_of_a_long_gap(rng):
    index = pd.date_range("2020", periods=2000, freq="min")
    kept = np.r_[:50, 1950:2000]
    jittered = index[kept] + pd.to_timedelta(rng.integers(-12, 13, 100), "s")
    assert len(fill_gaps(pd.Series(rng.normal(size=100), jittered))) == 2000


@pytest.mark.parametrize(
    "index",
    [
        stamps("30D", "2020-01-05")[:24],
        stamps("B")[:10],
        pd.Index(stamps("D")[:24].date, name="day"),
    ],
    ids=["30 days are no month", "two working weeks", "date objects"],
)
def test_short_calendars_are_completed_rightly(index, y):
    result = fill_gaps(pd.Series(y[: len(index)], index).drop(index[2]))
    assert result.index.tolist() == index.tolist()
    assert result.index.name == index.name


def test_a_sparse_record_finds_its_grid(rng):
    index = pd.date_range("2020", periods=3000, freq="h")
    kept = np.r_[0, np.flatnonzero(rng.random(2998) < 0.08) + 1, 2999]
    assert fill_gaps(pd.Series(np.sin(kept / 50), index[kept])).index.equals(index)


def test_another_step_is_placed_on_the_training_grid_or_refused(y, hours):
    series = pd.Series(y, hours)
    estimator = SpectralDensityEstimator().fit(series)
    coarse = series[::3]
    assert_allclose(estimator.predict(coarse), estimator.predict(coarse.asfreq("h"))[::3])
    for freq in ("30min", "90min"):
        with pytest.raises(ValueError, match=r"training data.*3600 seconds.*resample"):
            estimator.predict(pd.Series(y, stamps(freq)))


def test_a_numeric_index_is_time_only_on_request(gappy):
    series = pd.Series(gappy, np.arange(200) * 0.1).dropna()

    def fit(use_index, X=series):
        return SpectralDensityEstimator(use_index=use_index).fit(X)

    assert_array_equal(fit("auto").psd_, fit(False, series.to_numpy()).psd_)
    assert_allclose(fit(True).psd_, 0.1 * fit(False, gappy).psd_)
    assert_allclose(fill_gaps(series, estimator__use_index=True), fill_gaps(gappy))


def test_bad_stamps_are_named_with_a_remedy(y, hours, rng):
    def replace_tenth(stamp):
        return hours.delete(10).insert(10, stamp)

    irregular = hours[0] + pd.to_timedelta(np.sort(rng.choice(10**6, 200, replace=False)), "s")
    for index, message in [
        (replace_tenth(hours[9]), "duplicate stamp 2024-01-01 09:00:00.*groupby"),
        (replace_tenth(pd.NaT), "NaT at row 10.*Drop"),
        (replace_tenth(hours[10] + pd.Timedelta("30min")), "2024-01-01 10:30:00.*resample"),
        (irregular, "irregular.*resample"),
    ]:
        with pytest.raises(ValueError, match=message):
            GaussianFieldImputer().fit(pd.Series(y, index))
        assert SpectralDensityEstimator(use_index=False).fit(pd.Series(y, index)).converged_


def test_a_stray_stamp_cannot_blow_up_the_grid(y):
    index = stamps("s").delete(-1).append(pd.DatetimeIndex(["2200-01-01"]))
    for call in (GaussianFieldImputer().fit, fill_gaps):
        with pytest.raises(ValueError, match=r"to 2200-01-01.*the limit is"):
            call(pd.Series(y, index))
