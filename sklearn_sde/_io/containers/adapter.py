"""The interface between a container and the package, and its implementation for arrays."""

from collections.abc import Hashable, Sequence
from enum import Enum, auto
from typing import Any, NamedTuple

import numpy as np

from ..._data.record import Key
from ..._utils.validation import is_option, require
from ..options import Axis, Options
from ..time.timestamps import TimeAxis, Timestamps
from .columns import Column
from .conversion import is_dask_array, limit_sides, load_array


class Content(Enum):
    """What a result holds, which decides how much of the input's container it keeps."""

    DATA = auto()  # the filled data, which keep the columns that are not filled
    VALUES = auto()  # other values on the data's scale, such as quantiles
    DIFFERENCES = auto()  # of such values, which have no offset, such as standard deviations
    MASK = auto()


class SeriesKeys(NamedTuple):
    """The series to which each row of a long table belongs.

    Attributes
    ----------
    codes : ndarray of int, of shape (n_rows,)
        For each row, the index of its series in `names`.
    names : list of tuple
        The key of each series: its values in the ``by`` columns.
    """

    codes: np.ndarray
    names: list[Key]


class Insertion(NamedTuple):
    """The rows to add to a container for its absent timestamps.

    Attributes
    ----------
    timestamps : list of (Timestamps, str)
        For each series with absent rows, the new timestamps and the clock that generated them.
    cells : ndarray of int, of shape (n_new,)
        The index of each new row in the concatenated records of all series.
    template_rows : ndarray of int, of shape (n_new,)
        For each new row, an existing row of the same series, from which to copy the key.
    order : ndarray of int, of shape (n_rows + n_new,)
        The permutation that sorts the existing rows, followed by the new, into the result.
    """

    timestamps: list[tuple[Timestamps, str]]
    cells: np.ndarray
    template_rows: np.ndarray
    order: np.ndarray


