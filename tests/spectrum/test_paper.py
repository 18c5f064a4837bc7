"""The paper's experiments and alternatives, and the simulators behind them."""

import numpy as np
import pytest
from helpers import rms
from numpy.testing import assert_allclose
from scipy.sparse.linalg import LinearOperator, cg

from sklearn_sde import SpectralDensityEstimator, datasets


def oracle(case):
    """Return the Wiener filter that knows the true spectrum."""
    seen = ~np.isnan(case.data)

    def smooth(weights):
        image = np.zeros(seen.shape)
        image[seen] = weights
        return np.fft.ifftn(case.spectrum * np.fft.fftn(image)).real

    shape = (seen.sum(), seen.sum())
    matrix = LinearOperator(shape, lambda w: smooth(w)[seen] + case.noise_variance * w)
    return smooth(cg(matrix, case.data[seen], rtol=1e-7)[0])


def log_spectrum(estimator):
    return estimator.tau_ + np.tan(estimator.delta_)


@pytest.mark.parametrize(
    ("make", "n_seeds", "limit"),
    [
        (datasets.make_oscillator, 10, 1.10),
        (datasets.make_wave, 1, 1.03),
        (datasets.make_structured, 1, 1.08),
    ],
)
def test_field_is_nearly_as_good_as_with_the_true_spectrum(make, n_seeds, limit):
    ratios, noise = [], []
    for seed in range(n_seeds):
        case = make(random_state=seed)
        estimator = SpectralDensityEstimator(**case.params).fit(case.data)
        error = rms(estimator.predict(case.data) - case.field)
        ratios.append(error / rms(oracle(case) - case.field))
        noise.append(estimator.set_params(noise_variance=None).fit(case.data).noise_variance_)
    assert np.mean(ratios) < limit
    assert_allclose(noise, case.noise_variance, rtol=0.25)


def test_delta_takes_the_resonance_of_perfect_data():
    errors = []
    for seed in range(6):
        case = datasets.make_oscillator(random_state=seed)
        params = case.params | {"noise_variance": 0, "lines": False}
        estimator = SpectralDensityEstimator(**params).fit(case.field)
        assert abs(estimator.delta_.argmax() - np.sqrt(0.5 / 3e-4)) < 3
        assert estimator.delta_.max() > 1.2
        assert np.abs(estimator.delta_[100:]).max() < 0.2
        errors.append(log_spectrum(estimator) - np.log(case.spectrum[:513]))
    assert rms(errors) < 0.18


def test_joint_map_agrees_on_clean_data_and_loses_weak_modes_in_noise(rng):
    spectrum = datasets.sde_spectrum([1, 0.05], 2048)
    field = datasets.make_field(spectrum, random_state=1)

    def fit(method, noise):
        estimator = SpectralDensityEstimator(periodic=True, noise_variance=noise, method=method)
        return log_spectrum(estimator.fit(field + np.sqrt(noise) * white))

    white = rng.normal(size=2048)
    assert rms(fit("joint", 1e-6) - fit("marginal", 1e-6)) < 0.03
    weak = slice(200, 350)  # the field has a third to all of the noise's power here
    true = np.log(spectrum[weak])
    assert abs(np.mean(fit("marginal", 0.01)[weak] - true)) < 0.3
    assert np.mean(fit("joint", 0.01)[weak] - true) < -2


@pytest.mark.parametrize("shape", [(1024,), (32, 32)], ids=str)
@pytest.mark.parametrize("lines", [False, True])
def test_fourier_derivatives_give_the_same_spectrum(shape, lines):
    operator = [0.5, 1e-3, 3e-4] if len(shape) == 1 else {(0, 0): 1, (1, 0): 0.3, (0, 2): -0.05}
    field = datasets.make_field(datasets.sde_spectrum(operator, shape), random_state=0)
    finite, fourier = (
        SpectralDensityEstimator(periodic=True, noise_variance=0, lines=lines, derivative=name).fit(
            field
        )
        for name in ("finite_difference", "fourier")
    )
    assert 0 < rms(np.log(fourier.psd_ / finite.psd_) / finite.log_psd_std_) < 0.5


def test_sde_spectrum_has_the_closed_form():
    w, k = np.ix_(np.fft.fftfreq(15, 1 / 15), np.fft.fftfreq(9, 1 / 9))
    operator = {(2, 0): 0.1, (0, 2): -0.2, (0, 1): 0.3, (1, 0): 0.4, (0, 0): 1}
    expected = 1 / ((1 - 0.1 * w**2 + 0.2 * k**2) ** 2 + (0.3 * k + 0.4 * w) ** 2)
    assert_allclose(datasets.sde_spectrum(operator, (15, 9)), expected)
    with pytest.raises(ValueError, match="vanishes at no mode"):
        datasets.sde_spectrum([0, 1], 8)
    with pytest.raises(ValueError, match="one for each axis"):
        datasets.sde_spectrum([1, 1], (8, 8))


def test_simulated_fields_have_the_given_spectrum():
    spectrum = datasets.sde_spectrum({(0, 0): 1, (1, 0): 1, (0, 1): 0.5}, (6, 5))
    fields = [datasets.make_field(spectrum, random_state=seed) for seed in range(1000)]
    periodogram = np.abs(np.fft.fft2(fields, norm="ortho")) ** 2
    assert_allclose(periodogram.mean(axis=0), spectrum, rtol=0.15)
    with pytest.raises(ValueError, match="none negative"):
        datasets.make_field([1, -1])
