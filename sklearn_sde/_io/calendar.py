"""Clocks, which turn stamps into ticks and back, and the regular grid on which stamps lie.

A day across a clock change, a working day and a month are all regular steps, though not
in seconds. A "business day" counts Monday to Friday, or the days of a mask that follows
its name, as in "business day 1111001". Stamps are ascending and distinct.
"""

import datetime
import re
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from .._utils.validation import is_integer, is_number, require
from .timestamps import DAY, MONTH, Stamps, Step

JITTER = 0.25  # of a step; stamps this close to the grid are snapped to it
MAX_SPARSITY = 20  # steps between typical neighbours, past which a grid is only chance
WORKING = "business day"
MONDAY_TO_FRIDAY = "1111100"
RARE = 0.1  # a day off is observed at most this often, beside a working day
CHANCE = 1e-4  # that gaps fall on the days off by accident

# Units that pandas.Timedelta refuses, or takes for others: it reads "MS" as milliseconds.
_CALENDAR = {
    r"B?(MS|ME)|M|mo|months?": MONTH,
    r"B?Q[SE]?(-\w+)?|quarters?": 3 * MONTH,
    r"B?Y[SE]?(-\w+)?|y|years?": 12 * MONTH,
    r"W(-\w+)?|w|weeks?": 7 * DAY,
    r"[BDd]|days?": DAY,
    r"h|hours?": 3600,
    r"min|minutes?": 60,
    r"s|seconds?": 1,
}


class Timeline(NamedTuple):
    """Where each stamp lies on the grid."""

    stamps: Stamps
    positions: np.ndarray
    step: Step
    origin: float  # the ticks from the first stamp to position 0
    jitter: float  # the largest distance of a stamp from the grid, in steps

    @property
    def length(self) -> int:
        return int(self.positions[-1]) + 1

    def stamps_at(self, positions: np.ndarray) -> Stamps:
        return write(self.stamps, self.step[0], self.origin + positions * self.step[1])


def find_timeline(stamps: Stamps, slack: float, finer: bool) -> Timeline | None:
    """Place two or more stamps by the clock and the step that fit them best, if any do.

    With `finer`, the step may be shorter than any distance between the stamps.
    """
    lines = []
    for clock in _candidates(stamps, slack):
        sizes = _step_sizes(read(stamps, clock), is_counted(clock), finer)
        if line := next(
            filter(None, (place(stamps, (clock, size), slack) for size in sizes)), None
        ):
            lines.append(line)
    # Any dates lie exactly on a grid of days; a much coarser grid is the likelier one.
    coarse = (a for a in lines if all(a.length < 2 * b.length for b in lines))
    return min(coarse, key=_misfit, default=None)


def place(stamps: Stamps, step: Step, slack: float) -> Timeline | None:
    """Place stamps on a grid with this step, if none is off by more than `slack` steps."""
    positions, origin, jitter = _snap(read(stamps, step[0]), step[1])
    return Timeline(stamps, positions, step, origin, jitter) if jitter <= slack else None


def gap_limit(max_gap: Any, step: Step | None) -> float | None:
    """Return `max_gap` as a number of steps."""
    if max_gap is None or (is_integer(max_gap) and max_gap >= 0):
        return max_gap
    seconds = np.nan if is_number(max_gap) or str(max_gap).isdigit() else _seconds(max_gap)
    expected = "None, a count of samples or a time span such as '6h', and not negative"
    require(seconds >= 0, "max_gap", max_gap, expected)
    expected = "a count of samples where X has no dates or time spans"
    require(step is not None and step[0] != "unit", "max_gap", max_gap, expected)
    assert step is not None
    return round(seconds / step_size(step), 6)


def is_counted(clock: str) -> bool:
    """Tell whether a clock ticks only in whole days or months."""
    return clock == "month" or clock.startswith(WORKING)


def step_size(step: Step) -> float:
    """Return a step in seconds, or in the units of numeric times."""
    clock, count = step
    return count * (MONTH if clock == "month" else DAY if is_counted(clock) else 1.0)


def describe(step: Step) -> str:
    return f"{step[1]:g} {step[0].rstrip(' 01')}{'s' * (step[1] != 1)}"


def plain(stamps: Stamps) -> str:
    """Return the clock that knows no calendar."""
    return "unit" if stamps.kind == "numbers" else "second"


def can_read(stamps: Stamps, clock: str) -> bool:
    return clock != "unit" if stamps.kind == "dates" else clock == plain(stamps)


