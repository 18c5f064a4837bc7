"""The regression's evidence, beside the Gaussian density of the data."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from sklearn_sde._mean.evidence import ActiveWeights, InnerProducts, maximise_evidence

BLOCKS = np.repeat([0, 1, 2], [1, 4, 3])


@pytest.fixture
def problem(rng):
    """The last block is useless."""
    basis = rng.normal(size=(60, 8))
    values = basis[:, :5] @ [3, 0.5, -1, 0.8, 0.3] + rng.normal(0, 0.5, 60)
    return basis, values, InnerProducts(basis.T @ basis, basis.T @ values, values @ values, 60)


def log_density(basis, values, variances):
    shape = np.eye(len(values)) + basis * variances @ basis.T
    scale = values @ np.linalg.solve(shape, values) / len(values)
    return stats.multivariate_normal(cov=scale * shape).logpdf(values)


def test_the_evidence_is_the_density_of_the_data_up_to_a_constant(problem):
    basis, values, products = problem
    priors = [np.array(variances)[BLOCKS] for variances in ([0, 0, 0], [9, 0, 1], [30, 2, 0.1])]
    differences = [
        ActiveWeights(products, prior).log_evidence - log_density(basis, values, prior)
        for prior in priors
    ]
    assert np.ptp(differences) < 1e-8


def test_the_weights_are_those_of_ridge_regression_under_the_best_prior(problem):
    basis, values, products = problem
    posterior = maximise_evidence(products, BLOCKS)
    assert posterior.converged
    assert posterior.block_variances[2] == 0
    variances = posterior.block_variances[BLOCKS]
    for factor in ([0.5, 1, 1], [2, 1, 1], [1, 0.5, 1], [1, 2, 1]):
        other = variances * np.array(factor)[BLOCKS]
        assert log_density(basis, values, other) < log_density(basis, values, variances)

    used = basis[:, :5]
    precision = used.T @ used + np.diag(1 / variances[:5])
    weights = np.linalg.solve(precision, used.T @ values)
    scale = values @ (values - used @ weights) / 60
    assert_allclose(posterior.mean, np.pad(weights, (0, 3)), atol=1e-10)
    covariance = posterior.root @ posterior.root.T
    assert_allclose(covariance[:5, :5], scale * np.linalg.inv(precision), atol=1e-12)
