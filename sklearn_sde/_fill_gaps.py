"""One call that fills a container, and returns one like it."""

from numbers import Number
from typing import Any

import numpy as np

from ._blockwise import fill_blockwise
from ._containers import columns_of, is_instance, time_axis_of
from ._gaps import gap_limit
from ._imputer import GaussianFieldImputer
from ._time import complete_index, read_timeline
from ._validation import check_flag, check_size, require


def fill_gaps(data: Any, *, return_std: bool = False, **imputer_params: Any) -> Any:
    """Fill the gaps of a series, table or field in one call.

    Parameters
    ----------
    data : array-like, Series, DataFrame, DataArray or Dask array
        Time is axis 0, or a DataArray's time dimension. Stamps that are absent from a
        time index are inserted. Columns that are not numeric pass through. Dask data
        is filled lazily, block by block, with a model learned from a bounded sample.
    return_std : bool, default=False
        Whether to return the standard deviation too.
    **imputer_params
        Passed to :class:`GaussianFieldImputer`.

    Returns
    -------
    filled : same type as `data`
        A filled copy, with the names, coordinates and attributes of `data`. A list
        comes back as an array.
    std : same type as `data`
        As from :meth:`GaussianFieldImputer.impute`, for the numeric columns. Only if
        `return_std`.

    Examples
    --------
    >>> import numpy as np, pandas as pd
    >>> from sklearn_sde import fill_gaps
    >>> hours = pd.date_range("2024-01-01", periods=240, freq="h")
    >>> load = pd.Series(np.sin(2 * np.pi * np.arange(240) / 24), hours, name="load")
    >>> filled = fill_gaps(load.drop(hours[100:130]))
    >>> len(filled), filled.name, bool((filled - load).abs().max() < 0.05)
    (240, 'load', True)
    """
    check_flag("return_std", return_std)
    imputer = GaussianFieldImputer().set_params(**imputer_params)
    imputer._check_params()
    expected = "False in fill_gaps, which keeps the columns; use GaussianFieldImputer"
    require(not imputer.add_indicator, "add_indicator", True, expected)
    if is_instance(data, "xarray", "DataArray"):
        results = _fill_data_array(imputer, data, return_std)
    elif is_instance(data, "pandas", "DataFrame"):
        results = _fill_pandas_frame(imputer, _with_all_stamps(imputer, data), return_std)
    elif is_instance(data, "pandas", "Series"):
        data = _with_all_stamps(imputer, data)
        results = [_like_series(data, a) for a in _fill(imputer, data, return_std)]
    elif is_instance(data, "polars", "DataFrame"):
        results = _fill_polars_frame(imputer, data, return_std)
    elif is_instance(data, "polars", "Series"):
        arrays = _fill(imputer, data, return_std)
        results = [type(data)(data.name, a, nan_to_null=True) for a in arrays]
    elif np.ma.isMaskedArray(data):
        results = [np.ma.masked_invalid(a) for a in _fill(imputer, data, return_std)]
    else:
        results = _fill(imputer, data, return_std)
    return tuple(results) if return_std else results[0]


def _fill(imputer: GaussianFieldImputer, X: Any, return_std: bool) -> list[Any]:
    if is_instance(X, "dask.array", "Array"):
        return fill_blockwise(imputer, X, return_std)
    result = imputer.fit(X).impute(X, return_std)
    return list(result) if return_std else [result]


def _with_all_stamps(imputer: GaussianFieldImputer, data: Any) -> Any:
    """Insert the rows that a time index lacks, which also puts the rows in order."""
    axis, index = time_axis_of(data)
    timeline = read_timeline(index, imputer._template()._reads_index(), None)
    # An index with a frequency, business hours for one, is complete by its own calendar.
    if timeline is None or timeline.length == len(index) or _has_frequency(index):
        return data
    if not is_instance(getattr(data, "data", None), "dask.array", "Array"):
        shape = (*data.shape[:axis], timeline.length, *data.shape[axis + 1 :])
        check_size(shape, f"data, on a regular grid from {index.min()} to {index.max()},")
    complete = complete_index(index, timeline)
    if index.is_monotonic_decreasing:
        complete = complete[::-1]
    if is_instance(data, "xarray", "DataArray"):
        return data.reindex({data.dims[axis]: complete})
    result = data.set_axis(index).reindex(complete)
    if data.index.inferred_type == "date":
        return result.set_axis(complete.date).rename_axis(index.name)
    return result.set_axis(complete.astype(data.index.dtype))


