"""From the caller's container to a float array on a regular grid, and back."""

import sys
from dataclasses import dataclass
from typing import Any, cast

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_array, validate_data

from ._time import Step, Timeline, as_time_index, is_time_index, read_timeline
from ._validation import check_size

LARGEST = 1e150  # whose square is still a float


@dataclass(frozen=True)
class Record:
    """The input as float64 with time on axis 0, and NaN for gaps and absent rows."""

    values: np.ndarray
    errors: np.ndarray | None
    timeline: Timeline | None
    dtype: type  # of the results
    time_axis: int  # in the caller's container

    @property
    def step(self) -> Step | None:
        return None if self.timeline is None else self.timeline.step

    def restore(self, values: np.ndarray, lead: int = 0) -> np.ndarray:
        """Put values on the grid, after `lead` other axes, in the caller's order."""
        if self.timeline is not None:
            values = values.take(self.timeline.positions, axis=lead)
        return np.moveaxis(values, lead, lead + self.time_axis).astype(self.dtype)

    def missing_cells(self) -> np.ndarray:
        """Mark the missing cells of the caller's rows, as a table."""
        missing = np.isnan(self.values).reshape(len(self.values), -1)
        return missing if self.timeline is None else missing[self.timeline.positions]


def is_instance(value: Any, module: str, *classes: str) -> bool:
    """Test for the classes of an optional library, without importing it."""
    library = sys.modules.get(module)
    return library is not None and isinstance(
        value, tuple(getattr(library, name) for name in classes)
    )


def time_axis_of(X: Any) -> tuple[int, Any]:
    """Return the axis along which time runs, and the index on it if there is one."""
    if is_instance(X, "xarray", "DataArray") and X.ndim:
        indexes = [X.indexes.get(dim) for dim in X.dims]
        # A lead time is a time index too, so dates go first; then the name decides.
        ranks = [
            (is_time_index(index) and index.dtype.kind != "m", dim == "time", is_time_index(index))
            for dim, index in zip(X.dims, indexes, strict=True)
        ]
        axis = ranks.index(max(ranks))
        return axis, indexes[axis]
    return 0, as_time_index(X.index) if is_instance(X, "pandas", "Series", "DataFrame") else None


def read(
    X: Any,
    errors: Any = None,
    *,
    use_index: bool | str = False,
    step: Step | None = None,
    missing_values: Any = np.nan,
) -> Record:
    """Validate and convert X, placing its rows by their index if it tells the time."""
    if is_instance(X, "dask.dataframe", "DataFrame", "Series"):
        raise ValueError("X is a Dask frame. Pass X.compute(), or X.to_dask_array(lengths=True).")
    check_size(getattr(X, "shape", ()))
    values, dtype = to_floats(X, "X", missing_values)
    check_size(values.shape)
    largest = max(np.fmax.reduce(values, axis=None), -np.fmin.reduce(values, axis=None))
    if largest > LARGEST:
        cell = np.argwhere(np.abs(values) > LARGEST)[0].tolist()
        raise ValueError(
            f"X contains infinity or a value too large: {values[tuple(cell)]} at {cell}. "
            "Replace it with NaN to have it filled, or rescale X."
        )
    axis, index = time_axis_of(X) if use_index else (0, cast(Any, None))
    timeline = read_timeline(index, use_index, step)

    def place(array: np.ndarray) -> np.ndarray:
        array = np.moveaxis(array, axis, 0)
        if timeline is None:
            return np.ascontiguousarray(array)
        shape = (timeline.length, *array.shape[1:])
        check_size(shape, f"X, on a regular grid from {index.min()} to {index.max()},")
        placed = np.full(shape, np.nan)
        placed[timeline.positions] = array
        return placed

    if errors is not None:
        errors = np.nan_to_num(place(_read_errors(errors, values)))
    return Record(place(values), errors, timeline, dtype, axis)


def check_features(estimator: BaseEstimator, X: Any, record: Record, reset: bool) -> None:
    """Record the columns and the shape after axis 0, or compare with the recorded ones."""
    shape = record.values.shape[1:]
    if not reset and not shape and estimator.n_features_in_ > 1:
        raise ValueError(
            f"X is one-dimensional, but the training data had {estimator.n_features_in_} "
            "columns. Reshape your data to (n_rows, n_columns)."
        )
    named = X if hasattr(X, "columns") else np.empty((0, *(shape or (1,))))
    validate_data(estimator, named, skip_check_array=True, reset=reset)
    if reset:
        estimator._row_shape = shape
    check_row_shape(record.values, estimator._row_shape)


