"""The objective's analytic gradients and Hessians, checked against finite differences.

Hypothesis draws the grids, lines, hyperpriors and parameters. Each derivative is compared along a
random direction. The last tests check properties that the priors must have.
"""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from sklearn_sde._data.gridded import Observations
from sklearn_sde._gp.kernels import Kernel
from sklearn_sde._gp.solvers.select import grid_solver
from sklearn_sde._spectrum.objective.derivatives import log_derivatives
from sklearn_sde._spectrum.objective.hamiltonian import Hamiltonian, NoisePrior, Spectrum
from sklearn_sde._spectrum.objective.knots import Knots
from sklearn_sde._spectrum.objective.laplace import (
    RIDGE,
    curvature,
    degrees_of_freedom,
    log_power_variance,
)
from sklearn_sde._spectrum.objective.penalties import EXTRA_AXIS_WEIGHT
from sklearn_sde._spectrum.objective.prior import Hyperpriors, Prior
from sklearn_sde._utils.fft import Grid, power

scales = st.floats(-1, 1).map(lambda exponent: 10**exponent)
shapes = st.one_of(
    st.tuples(st.integers(4, 150)),
    st.tuples(st.integers(2, 14), st.integers(2, 14)),
    st.tuples(st.integers(2, 6), st.integers(2, 5), st.integers(2, 5)),
)


