"""The adapter for xarray's DataArray, and the split of a Dataset into such."""

from collections.abc import Callable, Hashable
from dataclasses import replace
from typing import Any

import numpy as np

from .._runtime import warn
from .._validation import check_size, require
from .adapter import Adapter, Axis, Insertion, Options, load_array
from .stamps import TimeAxis, extended, read_times

PACKING = "dtype", "scale_factor", "add_offset", "_FillValue", "missing_value", "_Unsigned"
VALID = "valid_range", "valid_min", "valid_max"  # readers mask the values beyond these


class DataArrayAdapter(Adapter):
    def _open(self) -> None:
        data, options = self.data, self.options
        # A variable that was not decoded still tells its markers.
        own = [data.attrs[name] for name in ("_FillValue", "missing_value") if name in data.attrs]
        markers = options.missing_values + tuple(np.ravel(own).tolist())
        self.options = replace(options, missing_values=markers)
        self._refuse("by")
        self.name = data.name
        self.axes = [Axis(dim, data.indexes.get(dim)) for dim in data.dims]
        dim, self.time = find_time(data, options)
        self.time_axis = data.dims.index(dim) if data.ndim else 0

    def load(self) -> Any:
        # A variable on disk is read only once its size has been checked.
        array = self.data if self.data.chunks is None else self.data.data
        return load_array(array, self.called, self.options)

    def rebuild(self, values: Any, insertion: Insertion | None, is_std: bool) -> Any:
        array = self.data
        if insertion is not None and self.time is not None:
            dim, name = array.dims[self.time_axis], self.time.label
            stamps = extended(array[name].to_index(), self.time, insertion.stamps)[insertion.order]
            swapped = array if name == dim else array.swap_dims({dim: name})
            array = swapped.reindex({name: stamps})
            array = array if name == dim else array.swap_dims({name: dim})
        result = array.copy(data=values if array.chunks is None else values.rechunk(array.chunks))
        if is_std:
            result = result.drop_encoding()
        if is_std or not _survives_saving(result):
            result.encoding = {k: v for k, v in result.encoding.items() if k not in PACKING}
            result.attrs = {k: v for k, v in result.attrs.items() if k not in VALID}
        return result


def find_time(data: Any, options: Options) -> tuple[Hashable, TimeAxis | None]:
    """Return the dimension along which time runs, and its stamps if it has any."""
    dims = list(data.dims)
    if options.names_time:
        names = [*dims, *(n for n, c in data.coords.items() if c.ndim == 1 and n not in dims)]
        require(options.time in names, "time", options.time, f"one of {names}")
        return data[options.time].dims[0], _stamps(data, options.time, numbers=True)
    if not options.use_index or not dims:
        return next(iter(dims), None), None
    times = {dim: _stamps(data, dim, numbers=False) for dim in dims}

    def rank(dim: Hashable) -> tuple[bool, ...]:
        # A lead time is a time index too, so dates go first; then the name decides.
        time = times[dim]
        is_dated = time is not None and time.stamps.kind == "dates"
        return is_dated and time is not None and time.is_index, dim == "time", is_dated, bool(time)

    dim = max(dims, key=rank)
    time = times[dim] or _stamps(data, dim, numbers=options.use_index is True)
    if time is None and options.time is not None:
        # As a column would, a coordinate beside the indexes may tell the time.
        dated = [n for n, c in data.coords.items() if c.ndim == 1 and c.dtype.kind == "M"]
        if len(dated) == 1 and (dim != "time" or data[dated[0]].dims == (dim,)):
            return data[dated[0]].dims[0], _stamps(data, dated[0], numbers=False)
    return dim, time if time and (time.is_index or options.time is not None) else None


def map_dataset(dataset: Any, options: Options, fill: Callable[[Any], list[Any]]) -> list[Any]:
    """Fill each numeric variable that runs along time, and keep the others."""
    dim, time = find_time(dataset, options)
    has_time = time is not None or dim == "time" or options.names_time
    bounds = {coordinate.attrs.get("bounds") for coordinate in dataset.coords.values()}
    names = [
        name
        for name, array in dataset.data_vars.items()
        if array.dtype.kind in "iuf" and name not in bounds and not _is_empty(array)
        if (dim in array.dims if has_time else array.ndim)
    ]
    expected = "a Dataset with a numeric variable along time"
    require(bool(names), "data", list(dataset.data_vars), expected)
    filled, *std = zip(*(fill(dataset[name]) for name in names), strict=True)
    if filled[0].sizes != dataset[names[0]].sizes:
        dataset = dataset.reindex({dim: filled[0][dim]})
    bare = dataset.drop_vars(list(dataset.data_vars))
    return [
        base.assign(dict(zip(names, arrays, strict=True)))
        for base, arrays in zip((dataset, bare), (filled, *std), strict=False)
    ]


def _is_empty(array: Any) -> bool:
    """Tell whether a variable has no value at all, and warn that it stays so."""
    check_size(array.shape if array.chunks is None else (), f"Variable {array.name!r}")
    if is_empty := array.chunks is None and bool(array.isnull().all()):
        warn(f"Variable {array.name!r} has no observed values, so its gaps stay NaN. Drop it.")
    return is_empty


def _stamps(data: Any, name: Hashable, numbers: bool) -> TimeAxis | None:
    time = read_times(data[name].to_index(), numbers) if name in data.coords else None
    if time is None:
        return None
    is_index = name in data.dims and (time.is_index or time.stamps.kind == "numbers")
    return replace(time, label=name, is_index=is_index)


def _survives_saving(array: Any) -> bool:
    """Tell whether the values come back from a file with the array's packing and limits."""
    encoding, attrs = array.encoding, array.attrs
    dtype = np.dtype(encoding.get("dtype", float))
    low, high = attrs.get("valid_range", (-np.inf, np.inf))
    low, high = attrs.get("valid_min", low), attrs.get("valid_max", high)
    if dtype.kind in "iu":
        if "scale_factor" not in encoding or "_Unsigned" in encoding:
            return False
        low, high = max(low, np.iinfo(dtype).min), min(high, np.iinfo(dtype).max)
    if np.isinf([low, high]).all():
        return True
    if array.chunks is not None:
        return False  # there is no telling without computing it
    packed = (array.to_numpy() - encoding.get("add_offset", 0)) / encoding.get("scale_factor", 1)
    packed = packed.round() if dtype.kind in "iu" else packed
    markers = [encoding[n] for n in ("_FillValue", "missing_value") if encoding.get(n) is not None]
    return not np.any((packed < low) | (packed > high) | np.isin(packed, markers))
