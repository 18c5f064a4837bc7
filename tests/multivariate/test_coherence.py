"""Columns that inform each other."""

import numpy as np
import pytest
from helpers import autoregression, blocks, hide, rms
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from sklearn_sde import GaussianFieldImputer, SpectralDensityEstimator
from sklearn_sde._data.gridded import Observations
from sklearn_sde._gp.relations import Factors
from sklearn_sde._gp.solvers import conjugate_gradient, masked
from sklearn_sde._multivariate import coherence, factors, links
from sklearn_sde._spectrum.initial import common_grid
from sklearn_sde._utils.fft import Grid


def with_gaps(X, rng, length=20):
    return hide(X, np.column_stack([blocks(rng, len(X), length) for _ in X.T]))


def errors(X, gappy, strategy="auto", estimator=None):
    imputer = GaussianFieldImputer(estimator, strategy=strategy).fit(gappy)
    alone = GaussianFieldImputer(estimator, strategy="univariate").fit_transform(gappy)
    return imputer, rms(imputer.transform(gappy) - X) / rms(alone - X)


@pytest.mark.parametrize("stage_iterations", [100, 1])
def test_coherent_posterior_matches_dense_algebra(rng, monkeypatch, stage_iterations):
    monkeypatch.setattr(masked, "ACCURATE_STAGE_ITERATIONS", stage_iterations)
    grid, n = Grid((50,)), 40
    spectra = rng.uniform(0.5, 2, (3, 1)) / (0.05 + np.sin(np.pi * grid.modes(0) / 50) ** 2)
    mixing = rng.normal(size=(3, 3, 5)) + 1j * rng.normal(size=(3, 3, 5))
    matrices = mixing @ mixing.conj().swapaxes(1, 2)
    model = coherence.Coherence(np.array([0, 0.1, 0.3]), matrices).kernel(grid, spectra)
    per_mode = np.repeat(matrices, [5, 10, 11], axis=0)
    per_mode[[0, -1]] = per_mode[[0, -1]].real
    cross = per_mode.transpose(1, 2, 0) * np.sqrt(spectra[:, None] * spectra)
    lags = np.subtract.outer(np.arange(n), np.arange(n))
    K = np.fft.irfft(cross)[:, :, lags].transpose(0, 2, 1, 3).reshape(3 * n, 3 * n)
    values = hide(rng.multivariate_normal(np.zeros(3 * n), K), rng.random(3 * n) < 0.3)
    seen = ~np.isnan(values)
    gain = np.linalg.solve(K[np.ix_(seen, seen)], K[np.ix_(seen, ~seen)]).T
    std = np.sqrt(np.diag(K[np.ix_(~seen, ~seen)] - gain @ K[np.ix_(seen, ~seen)]))

    data = Observations(grid, values.reshape(3, n))
    posterior = masked.MaskedSolver(data, model, seed=0)
    mean = posterior.mean[data.window].ravel()[~seen]
    assert np.max(np.abs(mean - gain @ values[seen]) / std) < 0.01
    cells = ~seen.reshape(3, n)
    assert rms(np.sqrt(posterior.variance(cells, False)) / std - 1) < 0.05
    draws = posterior.draw(cells, False, 2000, rng)
    assert_allclose(draws.std(axis=0), std, rtol=0.07)
    density = stats.multivariate_normal(cov=K[np.ix_(seen, seen)]).logpdf(values[seen])
    assert posterior.log_likelihood() == pytest.approx(density, abs=0.005 * seen.sum())


def test_smooth_coherent_series_are_solved_in_few_steps(rng, monkeypatch):
    grid, n = Grid((1200,)), 700
    spectra = (
        rng.uniform(0.5, 2, (3, 1)) * 1e-7 / (1e-6 + np.sin(np.pi * grid.modes(0) / 1200) ** 2) ** 2
    )
    mixing = rng.normal(size=(3, 2))
    matrix = mixing @ mixing.T + 0.01 * np.eye(3) + 0j
    values = hide(rng.normal(size=(3, n)).cumsum(1).cumsum(1) / 1e4, rng.random((3, n)) < 0.2)
    monkeypatch.setattr(conjugate_gradient, "MAX_ITERATIONS", 30)
    model = coherence.Coherence(np.zeros(1), matrix[None])
    posterior = masked.MaskedSolver(Observations(grid, values), model.kernel(grid, spectra))
    pull = posterior.kernel.precision(posterior.mean)
    assert posterior.converged
    assert rms(pull[~posterior.data.observed]) < 1e-3 * rms(pull[posterior.data.observed])


