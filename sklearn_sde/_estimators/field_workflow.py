"""The methods that `SpectralDensityEstimator` and `LinearSDE` share.

Both model the data as one stationary field plus noise, and both return the noise-free field.
Without a response, the data are the cells of that field, and results have the shape of X. With
one, the data are ``response.matrix @ field.ravel()`` plus noise, and results have the shape of
the response's field.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from math import prod
from typing import TYPE_CHECKING, Any, TypeAlias, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from .._data.indirect import ResponseOperator
from .._data.matrices import typical_gain
from .._data.record import Record, count_observed
from .._gp.posterior import Posterior
from .._io.data_warnings import warn_of_marker
from .._io.dispatch import adapt
from .._io.options import Options, Schema
from .._io.reading import ParsedInput
from .._io.time.durations import span_in_rows
from .._preprocessing.outliers.detector import OutlierDetector
from .._spectrum.learn import Learner, warn_if_solver_failed
from .._spectrum.spectrogram import MIN_WINDOW_ROWS, RegularGrid, expected_spectrogram
from .._utils import validation as check
from .._utils.operators import as_solver_matrix
from .._utils.runtime import single_threaded_blas, warn
from . import parameters
from .base import count_features, fitted, parse_new_data, squeeze_shape
from .response import Response

if TYPE_CHECKING:
    from .linear_sde import LinearSDE
    from .spectral_density import SpectralDensityEstimator

FieldEstimator: TypeAlias = "SpectralDensityEstimator | LinearSDE"
Result = TypeVar("Result")

# With noise_variance=0 the field should reproduce the data. A warning is given if it misses a
# value by more than the sum of these two tolerances.
MAX_RELATIVE_MISFIT = 1e-3  # of the data's standard deviation
ROUNDING_TOLERANCE = 1e-9  # of their largest magnitude; allows for rounding in constant data


def prepare_fit(
    estimator: FieldEstimator,
    spectrum_params: SpectralDensityEstimator,
    X: ArrayLike,
    errors: ArrayLike | None,
    times: ArrayLike | None,
) -> tuple[Learner, Record, Schema]:
    """Validate the parameters, parse the training data, and set `n_features_in_`.

    Parameters
    ----------
    estimator : SpectralDensityEstimator or LinearSDE
        The estimator that is being fitted. Any earlier fit is discarded.
    spectrum_params : SpectralDensityEstimator
        Supplies the parameters of the spectrum's fit. It may be `estimator` itself.
    X, errors, times : array-like
        As in `fit`.

    Returns
    -------
    learner : Learner
        Fits a spectrum with those parameters.
    record : Record
        The data to fit.
    schema : Schema
        Their layout, which new data must match.
    """
    parameters.check_estimator(spectrum_params)
    learner = parameters.make_learner(spectrum_params)
    response = estimator.response
    if response is None:
        parsed = estimator._parse_training_data(X, errors, times, _parsing_options(estimator))
        record = _record_without_outliers(estimator, parsed)
        schema = parsed.schema()
        # Take `periodic` and `spacing` as resolved for the axes of this container.
        learner = replace(learner, **parsed.source.geometry())
    else:
        # With a response, X holds measurements and has no feature names. Discard any earlier fit.
        for stale in ("_fitted", "feature_names_in_"):
            estimator.__dict__.pop(stale, None)
        record, parsed = _parse_response_data(estimator, X, errors, times)
        _check_data_depend_on_field(record)
        estimator.n_features_in_ = count_features(parsed.row_shape)
        if learner.spacing is None:
            learner = replace(learner, spacing=response.spacing)
        # The schema holds the shape after axis 0. With layout="rows", that is a whole field.
        schema = Schema(response.shape if estimator.layout == "rows" else response.shape[1:])
    warn_of_marker(parsed.values, "X", by_imputer=False)
    return learner, record, schema


def parse_for_prediction(
    estimator: FieldEstimator, X: ArrayLike, errors: ArrayLike | None, times: ArrayLike | None
) -> tuple[Record, ParsedInput]:
    """Parse new data for a fitted estimator; return the record to condition on, and the input."""
    state = fitted(estimator)
    if estimator.response is None:
        source = adapt(X, _parsing_options(estimator, state.schema))
        parsed = parse_new_data(estimator, source, errors, times)
        return _record_without_outliers(estimator, parsed), parsed

    record, parsed = _parse_response_data(estimator, X, errors, times)
    fitted_shape = state.model.geometry.window  # of the field, without its axes of length 1
    if record.response and record.response.window[1:] != fitted_shape[1:]:
        raise ValueError(
            f"The response has shape {estimator.response.shape}, but the spectrum was fitted to a "
            f"field of shape {fitted_shape}. Only axis 0 may differ; fit again."
        )
    return record, parsed


def posterior_moments(estimator: FieldEstimator, record: Record, return_std: bool) -> np.ndarray:
    """Return the posterior mean of the noise-free field on the record's grid.

    Returns
    -------
    moments : ndarray of shape (1, *field_shape) or (2, *field_shape)
        The mean, followed by the standard deviation if `return_std`.
    """

    def compute_moments(posterior: Posterior) -> np.ndarray:
        mean = posterior.mean(noise=False)
        is_noise_free = not fitted(estimator).model.noise_variance
        if record.response and is_noise_free and posterior.converged:
            _warn_if_data_not_reproduced(mean, record)
        if not return_std:
            return np.array([mean])
        return np.array([mean, posterior.std(_all_cells(estimator, record), noise=False)])

    moments = _evaluate_posterior(estimator, record, compute_moments)
    return moments.reshape(len(moments), *_field_shape(estimator, record))


def predict(
    estimator: FieldEstimator,
    X: ArrayLike,
    return_std: bool,
    errors: ArrayLike | None,
    times: ArrayLike | None,
) -> np.ndarray | tuple[np.ndarray, np.ndarray]:
    """Return the posterior mean of the noise-free field, and its standard deviation if asked."""
    record, parsed = parse_for_prediction(estimator, X, errors, times)
    moments = posterior_moments(estimator, record, return_std)
    mean = _to_output(parsed, record, moments[0])
    if not return_std:
        return mean
    return mean, _to_output(parsed, record, moments[1])


def score(
    estimator: FieldEstimator, X: ArrayLike, errors: ArrayLike | None, times: ArrayLike | None
) -> float:
    """Return the log likelihood of X per observed value."""
    record, _ = parse_for_prediction(estimator, X, errors, times)
    n_observed = count_observed(record)
    log_likelihood = _evaluate_posterior(
        estimator, record.without_empty(), lambda posterior: posterior.log_likelihood()
    )
    return log_likelihood / n_observed


def sample(
    estimator: FieldEstimator,
    X: ArrayLike,
    n_samples: int,
    random_state: check.Seed,
    errors: ArrayLike | None,
    times: ArrayLike | None,
) -> np.ndarray:
    """Return posterior draws of the noise-free field, stacked along a new first axis."""
    check.check_count("n_samples", n_samples, 1)
    record, parsed = parse_for_prediction(estimator, X, errors, times)
    seed = check.draw_seed(random_state)
    n_cells = prod(record.response.shape) if record.response else record.values.size
    check.check_result("n_samples", n_samples, n_cells)
    target_mask = _all_cells(estimator, record)
    draws = _evaluate_posterior(
        estimator,
        record,
        lambda posterior: posterior.sample(target_mask, n_samples, seed, noise=False),
    )
    draws = draws.reshape(len(draws), *_field_shape(estimator, record))
    return _to_output(parsed, record, draws, n_leading_axes=1)


@single_threaded_blas()
def spectrogram(
    estimator: SpectralDensityEstimator, X: ArrayLike, window: Any, times: ArrayLike | None
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the frequencies, the centres and the densities of a series' overlapping windows."""
    state = fitted(estimator)
    geometry = state.model.geometry
    if len(geometry.window) > 1 or geometry.stacked or estimator.response is not None:
        raise ValueError(
            "A spectrogram follows one series through time, but this estimator was fitted to a "
            "field, to several records or through a response. Fit one to a single series, such "
            "as X[:, 0]."
        )
    record, parsed = parse_for_prediction(estimator, X, None, times)
    count_observed(record)  # raises if there are none
    grid = RegularGrid.of(record)

    clock = None if parsed.step is None else parsed.step[0]
    grid_step = None if clock in (None, "unit") else ("second", grid.step)
    n_cells = span_in_rows("window", window, grid_step)
    if not MIN_WINDOW_ROWS <= n_cells <= len(grid.times):
        raise ValueError(
            f"window={window!r} is {n_cells} rows, but a window needs at least {MIN_WINDOW_ROWS} "
            f"for a spectrum, and X has only {len(grid.times)}. Pass a window between those."
        )

    # The parameter `spacing` may have given the step of a regular grid another unit.
    spacing = geometry.spacing[0]
    if record.times is not None:
        spacing *= grid.step / (record.step or spacing)
    frequencies, centres, psd, converged = expected_spectrogram(
        state.process, record, n_cells, spacing, estimator.solver
    )
    warn_if_solver_failed(converged, nested=False)
    if parsed.source.time is None or parsed.series[0].timestamps is None:
        return frequencies, centres * spacing, psd
    return frequencies, parsed.timestamps_between_cells(grid.times[0] + centres * grid.step), psd


