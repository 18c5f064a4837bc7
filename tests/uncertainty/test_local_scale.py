"""The local variance ratio, from residuals whose true variance is known."""

import numpy as np
import pytest
from helpers import hide
from numpy.testing import assert_allclose, assert_array_equal

from sklearn_sde._uncertainty.local_scale import local_variance_ratio
from sklearn_sde._uncertainty.residuals import Scatter


def ratio_of(residuals, causal=False):
    return local_variance_ratio(Scatter.standardised(residuals**2), causal)


@pytest.mark.parametrize(
    ("shape", "causal"), [((8, 3000), False), ((8, 3000), True), ((3, 90, 90), False)]
)
def test_residuals_that_follow_the_model_keep_a_ratio_near_one(rng, shape, causal):
    ratio = ratio_of(hide(rng.normal(size=shape), rng.random(shape) < 0.2), causal)
    assert ratio.mean() == pytest.approx(1, abs=0.02)
    assert np.mean(np.abs(ratio - 1) < 0.1) > 0.97


def test_residuals_are_compared_with_what_the_model_expects_of_each(rng):
    expected = rng.choice([0.1, 0.5], (4, 2000))
    squares = expected * rng.normal(size=expected.shape) ** 2
    ratio = local_variance_ratio(Scatter(squares, expected), causal=False)
    assert ratio.mean() == pytest.approx(1, abs=0.02)


@pytest.mark.parametrize("causal", [False, True])
@pytest.mark.parametrize("variance", [0.2, 3.0, 9.0, 25.0, 400.0])
def test_a_lasting_variance_is_recovered(rng, variance, causal):
    ratio = ratio_of(rng.normal(0, np.sqrt(variance), (6, 1500)), causal)
    assert np.median(ratio[:, 500:]) == pytest.approx(variance, rel=0.1)


def test_a_causal_ratio_uses_only_the_past(rng):
    calm = rng.normal(size=(1, 900))
    wild_later = calm * np.where(np.arange(900) < 500, 1, 6)
    assert_array_equal(ratio_of(wild_later, True)[:, :500], ratio_of(calm, True)[:, :500])
    assert ratio_of(wild_later, True)[0, 520:].min() > 9
    # Without the restriction, the same change does reach the rows before it.
    assert ratio_of(wild_later)[0, 499] > 3


def test_the_records_of_a_stack_do_not_affect_each_other(rng):
    residuals = rng.normal(size=(3, 400)) * [[1], [8], [0.3]]
    one_by_one = np.vstack([ratio_of(record[None]) for record in residuals])
    assert_allclose(ratio_of(residuals), one_by_one, rtol=1e-5)


@pytest.mark.parametrize("causal", [False, True])
def test_a_record_without_values_keeps_the_variance_of_the_model(causal):
    assert_array_equal(ratio_of(np.full((1, 200), np.nan), causal), 1)
