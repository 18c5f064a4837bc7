"""Fills at phases of a cycle that are missing in every period."""

import numpy as np
import pytest
from helpers import cycle, hide, rms

from sklearn_sde import fill_gaps

PERIOD = 20
N_ROWS = 30 * PERIOD
PHASE = np.arange(N_ROWS) % PERIOD
NOISE_STD = 0.1


def rough_profile(rng):
    """Return a random walk that ends where it began, repeated in every period."""
    steps = rng.normal(size=PERIOD)
    return np.cumsum(steps - steps.mean())[PHASE]


def errors_and_stds(rng, profile, hidden):
    truth = profile + rng.normal(0, NOISE_STD, N_ROWS)
    filled, std = fill_gaps(hide(truth, hidden), return_std=True)
    return (filled - truth)[hidden], std[hidden]


def test_the_band_covers_phases_that_are_never_observed(rng):
    hidden = (PHASE >= 6) & (PHASE < 9)
    errors, stds = np.hstack([errors_and_stds(rng, rough_profile(rng), hidden) for _ in range(8)])
    assert np.mean(np.abs(errors) < 1.96 * stds) > 0.85
    assert 0.6 < rms(errors / stds) < 1.4
    # Across three phases, the bridge of a walk with unit steps has a mean variance of 5/6.
    assert rms(stds) == pytest.approx(np.sqrt(5 / 6), rel=0.3)


def test_phases_that_other_periods_show_keep_a_narrow_band(rng):
    hidden = np.arange(N_ROWS) % (PERIOD + 3) < 3
    errors, stds = errors_and_stds(rng, rough_profile(rng), hidden)
    assert rms(errors) < 2 * NOISE_STD
    assert 0.8 * NOISE_STD < rms(stds) < 2 * NOISE_STD


def test_a_sinusoid_keeps_a_narrow_band_at_its_unseen_phases(rng):
    hidden = (PHASE >= 4) & (PHASE < 7)
    errors, stds = errors_and_stds(rng, 3 * cycle(N_ROWS, PERIOD), hidden)
    assert rms(errors) < 1.5 * NOISE_STD
    assert 0.8 * NOISE_STD < rms(stds) < 1.5 * NOISE_STD
