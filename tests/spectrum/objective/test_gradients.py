"""Analytic gradients and curvatures against finite differences."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from sklearn_sde._data.observations import Observations
from sklearn_sde._gp.kernel import Kernel
from sklearn_sde._gp.process import condition
from sklearn_sde._spectrum.objective.hamiltonian import Hamiltonian, NoisePrior, Spectrum
from sklearn_sde._spectrum.objective.knots import Knots
from sklearn_sde._spectrum.objective.laplace import (
    RIDGE,
    curvature,
    degrees_of_freedom,
    log_power_variance,
)
from sklearn_sde._spectrum.objective.prior import FURTHER_AXIS, Hyperpriors, Prior, log_derivatives
from sklearn_sde._utils.fft import Grid, power

scales = st.floats(-1, 1).map(lambda exponent: 10**exponent)
shapes = st.one_of(
    st.tuples(st.integers(4, 150)),
    st.tuples(st.integers(2, 14), st.integers(2, 14)),
    st.tuples(st.integers(2, 6), st.integers(2, 5), st.integers(2, 5)),
)


@st.composite
def problems(draw):
    """Draw a spectrum, and a generator for whatever else a test needs."""
    grid = Grid(draw(shapes))
    lines = draw(st.sets(st.integers(2, grid.size // 2), max_size=3)) if grid.ndim == 1 else ()
    derivative = draw(st.sampled_from(["finite_difference", "fourier"]))
    prior = Prior(Knots(grid, lines, draw(st.sampled_from([0.1, 0.4]))), derivative)
    hyper = Hyperpriors(*(draw(scales) for _ in range(4)))
    rng = np.random.default_rng(draw(st.integers(0, 2**16)))
    theta = rng.normal(0, 0.5, (prior.knots.size, 2))
    return Spectrum(prior, hyper, theta, 1e-9, draw(scales), NoisePrior(draw(scales), 3.0)), rng


def slope(function, step=1e-5):
    return (function(step) - function(-step)) / (2 * step)


def assert_gradient(energy, spectrum, rng):
    _, gradient, noise_gradient = energy(spectrum)
    direction = rng.normal(size=spectrum.theta.shape)
    numeric = slope(lambda h: energy(spectrum.moved(h * direction))[0])
    assert np.vdot(gradient, direction) == pytest.approx(numeric, rel=1e-5, abs=1e-6)
    numeric = slope(lambda h: energy(spectrum.moved(0 * direction, h))[0], 1e-3)
    assert noise_gradient == pytest.approx(numeric, rel=1e-4, abs=1e-4)


def weighted(spectrum, rng):
    shape = spectrum.knots.grid.half_shape
    return Hamiltonian.tangent(spectrum, rng.exponential(size=shape), rng.uniform(0.1, 1, shape))


def from_band(band):
    n = band.shape[1]
    lower = sum(np.diag(row[: n - i], -i) for i, row in enumerate(band[:n]))
    return lower + np.tril(lower, -1).T


@pytest.mark.parametrize("term", Hyperpriors._fields)
@given(problem=problems())
def test_gradient_of_each_prior_term(term, problem):
    spectrum, rng = problem
    alone = Hyperpriors(*[np.inf] * 4)._replace(**{term: getattr(spectrum.hyper, term)})
    assert_gradient(Spectrum.prior_energy, replace(spectrum, hyper=alone), rng)


@given(problems())
def test_gradient_of_the_weighted_hamiltonian_and_the_noise_level(problem):
    spectrum, rng = problem
    assert_gradient(weighted(spectrum, rng), spectrum, rng)


@given(problems())
def test_gradient_of_the_perfect_data_hamiltonian(problem):
    spectrum, rng = problem
    spectrum = replace(spectrum, noise=0.0, noise_prior=None)
    grid = spectrum.knots.grid
    field = rng.normal(size=grid.shape)

    def paper(s):
        total = grid.unfold(s.total)
        periodogram = np.abs(np.fft.fftn(field, norm="ortho")) ** 2
        return np.sum(np.log(total) + periodogram / total) / 2 + s.prior_energy()[0]

    a = power(grid.forward(field)) / spectrum.total
    tangent = Hamiltonian.tangent(spectrum, a, np.ones(a.shape))
    assert_gradient(lambda s: (paper(s), *tangent(s)[1:]), spectrum, rng)


@given(problems(), st.floats(0, 0.9), st.booleans())
def test_gradient_of_the_dense_marginal_hamiltonian(problem, missing, with_errors):
    spectrum, rng = problem
    grid = spectrum.knots.grid
    values = rng.normal(size=(2, *grid.shape))
    values[rng.random(values.shape) < missing] = np.nan
    values.flat[0] = 1
    data = Observations(grid, values, rng.uniform(0, 2, values.shape) if with_errors else None)
    direction = rng.normal(size=spectrum.theta.shape)

    def posterior(s):
        return condition(data, Kernel(grid, s.total), "dense", 0)

    def change(function):
        return slope(lambda h: function(spectrum.moved(h * direction, h)))

    a, q = posterior(spectrum).moments()
    analytic = grid.total((q - a) / 2 * change(lambda s: np.log(s.total)))
    numeric = change(lambda s: -posterior(s).log_likelihood())
    assert analytic == pytest.approx(numeric, rel=1e-5, abs=1e-6)

    # Without noise, the tangent Hamiltonian has that gradient exactly.
    spectrum = replace(spectrum, noise=0.0, noise_prior=None)
    tangent = Hamiltonian.tangent(spectrum, *posterior(spectrum).moments())
    assert_gradient(
        lambda s: (s.prior_energy()[0] - posterior(s).log_likelihood(), *tangent(s)[1:]),
        spectrum,
        rng,
    )


@given(problems(), st.booleans())
def test_curvature_is_the_slope_of_the_gradient(problem, perfect):
    spectrum, rng = problem
    if perfect:
        spectrum = replace(spectrum, noise=0.0, noise_prior=None)
    hamiltonian = weighted(spectrum, rng)
    spectrum = spectrum.moved(rng.normal(0, 0.3, spectrum.theta.shape))
    direction = rng.normal(size=spectrum.theta.size)

    def gradient(h):
        moved = spectrum.moved(h * direction)
        result, t = hamiltonian(moved)[1], moved.theta[:, 1]
        result[:, 1] += spectrum.prior.counts * 2 * t / (1 + t**2)  # of -log cos(delta)**2
        return result.ravel()

    analytic = from_band(curvature(hamiltonian, spectrum)) @ direction
    assert_allclose(analytic, slope(gradient), atol=1e-6 * np.abs(analytic).max())


@given(problems())
def test_log_power_variance_inverts_the_curvature(problem):
    spectrum, _ = problem
    spectrum = replace(spectrum, theta=0 * spectrum.theta, noise_prior=None)
    ones = np.ones(spectrum.knots.grid.half_shape)
    hamiltonian = Hamiltonian.tangent(spectrum, ones, ones)
    matrix = from_band(curvature(hamiltonian, spectrum))
    total = np.kron(np.eye(spectrum.knots.size), [1, 1])
    expected = total @ np.linalg.solve(matrix + RIDGE * np.eye(len(matrix)), total.T)
    on_nodes = spectrum.knots.to_nodes @ expected.diagonal()
    assert_allclose(log_power_variance(hamiltonian, spectrum), on_nodes, rtol=1e-5)
    assert 0 < degrees_of_freedom(hamiltonian, spectrum) < spectrum.knots.size


@given(problems())
def test_prior_matrices_are_symmetric_and_positive_semidefinite(problem):
    prior = problem[0].prior
    for matrix in (prior.log_curvature.toarray(), prior.curvature.toarray()):
        size = max(np.abs(matrix).max(), 1)
        assert_allclose(matrix, matrix.T, atol=1e-12 * size)
        assert np.linalg.eigvalsh(matrix).min() > -1e-12 * size
        assert_allclose(matrix.sum(axis=1), 0, atol=1e-10 * size)
    assert prior.counts.sum() == pytest.approx(prior.knots.grid.size)


@given(problems())
def test_spectrum_is_equal_at_k_and_minus_k(problem):
    spectrum, _ = problem
    grid = spectrum.knots.grid
    assert_allclose(np.fft.fftn(grid.kernel(spectrum.total)), grid.unfold(spectrum.total))


@given(st.floats(0.5, 6), st.integers(10**4, 10**6))
def test_log_curvature_of_a_power_law_vanishes_on_finer_knots(exponent, n):
    worst = []
    for step in (0.2, 0.05, 0.0125):
        k = Knots(Grid((n,)), step=step).positive
        k = k[k > 200]
        worst.append(np.abs(log_derivatives(k, k)[1] @ (-exponent * np.log(k))).max())
    assert worst[2] < worst[1] / 10 < worst[0] / 100
    assert worst[2] < 1e-3


def test_prior_penalises_a_saddle_that_has_no_laplacian():
    knots = Knots(Grid((201, 201)), step=0.1)
    u, v = np.meshgrid(*(np.log(np.maximum(np.abs(k), 1)) for k in knots.axes), indexing="ij")

    def energy(values):
        parameters = np.empty(knots.size)
        parameters[knots.index] = values
        return parameters @ Prior(knots).log_curvature @ parameters / FURTHER_AXIS

    # The integral of the squared log-Hessian over four quadrants, where it is constant.
    area = 2 * np.log(100) * (1 + 2 * np.sum(1 / np.arange(1, 101)))
    assert energy(u**2 - v**2) == pytest.approx(8 * area, rel=0.15)
    assert energy(u * v) > 2 * (2 * np.log(100)) ** 2 * 0.85
    assert energy(u + v) < 0.1 * energy(u**2 - v**2)  # a power law, but for its flat top
