"""The errors of the noise-free field, of lines, of the coherency and of an equation's modes."""

import numpy as np
import pandas as pd
import pytest
from helpers import autoregression, cycle, hide, rms
from numpy.testing import assert_allclose
from scipy import signal

from sklearn_sde import GaussianFieldImputer, LinearSDE, SpectralDensityEstimator
from sklearn_sde._dynamics.roots import modes_of
from sklearn_sde._dynamics.solution import Equation
from sklearn_sde._spectrum.lines.significance import false_alarm_probability


def test_the_field_is_covered_even_if_the_fit_takes_its_noise_for_signal(rng):
    missed_noise = []
    for _ in range(12):
        field = autoregression(rng, 500, 0.85)
        x = field + rng.normal(0, 0.5, 500)
        estimator = SpectralDensityEstimator().fit(x)
        mean, std = estimator.predict(x, return_std=True)
        missed_noise.append(estimator.noise_variance_ < 0.01)
        assert np.mean(np.abs(mean - field) < 1.96 * std) > 0.75
        assert rms(std) < 0.55
    assert any(missed_noise)


def test_two_repeats_of_a_cycle_make_a_line(rng):
    x = cycle(230, 105) + 0.3 * cycle(230, 52.5, 2) + rng.normal(0, 0.05, 230)
    estimator = SpectralDensityEstimator().fit(x)
    assert 1 / estimator.frequencies_[estimator.psd_.argmax()] == pytest.approx(105, rel=0.1)
    assert 1 / estimator.line_frequencies_[0] == pytest.approx(105, rel=0.02)


def test_the_error_of_an_amplitude_is_that_of_least_squares(rng):
    x = hide(5 * cycle(1500, 9.3) + rng.normal(0, 2, 1500), rng.random(1500) < 0.3)
    estimator = SpectralDensityEstimator().fit(x)
    strongest = estimator.line_amplitudes_.argmax()
    expected = 2 * np.sqrt(2 / np.isfinite(x).sum())
    assert 0.85 < estimator.line_amplitudes_std_[strongest] / expected < 1.35
    assert estimator.line_false_alarm_[strongest] < 1e-20


@pytest.mark.parametrize("n_records", [1, 3])
def test_the_false_alarm_of_the_highest_peak_of_noise_is_uniform(rng, n_records):
    n = 128
    noise = rng.normal(size=(1500, n_records, n))
    squared_amplitudes = np.mean(np.abs(2 * np.fft.rfft(noise, 8 * n) / n) ** 2, axis=1)
    highest = np.sqrt(squared_amplitudes[:, 8:-8].max(axis=1))
    std = np.sqrt(2 / (n * n_records))
    alarms = false_alarm_probability(highest, std, n / np.sqrt(12), n_records)
    assert np.mean(alarms < 0.1) == pytest.approx(0.1, abs=0.035)
    assert np.mean(alarms < 0.5) == pytest.approx(0.5, abs=0.12)


def test_the_errors_of_a_coherency_match_its_misses(rng):
    scores = []
    for _ in range(4):
        leader = autoregression(rng, 1502, 0.5)
        table = np.c_[leader[2:], 0.8 * leader[:-2] + 0.6 * autoregression(rng, 1500, 0.5)]
        imputer = GaussianFieldImputer().fit(hide(table, rng.random(table.shape) < 0.1))
        f, coherency, modulus_std, phase_std = imputer.coherency(0, 1, return_std=True)
        phase_error = np.angle(coherency * np.exp(4j * np.pi * f))
        scores.append([(np.abs(coherency) - 0.8) / modulus_std, phase_error / phase_std])
    for own in np.hstack(scores):
        assert 0.6 < rms(own) < 1.5


def test_columns_that_were_not_joined_have_no_error_of_their_coherency(rng):
    imputer = GaussianFieldImputer().fit(rng.normal(size=(200, 2)))
    assert np.isnan(imputer.coherency(0, 1, return_std=True)[2:]).all()
    assert not np.any(imputer.coherency(1, 1, return_std=True)[2:])


def test_modes_are_the_roots_with_the_errors_that_the_coefficients_give_them(rng):
    """The roots are -1/20 and -1/5 ± 2πi/8."""
    pair = -1 / 5 + 2j * np.pi / 8
    coefficients = np.poly([-1 / 20, pair, pair.conjugate()]).real[::-1]
    terms = [(order,) for order in range(4)]
    correlation = 0.5 + 0.5 * np.eye(4)

    def modes(values):
        std = dict(zip(terms, 1e-3 * coefficients, strict=True))
        return modes_of(Equation(dict(zip(terms, values, strict=True)), std, {}), correlation, 0.5)

    exact = modes(coefficients)
    assert_allclose([exact["period"], exact["decay_time"]], [[np.inf, 8], [20, 5]])
    errors = 1e-3 * rng.multivariate_normal(np.zeros(4), correlation, 600)
    drawn = [modes(coefficients * (1 + error)) for error in errors]
    scatter = np.std([one["decay_time"] for one in drawn], axis=0)
    assert_allclose(exact["decay_time_std"], scatter, rtol=0.1)
    period_scatter = np.std([one["period"][1] for one in drawn])
    assert_allclose(exact["period_std"], [np.nan, period_scatter], rtol=0.1)


def test_a_dated_equation_prints_as_the_same_one_in_its_unit(rng):
    x = signal.lfilter([1], [1, -np.exp(-1 / 5)], rng.normal(size=600))
    in_hours = LinearSDE(1).fit(x)
    dated = LinearSDE(1).fit(pd.Series(x, pd.date_range("2025", periods=600, freq="h")))
    assert str(dated) == f"{in_hours}, with t in hours"
    assert_allclose(dated.modes_["decay_time"], 3600 * in_hours.modes_["decay_time"])
    assert 3.5 < in_hours.modes_["decay_time"][0] < 7
