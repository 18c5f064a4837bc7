"""Take the numbers out of whatever a user's statistic returns, and put others in their place."""

import reprlib
from collections.abc import Callable
from typing import Any, NamedTuple

import narwhals.stable.v2 as nw
import numpy as np

from .._utils.validation import is_instance

NUMERIC_KINDS = "biuf"


class Result(NamedTuple):
    """One result of a statistic."""

    numbers: np.ndarray  # a flat array of floats
    labels: list[Any]  # everything else that tells what they mean
    rebuild: Callable[[np.ndarray], Any]  # returns a result like this one with other numbers

    def check_same_labels(self, other: "Result") -> None:
        """Raise unless the numbers of another result mean the same as these."""
        is_alike = len(self.labels) == len(other.labels) and len(self.numbers) == len(other.numbers)
        if not is_alike or not all(map(_are_equal, self.labels, other.labels)):
            raise ValueError(
                "statistic returns other labels or another shape for different draws, so its "
                "results cannot be averaged. Sort them by their labels, and reindex them to a "
                "fixed set."
            )


def split_result(result: Any) -> Result:
    """Split a number, an array, a series, a data frame or xarray data."""
    if is_instance(result, "pandas", "DataFrame", "Series"):
        return _split_pandas(result)
    if is_instance(result, "xarray", "DataArray", "Dataset"):
        return _split_xarray(result)
    frame = nw.from_native(result, pass_through=True, allow_series=True)
    if isinstance(frame, nw.LazyFrame):
        frame = frame.collect()
    if isinstance(frame, nw.DataFrame | nw.Series):
        return _split_frame(frame)
    return _split_array(result)


def _split_array(result: Any) -> Result:
    array = np.asanyarray(result)
    if array.dtype.kind not in NUMERIC_KINDS:
        raise _not_numeric(result)

    def rebuild(numbers: np.ndarray) -> Any:
        return numbers.reshape(array.shape) if array.ndim else float(numbers[0])

    return Result(np.ma.filled(array.astype(float), np.nan).ravel(), [array.shape], rebuild)


def _split_pandas(result: Any) -> Result:
    frame = result.to_frame() if result.ndim == 1 else result
    frame = frame.infer_objects()
    is_numeric = np.array([dtype.kind in NUMERIC_KINDS for dtype in frame.dtypes], bool)
    if not is_numeric.any():
        raise _not_numeric(result)
    table = frame.iloc[:, is_numeric].to_numpy(float, na_value=np.nan, copy=True)

    def rebuild(numbers: np.ndarray) -> Any:
        rebuilt = frame.copy()
        for position, column in zip(
            np.flatnonzero(is_numeric), numbers.reshape(table.shape).T, strict=True
        ):
            rebuilt.isetitem(position, column)
        return rebuilt.iloc[:, 0].rename(result.name) if result.ndim == 1 else rebuilt

    return Result(table.ravel(), [frame.index, frame.columns, frame.iloc[:, ~is_numeric]], rebuild)


def _split_xarray(result: Any) -> Result:
    is_array = is_instance(result, "xarray", "DataArray")
    arrays = {None: result} if is_array else dict(result.data_vars)
    numeric = {name: array for name, array in arrays.items() if array.dtype.kind in NUMERIC_KINDS}
    if not numeric:
        raise _not_numeric(result)
    flat = [array.to_numpy().astype(float).ravel() for array in numeric.values()]

    def rebuild(numbers: np.ndarray) -> Any:
        pieces = np.split(numbers, np.cumsum([len(piece) for piece in flat])[:-1])
        rebuilt = {
            name: array.copy(data=piece.reshape(array.shape)).drop_encoding()
            for (name, array), piece in zip(numeric.items(), pieces, strict=True)
        }
        return rebuilt[None] if is_array else result.assign(rebuilt)

    shapes = [(name, array.dims, array.shape) for name, array in numeric.items()]
    return Result(np.concatenate(flat), [shapes, result.coords.to_dataset()], rebuild)


def _split_frame(result: Any) -> Result:
    """Split a narwhals frame or series."""
    frame = result.to_frame() if isinstance(result, nw.Series) else result
    numeric = [
        name for name, dtype in frame.schema.items() if dtype.is_numeric() or dtype == nw.Boolean
    ]
    if not numeric:
        raise _not_numeric(result.to_native())
    table = np.array([frame[name].cast(nw.Float64).to_numpy() for name in numeric], float)

    def rebuild(numbers: np.ndarray) -> Any:
        rebuilt = frame.with_columns(
            nw.new_series(name, column, backend=frame.implementation).fill_nan(None)
            for name, column in zip(numeric, numbers.reshape(table.shape), strict=True)
        )
        return (rebuilt[numeric[0]] if isinstance(result, nw.Series) else rebuilt).to_native()

    others = [frame[name].to_list() for name in frame.columns if name not in numeric]
    return Result(table.ravel(), [frame.columns, *others], rebuild)


def _are_equal(first: Any, second: Any) -> bool:
    """Compare two labels. Those of pandas and xarray have a method for it."""
    if type(first) is not type(second):
        return False
    return first.equals(second) if hasattr(first, "equals") else first == second


def _not_numeric(result: Any) -> ValueError:
    return ValueError(
        "statistic must return a number, an array, a series, a data frame or xarray data that "
        f"hold numbers; got {reprlib.repr(result)}. Convert dates or time spans to numbers."
    )
