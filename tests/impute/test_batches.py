"""Batches of samples, the way back through a pipeline, and meters that stall."""

import numpy as np
import pandas as pd
import pytest
import sklearn
import xarray as xr
from helpers import autoregression, hide, rms
from numpy.testing import assert_allclose, assert_array_equal
from scipy import linalg
from sklearn.pipeline import make_pipeline

from sklearn_sde import GaussianFieldImputer, fill_gaps, reconstruct


def batch(rng, n_samples, length):
    """Two noisy copies of an AR(1), and the same with gaps."""
    common = autoregression(rng, n_samples * (length + 20), 0.8).reshape(n_samples, -1, 1)
    truth = common[:, :length] + rng.normal(0, 0.3, (n_samples, length, 2))
    return truth, hide(truth, rng.random(truth.shape) < 0.3)


def test_very_short_samples_are_filled_nearly_as_by_the_true_model(rng):
    truth, X = batch(rng, 300, 10)
    K = np.kron(linalg.toeplitz(0.8 ** np.arange(10)) / 0.36, np.ones((2, 2))) + 0.09 * np.eye(20)
    best = []
    for sample in X.reshape(300, 20):
        seen = ~np.isnan(sample)
        best.append(K[:, seen] @ np.linalg.solve(K[seen][:, seen], sample[seen]))
    gaps = np.isnan(X)
    filled = GaussianFieldImputer(strategy="batch").fit_transform(X)
    assert rms((filled - truth)[gaps]) < 1.06 * rms((np.reshape(best, X.shape) - truth)[gaps])


def test_samples_that_differ_in_level_and_scale_get_their_own(rng):
    truth, X = batch(rng, 80, 30)
    levels, scales = rng.normal(0, 100, (80, 1, 2)), rng.lognormal(0, 1.5, (80, 1, 1))
    filled, std = fill_gaps(levels + scales * X, strategy="batch", return_std=True)
    errors = (filled - levels - scales * truth)[np.isnan(X)]
    assert rms(errors / np.broadcast_to(scales, X.shape)[np.isnan(X)]) < 0.85
    assert 0.8 < rms(errors / std[np.isnan(X)]) < 1.25


def test_every_form_of_a_batch_comes_back_as_it_was_given(rng):
    _, X = batch(rng, 30, 16)
    imputer = GaussianFieldImputer(strategy="batch").fit(X)
    expected = imputer.transform(X)
    assert imputer.quantiles(X, [0.1, 0.9]).shape == (2, *X.shape)
    assert_allclose(imputer.transform(list(X)), expected)
    frames = fill_gaps([pd.DataFrame(one, columns=["a", "b"]) for one in X], strategy="batch")
    assert_allclose(frames[3]["b"], expected[3, :, 1])
    cube = xr.DataArray(X.swapaxes(1, 2), dims=("run", "channel", "time"))
    result = reconstruct(cube, strategy="batch", errors=np.zeros(cube.shape))
    assert_allclose(result.filled.transpose("run", "time", "channel"), expected, atol=1e-6)
    assert_array_equal(result.is_filled, cube.isnull())
    assert result.gaps()["length"].sum() == np.isnan(X).sum()


def test_a_batch_of_unlike_samples_is_refused_and_an_undeclared_one_gets_a_warning(rng):
    _, X = batch(rng, 20, 16)
    with pytest.raises(ValueError, match="same features"):
        fill_gaps([X[0], X[1, :, :1]], strategy="batch")
    with pytest.warns(UserWarning, match='strategy="batch"'):
        GaussianFieldImputer().fit(X)


def test_inverse_transform_puts_the_marked_gaps_back(gappy):
    imputer = GaussianFieldImputer(add_indicator=True)
    assert_array_equal(imputer.inverse_transform(imputer.fit_transform(gappy)), gappy)
    with pytest.raises(ValueError, match="indicators"):
        imputer.inverse_transform(gappy)
    assert GaussianFieldImputer().fit(gappy).inverse_transform(gappy) is gappy


def test_a_pipeline_is_scored_with_metadata_routing(gappy):
    expected = GaussianFieldImputer().fit(gappy).score(gappy)
    with sklearn.config_context(enable_metadata_routing=True):
        assert make_pipeline(GaussianFieldImputer()).fit(gappy).score(gappy) == expected


def test_times_with_absent_steps_are_missed_in_new_data(y):
    imputer = GaussianFieldImputer().fit(y, times=np.r_[0:100, 130:230])
    with pytest.warns(UserWarning, match="times="):
        imputer.transform(y)


def test_a_series_is_filled_like_the_only_column_of_the_fit(gappy):
    imputer = GaussianFieldImputer().fit(gappy[:, None])
    assert_array_equal(imputer.transform(gappy), imputer.transform(gappy[:, None])[:, 0])


def test_a_stalled_meter_is_an_outlier_but_a_dry_rain_gauge_is_not(rng):
    counts = rng.uniform(8, 12, 300).cumsum()
    is_stalled = np.isin(np.arange(300), np.r_[50:53, 200:230])
    shown = pd.Series(hide(counts, is_stalled)).ffill().to_numpy()
    imputer = GaussianFieldImputer(kinds="cumulative", outliers="replace").fit(shown)
    assert_array_equal(imputer.find_outliers(shown), is_stalled)
    assert np.abs(imputer.transform(shown) - counts).max() < 12
    rain = np.cumsum(rng.exponential(3, 300) * (rng.random(300) < 0.3))
    assert_array_equal(imputer.fit_transform(rain), rain)
