"""The function `fill_gaps`, which fits and fills in one call, and keeps the container's type.

Pickles of ``FunctionTransformer(fill_gaps)`` name this module, so it must not move.
"""

from typing import Any

from ._results.reconstruction import reconstruct
from ._utils.validation import check_flag


def fill_gaps(
    data: Any,
    *,
    return_std: bool = False,
    insert: bool | None = None,
    times: Any = None,
    errors: Any = None,
    **imputer_params: Any,
) -> Any:
    """Fill the gaps of a series, table or field in one call.

    Parameters
    ----------
    data : array-like, data frame, series, DataArray, Dataset or Dask array
        Time is axis 0, or a DataArray's time dimension. A long table may hold several
        series. Columns that are not numeric pass through. Dask data is filled lazily,
        block by block, with a model learned from a bounded sample.
    return_std : bool, default=False
        Whether to return the standard deviation too.
    insert : bool or None, default=None
        Whether to add rows for the absent timestamps. None adds them to an ordinary time
        index, but not to a column, an index level, text or a model calendar. Uneven times
        have no absent timestamps.
    times : array-like of shape (n_rows,), default=None
        As in :meth:`GaussianFieldImputer.fit`.
    errors : array-like, default=None
        The standard error of each value, as in :meth:`GaussianFieldImputer.fit`.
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

    See Also
    --------
    reconstruct : Also gives totals, draws and components, with their uncertainty.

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
    result = reconstruct(data, insert=insert, times=times, errors=errors, **imputer_params)
    if not return_std:
        return result.filled
    std = result.std  # first, since that finds the values too
    return result.filled, std
