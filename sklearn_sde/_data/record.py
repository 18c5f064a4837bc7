"""The record: one series, table or field with its gaps, as every model takes it."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from types import EllipsisType
from typing import Self

import numpy as np

from .indirect import ResponseOperator

Key = tuple[Hashable, ...]  # identifies one series of a long table
AxisIndex = int | slice | EllipsisType | np.ndarray | None

# The fields that have an entry for each cell.
CELL_FIELDS = ("values", "errors", "floor", "ceiling", "times", "censoring")


@dataclass(frozen=True)
class Record:
    """Values with time on axis 0, and all that is known about their cells and rows.

    Attributes
    ----------
    values : ndarray of float64
        NaN marks the gaps.
    errors : ndarray or None
        The standard error of each value.
    step : float or None
        The step of the time grid, in seconds or in the units of `times`. If None, the model's
        spacing applies.
    key : tuple
        Identifies the series within a long table.
    floor, ceiling : ndarray or None
        The lower and the upper bound of a missing value, for each cell.
    past : int
        The number of leading rows that serve only as context for the later ones.
    times : ndarray or None
        The time of each cell's row, ascending, in the shape of `values`. If None, the rows are
        the cells of a regular grid.
    response : ResponseOperator or None
        If given, `values` are observations through it, of shape (n_records, n_observations).
    labels : ndarray or None
        For each row the local time and its offset from UTC in seconds, followed by the codes of
        the categorical covariates.
    censoring : ndarray or None
        -1 where the true value is known only to be at most the one in `values`, 1 where it is at
        least that, and 0 for a measurement. In a fit, NaN marks a stand-in for a censored value.
    """

    values: np.ndarray
    errors: np.ndarray | None = None
    step: float | None = None
    key: Key = ()
    floor: np.ndarray | None = None
    ceiling: np.ndarray | None = None
    past: int = 0
    times: np.ndarray | None = None
    response: ResponseOperator | None = None
    labels: np.ndarray | None = None
    censoring: np.ndarray | None = None

    def __getitem__(self, index: AxisIndex | tuple[AxisIndex, ...]) -> Self:
        """Index all `arrays` alike. `labels` describes rows, so it is kept only for a row slice."""
        record = self.with_arrays({name: array[index] for name, array in self.arrays.items()})
        if self.labels is None:
            return record
        indices = index if isinstance(index, tuple) else (index,)
        if indices and isinstance(indices[0], slice):
            return replace(record, labels=self.labels[indices[0]])
        return replace(record, labels=None)

    @property
    def arrays(self) -> dict[str, np.ndarray]:
        """The fields that have an entry for each cell and are not None, by name."""
        fields = {name: getattr(self, name) for name in CELL_FIELDS}
        return {name: array for name, array in fields.items() if array is not None}

    def with_arrays(self, arrays: Mapping[str, np.ndarray]) -> Self:
        """Return a copy in which these arrays take the place of all the `arrays`."""
        return replace(
            self,
            values=arrays["values"],
            errors=arrays.get("errors"),
            floor=arrays.get("floor"),
            ceiling=arrays.get("ceiling"),
            times=arrays.get("times"),
            censoring=arrays.get("censoring"),
        )

    @property
    def sides(self) -> np.ndarray:
        """`censoring` for every cell, with 0 in the gaps and at stand-ins."""
        if self.censoring is None:
            return np.zeros(self.values.shape)
        return np.where(np.isnan(self.values), 0, np.nan_to_num(self.censoring))

    @property
    def is_censored(self) -> np.ndarray:
        """Mark the values that are only limits."""
        if self.censoring is None:
            return np.zeros(self.values.shape, bool)
        return self.sides != 0

    def without_censored(self) -> Self:
        """Return the record with gaps in place of all limits and stand-ins."""
        return self if self.censoring is None else self.without(self.censoring != 0)

    @property
    def row_times(self) -> np.ndarray:
        """The time of each row, of shape (n_rows,). On a regular grid it starts at 0."""
        if self.times is None:
            return np.arange(len(self.values), dtype=float) * self._time_unit
        first_column = (slice(None),) + (0,) * (self.times.ndim - 1)
        return self.times[first_column]

    @property
    def time_index(self) -> np.ndarray:
        """The time of each row in steps of the grid, or unscaled if there is no `step`."""
        if self.times is None:
            return np.arange(len(self.values))
        return self.row_times / self._time_unit

    @property
    def _time_unit(self) -> float:
        if not self.step:
            return 1.0
        return self.step

    def at(self, times: np.ndarray) -> Self:
        """Return a copy whose rows lie at these times, of shape (n_rows,)."""
        column = times.reshape(-1, *[1] * (self.values.ndim - 1))
        return replace(self, times=np.broadcast_to(column, self.values.shape))

    def without(self, cells: np.ndarray) -> Self:
        """Return the record with gaps wherever the mask `cells` is True."""
        if not cells.any():
            return self
        return replace(self, values=np.where(cells, np.nan, self.values))

    def without_empty(self) -> Self:
        """If there is a response, drop the records along axis 0 that have no observations."""
        if self.response is None:
            return self
        return self[~np.isnan(self.values).all(axis=1)]

    @property
    def n_observed(self) -> int:
        """The number of values that are not missing."""
        return self.values.size - int(np.count_nonzero(np.isnan(self.values)))


class NothingObserved(ValueError):
    """Raised for data in which every value is missing."""


def count_observed(*records: Record) -> int:
    """Count the observed values of all records, and raise `NothingObserved` if there are none."""
    n_observed = sum(record.n_observed for record in records)
    if not n_observed:
        size = sum(record.values.size for record in records)
        raise NothingObserved(
            f"X has no observed values: all {size} are missing. Pass data with at least one number."
        )
    return n_observed
