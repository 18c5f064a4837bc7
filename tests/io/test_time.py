"""Rows placed by their index."""

from io import StringIO

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from helpers import hide
from numpy.testing import assert_allclose, assert_array_equal

from sklearn_sde import GaussianFieldImputer, SpectralDensityEstimator, fill_gaps

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
DROPPED = np.r_[7, 50:69]


def stamps(freq, start="2021-03-01", **kwargs):
    return pd.date_range(start, periods=200, freq=freq, **kwargs)


INDEXES = {
    **{f: stamps(f) for f in ["h", "10ms", "7min", "D", "W", "28D", "30D", "B", "2B", "MS", "ME"]},
    **{f: stamps(f, "1901") for f in ["BME", "BMS", "QE", "YS"]},
    "centuries in nanoseconds": stamps("2YS", "1700", unit="s").as_unit("ns"),
    "zoned centuries": stamps("2YS", "1700", unit="s", tz="UTC").as_unit("ns"),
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
    assert len(fill_gaps(pd.Series(rng.normal(size=100), jittered), insert=True)) == 2000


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
    with pytest.warns(UserWarning, match="244 rows of data into 3,000.*insert=False"):
        assert fill_gaps(pd.Series(np.sin(kept / 50), index[kept])).index.equals(index)


def test_another_step_is_placed_on_the_training_grid(y, hours):
    series = pd.Series(y, hours)
    estimator = SpectralDensityEstimator().fit(series)
    coarse = series[::3]
    assert_allclose(estimator.predict(coarse), estimator.predict(coarse.asfreq("h"))[::3])
    with pytest.raises(ValueError, match=r"numbers.*training data.*3600 seconds.*times="):
        estimator.predict(y, times=np.arange(200))


def test_a_numeric_index_is_time_only_on_request(gappy):
    series = pd.Series(gappy, np.arange(200) * 0.1).dropna()

    def fit(use_index, X=series):
        return SpectralDensityEstimator(use_index=use_index).fit(X)

    assert_array_equal(fit("auto").psd_, fit(False, series.to_numpy()).psd_)
    assert_allclose(fit(True).psd_, 0.1 * fit(False, gappy).psd_)
    assert_allclose(fill_gaps(series, estimator__use_index=True), fill_gaps(gappy))


def test_uneven_stamps_get_no_rows_and_count_as_times(gappy, hours, rng):
    seconds = np.sort(rng.choice(10**6, 200, replace=False))
    series = pd.Series(gappy, hours[0] + pd.to_timedelta(seconds, "s"), name="level")
    expected = fill_gaps(gappy, times=seconds)
    assert_allclose(fill_gaps(series), expected)
    assert_allclose(fill_gaps(series[::-1].reset_index())["level"], expected[::-1])
    assert_allclose(fill_gaps(gappy, times=series.index.tz_localize("UTC")), expected)
    model = SpectralDensityEstimator().fit(series)
    even = series.set_axis(
        hours[0] + pd.to_timedelta(np.median(np.diff(seconds)) * np.arange(200), "s")
    )
    with pytest.warns(UserWarning, match="uneven times.*typical step.*times="):
        assert_allclose(model.predict(gappy), model.predict(even), atol=1e-6)
    with pytest.warns(UserWarning, match="insert=True adds no rows"):
        assert fill_gaps(series, insert=True).index.equals(series.index)


def test_a_repeated_stamp_counts_as_the_mean_of_its_rows(gappy, hours):
    series = pd.Series(gappy, hours)
    twice = pd.concat([series.drop(hours[29]), series.iloc[[29, 29]] + np.array([-1, 1])])
    with pytest.warns(UserWarning, match="duplicate timestamp 2024-01-02 05:00.*by="):
        filled = fill_gaps(twice)
    assert_allclose(filled[:-2], fill_gaps(series).drop(hours[29]), atol=1e-6)
    assert_array_equal(filled[-2:], twice[-2:])


@pytest.mark.parametrize("stray", ["1970-01-01 00:00:00.5", "2200-01-01"])
def test_a_stray_stamp_is_named_and_costs_nothing(stray, gappy):
    index = stamps("s").delete(-1).append(pd.DatetimeIndex([stray]))
    with pytest.warns(UserWarning, match=f"{stray[:10]}.*far from the others"):
        filled = fill_gaps(pd.Series(gappy, index))
    assert filled.index.equals(index)
    assert_allclose(filled[:-1], fill_gaps(gappy[:-1]), atol=0.15)


def test_an_insertion_past_the_limit_is_refused(y):
    index = stamps("s")[:100].append(stamps("s", "2200")[:100])
    with pytest.raises(ValueError, match=r"to 2200-01-01.*the limit is.*insert=False"):
        fill_gaps(pd.Series(y, index))
    assert_array_equal(fill_gaps(pd.Series(y, index), insert=False), y)


@pytest.mark.parametrize("last_row", ["Total,12.5", ","])
@pytest.mark.parametrize("index_col", [None, 0])
def test_a_last_row_without_a_stamp_does_no_harm(last_row, index_col, logged, expected):
    frame = pd.read_csv(StringIO(logged.to_csv() + last_row), index_col=index_col)
    with pytest.warns(UserWarning, match=f"no time, the first at row {len(logged)}"):
        filled = fill_gaps(frame)
    assert_allclose(filled["level"][:-1], expected[logged.index])
    assert_array_equal(filled["level"][-1:], frame["level"][-1:])


@pytest.mark.parametrize("spelling", ["%d/%m/%Y %H:%M", "%b %d, %Y %I %p", "%d.%m.%y %H"])
def test_ambiguous_dates_are_not_guessed(spelling, logged):
    frame = logged.reset_index().assign(time=logged.index.strftime(spelling))
    with pytest.warns(UserWarning, match="'time'.*to_datetime.*by position"):
        assert_array_equal(fill_gaps(frame)["level"], fill_gaps(logged.to_numpy()))
    with pytest.raises(ValueError, match="to_datetime"):
        fill_gaps(frame, time="time")


def test_days_read_as_months_are_pointed_out(gappy, hours):
    swapped = pd.to_datetime(hours[:72].strftime("%Y-%d-%m %H:%M"))
    with pytest.warns(UserWarning, match="dayfirst"):
        SpectralDensityEstimator(max_iter=50).fit(pd.Series(gappy[:72], swapped))


def test_times_that_auto_cannot_use_fall_back_to_positions(gappy, hours):
    for columns, message in [
        ({"t": hours, "u": hours[::-1]}, r"\['t', 'u'\].*time="),
        ({"day": hours.normalize(), "clock": hours.strftime("%H:%M")}, "time of day|by position"),
    ]:
        frame = pd.DataFrame(columns | {"level": gappy})
        with pytest.warns(UserWarning, match=message):
            assert_array_equal(fill_gaps(frame)["level"], fill_gaps(gappy))
        assert_array_equal(fill_gaps(frame, time=None)["level"], fill_gaps(gappy))


@pytest.mark.parametrize(
    ("week", "extra"),
    [("1111100", ["2021-06-06"]), ("1111001", []), ("1111110", []), ("1111000", [])],
)
def test_any_working_week_is_kept(week, extra, y):
    days = pd.bdate_range("2021-03-01", periods=200 - len(extra), freq="C", weekmask=week)
    days = days.union(pd.to_datetime(extra))
    filled = fill_gaps(pd.Series(y, days).drop(days[DROPPED]))
    assert list(filled.index) == list(days)
    assert_allclose(filled, fill_gaps(hide(y, np.isin(np.arange(200), DROPPED))))


@pytest.mark.parametrize("calendar", ["360_day", "noleap", "julian"])
@pytest.mark.parametrize("freq", ["6h", "D", "MS"])
def test_model_calendars(calendar, freq, gappy):
    time = xr.date_range("0850-01-01", periods=200, freq=freq, calendar=calendar)
    array = xr.DataArray(gappy, {"time": time})
    assert len(fill_gaps(array.dropna("time"))) == 158
    xr.testing.assert_allclose(
        fill_gaps(array.dropna("time"), insert=True), array.copy(data=fill_gaps(gappy))
    )


def test_hours_that_are_never_observed_are_reported(y, hours):
    daylight = pd.Series(y, hours).between_time("06:00", "19:00")
    with pytest.warns(UserWarning, match="from 19:00 to 06:00.*insert=False"):
        fill_gaps(daylight)
    with pytest.warns(UserWarning, match="from 19:00 to 06:00.*max_gap"):
        GaussianFieldImputer().fit(daylight.asfreq("h"))
    fill_gaps(daylight, insert=False)
    fill_gaps(daylight.asfreq("h"), max_gap="5h")
    fill_gaps(pd.Series(y, hours)[::6].asfreq("h"))


@pytest.mark.parametrize("max_gap", ["3MS", "3 months", "Q", pd.DateOffset(months=3)])
def test_max_gap_in_months(max_gap, gappy):
    monthly = pd.Series(gappy, stamps("MS"))
    assert_array_equal(fill_gaps(monthly, max_gap=max_gap), fill_gaps(monthly, max_gap=3))


def test_a_coordinate_beside_the_indexes_tells_the_time(logged, expected):
    array = xr.DataArray([logged], {"valid": ("step", logged.index)}, ("x", "step"))
    assert_allclose(fill_gaps(array)[0], expected[logged.index])
    assert_allclose(fill_gaps(array, time="valid", insert=True)[0], expected)


def test_a_few_stray_stamps_in_a_short_record(gappy, hours):
    index = pd.DatetimeIndex(["1970", "1980", "2000"]).append(hours[3:60])
    with pytest.warns(UserWarning, match="1970.*far from the others"):
        assert fill_gaps(pd.Series(gappy[:60], index)).index.equals(index)


@pytest.mark.parametrize("zones", [("America/Lima", None), (None, "Asia/Kolkata")])
def test_stamps_that_lose_or_gain_a_zone_go_on_by_the_local_clock(zones, gappy, hours):
    series = pd.Series(gappy, hours)
    imputer = GaussianFieldImputer().fit(series[:100].tz_localize(zones[0]))
    expected = imputer.transform(series[100:].tz_localize(zones[0]))
    with pytest.warns(UserWarning, match="no time zone.*tz_localize"):
        assert_allclose(imputer.transform(series[100:].tz_localize(zones[1])), expected)
    if zones[0]:
        in_utc = series[100:].tz_localize(zones[0]).tz_convert("UTC")
        assert_allclose(imputer.transform(in_utc), expected)


@pytest.mark.parametrize(
    "keywords", [{"unit": "D", "origin": "1899-12-30"}, {"unit": "s"}, {"unit": "ms"}]
)
def test_serial_dates_are_named_with_a_remedy_that_works(keywords, logged, expected):
    elapsed = logged.index - pd.Timestamp(keywords.get("origin", "1970"))
    frame = pd.DataFrame({"t": elapsed / pd.Timedelta(1, keywords["unit"]), "v": logged.array})
    advice = ", ".join(f"{key}={value!r}" for key, value in keywords.items())
    with pytest.warns(UserWarning, match=f"'t'.*dates as numbers.*{advice}"):
        fill_gaps(frame)
    mended = frame.assign(t=pd.to_datetime(frame["t"], **keywords))
    for filled in (fill_gaps(mended), fill_gaps(frame, time="t")):
        assert_allclose(filled["v"], expected[logged.index])


def test_a_meter_and_row_numbers_are_no_serial_dates(gappy, y):
    frame = pd.DataFrame(
        {"level": gappy, "meter": 45000 + np.cumsum(2 + y)}, 30000 + np.arange(200)
    )
    assert fill_gaps(frame.drop(30007)).notna().all(axis=None)


@pytest.mark.parametrize(("freq", "spelling"), [("D", "%Y%m%d"), ("MS", "%Y%m"), ("h", "%Y%m%d%H")])
def test_dates_packed_into_whole_numbers_are_pointed_out(freq, spelling, gappy):
    packed = stamps(freq)[:60].strftime(spelling).astype(int)
    with pytest.warns(UserWarning, match="seem to be dates.*to_datetime"):
        fill_gaps(gappy[:60], times=packed)


def test_a_series_of_times_is_matched_by_label(gappy, rng):
    values, order = pd.Series(gappy), rng.permutation(200)
    times = pd.Series(np.arange(200), dtype=object)
    assert_allclose(fill_gaps(values[order], times=times), fill_gaps(gappy)[order])
    assert_allclose(fill_gaps(values, times=times.set_axis(times + 1)), fill_gaps(gappy))


def test_a_rejected_time_column_inserts_no_rows(gappy):
    table = pd.DataFrame({"time": pd.Timestamp("2024-01-01"), "level": gappy})
    with pytest.warns(UserWarning, match="position"):
        filled = fill_gaps(table, insert=True)
    assert_allclose(filled["level"], fill_gaps(gappy))
