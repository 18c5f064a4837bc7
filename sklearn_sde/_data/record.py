"""One series, table or field: what a model takes, and the gaps in it."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from .observations import Rows

Key = tuple[Hashable, ...]  # what tells the series of a long table apart

LONG = 2**13  # rows, from which empty ends are worth cutting off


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
    # For each row the local time and its offset from UTC in seconds, and the codes of categories
    labels: np.ndarray | None = None

    def __getitem__(self, index: Any) -> Self:
        parts: dict[str, Any] = {name: array[index] for name, array in self.arrays.items()}
        if self.labels is not None:
            rows = np.index_exp[index][:1]
            parts["labels"] = self.labels[rows] if rows and isinstance(rows[0], slice) else None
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


class NothingObserved(ValueError):
    """Data in which every value is missing."""


def count_observed(*records: Record) -> int:
    """Count the observed values, of which there must be some."""
    n_observed = sum(record.n_observed for record in records)
    if not n_observed:
        size = sum(record.values.size for record in records)
        raise NothingObserved(
            f"X has no observed values: all {size} are missing. Pass data with at least one number."
        )
    return n_observed


def fillable(
    missing: np.ndarray,
    limit: float | None,
    extrapolate: bool,
    axis: int,
    ticks: np.ndarray | None = None,
) -> np.ndarray:
    """Mark the missing cells whose gap, measured along one axis, is to be filled.

    `ticks` place the rows, in the unit of the `limit`. A gap lacks one step of its distance.
    """
    if limit is None and extrapolate:
        return missing
    missing = np.moveaxis(missing, axis, 0)
    n, (before, after) = len(missing), neighbours(missing)
    lengths = after - before
    if ticks is not None:
        ends = np.r_[ticks, ticks[-1] + 1, ticks[0] - 1]
        lengths = ends[after] - ends[before] - 1e-6
    wanted = missing & (lengths - 1 <= (np.inf if limit is None else limit))
    if not extrapolate:
        wanted &= (before >= 0) & (after < n)
    return np.moveaxis(wanted, 0, axis)


def occupied(used: np.ndarray) -> slice:
    """Return the rows from the first marked cell to the last, if that saves much work."""
    if len(used) < LONG:
        return slice(None)
    rows = np.flatnonzero(used.reshape(len(used), -1).any(axis=1))
    is_mostly_idle = len(rows) and 4 * (rows[-1] + 1 - rows[0]) < len(used)
    return slice(rows[0], rows[-1] + 1) if is_mostly_idle else slice(None)


def beyond(series: np.ndarray, cells: np.ndarray, ticks: np.ndarray) -> np.ndarray:
    """Return how far each marked cell lies outside the observed span; 0 within it."""
    seen = ~np.isnan(series)
    first, last = ticks[seen.argmax()], ticks[len(seen) - 1 - seen[::-1].argmax()]
    return np.abs(ticks[cells] - ticks[cells].clip(first, last))


def neighbours(missing: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the last observed row up to each cell, or -1, and the first from it on, or n."""
    n = len(missing)
    rows = np.arange(n).reshape(-1, *[1] * (missing.ndim - 1))
    before = np.maximum.accumulate(np.where(missing, -1, rows))
    return before, np.minimum.accumulate(np.where(missing, n, rows)[::-1])[::-1]


def nearest_observed(values: np.ndarray, causal: bool, ticks: np.ndarray) -> np.ndarray:
    """Give each gap the closest observed value along axis 0, or the last one before it."""
    n, (before, after) = len(values), neighbours(np.isnan(values))
    own, ends = ticks.reshape(-1, *[1] * (values.ndim - 1)), np.r_[ticks, np.inf, -np.inf]
    looks_back = (after == n) | (own - ends[before] <= ends[after] - own)
    return np.take_along_axis(values, np.where(looks_back | causal, before.clip(0), after), 0)
