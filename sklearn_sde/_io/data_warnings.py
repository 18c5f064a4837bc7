"""Signs that data do not mean what they seem to."""

import re
import reprlib
from collections.abc import Collection, Iterable, Iterator, Sequence
from itertools import islice
from typing import Any

import numpy as np

from .._data.record import Key
from .._utils.runtime import warn
from .calendar import Timeline, is_counted, step_size
from .timestamps import DAY, Stamps, sample

# Rows of nines, the ends of the integer types, and the fill values of netCDF and GrADS.
_MARKER = re.compile(r"-?(9\.?){2,}0*(e\+\d+)?|-?3276[78]|65535|-?214748364[78]|-?[\d.]+e\+[23]\d")
_TIME_NAME = re.compile(r"date|time|epoch|\bday|ymd", re.IGNORECASE)
_PACKED_DATE = re.compile(r"[12]\d{3}(0[1-9]|1[0-2])([0-3]\d([0-5]\d){0,3})?")
# The numbers that stand for the decades round the present, and the keywords that read them.
_SERIAL_DATES = {
    "unit='D', origin='1899-12-30'": (2e4, 6e4),  # spreadsheets
    **{f"unit={u!r}": (1e3**i / 2, 3 * 1e3**i) for i, u in enumerate(["s", "ms", "us", "ns"], 3)},
}
COMMON = 5  # cells that hold a value which is no slip
MAX_CODES = 12
BLIND = DAY / 8  # the shortest stretch of a day or week that counts as never observed
FEWEST_CYCLES = 3  # days or weeks from which that is a habit
MAX_CHECKS = 16  # columns and series that are looked at
MONDAY = np.datetime64("1970-01-05")


def warn_of_marker(values: np.ndarray, subject: str, by_imputer: bool) -> None:
    """Point out an extreme value that is a usual marker of gaps, and far from all others."""
    for extreme in (np.fmin.reduce(values, axis=None), np.fmax.reduce(values, axis=None)):
        spelled = f"{extreme:.10g}" if extreme % 1 == 0 else f"{extreme:.7g}"
        if not _MARKER.fullmatch(spelled):
            continue
        others = values[(values != extreme) & ~np.isnan(values)]
        if len(others) < COMMON:
            continue
        if np.abs(others - extreme).min() > np.ptp(np.quantile(others, [0.02, 0.98])):
            marker = float(spelled) if np.float64(spelled) == extreme else float(extreme)
            remedy = f"pass missing_values={marker!r}" if by_imputer else "replace it with NaN"
            warn(
                f"{subject} holds {spelled} in {np.sum(values == extreme)} cell(s), far from "
                f"its other values. If that marks a gap, {remedy}."
            )


def code_columns(values: np.ndarray, indices: list[Any]) -> list[Any]:
    """Return the indices of the columns whose few whole numbers name states, and count nothing."""
    few, skipping = [], []
    for index in indices:
        known = values[index][~np.isnan(values[index])]
        if np.any(known[:100] % 1) or np.any(known % 1):
            continue
        levels, counts = np.unique(known, return_counts=True)
        if 1 < len(levels) <= min(MAX_CODES, len(known) / COMMON):
            # A count or a rounded reading does not skip the values between two common ones.
            steps, is_common = np.diff(levels), np.minimum(counts[1:], counts[:-1]) >= COMMON
            if np.any((steps > steps.min()) & is_common):
                skipping.append(index)
            elif len(levels) <= 3:
                few.append(index)
    # Two or three levels are flags only beside the measurements that they could describe.
    return skipping + few if len(skipping + few) < len(indices) else skipping


def warn_of_swapped_days(stamps: Stamps, called: str) -> None:
    """Point out dates that would run on smoothly if their days and months changed places."""
    if stamps.wall is None or len(stamps) < 3:
        return
    wall, month = stamps.wall, np.timedelta64(25, "D")
    distances = np.abs(np.diff(wall))
    if distances.max() < month or np.median(distances[distances.astype(bool)]) > month:
        return
    years, months, days = (wall.astype(f"M8[{unit}]") for unit in "YMD")
    day, month_of_year = (days - months).astype(int), (months - years).astype(int)
    swapped = (years.astype("M8[M]") + day).astype("M8[D]") + month_of_year + (wall - days)
    swapped = np.where(day < 12, swapped, wall)
    if np.abs(np.diff(swapped)).astype(float).sum() < distances.astype(float).sum() / 3:
        jump = int(np.argmax(distances > month))
        warn(
            f"The times of {called} jump from {stamps.describe(jump)} to "
            f"{stamps.describe(jump + 1)}, as if days had been read as months. Parse them "
            "again with the other dayfirst=, or with format=, in pandas.to_datetime or read_csv."
        )


