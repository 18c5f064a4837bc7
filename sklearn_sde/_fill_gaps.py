"""One call that fills a container, and returns one like it."""

from collections.abc import Mapping
from copy import copy
from dataclasses import replace
from typing import Any

import numpy as np
from sklearn.base import clone

from ._dask import fill_blockwise
from ._estimators.fill_workflow import Filler
from ._estimators.imputer import GaussianFieldImputer
from ._io.data_warnings import warn_of_blind_spots, warn_of_unknown
from ._io.reading import Reading, adapt, is_dataset
from ._io.series import plan_insertion
from ._io.xarrays import map_dataset
from ._utils.validation import check_flag, is_flag, require


def fill_gaps(
    data: Any,
    *,
    return_std: bool = False,
    insert: bool | None = None,
    times: Any = None,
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
        Whether to add rows for the absent stamps. None adds them to a plain time index,
        but not to a column, an index level, text or a model calendar. Uneven times have
        no absent stamps.
    times : array-like of shape (n_rows,), default=None
        As in :meth:`GaussianFieldImputer.fit`.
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
    require(insert is None or is_flag(insert), "insert", insert, "None, True or False")
    require(not insert or times is None, "insert", insert, "None or False where times= is given")
    if imputer_params.get("estimator") is not None:
        # Nested parameters must not reach the caller's own estimator.
        imputer_params["estimator"] = clone(imputer_params["estimator"], safe=False)
    imputer = GaussianFieldImputer().set_params(**imputer_params)
    expected = "False in fill_gaps, which keeps the columns; use GaussianFieldImputer"
    require(not imputer.add_indicator, "add_indicator", True, expected)

    def fill_variable(array: Any) -> list[Any]:
        return _fill(_for_variable(imputer, array.name), array, return_std, insert, times)

    if is_dataset(data):
        expected = "None for a Dataset; pass data.to_dataframe()"
        require(imputer.covariates is None, "covariates", imputer.covariates, expected)
        for name, value in imputer.get_params(deep=False).items():
            if isinstance(value, Mapping):
                warn_of_unknown(name, value, data.data_vars)
        results = map_dataset(data, Filler(imputer).options, fill_variable)
    else:
        results = _fill(imputer, data, return_std, insert, times)
    return tuple(results) if return_std else results[0]


def _fill(
    imputer: GaussianFieldImputer, data: Any, return_std: bool, insert: bool | None, times: Any
) -> Any:
    filler = Filler(imputer)
    options = replace(filler.options, returns_container=True, insert=insert)
    reading = Reading(adapt(data, options, "data"), times=times)
    new_rows = plan_insertion(reading.source, reading.series)
    if reading.is_lazy:
        layers = [[layer] for layer in fill_blockwise(filler, reading, return_std)]
    else:
        model = filler.fit(reading)
        layers = filler.fill(model, reading, return_std, codes=filler.codes(model, reading.values))
        grids = [record.values for record in reading.records]
        filled = [np.isnan(a) & ~np.isnan(b) for a, b in zip(grids, layers[0], strict=True)]
        warn_of_blind_spots(reading.series, grids, filled, inserted=new_rows is not None)
    return [
        reading.source.rebuild(reading.restore(grids, observed, 0, new_rows), new_rows, is_std)
        for grids, observed, is_std in zip(layers, (None, 0), (False, True), strict=False)
    ]


def _for_variable(imputer: GaussianFieldImputer, name: Any) -> GaussianFieldImputer:
    """Return the imputer for one variable of a Dataset, which mappings name."""
    defaults = GaussianFieldImputer().get_params()
    own = {
        parameter: value.get(name, defaults[parameter])
        for parameter, value in imputer.get_params(deep=False).items()
        if isinstance(value, Mapping)
    }
    return copy(imputer).set_params(**own)
