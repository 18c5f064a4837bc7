"""The terms of a mean that depend on the local clock and calendar.

`local_time` counts seconds since 1970-01-01 on the wall clock, and is NaN where it is unknown.
A *slot* is one of the equal parts into which a day is divided.
"""

import numpy as np

SECONDS_PER_DAY = 86400.0
DAYS_PER_YEAR = 365.2425
MIN_SLOTS = 4  # rows in a day, below which the clock is not modelled
MAX_SLOTS = 48
ROUNDING = 1e-6  # slots; keeps a time at the start of a slot from rounding into the one before


def choose_n_slots(
    series: np.ndarray, local_time: np.ndarray, utc_offset: np.ndarray, step: float
) -> int:
    """Return the number of slots if a series follows the wall clock more than UTC, and else 0.

    The two differ only across a change of the clocks. A daily cycle in UTC is strictly periodic,
    and is left to the spectrum. The arrays have shape (n_rows,). All times, including the `step`
    between rows, are in seconds.
    """
    n_slots = min(round(SECONDS_PER_DAY / step), MAX_SLOTS)
    if n_slots < MIN_SLOTS:
        return 0
    changes = np.diff(series)
    is_known = ~np.isnan(changes) & ~np.isnan(local_time[1:])
    changes = changes[is_known]
    local_time = local_time[1:][is_known]
    utc_offset = utc_offset[1:][is_known]

    by_local_time = _explained_sum_of_squares(changes, local_time, n_slots)
    by_utc = _explained_sum_of_squares(changes, local_time - utc_offset, n_slots)
    by_chance = n_slots * np.sum(changes**2) / max(len(changes), 1)
    return n_slots if by_local_time > by_utc + by_chance else 0


def clock_slots(local_time: np.ndarray, n_slots: int) -> np.ndarray:
    """Return each row's slot as a float: from 0 on weekdays, and from `n_slots` at weekends."""
    days = local_time / SECONDS_PER_DAY
    return _slot_of_day(days, n_slots) + np.where(_is_weekend(days), n_slots, 0)


def calendar_features(local_time: np.ndarray) -> np.ndarray:
    """Return the time of day, the time of year and the weekend as an array of shape (5, n_rows).

    The two times are points on the unit circle. The weekend is 2 away from a weekday, as far as
    noon is from midnight. An unknown time gives 0 throughout.
    """
    days = local_time / SECONDS_PER_DAY
    phases = 2 * np.pi * np.array([days, days / DAYS_PER_YEAR])
    weekend = np.where(_is_weekend(days), 2.0, 0.0)
    return np.nan_to_num(np.vstack([np.cos(phases), np.sin(phases), weekend]))


def _explained_sum_of_squares(values: np.ndarray, seconds: np.ndarray, n_slots: int) -> float:
    """Return the sum of squares that a mean for each slot of the day explains."""
    slots = _slot_of_day(seconds / SECONDS_PER_DAY, n_slots).astype(int)
    sums = np.bincount(slots, values)
    return np.sum(sums**2 / np.maximum(np.bincount(slots), 1))


def _slot_of_day(days: np.ndarray, n_slots: int) -> np.ndarray:
    return np.floor(days % 1 * n_slots + ROUNDING)


def _is_weekend(days: np.ndarray) -> np.ndarray:
    return (days + 3) % 7 >= 5  # day 0 was a Thursday
