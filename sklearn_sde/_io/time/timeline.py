"""Inference of the regular grid on which timestamps lie, allowing for gaps and jitter.

On a clock (see `clocks`), the model is ``count = origin + position * n_units + error``, where
the positions are distinct integers and ``n_units`` is the step. The *jitter* is the largest
absolute error, in steps. All functions expect distinct timestamps in ascending order.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .clocks import (
    BUSINESS_DAY,
    MONDAY_TO_FRIDAY,
    SECONDS_PER_DAY,
    SECONDS_PER_MONTH,
    Step,
    from_counts,
    is_discrete,
    to_counts,
    uniform_clock,
)
from .timestamps import Timestamps

# In steps. Intervals are then off by at most half a step, so they round to the right length.
MAX_JITTER = 0.25
# A grid that is much finer than the median interval would fit the timestamps by chance.
MAX_STEPS_PER_MEDIAN_INTERVAL = 20
# If a step explains this fraction of the intervals, the others do not justify a finer grid.
MIN_EXPLAINED_FRACTION = 0.9
# Each pass re-estimates the step from the intervals of at most this many steps. An error in
# the step miscounts long intervals, so they are admitted only as the estimate improves.
MAX_STEPS_BY_PASS = (1, 1, 4, 32, np.inf)
# Limits on replacing an estimated step with a round number.
MAX_RELATIVE_ROUNDING = 0.02
MAX_SIGNIFICANT_DIGITS = 12
# Keeps the positions within the range of int64.
MAX_STEPS_PER_INTERVAL = 2**40

# The longest weekend. It also bounds how far a month's first or last business day can move.
MAX_DAYS_OFF = 3
# Monthly data have no shorter interval: February less a long weekend.
MIN_MONTHLY_INTERVAL_DAYS = 25
# Business days are considered if the shortest interval is between half a day and about a
# working week, and the data span enough days for absent weekends to be informative.
BUSINESS_INTERVAL_RANGE_DAYS = (0.5, 5.5)
MIN_BUSINESS_SPAN_DAYS = 10
# A day off has at most this many timestamps, relative to the most observed day of the week.
MAX_DAY_OFF_RATIO = 0.1
# Significance level for the hypothesis that the days off are ordinary random gaps,
MAX_DAYS_OFF_P_VALUE = 1e-4
# and a floor on the rate of such gaps, without which one absent day could be significant.
MIN_ABSENCE_RATE = 0.1


class Timeline(NamedTuple):
    """Timestamps and their positions on a regular grid.

    Attributes
    ----------
    timestamps : Timestamps
        Distinct and ascending.
    positions : ndarray of int, of shape (n_timestamps,)
        The grid index of each timestamp. The first is 0.
    step : Step
        The clock and the spacing of the grid.
    origin : float
        The time of position 0 after the first timestamp, in the clock's units.
    jitter : float
        The largest distance of a timestamp from its grid point, in steps.
    """

    timestamps: Timestamps
    positions: np.ndarray
    step: Step
    origin: float
    jitter: float

    @property
    def length(self) -> int:
        """The number of grid points, including those without a timestamp."""
        return int(self.positions[-1]) + 1

    @property
    def has_absent_rows(self) -> bool:
        """Whether any grid point has no timestamp."""
        return len(self.positions) < self.length

    def timestamps_at(self, positions: np.ndarray) -> Timestamps:
        """Return the timestamps of some grid points."""
        clock, n_units = self.step
        return from_counts(self.timestamps, clock, self.origin + positions * n_units)


def find_timeline(timestamps: Timestamps, max_jitter: float, allow_finer: bool) -> Timeline | None:
    """Find the clock and step that best fit two or more timestamps.

    Parameters
    ----------
    timestamps : Timestamps
        Distinct and ascending.
    max_jitter : float
        The largest accepted distance of a timestamp from the grid, in steps.
    allow_finer : bool
        Whether the step may be shorter than every interval between the timestamps.

    Returns
    -------
    Timeline or None
        None if no regular grid fits.
    """
    timelines = []
    for clock in _candidate_clocks(timestamps, max_jitter):
        counts = to_counts(timestamps, clock)
        for n_units in _candidate_steps(counts, is_discrete(clock), allow_finer):
            timeline = timeline_with_step(timestamps, (clock, n_units), max_jitter)
            if timeline is not None:
                timelines.append(timeline)
                break
    if not timelines:
        return None
    # Any dates fit a daily grid exactly, so prefer a much coarser grid even if it fits worse.
    min_length = min(timeline.length for timeline in timelines)
    coarsest = [timeline for timeline in timelines if timeline.length < 2 * min_length]
    return min(coarsest, key=_misfit)


def timeline_with_step(timestamps: Timestamps, step: Step, max_jitter: float) -> Timeline | None:
    """Place timestamps on a grid of a given step; None if the jitter exceeds `max_jitter`."""
    clock, n_units = step
    fit = _fit_grid(to_counts(timestamps, clock), n_units)
    if fit.jitter <= max_jitter:
        return Timeline(timestamps, fit.positions, step, fit.origin, fit.jitter)
    return None


class _GridFit(NamedTuple):
    """The fields of a `Timeline` that are estimated for a given step."""

    positions: np.ndarray
    origin: float
    jitter: float


def _fit_grid(counts: np.ndarray, n_units: float) -> _GridFit:
    """Round each interval to whole steps of `n_units`, and center the grid on the median error."""
    n_steps = np.rint(np.diff(counts) / n_units).clip(max=MAX_STEPS_PER_INTERVAL)
    positions = np.append(0, np.cumsum(n_steps))
    errors = counts - positions * n_units
    origin = float(np.median(errors)) if errors.any() else 0.0
    # Two timestamps at one position count as a full step of jitter, which no caller accepts.
    jitter = np.abs(errors - origin).max() / n_units if n_steps.all() else 1
    return _GridFit(positions.astype(np.int64), origin, jitter)


def _misfit(timeline: Timeline) -> float:
    """Return how badly a grid fits, in steps, rounded so that near ties go to the earlier clock.

    This is the jitter. The month clock ignores the day of the month, so it is also charged for
    any variation of that day beyond what weekends explain.
    """
    clock, _ = timeline.step
    wall = timeline.timestamps.wall
    excess_days = 0
    if clock == "month" and wall is not None:
        days = wall.astype("M8[D]")
        months = wall.astype("M8[M]")
        range_from_start = np.ptp((days - months).astype(int))
        range_from_end = np.ptp((days - (months + 1)).astype(int))
        excess_days = max(min(range_from_start, range_from_end) - MAX_DAYS_OFF, 0)
    return round(timeline.jitter + excess_days * SECONDS_PER_DAY / SECONDS_PER_MONTH, 4)


def _candidate_clocks(timestamps: Timestamps, max_jitter: float) -> Iterator[str]:
    """Yield the clocks on which the timestamps could be regular, in order of preference."""
    wall = timestamps.wall
    if wall is None:
        yield uniform_clock(timestamps)
        return
    interval_days = np.diff(to_counts(timestamps, "local second")) / SECONDS_PER_DAY
    shortest = interval_days.min()
    if shortest > MIN_MONTHLY_INTERVAL_DAYS:
        yield "month"

    low, high = BUSINESS_INTERVAL_RANGE_DAYS
    is_daily = low < shortest < high and interval_days.sum() > MIN_BUSINESS_SPAN_DAYS
    if timestamps.real_calendar and is_daily:
        dates = wall.astype("M8[D]")
        time_of_day_range = np.ptp(wall - dates) / np.timedelta64(1, "D")
        if time_of_day_range <= 2 * max_jitter:
            weekmask = _infer_weekmask(dates)
            if weekmask == MONDAY_TO_FRIDAY:
                yield BUSINESS_DAY
            elif weekmask is not None:
                yield f"{BUSINESS_DAY} {weekmask}"

    # Local time differs from elapsed time only if the UTC offset changes.
    offset_changes = (
        timestamps.real_calendar and shortest > 0 and np.ptp(wall - timestamps.instants)
    )
    if not offset_changes or np.ptp(wall - wall.astype("M8[D]")):
        yield "second"  # unless the timestamps keep their time of day through the change
    if offset_changes:
        yield "local second"


def _infer_weekmask(dates: np.ndarray) -> str | None:
    """Return the NumPy weekmask of the working days, or None if there is no weekend.

    A weekend is a run of up to `MAX_DAYS_OFF` days of the week that are absent too often for
    chance. Without such evidence, Monday to Friday is assumed if no date contradicts it.
    """
    n_observed = _count_by_weekday(dates)
    n_possible = _count_by_weekday(np.arange(dates[0], dates[-1] + 1))
    is_off = n_observed <= MAX_DAY_OFF_RATIO * n_observed.max()
    is_one_run = np.sum(is_off != np.roll(is_off, 1)) == 2
    if is_one_run and is_off.sum() <= MAX_DAYS_OFF:
        absence_rate = 1 - n_observed[~is_off].sum() / n_possible[~is_off].sum()
        n_absent_days_off = (n_possible - n_observed)[is_off].sum()
        p_value = max(absence_rate, MIN_ABSENCE_RATE) ** n_absent_days_off
        if p_value < MAX_DAYS_OFF_P_VALUE:
            return "".join("0" if day_is_off else "1" for day_is_off in is_off)
    has_saturday_or_sunday = n_observed[5:].any()
    return None if has_saturday_or_sunday else MONDAY_TO_FRIDAY


def _count_by_weekday(dates: np.ndarray) -> np.ndarray:
    """Count the dates on each day of the week, Monday first."""
    weekdays = (dates.astype(int) + 3) % 7  # day 0, 1 January 1970, is a Thursday
    return np.bincount(weekdays, minlength=7)


def _candidate_steps(counts: np.ndarray, is_integer: bool, allow_finer: bool) -> Iterator[float]:
    """Yield estimates of the step in the clock's units, from coarse to fine.

    The initial guesses are the median, the 20th percentile and the minimum of the intervals,
    since absent rows make some intervals multiples of the step. With `allow_finer`, the last
    guess is the smallest difference between intervals: those of 2 and 3 suggest a step of 1.
    """
    intervals = np.diff(counts)
    if intervals.min() <= 0:
        return
    guesses = list(np.quantile(intervals, [0.5, 0.2, 0], method="lower"))
    median_interval = guesses[0]
    if allow_finer:
        distinct_intervals = np.unique(intervals.round(9))  # ignore floating-point error
        guesses.append(np.diff(distinct_intervals, prepend=0).min())

    for n_units in guesses:
        if n_units * MAX_STEPS_PER_MEDIAN_INTERVAL < median_interval:
            return
        for max_steps in MAX_STEPS_BY_PASS:
            n_steps = np.rint(intervals / n_units)
            is_used = (n_steps >= 1) & (n_steps <= max_steps)
            if is_used.any():
                n_units = intervals[is_used].sum() / n_steps[is_used].sum()
        if is_integer:
            yield float(max(1, round(n_units)))
        else:
            yield _round_step(counts, n_units)
        is_explained = (np.abs(intervals / n_units - n_steps) < MAX_JITTER) & is_used
        if np.mean(is_explained) > MIN_EXPLAINED_FRACTION:
            return


def _round_step(counts: np.ndarray, n_units: float) -> float:
    """Round a step to the fewest significant digits that at most double its jitter."""
    max_jitter = min(MAX_JITTER, 2 * _fit_grid(counts, n_units).jitter + 1e-6)
    for n_digits in range(1, MAX_SIGNIFICANT_DIGITS + 1):
        rounded = float(f"{n_units:.{n_digits}g}")
        is_close = abs(rounded - n_units) < MAX_RELATIVE_ROUNDING * n_units
        if is_close and _fit_grid(counts, rounded).jitter <= max_jitter:
            return rounded
    return float(n_units)
