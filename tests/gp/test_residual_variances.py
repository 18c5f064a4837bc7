"""The variances of a posterior's residuals, beside the diagonal of the inverse covariance."""

from dataclasses import replace

import numpy as np
import pytest
from helpers import autoregression, field_covariance, hide, rms, smooth_field
from numpy.testing import assert_allclose, assert_array_equal

from sklearn_sde import SpectralDensityEstimator
from sklearn_sde._estimators.base import fitted
from sklearn_sde._gp.process import GaussianProcess


@pytest.fixture(scope="module", params=["series", "series with errors", "field"])
def case(request):
    """Return a process, a stack of one record, its errors, and the exact variances."""
    rng = np.random.default_rng(3)
    if request.param == "field":
        truth = 4 * smooth_field((22, 26), 3)
    else:
        truth = 3 * autoregression(rng, 600, 0.85)
    X = hide(truth + rng.normal(0, 0.5, truth.shape), rng.random(truth.shape) < 0.3)
    errors = rng.choice([0.0, 6.0], X.shape) if "errors" in request.param else None
    estimator = SpectralDensityEstimator(layout="grid", trend=None).fit(X)
    model = replace(fitted(estimator).model, center=False)

    seen = ~np.isnan(X)
    covariance = field_covariance(estimator, X.shape)[np.ix_(seen.ravel(), seen.ravel())]
    covariance += estimator.noise_variance_ * np.eye(seen.sum())
    if errors is not None:
        covariance += np.diag(errors[seen] ** 2)
    exact = np.full(X.shape, np.nan)
    exact[seen] = np.linalg.inv(covariance / model.scale**2).diagonal()
    return GaussianProcess([model]), X[None], None if errors is None else errors[None], exact[None]


@pytest.mark.parametrize("solver", ["auto", "dense"])
def test_a_direct_solver_gives_the_diagonal_of_the_inverse_covariance(case, solver):
    process, values, errors, exact = case
    variances = process.condition(values, errors, solver=solver).residual_variances()
    assert_allclose(variances, exact, rtol=1e-3)


def test_an_iterative_solver_gives_that_diagonal_on_average(case):
    process, values, errors, exact = case
    variances = process.condition(values, errors, solver="iterative").residual_variances()
    assert_array_equal(np.isnan(variances), np.isnan(values))
    seen = ~np.isnan(values)
    ratios = variances[seen] / exact[seen]
    assert 0.05 < rms(ratios - 1) < 1  # estimated from a few draws

    is_large = exact[seen] > np.median(exact[seen])
    assert ratios[is_large].mean() == pytest.approx(1, abs=0.1)
    assert ratios[~is_large].mean() == pytest.approx(1, abs=0.1)
