"""Many like columns, modelled through the factors that they share."""

import pickle

import numpy as np
import pytest
from helpers import autoregression, blocks, hide, rms
from numpy.testing import assert_allclose
from scipy import stats

from sklearn_sde import GaussianFieldImputer
from sklearn_sde._data.gridded import Observations
from sklearn_sde._gp.preconditioners.banded import TwoLevelPreconditioner
from sklearn_sde._gp.relations import Factors
from sklearn_sde._gp.solvers.masked import MaskedSolver
from sklearn_sde._multivariate.factor_analysis import principal_factors
from sklearn_sde._multivariate.periodogram import smooth_power
from sklearn_sde._utils.fft import Grid


def series(rng, n, width, phi):
    return np.column_stack([autoregression(rng, n, phi) for _ in range(width)])


def coverage(filled, std, truth, hidden):
    return np.mean((np.abs(filled - truth) < 1.96 * std)[hidden])


@pytest.mark.parametrize("n_sets", [1, 2])
def test_the_posterior_matches_dense_algebra(rng, n_sets):
    grid, n, width = Grid((32,)), 24, 5
    red = 1 / (0.05 + np.sin(np.pi * grid.modes(0) / 32) ** 2)
    model = Factors(rng.normal(size=(width, 2)), np.array([red, red**0.3]), 32)
    own = red ** rng.uniform(0, 1, (width, 1)) / 5
    cross = np.einsum("ir,jr,rk->ijk", model.loadings, model.loadings, model.spectra)
    cross += np.eye(width)[..., None] * own
    lags = np.subtract.outer(np.arange(n), np.arange(n))
    K = np.fft.irfft(cross)[:, :, lags].transpose(0, 2, 1, 3).reshape(width * n, -1)
    K = np.kron(np.eye(n_sets), K)
    missing = rng.random((n_sets * width, n)) < 0.3
    missing[:, 10:14] = True
    seen, values = ~missing.ravel(), rng.multivariate_normal(np.zeros(len(K)), K)
    gain = np.linalg.solve(K[np.ix_(seen, seen)], K[np.ix_(seen, ~seen)]).T
    std = np.sqrt(np.diag(K[np.ix_(~seen, ~seen)] - gain @ K[np.ix_(seen, ~seen)]))

    data, spectra = (
        Observations(grid, hide(values.reshape(-1, n), missing)),
        np.einsum("iik->ik", cross),
    )
    posterior = MaskedSolver(data, model.kernel(grid, np.tile(spectra, (n_sets, 1))))
    assert np.max(np.abs(posterior.mean[data.window][missing] - gain @ values[seen]) / std) < 0.01
    assert rms(np.sqrt(posterior.variance(missing, False)) / std - 1) < 0.05
    guide = TwoLevelPreconditioner(data, posterior.kernel)
    assert_allclose(guide.inverse_diagonal(), guide.solve(np.eye(len(data.free))).diagonal())
    density = stats.multivariate_normal(cov=K[np.ix_(seen, seen)]).logpdf(values[seen])
    assert posterior.log_likelihood() == pytest.approx(density, abs=0.01 * seen.sum())
    assert_allclose(model.table(grid, spectra, np.array([3]))[0], np.fft.irfft(cross)[..., 3])


@pytest.mark.parametrize("rank", [0, 1, 4])
def test_the_rank_and_each_noise_level_are_found(rng, rank):
    noise = rng.uniform(0.1, 1, (30, 1))
    table = rng.normal(size=(30, rank)) @ rng.normal(size=(rank, 2000))
    found = principal_factors(table + noise * rng.normal(size=table.shape), 2000, rng)
    assert round(np.sum(found.directions**2)) == rank
    assert_allclose(np.sqrt(found.noise), noise, rtol=0.15)


def test_smoothing_keeps_a_line_and_a_steep_slope(rng):
    truth = 1 / (3 + np.arange(1000.0)) ** 3
    truth[300] *= 1e4
    scatter = rng.gamma(4, 1 / 4, 1000)
    estimate = smooth_power(truth * scatter, np.ones(1000), 4)
    assert rms(np.log(estimate / truth)) < 0.75 * rms(np.log(scatter))
    assert 0.5 < estimate[300] / (truth * scatter)[300] < 2


@pytest.fixture(scope="module")
def network():
    rng = np.random.default_rng(0)
    loadings = rng.normal(size=(2, 16))
    shared = series(rng, 600, 2, 0.9) @ loadings
    X = shared + 0.3 * rng.normal(size=shared.shape)
    X = np.column_stack([X, autoregression(rng, 600, 0.9)])
    hidden = np.column_stack([blocks(rng, 600, 30) for _ in X.T])
    return X, hidden, GaussianFieldImputer().fit(hide(X, hidden)), shared


