"""The adapter for pandas, which adds an index, arbitrary labels and extension dtypes."""

from contextlib import suppress
from dataclasses import replace
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np

from ..._utils.validation import check_size
from ..time.parsing import parse_times
from ..time.timestamps import TimeAxis
from .adapter import Insertion
from .columns import Column
from .frames import FrameAdapter


class PandasAdapter(FrameAdapter):
    """Adapter for a pandas DataFrame or Series.

    narwhals has no index and needs unique column names. So `_frame` has its columns named by
    position and a default index, and `_to_container` restores the user's labels.
    """

    def _open_frame(self) -> list[Column]:
        """Wrap the container in `_frame`, and return its index levels and columns."""
        import pandas as pd

        data = self.data
        check_size(data.shape, self.input_name)
        self.is_series = data.ndim == 1
        self.row_labels = data.index
        if self.is_series:
            self.name = data.name
            labels = [data.name]
            frame = data.to_frame()
        else:
            self.feature_frame = data
            labels = data.columns.tolist()
            frame = data
        # An index of objects is quicker to build and to search than one of pandas' strings.
        names = pd.Index([str(i) for i in range(len(labels))], dtype=object)
        frame = frame.set_axis(names, axis=1).reset_index(drop=True)
        self._frame = nw.from_native(_with_supported_dtypes(frame), eager_only=True)

        self._index_levels = [
            IndexLevel(data.index.get_level_values(i)) for i in range(data.index.nlevels)
        ]
        columns = [
            PandasColumn(labels[i], series, i)
            for i, series in enumerate(self._frame.iter_columns())
        ]
        return [*self._index_levels, *columns]

    def _with_inserted_rows(self, insertion: Insertion) -> Any:
        """Return `_frame` with the new rows. The index is extended by `_result_index`."""
        assert self._time_column is not None
        # `order` numbers the new rows past the end of the frame, so reindex makes them null.
        frame = self._frame.to_native().reindex(insertion.order).reset_index(drop=True)
        for column in (self._time_column, *self._identifiers):
            if not column.is_index_level:
                frame[column.series.name] = self._extend_column(column, insertion).array
        return nw.from_native(frame, eager_only=True)

    def _extend_column(self, column: Column, insertion: Insertion) -> Any:
        """Return a column or index level with the new rows inserted, as a pandas index.

        The new rows get their timestamp in the time column, their series' value in a column
        that identifies it, and null elsewhere.
        """
        import pandas as pd

        old = pd.Index(column.series.to_native()).rename(column.label)
        if column is self._time_column:
            assert self.time is not None
            return self.time.append_to_index(old, insertion.timestamps)[insertion.order]
        if column in self._identifiers:
            source_rows = np.append(np.arange(len(old)), insertion.template_rows)
            return old[source_rows[insertion.order]]
        return pd.Index(pd.Series(old).reindex(insertion.order))

    def _float_series_like(self, column: Column, values: np.ndarray) -> Any:
        """Return a replacement for a column. Floats keep their dtype, and nullable stays so."""
        import pandas as pd

        dtype = column.series.to_native().dtype
        if values.dtype == bool:  # a mask of the column
            dtype = bool
        elif dtype.kind != "f":
            is_nullable_number = column.is_numeric and not isinstance(dtype, np.dtype)
            dtype = "Float64" if is_nullable_number else float
        series = pd.Series(values, name=column.series.name).astype(dtype)
        return nw.from_native(series, series_only=True)

    def _to_container(
        self, frame: Any, selection: list[Column] | None, insertion: Insertion | None
    ) -> Any:
        """Convert a narwhals frame to pandas, with the user's labels, index and ``attrs``."""
        result = frame.to_native()
        if self.is_series:
            result = result.iloc[:, 0]
            result.name = self.data.name
        else:
            kept = slice(None) if selection is None else [column.position for column in selection]
            result = result.iloc[:, kept].set_axis(self.data.columns[kept], axis=1)
        result = result.set_axis(self._result_index(insertion)).copy()
        result.attrs = dict(self.data.attrs)
        return result

    def _result_index(self, insertion: Insertion | None) -> Any:
        """Return the user's index, extended by any new rows."""
        import pandas as pd

        if insertion is None:
            return self.data.index
        has_role = self._index_levels[0] in (self._time_column, *self._key_columns)
        if self.data.index.dtype.kind in "iu" and not has_role:
            return pd.RangeIndex(len(insertion.order))  # renumber the rows
        levels = [self._extend_column(level, insertion) for level in self._index_levels]
        return _with_frequency(levels[0]) if len(levels) == 1 else pd.MultiIndex.from_arrays(levels)


class PandasColumn(Column):
    """A column that is converted by pandas itself, which knows its extension dtypes."""

    def to_numpy(self) -> np.ndarray:
        """Return numbers as floats with NaN for nulls, and anything else as objects."""
        native = self.series.to_native()
        if not self.series.dtype.is_numeric():
            return native.to_numpy(object)
        dtype = f"f{native.dtype.itemsize}" if native.dtype.kind == "f" else float
        return native.to_numpy(dtype, na_value=np.nan)

    def _parse_times(self) -> TimeAxis | None:
        return parse_times(self.series.to_native(), numbers=True)


class IndexLevel(PandasColumn):
    """A pandas index, or one level of a MultiIndex."""

    def __init__(self, index: Any) -> None:
        import pandas as pd

        series = nw.from_native(pd.Series(index), series_only=True)
        super().__init__(index.name, series, position=None)
        self._index = index

    def as_time(self) -> TimeAxis | None:
        """Parse the index itself, which has the ``freq`` that a series of its values lacks."""
        time = parse_times(self._index)
        if time is None:
            return super().as_time()
        return replace(time, label=self.label)


def _with_frequency(index: Any) -> Any:
    """Give a completed index of dates or time spans its ``freq``, if pandas has one for it."""
    import pandas as pd

    if not isinstance(index, pd.DatetimeIndex | pd.TimedeltaIndex) or index.hasnans:
        return index
    index = type(index)(index, freq="infer")
    if index.freq is not None or isinstance(index, pd.TimedeltaIndex):
        return index
    # pandas does not infer half months. The first interval rules most other dates out cheaply.
    first, second = index[:2].tz_localize(None)
    for half_month in (pd.offsets.SemiMonthBegin(), pd.offsets.SemiMonthEnd()):
        if first + half_month == second:
            with suppress(ValueError):  # raised unless all the dates conform
                return pd.DatetimeIndex(index, freq=half_month)
    return index


def _with_supported_dtypes(frame: Any) -> Any:
    """Cast the columns that narwhals cannot handle: sparse, or of non-native byte order."""
    casts: dict[str, type | str] = {}
    for name, dtype in frame.dtypes.items():
        if isinstance(dtype, np.dtype) and not dtype.isnative:
            casts[name] = dtype.type
        elif type(dtype).__name__ == "SparseDtype":
            casts[name] = dtype.subtype.name
    return frame.astype(casts) if casts else frame
