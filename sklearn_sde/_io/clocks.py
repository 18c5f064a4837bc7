"""Clocks, which turn stamps into ticks and back.

A day across a clock change, a working day and a month are all regular steps, though not
in seconds. A "business day" counts Monday to Friday, or the days of a mask that follows
its name, as in "business day 1111001". Stamps are ascending and distinct.
"""

from collections.abc import Iterator

import numpy as np

from .stamps import DAY, MONTH, Stamps, Step

WORKING = "business day"
MONDAY_TO_FRIDAY = "1111100"
RARE = 0.1  # a day off is observed at most this often, beside a working day
CHANCE = 1e-4  # that gaps fall on the days off by accident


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
    if stamps.kind == "dates":
        return clock != "unit"
    return clock == plain(stamps)


def candidates(stamps: Stamps) -> Iterator[str]:
    """Yield the clocks that could have made these stamps; earlier ones win a tie."""
    if stamps.wall is None:
        yield plain(stamps)
        return
    days = np.diff(read(stamps, "local second")) / DAY
    if days.min() > 25:
        yield "month"
    # A few weekdays in a row are no sign that weekends do not count.
    daily = stamps.real_calendar and 0.5 < days.min() < 5.5 and days.sum() > 10
    if daily and (week := _working_week(stamps.wall.astype("M8[D]"))):
        yield WORKING if week == MONDAY_TO_FRIDAY else f"{WORKING} {week}"
    yield "second"
    if stamps.real_calendar and days.min() > 0 and np.ptp(stamps.wall - stamps.instants):
        yield "local second"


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


def month_drift(stamps: Stamps) -> float:
    """Return how far, in months, stamps wander through their month beyond a weekend."""
    assert stamps.wall is not None
    days, months = stamps.wall.astype("M8[D]"), stamps.wall.astype("M8[M]")
    drift = min(np.ptp((days - months).astype(int)), np.ptp((months + 1 - days).astype(int)))
    return max(drift - 3, 0) / 30


def day_drift(stamps: Stamps, clock: str) -> float:
    """Return how far, in days, stamps wander through the day, if the clock counts only days."""
    if stamps.wall is None or not clock.startswith(WORKING):
        return 0.0
    return float(np.ptp(stamps.wall - stamps.wall.astype("M8[D]")) / np.timedelta64(1, "D"))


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