def read(stamps: Stamps, clock: str) -> np.ndarray:
    """Return the ticks from the first stamp to each."""
    if clock == "unit":
        return stamps.instants - stamps.instants[0]
    times = stamps.instants if clock == "second" or stamps.wall is None else stamps.wall
    if clock.endswith("second"):
        return (times - times[0]) / np.timedelta64(1, "s")
    if clock == "month":
        # Mid-month stamps, such as those of monthly means, jitter within their month.
        months = times.astype("M8[M]")
        return (months - months[0]).astype(float)
    days, week = times.astype("M8[D]"), _week(clock)
    # A stamp on a day off makes a working day of it.
    extra = ~np.is_busday(days, week)
    return np.busday_count(days[0], days, week) + np.cumsum(extra) - extra * 1.0


def elapsed(stamps: Stamps, clock: str) -> np.ndarray:
    """Return the exact time from the first stamp to each, in the units of `step_size`."""
    if stamps.wall is None or not clock.startswith(WORKING):
        return read(stamps, plain(stamps))
    days, week = stamps.wall.astype("M8[D]"), _week(clock)
    since_midnight = (stamps.wall - days) / np.timedelta64(1, "s") * np.is_busday(days, week)
    seconds = np.busday_count(days[0], days, week) * DAY + since_midnight
    return np.maximum.accumulate(seconds - seconds[0])


def write(stamps: Stamps, clock: str, ticks: np.ndarray) -> Stamps:
    """Undo `read`, for ticks between those of the stamps."""
    if clock == "unit":
        return Stamps(stamps.instants[0] + ticks)
    known = read(stamps, clock)
    if stamps.wall is None:
        return Stamps(_after(stamps.instants[0], ticks))
    # Without the rules of its time zone, a new stamp takes the offset of the one before.
    offset = (stamps.wall - stamps.instants)[np.searchsorted(known, ticks) - 1]
    days = stamps.wall.astype("M8[D]")
    if is_counted(clock):
        counts = np.rint(ticks).astype(int)
        dates = _months(days, counts) if clock == "month" else _working_days(days, clock)[counts]
        wall = dates + (stamps.wall[0] - days[0])
    elif clock == "second":
        wall = _after(stamps.instants[0], ticks) + offset
    else:
        wall = _after(stamps.wall[0], ticks)
    if not is_counted(clock) and np.all(days == stamps.wall) and np.all(np.diff(known) > 2 * DAY):
        # As for half months, whose step is no whole number of days.
        wall = (wall + np.timedelta64(12, "h")).astype("M8[D]").astype(wall.dtype)
    return Stamps(wall - offset, wall, stamps.real_calendar)


def _candidates(stamps: Stamps, slack: float) -> Iterator[str]:
    """Yield the clocks that could have made these stamps; earlier ones win a tie."""
    if stamps.wall is None:
        yield plain(stamps)
        return
    days, dates = np.diff(read(stamps, "local second")) / DAY, stamps.wall.astype("M8[D]")
    if days.min() > 25:
        yield "month"
    # A few weekdays in a row are no sign that weekends do not count.
    daily = stamps.real_calendar and 0.5 < days.min() < 5.5 and days.sum() > 10
    daily = daily and np.ptp(stamps.wall - dates) / np.timedelta64(1, "D") <= 2 * slack
    if daily and (week := _working_week(dates)):
        yield WORKING if week == MONDAY_TO_FRIDAY else f"{WORKING} {week}"
    yield "second"
    if stamps.real_calendar and days.min() > 0 and np.ptp(stamps.wall - stamps.instants):
        yield "local second"


def _misfit(line: Timeline) -> float:
    """Return the jitter, and for months how far stamps wander through theirs beyond a weekend."""
    drift, wall = 0, line.stamps.wall
    if line.step[0] == "month" and wall is not None:
        days, months = wall.astype("M8[D]"), wall.astype("M8[M]")
        drift = min(np.ptp((days - edge).astype(int)) for edge in (months, months + 1))
    return round(line.jitter + max(drift - 3, 0) * DAY / MONTH, 4)


def _step_sizes(ticks: np.ndarray, whole: bool, finer: bool) -> Iterator[float]:
    """Yield guesses of the step: the typical distance first, then shorter ones."""
    distances = np.diff(ticks)
    if distances.min() <= 0:
        return
    typical, *shorter = np.quantile(distances, [0.5, 0.2, 0], method="lower")
    if finer:
        shorter.append(np.diff(np.unique(distances.round(9)), prepend=0).min())
    for size in (typical, *shorter):
        if size * MAX_SPARSITY < typical:
            return
        # Short distances can be counted in steps first, and calibrate the longer ones.
        for longest in (1, 1, 4, 32, np.inf):
            counts = np.rint(distances / size)
            short = (counts >= 1) & (counts <= longest)
            if short.any():
                size = distances[short].sum() / counts[short].sum()
        yield float(max(1, round(size))) if whole else _round(ticks, size)
        if np.mean((np.abs(distances / size - counts) < JITTER) & short) > 0.9:
            return  # a few stray stamps do not make a finer grid


