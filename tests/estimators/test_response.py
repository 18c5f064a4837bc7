"""Responses against SciPy, and the estimators through them against textbook algebra."""

import pickle

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from helpers import autoregression, field_covariance, rms, smooth_field
from numpy.testing import assert_allclose, assert_array_equal
from scipy import interpolate, ndimage, sparse, stats
from scipy.sparse.linalg import LinearOperator, aslinearoperator
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV

from sklearn_sde import (
    FillDisplay,
    GaussianFieldImputer,
    LinearSDE,
    Response,
    SpectralDensityEstimator,
    SpectrumDisplay,
)
from sklearn_sde._estimators.base import fitted
from sklearn_sde._utils import operators

MONTHS = pd.date_range("2020", periods=48, freq="MS").days_in_month
WEEKLY = Response.average(700, 7)


def fit(response, X, errors=None, **params):
    return SpectralDensityEstimator(response=response, **params).fit(X, errors=errors)


@pytest.fixture
def daily(rng):
    return 10 + autoregression(rng, 700, 1.6, -0.63) / 10


@pytest.fixture
def weekly(daily, rng):
    return WEEKLY.matrix @ daily + rng.normal(0, 0.2, 100)


def test_average_takes_ragged_and_listed_blocks(rng):
    field = rng.normal(size=(7, 9))
    response = Response.average((7, 9), (3, [2, 7]))
    expected = [[part.mean() for part in np.hsplit(rows, [2])] for rows in np.split(field, [3, 6])]
    assert_allclose((response.matrix @ field.ravel()).reshape(response.data_shape), expected)


@pytest.mark.parametrize("limit", [0, operators.MAX_ENTRIES], ids=["by FFT", "sparse"])
@pytest.mark.parametrize(("shape", "size"), [((9,), (4,)), ((6, 7), (3, 2)), ((3, 5), (5, 1))])
def test_blur_is_scipys_convolution(shape, size, limit, rng, monkeypatch):
    monkeypatch.setattr(operators, "MAX_ENTRIES", limit)
    field, kernel = rng.normal(size=shape), rng.normal(size=size)
    stored = pickle.dumps(Response.blur(shape, kernel))
    assert b"sklearn_sde._" not in stored
    response = pickle.loads(stored)
    expected = ndimage.convolve(field, kernel, mode="nearest")
    assert_allclose(response.matrix @ field.ravel(), expected.ravel(), atol=1e-12)


def test_points_interpolate_as_scipy_does(rng):
    axes, field = [np.linspace(60, 50, 6), np.array([0, 1, 2.5, 4])], rng.normal(size=(6, 4))
    where = np.vstack([rng.uniform([50, 0], [60, 4], (30, 2)), [50, 4], [60, 0]])
    response = Response.points(axes, where)
    assert_allclose(response.matrix @ field.ravel(), interpolate.interpn(axes, field, where))
    assert_allclose(response.spacing, [2, 4 / 3])
    days = pd.date_range("2024", periods=5)
    dated = Response.points([days], days[:2] + pd.Timedelta("6h"))
    assert_allclose(dated.matrix @ np.arange(5), [0.25, 1.25])
    assert dated.spacing == (86400,)


def test_points_take_dates_of_any_kind():
    days = pd.date_range("2024", periods=5, tz="UTC")
    there = (days[:2] + pd.Timedelta("6h")).tz_convert("Asia/Tokyo")
    months = np.arange("2024-01", "2024-06", dtype="M8[M]")
    for axis, where in [
        (days, there),
        (list(days.date), list(there.tz_convert(None))),
        (months, pd.to_datetime(["2024-01-08 18:00", "2024-02-08 06:00"])),
        (np.arange(0, 20, 4).astype("m8[ns]"), np.array([1, 5], "m8[ns]")),
    ]:
        assert_allclose(Response.points([axis], where).matrix @ np.arange(5), [0.25, 1.25])
    with pytest.raises(ValueError, match="both a time zone"):
        Response.points([days.tz_convert(None)], there)


