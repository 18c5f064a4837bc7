"""Cross-validation with hidden gaps."""

import numpy as np
import pandas as pd
import pytest
from helpers import blocks, cycle, hide, smooth_field
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage

from sklearn_sde import GaussianFieldImputer, SpectralDensityEstimator
from sklearn_sde.model_selection import cross_validate_gaps


def test_each_column_is_tested_on_gaps_like_its_own(rng):
    n = 4000
    X = pd.DataFrame(
        {
            "long gaps": hide(rng.normal(size=n).cumsum(), blocks(rng, n, 23, share=0.05)),
            "complete": rng.normal(size=n),
            "cycle": hide(cycle(n, 24) + rng.normal(0, 0.1, n), blocks(rng, n, 40)),
        }
    )
    before = X.copy()
    report = pd.DataFrame(cross_validate_gaps(GaussianFieldImputer(), X)).set_index("column")
    pd.testing.assert_frame_equal(X, before)
    # A Brownian bridge over 23 steps has a mean variance of 25 / 6.
    assert_allclose(report["rmse"], [np.sqrt(25 / 6), 1, 0.1], rtol=0.2)
    assert_allclose(report["linear_rmse"][:2], [np.sqrt(25 / 6), np.sqrt(1.5)], rtol=0.2)
    assert report.loc["cycle", "linear_rmse"] > 0.7
    assert_allclose(report["coverage"], 0.95, atol=0.04)
    assert_allclose(report["n_hidden"], 0.5 * X.count(), rtol=0.15)


def test_a_field_with_land_gets_one_line(rng):
    X = hide(smooth_field((30, 20), 0), rng.random((30, 20)) < 0.1)
    X[:, :3] = np.nan
    report = cross_validate_gaps(GaussianFieldImputer(strategy="grid"), X, n_repeats=2)
    assert report["rmse"].shape == (1,)
    assert report["rmse"] < report["linear_rmse"]


def test_absent_stamps_are_the_gaps_that_get_copied(gappy, hours):
    imputer = GaussianFieldImputer()
    dropped = cross_validate_gaps(imputer, pd.Series(gappy, hours).dropna(), n_repeats=2)
    kept = cross_validate_gaps(imputer, pd.Series(gappy, hours), n_repeats=2)
    assert_array_equal(dropped["rmse"], kept["rmse"])
    with pytest.raises(ValueError, match="hide must be"):
        cross_validate_gaps(imputer, gappy, hide=1)


def validate(X, imputer=None, n_repeats=1, **params):
    """Return the report and the predictions as data frames."""
    tables = cross_validate_gaps(
        imputer or GaussianFieldImputer(), X, n_repeats=n_repeats, return_predictions=True, **params
    )
    return map(pd.DataFrame, tables)


def gaps_around(rows, missing):
    """Return the start and stop of each gap that holds any of `rows`, once they are hidden."""
    is_gap = np.array(missing)
    is_gap[rows] = True
    labels, _ = ndimage.label(is_gap)
    slices = ndimage.find_objects(labels)
    return np.array([(slices[i - 1][0].start, slices[i - 1][0].stop) for i in set(labels[rows])])


def test_each_length_has_the_error_of_a_brownian_bridge(rng):
    walk = rng.normal(size=4000).cumsum()
    # Lengths above max_gap are scored too.
    report, _ = validate(walk, GaussianFieldImputer(max_gap=2), n_repeats=2, gap_lengths=[1, 10])
    assert report["gap_length"].tolist() == [1, 10]
    assert_allclose(report["rmse"], np.sqrt([3 / 6, 12 / 6]), rtol=0.15)
    assert_allclose(report["n_hidden"], 800, atol=20)


@pytest.mark.parametrize(("missing_fraction", "has_room"), [(0.03, True), (0.4, False)])
def test_gaps_have_the_stated_length_among_missing_values(rng, missing_fraction, has_room):
    missing = rng.random(600) < missing_fraction
    _, hidden = validate(hide(rng.normal(size=600), missing), gap_lengths=[12], hide=0.3)
    gaps = gaps_around(hidden["row"], missing)
    assert_array_equal(np.diff(gaps), 12)
    assert (len(hidden) == 12 * len(gaps)) == has_room
    assert 0 <= len(hidden) - 0.3 * np.sum(~missing) < 12


