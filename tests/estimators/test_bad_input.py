"""Errors name the argument, the value and the remedy."""

import re

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays
from numpy.testing import assert_array_equal
from sklearn.exceptions import NotFittedError
from sklearn.linear_model import Ridge

from sklearn_sde import GaussianFieldImputer, SpectralDensityEstimator, fill_gaps

BAD_PARAMETERS = {
    SpectralDensityEstimator: {
        "sigma": [0, np.nan, "best", None],
        "mu": [-1],
        "nu": ["auto"],
        "eta": [np.inf],
        "noise_variance": [-1, "auto"],
        "lines": ["yes"],
        "spacing": [0, [1, 2], "1h"],
        "periodic": [1, [True, False]],
        "center": [None],
        "layout": ["columns"],
        "use_index": ["yes"],
        "solver": ["cg"],
        "method": ["em"],
        "derivative": ["spline"],
        "max_iter": [0, 2.5],
        "tol": [0],
        "random_state": ["seed"],
        "verbose": [-1],
    },
    GaussianFieldImputer: {
        "estimator": [Ridge()],
        "strategy": ["mean"],
        "time": ["when"],
        "by": ["site"],
        "missing_values": [[1, [2]], {}],
        "fill_unobserved": [None],
        "max_gap": [-1, 2.5, "3h"],
        "extrapolate": ["no"],
        "min_value": [np.nan, [1, 2]],
        "max_value": ["high"],
        "power": [2],
        "sample_posterior": [1],
        "add_indicator": [None],
        "n_jobs": [0],
        "random_state": [-1],
    },
}


@pytest.mark.parametrize(
    ("cls", "name", "value"),
    [
        (c, n, v)
        for c, params in BAD_PARAMETERS.items()
        for n, values in params.items()
        for v in values
    ],
)
def test_invalid_parameter(cls, name, value, gappy):
    with pytest.raises(ValueError, match=f"{name} must be .*{re.escape(f'{name}={value!r}')}"):
        cls(**{name: value}).fit(gappy)


@pytest.mark.parametrize("cls", BAD_PARAMETERS)
@pytest.mark.parametrize(
    ("X", "message"),
    [
        ([1, 2, -np.inf], r"infinity.*-inf at \[2\].*NaN"),
        ([np.nan] * 5, "no observed values"),
        ([], "0 sample"),
        (3.0, "pass a series"),
        ([1e-200, 2e-200, 4e-200], "Rescale"),
        (pd.DataFrame({"a": [1, 2, 3], "b": [1, "n/a", 3]}), "Column 'b'.*'n/a' at row 1"),
        (pd.DataFrame({"when": pd.date_range("2020", periods=3)}), "Column 'when'.*index"),
        (np.broadcast_to(np.int8(0), (10**6, 10**6)), "the limit is 200,000,000"),
        (np.zeros([2] * 7), "7 axes; the limit is 6"),
    ],
)
def test_invalid_data(cls, X, message):
    with pytest.raises(ValueError, match=message):
        cls().fit(X)


@pytest.mark.parametrize(
    ("errors", "message"),
    [(-1, "errors holds -1"), (np.nan, "errors holds nan"), ([1, 2], "shape")],
)
def test_invalid_error_bars(errors, message, gappy):
    with pytest.raises(ValueError, match=message):
        SpectralDensityEstimator().fit(gappy, errors=errors)


def test_parameters_that_do_not_suit_the_data(gappy, rng):
    cube = rng.normal(size=(6, 5, 4))
    for call, message in [
        (lambda: fill_gaps(gappy, power="log"), "positive values.*power='auto'"),
        (lambda: fill_gaps(gappy, min_value=1, max_value=0), "at most max_value"),
        (lambda: fill_gaps(cube, strategy="univariate"), "'grid' or 'auto'"),
        (lambda: fill_gaps(pd.DataFrame({"b": [1.0, "?", None]})), "Column 'b'"),
        (lambda: fill_gaps(pd.DataFrame({"b": ["x", "y"]})), "no numeric column"),
        (lambda: GaussianFieldImputer(add_indicator=True).fit(cube), "add_indicator=False"),
        (lambda: SpectralDensityEstimator().fit(cube).predict(cube[..., :3]), "Only axis 0"),
        (
            lambda: SpectralDensityEstimator().fit(gappy).sample(gappy, 10**9),
            "n_samples.*10,000,000 ",
        ),
        (lambda: SpectralDensityEstimator(layout="rows").fit(gappy), "layout='grid'"),
        (lambda: SpectralDensityEstimator(solver="dense").fit(np.arange(20000)), "'iterative'"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


@pytest.mark.parametrize("cls", BAD_PARAMETERS)
def test_a_failed_fit_leaves_the_estimator_unfitted(cls, gappy):
    estimator = cls().fit(gappy)
    with pytest.raises(ValueError, match="no observed values"):
        estimator.fit(np.full((10, 2), np.nan))
    with pytest.raises(NotFittedError):
        estimator.score(gappy)


@pytest.mark.filterwarnings("ignore:.*too few for a spectrum")
@pytest.mark.parametrize("solver", ["dense", "iterative"])
@given(
    X=arrays(
        float,
        array_shapes(max_dims=3, max_side=9),
        elements=st.sampled_from([np.nan, 0.0, 1.0, -2.5, 1e6]),
    ),
    periodic=st.booleans(),
)
def test_any_small_array_gets_a_finite_fill(solver, X, periodic):
    X.flat[0] = 1.0
    estimator = SpectralDensityEstimator(solver=solver, periodic=periodic)
    imputer = GaussianFieldImputer(estimator, strategy="grid").fit(X)
    filled, std = imputer.impute(X, return_std=True)
    assert np.isfinite([filled, std]).all()
    assert np.isfinite(imputer.score(X))
    assert_array_equal(filled[~np.isnan(X)], X[~np.isnan(X)])
