"""Both solvers against textbook algebra."""

import numpy as np
import pytest
from helpers import autoregression, blocks, cycle, hide, rms, smooth_field, textbook
from numpy.testing import assert_allclose
from scipy.optimize import minimize
from sklearn.exceptions import ConvergenceWarning

from sklearn_sde import SpectralDensityEstimator
from sklearn_sde._data.gridded import Observations
from sklearn_sde._gp.kernels import Kernel
from sklearn_sde._gp.preconditioners.vecchia import VecchiaPreconditioner
from sklearn_sde._gp.solvers import conjugate_gradient, masked
from sklearn_sde._gp.solvers.dense import DenseSolver
from sklearn_sde._spectrum.iterate import Settings, fit_spectrum
from sklearn_sde._spectrum.objective.hamiltonian import curvature_band
from sklearn_sde._spectrum.objective.prior import Hyperpriors
from sklearn_sde._utils import linalg
from sklearn_sde._utils.fft import Grid


def make(shape, rng):
    if len(shape) == 1:
        values = autoregression(rng, *shape, 0.9) + 3 * cycle(*shape, 24.3)
        hidden = blocks(rng, *shape, 20)
    else:
        values, hidden = 3 * smooth_field(shape, 0), np.zeros(shape, bool)
        hidden[3:7, 1:9] = True
    return hide(5 + values + rng.normal(0, 0.5, shape), hidden | (rng.random(shape) < 0.1))


SHAPES = [(500,), (24, 21), (9, 8, 7), (6, 5, 4, 4)]


@pytest.fixture(scope="module", params=SHAPES, ids=str)
def X(request):
    return make(request.param, np.random.default_rng(0))


@pytest.fixture(scope="module", params=["learned", "perfect", "errors", "periodic"])
def case(request, X):
    rng = np.random.default_rng(1)
    errors = rng.choice([0, 0.1, 1, 30], X.shape) if request.param == "errors" else None
    params = {"perfect": {"noise_variance": 0}, "periodic": {"periodic": True}}
    estimator = SpectralDensityEstimator(trend=None, **params.get(request.param, {}))
    estimator.fit(X, errors=errors)
    return estimator, errors, textbook(estimator, X, 0.0 if errors is None else errors)


def test_dense_solver_is_exact(X, case):
    estimator, errors, expected = case
    estimator.set_params(solver="dense")
    mean, std = estimator.predict(X, return_std=True, errors=errors)
    assert_allclose(mean, expected.mean, atol=1e-6)
    assert_allclose(std, expected.std, atol=1e-6)
    assert estimator.score(X, errors=errors) == pytest.approx(expected.score, abs=1e-6)


def test_iterative_solver_is_within_its_tolerances(X, case):
    estimator, errors, expected = case
    estimator.set_params(solver="iterative")
    mean, std = estimator.predict(X, return_std=True, errors=errors)
    unknown = expected.std > 1e-5
    assert np.all(np.abs(mean - expected.mean) <= 0.01 * expected.std + 1e-8)
    assert rms(std[unknown] / expected.std[unknown] - 1) < 0.05
    assert_allclose(std[~unknown], 0, atol=1e-5)
    assert estimator.score(X, errors=errors) == pytest.approx(expected.score, abs=0.005)


@pytest.mark.parametrize("solver", ["dense", "iterative"])
@pytest.mark.parametrize("shape", [(60,), (9, 10)], ids=str)
@pytest.mark.parametrize("errors", [None, 0.7])
def test_draws_have_the_posterior_mean_and_covariance(solver, shape, errors, rng):
    X, n = make(shape, rng), 3000
    estimator = SpectralDensityEstimator(solver=solver, noise_variance=0.25).fit(X, errors=errors)
    expected = textbook(estimator, X, errors or 0.0)
    draws = estimator.sample(X, n, random_state=0, errors=errors)
    assert draws.shape == (n, *shape)
    white = np.linalg.solve(
        np.linalg.cholesky(expected.covariance), (draws - expected.mean).reshape(n, -1).T
    )
    assert np.abs(white.mean(axis=1)).max() < 4.5 / np.sqrt(n)
    assert np.abs(np.cov(white) - np.eye(X.size)).max() < 5.5 / np.sqrt(n)