def test_a_lagged_column_informs_with_honest_error_bars(rng):
    source = autoregression(rng, 3005, 0.7)
    X = np.column_stack([source[5:], -2 * source[:-5]]) + rng.normal(0, 0.2, (3000, 2))
    gappy = with_gaps(X, rng)
    imputer, ratio = errors(X, gappy)
    assert (imputer.strategy_, imputer.groups_) == ("multivariate", [[0, 1]])
    assert ratio < 0.6
    filled, std = imputer.impute(gappy, return_std=True)
    assert 0.92 < np.mean((np.abs(filled - X) < 1.96 * std)[np.isnan(gappy)]) < 0.975
    alone = GaussianFieldImputer(strategy="univariate").fit(gappy)
    assert imputer.score(gappy) > alone.score(gappy) + 0.3
    for span in (gappy[:300], np.tile(gappy, (2, 1))):
        assert rms(imputer.transform(span)[50:250] - filled[50:250]) < 0.03


def test_related_cycles_without_noise_converge(rng):
    time = np.arange(1600)[:, None]
    X = np.sin(time / 5 + np.arange(2)) + np.sin(time / 31)
    assert rms(GaussianFieldImputer().fit_transform(with_gaps(X, rng, 30)) - X) < 0.01


def test_slow_coherence_comes_close_to_the_true_model(rng):
    n, loadings, grid = 3000, np.array([1.0, -1.0, 0.8, 1.2]), Grid((3200,))
    slow, own = (
        1 / np.abs(1 - phi * np.exp(2j * np.pi * grid.modes(0) / grid.size)) ** 2
        for phi in (0.97, 0.3)
    )
    slow, own = slow / grid.kernel(slow)[0], 0.1 * own / grid.kernel(own)[0]
    white = rng.normal(size=(5, grid.size))
    X = np.outer(grid.filter(white[0], slow**0.5), loadings) + grid.filter(white[1:], own**0.5).T
    gappy = with_gaps(X := X[:n], rng, 40)
    spectra, missing = np.outer(loadings**2, slow) + own, np.isnan(gappy)
    truth = Factors(loadings[:, None], slow[None], grid.size).kernel(grid, spectra)
    best = masked.MaskedSolver(Observations(grid, gappy.T), truth).mean[:, :n].T
    filled, std = GaussianFieldImputer().fit(gappy).impute(gappy, return_std=True)
    assert rms(filled - X) < 1.15 * rms(best - X)
    assert rms((filled - X)[missing] / std[missing]) == pytest.approx(1, abs=0.1)


def test_a_common_grid_suits_every_cycle_and_is_short_unless_a_series_is_smooth(rng):
    time, noise = np.arange(6000), rng.normal(size=(2, 1, 6000))
    cycles = noise + np.sin(2 * np.pi * time / [[[24]], [[35]]])
    size, usual = common_grid(cycles, lines=True).size, Grid.around([6000], [False]).size
    assert size % 24 == size % 35 == 0
    assert 6500 < size < 7000 < usual
    assert common_grid(noise.cumsum(-1).cumsum(-1), lines=False).size == usual


def test_the_rounds_of_factors_end_in_a_cycle_but_not_on_a_slope():
    assert not factors._has_converged([0.0, 0.0])
    assert not factors._has_converged([0.0, -1.0, -2.0, -3.0])
    assert factors._has_converged([0.0, -1.0, -2.0, -2.0])
    assert factors._has_converged([0.0, -1.0, -2.0, -1.0])


def test_unrelated_columns_are_no_worse_than_alone(rng):
    X = np.column_stack([autoregression(rng, 1500, phi) for phi in (0, 0.5, 0.9, 0.99)])
    gappy = with_gaps(X, rng)
    imputer, ratio = errors(X, gappy)
    assert (imputer.strategy_, ratio) == ("univariate", 1)
    # Without lines, both get the same grid, and so the same spectra.
    assert errors(X, gappy, "multivariate", SpectralDensityEstimator(lines=False))[1] < 1.005


def test_duplicated_and_collinear_columns_fill_each_other(rng):
    a, b = autoregression(rng, 1000, 0.8), autoregression(rng, 1000, 0.5)
    X = np.column_stack([a, a, b, a + b])
    assert errors(X, with_gaps(X, rng))[1] < 0.5
    twins = hide(X[:, :2], blocks(rng, 1000, 20)[:, None])
    assert errors(X[:, :2], twins)[1] == pytest.approx(1, abs=0.02)


def test_many_columns_are_split_into_groups_of_their_like(rng, monkeypatch):
    monkeypatch.setattr(links, "MAX_GROUP_SERIES", 6)
    drivers = np.column_stack([autoregression(rng, 600, 0.8) for _ in range(2)])
    X = np.tile(drivers, 6) + rng.normal(0, 0.3, (600, 12))
    imputer, ratio = errors(X, with_gaps(X, rng), "multivariate")
    assert_array_equal(imputer.groups_, np.arange(12).reshape(6, 2).T)
    assert ratio < 0.4
