"""What the estimator learns about a series."""

import itertools
from dataclasses import replace

import numpy as np
import pytest
from helpers import autoregression, blocks, cycle, hide, linear, rms, textbook
from numpy.testing import assert_allclose
from scipy import signal
from sklearn.exceptions import ConvergenceWarning

from sklearn_sde import GaussianFieldImputer, SpectralDensityEstimator
from sklearn_sde._spectrum import iterate as loop
from sklearn_sde._utils.fft import Grid


def ar1_density(f, phi):
    return 2 / np.abs(1 - phi * np.exp(2j * np.pi * f)) ** 2


def test_psd_is_scaled_like_welch(rng):
    x = 7 * autoregression(rng, 30000, 0.7)
    estimator = SpectralDensityEstimator(spacing=0.01, noise_variance=0).fit(x)
    f, welch = signal.welch(x, fs=100, nperseg=64, detrend=False)
    fitted = np.interp(f, estimator.frequencies_, estimator.psd_)
    assert_allclose(fitted[1:-1], welch[1:-1], rtol=0.12)
    assert estimator.psd_.sum() * estimator.frequencies_[1] == pytest.approx(x.var(), rel=0.03)
    two_sided = np.exp(estimator.tau_ + np.tan(estimator.delta_))
    assert_allclose(2 * two_sided[1:-1], estimator.psd_[1:-1])


@pytest.mark.parametrize("n", [100, 101])
def test_periodic_frequencies_are_the_grids_own(n, y):
    estimator = SpectralDensityEstimator(periodic=True, spacing=2).fit(y[:n, None])
    assert_allclose(estimator.frequencies_, np.fft.rfftfreq(n, 2))


def test_gaps_do_not_bias_the_spectrum(rng):
    x = hide(autoregression(rng, 20000, 0.9), rng.random(20000) < 0.5)
    estimator = SpectralDensityEstimator(noise_variance=0).fit(x)
    assert rms(np.log(estimator.psd_ / ar1_density(estimator.frequencies_, 0.9))) < 0.1


def test_band_covers_the_true_spectrum(rng):
    covered = []
    for _ in range(60):
        x = hide(autoregression(rng, 1000, 0.8), rng.random(1000) < 0.3)
        estimator = SpectralDensityEstimator(noise_variance=0).fit(x)
        error = np.log(estimator.psd_ / ar1_density(estimator.frequencies_, 0.8))
        covered.append(np.mean((np.abs(error) < 1.96 * estimator.log_psd_std_)[1:-1]))
    assert 0.88 < np.mean(covered) < 0.995


def test_scattered_gaps_cost_the_band_more_than_one_long_gap(rng):
    """Of white noise, a share p of the values keeps the share p² of the pairs at each lag."""
    x = autoregression(rng, 4000, 0.1)
    masks = rng.random(4000) < 0.75, np.abs(np.arange(4000) - 2000) < 1500
    fits = [
        SpectralDensityEstimator(noise_variance=0, baseline=None).fit(hide(x, m)) for m in masks
    ]
    scattered, long = (np.median(fit.log_psd_std_) for fit in fits)
    assert 1.4 < scattered / long < 2.2


def test_band_is_wide_where_noise_hides_the_field(rng):
    x = autoregression(rng, 3000, 1.6, -0.7)
    clean = SpectralDensityEstimator(noise_variance=0).fit(x)
    noisy = SpectralDensityEstimator(noise_variance=9).fit(x + rng.normal(0, 3, 3000))
    assert noisy.log_psd_std_[-1] > 5 * clean.log_psd_std_[-1]


def test_noise_level_is_learned(rng):
    x = autoregression(rng, 5000, 1.6, -0.7) + rng.normal(0, 2, 5000)
    estimator = SpectralDensityEstimator().fit(hide(x, blocks(rng, 5000, 30)))
    assert estimator.noise_variance_ == pytest.approx(4, rel=0.2)


def test_the_end_does_not_wrap_to_the_start(rng):
    x = np.linspace(0, 10, 300) + 0.05 * rng.normal(size=300).cumsum()
    filled = SpectralDensityEstimator().fit(x[:290]).predict(hide(x, np.arange(300) >= 290))
    assert np.abs(filled - x)[290:].max() < 1


