"""Calendar arithmetic: conversion between timestamps and counts of a time unit.

Months, business days and days across a change to daylight saving time are regular steps,
although their lengths in seconds vary. A *clock* names the unit in which time is counted:

``"unit"``
    The unit of numeric timestamps.
``"second"``
    Elapsed seconds.
``"local second"``
    Seconds of local wall-clock time, in which every day has 24 hours.
``"month"``
    Calendar months.
``"business day"``
    Monday to Friday, or the days of a NumPy weekmask that follows the name, as in
    ``"business day 1111001"``.

A *count* is the number of these units since the first timestamp. All functions expect
timestamps in ascending order, without missing ones.
"""

import numpy as np

from .timestamps import Timestamps

SECONDS_PER_DAY = 86400
SECONDS_PER_MONTH = 30.436875 * SECONDS_PER_DAY  # the mean of the Gregorian calendar
BUSINESS_DAY = "business day"
MONDAY_TO_FRIDAY = "1111100"

# A time step, as a clock and a number of its units: ("month", 3.0) is a quarter.
Step = tuple[str, float]


def is_discrete(clock: str) -> bool:
    """Return whether a clock counts only whole months or business days."""
    return clock == "month" or clock.startswith(BUSINESS_DAY)


def step_size(step: Step) -> float:
    """Return the nominal length of a step in seconds, or in the unit of numeric timestamps."""
    clock, n_units = step
    if clock == "month":
        return n_units * SECONDS_PER_MONTH
    if clock.startswith(BUSINESS_DAY):
        return n_units * SECONDS_PER_DAY
    return n_units * 1.0


def describe_step(step: Step) -> str:
    """Format a step for a message, as in "3 months"."""
    clock, n_units = step
    unit = clock.rstrip(" 01")  # drop any weekmask
    if n_units != 1:
        unit += "s"
    return f"{n_units:g} {unit}"


def uniform_clock(timestamps: Timestamps) -> str:
    """Return the clock that measures elapsed time without regard to a calendar."""
    return "unit" if timestamps.kind == "numbers" else "second"


def supports_clock(timestamps: Timestamps, clock: str) -> bool:
    """Return whether timestamps of this kind can be counted on a clock."""
    if timestamps.kind == "dates":
        return clock != "unit"
    return clock == uniform_clock(timestamps)


def to_counts(timestamps: Timestamps, clock: str) -> np.ndarray:
    """Return the number of a clock's units from the first timestamp to each, as floats."""
    if clock == "unit":
        return timestamps.instants - timestamps.instants[0]
    times = timestamps.instants
    if clock != "second" and timestamps.wall is not None:
        times = timestamps.wall
    if clock in ("second", "local second"):
        return (times - times[0]) / np.timedelta64(1, "s")
    if clock == "month":
        # Ignore the day, which varies in mid-month timestamps such as those of monthly means.
        months = times.astype("M8[M]")
        return (months - months[0]).astype(float)

    days = times.astype("M8[D]")
    weekmask = _weekmask(clock)
    # A day off that has a timestamp counts as one more business day.
    is_day_off = ~np.is_busday(days, weekmask)
    n_earlier_days_off: np.ndarray = np.cumsum(is_day_off) - is_day_off
    return (np.busday_count(days[0], days, weekmask) + n_earlier_days_off).astype(float)


def elapsed_time(timestamps: Timestamps, clock: str) -> np.ndarray:
    """Return the time from the first timestamp to each, in the unit of `step_size`.

    Unlike `to_counts`, this does not round to whole months or days. A business-day clock
    still leaves out the days off.
    """
    if timestamps.wall is None or not clock.startswith(BUSINESS_DAY):
        return to_counts(timestamps, uniform_clock(timestamps))
    days = timestamps.wall.astype("M8[D]")
    weekmask = _weekmask(clock)
    since_midnight = (timestamps.wall - days) / np.timedelta64(1, "s")
    since_midnight[~np.is_busday(days, weekmask)] = 0
    seconds = np.busday_count(days[0], days, weekmask) * SECONDS_PER_DAY + since_midnight
    # Local time steps back at the end of daylight saving time, but elapsed time must not.
    return np.maximum.accumulate(seconds - seconds[0])


