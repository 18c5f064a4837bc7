"""Cross-validation with hidden gaps."""

import numpy as np
import pandas as pd
import pytest
from helpers import blocks, cycle, hide, smooth_field
from numpy.testing import assert_allclose, assert_array_equal

from sklearn_sde import GaussianFieldImputer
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
