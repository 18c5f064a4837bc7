"""What every adapter supplies and is told, and the reading of any array's cells as floats."""

import re
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from sklearn.utils.validation import check_array

from .._data.record import Key
from .._utils.validation import check_size, is_instance, is_option, require
from .timestamps import Stamps, Step, TimeAxis, is_null

LARGEST = 1e150  # whose square is still a float
_GROUPED = re.compile(r"[+-]?\d+([.,' ]\d{3})*([.,]\d+)?$")


class Axis(NamedTuple):
    """The name and the labels of an axis, as far as it has any."""

    name: Hashable = None
    labels: Any = None


@dataclass(frozen=True)
class Schema:
    """How the training data were laid out. New data are read to match."""

    row_shape: tuple[int, ...]
    step: Step | None = None
    other_steps: dict[Key, Step] = field(default_factory=dict)  # of a panel's odd series
    axes: tuple[Axis, ...] = ()  # after time
    columns: tuple[int, ...] | None = None  # the positions of a frame's values
    time: Hashable = None  # the label of the column or level that held it
    by: tuple[Hashable, ...] = ()
    incomplete: tuple[int, ...] = ()  # the columns of values that had gaps
    uneven: bool = False  # whether the times fitted no grid, so that `step` is only typical
    map_axis: int | None = None  # the axis of the container that took the place of time in a map
    categories: dict[Hashable, list[Hashable]] = field(default_factory=dict)  # of such covariates
    offsets: tuple[float, ...] = ()  # of zoned stamps from UTC, in seconds


@dataclass(frozen=True)
class Options:
    """The parameters that bear on reading, and who is reading."""

    time: Any = "auto"
    by: Any = None
    covariates: tuple[Hashable, ...] = ()
    use_index: bool | str = False
    missing_values: tuple[Any, ...] = ()
    schema: Schema | None = None  # of the fit, if X is new data
    frozen: Schema | None = None  # of a frozen estimator, whose clock X must keep
    insert: bool | None = False  # whether the absent rows are to be added; None as by default
    holds_records: bool = False  # whether axis 0 counts independent records
    periodic: Any = False  # the estimator's, for all axes or for each
    spacing: Any = None
    reads_maps: bool = False  # whether dimensions of space may be a map, and bands its channels
    by_imputer: bool = False  # and not by a bare estimator, which has fewer parameters
    returns_container: bool = False  # so columns of text pass through, and Dask stays lazy

    @property
    def trained(self) -> Schema | None:
        """The layout that sets the clock and the step."""
        return self.frozen if self.frozen and self.frozen.step else self.schema or self.frozen

    @property
    def names_time(self) -> bool:
        return not is_option(self.time, "auto", None)


class Keys(NamedTuple):
    """The series to which each row belongs."""

    codes: np.ndarray
    names: list[Key]


class Insertion(NamedTuple):
    """Rows to add."""

    stamps: list[tuple[Stamps, str]]  # of each series that lacks any, with the clock that made them
    cells: np.ndarray  # of the new rows, in the grids of all series one after the other
    siblings: np.ndarray  # for each new row, an old one of its series
    order: np.ndarray  # of the old rows followed by the new


