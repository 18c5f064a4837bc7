"""The adapter for an xarray DataArray."""

import re
from collections.abc import Hashable
from dataclasses import replace
from typing import Any

import numpy as np

from ..._utils.validation import require
from ..cf.attributes import (
    MARKER_ATTRIBUTES,
    as_unsigned,
    declares_flags,
    hide_invalid,
    is_unsigned,
    numbers_in,
    valid_range,
)
from ..cf.saving import allow_nulls, correct_metadata
from ..cf.times import counts_since_date, is_marked_as_time, parse_encoded_times
from ..options import Axis, Options
from ..time.parsing import parse_times
from ..time.timestamps import TimeAxis
from .adapter import Adapter, Content, Insertion
from .conversion import is_dask_array, load_array

BAND_DIMENSION_NAMES = ("band", "bands", "channel")
# A coordinate is evenly spaced if the range of its steps is below this fraction of their mean.
MAX_RELATIVE_STEP_RANGE = 0.01

# The usual names, CF standard names and CF units of horizontal coordinates.
_HORIZONTAL = re.compile(
    r"[xy]|(r|grid_)?(lat(itude)?|lon(gitude)?)|(east|north)ing|projection_[xy]_coordinate"
    r"|degrees?_?(north|east|n|e)",
    re.IGNORECASE,
)


