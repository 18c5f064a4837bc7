"""The spectrum with defaults: baselines, the verdict on noise, and what derives from them."""

import pickle
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import autoregression, cycle, hide, rms, smooth_field
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import signal

from sklearn_sde import GaussianFieldImputer, SpectralDensityEstimator
from sklearn_sde._spectrum.objective.knots import Frequencies
from sklearn_sde._spectrum.parametric import Arma, PowerLaw
from sklearn_sde.datasets import make_field


def arma(zeros, poles):
    return lambda f: np.abs(signal.freqz(zeros, poles, 2 * np.pi * f)[1]) ** 2


SPECTRA = {
    "red": arma([1], [1, -0.7]),
    "blue": arma([1], [1, 0.8]),
    "fast resonance": arma([1], [1, 1.2, 0.7]),
    "notch": arma([1, -0.5, 0.8], [1, -0.6]),
    "power law": lambda f: (f + 1e-4) ** (-5 / 3),
    "seven decades": lambda f: (f**2 + 0.01**2) ** -2.0,
}


def draw(spectrum, n, rng):
    return make_field(spectrum(np.abs(np.fft.fftfreq(8 * n))), random_state=rng)[:n]


@pytest.mark.parametrize("name", SPECTRA)
def test_noise_free_spectra_and_their_bands_are_right(name, rng):
    errors, stds = [], []
    for missing in (0, 0, 0.2, 0.2):
        x = hide(draw(SPECTRA[name], 1500, rng), rng.random(1500) < missing)
        fit = SpectralDensityEstimator().fit(x)
        errors += list(np.log(fit.psd_ / 2 / SPECTRA[name](fit.frequencies_))[1:-1])
        stds += list(fit.log_psd_std_[1:-1])
        assert fit.noise_variance_ > 0
    assert rms(errors) < 0.17
    assert np.mean(np.abs(errors) < 1.96 * np.array(stds)) > 0.88
    assert 0.4 < rms(np.divide(errors, stds)) < 0.95  # it also allows for other shapes
    assert np.median(stds) < 0.2


@pytest.mark.parametrize(("name", "noise"), [("fast resonance", 2.0), ("seven decades", 3000.0)])
def test_real_noise_is_found(name, noise, rng):
    x = draw(SPECTRA[name], 4000, rng) + rng.normal(0, np.sqrt(noise), 4000)
    fit = SpectralDensityEstimator().fit(x)
    assert fit.noise_variance_ == pytest.approx(noise, rel=0.15)
    true = 2 * (SPECTRA[name](fit.frequencies_) + noise)
    assert rms(np.log(fit.total_psd_ / true)[1:-1]) < 0.12


def test_a_line_stays_a_line_on_a_baseline(rng):
    fit = SpectralDensityEstimator().fit(autoregression(rng, 2000, 0.7) + cycle(2000, 7.3))
    assert_allclose(1 / fit.line_frequencies_, [7.3], rtol=0.002)
    assert fit.noise_variance_ < 0.01


def test_without_a_baseline_the_floor_is_noise(rng):
    fit = SpectralDensityEstimator(baseline=None).fit(autoregression(rng, 2000, 0.7))
    assert fit.noise_variance_ == pytest.approx(1 / 1.7**2, rel=0.25)
    with pytest.raises(ValueError, match="baseline must be 'auto' or None"):
        SpectralDensityEstimator(baseline=True).fit(np.arange(9.0))


def test_a_fields_band_allows_for_its_floor_being_signal():
    fit = SpectralDensityEstimator().fit(smooth_field((40, 40), 0, exponent=2.0))
    reach = np.log(fit.total_psd_ / fit.psd_) / fit.log_psd_std_
    assert 1 < np.quantile(reach, 0.95) < 1.96


@given(st.integers(0, 2**16), st.booleans())
def test_jacobians_of_the_baselines(seed, is_law):
    rng, at = np.random.default_rng(seed), Frequencies(np.arange(33.0), 64)
    law = PowerLaw(np.r_[rng.normal(-1, 1, 3), 1.5, 0.1, -2, -1, rng.uniform(0, 0.5), -1.5])
    shape = law if is_law else Arma(rng.uniform(-0.2, 0.2, 6), rng.integers(6))
    step = 1e-6 * rng.normal(size=len(shape.parameters))
    up, down = (replace(shape, parameters=shape.parameters + s) for s in (step, -step))
    assert_allclose(
        2 * step @ shape.jacobian(at), up.log_power(at) - down.log_power(at), atol=1e-12
    )


