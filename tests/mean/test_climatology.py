"""Stacks of maps whose places differ."""

import pickle
from copy import copy

import numpy as np
import pytest
from helpers import hide, rms
from numpy.testing import assert_allclose
from scipy import ndimage
from sklearn.exceptions import ConvergenceWarning

from sklearn_sde import GaussianFieldImputer, SpectralDensityEstimator, fill_gaps
from sklearn_sde._mean.seasonality import pattern_frequencies

SHAPE = 60, 10, 12


def weather(rng, shape=SHAPE, width=(1, 1.2, 1.2)):
    field = ndimage.gaussian_filter(rng.normal(size=shape), width, mode="wrap")
    return field / field.std() + 0.1 * rng.normal(size=shape)


def season(rng, period):
    phase = 2 * np.pi * np.arange(SHAPE[0])[:, None, None] / period
    return 2 * rng.normal(size=SHAPE[1:]) * np.cos(phase + rng.uniform(0, 6, SHAPE[1:]))


def clouds(rng, shape=SHAPE):
    return weather(rng, shape) > 0.8


@pytest.mark.parametrize("share", [0.1, 0.6])
@pytest.mark.parametrize("memory", [0, 2, 8])
def test_a_stationary_field_has_no_standing_patterns(rng, share, memory):
    field = weather(rng, width=(memory, 1.2, 1.2))
    assert pattern_frequencies(hide(field, rng.random(SHAPE) < share)) == ()


def test_a_season_is_found_between_the_modes(rng):
    level, frequency = pattern_frequencies(hide(weather(rng) + season(rng, 11.3), clouds(rng)))
    assert (level, 1 / frequency) == (0, pytest.approx(11.3, abs=0.05))


@pytest.fixture(scope="module")
def region():
    rng = np.random.default_rng(0)
    spread = np.exp(rng.uniform(-1, 1, SHAPE[1:]))
    X = 5 * rng.normal(size=SHAPE[1:]) + season(rng, 11.3) + spread * weather(rng)
    X[:, :2, :3] = 0  # land, as some files mark it
    hidden = clouds(rng)
    return X, hidden, spread, GaussianFieldImputer(strategy="grid").fit(hide(X, hidden))


def test_places_beat_one_spectrum_and_each_has_its_own_band(region):
    X, hidden, spread, imputer = region
    filled, std = imputer.impute(hide(X, hidden), return_std=True)
    plain = SpectralDensityEstimator().fit(hide(X, hidden)).predict(hide(X, hidden))
    assert rms((filled - X)[hidden]) < 0.7 * rms((plain - X)[hidden])
    assert_allclose(filled[:, :2, :3], 0, atol=1e-9)
    is_inside = np.abs(filled - X) < 1.96 * std
    for places in (spread < 0.6, spread > 1.6):
        assert 0.89 < is_inside[hidden & places].mean() < 0.99


def test_other_frames_and_a_pickle_are_filled_too(region):
    X, hidden, _, imputer = region
    gappy = hide(X, hidden)
    filled = imputer.transform(gappy)
    assert_allclose(pickle.loads(pickle.dumps(imputer)).transform(gappy), filled)
    later = imputer.transform(gappy[17:])
    assert rms(later - X[17:]) < 1.25 * rms((filled - X)[17:])
    # A few frames find their place in the season of the fit.
    assert rms(imputer.transform(gappy[20:24]) - X[20:24]) < 1.25 * rms((filled - X)[20:24])


@pytest.mark.parametrize("rows", [10, 60])
def test_the_patterns_of_the_fit_are_not_forced_on_other_places(region, rows):
    X, hidden, _, imputer = region
    X, hidden = X[:rows, ::-1, ::-1], hidden[:rows]
    filled, std = imputer.impute(hide(X, hidden), return_std=True)
    assert rms((filled - X)[hidden]) < 1.5
    assert np.mean((np.abs(filled - X) < 1.96 * std)[hidden]) > 0.88
    assert 0.65 < rms((filled - X)[hidden] / std[hidden]) < 1.3


def test_a_place_without_values_gets_a_band_that_allows_for_its_level(region):
    X, hidden, _, imputer = region
    never = np.zeros(SHAPE, bool)
    never[:, 3::3, 4::3] = True
    filled, std = imputer.impute(hide(X, hidden | never), return_std=True)
    assert 0.6 < rms((filled - X)[never]) / rms(std[never]) < 1.2
    drawn = copy(imputer).set_params(sample_posterior=True).transform(hide(X, hidden | never))
    assert 0.6 < rms((drawn - filled)[never]) / rms(std[never]) < 1.4


def test_a_map_is_warped_bounded_and_rid_of_spikes(rng):
    shape = 40, 45
    X, hidden = np.exp(weather(rng, shape, 2)), weather(rng, shape, 1.5) > 0.8
    imputer = GaussianFieldImputer(strategy="grid").fit(hide(X, hidden))
    assert imputer.warp_origins_[0] < X.min()
    low, high = imputer.quantiles(hide(X, hidden), [0.025, 0.975])
    assert low.min() >= 0
    assert 0.9 < np.mean(((low < X) & (high > X))[hidden]) < 0.99
    assert np.median((high - low)[hidden & (X > 2)]) > 1.5 * np.median(
        (high - low)[hidden & (X < 0.5)]
    )

    X = weather(rng, shape, 2)
    spiked = X + 15 * (rng.random(shape) < 0.005)
    clean, robust = (fill_gaps(hide(x, hidden), strategy="grid") for x in (X, spiked))
    assert rms((robust - X)[hidden]) < 1.1 * rms((clean - X)[hidden])


def test_anomalies_that_do_not_converge_are_warned_of(region):
    X, hidden, *_ = region
    imputer = GaussianFieldImputer(SpectralDensityEstimator(max_iter=1), strategy="grid")
    with pytest.warns(ConvergenceWarning) as caught:
        imputer.fit(hide(X, hidden))
    assert any("anomalies did not converge" in str(warning.message) for warning in caught)
