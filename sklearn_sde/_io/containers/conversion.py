"""Conversion of array-likes to float64 arrays in which NaN marks every missing value.

Missing values may arrive as NaN, nulls, masked cells, blank text, or *markers*: the numbers and
strings listed in ``missing_values``. `input_name` is the name of the input in messages.
"""

from dataclasses import replace
from typing import Any

import numpy as np
from sklearn.utils.validation import check_array

from ..._utils.validation import check_size, is_instance, require
from ..cells import is_null, is_number_with_separators, parse_limit, parses_as_float
from ..options import Options

MAX_MAGNITUDE = 1e150  # so that squares do not overflow float64


def is_dask_array(array: Any) -> bool:
    return is_instance(array, "dask.array", "Array")


def load_array(array: Any, input_name: str, options: Options) -> Any:
    """Convert an array in memory, on disk or in Dask to floats.

    A Dask array stays lazy if ``options.returns_container`` is set. Any other result is a
    NumPy array, whose size is checked before it is loaded.
    """
    if is_dask_array(array):
        has_known_shape = not np.isnan(array.shape).any()
        if options.returns_container:
            expected = f"known; call {input_name}.compute_chunk_sizes()"
            require(has_known_shape, f"{input_name}.shape", array.shape, expected)
            meta = np.empty((0,) * array.ndim)
            # Only a fit to all values could take a block's limits into account.
            options = replace(options, by_imputer=False) if array.dtype.kind in "OUST" else options
            return array.map_blocks(_block_to_floats, input_name, options, meta=meta)
        if not has_known_shape:
            array = array.copy().compute_chunk_sizes()
    check_size(getattr(array, "shape", ()), input_name)
    # Load these explicitly, because np.asarray would drop their masks.
    if is_dask_array(array):
        array = array.compute()
    elif is_instance(array, "netCDF4", "Variable"):
        array = array[...]
    return to_floats(array, input_name, options)


def to_floats(X: Any, input_name: str, options: Options) -> np.ndarray:
    """Convert an array-like in memory to float64, with NaN for every missing value.

    Sparse, complex and empty input is passed to `check_array`, which raises the errors that
    scikit-learn's estimator checks expect.
    """
    is_missing = np.ma.getmask(X)
    if is_instance(X, "scipy.sparse", "sparray", "spmatrix"):
        check_array(X, input_name=input_name)
    X = np.array(_masked_to_none(X), object) if isinstance(X, list | tuple) else np.asarray(X)
    if X.dtype.kind in "mM":
        raise ValueError(f"{input_name} holds times ({X.dtype}), not numbers. Leave them out.")
    if X.dtype.kind in "OUST":  # objects or text
        X = _objects_to_floats(X, is_missing, input_name, options)
    if X.ndim == 0 or (X.ndim > 2 and X.size == 0):
        raise ValueError(f"{input_name} has shape {X.shape}; pass a series or a grid of values.")
    if X.dtype.kind not in "fiub" or X.size == 0:
        check_array(X, ensure_2d=False, allow_nd=True, input_name=input_name)

    for marker in options.missing_values:
        if isinstance(marker, str):
            continue
        if X.dtype.kind == "f":
            marker = X.dtype.type(marker)  # 999.9 in float32 differs from 999.9 in float64
        is_missing = is_missing | (marker == X)
    # Overwrite existing NaNs too: R's NA is a signalling NaN, which triggers NumPy warnings.
    is_missing = is_missing | np.isnan(X)
    if is_missing.any():
        X = np.where(is_missing, np.nan, X)
    return X.astype(float, copy=False)


def limit_sides(X: Any, options: Options) -> np.ndarray | None:
    """Return -1 for each cell like "<5", 1 for each like ">5", and else 0; or None for all 0."""
    is_numeric = getattr(getattr(X, "dtype", None), "kind", "O") not in "OUST"
    if is_numeric or not options.by_imputer or is_dask_array(X):
        return None
    cells = np.array(_masked_to_none(X), object)
    sides = np.zeros(cells.shape)
    for i, cell in enumerate(cells.flat):
        text = cell.decode(errors="replace") if isinstance(cell, bytes) else cell
        if isinstance(text, str) and not is_missing_text(text, options):
            sides.flat[i], _ = parse_limit(text) or (0, np.nan)
    return sides if sides.any() else None


def check_finite(values: np.ndarray, input_name: str) -> None:
    """Raise if a value is infinite or exceeds `MAX_MAGNITUDE`. NaN is allowed."""
    too_large = np.argwhere(np.abs(values) > MAX_MAGNITUDE)
    if len(too_large):
        index = too_large[0]
        raise ValueError(
            f"{input_name} contains infinity or a value too large: {values[tuple(index)]} at "
            f"{index.tolist()}. Replace it with NaN to have it filled, or rescale {input_name}."
        )


def is_missing_text(text: str, options: Options) -> bool:
    """Return whether text is blank or is listed in ``missing_values``."""
    markers = options.missing_values
    return is_null(text) or text in markers or text.strip() in markers


def remedy_for_text(text: str, options: Options) -> str:
    """Return advice on how to convert a column that contains this text to numbers."""
    if is_number_with_separators(text):
        return "Read it as numbers, as with pandas.read_csv(..., decimal=',') or thousands=','."
    if parse_limit(text) and not options.by_imputer:
        return "GaussianFieldImputer reads such limits; its estimators_ hold the spectra."
    example = "as with pandas.to_numeric(..., errors='coerce')"
    if parses_as_float(text) or not options.by_imputer:
        return f"Convert it to numbers, {example}."
    markers = [*options.missing_values, text]
    return (
        f"If that marks a gap, pass missing_values={markers!r}. "
        f"Or convert it to numbers, {example}."
    )


def _masked_to_none(rows: Any) -> Any:
    """Replace any masked arrays in nested lists with lists that hold None where masked."""
    if isinstance(rows, list | tuple):
        return [_masked_to_none(row) for row in rows]
    if isinstance(rows, np.ma.MaskedArray):
        return rows.tolist()
    return rows


def _block_to_floats(block: np.ndarray, input_name: str, options: Options) -> np.ndarray:
    """Convert one block of a Dask array. Unlike a whole array, a block may be empty."""
    if block.size == 0:
        return np.empty(block.shape)
    return to_floats(block, input_name, options)


def _objects_to_floats(
    X: np.ndarray, is_masked: np.ndarray | np.bool_, input_name: str, options: Options
) -> np.ndarray:
    """Convert an array of objects or text cell by cell, and raise at text that is no number."""
    cells = X.astype(object).ravel()
    cells[np.broadcast_to(is_masked, X.shape).ravel()] = None
    for i, cell in enumerate(cells):
        if isinstance(cell, bytes):
            cell = cell.decode(errors="replace")
        is_text = isinstance(cell, str)
        if is_null(cell) or (is_text and is_missing_text(cell, options)):
            cells[i] = None
        elif is_text and options.by_imputer and (limit := parse_limit(cell)):
            _, cells[i] = limit
        elif is_text and not parses_as_float(cell):
            index = np.unravel_index(i, np.atleast_1d(X).shape)
            location = f"row {index[0]}"
            if len(index) > 1:
                location += f", column {index[1]}"
            remedy = remedy_for_text(cell, options)
            raise ValueError(f"{input_name} holds the text {cell!r} at {location}. {remedy}")
    try:
        return cells.astype(float).reshape(X.shape)
    except (TypeError, ValueError) as error:
        message = f"{input_name} must hold numbers in rows of one length: {error}"
        raise type(error)(message) from None
