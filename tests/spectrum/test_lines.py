"""Lines and bumps: their place, their power and their error bars."""

import numpy as np
import pytest
from helpers import autoregression, blocks, cycle, hide, rms
from numpy.testing import assert_allclose
from scipy import signal

from sklearn_sde import GaussianFieldImputer, SpectralDensityEstimator
from sklearn_sde.datasets import make_field

N = 400
MASKS = {
    "complete": lambda rng: np.zeros(N, bool),
    "scattered": lambda rng: rng.random(N) < 0.4,
    "blocks": lambda rng: blocks(rng, N, 40),
}


@pytest.mark.parametrize("mask", MASKS)
def test_a_line_is_the_sinusoid_of_least_squares(mask, rng):
    scores, bars = [], []
    for f in rng.uniform(0.02, 0.48, 8):
        hidden = MASKS[mask](rng)
        x = hide(7 + 5 * cycle(N, 1 / f, f * 100) + rng.normal(0, 0.2, N), hidden)
        fit = SpectralDensityEstimator(spacing=0.1).fit(x)
        i, t = fit.line_amplitudes_.argmax(), 0.1 * np.flatnonzero(~hidden)
        cramer_rao = 0.2 / 5 / t.std() * np.sqrt(2 / len(t)) / (2 * np.pi)
        assert fit.line_amplitudes_[i] == pytest.approx(5, rel=0.02)
        assert fit.band_power(0, np.inf)[0] == pytest.approx(5**2 / 2, rel=0.04)
        scores.append((fit.line_frequencies_[i] - 10 * f) / cramer_rao)
        bars.append(fit.line_frequencies_std_[i] / cramer_rao)
    assert rms(scores) < 2
    assert 0.75 < np.median(bars) < 1.4


def test_a_line_that_drifts_keeps_its_power_and_is_less_sure(rng):
    wander, noise = 0.05 * rng.normal(size=2000).cumsum(), rng.normal(0, 0.1, 2000)
    steady, drifting = (
        SpectralDensityEstimator().fit(cycle(2000, 9.3, phase) + noise) for phase in (0, wander)
    )
    assert drifting.band_power(0.09, 0.125)[0] == pytest.approx(0.5, rel=0.1)
    assert drifting.line_frequencies_std_.min() > 10 * steady.line_frequencies_std_.max()


def test_the_likelihood_prefers_a_fast_cycle_to_its_daily_aliases(rng):
    t = np.sort((rng.choice(60, (40, 1), replace=False) + rng.uniform(0, 0.12, (40, 4))).ravel())
    x = rng.normal(np.cos(2 * np.pi * 2.71 * t), 0.15)
    assert_allclose(SpectralDensityEstimator().fit(x, times=t).line_frequencies_, [2.71], 1e-3)


def test_a_bump_on_a_power_law_keeps_its_height_and_power(rng):
    def density(f):
        return (f + 0.002) ** -1.3 + 100 * np.exp(-(((f - 0.12) / 0.012) ** 2))

    f, found = np.linspace(0.1, 0.14, 201), []
    for _ in range(8):
        x = make_field(density(np.abs(np.fft.fftfreq(8000))), random_state=rng)[:2000]
        fit = SpectralDensityEstimator().fit(x)
        found.append([np.interp(0.12, fit.frequencies_, fit.psd_), fit.band_power(0.1, 0.14)[0]])
    assert_allclose(np.mean(found, axis=0), [2 * density(0.12), 0.08 * density(f).mean()], 0.2)


def test_the_radial_spectrum_of_a_white_map_grows_as_its_rings(rng):
    fit = SpectralDensityEstimator(spacing=[2, 0.5], noise_variance=0)
    k, density = fit.fit(rng.normal(0, 3, (24, 72))).radial_psd()
    inner = (k > 0.08) & (k < 0.22)
    assert_allclose(density[inner], 2 * np.pi * k[inner] * 3**2 * 2 * 0.5, rtol=0.25)
    total = np.sum(np.diff(k) * (density[1:] + density[:-1]) / 2)
    assert total == pytest.approx(fit.band_power(0, np.inf)[0])
    with pytest.raises(ValueError, match="two or more axes"):
        SpectralDensityEstimator().fit(autoregression(rng, 50, 0.5)).radial_psd()


@pytest.mark.parametrize("seed", [0, 11, 78, 134])
def test_a_nightly_line_goes_to_the_alias_that_least_squares_prefer(seed):
    rng = np.random.default_rng((3, seed))
    nights = rng.choice(75, (50, 1), replace=False)
    t = np.sort((nights + rng.uniform(0, 3 / 24, (50, 4))).ravel())
    true = 1.83 + rng.uniform(0, 2 / np.ptp(t))
    x = rng.normal(np.sin(2 * np.pi * (true * t + rng.random())), 0.3)
    aliases = true + np.arange(-1, 3)
    best = aliases[signal.lombscargle(t, x, 2 * np.pi * aliases).argmax()]
    fit = SpectralDensityEstimator().fit(x, times=t)
    assert fit.line_frequencies_[fit.line_amplitudes_.argmax()] == pytest.approx(best, abs=2e-3)
    assert fit.converged_


@pytest.mark.parametrize("period", [23.1, 41.0, 45.6, 52.7])
def test_a_clean_cycle_is_one_line_and_its_fill_lies_in_its_band(period, rng):
    x, hidden = np.sin(2 * np.pi * np.arange(1000) / period), rng.random(1000) < 0.3
    imputer = GaussianFieldImputer().fit(hide(x, hidden))
    filled, std = imputer.impute(hide(x, hidden), return_std=True)
    assert_allclose(imputer.fit_report_["periods"][0], [period], rtol=1e-4)
    assert rms((filled - x)[hidden] / std[hidden]) < 1.5
    assert std.max() < 1e-3


@pytest.mark.parametrize("missing", [0, 0.5])
def test_the_error_bar_of_a_lines_power_is_that_of_least_squares(missing, rng):
    hidden = rng.random(1000) < missing
    x = hide(rng.normal(3 * np.sin(np.arange(1000) / 4)), hidden)
    std = SpectralDensityEstimator().fit(x).band_power(0.03, 0.05)[1]
    assert std == pytest.approx(3 * np.sqrt(2 / np.sum(~hidden)), rel=0.35)