def from_counts(reference: Timestamps, clock: str, counts: np.ndarray) -> Timestamps:
    """Invert ``to_counts(reference, clock)``, for counts within the range of `reference`."""
    if clock == "unit":
        return Timestamps(reference.instants[0] + counts)
    if reference.wall is None:
        return Timestamps(_add_seconds(reference.instants[0], counts))

    # The rules of the time zone are unknown here, so use the preceding timestamp's UTC offset.
    reference_counts = to_counts(reference, clock)
    preceding = np.searchsorted(reference_counts, counts) - 1
    utc_offsets = (reference.wall - reference.instants)[preceding]
    days = reference.wall.astype("M8[D]")
    if is_discrete(clock):
        whole_counts = np.rint(counts).astype(int)
        if clock == "month":
            dates = _add_months(days, whole_counts)
        else:
            dates = _business_days(days, clock)[whole_counts]
        time_of_day = reference.wall[0] - days[0]
        wall = dates + time_of_day
    else:
        if clock == "second":
            wall = _add_seconds(reference.instants[0], counts) + utc_offsets
        else:
            wall = _add_seconds(reference.wall[0], counts)
        # Dates keep their time of day, even if the step is not a whole number of days.
        times_of_day = reference.wall - days
        if not np.ptp(times_of_day) and np.all(np.diff(reference_counts) > 2 * SECONDS_PER_DAY):
            nearest_days = (wall - times_of_day[0] + np.timedelta64(12, "h")).astype("M8[D]")
            wall = _to_usual_days_of_month(nearest_days, days) + times_of_day[0]
    return Timestamps(wall - utc_offsets, wall, reference.real_calendar)


def _to_usual_days_of_month(new: np.ndarray, days: np.ndarray) -> np.ndarray:
    """Move `new` dates to the days of the month that `days` use, if those are always the same.

    Half months and the dekads of satellite products, on days 1, 11 and 21, are of this kind.
    """
    calendar = np.arange(days[0], days[-1] + 1)
    day_of_month = (calendar - calendar.astype("M8[M]")).astype(int)
    is_last = (calendar + 1).astype("M8[M]") > calendar.astype("M8[M]")
    is_given = np.isin(calendar, days)
    for labels in (day_of_month, np.where(is_last, -1, day_of_month)):
        used_labels = np.unique(labels[is_given])
        usual = calendar[np.isin(labels, used_labels)]
        if len(days) < 2 * len(used_labels) or len(usual) < 2:
            continue  # too few dates to show a pattern
        midpoints = usual[:-1] + np.diff(usual) // 2
        moved = usual[np.searchsorted(midpoints, new)]
        # The pattern holds only if each date is far nearer to one usual day than to the next.
        if np.all(2 * np.abs(moved - new) < np.diff(usual).min()):
            return moved
    return new


def _add_seconds(start: np.ndarray, seconds: np.ndarray) -> np.ndarray:
    """Add seconds to a datetime64 or timedelta64 scalar, rounding to the unit of its dtype."""
    unit, _ = np.datetime_data(start.dtype)
    per_second = np.timedelta64(1, "s") / np.timedelta64(1, unit)  # type: ignore[call-overload]
    return start + np.rint(seconds * per_second).astype(f"m8[{unit}]")


def _weekmask(clock: str) -> str:
    """Return the NumPy weekmask, Monday first, of a business-day clock."""
    if clock == BUSINESS_DAY:
        return MONDAY_TO_FRIDAY
    return clock.removeprefix(BUSINESS_DAY).strip()


def _business_days(days: np.ndarray, clock: str) -> np.ndarray:
    """Return all business days in the range of `days`, and any days off that are in `days`."""
    all_days = np.arange(days[0], days[-1] + 1)
    return np.union1d(all_days[np.is_busday(all_days, _weekmask(clock))], days)


def _add_months(days: np.ndarray, n_months: np.ndarray) -> np.ndarray:
    """Return the dates `n_months` after ``days[0]``, on the day of the month that `days` use.

    The first convention that explains all of `days` is applied: the last day, the first day,
    the last business day or the first business day. The default is the day of ``days[0]``.
    """
    first_month = days[0].astype("M8[M]")

    def dates_by_convention(months: np.ndarray) -> list[np.ndarray]:
        first_days = months.astype("M8[D]")
        last_days = (months + 1).astype("M8[D]") - 1
        return [
            last_days,
            first_days,
            np.busday_offset(last_days, 0, "backward"),
            np.busday_offset(first_days, 0, "forward"),
            np.minimum(first_days + (days[0] - first_month), last_days),
        ]

    expected_dates = dates_by_convention(days.astype("M8[M]"))
    new_dates = dates_by_convention(first_month + n_months)
    for expected, new in zip(expected_dates, new_dates, strict=True):
        if np.array_equal(expected, days):
            return new
    return new_dates[-1]
