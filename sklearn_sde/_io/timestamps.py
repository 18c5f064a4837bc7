"""Time stamps from any library or from text, as NumPy arrays."""

import datetime
import re
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from numbers import Number
from typing import Any, Self

import numpy as np

from .._utils.validation import is_instance

DAY = 86400
MONTH = 30.436875 * DAY
SAMPLE = 200  # cells that tell what a column holds

Step = tuple[str, float]  # a clock, and a count of its ticks

_ISO = re.compile(
    r"(?P<local>\d{4}[-/]\d\d([-/]\d\d([T ]\d\d(:\d\d(:\d\d(\.\d+)?)?)?)?)?)"
    r"(?P<zone> ?(Z|UTC|(?P<hours>[+-]\d\d):?(?P<minutes>\d\d)?))?"
)
_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_OTHER_DATE = re.compile(
    rf"\d{{1,4}}([/.-])\d{{1,2}}\1\d{{1,4}}\b|\d{{1,2}}/\d{{4}}$|\d{{8}}[T ]\d\d|\d{{4}}-?[QW]\d"
    rf"|(\w+,? )?(\d{{1,2}}[ ./-]*)?{_MONTH}[ ,./-]*\d{{1,4}}\b",
    re.IGNORECASE,
)
_TIME_OF_DAY = re.compile(r"\d{1,2}[:.]\d\d([:.]\d\d(\.\d+)?)?( ?[ap]m)?$", re.IGNORECASE)


@dataclass(frozen=True)
class Stamps:
    """Dates, time spans or plain numbers; NaT or NaN marks a row without a stamp."""

    instants: np.ndarray  # in UTC, if there is a time zone
    wall: np.ndarray | None = None  # what the local clock showed, for dates
    real_calendar: bool = True  # a climate model's has no weekdays
    is_zoned: bool | None = None  # None where there is no telling

    def __len__(self) -> int:
        return len(self.instants)

    def __getitem__(self, rows: Any) -> Self:
        wall = None if self.wall is None else self.wall[rows]
        return type(self)(self.instants[rows], wall, self.real_calendar, self.is_zoned)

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
    # Takes new stamps and the clock that made them.
    write: Callable[[Stamps, str], Any] = lambda new, clock: new.instants
    label: Hashable = None
    is_index: bool = False  # a true time index, which gets its absent rows
    is_complete: bool = False  # by a calendar of its own, such as business hours
    is_given: bool = False  # as the argument `times`, and so to be taken exactly


def read_times(cells: Any, numbers: bool = False) -> TimeAxis | None:
    """Read a sequence of dates, periods, time spans, ISO text or, if asked, plain numbers.

    Return None for anything else.
    """
    if is_instance(cells, "pandas", "Index", "Series"):
        if time := _from_pandas(cells):
            return time
        is_whole = cells.dtype.kind in "iu"
        array = cells.to_numpy(float, na_value=np.nan) if cells.dtype.kind in "iuf" else cells
    else:
        array, is_whole = cells, np.asarray(cells).dtype.kind in "iu"
    array = np.asanyarray(array)
    array = array[:, 0] if array.shape[1:] == (1,) else array
    if array.ndim != 1:
        return None
    kind = array.dtype.kind
    if kind in "mM":
        array = _in_safe_unit(array)
        stamps = Stamps(array, array, is_zoned=False) if kind == "M" else Stamps(array)
        return TimeAxis(stamps, is_index=True)
    if kind not in "iuf":
        cells = array.tolist()
        if not _mostly(cells, is_numeric):
            return _from_objects(cells) or _from_text(cells)
        array = np.array([cell if is_numeric(cell) else None for cell in cells], float)
    if not numbers:
        return None
    stamps = Stamps(np.ma.filled(array.astype(float), np.nan))
    return TimeAxis(stamps, lambda new, clock: new.instants.round() if is_whole else new.instants)


def from_zoned(
    instants: np.ndarray, in_zone: Callable[[np.ndarray], Any], wall_of: Callable[[Any], Any]
) -> TimeAxis:
    """Read dates in a time zone, whose rules only the container's library knows."""

    def write(new: Stamps, clock: str) -> Any:
        dates = in_zone(new.instants)
        if clock == "second":
            return dates
        # The offset was a guess, so see what the local clock shows, and correct it.
        return in_zone(new.instants + (new.wall - wall_of(dates)))

    instants = _in_safe_unit(instants)
    stamps = Stamps(instants, wall_of(in_zone(instants)), is_zoned=True)
    return TimeAxis(stamps, write, is_index=True)


