"""Group the spectral lines of some series into cycles with their harmonics, and name those.

Frequencies are in cycles per unit of the times, which is the second for dated data.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from .._io.time.clocks import SECONDS_PER_DAY, SECONDS_PER_MONTH
from .._utils.time_units import suitable_unit

CALENDAR_PERIODS = (SECONDS_PER_DAY, 7 * SECONDS_PER_DAY, 12 * SECONDS_PER_MONTH)
MAX_FALSE_ALARM = 0.05  # of a line that starts a cycle; a fainter one can only join one
MAX_WEAK_ORDER = 24  # the highest harmonic that is sought
MAX_STRONG_ORDER = 4  # a higher harmonic that outdoes all lower ones is a cycle of its own
# A line is a harmonic if it misses by less than half a cycle over the record, plus this fraction of
# the fundamental. That takes in the sidebands of a cycle whose shape changes slowly,
SIDEBAND_FRACTION = 0.02
MAX_MISS_FRACTION = 0.2  # but never more than this fraction.


class Line(NamedTuple):
    frequency: float
    amplitude: float  # relative to the standard deviation of its series
    false_alarm: float
    span: float  # of the record in which it was found


@dataclass(eq=False)
class Cycle:
    """A fundamental frequency, and the largest amplitude among its harmonics so far."""

    frequency: float
    is_calendar: bool = False
    amplitude: float = 0.0

    def has_harmonic(self, line: Line) -> bool:
        order = round(line.frequency / self.frequency)
        tolerance = min(
            0.5 / line.span + SIDEBAND_FRACTION * self.frequency, MAX_MISS_FRACTION * self.frequency
        )
        is_in_tune = abs(line.frequency - order * self.frequency) < tolerance
        is_weak = line.amplitude < self.amplitude
        is_long_day = self.is_calendar and self.frequency >= 1 / SECONDS_PER_DAY and self.amplitude
        max_order = MAX_WEAK_ORDER if is_weak else MAX_STRONG_ORDER
        return is_in_tune and order >= 1 and bool(order <= max_order or is_long_day)


def assign_cycles(lines: Sequence[Line], is_dated: bool) -> list[Cycle | None]:
    """Return the cycle of each line, or None for a doubtful line that belongs to none."""
    cycles = [Cycle(1 / period, is_calendar=True) for period in CALENDAR_PERIODS if is_dated]
    assigned: list[Cycle | None] = [None] * len(lines)
    for i in sorted(range(len(lines)), key=lambda i: lines[i].frequency):
        line = lines[i]
        is_sure = line.false_alarm < MAX_FALSE_ALARM
        # The seventh harmonic of a week is the day, so the shortest cycle that fits wins.
        matches = [one for one in cycles if (is_sure or one.amplitude) and one.has_harmonic(line)]
        cycle = max(matches, key=lambda one: one.frequency, default=None)
        if cycle is None and is_sure:
            cycle = Cycle(line.frequency)
            cycles.append(cycle)
        if cycle is not None:
            cycle.amplitude = max(cycle.amplitude, line.amplitude)
            assigned[i] = cycle
    return assigned


def cycle_name(period: float, is_dated: bool, n_digits: int) -> str:
    """Return a key such as "cycle 37", or "cycle 24 h" for dated data."""
    if not is_dated:
        return f"cycle {float(f'{period:.{n_digits}g}'):.15g}"
    unit = suitable_unit(period / 2)
    return f"cycle {float(f'{period / unit.seconds:.{n_digits}g}'):.15g} {unit.symbol}"
