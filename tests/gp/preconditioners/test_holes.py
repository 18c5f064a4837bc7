"""Large holes, padding and land: the preconditioners and the variance against exact algebra."""

import numpy as np
import pytest
from helpers import rms
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage
from scipy.linalg import solve_triangular

from sklearn_sde._data.gridded import Observations
from sklearn_sde._gp.kernels import Kernel
from sklearn_sde._gp.preconditioners.banded import separate_autoregressions
from sklearn_sde._gp.preconditioners.neighbours import eroded
from sklearn_sde._gp.preconditioners.schwarz import (
    PrismSolver,
    SchwarzPreconditioner,
    unobserved_sections,
)
from sklearn_sde._gp.preconditioners.strong_modes import StrongModesPreconditioner
from sklearn_sde._gp.solvers.masked import MaskedSolver
from sklearn_sde._gp.solvers.tiles import Tiles
from sklearn_sde._gp.solvers.variance import pooled_means
from sklearn_sde._utils.fft import Grid
from sklearn_sde._utils.linalg import conjugate_gradients


def simulate(hidden, rng, exponent=2.0):
    """Return data with these gaps, and their spectrum, which is tilted against the axes."""
    grid = Grid.around(hidden.shape, [False] * hidden.ndim)
    angles = np.ix_(*(2 * np.pi * grid.modes(axis) / n for axis, n in enumerate(grid.shape)))
    squared = sum(np.sin(angle / 2) ** 2 for angle in (*angles, sum(angles)))
    spectrum = 1e-3 * (squared + 0.003) ** -exponent + 1e-4
    field = grid.filter(rng.normal(size=grid.shape), np.sqrt(spectrum))
    values = field[tuple(slice(n) for n in hidden.shape)]
    return Observations(grid, np.where(hidden, np.nan, values)[None]), spectrum


def precision_matrix(data, spectrum):
    return data.grid.kernel(1 / spectrum).take(data.grid.lags(data.free, data.free))


def krige(data, spectrum, cells):
    kernel, seen = data.grid.kernel(spectrum), np.flatnonzero(data.observed)
    factor = np.linalg.cholesky(kernel.take(data.grid.lags(seen, seen)))
    cross = solve_triangular(factor, kernel.take(data.grid.lags(seen, cells)), lower=True)
    mean = solve_triangular(factor, data.values.take(seen), lower=True) @ cross
    return mean, np.sqrt(kernel.flat[0] - np.sum(cross**2, axis=0))


def cube_with_land(rng):
    hidden = rng.random((12, 7, 9)) < 0.15
    hidden[:, :2, :3] = hidden[5] = True
    return hidden


def clouds_at_the_edge(rng):
    y, x = np.ogrid[:60, :64]
    return (np.hypot(y, x) < 30) | (np.hypot(y - 45, x - 60) < 22) | (rng.random((60, 64)) < 0.3)


def clouds_in_a_cube(rng):
    t, y, x = np.ogrid[:20, :11, :12]
    return (np.hypot(t - 9, np.hypot(y, x - 3)) < 5) | (rng.random((20, 11, 12)) < 0.3)


def one_long_gap(rng):
    return (np.abs(np.arange(3600) - 1700) < 1100) | (rng.random(3600) < 0.1)


@pytest.mark.parametrize(
    ("gaps", "exponent"), [(clouds_at_the_edge, 1.5), (clouds_in_a_cube, 2.0), (one_long_gap, 1.0)]
)
def test_fill_and_std_match_exact_kriging_deep_in_holes(gaps, exponent, rng):
    hidden = gaps(rng)
    data, spectrum = simulate(hidden, rng, exponent)
    cells = np.flatnonzero(data.embed(hidden[None]))
    mean, std = krige(data, spectrum, cells)
    posterior = MaskedSolver(data, Kernel(data.grid, spectrum), seed=0)
    assert np.max(np.abs(posterior.mean.take(cells) - mean) / std) < 0.01
    error = np.sqrt(posterior.variance(hidden[None], False)) / std - 1
    assert rms(error) < 0.04
    assert rms(error[std >= np.quantile(std, 0.8)]) < 0.05
    assert posterior.converged
    if gaps is one_long_gap:  # whose preconditioner is all but exact
        assert np.abs(error).max() < 0.02


