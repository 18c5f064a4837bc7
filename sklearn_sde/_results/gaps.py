"""The table of a record's gaps."""

from collections import defaultdict
from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple

import numpy as np

from .._filling.filling import Filling
from .._io.reading import ParsedInput
from .._io.rows.series import Series


class Gaps(NamedTuple):
    """The runs of missing values in a table, by column and then by time."""

    columns: np.ndarray
    starts: np.ndarray  # the first missing row
    stops: np.ndarray  # the row after the last

    @classmethod
    def of(cls, missing: np.ndarray) -> "Gaps":
        """Find the gaps in a mask of shape (n_rows, n_columns)."""
        edges = np.diff(missing.T.astype(np.int8), prepend=0, append=0)
        columns, starts = np.nonzero(edges > 0)
        return cls(columns, starts, np.nonzero(edges < 0)[1])


def column_names(parsed: ParsedInput) -> list[Hashable]:
    """Return a label for each entry of a flattened row."""
    if len(parsed.row_shape) <= 1:
        return parsed.labels
    return list(np.ndindex(parsed.row_shape))


def table_of_gaps(fillings: Mapping[Hashable, Filling]) -> dict[str, np.ndarray]:
    """Return `Reconstruction.gaps`, given the filling of each variable."""
    pieces: dict[Any, list[np.ndarray]] = defaultdict(list)
    for variable, filling in fillings.items():
        parsed = filling.parsed
        names = column_names(parsed)
        if variable is not None and parsed.row_shape:
            names = [(variable, name) for name in names]
        for series, record, std in zip(parsed.series, parsed.records, filling.stds, strict=True):
            cells, _ = series.timestamped_cells()
            missing = np.isnan(record.values[cells]).reshape(-1, len(names))
            gaps = Gaps.of(missing)
            lengths = gaps.stops - gaps.starts
            std_in_gaps = std[cells].reshape(missing.shape).T[missing.T]
            max_std = np.maximum.reduceat(std_in_gaps, np.cumsum(lengths) - lengths)

            for label, value in zip(parsed.source.by, series.key, strict=True):
                pieces[label].append(np.fromiter([value], object).repeat(len(lengths)))
            pieces["column"].append(np.fromiter(names, object)[gaps.columns])
            pieces["start"].append(_times_at(parsed, series, gaps.starts))
            pieces["end"].append(_times_at(parsed, series, gaps.stops - 1))
            pieces["length"].append(lengths)
            pieces["max_std"].append(max_std)
            pieces["filled"].append(~np.isnan(max_std))
    # An empty piece may have another dtype, so it counts only if all are empty.
    return {
        key: np.concatenate([array for array in arrays if len(array)] or arrays[:1])
        for key, arrays in pieces.items()
    }


def _times_at(parsed: ParsedInput, series: Series, rows: np.ndarray) -> Any:
    """Return the times of some of a series' timestamped cells, in the container's own type."""
    time = parsed.source.time
    _, timestamps = series.timestamped_cells()
    if time is None or not len(rows):
        return rows
    if timestamps is None:  # there are too few rows for a step, so each is a cell
        timestamps = time.timestamps[series.rows]
    clock = "second" if series.step is None else series.step[0]
    return np.asarray(time.to_native_times(timestamps[rows], clock))