def _has_frequency(index: Any) -> bool:
    return index.dtype.kind == "M" and index.freq is not None


def _is_numeric(column: Any) -> bool:
    """Tell whether a pandas column is to be filled; text among numbers fails later."""
    if column.dtype == object:
        known = column.dropna()
        return any(isinstance(v, Number) and not isinstance(v, bool) for v in known)
    return column.dtype.kind in "iuf"


def _like_series(original: Any, values: np.ndarray) -> Any:
    """Return values as a Series with the labels, and where possible the dtype, of another."""
    import pandas as pd

    dtype = original.dtype
    if dtype.kind != "f":
        dtype = float if isinstance(dtype, np.dtype) else "Float64"
    series = pd.Series(values, original.index, name=original.name).astype(dtype)
    series.attrs = dict(original.attrs)
    return series


def _check_any_numeric(numeric: list[Any], frame: Any) -> None:
    if not numeric:
        raise ValueError(
            f"data has no numeric column among {list(frame.columns)}. Convert those to be "
            "filled, as with pandas.to_numeric(..., errors='coerce')."
        )


def _fill_pandas_frame(imputer: GaussianFieldImputer, frame: Any, return_std: bool) -> list[Any]:
    numeric = [i for i, (_, column) in enumerate(columns_of(frame)) if _is_numeric(column)]
    _check_any_numeric(numeric, frame)
    # scikit-learn wants labels that are all text and all different.
    labels = frame.columns[numeric].map(str).to_flat_index()
    if labels.has_duplicates:
        labels = [f"{label} ({i})" for i, label in zip(numeric, labels, strict=True)]
    values, *std = _fill(imputer, frame.iloc[:, numeric].set_axis(labels, axis=1), return_std)
    results = [frame.copy(), *(frame.iloc[:, numeric].copy() for _ in std)]
    for j, i in enumerate(numeric):
        column = frame.iloc[:, i]
        if column.isna().any() or (column != values[:, j]).any():
            results[0].isetitem(i, _like_series(column, values[:, j]).array)
        if std:
            results[1].isetitem(j, _like_series(column, std[0][:, j]).array)
    return results


def _fill_polars_frame(imputer: GaussianFieldImputer, frame: Any, return_std: bool) -> list[Any]:
    import polars as pl

    numeric = [name for name, dtype in frame.schema.items() if dtype.is_numeric()]
    _check_any_numeric(numeric, frame)
    dtypes = {n: frame[n].dtype if frame[n].dtype.is_float() else pl.Float64 for n in numeric}
    filled, *std = (
        pl.from_numpy(array, numeric, orient="row").fill_nan(None).cast(dtypes)
        for array in _fill(imputer, frame.select(numeric), return_std)
    )
    changed = [column for column in filled if not column.equals(frame[column.name])]
    return [frame.with_columns(changed), *std]


def _fill_data_array(imputer: GaussianFieldImputer, array: Any, return_std: bool) -> list[Any]:
    array = _with_all_stamps(imputer, array)
    fill = _fill_lazily if is_instance(array.data, "dask.array", "Array") else _fill
    filled, *std = (array.copy(data=result) for result in fill(imputer, array, return_std))
    # A packing into integers suits the values, not their errors.
    return [filled, *(result.drop_encoding() for result in std)]


def _fill_lazily(imputer: GaussianFieldImputer, array: Any, return_std: bool) -> list[Any]:
    """Place a DataArray's rows by its index, as the imputer would, but without loading."""
    axis, index = time_axis_of(array)
    timeline = read_timeline(index, imputer._template()._reads_index(), imputer._frozen_step())
    imputer.set_params(max_gap=gap_limit(imputer.max_gap, timeline and timeline.step))
    rows: Any = slice(None)
    if timeline is not None and not np.array_equal(timeline.positions, np.arange(len(index))):
        rows, dim = timeline.positions, array.dims[axis]
        array = array.assign_coords({dim: rows}).reindex({dim: np.arange(timeline.length)})
    results = fill_blockwise(imputer, np.moveaxis(array.data, axis, 0), return_std)
    return [np.moveaxis(result[rows], 0, axis) for result in results]