class Adapter:
    """A container, opened. Its values are loaded only when they are asked for.

    This one serves lists and arrays: NumPy's, Dask's, and those on disk such as netCDF's.
    """

    axes: Sequence[Axis] = ()  # of the values; none if the container has no labels
    time_axis = 0  # or the first axis of a map
    is_map = False  # whether there is space, but no time
    band: Hashable = None  # the dimension that lists the bands of a raster
    time: TimeAxis | None = None
    keys: Keys | None = None
    by: tuple[Hashable, ...] = ()
    columns: tuple[int, ...] | None = None
    covariates: Sequence[Any] = ()  # the columns of a frame that were named as such
    categories: Sequence[Any] = ()  # those among them that hold no numbers
    name: Hashable = None  # of a single variable
    named: Any = None  # the frame from which scikit-learn takes the feature names
    to_tell_series = "add a column that tells them apart, and name it with by=."

    def __init__(self, data: Any, options: Options, called: str) -> None:
        self.data = data
        self.options = options
        self.called = called  # in messages
        self._open()

    def _open(self) -> None:
        """Find the container's axes, times and series."""
        self._refuse("time", "by")
        if (schema := self.options.schema) and schema.map_axis is not None:
            self.is_map, self.time_axis = True, schema.map_axis * (np.ndim(self.data) > 2)

    def load(self) -> Any:
        """Return float64 values, with NaN for all that is missing.

        The values are a Dask array if the container is lazy and is to be returned.
        """
        return load_array(self.data, self.called, self.options)

    def rebuild(self, values: Any, insertion: Insertion | None, is_std: bool) -> Any:
        """Return a container like this one that holds these values."""
        if is_lazy(values):
            return values.rechunk(self.data.chunks)
        return np.ma.masked_invalid(values) if np.ma.isMaskedArray(self.data) else values

    def along_time(self, parameter: Any) -> Any:
        """Return the entry for time of a parameter that may have one for each axis."""
        return next(iter(np.ravel(self.time_first(parameter, None))), None)

    def time_first(self, parameter: Any, default: Any) -> Any:
        """Return a parameter that follows the container's order of axes in that of a record."""
        return parameter

    def has_other_bands(self) -> bool:
        """Tell whether this is a raster with more or fewer bands than that of the fit."""
        if self.band is None or (schema := self.options.schema) is None:
            return False
        size, trained = self.data.sizes[self.band], zip(schema.axes, schema.row_shape, strict=False)
        return any(axis.name == self.band and n != size for axis, n in trained)

    def geometry(self, channels: tuple[int, ...] = ()) -> dict[str, Any]:
        """Return `periodic` and `spacing` for the axes of a record that list no channels."""
        return {"periodic": self.options.periodic, "spacing": self.options.spacing}

    @property
    def dtype(self) -> type:
        """That of results: single precision stays single."""
        dtype = getattr(self.data, "dtype", None)
        return np.float32 if getattr(dtype, "type", None) is np.float32 else np.float64

    @property
    def inserts(self) -> bool:
        """Whether the absent rows of a grid are added."""
        time, insert = self.time, self.options.insert
        if time is None or time.is_complete:
            return False
        return time.is_index and self.keys is None if insert is None else insert

    def _refuse(self, *names: str) -> None:
        """Raise if `time` or `by` names a part, which this container cannot have."""
        for name in names:
            value = getattr(self.options, name)
            expected = f"'auto' or None for data of type {type(self.data).__name__}"
            require(is_option(value, "auto", None), name, value, expected)


def covariate_positions(
    named: Sequence[Hashable], labels: Sequence[Hashable], called: str
) -> list[int]:
    """Find columns by their label, or else by their position."""
    places: dict[Hashable, int] = {i: i % len(labels) for i in range(-len(labels), len(labels))}
    places |= {label: i for i, label in enumerate(labels)}
    for label in named:
        if label not in places:
            raise ValueError(
                f"covariates names {label!r}, but {called} has the columns {list(labels)}. "
                "Add that column, or name one of these."
            )
    return sorted({places[label] for label in named})


def is_lazy(array: Any) -> bool:
    return is_instance(array, "dask.array", "Array")


def load_array(array: Any, called: str, options: Options) -> Any:
    """Convert an array. A Dask array stays lazy, unless the results are to be NumPy's."""
    if is_lazy(array):
        known = not np.isnan(array.shape).any()
        if options.returns_container:
            expected = f"known; call {called}.compute_chunk_sizes()"
            require(known, f"{called}.shape", array.shape, expected)
            return array.map_blocks(_convert, called, options, meta=np.empty((0,) * array.ndim))
        array = array if known else array.copy().compute_chunk_sizes()
    check_size(getattr(array, "shape", ()), called)
    if is_lazy(array):
        array = array.compute()  # NumPy's own conversion would drop a mask
    elif is_instance(array, "netCDF4", "Variable"):
        array = array[...]
    return to_floats(array, called, options)


