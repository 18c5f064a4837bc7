"""The equation behind the data, against exact simulation, closed forms and dense algebra."""

import pickle
import pickletools
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from helpers import hide, rms, textbook
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import linalg, signal
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.estimator_checks import parametrize_with_checks

from sklearn_sde import LinearSDE, SpectralDensityEstimator, datasets
from sklearn_sde._data.gridded import Observations
from sklearn_sde._dynamics.modes import Modes
from sklearn_sde._dynamics.operator import Operator
from sklearn_sde._dynamics.solution import stable_form
from sklearn_sde._dynamics.terms import pure_terms
from sklearn_sde._gp.kernels import Kernel
from sklearn_sde._gp.solvers.dense import DenseSolver
from sklearn_sde._spectrum.objective.whittle import Whittle
from sklearn_sde._utils.fft import Grid


def simulate(coefficients, n, rng, step=1.0):
    """Sample the continuous process exactly, by its state-space form."""
    order = len(coefficients) - 1
    drift, forcing = np.eye(order, k=1), np.zeros((order, order))
    drift[-1], forcing[-1, -1] = (
        -np.divide(coefficients[:-1], coefficients[-1]),
        coefficients[-1] ** -2,
    )
    steady, move = linalg.solve_continuous_lyapunov(drift, -forcing), linalg.expm(drift * step)
    states = rng.multivariate_normal(np.zeros(order), steady - move @ steady @ move.T, n)
    states[0] = rng.multivariate_normal(np.zeros(order), steady)
    for i in range(1, n):
        states[i] += move @ states[i - 1]
    return states[:, 0]


def observe(field, rng):
    return hide(
        field + rng.normal(0, 0.1 * field.std(), field.shape), rng.random(field.shape) < 0.3
    )


@parametrize_with_checks(
    [LinearSDE(1, periodic=True)],
    expected_failed_checks=lambda _: {
        "check_fit1d": "A 1-D array is a time series.",
        "check_methods_sample_order_invariance": "Rows are times.",
        "check_methods_subset_invariance": "Rows are times.",
    },
)
def test_scikit_learn_contract(estimator, check):
    check(estimator)


@pytest.mark.parametrize("true", [[2.0, 0.5], [30.0, 1.0, 0.2]], ids=str)
def test_coefficients_scatter_as_their_error_bars_say(true, rng):
    misses = []
    for _ in range(10):
        sde = LinearSDE(len(true) - 1, spacing=0.1).fit(
            observe(simulate(true, 1500, rng, 0.1), rng)
        )
        found, std = (np.array(list(d.values())) for d in (sde.coef_, sde.coef_std_))
        misses.append((found - true) / std)
        assert np.all(std < 0.2 * found)
    assert 0.6 < rms(misses) < 1.4


@pytest.mark.parametrize("true", [[0.2, 1], [0.3, 0.1, 1], [0.05, 0.32, 0.3, 1]], ids=str)
def test_the_evidence_finds_the_order(true, rng):
    assert len(LinearSDE().fit(observe(simulate(true, 2500, rng), rng)).coef_) == len(true)


def test_a_sum_of_two_decays_has_a_forcing(rng):
    x = simulate([0.02, 1], 4000, rng, 0.5) + simulate([0.3, 0.3], 4000, rng, 0.5)
    sde = LinearSDE(spacing=0.5, noise_variance=0).fit(x)
    L, M = (list(coef.values())[::-1] for coef in (sde.coef_, sde.forcing_coef_))
    s = 2j * np.pi * np.linspace(0, 0.5, 100)
    true = 1 / np.abs(0.02 + s) ** 2 + 1 / np.abs(0.3 + 0.3 * s) ** 2
    assert (len(L), len(M)) == (3, 2)
    assert rms(np.log(np.abs(np.polyval(M, s) / np.polyval(L, s)) ** 2 / true)) < 0.15
    t = np.linspace(0, 30, 61)
    assert_allclose(sde.impulse_response(t), signal.impulse((M, L), T=t)[1], atol=1e-4)
    assert str(sde).endswith(f"= {M[0]:.4g} dξ/dt + ξ")


