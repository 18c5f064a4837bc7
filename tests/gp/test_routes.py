import numpy as np
import pytest
from numpy.testing import assert_allclose

from sklearn_sde import SpectralDensityEstimator
from sklearn_sde._gp.conditioning.routes import Router
from sklearn_sde._gp.conditioning.units import Stack
from sklearn_sde._gp.covariance import Covariance
from sklearn_sde._gp.mean.drift import with_random_walk


@pytest.mark.parametrize("has_same_gaps", [True, False])
def test_a_router_that_has_solved_before_agrees_with_dense_algebra(has_same_gaps, rng):
    field = rng.normal(size=(24, 20)).cumsum(axis=0) + rng.normal(size=(24, 20))
    model = SpectralDensityEstimator(trend=None).fit(field)._fitted.model
    gaps = rng.random(field.shape) < 0.3
    router = Router(Covariance([model]), "iterative")
    router.condition(Stack(np.where(gaps, np.nan, field)[None]), None).mean(noise=True)

    router.covariance = Covariance([with_random_walk(model, 0.1)])
    new_gaps = gaps if has_same_gaps else gaps[::-1]
    stack = Stack(np.where(new_gaps, np.nan, 5 - field)[None])
    expected = Router(router.covariance, "dense").condition(stack, None).mean(noise=True)
    actual = router.condition(stack, None).mean(noise=True)
    assert_allclose(actual[0, new_gaps], expected[0, new_gaps], atol=0.01)