class DataArrayAdapter(Adapter):
    """Adapter for a DataArray, whose time dimension may be on any axis, or absent in a map."""

    advice_for_several_series = "put them along another dimension, as with unstack."

    def _inspect(self) -> None:
        """Find the time dimension and its timestamps, and whether the array is a map."""
        data = self.data
        # A variable that was opened without decoding still has its markers among its values.
        markers = (*self.options.missing_values, *numbers_in(data.attrs, MARKER_ATTRIBUTES))
        self.options = replace(self.options, missing_values=markers)
        self._check_names_no_label("by")
        self.name = data.name
        self.holds_codes = declares_flags(data)
        self.axes = [Axis(dim, data.indexes.get(dim)) for dim in data.dims]

        first_dim, self.time = find_time(data, self.options)
        horizontal_dims = [dim for dim in data.dims if _is_horizontal(data[dim])]
        if self.options.reads_maps and len(horizontal_dims) > 1 and not self._is_declared_series():
            first_dim = self._inspect_raster(horizontal_dims, first_dim)
        self.time_axis = data.dims.index(first_dim) if data.ndim else 0

    def _is_declared_series(self) -> bool:
        """Return whether the parameters imply series: they name the time, or list one axis."""
        per_axis_parameters = (self.options.periodic, self.options.spacing)
        return self.options.has_time_label or any(
            np.shape(parameter) == (1,) for parameter in per_axis_parameters
        )

    def _inspect_raster(self, horizontal_dims: list[Hashable], time_dim: Hashable) -> Hashable:
        """Set `band` and `is_map` for spatial data, and return the dimension to put first.

        `time_dim` is the choice of `find_time`. A horizontal or band dimension is not time, so
        any other dimension, such as month or depth, takes its place. Without one, the data
        are a map. The timestamps are dropped unless they belong to the returned dimension.
        """
        dims = self.data.dims
        schema = self.options.schema
        self.band = next((dim for dim in dims if str(dim).lower() in BAND_DIMENSION_NAMES), None)
        other_dims = [dim for dim in dims if dim not in (*horizontal_dims, self.band)]

        if time_dim in other_dims:
            first_dim = time_dim
        elif schema is not None:
            # The schema lists every dimension of the training data except the first.
            trailing_dims = [axis.name for axis in schema.axes]
            first_dim = next((dim for dim in dims if dim not in trailing_dims), time_dim)
        elif other_dims:
            first_dim = other_dims[0]
        else:
            first_dim = horizontal_dims[0]

        self.is_map = not other_dims if schema is None else schema.map_axis is not None
        if self.is_map or (
            self.time is not None and self.data[self.time.label].dims != (first_dim,)
        ):
            self.time = None
        return first_dim

    @property
    def _record_dims(self) -> list[Hashable]:
        """The dimensions in the order of a record's axes, time first."""
        dims = self.data.dims
        return sorted(dims, key=lambda dim: dim != dims[self.time_axis])

    def _in_record_order(self, parameter: Any, default: Any) -> Any:
        """Return a scalar or per-axis parameter as a list with an entry for each record axis.

        A list may leave out the bands or the dimensions of length one, which get `default`.
        If its length fits none of these cases, the parameter itself is returned.
        """
        if self.options.holds_records:
            return parameter
        dims = self.data.dims
        entries = [parameter] * len(dims) if np.ndim(parameter) == 0 else parameter
        without_bands = [dim for dim in dims if dim != self.band]
        without_singletons = [dim for dim in dims if self.data.sizes[dim] > 1]
        for listed_dims in (dims, without_bands, without_singletons):
            if len(entries) == len(listed_dims):
                entry_of = dict(zip(listed_dims, entries, strict=True))
                return [entry_of.get(dim, default) for dim in self._record_dims]
        return parameter

    def geometry(self, channels: tuple[int, ...] = ()) -> dict[str, Any]:
        """Return ``periodic`` and ``spacing`` in record order, without the `channels` axes.

        With ``use_index=True``, a spacing that is not given is taken from the coordinates.
        """
        geometry = super().geometry()
        for name, default in (("periodic", False), ("spacing", None)):
            entries = self._in_record_order(geometry[name], default)
            if entries is geometry[name]:  # not matched to the dimensions; validated later
                continue
            if name == "spacing" and self.options.use_index is True:
                for axis, dim in enumerate(self._record_dims):
                    if not entries[axis]:
                        entries[axis] = self._coordinate_spacing(dim)
            geometry[name] = [
                entry for axis, entry in enumerate(entries, -len(entries)) if axis not in channels
            ]
        return geometry

    def _coordinate_spacing(self, dim: Hashable) -> float | None:
        """Return the step of an evenly spaced numeric coordinate, and None for any other.

        Timestamps give None too, because their step is stored in the record.
        """
        coordinate = self.data[dim].to_numpy()
        is_time = self.time is not None and dim == self._record_dims[0]
        if is_time or coordinate.dtype.kind not in "iuf" or len(coordinate) < 2:
            return None
        steps = np.diff(coordinate.astype(float))
        spacing = abs(steps.mean())
        return spacing if np.ptp(steps) < MAX_RELATIVE_STEP_RANGE * spacing else None

    def load(self) -> Any:
        """Return the values as floats; see `Adapter.load`."""
        # Accessing `.data` would read a variable on disk before its size has been checked.
        array = self.data if self.data.chunks is None else self.data.data
        values = load_array(array, self.input_name, self.options)
        if (
            self.data.dtype.kind == "i"
            and "_Unsigned" in self.data.attrs
            and is_unsigned(self.data)
        ):
            values = as_unsigned(values, self.data.dtype)

        low, high = valid_range(self.data)
        if np.isinf([low, high]).all():
            return values
        is_from_file = "source" in self.data.encoding  # a computation drops the encoding
        subject = self.input_name if self.name is None else f"Variable {self.name!r}"
        arguments = (low, high, is_from_file, subject)
        if is_dask_array(values):
            return values.map_blocks(hide_invalid, *arguments, meta=np.empty((0,) * values.ndim))
        return hide_invalid(values, *arguments)

    def rebuild(self, values: Any, insertion: Insertion | None, content: Content) -> Any:
        """Return a DataArray with the input's coordinates and metadata; see `Adapter.rebuild`.

        Metadata that would corrupt the new values when they are saved to a file are dropped.
        """
        template = self.data if insertion is None else self._with_inserted_rows(insertion)
        if template.chunks is not None:
            values = values.rechunk(template.chunks)
        result = template.copy(data=values)
        correct_metadata(result, self.data, content)
        return result

    def _with_inserted_rows(self, insertion: Insertion) -> Any:
        """Return the array with new rows, which are null except for their timestamps."""
        assert self.time is not None
        dim = self.data.dims[self.time_axis]
        name = self.time.label
        old = self.data[name]
        index = self.time.append_to_index(old.to_index(), insertion.timestamps)[insertion.order]
        extended = take_rows(self.data.drop_vars(name), dim, insertion.order)
        return extended.assign_coords({name: (dim, index, old.attrs, old.encoding)})