def test_the_total_is_what_welch_estimates(rng):
    x = autoregression(rng, 20000, 1.2, -0.6) + rng.normal(0, 2, 20000)
    fit = SpectralDensityEstimator(spacing=0.1).fit(x)
    f, welch = signal.welch(x, fs=10, nperseg=64, detrend=False)
    assert_allclose(np.interp(f, fit.frequencies_, fit.total_psd_)[1:-1], welch[1:-1], rtol=0.15)


def test_band_power_and_its_error(rng):
    true = 2 * SPECTRA["red"](np.linspace(0.1, 0.2, 1001)).mean() * 0.1
    records = (hide(autoregression(rng, 600, 0.7), rng.random(600) < 0.2) for _ in range(25))
    fits = [SpectralDensityEstimator(spacing=0.5).fit(x) for x in records]
    power, std = np.transpose([fit.band_power(0.2, 0.4) for fit in fits])
    assert power.mean() == pytest.approx(true, rel=0.05)
    assert 0.6 < rms((power - true) / std) < 1.4


@pytest.mark.parametrize("shape", [(201,), (20, 15)], ids=str)
def test_bands_add_up_to_the_variance(shape):
    fit = SpectralDensityEstimator().fit(smooth_field(shape, 0))
    parts = [fit.band_power(*edges)[0] for edges in [(0, 0.013), (0.013, 0.3), (0.3, np.inf)]]
    axes = fit.frequencies_ if len(shape) > 1 else [fit.frequencies_]
    assert sum(parts) == pytest.approx(fit.psd_.sum() * np.prod([f[1] - f[0] for f in axes]))
    for edges, name in [((-1, 1), "low"), ((0.6, 1), "low"), ((0.2, 0.1), "high")]:
        with pytest.raises(ValueError, match=f"{name} must be"):
            fit.band_power(*edges)


def test_coherency_has_the_closed_form_and_scipys_sign(rng):
    a = autoregression(rng, 6005, 0.8)
    X = pd.DataFrame({"lead": a[5:], "lag": a[:-5], "other": 0.0, "empty": np.nan})
    X += rng.normal(size=X.shape)
    f, cross = signal.csd(X["lead"].to_numpy(), X["lag"].to_numpy(), nperseg=128)
    with pytest.warns(UserWarning, match="empty"):
        imputer = GaussianFieldImputer().fit(X.mask(rng.random(X.shape) < 0.1))
    frequencies, coherency = imputer.coherency("lead", "lag")
    shared = arma([1], [1, -0.8])(frequencies)
    true = shared / (shared + 1) * np.exp(-2j * np.pi * 5 * frequencies)
    assert rms(np.abs(coherency - true)[np.abs(true) > 0.5]) < 0.12
    assert rms(np.angle(np.interp(f, frequencies, coherency) / cross)[f < 0.1]) < 0.15
    assert_allclose(imputer.coherency(1, 0)[1], coherency.conj())
    assert_array_equal(imputer.coherency("lead", "other")[1], 0)
    assert_array_equal(imputer.coherency("lag", "lag")[1], 1)
    for wrong in ("absent", 4, "empty"):
        with pytest.raises(ValueError, match="b must be"):
            imputer.coherency("lead", wrong)


def test_coherency_says_when_it_was_not_learned(rng):
    X = rng.normal(size=(30, 2))
    with pytest.warns(UserWarning, match="strategy='multivariate'"):
        GaussianFieldImputer(strategy="univariate").fit(X).coherency(0, 1)
    with pytest.raises(ValueError, match="one grid"):
        GaussianFieldImputer(strategy="grid").fit(X).coherency(0, 1)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
def test_old_pickles_have_a_total_band_powers_and_coherency():
    for path in Path(__file__).parents[1].glob("data/format_1*.pickle"):
        for opened, *_ in pickle.loads(path.read_bytes()):
            for fit in filter(None, getattr(opened, "estimators_", [opened])):
                assert np.all(fit.total_psd_ >= fit.psd_)
                assert np.isfinite(fit.band_power(0, np.inf)).all()
            for group in getattr(opened, "groups_", []):
                assert len(group) == 1 or 0 < np.abs(opened.coherency(*group[:2])[1]).max() < 1
