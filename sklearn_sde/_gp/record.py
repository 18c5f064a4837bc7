"""One series, table or field: what a model takes."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from .observations import Rows

Key = tuple[Hashable, ...]  # what tells the series of a long table apart


@dataclass(frozen=True)
class Record:
    """Float64 values with time on axis 0, and NaN for gaps.

    The rows are the cells of a regular grid, unless there are `times`.
    """

    values: np.ndarray
    errors: np.ndarray | None = None
    step: float | None = None  # of the grid, in seconds or the units of the times; else the model's
    key: Key = ()
    floor: np.ndarray | None = None  # below which no missing value lies, in each cell
    ceiling: np.ndarray | None = None
    past: int = 0  # leading rows that only lend their values to the rest
    times: np.ndarray | None = None  # of each cell's row, ascending
    response: Rows | None = None  # with which the values have shape (n_records, n_readings)

    def __getitem__(self, index: Any) -> Self:
        parts: dict[str, Any] = {name: array[index] for name, array in self.arrays.items()}
        return replace(self, **parts)

    @property
    def arrays(self) -> dict[str, np.ndarray]:
        """The fields that have an entry for each cell."""
        names = "values", "errors", "floor", "ceiling", "times"
        fields = {name: getattr(self, name) for name in names}
        return {name: array for name, array in fields.items() if array is not None}

    @property
    def row_times(self) -> np.ndarray:
        """The time of each row, also on a grid."""
        if self.times is None:
            return np.arange(len(self.values)) * (self.step or 1.0)
        return self.times[(np.s_[:],) + (0,) * (self.times.ndim - 1)]

    @property
    def ticks(self) -> np.ndarray:
        """The same in steps of the grid, if it has one."""
        if self.times is None:
            return np.arange(len(self.values))
        return self.row_times / (self.step or 1.0)

    def at(self, times: np.ndarray) -> Self:
        """Return the record with a time for each row."""
        column = times.reshape(-1, *[1] * (self.values.ndim - 1))
        return replace(self, times=np.broadcast_to(column, self.values.shape))

    def without(self, cells: np.ndarray) -> Self:
        """Return the record with gaps at the marked cells."""
        return replace(self, values=np.where(cells, np.nan, self.values)) if cells.any() else self

    def without_empty(self) -> Self:
        """Drop the records behind a response that have no readings."""
        return self[~np.isnan(self.values).all(axis=1)] if self.response else self

    @property
    def n_observed(self) -> int:
        return self.values.size - int(np.count_nonzero(np.isnan(self.values)))


def count_observed(*records: Record) -> int:
    """Count the observed values, of which there must be some."""
    n_observed = sum(record.n_observed for record in records)
    if not n_observed:
        size = sum(record.values.size for record in records)
        raise ValueError(
            f"X has no observed values: all {size} are missing. Pass data with at least one number."
        )
    return n_observed
