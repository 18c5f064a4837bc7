"""A representation of timestamps that is independent of the library they came from."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import Any, Self

import numpy as np


@dataclass(frozen=True)
class Timestamps:
    """A sequence of dates, time spans or numbers. NaT or NaN marks a missing timestamp.

    Attributes
    ----------
    instants : ndarray of shape (n_rows,)
        Absolute times, of dtype datetime64, timedelta64 or float64. Dates with a time zone
        are in UTC.
    wall : ndarray of shape (n_rows,) or None
        Local wall-clock times, so that ``wall - instants`` is the UTC offset. None unless the
        timestamps are dates.
    real_calendar : bool
        False for cftime dates, whose calendars (such as 360 days a year) have no weekdays.
        `instants` then counts the days of that calendar, and `wall` holds the nearest
        Gregorian dates.
    is_zoned : bool or None
        Whether the dates have a time zone. None if that is unknown or does not apply.
    """

    instants: np.ndarray
    wall: np.ndarray | None = None
    real_calendar: bool = True
    is_zoned: bool | None = None

    def __len__(self) -> int:
        return len(self.instants)

    def __getitem__(self, rows: slice | list[int] | np.ndarray) -> Self:
        wall = None if self.wall is None else self.wall[rows]
        return type(self)(self.instants[rows], wall, self.real_calendar, self.is_zoned)

    @property
    def kind(self) -> str:
        """One of "dates", "time spans" and "numbers"."""
        return {"M": "dates", "m": "time spans"}.get(self.instants.dtype.kind, "numbers")

    @property
    def is_valid(self) -> np.ndarray:
        """Boolean mask of the rows whose timestamp is neither missing nor infinite."""
        return np.isfinite(self.instants)

    def followed_by(self, later: Self) -> Self:
        """Return the concatenation of these timestamps and `later`."""
        wall = None
        if self.wall is not None and later.wall is not None:
            wall = np.append(self.wall, later.wall)
        return type(self)(np.append(self.instants, later.instants), wall, later.real_calendar)

    def describe(self, row: int) -> str:
        """Format one timestamp for a message, in local time."""
        if self.wall is None:
            return str(self.instants[row])
        return str(np.datetime_as_string(self.wall[row], "auto")).replace("T", " ")


def _to_instants(new: Timestamps, clock: str) -> np.ndarray:
    return new.instants


@dataclass(frozen=True)
class TimeAxis:
    """The timestamps of a container's rows, and where they came from.

    Attributes
    ----------
    timestamps : Timestamps
        One for each row, in the container's order.
    to_native_times : callable
        ``to_native_times(new, clock)`` converts new `Timestamps`, generated on the named
        clock, to the type and format of the container's. It is used to insert rows.
    label : hashable
        Label of the column, index level or coordinate that holds the timestamps.
    is_index : bool
        Whether they are the container's time index, into which absent rows are inserted by
        default.
    is_complete : bool
        Whether no row counts as absent, as in an index with a ``freq`` of business hours.
    is_given : bool
        Whether they were passed as the argument ``times``, and so are taken as exact.
    """

    timestamps: Timestamps
    to_native_times: Callable[[Timestamps, str], Any] = _to_instants
    label: Hashable = None
    is_index: bool = False
    is_complete: bool = False
    is_given: bool = False

    def append_to_index(self, index: Any, new: list[tuple[Timestamps, str]]) -> Any:
        """Append new timestamps, each batch with its clock, to the pandas index of this axis."""
        import pandas as pd

        pieces = [pd.Index(self.to_native_times(timestamps, clock)) for timestamps, clock in new]
        if index.dtype != "category":  # the new timestamps are not among the categories
            pieces = [piece.astype(index.dtype) for piece in pieces]
        return index.append(pieces).rename(index.name)