class Adapter:
    """Access to the values, labels and timestamps of a container.

    The constructor inspects the structure; the values are converted only by `load`. This base
    class handles lists and unlabelled arrays (NumPy, Dask, or on disk such as netCDF).
    Subclasses override `_inspect`, `load` and `rebuild`.

    Parameters
    ----------
    data : object
        The user's container.
    options : Options
        How to parse it.
    input_name : str
        Its name in messages, such as "X".

    Attributes
    ----------
    axes : sequence of Axis
        The axes of the loaded values. Empty if the container has no labels.
    time_axis : int
        The axis that becomes axis 0 of a record: time, or the first axis of a map.
    is_map : bool
        Whether the data have spatial axes but no time axis.
    band : hashable
        The name of the dimension that lists the bands of a raster, if any.
    holds_codes : bool
        Whether the metadata declare the values to be codes, such as status flags.
    time : TimeAxis or None
        The timestamps. None if the rows are taken to be consecutive.
    keys : SeriesKeys or None
        The series of each row. None if all rows form one series.
    by : tuple of hashable
        The labels of the columns and index levels that identify the series.
    columns : tuple of int or None
        The positions of the value columns in a data frame.
    covariates : sequence of Column
        The columns of a data frame that are named in ``covariates``.
    categories : sequence of Column
        Those of `covariates` that are categorical.
    name : hashable
        The name of a container that holds a single variable.
    feature_frame : data frame or None
        The frame from which scikit-learn takes ``feature_names_in_``.
    """

    axes: Sequence[Axis] = ()
    time_axis = 0
    is_map = False
    band: Hashable = None
    holds_codes = False
    time: TimeAxis | None = None
    keys: SeriesKeys | None = None
    by: tuple[Hashable, ...] = ()
    columns: tuple[int, ...] | None = None
    covariates: Sequence[Column] = ()
    categories: Sequence[Column] = ()
    name: Hashable = None
    feature_frame: Any = None
    # Completes the sentence "If the rows belong to several series, ..." in a warning.
    advice_for_several_series = "add a column that identifies them, and name it with by=."

    def __init__(self, data: Any, options: Options, input_name: str) -> None:
        self.data = data
        self.options = options
        self.input_name = input_name
        self._inspect()

    def _inspect(self) -> None:
        """Set the attributes that describe the container's axes, timestamps and series."""
        self._check_names_no_label("time")
        self._check_names_no_label("by")
        # An array may stand in for the labelled map on which the model was fitted.
        schema = self.options.schema
        if schema is not None and schema.map_axis is not None:
            self.is_map = True
            self.time_axis = schema.map_axis if np.ndim(self.data) > 2 else 0

    def load(self) -> Any:
        """Return the values as float64 in the container's order, with NaN where missing.

        The result is a Dask array if the container is lazy and ``options.returns_container``
        is set, and a NumPy array otherwise.
        """
        return load_array(self.data, self.input_name, self.options)

    def load_limit_sides(self) -> np.ndarray | None:
        """Return the `limit_sides` of the cells of `load`, or None if none holds a limit."""
        return limit_sides(self.data, self.options)

    def rows_of(self, errors: Any) -> Any:
        """Return an argument that is shaped like the container in the shape of `load`."""
        return errors

    def to_output(self, values: np.ndarray) -> Any:
        """Return a result in the shape of `load` as a plain array in that of the container."""
        return values

    def rebuild(self, values: Any, insertion: Insertion | None, content: Content) -> Any:
        """Return a container with the input's type and labels that holds new values.

        Parameters
        ----------
        values : NumPy or Dask array
            Laid out like the result of `load`, with any inserted rows already in place.
        insertion : Insertion or None
            The inserted rows, which still need labels.
        content : Content
            What the values are. Unless they are the data, the result omits whatever belongs only
            to the data, such as the columns that are not filled.
        """
        if is_dask_array(values):
            return values.rechunk(self.data.chunks)
        if np.ma.isMaskedArray(self.data):
            masked = np.ma.masked_invalid(values)
            if content is not Content.MASK and self.data.dtype.kind in "iuf":
                masked.fill_value = self.data.fill_value
            return masked
        return values

    def time_axis_entry(self, parameter: Any) -> Any:
        """Return the value along time of a parameter that is a scalar or has one per axis."""
        entries = np.ravel(self._in_record_order(parameter, default=None))
        return entries[0] if len(entries) else None

    def _in_record_order(self, parameter: Any, default: Any) -> Any:
        """Reorder a per-axis parameter from the container's axes to a record's, time first.

        `default` stands in for axes that the parameter leaves out.
        """
        return parameter

    def has_other_bands(self) -> bool:
        """Return whether this raster has a different number of bands than the training data."""
        schema = self.options.schema
        if self.band is None or schema is None:
            return False
        n_bands = self.data.sizes[self.band]
        return any(
            axis.name == self.band and size != n_bands
            for axis, size in zip(schema.axes, schema.row_shape, strict=False)
        )

    def geometry(self, channels: tuple[int, ...] = ()) -> dict[str, Any]:
        """Return the parameters ``periodic`` and ``spacing`` for the axes of a record.

        `channels` holds the negative indices of the axes that list variables, such as raster
        bands. A labelled container drops their entries.
        """
        return {"periodic": self.options.periodic, "spacing": self.options.spacing}

    @property
    def dtype(self) -> type:
        """The dtype of results: float32 for float32 input, and float64 otherwise."""
        dtype = getattr(self.data, "dtype", None)
        return np.float32 if getattr(dtype, "type", None) is np.float32 else np.float64

    @property
    def inserts_rows(self) -> bool:
        """Whether the result gets rows for absent timestamps.

        With ``insert=None`` it does so only for a single series with a time index.
        """
        if self.time is None or self.time.is_complete:
            return False
        if self.options.insert is None:
            return self.time.is_index and self.keys is None
        return self.options.insert

    def _check_names_no_label(self, parameter: str) -> None:
        """Raise if ``time`` or ``by`` names a column, which this type of container lacks."""
        value = getattr(self.options, parameter)
        expected = f"'auto' or None for data of type {type(self.data).__name__}"
        require(is_option(value, "auto", None), parameter, value, expected)