def _parsing_options(estimator: FieldEstimator, schema: Schema | None = None) -> Options:
    """Return how to parse X if there is no response. For new data, pass the fit's `schema`."""
    return Options(
        use_index=parameters.effective_use_index(estimator),
        schema=schema,
        holds_records=estimator.layout == "rows",
        periodic=estimator.periodic,
        spacing=estimator.spacing,
    )


def _record_without_outliers(estimator: FieldEstimator, parsed: ParsedInput) -> Record:
    """Return the input's only record, with gaps at its outliers if the estimator ignores those."""
    (record,) = parsed.records
    if getattr(estimator, "outliers", None) is None:  # a LinearSDE has no such parameter
        return record
    holds_records = estimator.layout == "rows"
    time_axis = 1 if holds_records else 0
    if record.values.ndim <= time_axis:  # an invalid shape, which is reported later
        return record
    return record.without(OutlierDetector.learn(record, holds_records).find(record))


def _parse_response_data(
    estimator: FieldEstimator, X: ArrayLike, errors: ArrayLike | None, times: ArrayLike | None
) -> tuple[Record, ParsedInput]:
    """Match the values of X, by position, with the rows of the estimator's response.

    Returns
    -------
    record : Record
        Holds the response, and values of shape (n_fields, n_response_rows).
    parsed : ParsedInput
        The input in its original shape.
    """
    response = parameters.checked_response(estimator)
    if times is not None:
        raise ValueError(
            "times must be None with a response, whose rows already say where the data are. For "
            "samples at these times, use Response.points, or set response=None."
        )
    parsed = ParsedInput(adapt(X, Options(time=None)), errors)
    (record,) = parsed.records
    _check_response_data_shape(response, parsed.values.shape, estimator.layout == "rows")

    matrix = as_solver_matrix(response.matrix)
    operator = ResponseOperator(matrix, response.shape, typical_gain(matrix))
    n_rows = response.matrix.shape[0]
    arrays: dict[str, Any] = {
        name: array.reshape(-1, n_rows) for name, array in record.arrays.items()
    }
    return Record(**arrays, response=operator), parsed