@pytest.mark.parametrize("kind", ["totals", "blur", "stations", "differences"])
def test_results_follow_from_the_public_attributes(kind, rng):
    response = {
        "totals": Response(120, 5 * Response.average(120, 5).matrix),
        "blur": Response.blur((12, 13), np.outer([1, 2, 1], [1, 2, 1]) / 8),
        "stations": Response.points([range(12), range(13)], rng.uniform(0, 11, (80, 2))),
        "differences": Response(60, np.diff(np.eye(60), axis=0)),
    }[kind]
    R = sparse.csr_array(response.matrix).toarray()
    errors = rng.choice([0, 0.1, 1], len(R))
    X = R @ (5 + smooth_field(response.shape, 0).ravel()) + rng.normal(0, np.hypot(0.1, errors))
    X[::9] = np.nan
    shape = response.data_shape or -1
    estimator = fit(response, X.reshape(shape), errors.reshape(shape), trend=None)

    seen, K = ~np.isnan(X), field_covariance(estimator, response.shape)
    R, level = R[seen], np.full(len(K), estimator.mean_)
    C = R @ K @ R.T + np.diag(estimator.noise_variance_ + errors[seen] ** 2)
    weights = np.linalg.solve(C, R @ K).T
    mean, std = estimator.predict(X, return_std=True, errors=errors)
    assert mean.shape == std.shape == response.shape
    assert_allclose(mean.ravel(), level + weights @ (X[seen] - R @ level), atol=1e-6)
    # The doubt about the noise adds one variance to all cells, if the rows average over some.
    variance = np.diag(K - weights @ R @ K) * fitted(estimator).model.widening ** 2
    detail = 0 if kind == "differences" else np.mean(std.ravel() ** 2 - variance)
    assert 0 <= detail < 2 * estimator.noise_variance_
    assert_allclose(std.ravel() ** 2, variance + detail, rtol=1e-5)
    score = stats.multivariate_normal(R @ level, C).logpdf(X[seen]) / seen.sum()
    assert estimator.score(X, errors=errors) == pytest.approx(score, abs=1e-6)
    draws = estimator.sample(X, 400, random_state=0, errors=errors)
    assert rms((draws - mean) / std) == pytest.approx(1, abs=0.1)
    assert estimator.mean_ == (0 if kind == "differences" else pytest.approx(5, abs=2))


@pytest.mark.parametrize("solver", ["dense", "iterative"])
def test_monthly_totals_are_kept(solver, rng):
    n = sum(MONTHS)
    response = Response(n, Response.average(n, MONTHS).matrix > 0)
    truth = 100 + 20 * np.sin(2 * np.pi * np.arange(n) / 365.25) + autoregression(rng, n, 0.97)
    totals = response.matrix @ truth
    estimator = fit(response, totals, noise_variance=0, solver=solver)
    mean = estimator.predict(totals)
    for field in (mean, *estimator.sample(totals, 2, random_state=0)):
        assert_allclose(response.matrix @ field, totals, rtol=1e-6)
    assert estimator.mean_ == pytest.approx(truth.mean(), abs=0.1)
    assert rms(mean - truth) < 0.75 * rms(np.repeat(totals / MONTHS, MONTHS) - truth)


def test_uneven_months_do_not_hide_a_harmonic_behind_its_aliases(rng):
    lengths = pd.date_range("2005", periods=240, freq="MS").days_in_month
    response, phase = Response.average(sum(lengths), lengths), np.arange(sum(lengths)) / 58.13
    weather = 0.7 * autoregression(rng, len(phase), 0.97)
    X = response.matrix @ (12 * np.cos(phase) + 4 * np.cos(2 * phase + 1) + weather)
    periods = 1 / fit(response, X, noise_variance=0).line_frequencies_
    assert_allclose(periods[:2], [365.25, 365.25 / 2], rtol=0.01)


