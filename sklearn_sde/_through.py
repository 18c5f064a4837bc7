"""The procedure of the estimators that have a response: data in, fields out."""

from collections.abc import Callable
from dataclasses import replace
from math import prod
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from . import _validation as check
from ._base import fitted
from ._fit.learn import Learner, warn_unsolved
from ._fit.measured import FieldGiven, Readings
from ._io.adapter import Options, Schema
from ._io.reading import Reading, adapt
from ._io.suspects import warn_of_marker
from ._numerics.operators import for_solvers
from ._parameters import check_response
from ._runtime import single_threaded_blas, warn

BY_POSITION = Options(time=None)
KEPT = 1e-3  # of the data's spread, by which a field may miss data that have no noise


def read(estimator: Any, X: ArrayLike, errors: Any, times: Any) -> tuple[Readings, Reading]:
    """Match the values of X, by position, with the rows of the estimator's response."""
    check_response(estimator)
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
    values = record.values.reshape(-1, n_rows)
    count = np.sum(~np.isnan(values), axis=1).max()
    if estimator.solver == "dense" and count > check.MAX_DENSE:
        raise ValueError(
            f"solver='dense' takes about {check.MAX_DENSE:,} observed values at most, but X has "
            f"{count:,}. Give the estimator solver='iterative' instead."
        )
    bars = None if record.errors is None else record.errors.reshape(values.shape)
    return Readings(for_solvers(response.matrix), response.shape, values, bars), reading


def read_training(
    estimator: Any, learner: Learner, X: ArrayLike, errors: Any, times: Any
) -> tuple[Learner, Readings, Schema]:
    """Return the learner with the response's spacing, the data, and the field's layout."""
    for stale in ("_fitted", "feature_names_in_"):
        vars(estimator).pop(stale, None)
    readings, reading = read(estimator, X, errors, times)
    count = readings.n_observed
    if not readings.norms[~np.isnan(readings.values).all(axis=0)].any():
        raise ValueError(
            f"The response is 0 in the rows of all {count} observed values of X. Pass data in "
            "rows that see the field."
        )
    warn_of_marker(reading.values, "X", by_imputer=False)
    estimator.n_features_in_ = reading.row_shape[0] if reading.row_shape else 1
    if learner.spacing is None:
        learner = replace(learner, spacing=estimator.response.spacing)
    return learner, readings, Schema(readings.shape[estimator.layout != "rows" :])


def predict(estimator: Any, X: ArrayLike, return_std: bool, errors: Any, times: Any) -> Any:
    def moments(field: FieldGiven, readings: Readings) -> np.ndarray:
        mean = field.mean()
        if not fitted(estimator).model.noise_variance and field.converged:
            _warn_if_missed(mean, readings)
        return np.array([mean, field.std()] if return_std else [mean])

    mean, *std = _fields(estimator, X, errors, times, moments)
    return (mean, std[0]) if return_std else mean


def sample(estimator: Any, X: ArrayLike, n: int, seed: int, errors: Any, times: Any) -> np.ndarray:
    return _fields(estimator, X, errors, times, lambda field, _: field.draw(n, seed))


def score(estimator: Any, X: ArrayLike, errors: Any, times: Any) -> float:
    fitted(estimator)
    readings = read(estimator, X, errors, times)[0]
    count = readings.n_observed
    return _given(estimator, readings, lambda field, _: field.log_likelihood()) / count


def _fields(
    estimator: Any, X: ArrayLike, errors: Any, times: Any, compute: Callable[..., Any]
) -> Any:
    """Compute some fields for each record, and give them the response's shape and X's dtype."""
    fitted(estimator)
    readings, reading = read(estimator, X, errors, times)
    fields, records = _given(estimator, readings, compute), (-1,) * (estimator.layout == "rows")
    return fields.reshape(len(fields), *records, *readings.shape).astype(reading.dtype)


@single_threaded_blas()
def _given(estimator: Any, readings: Readings, compute: Callable[..., Any]) -> Any:
    model = fitted(estimator).model
    if readings.window[1:] != model.geometry.window[1:]:
        raise ValueError(
            f"The response has shape {readings.shape}, but the spectrum was fitted to a field of "
            f"shape {model.geometry.window}. Only axis 0 may differ; fit again."
        )
    field = FieldGiven(model, readings, estimator.solver)
    result = compute(field, readings)
    warn_unsolved(field.converged, nested=False)
    return result


def _warn_if_missed(fields: np.ndarray, readings: Readings) -> None:
    """Say so if data without noise contradict each other."""
    missed = np.abs((readings.matrix @ fields.reshape(len(fields), -1).T).T - readings.values)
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