def to_floats(X: Any, called: str, options: Options) -> np.ndarray:
    """Return an array-like as float64, with NaN for all that is missing."""
    mask = np.ma.getmask(X)
    if is_instance(X, "scipy.sparse", "sparray", "spmatrix"):
        check_array(X, input_name=called)  # raises, in the words that scikit-learn expects
    X = np.array(_unmasked(X), object) if isinstance(X, list | tuple) else np.asarray(X)
    if X.dtype.kind in "OUSTmM":
        X = _from_objects(X, called, options, mask)
    if not X.ndim or (X.ndim > 2 and not X.size):
        raise ValueError(f"{called} has shape {X.shape}; pass a series or a grid of values.")
    if X.dtype.kind not in "fiub" or not X.size:
        check_array(X, ensure_2d=False, allow_nd=True, input_name=called)  # likewise
    for marker in options.missing_values:
        if not isinstance(marker, str):
            # Compare in the data's own precision, in which the marker was written.
            mask = mask | ((X.dtype.type(marker) if X.dtype.kind == "f" else marker) == X)
    mask = mask | np.isnan(X)  # R's NA is a signalling NaN, at which NumPy would warn
    return (np.where(mask, np.nan, X) if mask.any() else X).astype(float, copy=False)


def check_finite(values: np.ndarray, called: str) -> None:
    if len(cells := np.argwhere(np.abs(values) > LARGEST)):
        raise ValueError(
            f"{called} contains infinity or a value too large: {values[tuple(cells[0])]} at "
            f"{cells[0].tolist()}. Replace it with NaN to have it filled, or rescale {called}."
        )


def is_number(text: str) -> bool:
    try:
        float(text)
    except ValueError:
        return False
    return True


def has_separators(text: str) -> bool:
    """Tell whether text is a number with a decimal comma, or with its thousands marked."""
    return bool(_GROUPED.match(text.strip())) and not is_number(text)


def is_marker(text: str, options: Options) -> bool:
    return is_null(text) or text in options.missing_values or text.strip() in options.missing_values


def remedy_for_text(text: str, options: Options) -> str:
    """Say how to make numbers of a column that holds this text."""
    if has_separators(text):
        return "Read it as numbers, as with pandas.read_csv(..., decimal=',') or thousands=','."
    coerce = "onvert it to numbers, as with pandas.to_numeric(..., errors='coerce')"
    if is_number(text) or not options.by_imputer:
        return f"C{coerce}."
    markers = [*options.missing_values, text]
    return f"If that marks a gap, pass missing_values={markers!r}. Or c{coerce}."


def _unmasked(rows: Any) -> Any:
    """Return nested lists with None for the masked cells of any arrays in them."""
    if isinstance(rows, list | tuple):
        return list(map(_unmasked, rows))
    return rows.tolist() if isinstance(rows, np.ma.MaskedArray) else rows


def _convert(block: np.ndarray, called: str, options: Options) -> np.ndarray:
    return to_floats(block, called, options) if block.size else np.empty(block.shape)


def _from_objects(X: np.ndarray, called: str, options: Options, mask: Any) -> np.ndarray:
    if X.dtype.kind in "mM":
        raise ValueError(f"{called} holds times ({X.dtype}), not numbers. Leave them out.")
    cells = X.astype(object).ravel()
    cells[np.broadcast_to(mask, X.shape).ravel()] = None
    for i, cell in enumerate(cells):
        text = cell.decode(errors="replace") if isinstance(cell, bytes) else cell
        if is_null(text) or (isinstance(text, str) and is_marker(text, options)):
            cells[i] = None
        elif isinstance(text, str) and not is_number(text):
            row, *column = np.unravel_index(i, X.shape or (1,))
            where = f"row {row}" + (f", column {column[0]}" if column else "")
            remedy = remedy_for_text(text, options)
            raise ValueError(f"{called} holds the text {text!r} at {where}. {remedy}")
    try:
        return cells.astype(float).reshape(X.shape)
    except (TypeError, ValueError) as error:
        raise type(error)(f"{called} must hold numbers in rows of one length: {error}") from None
