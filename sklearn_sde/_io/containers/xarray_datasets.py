"""Filling of an xarray Dataset, one variable at a time."""

from collections.abc import Callable, Hashable
from typing import Any

import numpy as np

from ..._data.record import NothingObserved
from ..._utils.runtime import warn
from ..._utils.validation import require
from ..options import Options
from .xarrays import find_time, take_rows

# A temporary coordinate of row numbers. After filling, it is NaN in the inserted rows.
_ROW_NUMBER = "_source"


def map_dataset(dataset: Any, options: Options, fill: Callable[[Any], list[Any]]) -> list[Any]:
    """Fill each numeric variable that has the time dimension, or all if there is none.

    Parameters
    ----------
    dataset : xarray.Dataset
        The user's data.
    options : Options
        How to find the time dimension.
    fill : callable
        Maps a DataArray to ``[filled]`` or to ``[filled, std]``.

    Returns
    -------
    list of xarray.Dataset
        ``[filled]`` or ``[filled, std]``. The first also has the variables that were not filled.
    """
    variable_names = list(dataset.data_vars)
    time_variables = _time_variables(dataset, options)
    dataset = dataset.set_coords(time_variables)
    dim, time = find_time(dataset, options)
    has_time = time is not None or dim == "time" or options.has_time_label

    numbered = dataset
    if dim:
        numbered = dataset.assign_coords({_ROW_NUMBER: (dim, np.arange(dataset.sizes[dim]))})
    # By the CF conventions, these variables hold the edges of cells and are not data.
    cell_bounds = {coordinate.attrs.get("bounds") for coordinate in dataset.coords.values()}
    outputs = {}
    for name, array in numbered.data_vars.items():
        has_axis_to_fill = dim in array.dims if has_time else array.ndim > 0
        if array.dtype.kind in "iuf" and name not in cell_bounds and has_axis_to_fill:
            try:
                outputs[name] = fill(array)
            except NothingObserved:
                warn(f"Variable {name!r} has no observed values, so its gaps stay NaN. Drop it.")
    require(bool(outputs), "data", variable_names, "a Dataset with a numeric variable along time")

    example_outputs = next(iter(outputs.values()))
    dataset = _with_inserted_rows(dataset, dim, example_outputs[0])
    templates = [dataset.reset_coords(time_variables), dataset.drop_vars(variable_names)]
    results = []
    for i, template in enumerate(templates[: len(example_outputs)]):
        variables = {name: arrays[i].variable for name, arrays in outputs.items()}
        results.append(template.assign(variables).drop_vars(_ROW_NUMBER, errors="ignore"))
    return results


def _time_variables(dataset: Any, options: Options) -> list[Hashable]:
    """Return the data variables that may hold the timestamps, like a frame's time column."""
    names = [
        name
        for name, variable in dataset.data_vars.items()
        if variable.dtype.kind == "M" or name == options.time
    ]
    if options.time in names:
        return names
    _, coordinate_time = find_time(dataset, options)
    return names if coordinate_time is None else []


def _with_inserted_rows(dataset: Any, dim: Hashable, filled: Any) -> Any:
    """Insert null rows into a Dataset wherever one of its filled variables has gained rows."""
    if filled.sizes.get(dim, 0) <= dataset.sizes[dim]:
        return dataset
    source_rows = filled[_ROW_NUMBER].fillna(-1).to_numpy()
    without_coords = dataset.drop_vars(list(filled.coords), errors="ignore")
    return take_rows(without_coords, dim, source_rows).assign_coords(filled.coords)