def extended(index: Any, time: TimeAxis, new: list[tuple[Stamps, str]]) -> Any:
    """Append new stamps to a pandas index, in its own dtype."""
    import pandas as pd

    pieces = [pd.Index(time.write(*piece)) for piece in new]
    if index.dtype != "category":
        pieces = [piece.astype(index.dtype) for piece in pieces]
    return index.append(pieces).rename(index.name)


def looks_like_dates(cells: Sequence[Any]) -> bool:
    return _mostly(cells, lambda cell: _OTHER_DATE.match(str(cell).strip()))


def looks_like_times_of_day(cells: Sequence[Any]) -> bool:
    return _mostly(cells, lambda cell: _TIME_OF_DAY.match(str(cell).strip()))


def is_null(cell: Any) -> bool:
    """Tell None, NaN, NaT, pandas' NA and blank text from all else."""
    if isinstance(cell, str):
        return not cell.strip()
    if isinstance(cell, float | np.floating):
        return bool(np.isnan(cell))
    return cell is None or type(cell).__name__ in ("NAType", "NaTType", "MaskedConstant")


def is_numeric(cell: Any) -> bool:
    return isinstance(cell, Number) and not isinstance(cell, bool) and not is_null(cell)


def sample(cells: Sequence[Any]) -> list[Any]:
    """Return some of the cells that are not null, from all over a column."""
    spread = [cell for cell in cells[:: 1 + len(cells) // SAMPLE] if not is_null(cell)]
    return spread or [cell for cell in cells if not is_null(cell)][:SAMPLE]


def _mostly(cells: Sequence[Any], holds: Callable[[Any], Any]) -> bool:
    """Tell whether something holds of a column, but for a few odd rows such as units or a total."""
    some = sample(cells)
    odd = sum(not holds(cell) for cell in some)
    return 2 * odd < len(some) and odd <= max(3, len(some) // 20)


def _in_safe_unit(times: np.ndarray) -> np.ndarray:
    """Count in seconds at the coarsest. A difference of nanoseconds overflows in 292 years."""
    kind, ticks = times.dtype.kind, times[np.isfinite(times)].astype(float)
    if np.datetime_data(times.dtype)[0] in "YMWDhm":
        return times.astype(f"{kind}8[s]")
    return times.astype(f"{kind}8[us]") if len(ticks) and np.ptp(ticks) > 2**62 else times


def _from_pandas(cells: Any) -> TimeAxis | None:
    """Read the types of times that NumPy lacks."""
    import pandas as pd

    index = pd.Index(cells.tolist() if cells.dtype == "category" else cells)
    time: Any
    if isinstance(index, pd.PeriodIndex):
        time = read_times(index.to_timestamp().to_numpy())
        return replace(
            time, write=lambda new, clock: pd.DatetimeIndex(new.wall).to_period(index.freq)
        )
    if index.dtype.kind == "m":
        return read_times(pd.TimedeltaIndex(index).to_numpy())
    if index.dtype.kind != "M":
        return None
    index = pd.DatetimeIndex(index)
    if index.tz is None:
        time = read_times(index.to_numpy())
    else:
        time = from_zoned(
            index.tz_convert(None).to_numpy(),
            lambda instants: pd.DatetimeIndex(instants, tz="UTC").tz_convert(index.tz),
            lambda dates: dates.tz_localize(None).to_numpy(),
        )
    return replace(time, is_complete=bool(index.freq))


def _is_date(cell: Any) -> bool:
    is_cftime = type(cell).__module__.startswith("cftime")
    return is_cftime or (isinstance(cell, datetime.date) and not is_null(cell))


def _from_objects(cells: Sequence[Any]) -> TimeAxis | None:
    """Read Python's or cftime's dates, in any mix of time zones."""
    if not _mostly(cells, _is_date):
        return None
    dates: list[Any] = [cell if _is_date(cell) else None for cell in cells]
    first = next(filter(None, dates))
    if hasattr(first, "calendar"):
        return _from_model_calendar(dates, first)
    naive = [d.replace(tzinfo=None) if isinstance(d, datetime.datetime) else d for d in dates]
    wall = np.array(naive, "M8[us]")
    offsets = [(isinstance(d, datetime.datetime) and d.utcoffset()) or 0 for d in dates]
    is_zoned = bool(getattr(first, "tzinfo", None))

    def write(new: Any, clock: str) -> list[Any]:
        unit = "M8[us]" if isinstance(first, datetime.datetime) else "M8[D]"
        cells = new.wall.astype(unit).tolist()
        if not is_zoned:
            return cells
        zones = map(datetime.timezone, (new.wall - new.instants).astype("m8[us]").tolist())
        return [cell.replace(tzinfo=zone) for cell, zone in zip(cells, zones, strict=True)]

    stamps = Stamps(wall - np.array(offsets, "m8[us]"), wall, is_zoned=is_zoned)
    return TimeAxis(stamps, write, is_index=True)


def _from_model_calendar(dates: list[Any], first: Any) -> TimeAxis:
    """Count time in the model's own days, and give each date the nearest real one too."""
    epoch = first.replace(year=1970, month=1, day=1, hour=0, minute=0, second=0, microsecond=0)
    elapsed = np.array([date and date - epoch for date in dates], "m8[us]")
    months = np.array([d and 12 * (d.year - 1970) + d.month - 1 for d in dates], "M8[M]")
    days = months + np.array([date and date.day - 1 for date in dates], "m8[D]")
    wall = np.minimum(days, (months + 1).astype("M8[D]") - 1) + elapsed % np.timedelta64(1, "D")

    def write(new: Any, clock: str) -> list[Any]:
        if clock != "month":
            return [epoch + span for span in (new.instants - np.datetime64(0, "us")).tolist()]
        months, cells = new.wall.astype("M8[M]"), []
        for count, rest in zip(months.astype(int), (new.wall - months).tolist(), strict=True):
            start = epoch.replace(year=1970 + count // 12, month=1 + count % 12)
            excess = max(rest.days + 1 - start.daysinmonth, 0)
            cells.append(start + rest - datetime.timedelta(excess))
        return cells

    return TimeAxis(Stamps(np.datetime64(0, "us") + elapsed, wall, real_calendar=False), write)


def _from_text(cells: Sequence[Any]) -> TimeAxis | None:
    """Read ISO 8601 dates."""
    if not _mostly(cells, lambda cell: _ISO.fullmatch(str(cell).strip())):
        return None
    # A panel repeats each stamp many times.
    codes = {cell: i for i, cell in enumerate(dict.fromkeys(cells))}
    matches = [_ISO.fullmatch(str(cell).strip()) for cell in codes]
    try:
        wall = np.array([m and m["local"].replace("/", "-") for m in matches], "M8[us]")
    except ValueError:  # such as a 13th month: the spelling only looks like ISO
        return None
    offsets = np.array([_minutes_east(match) for match in matches], "m8[m]")
    example = next(filter(None, matches))

    def write(new: Any, clock: str) -> list[str]:
        texts, minutes = np.datetime_as_string(new.wall, "ns"), new.wall - new.instants
        pairs = zip(texts.tolist(), minutes.astype("m8[m]").astype(int).tolist(), strict=True)
        return [_spell(text, offset, example) for text, offset in pairs]

    stamps = Stamps(wall - offsets, wall, is_zoned=bool(example["zone"]))
    return TimeAxis(stamps[np.array([codes[cell] for cell in cells])], write)


def _minutes_east(match: re.Match | None) -> int:
    if match is None or match["hours"] is None:
        return 0
    return 60 * int(match["hours"]) + int(match["hours"][0] + (match["minutes"] or "0"))


def _spell(text: str, minutes_east: int, example: re.Match) -> str:
    """Cut and punctuate a full ISO date like an example."""
    pairs = zip(text, example["local"], strict=False)
    local = "".join(new if old.isdigit() else old for new, old in pairs)
    if minutes_east == _minutes_east(example):
        return local + (example["zone"] or "")
    hours, minutes = divmod(abs(minutes_east), 60)
    return f"{local}{'-' if minutes_east < 0 else '+'}{hours:02}:{minutes:02}"