@st.composite
def problems(draw):
    """Draw a spectrum with one to three axes, and a generator for the test's data."""
    grid = Grid(draw(shapes))
    lines = draw(st.sets(st.integers(2, grid.size // 2), max_size=3)) if grid.ndim == 1 else ()
    derivative = draw(st.sampled_from(["finite_difference", "fourier"]))
    prior = Prior(Knots(grid, lines, draw(st.sampled_from([0.1, 0.4]))), derivative)
    hyper = Hyperpriors(*(draw(scales) for _ in range(4)))
    rng = np.random.default_rng(draw(st.integers(0, 2**16)))
    theta = rng.normal(0, 0.5, (prior.knots.size, 2))
    return Spectrum(prior, hyper, theta, 1e-9, draw(scales), NoisePrior(draw(scales), 3.0)), rng


def central_difference(function, step=1e-5):
    """Return the numerical derivative of a function of one number at 0."""
    return (function(step) - function(-step)) / (2 * step)


def assert_gradient(energy, spectrum, rng):
    """Check the gradients in theta and in log noise that `energy` returns with its value."""
    _, gradient, noise_gradient = energy(spectrum)
    direction = rng.normal(size=spectrum.theta.shape)
    numeric = central_difference(lambda h: energy(spectrum.moved(h * direction))[0])
    assert np.vdot(gradient, direction) == pytest.approx(numeric, rel=1e-5, abs=1e-6)
    numeric = central_difference(
        lambda h: energy(spectrum.moved(np.zeros_like(direction), h))[0], 1e-3
    )
    assert noise_gradient == pytest.approx(numeric, rel=1e-4, abs=1e-4)


def random_hamiltonian(spectrum, rng):
    """Return the tangent Hamiltonian for random moments a and q."""
    shape = spectrum.knots.grid.half_shape
    a = rng.exponential(size=shape)
    q = rng.uniform(0.1, 1, shape)
    return Hamiltonian.tangent(spectrum, a, q)


def band_to_dense(band):
    """Return the symmetric matrix whose lower diagonals are the rows of `band`."""
    n = band.shape[1]
    lower = sum(np.diag(row[: n - i], -i) for i, row in enumerate(band[:n]))
    return lower + np.tril(lower, -1).T


@pytest.mark.parametrize("term", Hyperpriors._fields)
@given(problem=problems())
def test_gradient_of_each_prior_term(term, problem):
    spectrum, rng = problem
    # An infinite scale switches its term off.
    one_term = Hyperpriors(*[np.inf] * 4)._replace(**{term: getattr(spectrum.hyper, term)})
    assert_gradient(Spectrum.prior_energy, replace(spectrum, hyper=one_term), rng)


@given(problems())
def test_gradient_of_the_weighted_hamiltonian_and_the_noise_level(problem):
    spectrum, rng = problem
    assert_gradient(random_hamiltonian(spectrum, rng), spectrum, rng)


@given(problems())
def test_gradient_of_the_perfect_data_hamiltonian(problem):
    spectrum, rng = problem
    spectrum = replace(spectrum, noise=0.0, noise_prior=None)
    grid = spectrum.knots.grid
    field = rng.normal(size=grid.shape)

    def perfect_data_hamiltonian(s):
        """The paper's formula, summed over every mode of the full FFT."""
        total = grid.unfold(s.total)
        periodogram = np.abs(np.fft.fftn(field, norm="ortho")) ** 2
        return np.sum(np.log(total) + periodogram / total) / 2 + s.prior_energy().value

    a = power(grid.forward(field)) / spectrum.total
    tangent = Hamiltonian.tangent(spectrum, a, np.ones(a.shape))
    assert_gradient(lambda s: (perfect_data_hamiltonian(s), *tangent(s)[1:]), spectrum, rng)


@given(problems(), st.floats(0, 0.9), st.booleans())
def test_gradient_of_the_dense_marginal_hamiltonian(problem, missing_fraction, with_errors):
    spectrum, rng = problem
    grid = spectrum.knots.grid
    values = rng.normal(size=(2, *grid.shape))
    values[rng.random(values.shape) < missing_fraction] = np.nan
    values.flat[0] = 1  # at least one value is observed
    data = Observations(grid, values, rng.uniform(0, 2, values.shape) if with_errors else None)
    direction = rng.normal(size=spectrum.theta.shape)

    def posterior(s):
        return grid_solver(data, Kernel(grid, s.total), "dense", 0)

    def along_direction(function):
        return central_difference(lambda h: function(spectrum.moved(h * direction, h)))

    # The negative log likelihood has the gradient (q - a) / 2 in log S.
    a, q = posterior(spectrum).moments()
    analytic = grid.total((q - a) / 2 * along_direction(lambda s: np.log(s.total)))
    numeric = along_direction(lambda s: -posterior(s).log_likelihood())
    assert analytic == pytest.approx(numeric, rel=1e-5, abs=1e-6)

    # Without noise, the tangent Hamiltonian has that gradient exactly.
    spectrum = replace(spectrum, noise=0.0, noise_prior=None)
    tangent = Hamiltonian.tangent(spectrum, *posterior(spectrum).moments())
    assert_gradient(
        lambda s: (s.prior_energy().value - posterior(s).log_likelihood(), *tangent(s)[1:]),
        spectrum,
        rng,
    )


@given(problems(), st.booleans())
def test_curvature_is_the_slope_of_the_gradient(problem, noise_free):
    spectrum, rng = problem
    if noise_free:
        spectrum = replace(spectrum, noise=0.0, noise_prior=None)
    hamiltonian = random_hamiltonian(spectrum, rng)
    spectrum = spectrum.moved(rng.normal(0, 0.3, spectrum.theta.shape))
    direction = rng.normal(size=spectrum.theta.size)

    def gradient(h):
        moved = spectrum.moved(h * direction)
        result = hamiltonian(moved).gradient
        # The change of variable from delta to t adds log(1 + t**2) for each mode.
        t = moved.theta[:, 1]
        result[:, 1] += spectrum.prior.mode_counts * 2 * t / (1 + t**2)
        return result.ravel()

    analytic = band_to_dense(curvature(hamiltonian, spectrum)) @ direction
    assert_allclose(analytic, central_difference(gradient), atol=1e-6 * np.abs(analytic).max())


@given(problems())
def test_log_power_variance_inverts_the_curvature(problem):
    spectrum, _ = problem
    spectrum = replace(spectrum, theta=np.zeros_like(spectrum.theta), noise_prior=None)
    ones = np.ones(spectrum.knots.grid.half_shape)
    hamiltonian = Hamiltonian.tangent(spectrum, ones, ones)
    matrix = band_to_dense(curvature(hamiltonian, spectrum))
    tau_plus_t = np.kron(np.eye(spectrum.knots.size), [1, 1])
    covariance = tau_plus_t @ np.linalg.solve(matrix + RIDGE * np.eye(len(matrix)), tau_plus_t.T)
    on_nodes = spectrum.knots.to_nodes @ covariance.diagonal()
    assert_allclose(log_power_variance(hamiltonian, spectrum), on_nodes, rtol=1e-5)
    assert 0 < degrees_of_freedom(hamiltonian, spectrum) < spectrum.knots.size


@given(problems())
def test_prior_matrices_are_symmetric_and_positive_semidefinite(problem):
    prior = problem[0].prior
    for matrix in (prior.log_curvature.toarray(), prior.curvature.toarray()):
        size = max(np.abs(matrix).max(), 1)
        assert_allclose(matrix, matrix.T, atol=1e-12 * size)
        assert np.linalg.eigvalsh(matrix).min() > -1e-12 * size
        assert_allclose(matrix.sum(axis=1), 0, atol=1e-10 * size)  # constants are free
    assert prior.mode_counts.sum() == pytest.approx(prior.knots.grid.size)


@given(problems())
def test_spectrum_is_equal_at_k_and_minus_k(problem):
    spectrum, _ = problem
    grid = spectrum.knots.grid
    assert_allclose(np.fft.fftn(grid.kernel(spectrum.total)), grid.unfold(spectrum.total))


@given(st.floats(0.5, 6), st.integers(10**4, 10**6))
def test_log_curvature_of_a_power_law_vanishes_on_finer_knots(exponent, n):
    max_errors = []
    for step in (0.2, 0.05, 0.0125):
        k = Knots(Grid((n,)), step=step).positive
        k = k[k > 200]
        max_errors.append(np.abs(log_derivatives(k, k).log_second @ (-exponent * np.log(k))).max())
    assert max_errors[2] < max_errors[1] / 10 < max_errors[0] / 100
    assert max_errors[2] < 1e-3


def test_prior_penalises_a_saddle_that_has_no_laplacian():
    knots = Knots(Grid((201, 201)), step=0.1)
    u, v = np.meshgrid(*(np.log(np.maximum(np.abs(k), 1)) for k in knots.axes), indexing="ij")

    def energy(values):
        parameters = np.empty(knots.size)
        parameters[knots.index] = values
        return parameters @ Prior(knots).log_curvature @ parameters / EXTRA_AXIS_WEIGHT

    # The integral of the squared log-Hessian over four quadrants, where it is constant.
    area = 2 * np.log(100) * (1 + 2 * np.sum(1 / np.arange(1, 101)))
    assert energy(u**2 - v**2) == pytest.approx(8 * area, rel=0.15)
    assert energy(u * v) > 2 * (2 * np.log(100)) ** 2 * 0.85
    assert energy(u + v) < 0.1 * energy(u**2 - v**2)  # a power law, except for |k| < 1
