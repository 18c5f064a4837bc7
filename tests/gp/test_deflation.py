"""The deflated preconditioner, against dense algebra."""

import numpy as np
from helpers import hide
from numpy.testing import assert_allclose

from sklearn_sde._gp.banded import Autoregression, Deflated
from sklearn_sde._gp.observations import Observations
from sklearn_sde._numerics.fft import Grid


def test_deflation_is_one_matrix_and_nearer_the_precision(rng):
    grid, spectrum = Grid((1000,)), 1 / (0.01 + np.linspace(0, 1, 501) ** 2)
    spectrum[[40, 80, 133]] *= 1e6
    data = Observations(grid, hide(rng.normal(size=900), np.arange(900) % 300 > 200)[None])
    precision = grid.kernel(1 / spectrum)[grid.lags(data.free, data.free)]
    identity = np.eye(len(precision))

    deflated = Deflated(data.free, data.weight[None], 1 / spectrum[None], grid.size)
    root = deflated.colour(identity)
    assert_allclose(deflated.solve(root.T @ root), identity, atol=1e-8)
    assert_allclose(deflated.log_det, np.linalg.slogdet(root.T @ root)[1])

    plain = Autoregression.of(data, 1 / spectrum[None])
    lowest = [np.linalg.eigvals(m.solve(precision)).real.min() for m in (plain, deflated)]
    assert lowest[0] < lowest[1]
