"""An xarray Dataset, taken apart into the variables to fill and put together again."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np

from ..options import Options
from .xarrays import find_time, take_rows

# A temporary coordinate of row numbers. After filling, it is NaN in the inserted rows.
_ROW_NUMBER = "_source"


class DatasetLayout:
    """The numeric variables that have the time dimension, or all if there is none.

    Attributes
    ----------
    variables : dict of DataArray
        Those variables, by name.
    """

    def __init__(self, dataset: Any, options: Options) -> None:
        self._names = list(dataset.data_vars)
        self._time_variables = _time_variables(dataset, options)
        self._dataset = dataset = dataset.set_coords(self._time_variables)
        self._dim, time = find_time(dataset, options)
        has_time = time is not None or self._dim == "time" or options.has_time_label

        if self._dim:
            row_numbers = np.arange(dataset.sizes[self._dim])
            dataset = dataset.assign_coords({_ROW_NUMBER: (self._dim, row_numbers)})
        # By the CF conventions, these variables hold the edges of cells and are not data.
        cell_bounds = {coordinate.attrs.get("bounds") for coordinate in dataset.coords.values()}
        self.variables: dict[Hashable, Any] = {}
        for name, array in dataset.data_vars.items():
            has_axis_to_fill = self._dim in array.dims if has_time else array.ndim > 0
            if array.dtype.kind in "iuf" and name not in cell_bounds and has_axis_to_fill:
                self.variables[name] = array

    def assemble(self, results: Mapping[Hashable, Any], is_std: bool) -> Any:
        """Join a result for some `variables`. Unless `is_std`, the Dataset keeps all the others."""
        dataset = _with_inserted_rows(self._dataset, self._dim, next(iter(results.values())))
        if is_std:
            template = dataset.drop_vars(self._names)
        else:
            template = dataset.reset_coords(self._time_variables)
        variables = {name: array.variable for name, array in results.items()}
        return template.assign(variables).drop_vars(_ROW_NUMBER, errors="ignore")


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
