"""The function `fill_gaps`, which fits and fills in one call, and keeps the container's type.

Pickles of ``FunctionTransformer(fill_gaps)`` name this module, so it must not move.
"""

from collections.abc import Hashable, Mapping
from copy import copy
from dataclasses import replace
from typing import Any

import numpy as np
from sklearn.base import clone

from ._dask import fill_blockwise
from ._estimators.fill_workflow import Filler
from ._estimators.imputer import GaussianFieldImputer
from ._impute.fill import Fill
from ._io.containers.xarray_datasets import map_dataset
from ._io.data_warnings import warn_of_blind_spots, warn_of_unknown_labels
from ._io.dispatch import adapt, is_dataset
from ._io.reading import ParsedInput
from ._io.rows.insertion import plan_insertion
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
        Whether to add rows for the absent timestamps. None adds them to an ordinary time
        index, but not to a column, an index level, text or a model calendar. Uneven times
        have no absent timestamps.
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
        # Nested parameters must not be set on the caller's estimator.
        imputer_params["estimator"] = clone(imputer_params["estimator"], safe=False)
    imputer = GaussianFieldImputer().set_params(**imputer_params)
    expected = "False in fill_gaps, which keeps the columns; use GaussianFieldImputer"
    require(not imputer.add_indicator, "add_indicator", True, expected)

    if is_dataset(data):
        results = _fill_dataset(imputer, data, return_std, insert, times)
    else:
        results = _fill_container(imputer, data, return_std, insert, times)
    return tuple(results) if return_std else results[0]


def _fill_container(
    imputer: GaussianFieldImputer, data: Any, return_std: bool, insert: bool | None, times: Any
) -> list[Any]:
    """Return ``[filled]``, or ``[filled, std]`` if `return_std`, as containers like `data`."""
    filler = Filler(imputer)
    options = replace(filler.options, returns_container=True, insert=insert)
    parsed = ParsedInput(adapt(data, options, "data"), times=times)
    insertion = plan_insertion(parsed.source, parsed.series)  # of rows for absent timestamps
    if parsed.is_lazy:
        fills = [fill_blockwise(filler, parsed, return_std)]
    else:
        fills = _fill_in_memory(filler, parsed, return_std, inserts_rows=insertion is not None)

    # `restore` joins the series in the order of the input, and `rebuild` makes the container.
    values = parsed.restore([fill.values for fill in fills], insertion=insertion)
    results = [parsed.source.rebuild(values, insertion, is_std=False)]
    if return_std:
        stds = [fill.std for fill in fills if fill.std is not None]
        std = parsed.restore(stds, observed=0, insertion=insertion)
        results.append(parsed.source.rebuild(std, insertion, is_std=True))
    return results


def _fill_in_memory(
    filler: Filler, parsed: ParsedInput, return_std: bool, inserts_rows: bool
) -> list[Fill]:
    """Fit a model to all the data, and return the fill of each series."""
    model = filler.fit(parsed)
    # Columns of integer codes, such as status flags, cannot be interpolated.
    flag_columns = filler.codes(model, parsed.values)
    fills = filler.fill(model, parsed, return_std, codes=flag_columns)
    originals = [record.values for record in parsed.records]
    filled_masks = [
        np.isnan(original) & ~np.isnan(fill.values)
        for original, fill in zip(originals, fills, strict=True)
    ]
    # Warn if a time of the day or week has been filled although it is never observed.
    warn_of_blind_spots(parsed.series, originals, filled_masks, inserted=inserts_rows)
    return fills


def _fill_dataset(
    imputer: GaussianFieldImputer, dataset: Any, return_std: bool, insert: bool | None, times: Any
) -> list[Any]:
    """Fill a Dataset's variables separately. Return ``[filled]`` or ``[filled, std]``."""
    expected = "None for a Dataset; pass data.to_dataframe()"
    require(imputer.covariates is None, "covariates", imputer.covariates, expected)
    for parameter, value in imputer.get_params(deep=False).items():
        if isinstance(value, Mapping):
            warn_of_unknown_labels(parameter, value, dataset.data_vars)

    def fill_variable(variable: Any) -> list[Any]:
        variable_imputer = _imputer_for_variable(imputer, variable.name)
        return _fill_container(variable_imputer, variable, return_std, insert, times)

    return map_dataset(dataset, Filler(imputer).options, fill_variable)


def _imputer_for_variable(imputer: GaussianFieldImputer, name: Hashable) -> GaussianFieldImputer:
    """Return a copy of the imputer for one variable of a Dataset.

    Each parameter that is a mapping is replaced by its entry for `name`, or else by its default.
    """
    defaults = GaussianFieldImputer().get_params()
    variable_params = {
        parameter: value.get(name, defaults[parameter])
        for parameter, value in imputer.get_params(deep=False).items()
        if isinstance(value, Mapping)
    }
    return copy(imputer).set_params(**variable_params)
