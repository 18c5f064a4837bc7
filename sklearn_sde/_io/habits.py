"""Hours and days that are never observed, such as nights or a market's weekends."""

from typing import Any

import numpy as np

from .._runtime import warn
from .clocks import is_counted, step_size
from .series import Series
from .stamps import DAY

BLIND_HOURS = 3  # the shortest stretch of a day or week that counts as never observed
FEWEST_CYCLES = 3  # days or weeks from which that is a habit
MAX_CHECKS = 16  # columns and series that are looked at


def warn_of_blind_spots(
    series: list[Series], grids: list[np.ndarray], wanted: list[np.ndarray], inserted: bool
) -> None:
    """Warn once if a part of the day or week is filled, though it is never observed."""
    checks = 0
    for one, values, mask in zip(series[:MAX_CHECKS], grids, wanted, strict=False):
        line = one.timeline
        if line is None or line.stamps.wall is None or not line.stamps.real_calendar:
            continue
        if is_counted(line.step[0]) or step_size(line.step) > DAY or not mask.any():
            continue
        cells = slice(one.start, one.start + line.length)
        seen: Any
        filled: Any
        seen, filled = (a[cells].reshape(line.length, -1) for a in (~np.isnan(values), mask))
        present = np.isin(np.arange(line.length), line.positions)
        filled = filled if inserted else filled & present[:, None]
        if values.ndim > 2:
            seen, filled = seen.any(axis=1, keepdims=True), filled.any(axis=1, keepdims=True)
        gappy = np.flatnonzero(filled.any(axis=0) & (seen.mean(axis=0) < 1 - BLIND_HOURS / 168))
        for j in gappy[: MAX_CHECKS - checks]:
            checks += 1
            wall = line.stamps_at(np.arange(line.length)).wall
            if spot := _blind_spot(wall, seen[:, j], filled[:, j]):
                remedy = "insert=False, or " * (inserted and not present.all())
                warn(
                    f"Nothing is ever observed from {spot}, so the fill there is a guess. To "
                    f"leave those hours out, pass {remedy}a max_gap that is shorter than they are."
                )
                return


def _blind_spot(wall: Any, seen: np.ndarray, filled: np.ndarray) -> str | None:
    """Name a part of the day or week that is filled, though it is never observed.

    Readings that are merely sparser than the grid leave even stretches, and do not count.
    """
    seconds = (wall - np.datetime64("1970-01-05")) / np.timedelta64(1, "s")  # from a Monday
    for period in (DAY, 7 * DAY):
        if not seen.any() or np.ptp(seconds[seen]) < FEWEST_CYCLES * period:
            break
        phases = np.unique(seconds[seen] % period)
        stretches = np.diff(phases, append=phases[0] + period)
        usual = np.median(np.diff(seconds[seen]))
        start, length = phases[stretches.argmax()], stretches.max()
        inside = ((seconds - start) % period > 0) & ((seconds - start) % period < length)
        # By chance, so many cells in a row would not all be missing.
        is_habit = inside.sum() * seen[~inside].mean() > 3 * np.log(len(seen))
        is_long = length > max(BLIND_HOURS * 3600, 2 * usual, 2 * np.median(stretches))
        if is_habit and is_long and filled[inside].any():
            return " to ".join(_clock_face(t % period, period) for t in (start, start + length))
    return None


def _clock_face(seconds: float, period: float) -> str:
    day, minutes = divmod(int(seconds) // 60, 1440)
    weekday = ("Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun")[day] + " " if period > DAY else ""
    return f"{weekday}{minutes // 60:02}:{minutes % 60:02}"
