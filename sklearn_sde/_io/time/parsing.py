"""Parsing of timestamps from NumPy, pandas, `datetime`, cftime and ISO 8601 text.

Each parser returns a `TimeAxis`, which includes the inverse conversion for inserted rows.
Text in any other format is ambiguous (day or month first?), so it is detected but not parsed.
"""

import datetime
import re
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..._utils.validation import is_instance
from ..cells import holds_for_most, is_null, is_numeric_cell
from .timestamps import TimeAxis, Timestamps

# Differences of timestamps must fit in an int64, which holds only 292 years of nanoseconds.
MAX_SPAN_IN_DTYPE_UNITS = 2**62

# From "2024-12" to "2024-12-31T23:59:59.5+01:00". Slashes may replace the hyphens.
_ISO_DATE = re.compile(
    r"(?P<local>\d{4}[-/]\d\d([-/]\d\d([T ]\d\d(:\d\d(:\d\d(\.\d+)?)?)?)?)?)"
    r"(?P<zone> ?(Z|UTC|(?P<hours>[+-]\d\d):?(?P<minutes>\d\d)?))?"
)
_MONTH_NAME = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_OTHER_DATE = re.compile(
    r"\d{1,4}([/.-])\d{1,2}\1\d{1,4}\b"  # 31.12.2024
    r"|\d{1,2}/\d{4}$"  # 12/2024
    r"|\d{8}[T ]\d\d"  # 20241231T23
    r"|\d{4}-?[QW]\d"  # 2024Q4, 2024-W52
    rf"|(\w+,? )?(\d{{1,2}}[ ./-]*)?{_MONTH_NAME}[ ,./-]*\d{{1,4}}\b",  # Tue, 31 Dec 2024
    re.IGNORECASE,
)
_TIME_OF_DAY = re.compile(r"\d{1,2}[:.]\d\d([:.]\d\d(\.\d+)?)?( ?[ap]m)?$", re.IGNORECASE)


def parse_times(cells: Any, numbers: bool = False) -> TimeAxis | None:
    """Parse a sequence of dates, periods, time spans or ISO 8601 text.

    Parameters
    ----------
    cells : array-like of shape (n_rows,) or (n_rows, 1)
        The candidate timestamps.
    numbers : bool
        Whether to accept numbers as timestamps too.

    Returns
    -------
    TimeAxis or None
        None if the cells are not timestamps.
    """
    array = cells
    if is_instance(cells, "pandas", "Index", "Series"):
        time = _parse_pandas(cells)
        if time is not None:
            return time
        is_integer = cells.dtype.kind in "iu"
        if cells.dtype.kind in "iuf":
            array = cells.to_numpy(float, na_value=np.nan)
    else:
        is_integer = np.asarray(cells).dtype.kind in "iu"
    array = np.asanyarray(array)
    if array.shape[1:] == (1,):
        array = array[:, 0]
    if array.ndim != 1:
        return None

    if array.dtype.kind in "mM":
        return _parse_numpy(array)
    if array.dtype.kind not in "iuf":
        objects = array.tolist()
        if not holds_for_most(objects, is_numeric_cell):
            if holds_for_most(objects, _is_date):
                return _parse_date_objects(objects)
            return _parse_iso_text(objects)
        array = np.array([cell if is_numeric_cell(cell) else None for cell in objects], float)
    if not numbers:
        return None

    def to_numbers(new: Timestamps, clock: str) -> np.ndarray:
        return new.instants.round() if is_integer else new.instants

    return TimeAxis(Timestamps(np.ma.filled(array.astype(float), np.nan)), to_numbers)


def parse_zoned_dates(
    instants: np.ndarray,
    localize: Callable[[np.ndarray], Any],
    wall_times: Callable[[Any], np.ndarray],
) -> TimeAxis:
    """Parse dates in a time zone, leaving the zone's rules to the container's library.

    Parameters
    ----------
    instants : ndarray of datetime64
        The dates in UTC.
    localize : callable
        Converts such an array to the library's dates in the time zone.
    wall_times : callable
        Converts the library's dates to an array of local wall-clock times.
    """

    def to_zoned(new: Timestamps, clock: str) -> Any:
        dates = localize(new.instants)
        if clock == "second":
            return dates
        # The other clocks fix the local time and only estimate the UTC offset, which is wrong
        # after a change to or from daylight saving time within the gap.
        assert new.wall is not None
        instants = new.instants + (new.wall - wall_times(dates))
        # A local time that the clocks skip moves forward, so that a midnight keeps its day.
        shortfall = new.wall - wall_times(localize(instants))
        return localize(instants + np.maximum(shortfall, np.timedelta64(0, "s")))

    instants = _to_safe_unit(instants)
    timestamps = Timestamps(instants, wall_times(localize(instants)), is_zoned=True)
    return TimeAxis(timestamps, to_zoned, is_index=True)


