"""The solvers for a response against textbook algebra."""

from dataclasses import replace

import numpy as np
import pytest
from helpers import rms
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import sparse, stats
from scipy.sparse.linalg import aslinearoperator

from sklearn_sde._data.indirect import ResponseData
from sklearn_sde._gp.kernels import Kernel
from sklearn_sde._gp.solvers.select import grid_solver
from sklearn_sde._spectrum.iterate import Settings, fit_spectrum
from sklearn_sde._spectrum.noise import noise_prior
from sklearn_sde._spectrum.objective.hamiltonian import Hamiltonian, Spectrum
from sklearn_sde._spectrum.objective.knots import Knots
from sklearn_sde._spectrum.objective.prior import Hyperpriors, Prior
from sklearn_sde._utils.fft import Grid

HYPER = Hyperpriors(2, 2, np.pi / 2, 0.1)


def between(rng, n_rows, *shape):
    """Interpolate multilinearly at random points."""
    matrix = np.ones((n_rows, 1))
    for n in shape:
        hats = np.maximum(1 - np.abs(rng.uniform(0, n - 1, (n_rows, 1)) - np.arange(n)), 0)
        matrix = (matrix[:, :, None] * hats[:, None]).reshape(n_rows, -1)
    return matrix


CASES = {
    "times": lambda rng: ((300,), between(rng, 200, 300), 0.02),
    "crowded times": lambda rng: ((60,), between(rng, 300, 60), 0.02),
    "exact totals": lambda rng: ((280,), np.kron(np.eye(40), np.ones(7)), 0.0),
    "differences": lambda rng: ((150,), np.diff(np.eye(150), axis=0), 0.01),
    "mixtures": lambda rng: ((90,), rng.normal(size=(50, 90)), 0.01),
    "stations": lambda rng: ((20, 22), between(rng, 250, 20, 22), 0.002),
    "exact blocks": lambda rng: ((18, 18), np.kron(*[np.kron(np.eye(6), np.ones(3))] * 2), 0.0),
    "cube": lambda rng: ((7, 6, 6), between(rng, 150, 7, 6, 6), 0.01),
}


class Textbook:
    def __init__(self, name, form=sparse.csr_array, with_errors=False):
        rng = np.random.default_rng(0)
        shape, R, self.noise = CASES[name](rng)
        grid = Grid.around(shape, [False] * len(shape))
        axes = np.ix_(*(grid.modes(axis) / n for axis, n in enumerate(grid.shape)))
        power = (sum(f**2 for f in axes) + 1e-3) ** -1.5
        power *= grid.size / grid.total(power)
        power.flat[11] *= 300
        cells = np.indices(shape).reshape(len(shape), -1)
        K = np.fft.irfftn(power, grid.shape, grid.axes)[tuple(cells[..., None] - cells[:, None])]
        errors = rng.choice([0, 0.1, 30], len(R)) if with_errors else np.zeros(len(R))
        readings = R @ np.linalg.cholesky(K) @ rng.normal(size=len(K))
        readings += errors * rng.normal(size=len(R))
        seen = np.arange(len(R)) % 20 != 3
        gappy = np.where(seen, readings, np.nan)
        self.data = ResponseData(grid, shape, form(R), gappy, errors if with_errors else None)
        self.total = Kernel(grid, power + self.noise)

        R, readings = R[seen], readings[seen]
        C = R @ K @ R.T + np.diag(self.data.gain * self.noise + errors[seen] ** 2)
        weights = np.linalg.solve(C, R @ K).T
        self.mean, self.covariance = weights @ readings, K - weights @ R @ K
        density = stats.Covariance.from_cholesky(np.linalg.cholesky(C))
        self.log_likelihood = stats.multivariate_normal(0 * readings, density).logpdf(readings)
        self.std = np.sqrt(self.covariance.diagonal())

    def posterior(self, solver):
        return grid_solver(self.data, self.total, solver, 0, noise=self.noise)


@pytest.mark.parametrize("solver", ["dense", "iterative"])
@pytest.mark.parametrize(
    ("name", "form", "with_errors"),
    [(name, sparse.csr_array, False) for name in CASES]
    + [(name, sparse.csr_array, True) for name in ("times", "stations", "exact totals")]
    + [(name, aslinearoperator, False) for name in ("times", "exact blocks", "mixtures")],
)
def test_posterior(name, form, with_errors, solver):
    book = Textbook(name, form, with_errors)
    posterior, data, exact = book.posterior(solver), book.data, solver == "dense"
    cells = np.ones((1, *data.window_shape), bool)
    mean = posterior.predict(cells, field=True)
    assert np.all(np.abs(mean - book.mean) < (1e-5 if exact else 0.01) * book.std)
    std = np.sqrt(posterior.variance(cells, field=True))
    assert rms(std / book.std - 1) < (1e-5 if exact else 0.05)
    targets = between(np.random.default_rng(1), 100, *data.window_shape)
    std = np.sqrt(posterior.variance(sparse.csr_array(targets), field=True))
    expected = np.sqrt(np.diag(targets @ book.covariance @ targets.T))
    assert rms(std / expected - 1) < (1e-5 if exact else 0.05)
    miss = (posterior.log_likelihood() - book.log_likelihood) / data.n_observed
    # Without a preconditioner, so few readings would need more probes than are ever spent.
    assert abs(miss) < (1e-6 if exact else 0.05 if name == "mixtures" else 0.005)
    assert posterior.converged


