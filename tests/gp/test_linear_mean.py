"""The joint posterior of a linear mean and the process, beside dense algebra, for every solver."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from helpers import autoregression, field_covariance, hide, rms, smooth_field
from numpy.testing import assert_allclose
from scipy import linalg, sparse, stats

from sklearn_sde import GaussianFieldImputer, Response, SpectralDensityEstimator
from sklearn_sde._data.indirect import ResponseOperator
from sklearn_sde._data.record import Record
from sklearn_sde._estimators.base import fitted
from sklearn_sde._gp.mean import linear
from sklearn_sde._gp.mean.linear import FITTED, UNIT_PRIOR, WIDE_PRIOR, MeanTerm
from sklearn_sde._gp.process import GaussianProcess
from sklearn_sde._gp.solvers import dense, indirect, masked, window


def gappy(values, rng):
    hidden = rng.random(values.shape) < 0.2
    hidden[..., 3:8] = True
    return hide(values + rng.normal(0, 0.3, values.shape), hidden)


def exact_model(estimator):
    """Switch off all that a fit adds to the textbook model."""
    model = fitted(estimator).model
    report = replace(model.report, noise_std=0.0)
    return replace(model, center=False, trend=None, degrees_of_freedom=-1, report=report)


def masked_case(X, layout="grid", errors=None):
    estimator = SpectralDensityEstimator(layout=layout, trend=None).fit(X)
    values = X if layout == "rows" else X[None]
    field = field_covariance(estimator, values.shape[1:])
    prior = np.kron(np.eye(len(values)), field + estimator.noise_variance_ * np.eye(len(field)))
    return SimpleNamespace(
        process=GaussianProcess([exact_model(estimator)]),
        values=values,
        errors=errors if errors is None else errors.reshape(values.shape),
        record=None,
        level=np.full(values.size, estimator.mean_),
        prior=prior,
        response=np.eye(values.size),
        noise=0.0,
        where=np.isnan(values),
    )


def series(rng):
    return masked_case(gappy(5 + autoregression(rng, 70, 0.8), rng))


def series_with_errors(rng):
    errors = rng.choice([0, 0.3, 2], 70)
    return masked_case(gappy(5 + autoregression(rng, 70, 0.8), rng), errors=errors)


def field(rng):
    return masked_case(gappy(2 * smooth_field((8, 11), 0), rng))


def stack(rng):
    records = np.array([autoregression(rng, 14, 0.7) for _ in range(10)])
    return masked_case(gappy(records, rng), layout="rows")


def related_columns(rng):
    common = autoregression(rng, 400, 0.6)
    table = np.column_stack([common, 3 * common + autoregression(rng, 400, 0.3)])
    imputer = GaussianFieldImputer(SpectralDensityEstimator(trend=None), power=None).fit(table)
    (group,) = fitted(imputer).model.table.groups
    spectra = [replace(column.spectrum, center=False) for column in group.columns]
    process = GaussianProcess(spectra, group.relation)
    values = hide(table[:40].T, rng.random((2, 40)) < 0.3)
    column, row = np.divmod(np.arange(80), 40)
    scales = np.array([model.scale for model in spectra])[column]
    by_lag = process.covariance.lag_table(40)
    prior = by_lag[39 + row[:, None] - row, column[:, None], column] * np.outer(scales, scales)
    level = np.array([model.mean for model in spectra])[column]
    return SimpleNamespace(
        process=process,
        values=values,
        errors=None,
        record=None,
        level=level,
        prior=prior,
        response=np.eye(80),
        noise=0.0,
        where=np.isnan(values),
    )


def response_case(response, truth, rng):
    X = response.matrix @ truth.ravel() + rng.normal(0, 0.2, response.matrix.shape[0])
    estimator = SpectralDensityEstimator(response=response, trend=None, noise_variance=0.04).fit(X)
    model = exact_model(estimator)
    matrix = sparse.csr_array(response.matrix)
    operator = ResponseOperator(matrix, truth.shape, model.geometry.gain)
    return SimpleNamespace(
        process=GaussianProcess([model]),
        values=X[None],
        errors=None,
        record=Record(X[None], response=operator),
        level=np.full(truth.size, estimator.mean_),
        prior=field_covariance(estimator, truth.shape),
        response=matrix.toarray(),
        noise=0.04,
        where=np.ones((1, *truth.shape), bool),
    )


def block_means(rng):
    return response_case(Response.average(60, 2), 3 + autoregression(rng, 60, 0.9), rng)


def stations(rng):
    response = Response.points([range(7), range(8)], rng.uniform(0, 6, (45, 2)))
    return response_case(response, smooth_field((7, 8), 1), rng)


def draw_terms(case, rng):
    """Give each column one term of each kind, of about the size of the data."""
    n_columns = len(case.process.spectra)
    shape = len(case.where) // n_columns, *case.where.shape[1:]
    return tuple(
        MeanTerm(column, size * (1 + rng.normal(size=(count, *shape))), precision)
        for column in range(n_columns)
        for count, size, precision in [(2, 0.5, UNIT_PRIOR), (1, 0.2, WIDE_PRIOR), (2, 0.3, FITTED)]
    )


def textbook_posterior(case, terms):
    """Put the estimated weights into the prior covariance, and propagate the fitted ones."""
    n_columns = len(case.process.spectra)
    prior, fitted_errors = case.prior.copy(), np.zeros(case.prior.shape)
    for column, basis, precision in terms:
        for vector in basis:
            for number, in_set in enumerate(vector):  # each set has weights of its own
                flat = np.zeros(case.where.shape)
                flat[number * n_columns + column] = in_set
                if precision == FITTED:
                    fitted_errors += np.outer(flat, flat)
                else:
                    prior += np.outer(flat, flat) / precision

    observed = ~np.isnan(case.values).ravel()
    R = case.response[observed]
    errors = np.zeros(len(R)) if case.errors is None else case.errors.ravel()[observed]
    C = R @ prior @ R.T + np.diag(case.noise + errors**2)
    gain = linalg.solve(C, R @ prior, assume_a="pos").T
    data = case.values.ravel()[observed] - R @ case.level
    remainder = np.eye(len(prior)) - gain @ R
    covariance = remainder @ prior + remainder @ fitted_errors @ remainder.T
    targets = case.where.ravel()
    return SimpleNamespace(
        mean=(case.level + gain @ data)[targets],
        covariance=covariance[np.ix_(targets, targets)],
        log_likelihood=stats.multivariate_normal(np.zeros(len(C)), C).logpdf(data),
    )


@pytest.mark.parametrize(
    ("make_case", "solver", "solver_class"),
    [
        (series, "dense", window.WindowSolver),
        (series_with_errors, "dense", window.WindowSolver),
        (related_columns, "dense", window.WindowSolver),
        (field, "dense", dense.DenseSolver),
        (stack, "dense", window.WindowSolver),
        (block_means, "dense", dense.DenseSolver),
        (series, "iterative", masked.MaskedSolver),
        (series_with_errors, "iterative", masked.MaskedSolver),
        (related_columns, "iterative", masked.MaskedSolver),
        (field, "iterative", masked.MaskedSolver),
        (stack, "iterative", masked.MaskedSolver),
        (block_means, "iterative", indirect.BandedSolver),
        (stations, "iterative", indirect.ScatteredSolver),
    ],
)
def test_mean_variance_and_draws_are_those_of_dense_algebra(
    make_case, solver, solver_class, rng, monkeypatch
):
    case = make_case(rng)
    terms = draw_terms(case, rng)
    expected = textbook_posterior(case, terms)
    expected_std = np.sqrt(expected.covariance.diagonal())

    batches = []
    solve = solver_class.solve
    monkeypatch.setattr(
        solver_class,
        "solve",
        lambda self, rhs, tol: batches.append(len(rhs)) or solve(self, rhs, tol),
    )
    posterior = case.process.condition(case.values, case.errors, case.record, solver, terms=terms)
    where, noise = case.where, case.record is None
    is_exact = solver == "dense"

    mean = posterior.mean(where, noise=noise)[where]
    assert np.abs((mean - expected.mean) / expected_std).max() < (1e-6 if is_exact else 0.02)
    std = posterior.std(where, noise=noise)[where]
    assert rms(std / expected_std - 1) < (1e-6 if is_exact else 0.06)  # draws aim at 4%
    assert posterior.log_likelihood() == pytest.approx(
        expected.log_likelihood, abs=1e-6 if is_exact else 0.3
    )

    n = 4000
    scores = (posterior.sample(where, n, 0, noise=noise)[:, where] - expected.mean) / expected_std
    correlation = expected.covariance / np.outer(expected_std, expected_std)
    assert np.abs(scores.mean(axis=0)).max() < 4.5 / np.sqrt(n)
    assert np.abs(scores.T @ scores / n - correlation).max() < 6 / np.sqrt(n)
    assert set(batches) == {3 * len(case.process.spectra), 5 * len(case.process.spectra)}


@pytest.mark.parametrize("solver", ["dense", "iterative"])
def test_rows_at_uneven_times_take_a_mean_too(solver, rng):
    """Under a wide prior, adding a multiple of the basis to the data adds it to the fill."""
    times = np.sort(rng.uniform(0, 150, 150))
    values = gappy(np.sin(times / 4), rng)
    model = exact_model(SpectralDensityEstimator(trend=None).fit(values, times=times))
    basis, gaps = rng.normal(size=(1, 1, 150)), np.isnan(values)[None]

    def fill(weight):
        record = Record(values + weight * basis[0, 0]).at(times)
        terms = (MeanTerm(0, basis, WIDE_PRIOR),)
        posterior = GaussianProcess([model]).condition(
            record.values[None], None, record, solver, terms=terms
        )
        return posterior.mean(gaps, noise=True)[gaps]

    assert_allclose(fill(3) - fill(0), 3 * basis[0][gaps], atol=0.01)


def test_snapped_rows_take_a_mean_too(rng):
    times = np.arange(40) + rng.uniform(-0.3, 0.3, 40)
    values = gappy(smooth_field((40, 6), 0).T, rng).T
    model = exact_model(SpectralDensityEstimator(trend=None).fit(values, times=times))
    basis, gaps = rng.normal(size=(1, 1, 40, 6)), np.isnan(values)[None]

    def fill(weight):
        record = Record(values + weight * basis[0, 0]).at(times)
        terms = (MeanTerm(0, basis, WIDE_PRIOR),)
        posterior = GaussianProcess([model]).condition(
            record.values[None], None, record, terms=terms
        )
        return posterior.mean(gaps, noise=True)[gaps]

    assert_allclose(fill(3) - fill(0), 3 * basis[0][gaps], atol=0.01)


def test_more_fitted_weights_than_can_be_solved_for_keep_their_variance(rng, monkeypatch):
    case = series(rng)
    terms = (MeanTerm(0, 0.2 * rng.normal(size=(200, 1, 70)), FITTED),)
    monkeypatch.setattr(linear, "FITTED_BUDGET_CELLS", 70 * 50)
    std = case.process.condition(case.values, None, terms=terms).std(case.where, noise=True)
    expected = textbook_posterior(case, terms).covariance.diagonal()
    assert np.mean(std[case.where] ** 2 / expected) == pytest.approx(1, abs=0.15)


def test_a_level_that_has_moved_is_estimated_by_generalised_least_squares(rng):
    case = series(rng)
    model = replace(case.process.spectra[0], center=True)
    posterior = GaussianProcess([model]).condition(case.values + 1000, None)
    free_level = MeanTerm(0, np.full((1, 1, 70), 30.0), WIDE_PRIOR)
    expected = textbook_posterior(case, (free_level,))
    assert_allclose(posterior.mean(noise=True)[case.where], expected.mean + 1000, atol=0.01)
    std = posterior.std(case.where, noise=True)[case.where]
    assert_allclose(std**2, expected.covariance.diagonal(), rtol=0.01)