@pytest.mark.parametrize("shape", [(600,), (24, 24)], ids=str)
def test_iterative_fit_ends_within_a_nat_of_the_dense_minimum(shape, rng):
    X = make(shape, rng)
    grid = Grid.around(shape, [False] * len(shape))
    data = Observations(grid, ((X - np.nanmean(X)) / np.nanstd(X))[None])
    settings = Settings(Hyperpriors(2, 2, np.pi / 2, 0.1), noise=0.02, solver="iterative")
    start, tangent, *_ = fit_spectrum(data, settings)
    knots, grid = start.knots, start.knots.grid
    data = data.on(grid)
    band = curvature_band(start, (knots.from_nodes @ tangent.fisher(start))[None])
    factor = linalg.BandedCholesky(band)

    def marginal(step):
        spectrum = start.moved(factor.solve_factor(step, transpose=True))
        posterior = DenseSolver(data, Kernel(grid, spectrum.total))
        a, q = posterior.moments()
        energy, gradient, _ = spectrum.prior_energy()
        per_mode = (q - a) / 2 * (1 - spectrum.noise / spectrum.total)
        gradient += (knots.from_nodes @ knots.sum_to_nodes(per_mode))[:, None]
        return energy - posterior.log_likelihood(), factor.solve_factor(gradient.ravel())

    origin = np.zeros(start.theta.size)
    best = minimize(marginal, origin, jac=True, method="L-BFGS-B", options={"gtol": 1e-3})
    assert best.success
    assert 0 <= marginal(origin)[0] - best.fun < 1


def test_kriging_factor_is_consistent_with_its_solve_and_determinant(rng):
    grid = Grid((14, 12))
    values = hide(np.zeros((2, 11, 12)), rng.random((2, 11, 12)) < 0.6)
    data = Observations(grid, values, rng.choice([0, 0.1, 50], values.shape))
    spectrum = 1 / (1 + grid.modes(0)[:, None] ** 2 + grid.modes(1) ** 2)
    preconditioner, identity = VecchiaPreconditioner(data, spectrum), np.eye(len(data.free))
    root = preconditioner.colour(identity)
    assert_allclose(preconditioner.solve(root.T @ root), identity, atol=1e-8)
    assert preconditioner.log_det == pytest.approx(2 * np.linalg.slogdet(root)[1])


def test_a_long_gap_in_noise_free_data_converges():
    x = np.sin(np.arange(3000) / 5)
    estimator = SpectralDensityEstimator().fit(x[:500])
    assert rms(estimator.predict(hide(x, np.abs(np.arange(3000) - 1500) < 150)) - x) < 0.01


def test_a_solve_does_not_stop_in_a_lull_between_long_steps(rng):
    t = np.arange(1600)
    gappy = hide(np.sin(t / 5) + np.sin(t / 31), blocks(rng, 1600, 30) | (t < 30))
    estimator = SpectralDensityEstimator().fit(gappy)
    exact, std = estimator.set_params(solver="dense").predict(gappy, return_std=True)
    assert (
        np.max(np.abs(estimator.set_params(solver="iterative").predict(gappy) - exact) / std) < 0.1
    )


def test_an_unconverged_solve_is_reported(gappy, monkeypatch):
    estimator = SpectralDensityEstimator(solver="iterative").fit(gappy)
    monkeypatch.setattr(conjugate_gradient, "MAX_ITERATIONS", 0)
    monkeypatch.setattr(masked, "ACCURATE_STAGE_ITERATIONS", 0)
    with pytest.warns(ConvergenceWarning, match="noise_variance"):
        estimator.predict(gappy)
    with pytest.warns(ConvergenceWarning, match="noise_variance"):
        assert not estimator.set_params(max_iter=1).fit(gappy).converged_
