"""The adapter for xarray's DataArray, and the split of a Dataset into such."""

import re
from collections.abc import Callable, Hashable
from dataclasses import replace
from typing import Any

import numpy as np

from .._data.record import NothingObserved
from .._utils.runtime import warn
from .._utils.validation import require
from .adapter import Adapter, Axis, Insertion, Options, is_number, load_array
from .timestamps import TimeAxis, extended, read_times

BANDS = "band", "bands", "channel"
_SPACE = re.compile(
    r"[xy]|(r|grid_)?(lat(itude)?|lon(gitude)?)|(east|north)ing|projection_[xy]_coordinate"
    r"|degrees?_?(north|east|n|e)",
    re.IGNORECASE,
)
MARKERS = "_FillValue", "missing_value"
PACKING = "dtype", "scale_factor", "add_offset", "_Unsigned", *MARKERS
VALID = "valid_range", "valid_min", "valid_max"  # readers mask the values beyond these


class DataArrayAdapter(Adapter):
    to_tell_series = "give each its own place along another dimension, as with unstack."

    def _open(self) -> None:
        data, options = self.data, self.options
        # A variable that was not decoded still tells its markers.
        markers = (*options.missing_values, *_numbers(data.attrs, *MARKERS))
        self.options = replace(options, missing_values=markers)
        self._refuse("by")
        self.name = data.name
        self.axes = [Axis(dim, data.indexes.get(dim)) for dim in data.dims]
        dim, self.time = find_time(data, options)
        space = [name for name in data.dims if _is_space(data[name])]
        # A parameter that lists one axis says that the caller means series.
        is_series = options.names_time or (1,) in map(np.shape, (options.periodic, options.spacing))
        if options.reads_maps and len(space) > 1 and not is_series:
            self.band = next((name for name in data.dims if str(name).lower() in BANDS), None)
            # Any further dimension, such as months or depths, comes closest to time.
            others = [name for name in data.dims if name not in (*space, self.band)]
            if dim not in others and options.schema:
                trained = [axis.name for axis in options.schema.axes]
                dim = next((name for name in data.dims if name not in trained), dim)
            elif dim not in others:
                dim = (others or space)[0]
            self.is_map = options.schema.map_axis is not None if options.schema else not others
            if self.is_map or (self.time and data[self.time.label].dims != (dim,)):
                self.time = None
        self.time_axis = data.dims.index(dim) if data.ndim else 0

    def time_first(self, parameter: Any, default: Any) -> Any:
        if self.options.holds_records:
            return parameter
        dims, sizes = self.data.dims, self.data.sizes
        entries = [parameter] * len(dims) if np.ndim(parameter) == 0 else parameter
        # A list may leave out the bands, or the dimensions of length one.
        for listed in (
            dims,
            [d for d in dims if d != self.band],
            [d for d in dims if sizes[d] > 1],
        ):
            if len(entries) == len(listed):
                by_dim = dict(zip(listed, entries, strict=True))
                return [by_dim.get(dim, default) for dim in self._time_first]
        return parameter

    def geometry(self, channels: tuple[int, ...] = ()) -> dict[str, Any]:
        geometry = super().geometry()
        for name, default in (("periodic", False), ("spacing", None)):
            entries = self.time_first(geometry[name], default)
            if entries is not geometry[name]:
                if name == "spacing" and self.options.use_index is True:
                    pairs = zip(entries, self._time_first, strict=True)
                    entries = [entry or self._spacing(dim) for entry, dim in pairs]
                geometry[name] = [
                    e for i, e in enumerate(entries, -len(entries)) if i not in channels
                ]
        return geometry

    @property
    def _time_first(self) -> list[Hashable]:
        dims = self.data.dims
        return sorted(dims, key=lambda dim: dim != dims[self.time_axis])

    def _spacing(self, dim: Hashable) -> float | None:
        """Return the step of an evenly spaced coordinate; that of time is the record's own."""
        coordinate = self.data[dim].to_numpy()
        if (self.time and dim == self._time_first[0]) or coordinate.dtype.kind not in "iuf":
            return None
        steps = np.diff(coordinate.astype(float))
        return (
            abs(steps.mean()) if len(steps) and np.ptp(steps) < 0.01 * abs(steps.mean()) else None
        )

    def load(self) -> Any:
        # A variable on disk is read only once its size has been checked.
        array = self.data if self.data.chunks is None else self.data.data
        return load_array(array, self.called, self.options)

    def rebuild(self, values: Any, insertion: Insertion | None, is_std: bool) -> Any:
        array = self.data
        if insertion is not None and self.time is not None:
            dim, name = array.dims[self.time_axis], self.time.label
            stamps = extended(array[name].to_index(), self.time, insertion.stamps)[insertion.order]
            stamps = (dim, stamps, array[name].attrs, array[name].encoding)
            array = _take(array.drop_vars(name), dim, insertion.order).assign_coords({name: stamps})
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
    # As a column would, a variable may tell the time.
    dated = [n for n, v in dataset.data_vars.items() if v.dtype.kind == "M" or n == options.time]
    dated = [] if options.time not in dated and find_time(dataset, options)[1] else dated
    order, dataset = list(dataset.data_vars), dataset.set_coords(dated)
    dim, time = find_time(dataset, options)
    has_time = time is not None or dim == "time" or options.names_time
    bounds = {coordinate.attrs.get("bounds") for coordinate in dataset.coords.values()}
    # The numbers of the rows show afterwards where any were inserted.
    numbered = (
        dataset.assign_coords(_source=(dim, np.arange(dataset.sizes[dim]))) if dim else dataset
    )
    layers = {}
    for name, array in numbered.data_vars.items():
        is_along = dim in array.dims if has_time else array.ndim
        if array.dtype.kind in "iuf" and name not in bounds and is_along:
            try:
                layers[name] = fill(array)
            except NothingObserved:
                warn(f"Variable {name!r} has no observed values, so its gaps stay NaN. Drop it.")
    require(bool(layers), "data", order, "a Dataset with a numeric variable along time")
    first = next(iter(layers.values()))[0]
    if first.sizes.get(dim, 0) > dataset.sizes[dim]:
        rows = first["_source"].fillna(-1).to_numpy()
        bare = dataset.drop_vars(list(first.coords), errors="ignore")
        dataset = _take(bare, dim, rows).assign_coords(first.coords)
    bases = dataset.reset_coords(dated), dataset.drop_vars(order)
    return [
        base.assign(
            {name: array.variable for name, array in zip(layers, arrays, strict=True)}
        ).drop_vars("_source", errors="ignore")
        for base, arrays in zip(bases, zip(*layers.values(), strict=True), strict=False)
    ]