def _check_response_data_shape(
    response: Response, shape: tuple[int, ...], holds_records: bool
) -> None:
    """Raise unless data of this shape have one value for each row of the response.

    They may be a vector, or have the response's `data_shape`, or any shape if it has none. With
    `holds_records`, that applies to each ``X[i]``.
    """
    n_rows = response.matrix.shape[0]
    given = squeeze_shape(shape[1:] if holds_records else shape)
    is_vector = len(given) <= 1
    has_data_shape = response.data_shape is None or given == squeeze_shape(response.data_shape)
    if prod(given) == n_rows and (is_vector or has_data_shape):
        return

    allowed = str((n_rows,))
    if response.data_shape and response.data_shape != (n_rows,):
        allowed += f" or {response.data_shape}"
    subject = "each X[i]" if holds_records else "X"
    raise ValueError(
        f"X has shape {shape}, but the response has {n_rows} rows, so {subject} must have shape "
        f"{allowed}. Set a value to NaN to leave it out. With layout='rows', each X[i] is the "
        "data of another field, and cross-validation can split those."
    )


def _check_data_depend_on_field(record: Record) -> None:
    """Raise unless some observed value belongs to a nonzero row of the record's response."""
    assert record.response is not None
    n_observed = count_observed(record)
    is_row_observed = ~np.isnan(record.values).all(axis=0)
    if not record.response.norms[is_row_observed].any():
        raise ValueError(
            f"The response is 0 in the rows of all {n_observed} observed values of X. Pass data "
            "in rows that depend on the field."
        )