def find_time(data: Any, options: Options) -> tuple[Hashable, TimeAxis | None]:
    """Find the time dimension of a DataArray or Dataset.

    Returns
    -------
    dim : hashable
        The most likely time dimension, by default the first. None if there is no dimension.
    time : TimeAxis or None
        Its timestamps, if it has any that the options allow to be used.
    """
    dims = list(data.dims)
    if options.has_time_label:
        auxiliary = [
            name for name, coord in data.coords.items() if coord.ndim == 1 and name not in dims
        ]
        names = [*dims, *auxiliary]
        require(options.time in names, "time", options.time, f"one of {names}")
        return data[options.time].dims[0], _parse_coordinate(data, options.time, numbers=True)
    if not dims:
        return None, None
    if not options.use_index:
        return dims[0], None

    time_of = {dim: _parse_coordinate(data, dim, numbers=False) for dim in dims}
    # New data keep the fit's choice: a dimension that was not its time comes last.
    not_time = [] if options.schema is None else [axis.name for axis in options.schema.axes]
    dim = max(dims, key=lambda dim: (dim not in not_time, _time_priority(data[dim], time_of[dim])))
    time = time_of[dim]
    if options.use_index is True:  # which takes numbers in their own unit
        time = _parse_coordinate(data, dim, numbers=True)

    if options.time is None:  # only a time index counts
        return dim, (time if time is not None and time.is_index else None)
    if time is None:
        # Use the only auxiliary coordinate of dates, unless another dimension is marked as time.
        date_coords = [
            name
            for name, coord in data.coords.items()
            if coord.ndim == 1 and (coord.dtype.kind == "M" or counts_since_date(coord.attrs))
        ]
        if len(date_coords) == 1:
            (name,) = date_coords
            (date_dim,) = data[name].dims
            if date_dim == dim or not is_marked_as_time(data[dim]):
                return date_dim, _parse_coordinate(data, name, numbers=False)
    return dim, time


def _time_priority(coordinate: Any, time: TimeAxis | None) -> tuple[bool, ...]:
    """Return a sort key that is largest for the dimension most likely to be time.

    Dates outrank time spans, which may be the lead times of a forecast.
    """
    has_dates = time is not None and time.timestamps.kind == "dates"
    is_index = time is not None and time.is_index
    is_named = coordinate.name == "time"
    is_marked = is_marked_as_time(coordinate)
    return has_dates and is_index, is_named, has_dates, is_marked, time is not None


def _parse_coordinate(data: Any, name: Hashable, numbers: bool) -> TimeAxis | None:
    """Parse a coordinate as timestamps; None if it is absent or holds something else.

    If `numbers`, any numbers are taken as they are. Otherwise they must count from a date.
    """
    if name not in data.coords:
        return None
    coordinate = data[name]
    if not numbers and coordinate.dtype.kind in "iuf" and counts_since_date(coordinate.attrs):
        time = parse_encoded_times(coordinate.to_numpy(), coordinate.attrs)
    else:
        time = parse_times(coordinate.to_index(), numbers)
    if time is None:
        return None
    is_index = name in data.dims and (time.is_index or time.timestamps.kind == "numbers")
    return replace(time, label=name, is_index=is_index)


def take_rows(data: Any, dim: Hashable, rows: np.ndarray) -> Any:
    """Select positions along `dim` of a DataArray or Dataset. Those out of range give nulls.

    This reindexes on a temporary coordinate of row numbers, since the labels may repeat.
    """
    numbered = data.assign_coords(_row=(dim, np.arange(data.sizes[dim]))).swap_dims({dim: "_row"})
    variables = getattr(numbered, "variables", numbered.coords)  # a DataArray has only coords
    for name, variable in list(variables.items()):
        if "_row" not in variable.dims:
            continue
        if variable.dtype.kind == "O":  # xarray cannot pad pandas' string arrays
            numbered[name] = variable.dims, np.asarray(variable), variable.attrs
        elif variable.dtype.kind == "b":  # it would pad these as objects, which no file can hold
            numbered[name] = variable.dims, variable.data.astype(np.float32), variable.attrs
    padded = numbered.reindex(_row=rows).swap_dims(_row=dim).drop_vars("_row")
    for variable in getattr(padded, "variables", padded.coords).values():
        if dim in variable.dims:
            allow_nulls(variable)
    return padded


def _is_horizontal(coordinate: Any) -> bool:
    """Return whether a coordinate's name or CF attributes mark it as horizontal."""
    attributes = [coordinate.attrs.get(key) for key in ("axis", "standard_name", "units")]
    return any(_HORIZONTAL.fullmatch(str(text)) for text in (coordinate.name, *attributes))