def test_predictions_reproduce_the_report_and_show_a_bias(rng):
    X = hide(rng.normal(size=(300, 2)), rng.random((300, 2)) < 0.1)
    report, hidden = validate(X, GaussianFieldImputer(min_value=1), n_repeats=2)
    assert_array_equal(hidden["true"], X[hidden["row"], hidden["column"].astype(int)])
    errors = (hidden["filled"] - hidden["true"]).groupby(hidden["column"])
    assert_allclose(report["bias"], errors.mean())
    assert_allclose(report["bias"], 1, atol=0.4)
    assert set(hidden["repeat"]) == {0, 1}
    for (_, column), part in hidden.groupby(["repeat", "column"]):
        for start, stop in gaps_around(part["row"], np.isnan(X[:, column])):
            assert_array_equal(part["gap_length"][part["row"].between(start, stop)], stop - start)


def test_rows_are_positions_in_a_shuffled_panel_with_absent_rows(rng):
    times = pd.date_range("2020-01-01", periods=30, freq="h")
    X = pd.DataFrame({"site": np.repeat(list("abcdefghijkl"), 30), "time": np.tile(times, 12)})
    X = X.assign(value=rng.normal(size=360)).sample(frac=0.95, random_state=0)
    imputer = GaussianFieldImputer(time="time", by="site")
    report, hidden = validate(X, imputer, gap_lengths=["8h", 2])
    assert report["gap_length"].tolist() == ["8h", 2]
    assert report["n_hidden"].tolist() == [40, 36]  # the fewest gaps that hide a tenth of 342
    assert_array_equal(hidden["true"], X["value"].iloc[hidden["row"]])


def test_at_uneven_times_a_span_is_a_time_and_a_count_is_rows(rng):
    seconds = np.cumsum(rng.uniform(10, 110, 400) * np.repeat([1, 3], [300, 100])).round()
    X = pd.Series(np.sin(seconds / 900), pd.to_datetime(seconds, unit="s"))
    _, hidden = validate(X + rng.normal(0, 0.1, 400), gap_lengths=["15min", 5], hide=0.3)
    by_time, by_count = (
        gaps_around(part["row"], np.zeros(400, bool))
        for _, part in hidden.groupby("gap_length", sort=False)
    )
    step = np.median(np.diff(seconds))
    assert_allclose(seconds[by_time[:, 1]] - seconds[by_time[:, 0] - 1] - step, 900, atol=step)
    assert_array_equal(np.diff(by_count), 5)


def test_a_field_is_scored_where_its_gaps_have_the_stated_length(rng):
    X = hide(smooth_field((30, 20), 0), rng.random((30, 20)) < 0.1)
    X[:, :3] = np.nan
    _, hidden = validate(X, GaussianFieldImputer(strategy="grid"), gap_lengths=[3], hide=0.2)
    assert 50 < len(hidden) < 140
    for series in X.T[3:]:
        rows = hidden["row"][hidden["true"] == series[hidden["row"]]]
        if len(rows):
            assert_array_equal(np.diff(gaps_around(rows, np.isnan(series))), 3)


def test_records_in_rows_get_their_gaps_along_axis_1(rng):
    X = rng.normal(size=(10, 50))
    imputer = GaussianFieldImputer(SpectralDensityEstimator(layout="rows"))
    _, hidden = validate(X, imputer, gap_lengths=[5])
    assert len(hidden) == 50
    for row, part in hidden.groupby("row"):
        times = np.flatnonzero(np.isin(X[row], part["true"]))
        assert_array_equal(np.diff(gaps_around(times, np.zeros(50, bool))), 5)


@pytest.mark.parametrize("gap_lengths", [None, [4]])
def test_covariates_stay_visible(rng, gap_lengths):
    cause = rng.normal(size=300)
    X = np.c_[cause, 5 * cause + rng.normal(0, 0.1, 300)]
    report, _ = validate(X, GaussianFieldImputer(covariates=[0]), gap_lengths=gap_lengths)
    assert report["n_hidden"][0] == 0
    assert_allclose(report["rmse"][1], 0.1, rtol=0.4)


@pytest.mark.parametrize("gap_lengths", [5, "6h", [], [0], [-1], [2.5], ["1min"], [2, 49], [None]])
def test_bad_gap_lengths_are_named(rng, gap_lengths):
    X = pd.Series(rng.normal(size=50), pd.date_range("2020-01-01", periods=50, freq="h"))
    with pytest.raises(ValueError, match="gap_lengths"):
        validate(X, gap_lengths=gap_lengths)