def _field_shape(estimator: FieldEstimator, record: Record) -> tuple[int, ...]:
    """Return the shape of the field behind a record, or of its stack of independent fields."""
    if not record.response:
        return record.values.shape
    if estimator.layout == "rows":
        return (len(record.values), *record.response.shape)
    return record.response.shape


def _to_output(
    parsed: ParsedInput, record: Record, field: np.ndarray, n_leading_axes: int = 0
) -> np.ndarray:
    """Give a field the dtype of the input and, unless there is a response, its rows and order."""
    if record.response:
        return field.astype(parsed.dtype)
    return parsed.restore([field], lead=n_leading_axes)


@single_threaded_blas()
def _evaluate_posterior(
    estimator: FieldEstimator, record: Record, compute: Callable[[Posterior], Result]
) -> Result:
    """Condition the fitted process on a record, and return ``compute(posterior)``.

    The posterior solves its linear systems on demand. So the warning that one did not converge
    can be given only after `compute` has run.
    """
    state = fitted(estimator)
    # Reshape to (n_records, n_times, ...), and check that the solver can take so many values.
    values, errors = state.model.geometry.stack(record, estimator.solver)
    posterior = state.process.condition(values, errors, record, estimator.solver)
    result = compute(posterior)
    warn_if_solver_failed(posterior.converged, nested=False)
    return result


def _all_cells(estimator: FieldEstimator, record: Record) -> np.ndarray:
    """Return a target mask that is True everywhere, in the shape that the posterior expects."""
    if record.response:
        return np.ones((len(record.values), *record.response.window), bool)
    values, _ = fitted(estimator).model.geometry.stack(record, estimator.solver)
    return np.ones(values.shape, bool)


def _warn_if_data_not_reproduced(fields: np.ndarray, record: Record) -> None:
    """Warn if the response of the fields differs from data that are declared free of noise.

    That happens if linearly dependent rows of the response have inconsistent values.
    """
    assert record.response is not None
    predicted = (record.response.matrix @ fields.reshape(len(fields), -1).T).T
    misfit = np.abs(predicted - record.values)
    if record.errors is not None:
        # A value with a standard error need not be reproduced.
        misfit = np.where(record.errors == 0, misfit, 0.0)
    misfit = np.nan_to_num(misfit)
    if not misfit.any():
        return
    rounding = ROUNDING_TOLERANCE * np.nanmax(np.abs(record.values))
    if misfit.max() > MAX_RELATIVE_MISFIT * np.nanstd(record.values) + rounding:
        worst_row = misfit.argmax() % misfit.shape[1]
        warn(
            f"With noise_variance=0 the field should reproduce X, but it misses value "
            f"{worst_row} by {misfit.max():.3g}, since the rows of the response repeat each "
            "other and the data differ. Set noise_variance=None to learn the noise."
        )
