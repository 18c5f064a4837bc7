"""The procedure of the estimators whose model is one spectrum: data in, noise-free fields out."""

from collections.abc import Callable
from dataclasses import replace
from math import prod
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._data.observations import Rows, typical_gain
from .._data.record import Record, count_observed
from .._io.adapter import Options, Schema
from .._io.data_warnings import warn_of_marker
from .._io.reading import Reading, adapt
from .._preprocessing.outliers import Outliers
from .._spectrum.learn import Learner, warn_unsolved
from .._utils import validation as check
from .._utils.operators import for_solvers
from .._utils.runtime import single_threaded_blas, warn
from . import parameters
from .base import fitted, read_new

BY_POSITION = Options(time=None)
KEPT = 1e-3  # of the data's spread, by which a field may miss data that have no noise


def options(estimator: Any, schema: Schema | None = None) -> Options:
    return Options(
        use_index=parameters.reads_index(estimator),
        schema=schema,
        holds_records=estimator.layout == "rows",
        periodic=estimator.periodic,
        spacing=estimator.spacing,
    )


def read_training(
    estimator: Any, free: Any, X: ArrayLike, errors: Any, times: Any
) -> tuple[Learner, Record, Schema]:
    """Return the fit that the parameters of `free` describe, its data, and their layout."""
    parameters.check_estimator(free)
    learner = parameters.learner_of(free)
    if estimator.response is None:
        reading = estimator._read_training(X, errors, times, options(estimator))
        record, schema = _without_spikes(estimator, reading), reading.schema()
        learner = replace(learner, **reading.source.geometry())
    else:
        for stale in ("_fitted", "feature_names_in_"):
            vars(estimator).pop(stale, None)
        record, reading = read_response(estimator, X, errors, times)
        count, rows = count_observed(record), record.response
        if rows and not rows.norms[~np.isnan(record.values).all(axis=0)].any():
            raise ValueError(
                f"The response is 0 in the rows of all {count} observed values of X. Pass data in "
                "rows that see the field."
            )
        estimator.n_features_in_ = reading.row_shape[0] if reading.row_shape else 1
        if learner.spacing is None:
            learner = replace(learner, spacing=estimator.response.spacing)
        schema = Schema(estimator.response.shape[estimator.layout != "rows" :])
    warn_of_marker(reading.values, "X", by_imputer=False)
    return learner, record, schema


def read(estimator: Any, X: ArrayLike, errors: Any, times: Any) -> tuple[Record, Reading]:
    """Return new data for a fitted estimator."""
    state = fitted(estimator)
    if estimator.response is None:
        reading = read_new(estimator, adapt(X, options(estimator, state.schema)), errors, times)
        return _without_spikes(estimator, reading), reading
    record, reading = read_response(estimator, X, errors, times)
    if record.response and record.response.window[1:] != state.model.geometry.window[1:]:
        raise ValueError(
            f"The response has shape {estimator.response.shape}, but the spectrum was fitted to a "
            f"field of shape {state.model.geometry.window}. Only axis 0 may differ; fit again."
        )
    return record, reading


def read_response(estimator: Any, X: ArrayLike, errors: Any, times: Any) -> tuple[Record, Reading]:
    """Match the values of X, by position, with the rows of the estimator's response."""
    parameters.check_response(estimator)
    if times is not None:
        raise ValueError(
            "times must be None with a response, whose rows already say where the data are. For "
            "samples at these times, use Response.points, or set response=None."
        )
    response, reading = estimator.response, Reading(adapt(X, BY_POSITION), errors)
    (record,), n_rows = reading.records, response.matrix.shape[0]
    is_stack, shape = estimator.layout == "rows", reading.values.shape
    own = [n for n in shape[is_stack:] if n > 1]
    natural = own if response.data_shape is None else [n for n in response.data_shape if n > 1]
    if prod(own) != n_rows or (len(own) > 1 and own != natural):
        shapes = " or ".join(map(str, dict.fromkeys([(n_rows,), response.data_shape or (n_rows,)])))
        raise ValueError(
            f"X has shape {shape}, but the response has {n_rows} rows, so "
            f"{'each X[i]' if is_stack else 'X'} must have shape {shapes}. Set a value to NaN to "
            "leave it out. With layout='rows', each X[i] is the data of another field, and "
            "cross-validation can split those."
        )
    matrix = for_solvers(response.matrix)
    rows = Rows(matrix, response.shape, typical_gain(matrix))
    arrays: Any = {name: array.reshape(-1, n_rows) for name, array in record.arrays.items()}
    return Record(**arrays, response=rows), reading


