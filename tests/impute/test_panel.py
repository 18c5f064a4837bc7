"""Many series in one long table."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from helpers import autoregression, cycle, hide, rms
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.linear_model import Ridge
from sklearn.pipeline import make_pipeline

from sklearn_sde import FillDisplay, GaussianFieldImputer, SpectralDensityEstimator, fill_gaps
from sklearn_sde.model_selection import cross_validate_gaps

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def long_table(rng, n_series, length):
    """Return shuffled rows of series with noise 0.1 times their `scale`, and the truth."""
    parts = []
    for i in range(n_series):
        time = pd.date_range("2024", periods=length, freq="h") + pd.Timedelta(hours=i)
        scale = 10 ** rng.uniform(-1, 2)
        shape = cycle(length, 12, rng.uniform(0, 6)) + rng.normal(0, 0.1, length)
        truth = rng.normal(0, 500) + scale * shape
        parts.append(pd.DataFrame({"site": f"s{i}", "time": time, "truth": truth, "scale": scale}))
    table = pd.concat(parts, ignore_index=True).sample(frac=1, random_state=0)
    table["value"] = hide(table["truth"], rng.random(len(table)) < 0.2)
    return table[["site", "time", "value"]], table


def scaled_error(filled, table):
    return rms(((np.ravel(filled) - table["truth"]) / table["scale"])[table["value"].isna()])


@pytest.mark.parametrize(
    "fill",
    [
        lambda f: fill_gaps(f)["value"],
        lambda f: fill_gaps(f.set_index(["site", "time"])["value"]),
        lambda f: fill_gaps(f.set_index("time"))["value"],
        lambda f: fill_gaps(pl.from_pandas(f.assign(region="north")))["value"],
        lambda f: fill_gaps(f.assign(site=f["site"].str[1:].astype(int)), by="site")["value"],
        lambda f: GaussianFieldImputer().fit_transform(f),
    ],
)
def test_long_series_are_filled_as_if_alone(fill, rng):
    frame, _ = long_table(rng, 2, 160)
    alone = [fill_gaps(part.set_index("time")["value"]) for _, part in frame.groupby("site")]
    expected = pd.concat(alone, keys=["s0", "s1"])[pd.MultiIndex.from_frame(frame.iloc[:, :2])]
    assert_allclose(np.ravel(fill(frame)), expected)


def test_short_and_unseen_series_borrow_the_pool(rng):
    frame, table = long_table(rng, 120, 40)
    unseen = frame["site"].str.endswith("7")
    imputer = GaussianFieldImputer().fit(frame[~unseen])
    filled, std = imputer.impute(frame, return_std=True)
    assert scaled_error(filled[~unseen], table[~unseen]) < 0.13
    assert scaled_error(filled[unseen], table[unseen]) < 0.13
    inside = np.abs(filled - table[["truth"]]) < 1.96 * std
    assert 0.92 < inside[frame["value"].isna()].to_numpy().mean() < 0.98
    one = frame["site"] == "s7"
    assert np.all(np.abs(imputer.transform(frame[one]) - filled[one]) <= 0.02 * std[one])


def test_columns_of_pooled_series_inform_each_other(rng):
    a = np.concatenate([autoregression(rng, 30, 0.3) for _ in range(100)])
    b = 5 - 3 * a + rng.normal(0, 0.1, 3000)
    hidden = rng.random(3000) < 0.1
    frame = pd.DataFrame({"id": np.repeat(np.arange(100), 30), "a": hide(a, hidden), "b": b})
    assert rms((fill_gaps(frame, by="id")["a"] - a)[hidden]) < 0.25


def test_score_is_a_density_in_the_datas_units(rng):
    frame, _ = long_table(rng, 30, 40)
    scores = [
        GaussianFieldImputer().fit(f).score(f) for f in (frame, frame.eval("value = 10 * value"))
    ]
    assert scores[0] - scores[1] == pytest.approx(np.log(10), abs=1e-3)


@pytest.mark.parametrize("order", [["site", "time"], ["time", "site"]])
@pytest.mark.parametrize("library", [pd.DataFrame, pl.from_pandas])
def test_rows_are_inserted_within_each_series(order, library, rng):
    frame = long_table(rng, 3, 30)[0].sort_values(order, ignore_index=True)
    kept = frame["time"].dt.hour != 10
    expected = fill_gaps(frame.assign(value=frame["value"].where(kept)))
    filled = fill_gaps(library(frame[kept]), insert=True)
    for name in frame:
        assert_array_equal(filled[name], expected[name])


def test_series_may_differ_in_step(gappy):
    parts = {
        freq: pd.Series(gappy, pd.date_range("2024", periods=200, freq=freq)).dropna()
        for freq in ("h", "15min", "D")
    }
    filled = fill_gaps(pd.concat(parts, names=["id", "time"]), by="id", insert=True)
    assert_allclose(filled, np.tile(fill_gaps(gappy), 3), atol=1e-8)


# Matplotlib 3.8 calls pyparsing by old names, whose warning is a UserWarning too.
@pytest.mark.filterwarnings("ignore::DeprecationWarning:(matplotlib|pyparsing)")
def test_a_panel_in_a_pipeline_a_plot_and_a_cross_validation(rng):
    frame, table = long_table(rng, 20, 60)
    pipeline = make_pipeline(GaussianFieldImputer(), Ridge()).fit(frame, table["truth"])
    assert list(pipeline[0].get_feature_names_out()) == ["value"]
    assert pipeline.score(frame, table["truth"]) > 0.999
    display = FillDisplay.from_estimator(pipeline[0], frame, series="s3")
    assert_array_equal(display.data, frame.query("site == 's3'").sort_values("time")["value"])
    report = cross_validate_gaps(pipeline[0], frame, n_repeats=1)
    assert report["rmse"] < 0.6 * report["linear_rmse"]


def test_series_that_cannot_be_told_apart_are_reported(rng):
    frame = long_table(rng, 3, 30)[0]
    with pytest.warns(UserWarning, match="duplicate timestamp.*by="):
        fill_gaps(frame.assign(site=frame["site"].str[1:].astype(int)))
    with pytest.warns(UserWarning, match=r"one at a time.*GaussianFieldImputer\(by="):
        SpectralDensityEstimator().fit(frame.set_index(["site", "time"]))


def test_a_series_of_one_empty_row_gets_the_panels_level(rng):
    frame = long_table(rng, 3, 30)[0]
    filled = fill_gaps(pd.concat([frame, frame[:1].assign(site="new", value=np.nan)]))
    assert filled["value"].iloc[-1] == pytest.approx(frame.groupby("site")["value"].mean().mean())


def test_one_spike_does_not_take_the_floor_from_a_panel(rng):
    t = np.tile(np.arange(150), 4)
    flow = np.maximum(np.sin(t / 5) + rng.normal(0, 0.1, 600), 0)
    flow[40], flow[200:230] = -30, np.nan
    table = pd.DataFrame({"site": np.arange(600) // 150, "flow": flow})
    low = GaussianFieldImputer(by="site").fit(table).quantiles(table, [0.01])
    assert low[0, 200:230].min() == 0


def test_a_pooled_series_without_gaps_needs_no_band(rng):
    days = pd.date_range("2024", periods=30).repeat(10)
    table = pd.DataFrame({"day": days, "id": list("abcdefghij") * 30, "v": rng.normal(size=300)})
    table.loc[[3, 14, 24], "v"] = np.nan
    assert_allclose(fill_gaps(table, return_std=True)[1]["v"], table["v"].isna(), rtol=0.3)


def test_the_draws_of_different_series_are_independent(rng):
    """The series are long and short, so some are pooled, and all have the same gap."""
    lengths = [300, 30, 30, 70, 70, 140]
    day = np.concatenate([np.arange(n) for n in lengths])
    hidden = (day >= 10) & (day < 25)
    table = pd.DataFrame({"site": np.repeat(range(6), lengths), "level": rng.normal(size=len(day))})
    table["level"] = table["level"].mask(hidden)
    imputer = GaussianFieldImputer(by="site", sample_posterior=True).fit(table)
    draws = np.array(
        [imputer.set_params(random_state=seed).transform(table)[hidden, 0] for seed in range(25)]
    )
    by_site = (draws - draws.mean(axis=0)).reshape(25, 6, 15).swapaxes(0, 1).reshape(6, -1)
    assert np.abs(np.corrcoef(by_site) - np.eye(6)).max() < 0.2


def test_the_draws_of_a_new_series_are_independent_of_those_of_a_known_one(rng):
    day = np.tile(np.arange(30), 9)
    hidden = (day >= 10) & (day < 25)
    site = np.repeat(range(9), 30)
    table = pd.DataFrame({"site": site, "level": site + rng.normal(size=len(day))})
    table["level"] = table["level"].mask(hidden)
    imputer = GaussianFieldImputer(by="site", sample_posterior=True).fit(table[site < 8])
    last_two = site >= 7
    fills = [imputer.set_params(random_state=seed).transform(table[last_two]) for seed in range(25)]
    draws = np.array(fills)[:, hidden[last_two], 0]
    known, new = np.split(draws - draws.mean(axis=0), 2, axis=1)
    assert abs(np.corrcoef(known.ravel(), new.ravel())[0, 1]) < 0.2
