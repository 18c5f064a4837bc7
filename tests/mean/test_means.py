"""Covariates, the clock, steps and related columns, beside regressions that know the terms."""

import pickle

import dask.array as da
import numpy as np
import pandas as pd
import polars as pl
import pytest
from helpers import autoregression, rms
from numpy.testing import assert_allclose, assert_array_equal
from scipy.signal import lfilter

from sklearn_sde import GaussianFieldImputer, fill_gaps

N = 600
GAPS = np.arange(N) // 25 % 5 == 2
DRIVERS = ["cold", "shift"]


def best_error(truth, gaps, *terms):
    truth, design = np.asarray(truth), np.column_stack([np.ones(len(gaps)), *terms])
    weights = np.linalg.lstsq(design[~gaps], truth[~gaps], rcond=None)[0]
    return rms((design @ weights - truth)[gaps])


def hidden(table, gaps=GAPS):
    return table.assign(use=table["use"].mask(gaps))


@pytest.fixture(scope="module")
def plant():
    """A bent effect of a number and one of a category, in noise of 1."""
    rng = np.random.default_rng(0)
    cold, shift = 3 * autoregression(rng, N, 0.6), rng.choice(["day", "night", "off"], N)
    use = 80 + 4 * cold.clip(0) + 9 * (shift == "day") - 12 * (shift == "off") + rng.normal(size=N)
    return pd.DataFrame(
        {"use": use, "cold": cold, "shift": shift}, pd.date_range("2020", periods=N)
    )


@pytest.fixture(scope="module")
def imputer(plant):
    return GaussianFieldImputer(covariates=DRIVERS).fit(hidden(plant)[:500])


def test_covariates_explain_all_but_the_noise(plant, imputer):
    filled, std = imputer.impute(hidden(plant), return_std=True)
    misses = (filled[:, 0] - plant["use"])[GAPS]
    assert rms(misses) < 1.25
    assert 0.8 < rms(misses / std[GAPS, 0]) < 1.2
    assert_array_equal(filled[:, 1], plant["cold"])
    assert imputer.get_feature_names_out().tolist() == ["use", "cold"]
    assert {"cold bent", "shift"} <= set(imputer.fit_report_["mean_terms"][0])


def test_the_score_is_that_of_the_noise(plant):
    table = plant[["use", "shift"]].assign(use=plant["use"] - 4 * plant["cold"].clip(0))
    for power in None, "log":
        score = GaussianFieldImputer(covariates=["shift"], power=power).fit(table).score(table)
        assert score == pytest.approx(-np.log(2 * np.pi * np.e) / 2, abs=0.06)


@pytest.mark.parametrize(("column", "value"), [("cold", np.nan), ("shift", None), ("shift", "new")])
def test_an_unknown_value_of_a_covariate_widens_the_band(plant, imputer, column, value):
    unread = GAPS & (np.arange(N) % 3 == 0)
    table = hidden(plant).assign(**{column: plant[column].mask(unread, value)})
    filled, std = imputer.impute(table, return_std=True)
    assert 0.6 < rms(((filled[:, 0] - plant["use"]) / std[:, 0])[unread]) < 1.4
    assert std[unread, 0].mean() > 2 * std[GAPS & ~unread, 0].mean()


def test_draws_scatter_as_the_band_says(plant, imputer):
    table = hidden(plant).assign(cold=plant["cold"].mask(GAPS))
    filled, std = imputer.impute(table, return_std=True)
    drawing = pickle.loads(pickle.dumps(imputer)).set_params(sample_posterior=True)
    assert 0.8 < rms((drawing.transform(table) - filled)[GAPS, 0] / std[GAPS, 0]) < 1.2


def test_a_pickle_keeps_the_effects(plant, imputer):
    later = hidden(plant)[500:]
    assert_array_equal(
        pickle.loads(pickle.dumps(imputer)).transform(later), imputer.transform(later)
    )