def test_spectrum_and_noise_are_learned_through_a_blur(rng):
    response = Response.blur(4000, np.array([1, 4, 6, 4, 1]) / 16)
    X = response.matrix @ autoregression(rng, 4000, 0.9) + rng.normal(0, 0.05, 4000)
    estimator = fit(response, X)
    f = estimator.frequencies_
    truth = 2 / np.abs(1 - 0.9 * np.exp(2j * np.pi * f)) ** 2
    # At the top of this band the blur leaves a sixteenth of the power.
    assert rms(np.log(estimator.psd_ / truth)[(f > 0.01) & (f < 0.25)]) < 0.15
    assert estimator.noise_variance_ == pytest.approx(0.05**2, rel=0.15)
    power, std = estimator.band_power(0.1, 0.25)
    assert abs(power - truth[(f > 0.1) & (f < 0.25)].sum() * f[1]) < 3 * std
    assert 0.033 < std / power < 0.066


def test_a_rough_field_does_not_pass_for_noise_alone():
    response, misses = Response.average(120, 6), []
    for seed in range(12):
        field = autoregression(np.random.default_rng(seed), 120, 0.5)
        X = response.matrix @ field
        mean, std = fit(response, X).predict(X, return_std=True)
        misses.append(rms((mean - field) / std))
    assert 0.7 < np.median(misses) < 1.3
    assert max(misses) < 2


def test_a_field_that_drowns_in_known_noise_keeps_a_band():
    response = Response.average(120, 6)
    for rng in map(np.random.default_rng, range(8)):
        field = autoregression(rng, 120, 0.5)
        X = response.matrix @ field + rng.normal(0, 2, 20)
        estimator = SpectralDensityEstimator(response=response, noise_variance=4).fit(X)
        mean, std = estimator.predict(X, return_std=True)
        # Such data only bound the field's variance, so the band errs on the wide side.
        assert 0.3 < rms((mean - field) / std) < 0.7


@pytest.mark.parametrize(("kind", "noise"), [("smooth", 1.5), ("rough", 0.7), ("walk", 0.2)])
def test_noisy_differences_do_about_as_well_as_with_the_true_covariance(kind, noise):
    t = np.arange(300)
    lags, R, errors = np.abs(t[:, None] - t), np.diff(np.eye(300), axis=0), []
    K = {
        "smooth": 64 * (1 + lags / 8) * np.exp(-lags / 8),
        "rough": 0.6**lags,
        "walk": 1 + np.minimum.outer(t, t),
    }[kind]
    weights = np.linalg.solve(R @ K @ R.T + noise**2 * np.eye(299), R @ K)
    for rng in map(np.random.default_rng, range(3)):
        field = np.linalg.cholesky(K) @ rng.normal(size=300)
        X = R @ field + rng.normal(0, noise, 299)
        mean = fit(Response(300, sparse.csr_array(R)), X).predict(X)
        errors.append([np.std(mean - field), np.std(X @ weights - field)])
    assert np.median(np.divide(*np.transpose(errors))) < 1.4


def test_the_spectrum_of_a_map_falls_beyond_its_noisy_block_means(rng):
    field = ndimage.gaussian_filter(rng.normal(size=(36, 36)), 4, mode="wrap")
    field, response = field / field.std(), Response.average((36, 36), 3)
    X = response.matrix @ field.ravel() + rng.normal(0, 1, 144)
    estimator = fit(response, X)
    f = np.hypot(*np.meshgrid(*estimator.frequencies_, indexing="ij"))
    assert estimator.psd_[f > 0.5].max() < 0.3 * estimator.psd_[np.abs(f - 1 / 6) < 0.03].mean()
    assert rms(estimator.predict(X) - field) < 0.65


def test_totals_and_means_give_one_field(weekly):
    means, totals = fit(WEEKLY, weekly), fit(Response(700, 7 * WEEKLY.matrix), 7 * weekly)
    assert_allclose(totals.predict(7 * weekly), means.predict(weekly), rtol=1e-6)
    assert_allclose(totals.total_psd_, means.total_psd_, rtol=1e-4)
    assert_allclose(totals.band_power(0.01, 0.1), means.band_power(0.01, 0.1), rtol=1e-4)
    assert totals.noise_variance_ == pytest.approx(49 * means.noise_variance_, rel=1e-4)