@pytest.mark.parametrize("solver", ["dense", "iterative"])
@pytest.mark.parametrize("name", ["crowded times", "mixtures"])
def test_draws_have_the_posterior_mean_and_covariance(name, solver, rng):
    book, n = Textbook(name), 1500
    draws = book.posterior(solver).draw(np.ones((1, len(book.mean)), bool), True, n, rng)
    white = np.linalg.solve(np.linalg.cholesky(book.covariance), (draws - book.mean).T)
    assert np.abs(white.mean(axis=1)).max() < 4.5 / np.sqrt(n)
    assert np.abs(np.cov(white) - np.eye(len(white))).max() < 5.5 / np.sqrt(n)


@pytest.mark.parametrize("name", ["times", "exact totals", "stations"])
def test_probes_estimate_the_exact_moments(name):
    book = Textbook(name)
    exact, probed = book.posterior("dense"), book.posterior("iterative")
    (a, q), (probed_a, probed_q), total = exact.moments(), probed.moments(), book.data.grid.total
    assert_allclose(probed_a, a, rtol=0.01, atol=1e-3)
    assert total(np.abs(probed_q - q)) < 0.25 * total(q)  # of 16 exponential probes
    assert total(probed_q) == pytest.approx(total(q), rel=0.03)
    assert_allclose(probed.noise_terms(), exact.noise_terms(), rtol=0.1, atol=1)


@given(
    st.sampled_from([(5,), (40,), (6, 7), (3, 4, 3)]),
    st.integers(2, 50),
    st.sampled_from([sparse.csr_array, aslinearoperator]),
    st.booleans(),
    st.integers(0, 2**16),
)
def test_gradient_of_the_marginal_hamiltonian(shape, n_rows, form, with_errors, seed):
    rng = np.random.default_rng(seed)
    matrix = between(rng, n_rows, *shape) - rng.random() * between(rng, n_rows, *shape)
    errors = rng.uniform(0, 2, n_rows) if with_errors else None
    grid = Grid.around(shape, rng.random(len(shape)) < 0.3)
    data = ResponseData(grid, shape, form(matrix), rng.normal(size=n_rows), errors)
    prior = Prior(Knots(grid))
    spectrum = Spectrum(prior, HYPER, rng.normal(0, 0.5, (prior.knots.size, 2)), 1e-9, 0.3)
    direction = rng.normal(size=spectrum.theta.shape)

    def posterior(s):
        return grid_solver(data, Kernel(grid, s.total), "dense", 0, noise=s.noise)

    def change(function, in_theta, in_noise, h=1e-5):
        ends = (function(spectrum.moved(x * in_theta * direction, x * in_noise)) for x in (h, -h))
        return np.subtract(*ends) / (2 * h)

    a, q = posterior(spectrum).moments()
    for weights in [(1, 0), (0, 1)]:
        analytic = grid.total((q - a) / 2 * change(lambda s: np.log(s.total), *weights))
        analytic += weights[1] * posterior(spectrum).noise_terms()[0]
        numeric = change(lambda s: -posterior(s).log_likelihood(), *weights)
        assert analytic == pytest.approx(numeric, rel=1e-5, abs=1e-6)

    # For a flat spectrum the nodes lose nothing, and a round has that gradient in the noise.
    spectrum = replace(spectrum, theta=0 * spectrum.theta)
    tangent = Hamiltonian.tangent(spectrum, *posterior(spectrum).moments())
    held = noise_prior(spectrum.noise, *posterior(spectrum).noise_terms())
    analytic = tangent(replace(spectrum, noise_prior=held))[2]
    numeric = change(lambda s: -posterior(s).log_likelihood(), 0, 1)
    assert analytic == pytest.approx(numeric, rel=1e-5, abs=1e-6)


@pytest.mark.parametrize("solver", ["dense", "iterative"])
def test_a_fit_finds_the_noise_and_a_cycle_shorter_than_the_step(solver, rng):
    matrix = between(rng, 300, 2400)
    readings = matrix @ np.sin(2 * np.pi * np.arange(2400) / 11.3) + rng.normal(0, 0.3, 300)
    data = ResponseData(Grid.around((2400,), [False]), (2400,), sparse.csr_array(matrix), readings)
    fit = fit_spectrum(data, Settings(HYPER, solver=solver))
    knots = fit.spectrum.knots
    assert fit.converged
    assert_allclose(knots.grid.size / knots.lines, [11.3], rtol=0.005)
    assert data.gain * fit.spectrum.noise == pytest.approx(0.09, rel=0.3)