def test_each_prism_inverts_its_block(rng):
    data, spectrum = simulate(cube_with_land(rng), rng)
    matrix, rank = precision_matrix(data, spectrum), np.cumsum(~data.observed) - 1
    found = list(unobserved_sections(data))
    assert len(found) == 4  # the padding of each axis, and the land
    for section in found:
        prism = PrismSolver(data.grid, spectrum, section)
        members = prism.entries(rank.reshape(data.shape))
        assert set(members.flat) == set(rank[np.broadcast_to(section, data.grid.shape).ravel()])
        inverse = np.linalg.inv(matrix[np.ix_(members.ravel(), members.ravel())])
        b = rng.normal(size=(2, *members.shape))
        x = prism.solve(b).reshape(2, -1)
        assert_allclose(x, b.reshape(2, -1) @ inverse, atol=1e-4 * np.abs(x).max())
        diagonal = np.broadcast_to(prism.inverse_diagonal(), members.shape)
        assert_allclose(diagonal.ravel(), inverse.diagonal(), rtol=1e-4)


@pytest.mark.parametrize("shape", [(12, 7, 9), (20, 24)], ids=str)
def test_the_sum_of_solves_is_symmetric_and_knows_its_diagonal(shape, rng):
    data, spectrum = simulate(cube_with_land(rng) if shape[2:] else rng.random(shape) < 0.6, rng)
    preconditioner = SchwarzPreconditioner(data, spectrum)
    some = rng.choice(len(data.free), 100, replace=False)
    inverse = preconditioner.solve(np.eye(len(data.free))[some])[:, some]
    assert_allclose(inverse, inverse.T, atol=1e-5 * inverse.max())
    assert rms(preconditioner.inverse_diagonal()[some] / inverse.diagonal() - 1) < 0.05


def test_a_long_autoregression_follows_many_lines(rng):
    grid = Grid((2400,))
    spectrum = 1e-3 / (1e-3 + np.sin(np.pi * grid.modes(0) / 2400) ** 2)
    for line in range(50, 1200, 50):
        spectrum += 100 / (1 + (grid.modes(0) - line) ** 4)
    data = Observations(grid, np.where(np.repeat(rng.random(40) < 0.2, 50), np.nan, 0)[None])
    matrix = precision_matrix(data, spectrum)
    b = rng.normal(size=(1, len(matrix))) @ np.linalg.cholesky(matrix).T
    long = separate_autoregressions(data, Kernel(grid, spectrum), 256)
    steps = [
        len(conjugate_gradients(lambda u: u @ matrix, m.solve, b, 1e-5, 999).alphas[0])
        for m in (separate_autoregressions(data, Kernel(grid, spectrum)), long)
    ]
    assert 4 * steps[1] < steps[0]
    assert_allclose(long.inverse_diagonal(), long.solve(np.eye(len(matrix))).diagonal(), rtol=1e-6)


def test_many_deep_holes_need_few_draws_and_no_tiles(rng, monkeypatch):
    # Equal holes far apart have the variance of one alone, which dense algebra can tell.
    y, x = np.ogrid[:40, :40]
    hole = np.hypot(y - 19.5, x - 19.5) < 13
    spectra = []
    for grid in Grid((40, 40)), Grid((280, 280)):
        angles = np.ix_(*(np.pi * grid.modes(axis) / grid.shape[0] for axis in (0, 1)))
        spectra.append((sum(np.sin(angle) ** 2 for angle in angles) + 0.003) ** -2 + 0.1)
    one = Observations(Grid((40, 40)), np.where(hole, np.nan, 0)[None])
    exact = np.zeros(hole.shape)
    exact[hole] = np.sqrt(np.linalg.inv(precision_matrix(one, spectra[0])).diagonal())

    data = Observations(grid, np.where(np.tile(hole, (7, 7)), np.nan, 0)[None])
    posterior, counts = MaskedSolver(data, Kernel(grid, spectra[1]), seed=0), []
    white = posterior._white
    monkeypatch.setattr(posterior, "_white", lambda n, rng: counts.append(n) or white(n, rng))
    monkeypatch.delattr(Tiles, "grow")
    exact = np.tile(exact, (7, 7)).take(data.free)
    error = np.sqrt(posterior.variance(~data.observed, False)) / exact - 1
    assert sum(counts) <= 8
    assert rms(error) < 0.04
    assert rms(error[exact >= np.quantile(exact, 0.9)]) < 0.05