def test_a_stream_remembers_the_rain():
    rng = np.random.default_rng(1)
    rain = 8 * (rng.normal(size=N) - 0.5).clip(0)
    stored = lfilter([0, 0.3], [1, -0.85], rain)
    table = pd.DataFrame({"use": stored + rng.normal(0, 0.1, N), "rain": rain})
    table.index = pd.date_range("2020", periods=N)
    imputer = GaussianFieldImputer(covariates=["rain"], causal=True).fit(table[:500])
    gappy, fills = hidden(table, np.arange(N) >= 500), []
    for start in range(500, 560, 4):
        fills.append(imputer.transform(gappy[start : start + 4])[:, 0])
        imputer.update(gappy[start : start + 4])
    assert rms(np.concatenate(fills) - stored[500:560]) < 0.1 * stored.std()


@pytest.mark.parametrize("route", ["polars", "dask", "panel", "times", "flags"])
def test_covariates_take_every_route(plant, route):
    table = hidden(plant).reset_index(drop=True)
    numbers = pd.get_dummies(table, dtype=float).to_numpy()
    if route == "polars":
        filled = fill_gaps(pl.DataFrame(table.to_dict("list")), covariates=DRIVERS)[
            "use"
        ].to_numpy()
    elif route == "dask":
        filled = fill_gaps(da.from_array(numbers, (200, 5)), covariates=range(1, 5)).compute()[:, 0]
    elif route == "panel":
        level = 100 * (site := np.arange(N) // 60)
        table = table.assign(use=table["use"] + level, site=site)
        filled = fill_gaps(table, by="site", covariates=DRIVERS)["use"] - level
    elif route == "times":
        times = np.cumsum(np.random.default_rng(0).uniform(0.5, 1.5, N))
        filled = fill_gaps(table, times=times, covariates=DRIVERS)["use"]
    else:
        flags = pd.get_dummies(table)
        result = fill_gaps(flags, covariates=flags.columns[1:])
        assert result.dtypes.equals(flags.dtypes)
        filled = result["use"]
    assert rms((filled - plant["use"].to_numpy())[GAPS]) < 1.6


def test_a_useless_covariate_changes_little(rng):
    table = pd.DataFrame({"use": autoregression(rng, N, 0.8), "other": autoregression(rng, N, 0.9)})
    alone, helped = fill_gaps(hidden(table)["use"]), fill_gaps(hidden(table), covariates=["other"])
    assert rms((helped["use"] - table["use"])[GAPS]) < 1.03 * rms((alone - table["use"])[GAPS])


@pytest.mark.parametrize(
    ("covariates", "message"),
    [
        (["wind"], "covariates names 'wind'"),
        ([7], "covariates names 7"),
        (["empty"], "'empty' has no values"),
        (["use", "cold", "empty"], "others are left"),
        ([True, False], "labels or positions"),
    ],
)
def test_a_bad_covariate_is_named(plant, covariates, message):
    with pytest.raises(ValueError, match=message):
        fill_gaps(plant.assign(empty=np.nan), covariates=covariates)


@pytest.mark.parametrize("column", DRIVERS)
def test_an_absent_covariate_is_named(plant, imputer, column):
    with pytest.raises(ValueError, match=column):
        imputer.transform(plant.drop(columns=column))


def test_a_field_takes_no_covariates(rng):
    with pytest.raises(ValueError, match="a table of series"):
        fill_gaps(rng.normal(size=(8, 8, 8)), covariates=[0])


@pytest.mark.parametrize("clock", ["America/Chicago", "UTC"])
def test_a_cycle_keeps_to_its_clock_in_absent_rows(rng, clock):
    index = pd.date_range("2023-10-10", periods=1200, freq="h", tz="America/Chicago")
    hour, gaps = index.tz_convert(clock).hour, (index >= "2023-11-03") & (index < "2023-11-08")
    use = pd.Series(15.0 * ((hour > 8) & (hour < 17)) + rng.normal(size=1200), index)
    error = rms((fill_gaps(use[~gaps]) - use)[gaps])
    assert error < 1.15 * best_error(use, gaps, np.eye(24)[hour])


def test_a_lasting_step_changes_no_distant_gap(rng):
    truth, step = autoregression(rng, N, 0.7), 40.0 * (np.arange(N) >= 350)
    gappy = np.where(GAPS, np.nan, truth)
    (plain, plain_std), (filled, std) = (fill_gaps(gappy + s, return_std=True) for s in (0, step))
    assert rms((filled - step - plain)[GAPS]) < 0.3 * truth.std()
    assert_allclose(std, plain_std, rtol=0.15)


def test_a_total_gives_its_smallest_part(rng):
    parts = np.column_stack([size * autoregression(rng, N, 0.9) for size in (20, 7, 1)])
    table = np.column_stack([parts, parts.sum(axis=1)])
    gaps = np.arange(N)[:, None] // 12 % 9 == [0, 2, 4, 6]
    filled, std = fill_gaps(np.where(gaps, np.nan, table), return_std=True)
    assert rms(((filled - table) / table.std(axis=0))[gaps]) < 0.02
    assert np.all(std / table.std(axis=0) < 0.1)


def test_a_twin_carries_a_shared_growth_on(rng):
    growth, gaps = np.cumsum(rng.normal(0.1, 0.3, 300)), np.arange(300) >= 220
    twins = growth[:, None] * [3, 1] + rng.normal(0, 0.3, (300, 2))
    table = pd.DataFrame(twins, columns=["use", "twin"])
    filled, std = fill_gaps(hidden(table, gaps), return_std=True)
    misses = (filled - table)["use"][gaps]
    assert rms(misses) < 1.3 * best_error(table["use"], gaps, table["twin"])
    assert 0.6 < rms(misses / std["use"][gaps]) < 1.4


@pytest.mark.parametrize("known", [0, 1, 4])
def test_the_band_of_a_new_series_is_that_of_a_random_level(rng, known):
    def panel(first, count, rows):
        values = rng.normal(50, 10, (count, 1)) + rng.normal(0, 2, (count, rows))
        return pd.DataFrame({"use": values.ravel(), "id": first + np.arange(count).repeat(rows)})

    imputer, new = GaussianFieldImputer(by="id").fit(panel(0, 150, 24)), panel(500, 100, 8)
    gaps = np.arange(len(new)) % 8 >= known
    std = imputer.impute(hidden(new, gaps), return_std=True)[1][gaps]
    assert rms(std) == pytest.approx(np.sqrt(4 + 1 / (1 / 100 + known / 4)), rel=0.15)


@pytest.mark.parametrize("length", [1, 10, 60])
def test_rows_that_lack_both_the_category_and_the_value_get_the_average_effect(length):
    rng = np.random.default_rng(2)
    table = pd.DataFrame(index=pd.date_range("2023", periods=400))
    table["day"] = rng.choice(["open", "closed"], 400)
    table["load"] = rng.normal(50 + 20 * (table["day"] == "open"))
    gappy = table.drop(table.index[100 : 100 + length])
    filled, std = fill_gaps(gappy, covariates=["day"], return_std=True)
    assert filled["load"].iloc[100] == pytest.approx(60, abs=1)
    assert 9 < std["load"].iloc[100] < 20


def test_a_categorical_of_numbers_gets_a_level_for_each(rng):
    codes, effects = rng.integers(0, 5, 500), np.array([0, 9, 2, 7, -4.0])
    table = pd.DataFrame({"shift": pd.Categorical(codes), "load": rng.normal(effects[codes])})
    table.loc[100:139, "load"] = np.nan
    filled = fill_gaps(table, covariates=["shift"])["load"]
    assert rms((filled - effects[codes])[100:140]) < 0.3


def test_two_missing_parts_of_a_total_have_the_band_of_their_difference(rng):
    parts = rng.normal(20, 3, (400, 3))
    table = np.column_stack([parts, parts.sum(axis=1)])
    table[100:120, :2] = np.nan
    std = GaussianFieldImputer().fit(table).impute(table, return_std=True)[1]
    assert_allclose(std[100:120, :2], 3 / np.sqrt(2), rtol=0.15)


def test_a_cycle_on_the_local_clock_needs_that_clock_in_new_data(rng):
    hours = pd.date_range("2024-03-01", periods=1700, freq="h", tz="Europe/Berlin")
    load = pd.Series(rng.normal(10 * ((hours.hour > 7) & (hours.hour < 18))), hours)
    imputer = GaussianFieldImputer(context=False).fit(load[:1200])
    new = load[1200:].mask(np.arange(500) % 100 >= 88)
    assert_allclose(imputer.transform(new.tz_localize(None)), imputer.transform(new))
    for other in (new.tz_convert("UTC"), new.to_numpy()):
        with pytest.warns(UserWarning, match="cycle on the local clock"):
            imputer.transform(other)