def _take(data: Any, dim: Hashable, rows: np.ndarray) -> Any:
    """Return rows by their position, whatever their labels; empty ones where there is none."""
    numbered = data.assign_coords(_row=(dim, np.arange(data.sizes[dim]))).swap_dims({dim: "_row"})
    for name, variable in list(getattr(numbered, "variables", numbered.coords).items()):
        if variable.dtype.kind == "O" and "_row" in variable.dims:  # xarray cannot pad pandas' text
            numbered[name] = variable.dims, np.asarray(variable), variable.attrs
    return numbered.reindex(_row=rows).swap_dims(_row=dim).drop_vars("_row")


def _is_space(coordinate: Any) -> bool:
    """Tell a horizontal dimension by its usual name, or by the attributes of the CF conventions."""
    marks = coordinate.name, *map(coordinate.attrs.get, ("axis", "standard_name", "units"))
    return any(_SPACE.fullmatch(str(mark)) for mark in marks)


def _numbers(attributes: dict[str, Any], *names: str) -> list[Any]:
    """Return the numbers in some attributes, which files also hold as lists and as text."""
    found = []
    for value in (attributes[name] for name in names if attributes.get(name) is not None):
        words = re.split(r"[\s,;\[\]]+", value) if isinstance(value, str) else np.ravel(value)
        found += [float(word) for word in words if is_number(word)]
    return found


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
    low = min(_numbers(attrs, "valid_range", "valid_min"), default=-np.inf)
    high = max(_numbers(attrs, "valid_range", "valid_max"), default=np.inf)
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
    return not np.any(
        (packed < low) | (packed > high) | np.isin(packed, _numbers(encoding, *MARKERS))
    )