def warn_of_serial_dates(values: np.ndarray, label: Any, called: str, by_imputer: bool) -> None:
    """Point out a column of numbers that seem to be the dates of the rows."""
    if label is None or len(values) < COMMON or not values[0] > 1e4:
        return
    steps = np.diff(values) * np.sign(values[-1] - values[0])
    # Unless its name says so, it must tick evenly but for absent rows, as a meter does not.
    usual = np.median(steps)
    ticks = steps.min() > 0.9 * usual > 0 and steps.max() > usual / 0.9
    if not ticks and not (
        _TIME_NAME.search(str(label)) and np.mean(steps >= 0) > 0.9 and steps.any()
    ):
        return
    fitting = (how for how, (low, high) in _SERIAL_DATES.items() if low < values[0] < high)
    if how := "format=..." if _is_packed(values) else next(fitting, None):
        warn(
            f"{label!r} of {called} seems to hold dates as numbers, such as {values[0]:.15g}, but "
            f"the rows are read by position. Convert it with pandas.to_datetime(..., {how})"
            + (", or set time=None if it does not." if by_imputer else ".")
        )


def warn_of_packed_dates(stamps: Stamps, called: str) -> None:
    """Point out times such as 20240131, after which the next day would be seventy steps away."""
    if stamps.kind == "numbers" and _is_packed(stamps.instants):
        steps = np.diff(np.unique(stamps.instants))
        if len(steps) and steps.max() > MAX_CODES * steps.min():
            warn(
                f"The times of {called}, such as {stamps.instants[0]:.0f}, seem to be dates, but "
                "count as plain numbers. Convert them with pandas.to_datetime and its format=."
            )


def warn_of_like_keys(keys: Collection[Key], by: Sequence[Any]) -> None:
    """Point out series whose names are blank, or differ from another's only in case or spaces."""
    for label, names in zip(by, map(dict.fromkeys, zip(*keys, strict=True)), strict=False):
        spellings: dict[str, Any] = {}
        for name in names:
            other = spellings.setdefault("".join(str(name).casefold().split()), name)
            if other is not name or (name is None and len(names) > 1):
                problem = "has blank cells" if name is None else f"holds {other!r} and {name!r}"
                warn(
                    f"{label!r} {problem}, so those rows form a series of their own. If they "
                    "belong to another, mend its name, as with .str.strip() or .ffill()."
                )
                return


def warn_of_unknown(parameter: str, keys: Iterable[Any], known: Collection[Any]) -> None:
    if unknown := [key for key in keys if key not in known]:
        warn(
            f"{parameter} names {unknown}, which the data do not have. Mend or drop that; the "
            f"labels are {reprlib.repr(list(known))}."
        )


def warn_of_blind_spots(
    series: list[Any], grids: list[np.ndarray], wanted: list[np.ndarray], inserted: bool
) -> None:
    """Warn once if a part of the day or week is filled, though it is never observed."""
    for line, seen, filled in islice(_gappy_columns(series, grids, wanted, inserted), MAX_CHECKS):
        if spot := _blind_spot(line.stamps_at(np.arange(line.length)).wall, seen, filled):
            remedy = "insert=False, or " * (inserted and len(line.positions) < line.length)
            warn(
                f"Nothing is ever observed from {spot}, so the fill there is a guess. To "
                f"leave those hours out, pass {remedy}a max_gap that is shorter than they are."
            )
            return


def _is_packed(numbers: Any) -> bool:
    return all(_PACKED_DATE.fullmatch(f"{number:.15g}") for number in sample(numbers))


def _gappy_columns(
    series: list[Any], grids: list[np.ndarray], wanted: list[np.ndarray], inserted: bool
) -> Iterator[tuple[Timeline, np.ndarray, np.ndarray]]:
    """Yield the observed and the filled rows of each column that has many gaps within days."""
    for one, values, mask in zip(series[:MAX_CHECKS], grids, wanted, strict=False):
        line = one.timeline
        if line is None or line.stamps.wall is None or not line.stamps.real_calendar:
            continue
        if is_counted(line.step[0]) or step_size(line.step) > DAY:
            continue
        # A field counts as one column.
        shape = line.length, -1, values[0].size if values.ndim < 3 else 1
        seen: Any
        filled: Any
        seen, filled = (
            cells[one.start :][: line.length].reshape(shape).any(axis=1)
            for cells in (~np.isnan(values), mask)
        )
        if not inserted:
            filled &= np.isin(np.arange(line.length), line.positions)[:, None]
        is_gappy = seen.mean(axis=0) < 1 - BLIND / (7 * DAY)
        for j in np.flatnonzero(is_gappy & filled.any(axis=0)):
            yield line, seen[:, j], filled[:, j]


def _blind_spot(wall: Any, seen: np.ndarray, filled: np.ndarray) -> str | None:
    """Name a part of the day or week that is filled, though it is never observed.

    Readings that are merely sparser than the grid leave even stretches, and do not count.
    """
    seconds = (wall - MONDAY) / np.timedelta64(1, "s")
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
        is_long = length > max(BLIND, 2 * usual, 2 * np.median(stretches))
        if is_habit and is_long and filled[inside].any():
            return " to ".join(_clock_face(t, period) for t in (start, start + length))
    return None


def _clock_face(seconds: float, period: float) -> str:
    time: Any = MONDAY + np.timedelta64(int(seconds), "s")
    return time.item().strftime("%a %H:%M" if period > DAY else "%H:%M")
