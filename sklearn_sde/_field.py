"""The noise-free field given data, for the estimators whose model is one spectrum."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from . import _parameters as parameters
from . import _through as through
from . import _validation as check
from ._base import fitted, read_new
from ._fit.learn import warn_unsolved
from ._gp.record import Record, count_observed
from ._impute.outliers import Outliers
from ._io.adapter import Options, Schema
from ._io.reading import Reading
from ._runtime import single_threaded_blas


def options(estimator: Any, schema: Schema | None = None) -> Options:
    return Options(
        use_index=parameters.reads_index(estimator),
        schema=schema,
        holds_records=estimator.layout == "rows",
        wraps=parameters.wraps_in_time(estimator),
        cell=parameters.cell_in_time(estimator),
    )


def read(
    estimator: Any, X: ArrayLike, errors: ArrayLike | None, times: ArrayLike | None
) -> Reading:
    return read_new(estimator, X, errors, times, options(estimator, fitted(estimator).schema))


def record(estimator: Any, reading: Reading) -> Record:
    """Return the record of a reading, without its spikes if they are to be ignored."""
    (whole,), stacked = reading.records, estimator.layout == "rows"
    if getattr(estimator, "outliers", None) is None or whole.values.ndim <= stacked:
        return whole
    return whole.without(Outliers.learn(whole.values, stacked).find(whole.values))


def on_grid(estimator: Any, reading: Reading, return_std: bool) -> list[np.ndarray]:
    """Return the field on the reading's grid, and its std if asked."""

    def moments(posterior: Any) -> list[np.ndarray]:
        mean = posterior.mean(field=True)
        everywhere = np.ones(mean.shape, bool)
        return [mean, posterior.std(everywhere, field=True)] if return_std else [mean]

    data = record(estimator, reading)
    return [array.reshape(data.values.shape) for array in _given(estimator, data, moments)]


def predict(
    estimator: Any,
    X: ArrayLike,
    return_std: bool,
    errors: ArrayLike | None,
    times: ArrayLike | None,
) -> Any:
    if estimator.response is not None:
        return through.predict(estimator, X, return_std, errors, times)
    reading = read(estimator, X, errors, times)
    mean, *std = (reading.restore([grid]) for grid in on_grid(estimator, reading, return_std))
    return (mean, std[0]) if return_std else mean


def score(estimator: Any, X: ArrayLike, errors: ArrayLike | None, times: ArrayLike | None) -> float:
    if estimator.response is not None:
        return through.score(estimator, X, errors, times)
    data = record(estimator, read(estimator, X, errors, times))
    n_observed = count_observed(data)
    return _given(estimator, data, lambda posterior: posterior.log_likelihood()) / n_observed


def sample(
    estimator: Any,
    X: ArrayLike,
    n: int,
    random_state: check.Seed,
    errors: ArrayLike | None,
    times: ArrayLike | None,
) -> np.ndarray:
    check.check_count("n_samples", n, 1)
    if estimator.response is not None:
        return through.sample(estimator, X, n, check.draw_seed(random_state), errors, times)
    reading, seed = read(estimator, X, errors, times), check.draw_seed(random_state)
    data = record(estimator, reading)
    draws = _given(estimator, data, lambda posterior: posterior.draw(n, seed, field=True))
    return reading.restore([draws.reshape(n, *data.values.shape)], lead=1)


@single_threaded_blas()
def _given(estimator: Any, data: Record, compute: Callable[[Any], Any]) -> Any:
    """Compute something of the posterior given a record, and warn if that was inexact."""
    state = fitted(estimator)
    values, errors = state.model.geometry.stack(data, estimator.solver)
    posterior = state.prior.for_rows(data).condition(values, errors, estimator.solver)
    result = compute(posterior)
    warn_unsolved(posterior.converged, nested=False)
    return result
