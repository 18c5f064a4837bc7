"""Adapters for the data frames and series that narwhals supports, such as Polars."""

import re
from functools import cached_property
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np

from ..._utils.validation import check_size
from ..options import Axis
from .adapter import Adapter, Content, Insertion
from .column_roles import (
    check_was_split,
    choose_covariates,
    choose_time,
    choose_values,
    is_categorical,
)
from .columns import Column
from .conversion import limit_sides, to_floats
from .key_columns import choose_key_columns, names_its_series, series_keys

# The column in which pandas stores an index without a name, as in a Parquet file.
UNNAMED_INDEX = re.compile(r"__index_level_\d+__")


class FrameAdapter(Adapter):
    """Adapter for a data frame or series. A lazy frame is collected, and its result is lazy.

    Attributes
    ----------
    is_series : bool
        Whether the container is a single column, whose values are one-dimensional.
    row_labels : pandas.Index or None
        The index, for libraries that have one.
    """

    is_series = False
    row_labels: Any = None
    _frame: Any  # the container as an eager narwhals frame
    _columns: list[Column]  # with the index levels
    _time_column: Column | None = None
    _key_columns: list[Column]
    _value_columns: list[Column]

    def _inspect(self) -> None:
        """Assign each column its role: covariate, time, series key or value."""
        self._columns = columns = self._open_frame()
        if not self.is_series:
            check_was_split(columns, self.input_name)
        self.covariates = choose_covariates(columns, self.options, self.input_name)
        self.categories = [
            column for column in self.covariates if is_categorical(column, self.options)
        ]
        self._find_time_and_keys(columns)
        self._value_columns = self._find_value_columns(columns)
        self.axes = [Axis(None, self.row_labels)]
        if not self.is_series:
            self.columns = tuple(
                column.position for column in self._value_columns if column.position is not None
            )
            self.axes.append(Axis(None, [column.label for column in self._value_columns]))

    def _find_time_and_keys(self, columns: list[Column]) -> None:
        """Set the timestamps and series keys, from columns not known to hold values."""
        schema = self.options.schema
        reserved = {column.position for column in self.covariates}
        if self.is_series:
            reserved.add(0)
        elif schema is not None and schema.columns is not None:
            reserved.update(schema.columns)  # the value columns of the training data
        candidates = [column for column in columns if column.position not in reserved]

        chosen = choose_time(candidates, self.options, self.input_name)
        if chosen is not None:
            self._time_column, self.time = chosen
            candidates.remove(self._time_column)

        key_columns = choose_key_columns(candidates, self.time, self.options, self.input_name)
        if key_columns is None:  # the timestamps lack their time of day
            self.time = None
            key_columns = []
        self._key_columns = key_columns
        self.by = tuple(column.label for column in key_columns)
        if key_columns and len(self._frame):
            self.keys = series_keys(key_columns)

    def _find_value_columns(self, columns: list[Column]) -> list[Column]:
        """Return the columns that `load` converts, which include the numeric covariates."""
        assigned = [self._time_column, *self._key_columns, *self.categories]
        remaining = [
            column for column in columns if not column.is_index_level and column not in assigned
        ]
        if not remaining and self._time_column is not None:
            raise ValueError(
                f"Column {self._time_column.label!r} of {self.input_name} holds the times, and "
                "there is no column of values. Make it the index of some values."
            )
        if self.is_series:
            return remaining
        return choose_values(remaining, self.options, self.input_name)

    def load(self) -> np.ndarray:
        """Return the value columns, of shape (n_rows, n_columns), or (n_rows,) for a series."""
        if not self._value_columns:  # raises scikit-learn's error for data without features
            return to_floats(np.empty((len(self._frame), 0)), self.input_name, self.options)
        if self.is_series:
            return to_floats(self._value_columns[0].to_numpy(), self.input_name, self.options)
        arrays = []
        for column in self._value_columns:
            column_name = f"Column {column.label!r} of {self.input_name}"
            arrays.append(to_floats(column.to_numpy(), column_name, self.options))
        return np.column_stack(arrays)

    def load_limit_sides(self) -> np.ndarray | None:
        by_column = [
            None if column.series.dtype.is_numeric() else limit_sides(column.cells, self.options)
            for column in self._value_columns
        ]
        if all(sides is None for sides in by_column):
            return None
        measured = np.zeros(len(self._frame))
        table = np.column_stack([measured if sides is None else sides for sides in by_column])
        return table[:, 0] if self.is_series else table

    @property
    def dtype(self) -> type:
        """The dtype of results: float32 if all value columns are, and float64 otherwise."""
        is_float32 = all(column.series.dtype == nw.Float32 for column in self._value_columns)
        return np.float32 if is_float32 else np.float64

    def rebuild(self, values: Any, insertion: Insertion | None, content: Content) -> Any:
        """Return a copy of the frame with its value columns replaced; see `Adapter.rebuild`.

        A column that had nothing to fill is left alone, so that integers stay integers.
        """
        table = values.reshape(len(values), -1)
        frame = self._frame if insertion is None else self._with_inserted_rows(insertion)
        is_data = content is Content.DATA
        replace_all = not is_data or insertion is not None or self.is_series
        replacements = [
            self._float_series_like(column, new_values)
            for column, new_values in zip(self._value_columns, table.T, strict=True)
            if replace_all or not _is_unchanged(column, new_values)
        ]
        frame = frame.with_columns(replacements) if replacements else frame.clone()
        selection = None if is_data else self._value_columns
        return self._to_container(frame, selection, insertion)

    def _open_frame(self) -> list[Column]:
        """Wrap the container in `_frame`, and return its index levels and columns.

        This also sets `is_series`, and `name` for a series or `feature_frame` for a frame.
        """
        frame = nw.from_native(self._narwhals_input(), allow_series=True)
        self._is_lazy = isinstance(frame, nw.LazyFrame)
        if self._is_lazy:
            n_rows = frame.select(nw.len()).collect().item()
            check_size((n_rows, len(frame.collect_schema())), self.input_name)
            frame = frame.collect()
        self.is_series = isinstance(frame, nw.Series)
        if self.is_series:
            if frame.name:  # an unnamed series has the name ""
                self.name = frame.name
            frame = frame.to_frame()
        else:
            self.feature_frame = frame.to_native()
        check_size(frame.shape, self.input_name)
        self._frame = frame
        return [
            Column(series.name, series, None if self._is_index_level(series.name, i) else i)
            for i, series in enumerate(frame.iter_columns())
        ]

    def _is_index_level(self, name: str, position: int) -> bool:
        """Return whether a column is an index that pandas stored, and has no other use here."""
        schema = self.options.schema
        had_values_in_fit = schema is not None and position in (schema.columns or ())
        if self.is_series or had_values_in_fit or name in self.options.covariates:
            return False
        return self._was_pandas_index(name)

    def _was_pandas_index(self, name: str) -> bool:
        return bool(UNNAMED_INDEX.fullmatch(name))

    @cached_property
    def _identifiers(self) -> list[Column]:
        """The columns whose value an inserted row takes from the other rows of its series."""
        assigned = [*self._key_columns, *self._value_columns, *self.covariates]
        others = [column for column in self._columns if column not in assigned]
        return self._key_columns + [one for one in others if names_its_series(one, self.keys)]

    def _narwhals_input(self) -> Any:
        """Return the container in a form that narwhals can work on."""
        return self.data

    def _with_inserted_rows(self, insertion: Insertion) -> Any:
        """Return `_frame` with the new rows, which are null except for their time and series."""
        assert self.time is not None
        assert self._time_column is not None
        old_times = self._time_column.series
        pieces = []
        for timestamps, clock in insertion.timestamps:
            new_times = self._to_series(
                old_times.name, self.time.to_native_times(timestamps, clock)
            )
            pieces.append(new_times.cast(old_times.dtype).to_frame())
        new_rows = nw.concat(pieces).with_columns(
            column.series[insertion.template_rows] for column in self._identifiers
        )
        # Several Arrow types map to one narwhals dtype, and only equal types can be concatenated.
        # Casting the old timestamps to their dtype gives them the same Arrow type as the new.
        old_rows = self._frame.with_columns(old_times.cast(old_times.dtype))
        frame = nw.concat([old_rows, new_rows], how="diagonal")[insertion.order]

        levels = [column for column in self._columns if column.is_index_level]
        if len(levels) == 1 and levels[0] not in (self._time_column, *self._key_columns):
            index = levels[0].series
            if UNNAMED_INDEX.fullmatch(index.name) and index.dtype.is_integer():
                frame = frame.with_columns(self._to_series(index.name, np.arange(len(frame))))
        return frame

    def _to_series(self, name: str, values: Any) -> Any:
        """Return values as a named narwhals series in the frame's library."""
        if isinstance(values, nw.Series):
            return values.alias(name)
        return nw.new_series(name, values, backend=self._frame.implementation)

    def _float_series_like(self, column: Column, values: np.ndarray) -> Any:
        """Return a replacement for a column, with its float dtype if any, and nulls for NaN.

        A mask stays boolean.
        """
        series = self._to_series(column.series.name, np.ascontiguousarray(values))
        if values.dtype == bool:
            return series
        dtype = column.series.dtype if column.series.dtype.is_float() else nw.Float64
        return series.fill_nan(None).cast(dtype)

    def _to_container(
        self, frame: Any, selection: list[Column] | None, insertion: Insertion | None
    ) -> Any:
        """Convert a narwhals frame to the user's type, keeping only `selection` if given."""
        if self.is_series:
            return frame.get_column(frame.columns[0]).to_native()
        if selection is not None:
            frame = frame[:, [column.series.name for column in selection]]
        if self._is_lazy:
            frame = frame.lazy()
        return frame.to_native()


def _is_unchanged(column: Column, values: np.ndarray) -> bool:
    """Return whether a column already holds these values, with none missing."""
    return column.is_numeric and np.array_equal(column.to_numpy(), values)
