"""From cells of any type to floats, with NaN for all that is missing."""

from numbers import Number
from typing import Any

import numpy as np
from sklearn.utils.validation import check_array

from .adapter import Options, is_instance
from .stamps import is_null
from .text import has_separators, is_number

LARGEST = 1e150  # whose square is still a float


def to_floats(X: Any, called: str, options: Options) -> tuple[np.ndarray, type]:
    """Return an array-like as float64, and the dtype for results."""
    mask = np.ma.getmask(X) if np.ma.isMaskedArray(X) else np.False_
    if not is_instance(X, "scipy.sparse", "sparray", "spmatrix"):
        X = np.asarray(X, object if isinstance(X, list | tuple) else None)
        if X.dtype.kind in "OUSTmM":
            X = _from_objects(X, called, options, mask)
        if not X.ndim or (X.ndim > 2 and not X.size):
            raise ValueError(f"{called} has shape {X.shape}; pass a series or a grid of values.")
    if not isinstance(X, np.ndarray) or X.dtype.kind not in "fiub" or not X.size:
        X = check_array(
            X,
            dtype=None,
            ensure_2d=False,
            allow_nd=True,
            ensure_all_finite=False,
            input_name=called,
        )
    for marker in options.missing_values:
        if not isinstance(marker, str):
            # Compare in the data's own precision, in which the marker was written.
            mask = mask | ((X.dtype.type(marker) if X.dtype.kind == "f" else marker) == X)
    if X.dtype.kind == "f":
        mask = mask | np.isnan(X)  # R's NA is a signalling NaN, at which NumPy would warn
    values = np.where(mask, np.nan, X) if mask.any() else X
    return values.astype(float, copy=False), result_type(X.dtype)


def result_type(dtype: np.dtype) -> type:
    return np.float32 if dtype.type is np.float32 else np.float64


def check_finite(values: np.ndarray, called: str) -> None:
    largest = max(np.fmax.reduce(values, axis=None), -np.fmin.reduce(values, axis=None))
    if largest > LARGEST:
        cell = np.argwhere(np.abs(values) > LARGEST)[0].tolist()
        raise ValueError(
            f"{called} contains infinity or a value too large: {values[tuple(cell)]} at {cell}. "
            f"Replace it with NaN to have it filled, or rescale {called}."
        )


def holds_numbers(cells: Any) -> bool:
    """Tell whether a column of objects is one of numbers; text among them fails later."""
    return any(isinstance(c, Number) and not isinstance(c, bool) and not is_null(c) for c in cells)


def is_marker(text: str, options: Options) -> bool:
    return is_null(text) or text in options.missing_values or text.strip() in options.missing_values


def remedy_for_text(text: str, options: Options) -> str:
    """Say how to make numbers of a column that holds this text."""
    if has_separators(text):
        return "Read it as numbers, as with pandas.read_csv(..., decimal=',') or thousands=','."
    coerce = "onvert it to numbers, as with pandas.to_numeric(..., errors='coerce')"
    if is_number(text) or not options.by_imputer:
        return f"C{coerce}."
    markers = [*options.missing_values, text]
    return f"If that marks a gap, pass missing_values={markers!r}. Or c{coerce}."


def _from_objects(X: np.ndarray, called: str, options: Options, mask: Any) -> np.ndarray:
    if X.dtype.kind in "mM":
        raise ValueError(f"{called} holds times ({X.dtype}), not numbers. Leave them out.")
    cells = X.astype(object).ravel()
    cells[np.broadcast_to(mask, X.shape).ravel()] = None
    for i, cell in enumerate(cells):
        text = cell.decode(errors="replace") if isinstance(cell, bytes) else cell
        if is_null(text) or (isinstance(text, str) and is_marker(text, options)):
            cells[i] = None
        elif isinstance(text, str) and not is_number(text):
            row, *column = np.unravel_index(i, X.shape or (1,))
            where = f"row {row}" + (f", column {column[0]}" if column else "")
            remedy = remedy_for_text(text, options)
            raise ValueError(f"{called} holds the text {text!r} at {where}. {remedy}")
    try:
        return cells.astype(float).reshape(X.shape)
    except (TypeError, ValueError) as error:
        raise type(error)(f"{called} must hold numbers in rows of one length: {error}") from None
