"""An xarray Dataset, taken apart into the variables to fill and put together again."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np

from ..cf.times import cell_bounds, complete_bounds, is_marked_as_time
from ..options import Options
from .adapter import Content
from .xarrays import find_time, take_rows

# A temporary coordinate of row numbers. After filling, it is NaN in the inserted rows.
_ROW_NUMBER = "_source"


class DatasetLayout:
    """The numeric variables that have a time dimension, or all if there is none.

    Attributes
    ----------
    variables : dict of DataArray
        Those variables, by name.
    """

    def __init__(self, dataset: Any, options: Options) -> None:
        self._names = list(dataset.data_vars)
        self._time_variables = _time_variables(dataset, options)
        self._dataset = dataset = dataset.set_coords(self._time_variables)
        main_dim, time = find_time(dataset, options)
        has_time = time is not None or options.has_time_label
        if main_dim is not None and is_marked_as_time(dataset[main_dim]):
            has_time = True

        bounds = cell_bounds(dataset)
        self.variables: dict[Hashable, Any] = {}
        self._names_by_dim: dict[Hashable, list[Hashable]] = {main_dim: []}
        for name, array in dataset.data_vars.items():
            if array.dtype.kind not in "iuf" or array.ndim == 0 or name in bounds:
                continue
            dim = main_dim
            if has_time and main_dim not in array.dims:
                dim = _other_time_dim(array, options)
                if dim is None:
                    continue
            if dim in array.dims:
                array = array.assign_coords({_ROW_NUMBER: (dim, np.arange(array.sizes[dim]))})
            self.variables[name] = array
            self._names_by_dim.setdefault(dim, []).append(name)

    def assemble(self, results: Mapping[Hashable, Any], content: Content) -> Any:
        """Join a result for some `variables`. Only the filled data keep all the other ones."""
        dataset = self._dataset
        for dim, names in self._names_by_dim.items():
            arrays = {name: results[name] for name in names if name in results}
            if arrays:
                dataset = _with_inserted_rows(dataset, dim, next(iter(arrays.values())))
                dataset = dataset.assign({name: array.variable for name, array in arrays.items()})
        dataset = dataset.drop_vars(_ROW_NUMBER, errors="ignore")
        if content is Content.DATA:
            return dataset.reset_coords(self._time_variables)
        return dataset.drop_vars([name for name in self._names if name not in results])


def _other_time_dim(array: Any, options: Options) -> Hashable:
    """Return the dimension of dates of a variable that lacks the Dataset's main one, if any."""
    if options.has_time_label:
        return None
    dim, time = find_time(array, options)
    has_dates = time is not None and time.timestamps.kind == "dates" and time.label == dim
    return dim if has_dates else None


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
    """Insert the rows that a filled variable has gained. They are null but for time and bounds."""
    if filled.sizes.get(dim, 0) <= dataset.sizes[dim]:
        return dataset
    source_rows = filled[_ROW_NUMBER].fillna(-1).to_numpy()
    without_coords = dataset.drop_vars(list(filled.coords), errors="ignore")
    extended = take_rows(without_coords, dim, source_rows).assign_coords(filled.coords)
    for name, coordinate_name in cell_bounds(dataset).items():
        coordinate = extended[coordinate_name]
        if coordinate.dims == (dim,) and dim in dataset[name].dims and coordinate.notnull().all():
            bounds = complete_bounds(extended[name].variable, coordinate, source_rows < 0)
            bounds.encoding = dict(dataset[name].encoding)
            extended[name] = bounds
    return extended
