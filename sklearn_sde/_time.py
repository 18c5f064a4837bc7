"""From a pandas index to positions on a regular grid.

Stamps are read by several clocks, since a day across a clock change, a business day and
a month are all regular steps, though not in seconds. The clock that fits best is used.
"""

import sys
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

JITTER = 0.25  # of a step; stamps this close to the grid are snapped to it
MAX_SPARSITY = 20  # steps between typical neighbours, past which a grid is only chance
DAY = 86400.0
SECONDS = {"second": 1.0, "local second": 1.0, "business day": DAY, "month": 30.436875 * DAY}

# A clock and a count of its ticks. Fitted estimators keep this, so it is a plain tuple.
Step = tuple[str, float]


class Timeline(NamedTuple):
    """Where each row lies on the grid."""

    positions: np.ndarray
    step: Step
    origin: float  # the reading of the step's clock at position 0

    @property
    def length(self) -> int:
        return int(self.positions.max()) + 1


def step_size(step: Step) -> float:
    """Return a step in seconds, or in the units of a numeric index."""
    return SECONDS.get(step[0], 1.0) * step[1]


def is_time_index(index: Any) -> bool:
    pd = sys.modules.get("pandas")
    return pd is not None and isinstance(
        index, pd.DatetimeIndex | pd.PeriodIndex | pd.TimedeltaIndex
    )


def as_time_index(index: Any) -> Any:
    """Convert an index of date objects or of Arrow times; return any other as it is."""
    if index is None or is_time_index(index):
        return index
    import pandas as pd

    if index.dtype.kind == "M" or index.inferred_type in ("date", "datetime"):
        return pd.DatetimeIndex(index)
    return pd.TimedeltaIndex(index) if index.dtype.kind == "m" else index


def read_timeline(index: Any, use_index: bool | str, step: Step | None) -> Timeline | None:
    """Place the rows, with a known step or else their own. None means by position."""
    if index is None or not use_index or (use_index == "auto" and not is_time_index(index)):
        return None
    _check_stamps(index)
    order = np.asarray(index.argsort())
    stamps = index[order]
    if step is not None:
        return _place(stamps, order, step)
    if len(index) < 2:
        return None
    fits: list[tuple[float, int, Timeline]] = []
    for clock in _clocks(stamps):
        ticks = _read(stamps, clock)
        for size in _step_sizes(ticks, whole=clock in ("business day", "month")):
            positions, origin, jitter = _snap(ticks, size)
            if jitter.max() <= JITTER:
                line = Timeline(positions[np.argsort(order)], (clock, size), origin)
                misfit = jitter.max() + (_month_drift(stamps) if clock == "month" else 0)
                fits.append((round(float(misfit), 4), len(fits), line))
                break
    if not fits:
        clock = "second" if is_time_index(index) else "unit"
        typical = (clock, float(np.median(np.diff(_read(stamps, clock)))))
        raise _off_grid(stamps, typical, "are irregular: most lie")
    # Any dates lie exactly on a grid of days; a much coarser grid is the likelier one.
    shortest = min(line.length for *_, line in fits)
    return min(fit for fit in fits if fit[2].length < 2 * shortest)[2]


def complete_index(index: Any, timeline: Timeline) -> Any:
    """Return the sorted index with a stamp for every position of its timeline."""
    absent = np.setdiff1d(np.arange(timeline.length), timeline.positions)
    stamps = index.sort_values()
    ticks = timeline.origin + absent * timeline.step[1]
    return stamps.append(_write(stamps, timeline.step[0], ticks)).sort_values().rename(index.name)


def _check_stamps(index: Any) -> None:
    if not is_time_index(index) and index.dtype.kind not in "iuf":
        raise ValueError(
            f"use_index=True needs times or numbers, but X's index has dtype {index.dtype}. "
            "Convert it with pandas.to_datetime, or set use_index=False."
        )
    invalid = index.isna() if is_time_index(index) else ~np.isfinite(_read(index, "unit"))
    if invalid.any():
        row = int(invalid.argmax())
        raise ValueError(
            f"X's index holds {index[row]} at row {row}. Drop the rows without a time, "
            "as in X[X.index.notna()], or set use_index=False to read rows by position."
        )
    if index.has_duplicates:
        raise ValueError(
            f"X's index has the duplicate stamp {index[index.duplicated()][0]}. Merge such "
            "rows, as in X.groupby(level=0).mean(), or set use_index=False to read rows "
            "by position."
        )


def _place(stamps: Any, order: np.ndarray, step: Step) -> Timeline | None:
    """Place sorted stamps on a grid with the step of the training data."""
    clock, size = step
    if (clock == "unit") == is_time_index(stamps) or (
        stamps.dtype.kind == "m" and clock != "second"
    ):
        raise ValueError(
            f"X's index has dtype {stamps.dtype}, but the training data had a step of "
            f"{_describe(step)}. Give X the same kind of index, or fit again."
        )
    positions, origin, jitter = _snap(_read(stamps, clock), size)
    if jitter.max() > JITTER:
        raise _off_grid(stamps, step, "do not match the training data, whose rows lie")
    return Timeline(positions[np.argsort(order)], step, origin)


def _off_grid(stamps: Any, step: Step, problem: str) -> ValueError:
    ticks = _read(stamps, step[0])
    steps = np.diff(ticks) / step[1]
    odd = (np.abs(steps - np.rint(steps)) > JITTER) | (steps < 0.5)
    culprit = odd.argmax() + 1 if odd.any() else _snap(ticks, step[1])[2].argmax()
    return ValueError(
        f"The times in X's index {problem} a step of {_describe(step)} apart, and "
        f"{stamps[culprit]} is off that grid. Resample X to a regular step, as in "
        "X.resample(step).mean(), or set use_index=False to read rows by position."
    )


