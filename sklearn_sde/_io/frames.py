"""The adapter for data frames and their series, through narwhals."""

from collections.abc import Hashable
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np

from .._validation import check_size
from . import roles
from .adapter import Adapter, Axis, Insertion, Options
from .columns import Column
from .values import to_floats


class FrameAdapter(Adapter):
    """Any library that narwhals knows. A lazy frame is collected, and comes back lazy."""

    is_series = False
    _time: Column | None
    row_labels: Any = None

    def __init__(self, data: Any, options: Options, called: str) -> None:
        super().__init__(data, options, called)
        everything = self._open()
        # The columns that held values in the fit do so now.
        fitted = options.schema.columns or () if options.schema else ()
        taken = set((0,) if self.is_series else fitted)
        free = [column for column in everything if column.position not in taken]

        self._time, self.time = roles.choose_time(free, options, called) or (None, None)
        free = [column for column in free if column is not self._time]
        by = roles.choose_series(free, self.time, options, called)
        self._by, self.time = by or [], None if by is None else self.time
        self.by = tuple(column.label for column in self._by)
        self.keys = roles.keys_of(self._by) if self._by and len(self._frame) else None

        rest = [
            c for c in everything if c.position is not None and c not in (self._time, *self._by)
        ]
        if not rest and self._time is not None:
            raise ValueError(
                f"Column {self._time.label!r} of {called} holds the times, and there is no "
                "column of values. Make it the index of some values."
            )
        self._values = rest if self.is_series else roles.choose_values(rest, options, called)
        self.axes = [Axis(None, self.row_labels)]
        if not self.is_series:
            self.columns = tuple(column.position or 0 for column in self._values)
            self.axes.append(Axis(None, [column.label for column in self._values]))

    def load(self) -> tuple[Any, type]:
        if not self._values:
            return to_floats(np.empty((len(self._frame), 0)), self.called, self.options)
        loaded = [
            to_floats(c.to_numpy(), self._describe(c.label), self.options) for c in self._values
        ]
        if self.is_series:
            return loaded[0]
        single = all(dtype is np.float32 for _, dtype in loaded)
        return np.column_stack([v for v, _ in loaded]), np.float32 if single else np.float64

    def rebuild(self, values: Any, insertion: Insertion | None, is_std: bool) -> Any:
        table = values.reshape(len(values), -1)
        frame = self._frame if insertion is None else self._with_rows(insertion)
        replaced = [
            self._series_like(column, new)
            for column, new in zip(self._values, table.T, strict=True)
            if is_std or insertion or self.is_series or not _is_unchanged(column, new)
        ]
        frame = frame.with_columns(replaced) if replaced else frame.clone()
        return self._finish(frame, self._values if is_std else None, insertion)

    def _open(self) -> list[Column]:
        """Set `_frame` and `named`, and return the index levels and the columns."""
        opened = nw.from_native(self.data, allow_series=True)
        self._is_lazy = isinstance(opened, nw.LazyFrame)
        if self._is_lazy:
            n_rows = opened.select(nw.len()).collect().item()
            check_size((n_rows, len(opened.collect_schema())), self.called)
            opened = opened.collect()
        self.is_series = isinstance(opened, nw.Series)
        if self.is_series:
            self.name, opened = opened.name or None, opened.to_frame()
        else:
            self.named = opened.to_native()
        check_size(opened.shape, self.called)
        self._frame: Any = opened
        return [Column(series.name, series, i) for i, series in enumerate(opened.iter_columns())]

    def _with_rows(self, insertion: Insertion) -> Any:
        """Return the frame with new rows, which hold only their time and their series."""
        assert self._time is not None
        assert self.time is not None
        frame, time = self._frame, self._time.series
        pieces = (self.time.write(*piece) for piece in insertion.stamps)
        stamps = nw.concat(self._series(time.name, p).cast(time.dtype).to_frame() for p in pieces)
        new = stamps.with_columns(column.series[insertion.siblings] for column in self._by)
        # Arrow has several types for one of narwhals, and joins only equal ones.
        frame = frame.with_columns(time.cast(time.dtype))
        return nw.concat([frame, new], how="diagonal")[insertion.order]

    def _series(self, name: str, values: Any) -> Any:
        if isinstance(values, nw.Series):
            return values.alias(name)
        return nw.new_series(name, values, backend=self._frame.implementation)

    def _series_like(self, column: Column, values: np.ndarray) -> Any:
        dtype = column.series.dtype if column.series.dtype.is_float() else nw.Float64
        series = self._series(column.series.name, np.ascontiguousarray(values))
        return series.fill_nan(None).cast(dtype)

    def _finish(self, frame: Any, only: list[Column] | None, insertion: Insertion | None) -> Any:
        """Turn a narwhals frame, or only some of its columns, into the caller's type."""
        if self.is_series:
            return frame.get_column(frame.columns[0]).to_native()
        frame = frame if only is None else frame[:, [column.series.name for column in only]]
        return (frame.lazy() if self._is_lazy else frame).to_native()

    def _describe(self, label: Hashable) -> str:
        return self.called if self.is_series else f"Column {label!r} of {self.called}"


def _is_unchanged(column: Column, values: np.ndarray) -> bool:
    """Tell whether a column had nothing to fill, and so keeps its type."""
    return column.is_numeric and np.array_equal(column.to_numpy(), values)