def test_appended_rows_are_a_forecast(y):
    longer = np.append(y, np.full(40, np.nan))
    estimator = SpectralDensityEstimator().fit(y)
    mean, std = estimator.predict(longer, return_std=True)
    assert rms((mean - np.sin(np.arange(240) / 5))[200:]) < 0.15
    assert std[-1] > std[100]
    assert_allclose(std[:200], textbook(estimator, y).std, rtol=0.2)


@pytest.mark.parametrize("n", [150, 700, 5000])
@pytest.mark.parametrize("shift", [0, 500])
def test_another_span_or_level_keeps_the_cycle(n, shift, rng):
    x = 3 * cycle(7000, 24.3) + autoregression(rng, 7000, 0.5)
    estimator = SpectralDensityEstimator().fit(x[:2000])
    hidden = np.abs(np.arange(n) - n // 2) < 30
    new = hide(x[2000 : 2000 + n] + shift, hidden)
    mean = estimator.predict(new)
    assert rms((mean - shift - 3 * cycle(7000, 24.3)[2000 : 2000 + n])[hidden]) < 0.6
    if n < 2000:
        expected = textbook(estimator, new, free_level=bool(shift))
        assert np.max(np.abs(mean - expected.mean) / expected.std) < 0.01


@pytest.mark.parametrize(("trained", "n"), [(40000, 500), (600, 1500)])
def test_a_resampled_spectrum_keeps_its_covariance(trained, n, rng):
    x = autoregression(rng, trained + n, 1.5, -0.7) + rng.normal(size=trained + n)
    estimator = SpectralDensityEstimator(lines=False).fit(x[:trained])
    new = hide(x[trained:], np.abs(np.arange(n) - 250) < 20)
    mean, std = estimator.predict(new, return_std=True)
    expected = textbook(estimator, new[:500])
    assert np.max(np.abs(mean[:500] - expected.mean)[50:450] / expected.std[50:450]) < 0.05
    assert rms(std[50:450] / expected.std[50:450] - 1) < 0.05


def test_a_free_level_frees_no_slow_wave_on_another_grid(rng):
    model = SpectralDensityEstimator().fit(rng.normal(size=300).cumsum())._fitted.model
    free = replace(model, psd=model.psd * np.r_[1e6, np.ones(len(model.psd) - 1)])
    grid = Grid((model.grid.size + 100,))
    held, freed = (grid.kernel(m.spectrum_on(grid))[:100] for m in (model, free))
    assert freed[0] > 1e4 * held[0]
    assert_allclose((freed[0] - freed)[1:], (held[0] - held)[1:], rtol=0.5)


def periods_found(x):
    return 1 / SpectralDensityEstimator().fit(x).line_frequencies_


def assert_all_found(periods, found, n):
    for period in periods:
        assert np.abs(1 / found - 1 / period).min() < 1 / n


def test_close_tidal_lines_are_resolved(rng):
    n, periods = 6000, [12.4206, 12.0, 12.6583, 23.9345, 25.8193]
    tide = sum(a * cycle(n, p, p) for a, p in zip([3, 1.5, 0.6, 1, 0.8], periods, strict=True))
    hidden = blocks(rng, n, 150)
    x = hide(tide + 0.1 * autoregression(rng, n, 0.9), hidden)
    assert_all_found(periods, periods_found(x), n)
    assert rms((GaussianFieldImputer().fit_transform(x) - tide)[hidden]) < 0.2


def test_a_long_comb_carries_a_weekly_pattern_through_gaps(rng):
    week = np.tile(np.abs(cycle(48, 96)) ** 3, 7) * np.repeat([5, 5, 5, 5, 6, 2, 1], 48)
    pattern = np.tile(week + np.repeat(rng.normal(0, 0.5, 84), 4), 25)
    hidden = blocks(rng, len(pattern), 100)
    x = hide(pattern + rng.normal(0, 0.3, len(pattern)), hidden)
    assert len(periods_found(x)) > 40
    assert rms((GaussianFieldImputer().fit_transform(x) - pattern)[hidden]) < 0.2


@pytest.mark.parametrize(("every", "length"), [(24, 8), (7, 2), (200, 40)])
def test_gaps_on_a_schedule_make_no_false_lines(every, length, rng):
    n = 5000
    noise = autoregression(rng, n, 0.9)
    hidden = np.arange(n) % every < length
    assert len(periods_found(hide(noise, hidden))) == 0
    assert_allclose(periods_found(hide(noise + 8 * cycle(n, 37.3), hidden)), [37.3], rtol=0.01)


def test_a_broad_peak_in_a_short_record_loses_nothing_to_lines(rng):
    errors = {True: [], False: []}
    for _ in range(20):
        x, hidden = autoregression(rng, 250, 1.5, -0.75), blocks(rng, 250, 5)
        for lines, found in errors.items():
            mean = (
                SpectralDensityEstimator(lines=lines).fit(hide(x, hidden)).predict(hide(x, hidden))
            )
            found.append((mean - x)[hidden])
    assert rms(errors[True]) < 1.02 * rms(errors[False])


def test_evidence_loosens_the_prior_only_for_a_spectrum_that_bends(rng):
    paper = {"lines": False, "noise_variance": 0, "baseline": None}
    auto = SpectralDensityEstimator(sigma="auto", mu="auto", **paper)
    plain = auto.fit(autoregression(rng, 4000, 0.99)).sigma_
    echo = autoregression(rng, 4000, *[0] * 9, 0.6)
    assert auto.fit(echo).sigma_ > 10 * plain
    fixed = SpectralDensityEstimator(**paper).fit(echo)
    fresh = autoregression(rng, 4000, *[0] * 9, 0.6)
    assert auto.score(fresh) > fixed.score(fresh)


def test_random_walk_is_filled_as_well_as_by_its_optimal_straight_lines(rng):
    x, hidden = rng.normal(size=5000).cumsum(), blocks(rng, 5000, 25)
    filled = GaussianFieldImputer().fit_transform(hide(x, hidden))
    assert rms(filled - x) < 1.02 * rms(linear(hide(x, hidden)) - x)


def test_stopping_early_warns_and_names_the_parameter(gappy):
    with pytest.warns(ConvergenceWarning, match="max_iter=1"):
        estimator = SpectralDensityEstimator(max_iter=1).fit(gappy)
    assert (estimator.n_iter_, estimator.converged_) == (1, False)
    with pytest.warns(ConvergenceWarning, match="Column 0.*max_iter=1"):
        GaussianFieldImputer(estimator).fit(gappy[:, None])


@pytest.mark.parametrize("solver", ["dense", "iterative"])
def test_a_huge_error_bar_is_a_gap(solver, y):
    spoiled, errors = y.copy(), np.zeros(200)
    spoiled[50:60], errors[50:60] = 1e3, 1e6
    gappy = hide(y, errors > 0)
    expected = SpectralDensityEstimator(solver=solver).fit(gappy).predict(gappy)
    estimator = SpectralDensityEstimator(solver=solver).fit(spoiled, errors=errors)
    assert_allclose(estimator.predict(spoiled, errors=errors), expected, atol=0.02)


def test_error_bars_are_not_counted_as_noise_again(rng):
    errors = rng.choice([0.1, 3.0], 3000)
    field = autoregression(rng, 3000, 1.6, -0.7)
    x = field + rng.normal(0, errors)
    told = SpectralDensityEstimator().fit(x, errors=errors)
    assert told.noise_variance_ < 0.2
    untold = SpectralDensityEstimator().fit(x).predict(x)
    assert rms(told.predict(x, errors=errors) - field) < 0.6 * rms(untold - field)


def test_a_fit_that_overshoots_comes_back(monkeypatch, gappy):
    expected = SpectralDensityEstimator().fit(gappy).predict(gappy, return_std=True)
    descend, calls = loop.minimize_hamiltonian, itertools.count()

    def overshoot(*arguments):
        spectrum, gain = descend(*arguments)
        step = np.outer(spectrum.knots.positive < 5, [300.0 * (next(calls) == 2), 0])
        return spectrum.moved(step), gain

    monkeypatch.setattr(loop, "minimize_hamiltonian", overshoot)
    mean, std = SpectralDensityEstimator().fit(gappy).predict(gappy, return_std=True)
    assert rms(mean - expected[0]) < 0.05
    assert std.max() == pytest.approx(expected[1].max(), rel=0.4)
