"""scikit-learn's contract, pipelines and searches."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
import sklearn
from helpers import autoregression, blocks, hide, textbook
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.compose import make_column_transformer
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import Ridge
from sklearn.model_selection import GridSearchCV, KFold, TimeSeriesSplit
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import parametrize_with_checks

from sklearn_sde import GaussianFieldImputer, SpectralDensityEstimator, fill_gaps


def expected_failures(estimator):
    layout = getattr(estimator, "layout", None)
    failures = {} if layout == "rows" else {"check_fit1d": "A 1-D array is a time series."}
    if layout == "grid":
        reason = "Rows are times, so each prediction depends on its neighbours."
        failures["check_methods_sample_order_invariance"] = reason
        failures["check_methods_subset_invariance"] = reason
    return failures


@parametrize_with_checks(
    [SpectralDensityEstimator(), SpectralDensityEstimator(layout="rows"), GaussianFieldImputer()],
    expected_failed_checks=expected_failures,
)
@pytest.mark.filterwarnings("ignore:.*too few for a spectrum")
def test_scikit_learn_contract(estimator, check):
    check(estimator)


@pytest.fixture
def resonance(rng):
    values = hide(autoregression(rng, 900, 1.6, -0.95), blocks(rng, 900, 10))
    return pd.Series(values, pd.date_range("2024", periods=900, freq="h"))


@pytest.mark.parametrize("cv", [None, TimeSeriesSplit(3), KFold(3, shuffle=True, random_state=0)])
@pytest.mark.parametrize("wrapped", [False, True])
def test_a_prior_too_stiff_for_a_resonance_loses(resonance, cv, wrapped):
    estimator = GaussianFieldImputer() if wrapped else SpectralDensityEstimator()
    prefix = "estimator__" * wrapped
    grid = [{f"{prefix}sigma": [scale], f"{prefix}mu": [scale]} for scale in (1e-3, 2.0)]
    estimator.set_params(**{f"{prefix}baseline": None})  # which would take the resonance
    search = GridSearchCV(estimator, grid, cv=cv, error_score="raise").fit(resonance.to_frame())
    stiff, default = search.cv_results_["mean_test_score"]
    assert default > stiff + 0.1


@pytest.mark.filterwarnings("ignore:.*did not converge in max_iter")
@pytest.mark.parametrize("solver", ["dense", "iterative"])
def test_extreme_hyperpriors_give_finite_scores(gappy, solver):
    grid = {name: [1e-3, 1e3] for name in ("sigma", "mu", "nu", "eta")}
    search = GridSearchCV(
        SpectralDensityEstimator(solver=solver, max_iter=20), grid, cv=2, error_score="raise"
    )
    assert np.isfinite(search.fit(gappy).cv_results_["mean_test_score"]).all()


def test_search_reaches_the_estimator_in_a_pipeline(gappy, wave):
    pipeline = make_pipeline(GaussianFieldImputer(), Ridge(1e-3))
    grid = {"gaussianfieldimputer__estimator__sigma": [1.0, 3.0]}
    search = GridSearchCV(pipeline, grid, cv=3, error_score="raise").fit(gappy[:, None], wave)
    assert search.best_score_ > 0.8
    assert search.best_estimator_[0].estimators_[0].sigma_ in (1, 3)
    assert pipeline[0].estimator is None


@pytest.mark.parametrize(("library", "frame"), [("pandas", pd.DataFrame), ("polars", pl.DataFrame)])
def test_set_output_and_indicator_in_a_column_transformer(library, frame, gappy, rng):
    X = frame({"a": gappy, "b": rng.normal(size=200), "other": np.arange(200)})
    imputer = GaussianFieldImputer(add_indicator=True)
    both = make_column_transformer(
        (imputer, ["a", "b"]), remainder="passthrough", verbose_feature_names_out=False
    )
    result = both.set_output(transform=library).fit_transform(X)
    assert isinstance(result, frame)
    assert list(result.columns) == ["a", "b", "missingindicator_a", "other"]
    assert_allclose(result["a"], GaussianFieldImputer().fit_transform(gappy))
    assert_array_equal(result["missingindicator_a"], np.isnan(gappy))


@pytest.mark.skipif(sklearn.__version__.startswith("1.6"), reason="1.6 drops it")
def test_set_output_keeps_the_index_of_a_series(gappy, hours):
    result = (
        GaussianFieldImputer().set_output(transform="pandas").fit_transform(pd.Series(gappy, hours))
    )
    assert result.index.equals(hours)


def test_a_frozen_estimator_is_not_fitted_again(y, gappy):
    estimator = SpectralDensityEstimator().fit(y)
    imputer = clone(GaussianFieldImputer(FrozenEstimator(estimator), strategy="univariate"))
    short = gappy[90:150]
    filled = imputer.fit_transform(np.column_stack([short, short]))
    assert_array_equal(imputer.estimators_[1].psd_, estimator.psd_)
    assert_allclose(filled[10:50, 1], textbook(estimator, short).mean[10:50], atol=1e-6)


def test_errors_reach_fit_and_transform_through_metadata_routing(gappy, wave, rng):
    X, errors = gappy[:, None], rng.choice([0.01, 1.0], (200, 1))
    expected = GaussianFieldImputer().fit(X, errors=errors).transform(X, errors=errors)
    assert np.abs(expected - GaussianFieldImputer().fit_transform(X)).max() > 1e-3
    assert_array_equal(GaussianFieldImputer().fit_transform(X, errors=errors), expected)
    with sklearn.config_context(enable_metadata_routing=True):
        imputer = GaussianFieldImputer().set_fit_request(errors=True)
        pipeline = make_pipeline(imputer.set_transform_request(errors=True), Ridge())
        predicted = pipeline.fit(X, wave, errors=errors).predict(X, errors=errors)
        assert_allclose(predicted, Ridge().fit(expected, wave).predict(expected))
        estimator = SpectralDensityEstimator().set_fit_request(errors=True)
        search = GridSearchCV(estimator.set_score_request(errors=True), {"sigma": [2]}, cv=2)
        assert np.isfinite(search.fit(X, errors=errors).best_score_)


def test_nested_parameters_keep_the_seed_and_the_callers_estimator(gappy):
    imputer = GaussianFieldImputer(random_state=5).set_params(estimator__sigma=1)
    assert imputer.estimator.random_state == 5
    estimator = SpectralDensityEstimator()
    fill_gaps(gappy, estimator=estimator, estimator__sigma=0.5)
    assert estimator.sigma == 2