@pytest.mark.parametrize(("terms", "forcing"), [(2, 2), ("auto", 6), (2, -1), (2, 0.5), (2, None)])
def test_a_bad_forcing_is_refused(terms, forcing, y):
    with pytest.raises(ValueError, match="forcing must be"):
        LinearSDE(terms, forcing=forcing).fit(y)
    with pytest.raises(ValueError, match="only a series"):
        LinearSDE(2, forcing=1).fit(y.reshape(20, 10))


def test_the_evidence_finds_diffusion(rng):
    true = {(0, 0): 1, (1, 0): 0.2, (0, 2): -0.02}
    field = datasets.make_field(datasets.sde_spectrum(true, (64, 48)), random_state=rng)
    spacing = 2 * np.pi / np.array(field.shape)
    sde = LinearSDE(periodic=True, spacing=spacing).fit(observe(field, rng))
    found = {term: value * np.sqrt(spacing.prod()) for term, value in sde.coef_.items()}
    assert found == pytest.approx(true, rel=0.2)
    # Summed over space, the response decays as the uniform mode does.
    t, mass, inertia = np.array([0.1, 0.3]), sde.coef_[0, 0], sde.coef_[1, 0]
    response = sde.impulse_response(t)
    assert_allclose(response.sum(axis=1) * spacing[1], np.exp(-t * mass / inertia) / inertia)
    assert list(response.argmax(axis=1)) == [24, 24]


def test_superfluous_terms_are_not_significant(rng):
    for _ in range(4):
        sde = LinearSDE(3).fit(simulate([0.1, 1], 1500, rng) + rng.normal(0, 0.3, 1500))
        assert all(sde.coef_[term] < 3 * sde.coef_std_[term] for term in [(2,), (3,)])


@pytest.fixture(scope="module")
def oscillator():
    rng = np.random.default_rng(0)
    x = observe(simulate([0.3, 0.1, 1], 500, rng), rng)
    return LinearSDE(2, spacing=0.25).fit(x), x


def test_the_posterior_and_the_score_are_the_textbooks(oscillator):
    x = oscillator[1]
    sde = LinearSDE(2).fit(x)
    expected, (mean, std) = textbook(sde, x), sde.predict(x, return_std=True)
    assert_allclose([mean, std], [expected.mean, expected.std], atol=1e-6)
    assert sde.score(x) == pytest.approx(expected.score)
    assert sde.score(x) == pytest.approx(SpectralDensityEstimator().fit(x).score(x), abs=0.03)
    assert rms((sde.sample(x, 20, random_state=0) - mean) / std) == pytest.approx(1, abs=0.05)


def test_the_spectrum_sums_to_the_variance_of_the_continuous_process(rng):
    sde = LinearSDE(1, spacing=3).fit(simulate([0.5, 1], 500, rng))
    variance = 1 / (2 * sde.coef_[(0,)] * sde.coef_[(1,)])
    assert sde.psd_.sum() * sde.frequencies_[1] == pytest.approx(variance, rel=0.003)


def test_the_impulse_response_is_scipys(oscillator):
    sde, t = oscillator[0], np.linspace(0, 20, 81)
    expected = signal.impulse(([1], list(sde.coef_.values())[::-1]), T=t)[1]
    assert_allclose(sde.impulse_response(t), expected, atol=1e-4)
    assert sde.impulse_response(-1) == 0