def _round(ticks: np.ndarray, size: float) -> float:
    """Return the roundest step that fits about as well as this one."""
    allowed = min(JITTER, 2 * _snap(ticks, size)[2] + 1e-6)
    for digits in range(1, 13):
        rounded = float(f"{size:.{digits}g}")
        if abs(rounded - size) < 0.02 * size and _snap(ticks, rounded)[2] <= allowed:
            return rounded
    return float(size)


def _snap(ticks: np.ndarray, size: float) -> tuple[np.ndarray, float, float]:
    """Return grid positions, the grid's origin and the largest distance of a tick from it."""
    counts = np.rint(np.diff(ticks) / size).clip(max=2**40)
    positions = np.append(0, np.cumsum(counts))
    offsets = ticks - positions * size
    origin = float(np.median(offsets)) if offsets.any() else 0.0
    jitter = np.abs(offsets - origin).max() / size if counts.all() else 1  # two stamps in one cell
    return positions.astype(np.int64), origin, jitter


def _after(first: np.ndarray, seconds: np.ndarray) -> np.ndarray:
    unit = np.datetime_data(first.dtype)[0]
    per_second = np.timedelta64(1, "s") / np.timedelta64(1, unit)  # type: ignore[call-overload]
    return first + np.rint(seconds * per_second).astype(f"m8[{unit}]")


def _week(clock: str) -> str:
    return clock.removeprefix(WORKING).strip() or MONDAY_TO_FRIDAY


def _working_week(days: np.ndarray) -> str | None:
    """Return the mask of the working days, if up to three days in a row are off."""

    def by_weekday(dates: np.ndarray) -> np.ndarray:
        return np.bincount((dates.astype(int) + 3) % 7, minlength=7)  # 1970 began on a Thursday

    seen, slots = by_weekday(days), by_weekday(np.arange(days[0], days[-1] + 1))
    off = seen <= RARE * seen.max()
    missed = max(1 - seen[~off].sum() / slots[~off].sum(), 0.1)
    is_weekend = off.sum() <= 3 and np.sum(off != np.roll(off, 1)) == 2
    if is_weekend and missed ** (slots - seen)[off].sum() < CHANCE:
        return "".join("0" if day_off else "1" for day_off in off)
    return None if seen[5:].any() else MONDAY_TO_FRIDAY


def _working_days(days: np.ndarray, clock: str) -> np.ndarray:
    every = np.arange(days[0], days[-1] + 1)
    return np.union1d(every[np.is_busday(every, _week(clock))], days)


def _months(days: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Return days some months after the first, at the place in the month that all keep."""

    def places(months: np.ndarray) -> list[np.ndarray]:
        first, last = months.astype("M8[D]"), (months + 1).astype("M8[D]") - 1
        working = np.busday_offset(last, 0, "backward"), np.busday_offset(first, 0, "forward")
        return [last, first, *working, np.minimum(first + (days[0] - start), last)]

    start = days[0].astype("M8[M]")
    rules = zip(places(days.astype("M8[M]")), places(start + counts), strict=True)
    kept = (new for old, new in rules if np.array_equal(old, days))
    return next(kept, places(start + counts)[-1])


def _seconds(span: Any) -> float:
    """Return the length of a time span, or NaN if it is none."""
    if isinstance(span, datetime.timedelta):
        return span.total_seconds()
    if isinstance(span, np.timedelta64):
        span = span.astype("m8[s]") if np.datetime_data(span.dtype)[0] in "MY" else span
        return float(span / np.timedelta64(1, "s"))
    if type(span).__name__ == "DateOffset":
        return span.n * sum(_seconds(f"{n} {unit}") for unit, n in span.kwds.items())
    for unit, size in _CALENDAR.items():
        if match := re.fullmatch(rf"(\d+\.?\d*)? ?(?:{unit})", str(getattr(span, "freqstr", span))):
            return float(match[1] or 1) * size
    try:
        import pandas as pd

        return pd.Timedelta(span).total_seconds()
    except (ImportError, TypeError, ValueError):
        return np.nan