@pytest.mark.parametrize("limit", [0, operators.MAX_ENTRIES], ids=["applied", "written out"])
def test_an_operator_on_vectors_acts_as_its_matrix(weekly, limit, monkeypatch):
    monkeypatch.setattr(operators, "MAX_ENTRIES", limit)
    operator = LinearOperator(
        (100, 700), lambda x: np.convolve(x, [1 / 7] * 7)[6::7], lambda y: np.repeat(y, 7) / 7
    )
    weekly[40] = np.nan
    one, other = (fit(r, weekly, noise_variance=0.04) for r in (WEEKLY, Response(700, operator)))
    assert_allclose(one.predict(weekly, True), other.predict(weekly, True), rtol=1e-4)


def test_new_data_may_have_another_level_response_or_no_values(weekly, daily):
    estimator = fit(WEEKLY, weekly, noise_variance=0.04)
    weekly[40:60] = np.nan
    assert rms(estimator.predict(weekly + 1000) - 1000 - estimator.predict(weekly)) < 0.3
    mean, std = estimator.predict(np.nan * weekly, return_std=True)
    assert_allclose(mean, estimator.mean_)
    # The doubt about a spectrum from 100 values adds to its power.
    assert_allclose(std**2 / (estimator.psd_.sum() * estimator.frequencies_[1]), 1.1, atol=0.05)
    estimator.set_params(response=Response.average(300, 3))
    assert rms(estimator.predict(daily[:300].reshape(-1, 3).mean(axis=1)) - daily[:300]) < 0.2


def test_a_constant_field_comes_back():
    response = Response(sum(MONTHS), Response.average(sum(MONTHS), MONTHS).matrix > 0)
    totals = 0.1 * MONTHS.to_numpy()
    mean, std = fit(response, totals).predict(totals, return_std=True)
    assert_allclose(mean, 0.1)
    assert std.max() < 1e-10


def test_a_search_splits_the_records(rng):
    response = Response.average(120, 4)
    fields = np.array([autoregression(rng, 120, 0.9) for _ in range(6)])
    X = fields.reshape(6, -1, 4).mean(axis=2)
    estimator = SpectralDensityEstimator(response=response, layout="rows", noise_variance=0)
    search = GridSearchCV(estimator, {"noise_variance": [0, 10]}, cv=2, error_score="raise").fit(X)
    assert search.best_params_ == {"noise_variance": 0}
    assert rms(search.predict(X) - fields) < rms(X.repeat(4, axis=1) - fields)
    assert search.best_estimator_.sample(X[:2], 3).shape == (3, 2, 120)


def test_clones_pickles_and_plots(weekly):
    X = pd.Series(weekly, pd.date_range("2020", periods=100, freq="W"), np.float32)
    estimator = fit(WEEKLY, X)
    mean = estimator.predict(X)
    assert mean.dtype == np.float32
    assert_array_equal(clone(estimator).fit(X).predict(X), mean)
    stored = pickle.dumps(estimator)
    assert b"sklearn_sde._" not in stored
    assert b"scipy" not in stored
    assert_array_equal(pickle.loads(stored).predict(X), mean)
    assert "Response((700,), <100 x 700 csr_array>)" in repr(estimator)
    floor = SpectrumDisplay.from_estimator(estimator).noise_density
    assert floor == pytest.approx(2 * 7 * estimator.noise_variance_)
    display = FillDisplay.from_estimator(estimator, X)
    assert_array_equal(display.line_.get_ydata(), mean)
    assert_allclose(display.points_.get_ydata()[3::7], X)
    plt.close("all")