def check_row_shape(values: np.ndarray, trained: tuple[int, ...]) -> None:
    if [n for n in values.shape[1:] if n > 1] != [n for n in trained if n > 1]:
        raise ValueError(
            f"X has shape {values.shape}, but the training data had shape {trained} after "
            "axis 0. Only axis 0 may differ; fit again."
        )


def to_floats(X: Any, name: str, missing_values: Any = np.nan) -> tuple[np.ndarray, type]:
    """Return X as float64 with NaN for all that is missing, and the dtype for results."""
    if hasattr(X, "columns") and X.shape[1]:
        columns = [
            to_floats(column, f"Column {label!r} of {name}", missing_values)
            for label, column in columns_of(X)
        ]
        single = all(dtype is np.float32 for _, dtype in columns)
        return np.column_stack([v for v, _ in columns]), np.float32 if single else np.float64
    if is_instance(X, "pandas", "Series") and X.dtype.kind in "iuf":
        X = X.to_numpy("f4" if X.dtype in ("float32", "Float32") else float, na_value=np.nan)
    mask = np.ma.getmask(X) if np.ma.isMaskedArray(X) else np.False_
    if not is_instance(X, "scipy.sparse", "sparray", "spmatrix"):
        X = np.asarray(X, object if isinstance(X, list | tuple) else None)
        if X.dtype.kind in "OUSTmM":
            X = _from_objects(X, name, missing_values, mask)
        if not X.ndim or (X.ndim > 2 and not X.size):
            raise ValueError(f"{name} has shape {X.shape}; pass a series or a grid of values.")
    X = check_array(
        X, dtype=None, ensure_2d=False, allow_nd=True, ensure_all_finite=False, input_name=name
    )
    if isinstance(missing_values, int | float | np.number) and not np.isnan(missing_values):
        # Compare in the data's own precision, in which the marker was written.
        mask = mask | (
            (X.dtype.type(missing_values) if X.dtype.kind == "f" else missing_values) == X
        )
    values = np.where(mask, np.nan, X) if mask.any() else X
    return values.astype(float, copy=False), np.float32 if X.dtype == np.float32 else np.float64


def columns_of(frame: Any) -> list[tuple[Any, Any]]:
    """Return the labels and columns of a pandas or polars frame."""
    if hasattr(frame, "items"):
        return list(frame.items())
    return [(label, frame[label]) for label in frame.columns]


def _from_objects(X: np.ndarray, name: str, missing_values: Any, mask: Any) -> np.ndarray:
    if X.dtype.kind in "mM":
        raise ValueError(
            f"{name} holds times ({X.dtype}), not numbers. Make them the index, or drop them."
        )
    pd = sys.modules.get("pandas")
    cells = X.astype(object).ravel()
    cells[np.broadcast_to(mask, X.shape).ravel()] = None
    for i, cell in enumerate(cells):
        if (
            isinstance(cell, str | bytes)
            and cell is not missing_values
            and not (isinstance(missing_values, str) and cell == missing_values)
        ):
            row, *column = np.unravel_index(i, X.shape or (1,))
            where = f"row {row}" + (f", column {column[0]}" if column else "")
            raise ValueError(
                f"{name} holds the text {cell!r} at {where}. Convert it to numbers, as "
                "with pandas.to_numeric(..., errors='coerce'), or leave that column out."
            )
        if isinstance(cell, str) or cell is np.ma.masked or (pd and cell is pd.NA):
            cells[i] = None
    try:
        return cells.astype(float).reshape(X.shape)
    except (TypeError, ValueError) as error:
        raise type(error)(f"{name} must hold numbers in rows of one length: {error}") from None


def _read_errors(errors: Any, values: np.ndarray) -> np.ndarray:
    """Return an error bar for every cell; it is 0 in the gaps."""
    bars = to_floats([errors] if np.ndim(errors) == 0 else errors, "errors")[0]
    if bars.size == values.size and bars.squeeze().shape == values.squeeze().shape:
        bars = bars.reshape(values.shape)
    try:
        bars = np.where(np.isnan(values), 0, np.broadcast_to(bars, values.shape))
    except ValueError:
        raise ValueError(
            f"errors has shape {bars.shape}, which does not broadcast to X's shape "
            f"{values.shape}. Give one error bar for each cell, or one for all."
        ) from None
    invalid = ~((bars >= 0) & (bars < LARGEST))
    if invalid.any():
        cell = np.argwhere(invalid)[0].tolist()
        raise ValueError(
            f"errors holds {bars[tuple(cell)]} at {cell}, where X is observed. Give a "
            "finite error bar of at least 0, or set X to NaN there."
        )
    return bars
