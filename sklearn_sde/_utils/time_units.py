"""The units in which a duration is written for a reader."""

from typing import NamedTuple


class TimeUnit(NamedTuple):
    symbol: str
    name: str
    seconds: float


# Longest first.
TIME_UNITS = (
    TimeUnit("yr", "years", 365.2425 * 86400),
    TimeUnit("d", "days", 86400.0),
    TimeUnit("h", "hours", 3600.0),
    TimeUnit("min", "minutes", 60.0),
    TimeUnit("s", "seconds", 1.0),
)
MIN_UNITS = 0.99  # from which a duration is written in a unit: "0.999 d" rather than "24 h"


def suitable_unit(seconds: float) -> TimeUnit:
    """Return the longest unit that fits into a duration, or seconds for a shorter one."""
    for unit in TIME_UNITS:
        if seconds >= MIN_UNITS * unit.seconds:
            return unit
    return TIME_UNITS[-1]


def format_duration(seconds: float) -> str:
    """Write a duration to three digits, as in "12.4 h"."""
    unit = suitable_unit(seconds)
    return f"{seconds / unit.seconds:.3g} {unit.symbol}"
