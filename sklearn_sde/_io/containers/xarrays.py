"""The adapter for an xarray DataArray, including the CF conventions of netCDF files."""

import re
from collections.abc import Hashable
from dataclasses import replace
from typing import Any

import numpy as np

from ..._utils.validation import require
from ..cells import parses_as_float
from ..options import Axis, Options
from ..time.parsing import parse_times
from ..time.timestamps import TimeAxis
from .adapter import Adapter, Insertion
from .conversion import load_array

BAND_DIMENSION_NAMES = ("band", "bands", "channel")
# CF attributes: the markers of missing values, the encoding of floats as packed integers, and
# the range outside which netCDF readers mask values.
MARKER_ATTRIBUTES = ("_FillValue", "missing_value")
PACKING_ATTRIBUTES = ("dtype", "scale_factor", "add_offset", "_Unsigned", *MARKER_ATTRIBUTES)
VALID_RANGE_ATTRIBUTES = ("valid_range", "valid_min", "valid_max")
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
        markers = (
            *self.options.missing_values,
            *_numeric_attributes(data.attrs, MARKER_ATTRIBUTES),
        )
        self.options = replace(self.options, missing_values=markers)
        self._check_names_no_label("by")
        self.name = data.name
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
        return load_array(array, self.input_name, self.options)

    def rebuild(self, values: Any, insertion: Insertion | None, is_std: bool) -> Any:
        """Return a DataArray with the input's coordinates and metadata; see `Adapter.rebuild`.

        Metadata that would corrupt the new values when they are saved to a file are dropped.
        """
        template = self.data if insertion is None else self._with_inserted_rows(insertion)
        if template.chunks is not None:
            values = values.rechunk(template.chunks)
        result = template.copy(data=values)
        if is_std:
            result = result.drop_encoding()
        if is_std or not _fits_encoding(result):
            result.encoding = _without_keys(result.encoding, PACKING_ATTRIBUTES)
            result.attrs = _without_keys(result.attrs, VALID_RANGE_ATTRIBUTES)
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
    dim = max(dims, key=lambda dim: _time_priority(dim, time_of[dim]))
    time = time_of[dim]
    if time is None and options.use_index is True:
        time = _parse_coordinate(data, dim, numbers=True)

    if options.time is None:  # only a time index counts
        return dim, (time if time is not None and time.is_index else None)
    if time is None:
        # Use the only auxiliary coordinate of dates, unless another dimension is named "time".
        date_coords = [
            name
            for name, coord in data.coords.items()
            if coord.ndim == 1 and coord.dtype.kind == "M"
        ]
        if len(date_coords) == 1:
            (name,) = date_coords
            (date_dim,) = data[name].dims
            if dim != "time" or date_dim == dim:
                return date_dim, _parse_coordinate(data, name, numbers=False)
    return dim, time


def _time_priority(dim: Hashable, time: TimeAxis | None) -> tuple[bool, bool, bool, bool]:
    """Return a sort key that is largest for the dimension most likely to be time.

    Dates outrank time spans, which may be the lead times of a forecast.
    """
    has_dates = time is not None and time.timestamps.kind == "dates"
    is_index = time is not None and time.is_index
    return has_dates and is_index, dim == "time", has_dates, time is not None


def _parse_coordinate(data: Any, name: Hashable, numbers: bool) -> TimeAxis | None:
    """Parse a coordinate as timestamps; None if it is absent or holds something else."""
    if name not in data.coords:
        return None
    time = parse_times(data[name].to_index(), numbers)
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
        # xarray cannot pad pandas' string arrays, so convert them to NumPy.
        if variable.dtype.kind == "O" and "_row" in variable.dims:
            numbered[name] = variable.dims, np.asarray(variable), variable.attrs
    return numbered.reindex(_row=rows).swap_dims(_row=dim).drop_vars("_row")


def _is_horizontal(coordinate: Any) -> bool:
    """Return whether a coordinate's name or CF attributes mark it as horizontal."""
    attributes = [coordinate.attrs.get(key) for key in ("axis", "standard_name", "units")]
    return any(_HORIZONTAL.fullmatch(str(text)) for text in (coordinate.name, *attributes))


def _numeric_attributes(attributes: dict[str, Any], names: tuple[str, ...]) -> list[float]:
    """Return all numbers in the named attributes, which may be scalars, arrays or text."""
    numbers: list[float] = []
    for name in names:
        value = attributes.get(name)
        if value is None:
            continue
        items = re.split(r"[\s,;\[\]]+", value) if isinstance(value, str) else np.ravel(value)
        numbers.extend(float(item) for item in items if parses_as_float(item))
    return numbers


def _without_keys(mapping: dict[str, Any], keys: tuple[str, ...]) -> dict[str, Any]:
    return {key: value for key, value in mapping.items() if key not in keys}


def _fits_encoding(array: Any) -> bool:
    """Return whether the values can be saved with the array's packing and valid range.

    Filled values may overflow the packed integer type, leave the valid range or equal a marker
    of missing values. Each would corrupt or mask them when the file is read back.
    """
    encoding = array.encoding
    stored_dtype = np.dtype(encoding.get("dtype", float))
    is_stored_as_integer = stored_dtype.kind in "iu"
    low = min(_numeric_attributes(array.attrs, ("valid_range", "valid_min")), default=-np.inf)
    high = max(_numeric_attributes(array.attrs, ("valid_range", "valid_max")), default=np.inf)
    if is_stored_as_integer:
        # Unscaled integers would round the fills, and `_Unsigned` changes the range of the type.
        if "scale_factor" not in encoding or "_Unsigned" in encoding:
            return False
        low = max(low, np.iinfo(stored_dtype).min)
        high = min(high, np.iinfo(stored_dtype).max)
    if np.isinf([low, high]).all():
        return True
    if array.chunks is not None:
        return False  # checking the values would compute the lazy array

    packed = (array.to_numpy() - encoding.get("add_offset", 0)) / encoding.get("scale_factor", 1)
    if is_stored_as_integer:
        packed = packed.round()
    is_marker = np.isin(packed, _numeric_attributes(encoding, MARKER_ATTRIBUTES))
    return not np.any((packed < low) | (packed > high) | is_marker)