def _describe(step: Step) -> str:
    return f"{step[1]:g} {step[0]}{'s' * (step[1] != 1)}"


def _clocks(stamps: Any) -> Iterator[str]:
    """Yield the clocks that could have made these stamps; earlier ones win a tie."""
    if not is_time_index(stamps):
        yield "unit"
        return
    if stamps.dtype.kind == "m":
        yield "second"
        return
    local = _local(stamps)
    days = np.diff(_read(stamps, "local second")) / DAY
    if days.min() > 25:
        yield "month"
    # A few weekdays in a row are no sign that weekends do not count.
    if 0.5 < days.min() < 5.5 and days.sum() > 10 and local.day_of_week.max() < 5:
        yield "business day"
    yield "second"
    if getattr(stamps, "tz", None) is not None and days.min() > 0:
        yield "local second"


def _month_drift(stamps: Any) -> float:
    """Return how far, in months, stamps wander through their month beyond a weekend."""
    local = _local(stamps)
    return max(min(np.ptp(local.day), np.ptp(local.days_in_month - local.day)) - 3, 0) / 30


def _local(stamps: Any) -> Any:
    """Return what the wall clock showed at each stamp, or at each period's start."""
    return stamps.to_timestamp() if hasattr(stamps, "to_timestamp") else stamps.tz_localize(None)


def _read(stamps: Any, clock: str) -> np.ndarray:
    """Return the reading of a clock at each stamp."""
    if clock == "unit":
        return stamps.to_numpy(float, na_value=np.nan)
    absolute = clock == "second" and stamps.dtype.kind in "mM"
    zoned = absolute and getattr(stamps, "tz", None) is not None
    times = (
        stamps.tz_convert(None) if zoned else stamps if absolute else _local(stamps)
    ).to_numpy()
    if clock.endswith("second"):
        return (times - times[0]) / np.timedelta64(1, "s")
    days = times.astype("M8[D]")
    if clock == "business day":
        return np.busday_count(days[0], days) + 0.5 * ~np.is_busday(days)
    # Mid-month stamps, such as those of monthly means, jitter within their month.
    return times.astype("M8[M]").astype(float)


def _write(stamps: Any, clock: str, ticks: np.ndarray) -> Any:
    """Undo `_read`, for readings between those of the sorted stamps."""
    import pandas as pd

    if clock == "unit":
        whole = stamps.dtype.kind in "iu"
        return pd.Index(np.rint(ticks) if whole else ticks).astype(stamps.dtype)
    absolute = clock == "second" and stamps.dtype.kind in "mM"
    known = stamps if absolute else _local(stamps)
    first = known[0]
    if clock.endswith("second"):
        per_second = np.timedelta64(1, "s") / np.timedelta64(1, known.unit)
        new = first + pd.to_timedelta(np.rint(ticks * per_second).astype(f"m8[{known.unit}]"))
        if (
            known.dtype.kind == "M"
            and known.is_normalized
            and np.diff(_read(stamps, clock)).min() > 2 * DAY
        ):
            new = new.round("D")  # as for half months, whose step is no whole number of days
    else:
        counts = np.rint(ticks - _read(stamps[:1], clock)).astype(int)
        offsets = [pd.offsets.BDay]
        if clock == "month":
            offsets = [pd.offsets.MonthEnd, pd.offsets.MonthBegin]
            offsets += [pd.offsets.BMonthEnd, pd.offsets.BMonthBegin]
        offset = next(
            (o for o in offsets if all(map(o().is_on_offset, known))),
            lambda n: pd.DateOffset(months=n),
        )
        new = pd.DatetimeIndex([first + offset(int(n)) for n in counts])
    new = new.as_unit(known.unit)
    if isinstance(stamps, pd.PeriodIndex):
        return new.to_period(stamps.freq)
    if absolute or stamps.tz is None:
        return new
    summer = np.ones(len(new), bool)
    return new.tz_localize(stamps.tz, ambiguous=summer, nonexistent="shift_forward")


def _step_sizes(ticks: np.ndarray, whole: bool) -> Iterator[float]:
    """Yield guesses of the step: the typical distance first, then shorter ones."""
    distances = np.diff(ticks)
    if distances.min() <= 0:
        return
    typical, *shorter = np.quantile(distances, [0.5, 0.2, 0], method="lower")
    changes = np.diff(np.unique(distances.round(9)), prepend=0)
    for size in (typical, *shorter, changes.min()):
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
    allowed = min(JITTER, 2 * _snap(ticks, size)[2].max() + 1e-6)
    for digits in range(1, 13):
        rounded = float(f"{size:.{digits}g}")
        if abs(rounded - size) < 0.02 * size and _snap(ticks, rounded)[2].max() <= allowed:
            return rounded
    return float(size)


def _snap(ticks: np.ndarray, size: float) -> tuple[np.ndarray, float, np.ndarray]:
    """Return grid positions, the grid's origin and each tick's distance from it."""
    counts = np.rint(np.diff(ticks) / size).clip(max=2**40)
    positions = np.append(0, np.cumsum(counts))
    offsets = ticks - positions * size
    origin = float(np.median(offsets))
    jitter = np.abs(offsets - origin) / size
    jitter[1:][counts < 1] = 1  # two stamps in one cell
    return positions.astype(np.int64), origin, jitter