def test_pooling_beats_each_mean_alone_and_knows_its_error(rng):
    depth = np.exp(rng.uniform(0, 2, 4000))
    truth = np.log(depth) + rng.normal(0, 0.2, 4000)
    controls, noise = rng.normal(size=(2, 6, 4000))
    means, alone, common = pooled_means(truth + 3 * controls + noise, controls, depth)
    best = (1 / 0.2**2 + 6) ** -0.5
    assert rms(means - truth) == pytest.approx(best, rel=0.1)
    assert np.sqrt(np.mean(alone + common)) == pytest.approx(best, rel=0.15)


@pytest.mark.parametrize("radii", [(0, 1), (2, 5), (7, 3), (12, 20)], ids=str)
def test_erosion_is_scipys(radii, rng):
    cells = rng.random((2, 21, 30)) < 0.99
    size = 1, *(2 * np.array(radii) + 1)
    assert_array_equal(
        eroded(cells, np.array(radii)), ndimage.minimum_filter(cells, size, mode="wrap")
    )


@pytest.mark.parametrize("bar", [3e-5, 3e-3])
def test_the_fields_std_is_right_at_error_bars_beside_a_deep_hole(bar, rng):
    y, x = np.ogrid[:40, :44]
    plain, spectrum = simulate(np.hypot(y - 20, x - 20) < 13, rng, 1.5)
    values, noise = np.where(plain.observed, plain.values, np.nan)[plain.window], 1e-4
    data = Observations(plain.grid, values, np.where(np.isnan(values), 0, bar))
    cells, seen = np.flatnonzero(data.embed(values != 0)), np.flatnonzero(data.observed)
    kernel = data.grid.kernel(spectrum - noise)
    known = kernel.take(data.grid.lags(seen, seen)) + (noise + bar**2) * np.eye(len(seen))
    cross = kernel.take(data.grid.lags(seen, cells))
    exact = kernel.flat[0] - np.sum(cross * np.linalg.solve(known, cross), axis=0)
    posterior = MaskedSolver(data, Kernel(data.grid, spectrum), noise)
    error = np.sqrt(posterior.variance(values != 0, True) / exact) - 1
    assert rms(error) < 0.04
    assert np.abs(error).max() < 0.25


@pytest.mark.parametrize("shape", [(2, 12, 15), (1, 6, 7, 8)])
def test_a_field_with_few_strong_modes_is_inverted_exactly(shape, rng):
    grid = Grid.around(shape[1:], [False] * len(shape[1:]))
    squared_modes = sum(k**2 for k in np.ix_(*map(grid.modes, range(grid.ndim))))
    spectrum = np.where(squared_modes < 7, 1e3 / (1 + squared_modes), 0) + 1e-4
    errors = np.where(rng.random(shape) < 0.2, 0.02, 0)
    values = np.where(rng.random(shape) < 0.3, np.nan, rng.normal(size=shape))
    data = Observations(grid, values, errors)
    record = data.free // grid.size
    exact = precision_matrix(data, spectrum) * np.equal.outer(record, record) + np.diag(data.weight)

    assert StrongModesPreconditioner.suits(data, spectrum)
    assert not StrongModesPreconditioner.suits(data, spectrum + 1)
    preconditioner = StrongModesPreconditioner(data, spectrum)
    x = rng.normal(size=(3, len(exact)))
    assert_allclose(preconditioner.solve(x @ exact), x, atol=1e-6)
    assert_allclose(preconditioner.inverse_diagonal(), np.linalg.inv(exact).diagonal(), rtol=1e-6)