def on_grid(estimator: Any, record: Record, return_std: bool) -> np.ndarray:
    """Return the field on the record's grid, and its std if asked."""

    def moments(posterior: Any) -> np.ndarray:
        mean = posterior.mean(field=True)
        if record.response and not fitted(estimator).model.noise_variance and posterior.converged:
            _warn_if_missed(mean, record)
        everywhere = np.ones(mean.shape, bool)
        return np.array([mean, posterior.std(everywhere, field=True)] if return_std else [mean])

    return _fields(estimator, record, moments)


def predict(estimator: Any, X: ArrayLike, return_std: bool, errors: Any, times: Any) -> Any:
    record, reading = read(estimator, X, errors, times)
    mean, *std = (_like(reading, record, grid) for grid in on_grid(estimator, record, return_std))
    return (mean, std[0]) if return_std else mean


def score(estimator: Any, X: ArrayLike, errors: Any, times: Any) -> float:
    record = read(estimator, X, errors, times)[0]
    n_observed, record = count_observed(record), record.without_empty()
    return _given(estimator, record, lambda posterior: posterior.log_likelihood()) / n_observed


def sample(
    estimator: Any, X: ArrayLike, n: int, random_state: check.Seed, errors: Any, times: Any
) -> np.ndarray:
    check.check_count("n_samples", n, 1)
    (record, reading), seed = read(estimator, X, errors, times), check.draw_seed(random_state)
    cells = prod(estimator.response.shape) if record.response else record.values.size
    check.check_result("n_samples", n, cells)
    draws = _fields(estimator, record, lambda posterior: posterior.draw(n, seed, field=True))
    return _like(reading, record, draws, lead=1)


def _without_spikes(estimator: Any, reading: Reading) -> Record:
    (whole,), stacked = reading.records, estimator.layout == "rows"
    if getattr(estimator, "outliers", None) is None or whole.values.ndim <= stacked:
        return whole
    return whole.without(Outliers.learn(whole, stacked).find(whole))


def _fields(estimator: Any, record: Record, compute: Callable[[Any], np.ndarray]) -> np.ndarray:
    """Compute some fields, and give each the shape of the record or of its response."""
    fields, shape = _given(estimator, record, compute), record.values.shape
    if record.response:
        shape = shape[: estimator.layout == "rows"] + record.response.shape
    return fields.reshape(len(fields), *shape)


def _like(reading: Reading, record: Record, grid: np.ndarray, lead: int = 0) -> np.ndarray:
    return grid.astype(reading.dtype) if record.response else reading.restore([grid], lead=lead)


@single_threaded_blas()
def _given(estimator: Any, record: Record, compute: Callable[[Any], Any]) -> Any:
    """Compute something of the posterior given a record, and warn if that was inexact."""
    state = fitted(estimator)
    values, errors = state.model.geometry.stack(record, estimator.solver)
    posterior = state.process.condition(values, errors, record, estimator.solver)
    result = compute(posterior)
    warn_unsolved(posterior.converged, nested=False)
    return result


def _warn_if_missed(fields: np.ndarray, readings: Record) -> None:
    """Say so if data without noise contradict each other."""
    assert readings.response is not None
    missed = np.abs(
        (readings.response.matrix @ fields.reshape(len(fields), -1).T).T - readings.values
    )
    missed = np.nan_to_num(missed if readings.errors is None else missed * (readings.errors == 0))
    if not missed.any():
        return
    rounding = 1e-9 * np.nanmax(np.abs(readings.values))
    if missed.max() > KEPT * np.nanstd(readings.values) + rounding:
        warn(
            f"With noise_variance=0 the field should reproduce X, but it misses value "
            f"{missed.argmax() % missed.shape[1]} by {missed.max():.3g}, since the rows of the "
            "response repeat each other and the data differ. Set noise_variance=None to learn "
            "the noise."
        )