def looks_like_dates(cells: Sequence[Any]) -> bool:
    """Return whether a column seems to hold dates as text, in a format that is not parsed."""
    return holds_for_most(cells, lambda cell: _OTHER_DATE.match(str(cell).strip()))


def looks_like_times_of_day(cells: Sequence[Any]) -> bool:
    """Return whether a column seems to hold times without dates, such as "23:59"."""
    return holds_for_most(cells, lambda cell: _TIME_OF_DAY.match(str(cell).strip()))


def _to_safe_unit(times: np.ndarray) -> np.ndarray:
    """Cast datetime64 or timedelta64 to seconds or finer, but not so fine that spans overflow."""
    kind = times.dtype.kind
    unit, _ = np.datetime_data(times.dtype)
    if unit in "YMWDhm":
        return times.astype(f"{kind}8[s]")
    counts = times[np.isfinite(times)].astype(float)
    if len(counts) and np.ptp(counts) > MAX_SPAN_IN_DTYPE_UNITS:
        return times.astype(f"{kind}8[us]")
    return times


def _parse_numpy(times: np.ndarray) -> TimeAxis:
    """Parse an array of datetime64, which has no time zone, or of timedelta64."""
    times = _to_safe_unit(times)
    if times.dtype.kind == "M":
        return TimeAxis(Timestamps(times, wall=times, is_zoned=False), is_index=True)
    return TimeAxis(Timestamps(times), is_index=True)


def _parse_pandas(cells: Any) -> TimeAxis | None:
    """Parse a pandas index or series of periods, time spans or dates; None for other dtypes."""
    import pandas as pd

    index = pd.Index(cells.tolist() if cells.dtype == "category" else cells)
    if isinstance(index, pd.PeriodIndex):

        def to_periods(new: Timestamps, clock: str) -> Any:
            return pd.DatetimeIndex(new.wall).to_period(index.freq)

        return replace(_parse_numpy(index.to_timestamp().to_numpy()), to_native_times=to_periods)
    if index.dtype.kind == "m":
        return _parse_numpy(pd.TimedeltaIndex(index).to_numpy())
    if index.dtype.kind != "M":
        return None

    index = pd.DatetimeIndex(index)
    if index.tz is None:
        time = _parse_numpy(index.to_numpy())
    else:
        time = parse_zoned_dates(
            index.tz_convert(None).to_numpy(),
            localize=lambda instants: pd.DatetimeIndex(instants, tz="UTC").tz_convert(index.tz),
            wall_times=lambda dates: dates.tz_localize(None).to_numpy(),
        )
    return replace(time, is_complete=bool(index.freq))


def _is_date(cell: Any) -> bool:
    """Return whether a cell is a date object of the standard library or of cftime."""
    is_cftime = type(cell).__module__.startswith("cftime")
    return is_cftime or (isinstance(cell, datetime.date) and not is_null(cell))


def _parse_date_objects(cells: Sequence[Any]) -> TimeAxis:
    """Parse date objects, in any mix of time zones. Other cells become missing timestamps."""
    dates = [cell if _is_date(cell) else None for cell in cells]
    example = next(date for date in dates if date is not None)
    if hasattr(example, "calendar"):
        return _parse_cftime(dates, example)

    naive_dates: list[datetime.date | None] = []
    utc_offsets: list[datetime.timedelta | int] = []
    for date in dates:
        if isinstance(date, datetime.datetime):
            offset = date.utcoffset()
            naive_dates.append(date.replace(tzinfo=None))
            utc_offsets.append(0 if offset is None else offset)
        else:
            naive_dates.append(date)
            utc_offsets.append(0)
    wall = np.array(naive_dates, "M8[us]")
    is_zoned = bool(getattr(example, "tzinfo", None))

    def to_date_objects(new: Timestamps, clock: str) -> list[datetime.date]:
        assert new.wall is not None
        dtype = "M8[us]" if isinstance(example, datetime.datetime) else "M8[D]"
        naive = new.wall.astype(dtype).tolist()
        if not is_zoned:
            return naive
        offsets = (new.wall - new.instants).astype("m8[us]").tolist()
        return [
            date.replace(tzinfo=datetime.timezone(offset))
            for date, offset in zip(naive, offsets, strict=True)
        ]

    timestamps = Timestamps(wall - np.array(utc_offsets, "m8[us]"), wall, is_zoned=is_zoned)
    return TimeAxis(timestamps, to_date_objects, is_index=True)


