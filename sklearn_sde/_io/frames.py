"""The adapters for data frames and their series: through narwhals, and what pandas adds."""

from dataclasses import replace
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np

from .._utils.validation import check_size
from .adapter import Adapter, Axis, Insertion, to_floats
from .columns import (
    Column,
    choose_covariates,
    choose_series,
    choose_time,
    choose_values,
    is_category,
    keys_of,
)
from .timestamps import TimeAxis, extended, read_times

ARROW_STAND_INS = {
    "string_view": "large_string",
    "binary_view": "large_binary",
    "date64[ms]": "date32",
}


class FrameAdapter(Adapter):
    """Any library that narwhals knows. A lazy frame is collected, and comes back lazy."""

    is_series = False
    _time: Any  # the column that holds `time`
    time: Any
    row_labels: Any = None

    def _open(self) -> None:
        everything, options, called = self._columns(), self.options, self.called
        # The columns that held values in the fit do so now.
        fitted = options.schema.columns or () if options.schema else ()
        self.covariates = choose_covariates(everything, options, called)
        self.categories = [c for c in self.covariates if is_category(c, options)]
        taken = {*((0,) if self.is_series else fitted), *(c.position for c in self.covariates)}
        free = [column for column in everything if column.position not in taken]

        self._time, self.time = choose_time(free, options, called) or (None, None)
        free = [column for column in free if column is not self._time]
        by = choose_series(free, self.time, options, called)
        self._by, self.time = by or [], None if by is None else self.time
        self.by = tuple(column.label for column in self._by)
        self.keys = keys_of(self._by) if self._by and len(self._frame) else None

        others = self._time, *self._by, *self.categories
        rest = [c for c in everything if c.position is not None and c not in others]
        if not rest and self._time is not None:
            raise ValueError(
                f"Column {self._time.label!r} of {called} holds the times, and there is no "
                "column of values. Make it the index of some values."
            )
        self._values = rest if self.is_series else choose_values(rest, options, called)
        self.axes = [Axis(None, self.row_labels)]
        if not self.is_series:
            self.columns = tuple(column.position or 0 for column in self._values)
            self.axes.append(Axis(None, [column.label for column in self._values]))

    def load(self) -> np.ndarray:
        if not self._values:
            return to_floats(np.empty((len(self._frame), 0)), self.called, self.options)
        if self.is_series:
            return to_floats(self._values[0].to_numpy(), self.called, self.options)
        return np.column_stack(
            [
                to_floats(c.to_numpy(), f"Column {c.label!r} of {self.called}", self.options)
                for c in self._values
            ]
        )

    @property
    def dtype(self) -> type:
        return np.float32 if all(c.series.dtype == nw.Float32 for c in self._values) else np.float64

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

    def _columns(self) -> list[Column]:
        """Set `_frame` and `named`, and return the index levels and the columns."""
        opened = nw.from_native(self._native(), allow_series=True)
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

    def _native(self) -> Any:
        return self.data

    def _with_rows(self, insertion: Insertion) -> Any:
        """Return the frame with new rows, which hold only their time and their series."""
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


def _is_unchanged(column: Column, values: np.ndarray) -> bool:
    """Tell whether a column had nothing to fill, and so keeps its type."""
    return column.is_numeric and np.array_equal(column.to_numpy(), values)


class ArrowAdapter(FrameAdapter):
    """Hands narwhals a table, in types whose rows Arrow can take and join."""

    def _native(self) -> Any:
        import pyarrow as pa

        table = pa.table(self.data)
        for i, old in enumerate(table.schema):
            if new := ARROW_STAND_INS.get(str(old.type)):
                table = table.set_column(i, old.name, table[i].cast(new))
        return table

    def _finish(self, frame: Any, only: list[Column] | None, insertion: Insertion | None) -> Any:
        table = super()._finish(frame, only, insertion)
        for i, old in enumerate(self.data.schema if only is None else ()):
            if str(old.type) in ARROW_STAND_INS and i not in (self.columns or ()):
                table = table.set_column(i, old, table[i].cast(old.type))
        return table if type(table) is type(self.data) else table.combine_chunks().to_batches()[0]


