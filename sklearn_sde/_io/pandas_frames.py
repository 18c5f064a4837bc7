"""What pandas adds to a data frame: an index, and labels and dtypes of its own."""

from typing import Any

import narwhals.stable.v2 as nw
import numpy as np

from .._validation import check_size
from .adapter import Insertion
from .columns import Column
from .frames import FrameAdapter
from .indexes import extended, from_index


class PandasAdapter(FrameAdapter):
    """Hands narwhals the columns under their positions, since labels may repeat."""

    def _open(self) -> list[Column]:
        data = self.data
        check_size(data.shape, self.called)
        self.is_series, self.row_labels = data.ndim == 1, data.index
        self.name, self.named = (data.name, None) if self.is_series else (None, data)
        labels = [data.name] if self.is_series else data.columns.tolist()
        frame = data.to_frame() if self.is_series else data
        frame = frame.set_axis([str(i) for i in range(len(labels))], axis=1).reset_index(drop=True)
        usable = {name: _usable(dtype) for name, dtype in frame.dtypes.items()}
        if odd := {name: dtype for name, dtype in usable.items() if dtype is not None}:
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
            if column is not None and column.position is not None:
                frame[column.series.name] = self._longer(column, insertion).array
        return nw.from_native(frame, eager_only=True)

    def _longer(self, column: Column, insertion: Insertion) -> Any:
        """Return a column or a level, as an index, with the new rows."""
        import pandas as pd

        assert self.time is not None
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

    def _read_time(self) -> Any:
        import pandas as pd

        return from_index(pd.Index(self.series.to_native()))


class IndexLevel(PandasColumn):
    def __init__(self, index: Any) -> None:
        import pandas as pd

        super().__init__(index.name, nw.from_native(pd.Series(index), series_only=True), None)
        self._index = index  # which, unlike the series, knows its frequency

    def _read_time(self) -> Any:
        return from_index(self._index)


def _usable(dtype: Any) -> Any:
    """Return the dtype to which a column must go for narwhals to know it, if any."""
    if isinstance(dtype, np.dtype) and not dtype.isnative:
        return dtype.newbyteorder("=")
    return dtype.subtype if type(dtype).__name__ == "SparseDtype" else None
