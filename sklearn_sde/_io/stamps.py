"""Time stamps from any library, as NumPy arrays."""

import datetime
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

DAY = 86400.0
MONTH = 30.436875 * DAY

Step = tuple[str, float]  # a clock, and a count of its ticks


@dataclass(frozen=True)
class Stamps:
    """Dates, time spans or plain numbers; NaT or NaN marks a row without a stamp."""

    instants: np.ndarray  # in UTC, if there is a time zone
    wall: np.ndarray | None = None  # what the local clock showed, for dates
    real_calendar: bool = True  # a climate model's has no weekdays

    def __len__(self) -> int:
        return len(self.instants)

    def __getitem__(self, rows: Any) -> Self:
        wall = None if self.wall is None else self.wall[rows]
        return type(self)(self.instants[rows], wall, self.real_calendar)

    @property
    def kind(self) -> str:
        return {"M": "dates", "m": "time spans"}.get(self.instants.dtype.kind, "numbers")

    @property
    def known(self) -> np.ndarray:
        return np.isfinite(self.instants)

    def followed_by(self, later: Self) -> Self:
        is_dated = self.wall is not None and later.wall is not None
        wall = np.append(self.wall, later.wall) if is_dated else None  # type: ignore[arg-type]
        return type(self)(np.append(self.instants, later.instants), wall, later.real_calendar)

    def describe(self, row: int) -> str:
        if self.wall is None:
            return str(self.instants[row])
        return str(np.datetime_as_string(self.wall[row], "auto")).replace("T", " ")


@dataclass(frozen=True)
class TimeAxis:
    """The stamps of a container's rows, and how to make more in its own spelling."""

    stamps: Stamps
    write: Callable[[Stamps, str], Any]  # takes new stamps and the clock that made them
    label: Hashable = None
    is_index: bool = False  # a true time index, which gets its absent rows
    is_complete: bool = False  # by a calendar of its own, such as business hours
    is_given: bool = False  # as the argument `times`, and so to be taken exactly


def from_objects(cells: Sequence[Any]) -> TimeAxis | None:
    """Read Python's or cftime's dates, in any mix of time zones. None if they are others."""
    first = next((cell for cell in cells if _is_date(cell)), None)
    if first is None or not mostly([_is_date(cell) for cell in cells if not is_null(cell)]):
        return None
    dates = [cell if _is_date(cell) else None for cell in cells]
    if hasattr(first, "calendar"):
        return _from_model_calendar(dates, first)
    timed = isinstance(first, datetime.datetime)
    zoned = timed and first.tzinfo is not None
    naive = [d.replace(tzinfo=None) if isinstance(d, datetime.datetime) else d for d in dates]
    wall = np.array(naive, "M8[us]")
    offsets = [isinstance(d, datetime.datetime) and d.utcoffset() for d in dates]

    def write(new: Stamps, clock: str) -> list[Any]:
        assert new.wall is not None
        cells = new.wall.astype("M8[us]" if timed else "M8[D]").tolist()
        if not zoned:
            return cells
        zones = map(datetime.timezone, (new.wall - new.instants).astype("m8[us]").tolist())
        return [cell.replace(tzinfo=zone) for cell, zone in zip(cells, zones, strict=True)]

    return TimeAxis(Stamps(wall - np.array([o or 0 for o in offsets], "m8[us]"), wall), write)


def is_null(cell: Any) -> bool:
    """Tell None, NaN, NaT, pandas' NA and blank text from all else."""
    if isinstance(cell, str):
        return not cell.strip()
    if isinstance(cell, float | np.floating):
        return bool(np.isnan(cell))
    return cell is None or type(cell).__name__ in ("NAType", "NaTType", "MaskedConstant")


def mostly(flags: Sequence[bool] | np.ndarray) -> bool:
    """Tell whether flags hold but for a few odd rows, such as units or a total."""
    count = int(np.sum(flags))
    return 2 * count > len(flags) and len(flags) - count <= max(3, len(flags) // 20)


def _is_date(cell: Any) -> bool:
    is_cftime = type(cell).__module__.startswith("cftime")
    return is_cftime or (isinstance(cell, datetime.date) and not is_null(cell))


def _from_model_calendar(dates: list[Any], first: Any) -> TimeAxis:
    """Count time in the model's own days, and give each date the nearest real one too."""
    epoch = first.replace(year=1970, month=1, day=1, hour=0, minute=0, second=0, microsecond=0)
    elapsed = np.array([date and date - epoch for date in dates], "m8[us]")
    months = np.array([d and 12 * (d.year - 1970) + d.month - 1 for d in dates], "M8[M]")
    days = months + np.array([date and date.day - 1 for date in dates], "m8[D]")
    wall = np.minimum(days, (months + 1).astype("M8[D]") - 1) + elapsed % np.timedelta64(1, "D")

    def write(new: Stamps, clock: str) -> list[Any]:
        assert new.wall is not None
        if clock != "month":
            return [epoch + span for span in (new.instants - np.datetime64(0, "us")).tolist()]
        months, cells = new.wall.astype("M8[M]"), []
        for count, rest in zip(months.astype(int), (new.wall - months).tolist(), strict=True):
            start = epoch.replace(year=1970 + count // 12, month=1 + count % 12)
            excess = max(rest.days + 1 - start.daysinmonth, 0)
            cells.append(start + rest - datetime.timedelta(excess))
        return cells

    return TimeAxis(Stamps(np.datetime64(0, "us") + elapsed, wall, real_calendar=False), write)