def test_like_sensors_fill_each_other_nearly_down_to_their_noise(network):
    X, hidden, imputer, shared = network
    assert imputer.groups_ == [list(range(16)), [16]]
    filled, std = imputer.impute(hide(X, hidden), return_std=True)
    assert rms((filled - X)[:, :16][hidden[:, :16]]) < 1.15 * 0.3
    assert 0.92 < coverage(filled, std, X, hidden) < 0.98
    # The one column that shares nothing is filled as if it were alone.
    alone = GaussianFieldImputer().fit_transform(hide(X, hidden)[:, 16])
    assert_allclose(filled[:, 16], alone, atol=1e-9)
    for estimator, column in zip(imputer.estimators_[:16], X.T, strict=False):
        variance = estimator.total_psd_.sum() * estimator.frequencies_[1]
        assert variance == pytest.approx(column.var(), rel=0.35)
    correlation = np.corrcoef(shared[:, :2].T)[0, 1]
    assert np.sign(imputer.coherency(0, 1)[1][:20].mean().real) == np.sign(correlation)


def test_a_few_rows_and_a_pickle_give_the_same_fill(network):
    X, hidden, imputer, _ = network
    gappy = hide(X, hidden)
    filled = imputer.transform(gappy)
    assert_allclose(pickle.loads(pickle.dumps(imputer)).transform(gappy), filled)
    assert rms((imputer.transform(gappy[100:140]) - filled[100:140])[:, :16]) < 0.03


def test_like_sensors_at_uneven_times_share_factors_too(rng):
    times = np.arange(150) + rng.uniform(0, 0.7, 150)
    phases = np.multiply.outer(times, rng.uniform(0, 0.6, (2, 20))) + rng.uniform(0, 6, (2, 20))
    X = np.sin(phases).sum(axis=-1) @ rng.normal(size=(2, 14)) + rng.normal(0, 0.3, (150, 14))
    hidden = np.column_stack([blocks(rng, 150, 15) for _ in X.T])
    imputer = GaussianFieldImputer(power=None).fit(hide(X, hidden), times=times)
    filled, std = imputer.impute(hide(X, hidden), return_std=True, times=times)
    assert rms((filled - X)[hidden]) < 1.5 * 0.3
    assert 0.88 < coverage(filled, std, X, hidden) < 0.995


def test_a_sensor_that_came_late_has_an_honest_band(rng):
    trend = np.linspace(0, 4, 500)[:, None] * rng.normal(1, 0.3, 16)
    X = (
        trend
        + series(rng, 500, 2, 0.9) @ rng.normal(size=(2, 16))
        + 0.3 * series(rng, 500, 16, 0.5)
    )
    hidden = (np.arange(500)[:, None] < 420) & (np.arange(16) < 4)
    filled, std = GaussianFieldImputer().fit(hide(X, hidden)).impute(hide(X, hidden), True)
    # Four errors that each last for the whole gap say little of a coverage.
    assert 0.7 < rms((filled - X)[hidden]) / rms(std[hidden]) < 1.4


def test_a_few_sensors_that_share_only_their_slow_swings_fill_each_other(rng):
    slow = np.cumsum(series(rng, 400, 1, 0.95))[:, None] * rng.uniform(0.5, 1.5, 5)
    X = slow + 20 * series(rng, 400, 5, 0.5)
    hidden = np.arange(400)[:, None] // 80 == np.arange(5)
    together, alone = (
        GaussianFieldImputer(strategy=strategy).fit_transform(hide(X, hidden))
        for strategy in ("auto", "univariate")
    )
    assert rms(together - X) < 0.8 * rms(alone - X)


def test_a_crowd_of_smooth_trends_does_not_take_chance_for_factors(rng):
    X = np.cumsum(np.cumsum(rng.standard_t(3, (50, 150)), axis=0), axis=0) * rng.lognormal(size=150)
    hidden = np.repeat(rng.random((10, 150)) < 0.25, 5, axis=0)
    hidden[:5] = hidden[-5:] = False
    filled, t = GaussianFieldImputer().fit_transform(hide(X, hidden)), np.arange(50)
    lines = [np.interp(t, t[~h], x[~h]) for x, h in zip(X.T, hidden.T, strict=True)]
    assert rms((filled - X) / X.std(axis=0)) < 0.8 * rms((np.transpose(lines) - X) / X.std(axis=0))


def test_lags_between_many_columns_are_not_lost_to_factors(rng):
    source = autoregression(rng, 500, 0.5)
    X = np.column_stack([source[2 * j : 2 * j + 400] for j in range(13)])
    imputer = GaussianFieldImputer().fit(X + rng.normal(0, 0.2, X.shape))
    frequencies, coherency = imputer.coherency(1, 0)
    lagged = coherency * np.exp(2j * np.pi * frequencies * 2)
    # Factors have a real coherency, which cannot follow the phase of a lag.
    assert np.median(np.abs(np.angle(lagged))) < 0.3


@pytest.mark.parametrize("causal", [False, True])
def test_a_short_and_wide_table_is_one_group(rng, causal):
    X = rng.normal(size=(16, 2)) @ rng.normal(size=(2, 200)) + rng.normal(size=200)
    X += rng.normal(0, 0.3, X.shape)
    hidden = rng.random(X.shape) < 0.15
    imputer = GaussianFieldImputer(causal=causal).fit(hide(X, hidden))
    filled, std = imputer.impute(hide(X, hidden), return_std=True)
    assert len(imputer.groups_) == 1
    assert rms((filled - X)[hidden]) < 0.45
    assert 0.9 < coverage(filled, std, X, hidden) < 0.99