def test_it_prints_as_an_equation_and_pickles_by_its_public_name(oscillator):
    sde, x = oscillator
    assert str(LinearSDE(2)) == "LinearSDE(terms=2)"
    assert str(sde).startswith(f"({sde.coef_[(2,)]:.4g} ± {sde.coef_std_[(2,)]:.2g}) d²φ/dt² + ")
    stream = pickle.dumps(sde)
    assert not any("sklearn_sde." in str(arg) for _, arg, _ in pickletools.genops(stream))
    assert pickle.loads(stream).score(x) == sde.score(x)


def test_a_time_index_gives_coefficients_in_seconds(oscillator):
    sde, x = oscillator
    timed = pd.Series(x, pd.date_range("2024", periods=len(x), freq="250ms")).dropna()
    assert LinearSDE(2).fit(timed).coef_ == pytest.approx(sde.coef_)


def test_an_unstable_equation_is_reported_as_its_stable_twin():
    assert_allclose(stable_form([(0,), (1,), (2,)], np.array([2.0, -1, -1])), [2, 3, 1])
    wave = stable_form([(0, 0), (1, 0), (2, 0), (0, 2)], np.array([-1.0, 0.1, -1, 1]))
    assert_allclose(wave, [1, 0.1, 1, -1])


@given(st.integers(0, 2**16), st.sampled_from([(31,), (24,), (7, 5), (5, 3, 3)]), st.booleans())
def test_the_gradient_is_that_of_the_marginal_likelihood(seed, shape, periodic):
    rng, grid, terms = np.random.default_rng(seed), Grid(shape), pure_terms([2] * len(shape))
    modes = Modes(grid, [periodic] * len(shape), center=False)
    basis = modes.basis(terms, modes.frequencies)
    data = Observations(grid, hide(rng.normal(size=(1, *shape)), rng.random(shape) < 0.3))
    start = Operator(rng.uniform(0.3, 1, len(terms)), rng.uniform(0.5, 2, len(terms)))

    def posterior(step):
        operator = replace(start, parameters=start.parameters + step[:-1])
        total = modes.as_spectrum(np.exp(operator.log_power(basis))) + 0.2 * np.exp(step[-1])
        return DenseSolver(data, Kernel(grid, total))

    step = 1e-7 * rng.normal(size=len(terms) + 1)
    here = posterior(0 * step)
    weight, ratio = modes.binned_periodogram(here)
    whittle = Whittle(basis, weight, ratio * here.kernel.spectrum.ravel(), 0.0)
    gradient = whittle.derivatives(whittle.evaluate(start, 0.2), learn=True)[0]
    change = posterior(step).log_likelihood() - posterior(-step).log_likelihood()
    assert 2 * gradient @ step == pytest.approx(change, rel=1e-4, abs=1e-11)


@pytest.mark.parametrize(
    "terms", [0, 9, 1.5, True, None, "best", [], [(0,)], [(1,), (1,)], [(-1,), (1,)], [(0, 1)]]
)
def test_bad_terms_are_refused(terms, y):
    with pytest.raises(ValueError, match="terms must be"):
        LinearSDE(terms).fit(y)


def test_other_bad_input_is_refused(oscillator):
    with pytest.raises(ValueError, match="data that vary"):
        LinearSDE().fit(np.ones(20))
    with pytest.raises(ValueError, match="fewer terms"):
        LinearSDE(4).fit(np.arange(5.0))
    with pytest.raises(ValueError, match="t must be finite"):
        oscillator[0].impulse_response([np.nan])
    with pytest.warns(ConvergenceWarning, match="max_iter=1"):
        LinearSDE(2, max_iter=1, tol=1e-9).fit(oscillator[1])


def test_a_few_short_records_give_the_equation_that_they_share(rng):
    """An AR(1) process with the memory 0.8 samples a decay at the rate -log(0.8)."""
    records = signal.lfilter([1], [1, -0.8], rng.normal(size=(5, 400)))[:, -100:]
    coef = LinearSDE(1, layout="rows", solver="dense").fit(records).coef_
    assert coef[0,] / coef[1,] == pytest.approx(-np.log(0.8), rel=0.4)