class PandasAdapter(FrameAdapter):
    """Hands narwhals the columns under their positions, since labels may repeat."""

    def _columns(self) -> list[Column]:
        data = self.data
        check_size(data.shape, self.called)
        self.is_series, self.row_labels = data.ndim == 1, data.index
        self.name, self.named = (data.name, None) if self.is_series else (None, data)
        labels = [data.name] if self.is_series else data.columns.tolist()
        frame = data.to_frame() if self.is_series else data
        frame = frame.set_axis([str(i) for i in range(len(labels))], axis=1).reset_index(drop=True)
        if odd := {name: new for name, old in frame.dtypes.items() if (new := _usable(old))}:
            frame = frame.astype(odd)
        self._frame = nw.from_native(frame, eager_only=True)
        self._levels = [
            IndexLevel(data.index.get_level_values(i)) for i in range(data.index.nlevels)
        ]
        pairs = enumerate(zip(labels, self._frame.iter_columns(), strict=True))
        return [*self._levels, *(PandasColumn(label, series, i) for i, (label, series) in pairs)]

    def _with_rows(self, insertion: Insertion) -> Any:
        frame = self._frame.to_native().reindex(insertion.order).reset_index(drop=True)
        for column in (self._time, *self._by):
            if column.position is not None:
                frame[column.series.name] = self._longer(column, insertion).array
        return nw.from_native(frame, eager_only=True)

    def _longer(self, column: Column, insertion: Insertion) -> Any:
        """Return a column or a level, as an index, with the new rows."""
        import pandas as pd

        old = pd.Index(column.series.to_native()).rename(column.label)
        if column is self._time:
            return extended(old, self.time, insertion.stamps)[insertion.order]
        if column in self._by:
            return old[np.append(np.arange(len(old)), insertion.siblings)[insertion.order]]
        return pd.Index(pd.Series(old).reindex(insertion.order))

    def _series_like(self, column: Column, values: np.ndarray) -> Any:
        import pandas as pd

        dtype = column.series.to_native().dtype
        if dtype.kind != "f":
            dtype = "Float64" if column.is_numeric and not isinstance(dtype, np.dtype) else float
        series = pd.Series(values, name=column.series.name).astype(dtype)
        return nw.from_native(series, series_only=True)

    def _finish(self, frame: Any, only: list[Column] | None, insertion: Insertion | None) -> Any:
        result, data = frame.to_native(), self.data
        if self.is_series:
            result = result.iloc[:, 0]
            result.name = data.name
        else:
            positions = slice(None) if only is None else [column.position for column in only]
            result = result.iloc[:, positions].set_axis(data.columns[positions], axis=1)
        result = result.set_axis(self._index(insertion)).copy()
        result.attrs = dict(data.attrs)
        return result

    def _index(self, insertion: Insertion | None) -> Any:
        import pandas as pd

        if insertion is None:
            return self.data.index
        if self.data.index.dtype.kind in "iu" and self._levels[0] not in (self._time, *self._by):
            return pd.RangeIndex(len(insertion.order))  # it only numbered the rows
        levels = [self._longer(level, insertion) for level in self._levels]
        return levels[0] if len(levels) == 1 else pd.MultiIndex.from_arrays(levels)


class PandasColumn(Column):
    def to_numpy(self) -> np.ndarray:
        native = self.series.to_native()
        if not self.series.dtype.is_numeric():
            return native.to_numpy(object)
        precision = f"f{native.dtype.itemsize}" if native.dtype.kind == "f" else float
        return native.to_numpy(precision, na_value=np.nan)

    def _read_times(self) -> TimeAxis | None:
        return read_times(self.series.to_native(), numbers=True)


class IndexLevel(PandasColumn):
    def __init__(self, index: Any) -> None:
        import pandas as pd

        super().__init__(index.name, nw.from_native(pd.Series(index), series_only=True), None)
        self._index = index  # which, unlike the series, knows its frequency

    def as_time(self) -> TimeAxis | None:
        time = read_times(self._index)
        return replace(time, label=self.label) if time else super().as_time()


def _usable(dtype: Any) -> Any:
    """Return the dtype to which a column must go for narwhals to know it, if any."""
    if isinstance(dtype, np.dtype) and not dtype.isnative:
        return dtype.type
    return dtype.subtype.name if type(dtype).__name__ == "SparseDtype" else None