def test_an_equation_is_learned_through_averages(rng):
    # Samples of a first-order equation's solution, whose innovations have variance 1.
    rate, response = 0.05, Response.average(8000, 4)
    X = response.matrix @ autoregression(rng, 8000, np.exp(-rate)) + rng.normal(0, 1, 2000)
    sde = LinearSDE(response=response).fit(X)
    slope = np.sqrt((1 - np.exp(-2 * rate)) / (2 * rate))
    assert list(sde.coef_) == [(0,), (1,)]
    for term, truth in {(0,): rate * slope, (1,): slope}.items():
        assert abs(sde.coef_[term] - truth) < 3 * sde.coef_std_[term] < 0.35 * truth
    assert 0.028 < sde.coef_std_[1,] / slope < 0.056
    assert sde.noise_variance_ == pytest.approx(1, rel=0.3)
    assert sde.predict(X).shape == sde.sample(X)[0].shape == (8000,)
    assert sde.score(X) == pytest.approx(fit(response, X).score(X), abs=0.01)


def test_exact_data_that_contradict_each_other_are_pointed_out(weekly):
    estimator = fit(WEEKLY, weekly, noise_variance=0)
    estimator.set_params(response=Response(700, WEEKLY.matrix[[0, 1, 1]]))
    with pytest.warns(UserWarning, match="noise_variance=None"):
        estimator.predict([10.0, 10, 11])


ONES = np.ones(100)
WRONG = LinearOperator((3, 3), np.cumsum, np.cumsum, dtype=float)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: Response((3, 4), np.ones((5, 11))), r"\(5, 11\).*12 cells"),
        (lambda: Response((3, 0), np.ones((5, 0))), "shape must be"),
        (lambda: Response(2, sparse.csr_array([[1, np.nan]])), "matrix holds nan"),
        (lambda: Response(2, [[0, 0]]), "0 everywhere"),
        (lambda: Response(2, aslinearoperator(np.eye(2) * 1j)), "real numbers"),
        (lambda: Response(3, LinearOperator((3, 3), np.cumsum)), "without rmatvec"),
        (lambda: Response(3, WRONG), "not the transpose"),
        (lambda: Response.average(10, 2.5), "block must be"),
        (lambda: Response.average(10, [4, 5]), "add up to 9"),
        (lambda: Response.average((4, 4), (2, 2, 2)), "one for each axis"),
        (lambda: Response.blur((4, 4), [1, 2, 1]), "kernel must have 2 axes"),
        (lambda: Response.points([range(4)] * 2, np.ones((2, 5))), r"\(n_points, 2\)"),
        (lambda: Response.points([range(4)], [1, 3.5]), "3.5 in row 1"),
        (lambda: Response.points([[0, 2, 1]], [1]), "ascends or descends"),
        (lambda: fit(WEEKLY, np.ones(700)), r"\(700,\).*100 rows"),
        (lambda: fit(Response.blur((4, 6), [[1]]), np.ones((6, 4))), r"\(24,\) or \(4, 6\)"),
        (lambda: fit(WEEKLY, ONES, np.ones(700)), "errors has shape"),
        (lambda: fit(WEEKLY, np.nan * ONES), "no observed values"),
        (lambda: fit(np.eye(100), ONES), r"Response\(shape, matrix\)"),
        (lambda: fit(WEEKLY, ONES, outliers="ignore"), "outliers must be None"),
        (lambda: fit(WEEKLY, ONES, method="joint"), "method must be 'marginal'"),
        (lambda: fit(WEEKLY, ONES).predict(ONES, times=ONES), "times must be None"),
        (lambda: GaussianFieldImputer(fit(WEEKLY, ONES)).fit(ONES), "response=None"),
    ],
)
def test_bad_input(call, words):
    with pytest.raises(ValueError, match=words):
        call()


@pytest.mark.parametrize("count", [8, 14, 20])
def test_the_band_behind_few_values_has_the_size_of_the_errors(count, rng):
    response, scores = Response.average(6 * count, 6), []
    for _ in range(16):
        field = np.cumsum(rng.normal(size=6 * count))
        X = response.matrix @ field
        mean, std = fit(response, X, noise_variance=0).predict(X, return_std=True)
        scores.append((mean - field) / std)
    assert 0.75 < rms(scores) < 1.4