def _parse_cftime(dates: list[Any], example: Any) -> TimeAxis:
    """Parse the dates of a climate model's calendar. `example` is any that is not None.

    The instants count the time since 1970 in that calendar, so that its days are evenly
    spaced. The wall times keep the year, month and day, with a day such as 30 February
    clipped to the end of the Gregorian month.
    """
    epoch = example.replace(year=1970, month=1, day=1, hour=0, minute=0, second=0, microsecond=0)

    def to_array(convert: Callable[[Any], object], dtype: str) -> np.ndarray:
        return np.array([None if date is None else convert(date) for date in dates], dtype)

    since_epoch = to_array(lambda date: date - epoch, "m8[us]")
    months = to_array(lambda date: 12 * (date.year - 1970) + date.month - 1, "M8[M]")
    days = months + to_array(lambda date: date.day - 1, "m8[D]")
    month_ends = (months + 1).astype("M8[D]") - 1
    wall = np.minimum(days, month_ends) + since_epoch % np.timedelta64(1, "D")

    def to_cftime(new: Timestamps, clock: str) -> list[Any]:
        if clock != "month":
            return [epoch + span for span in (new.instants - np.datetime64(0, "us")).tolist()]
        assert new.wall is not None
        new_months = new.wall.astype("M8[M]")
        times_in_month = (new.wall - new_months).tolist()
        new_dates = []
        for month, time_in_month in zip(new_months.astype(int), times_in_month, strict=True):
            month_start = epoch.replace(year=1970 + month // 12, month=1 + month % 12)
            excess_days = max(time_in_month.days + 1 - month_start.daysinmonth, 0)
            new_dates.append(month_start + time_in_month - datetime.timedelta(excess_days))
        return new_dates

    timestamps = Timestamps(np.datetime64(0, "us") + since_epoch, wall, real_calendar=False)
    return TimeAxis(timestamps, to_cftime)


def _match_iso(cell: Any) -> re.Match[str] | None:
    return _ISO_DATE.fullmatch(str(cell).strip())


def _parse_iso_text(cells: Sequence[Any]) -> TimeAxis | None:
    """Parse ISO 8601 dates. A few other cells are allowed, and become missing timestamps."""
    if not holds_for_most(cells, _match_iso):
        return None
    # Parse each distinct cell once, since a table of many series repeats its timestamps.
    codes = {cell: i for i, cell in enumerate(dict.fromkeys(cells))}
    matches = [_match_iso(cell) for cell in codes]
    local_texts = [match["local"].replace("/", "-") if match else None for match in matches]
    try:
        wall = np.array(local_texts, "M8[us]")
    except ValueError:  # matches the pattern but is no date, such as a 13th month
        return None
    utc_offsets = np.array([_utc_offset_minutes(match) for match in matches], "m8[m]")
    example = next(match for match in matches if match)

    def to_text(new: Timestamps, clock: str) -> list[str]:
        assert new.wall is not None
        texts = np.datetime_as_string(new.wall, "ns").tolist()
        offsets = (new.wall - new.instants).astype("m8[m]").astype(int).tolist()
        return [
            _format_like(example, text, offset) for text, offset in zip(texts, offsets, strict=True)
        ]

    distinct = Timestamps(wall - utc_offsets, wall, is_zoned=bool(example["zone"]))
    return TimeAxis(distinct[np.array([codes[cell] for cell in cells])], to_text)


def _utc_offset_minutes(match: re.Match[str] | None) -> int:
    """Return the minutes by which an ISO date is ahead of UTC, or 0 if it has no offset."""
    if match is None or match["hours"] is None:
        return 0
    minutes = 0
    if match["minutes"] is not None:
        sign = match["hours"][0]
        minutes = int(sign + match["minutes"])
    return 60 * int(match["hours"]) + minutes


def _format_like(example: re.Match[str], iso_text: str, offset_minutes: int) -> str:
    """Give a full ISO date the precision and separators of an example, and add its UTC offset."""
    characters = zip(iso_text, example["local"], strict=False)
    local = "".join(new if template.isdigit() else template for new, template in characters)
    if offset_minutes == _utc_offset_minutes(example):
        return local + example["zone"] if example["zone"] else local
    sign = "-" if offset_minutes < 0 else "+"
    hours, minutes = divmod(abs(offset_minutes), 60)
    return f"{local}{sign}{hours:02}:{minutes:02}"
