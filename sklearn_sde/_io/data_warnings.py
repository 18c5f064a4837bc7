"""Heuristic checks for input that is valid but probably does not mean what the user intends.

They cover undeclared markers of missing values, columns of status codes, misparsed dates,
misspelled labels, and times of the day or week that are filled but never observed.
"""

import re
import reprlib
import unicodedata
from collections.abc import Collection, Hashable, Iterable, Iterator, Sequence
from itertools import islice
from typing import Any

import numpy as np

from .._data.record import Key
from .._utils.runtime import warn
from .cells import sample_cells
from .rows.series import Series
from .time.clocks import SECONDS_PER_DAY, is_discrete, step_size
from .time.timeline import Timeline
from .time.timestamps import Timestamps

# The checks for markers and for dates stored as numbers are skipped on fewer values.
MIN_VALUES_TO_CHECK = 5

# Common markers of missing values.
_MARKER = re.compile(
    r"-?(9\.?){2,}0*(e\+\d+)?"  # runs of nines, such as -9999 or 999.9
    r"|-?3276[78]|65535|-?214748364[78]"  # the limits of 16-bit and 32-bit integers
    r"|-?[\d.]+e\+[23]\d"  # huge fill values, such as netCDF's 9.96921e+36
)
# The range of the other values is measured between these quantiles, to ignore outliers.
ROBUST_RANGE_QUANTILES = (0.02, 0.98)

# A column of codes has few distinct values (levels), each occurring several times on average.
MAX_CODE_LEVELS = 12
MIN_COUNT_PER_LEVEL = 5
MAX_FLAG_LEVELS = 3  # for evenly spaced codes, such as 0 and 1
N_VALUES_IN_QUICK_CHECK = 100  # rules out most columns of measurements without a full pass

# Swapping day and month turns an interval of a day into one of about a month.
MIN_MONTH_JUMP = np.timedelta64(25, "D")
# The swap is reported if undoing it shrinks the sum of absolute intervals by this factor.
MIN_SWAP_IMPROVEMENT = 3

_TIME_LABEL = re.compile(r"date|time|epoch|\bday|ymd", re.IGNORECASE)
# The digits of a date as one number, from 202401 to 20240131235959.
_PACKED_DATE = re.compile(r"[12]\d{3}(0[1-9]|1[0-2])([0-3]\d([0-5]\d){0,3})?")
# Packed dates jump at the end of a month or year, by far more than this many shortest steps.
MIN_PACKED_DATE_JUMP = 12
# For each encoding of dates as numbers, the arguments of pandas.to_datetime that decode it, and
# the range of plausible values: 1954 to 2064 for spreadsheets, and 1985 to 2065 for Unix time.
_SERIAL_DATE_RANGES = {
    "unit='D', origin='1899-12-30'": (2e4, 6e4),
    "unit='s'": (5e8, 3e9),
    "unit='ms'": (5e11, 3e12),
    "unit='us'": (5e14, 3e15),
    "unit='ns'": (5e17, 3e18),
}
MIN_NUMERIC_DATE = 1e4  # below all these ranges and all packed dates
# Intervals within this ratio of the median interval count as equal to it.
EQUAL_INTERVAL_RATIO = 0.9
# A column that is named like a time must only be mostly sorted, as in a table of several series.
MIN_SORTED_FRACTION = 0.9

# What does not count in comparing the names of series.
_DECORATION = re.compile(
    r"\x1b\[[\d;]*m|</?[a-z]+>|&nbsp;|\*\*"  # markup from terminals, HTML and Markdown
    r"|[\u0300-\u036f]"  # accents
    r"|[\s\x00-\x1f\u00ad\u200b-\u200f\u2060\ufeff]"  # blank and invisible characters
)

# A *blind spot* is a part of the day or week in which a column is never observed.
SECONDS_PER_WEEK = 7 * SECONDS_PER_DAY
MIN_BLIND_SPOT_SECONDS = 3 * 3600
MIN_OBSERVED_PERIODS = 3  # days or weeks that the observations must span to show a pattern
MAX_BLIND_SPOT_CHECKS = 16  # series, and columns in all; bounds the cost for large tables
_A_MONDAY = np.datetime64("1970-01-05")


def warn_of_marker(values: np.ndarray, subject: str, by_imputer: bool) -> None:
    """Warn if the minimum or maximum looks like an undeclared marker, such as -9999.

    It must be a common marker, and further from all other values than their range is wide.
    `subject` names the values in the message. Only the imputer has ``missing_values``, so
    `by_imputer` selects the remedy.
    """
    for extreme in (np.fmin.reduce(values, axis=None), np.fmax.reduce(values, axis=None)):
        # Ten digits hold any 32-bit integer, and seven hide the rounding error of float32.
        text = f"{extreme:.10g}" if extreme % 1 == 0 else f"{extreme:.7g}"
        if not _MARKER.fullmatch(text):
            continue
        others = values[(values != extreme) & ~np.isnan(values)]
        if len(others) < MIN_VALUES_TO_CHECK:
            continue
        robust_range = np.ptp(np.quantile(others, ROBUST_RANGE_QUANTILES))
        if np.abs(others - extreme).min() > robust_range:
            # Suggest the short form only if it is exactly equal to the value.
            marker = float(text) if np.float64(text) == extreme else float(extreme)
            remedy = f"pass missing_values={marker!r}" if by_imputer else "replace it with NaN"
            warn(
                f"{subject} holds {text} in {np.sum(values == extreme)} cell(s), far from "
                f"its other values. If that marks a gap, {remedy}."
            )


def find_code_columns(values: np.ndarray, indices: list[Any]) -> list[Any]:
    """Find the columns that hold integer status codes, between which one cannot interpolate.

    ``values[index]`` is a column for each of `indices`, and those of the code columns are
    returned. A column qualifies if its few distinct values are unevenly spaced, such as 0, 4 and
    128, or if it is a flag with two or three values in a table that also has measurements.
    """
    uneven_codes = []
    flags = []
    for index in indices:
        column = values[index]
        observed = column[~np.isnan(column)]
        if np.any(observed[:N_VALUES_IN_QUICK_CHECK] % 1) or np.any(observed % 1):
            continue
        levels, counts = np.unique(observed, return_counts=True)
        if not 1 < len(levels) <= min(MAX_CODE_LEVELS, len(observed) / MIN_COUNT_PER_LEVEL):
            continue
        # Counts and rounded measurements do not skip the values between two frequent levels.
        spacings = np.diff(levels)
        both_frequent = np.minimum(counts[1:], counts[:-1]) >= MIN_COUNT_PER_LEVEL
        if np.any((spacings > spacings.min()) & both_frequent):
            uneven_codes.append(index)
        elif len(levels) <= MAX_FLAG_LEVELS:
            flags.append(index)
    has_measurements = len(uneven_codes) + len(flags) < len(indices)
    return uneven_codes + flags if has_measurements else uneven_codes


def warn_of_swapped_days(timestamps: Timestamps, input_name: str) -> None:
    """Warn if dates, in row order, would run far more smoothly with day and month exchanged."""
    wall = timestamps.wall
    if wall is None or len(timestamps) < 3:
        return
    intervals = np.abs(np.diff(wall))
    if intervals.max() < MIN_MONTH_JUMP:
        return
    if np.median(intervals[intervals.astype(bool)]) > MIN_MONTH_JUMP:
        return  # such jumps are normal in monthly or sparser data

    years = wall.astype("M8[Y]")
    months = wall.astype("M8[M]")
    days = wall.astype("M8[D]")
    day_index = (days - months).astype(int)  # both count from 0
    month_index = (months - years).astype(int)
    swapped = (years.astype("M8[M]") + day_index).astype("M8[D]") + month_index + (wall - days)
    swapped = np.where(day_index < 12, swapped, wall)  # later days cannot be months
    swapped_total = np.abs(np.diff(swapped)).astype(float).sum()
    if swapped_total < intervals.astype(float).sum() / MIN_SWAP_IMPROVEMENT:
        row = int(np.argmax(intervals > MIN_MONTH_JUMP))
        warn(
            f"The times of {input_name} jump from {timestamps.describe(row)} to "
            f"{timestamps.describe(row + 1)}, as if days had been read as months. Parse them "
            "again with the other dayfirst=, or with format=, in pandas.to_datetime or read_csv."
        )


def warn_of_serial_dates(
    values: np.ndarray, label: Hashable, input_name: str, by_imputer: bool
) -> None:
    """Warn if a numeric column seems to hold dates: Unix time, spreadsheet days or 20240131."""
    if label is None or len(values) < MIN_VALUES_TO_CHECK or not values[0] > MIN_NUMERIC_DATE:
        return
    if not _advances_like_time(values, label):
        return
    arguments = _to_datetime_arguments(values)
    if arguments is None:
        return
    remedy = f"Convert it with pandas.to_datetime(..., {arguments})"
    if by_imputer:
        remedy += ", or set time=None if it does not"
    warn(
        f"{label!r} of {input_name} seems to hold dates as numbers, such as {values[0]:.15g}, "
        f"but the rows are read by position. {remedy}."
    )


def _advances_like_time(values: np.ndarray, label: Hashable) -> bool:
    """Return whether a column steps evenly with some gaps, or is sorted and named like a time.

    Being sorted is not enough by itself, since a cumulative meter is sorted too.
    """
    intervals = np.diff(values) * np.sign(values[-1] - values[0])
    median = np.median(intervals)
    # Even steps with gaps: no interval is much shorter than the median, but some are longer.
    is_regular = intervals.min() > EQUAL_INTERVAL_RATIO * median > 0
    if is_regular and intervals.max() > median / EQUAL_INTERVAL_RATIO:
        return True
    if not _TIME_LABEL.search(str(label)):
        return False
    return bool(np.mean(intervals >= 0) > MIN_SORTED_FRACTION and intervals.any())


def _to_datetime_arguments(values: np.ndarray) -> str | None:
    """Return the arguments of ``pandas.to_datetime`` that give plausible dates, if any do."""
    if _are_packed_dates(values):
        return "format=..."
    for arguments, (low, high) in _SERIAL_DATE_RANGES.items():
        if low < values[0] < high:
            return arguments
    return None


def _are_packed_dates(numbers: np.ndarray) -> bool:
    return all(_PACKED_DATE.fullmatch(f"{number:.15g}") for number in sample_cells(numbers))


def warn_of_packed_dates(timestamps: Timestamps, input_name: str) -> None:
    """Warn of numeric timestamps such as 20240131, which is 70 units before the next day."""
    if timestamps.kind != "numbers" or not _are_packed_dates(timestamps.instants):
        return
    intervals = np.diff(np.unique(timestamps.instants))
    if len(intervals) and intervals.max() > MIN_PACKED_DATE_JUMP * intervals.min():
        warn(
            f"The times of {input_name}, such as {timestamps.instants[0]:.0f}, seem to be dates, "
            "but are treated as numbers. Convert them with pandas.to_datetime and its format=."
        )


def warn_of_similar_keys(keys: Collection[Key], by: Sequence[Hashable]) -> None:
    """Warn once if series keys are blank, or differ only in how they were typed.

    Each key has one entry for each of the column labels in `by`.
    """
    key_columns = zip(*keys, strict=True)
    for label, key_column in zip(by, key_columns, strict=False):
        names = dict.fromkeys(key_column)
        first_spellings: dict[str, Hashable] = {}
        for name in names:
            first = first_spellings.setdefault(_plain_spelling(str(name)), name)
            if name is None and len(names) > 1:
                problem = "has blank cells"
            elif first is name:
                continue
            elif unicodedata.normalize("NFC", str(first)) == unicodedata.normalize(
                "NFC", str(name)
            ):
                problem = f"holds {first!a} and {name!a}"  # which would look the same in print
            else:
                problem = f"holds {first!r} and {name!r}"
            warn(
                f"{label!r} {problem}, so those rows form a separate series. If they belong to "
                "another, correct their name, as with .replace(), .str.strip(), "
                ".str.normalize('NFC') or .ffill()."
            )
            return


def _plain_spelling(name: str) -> str:
    """Drop a name's case, its `_DECORATION` and any punctuation around it."""
    decomposed = unicodedata.normalize("NFKD", name.casefold())
    return _DECORATION.sub("", decomposed).rstrip(".").strip(",;:'\"")


def warn_of_unknown_labels(
    parameter: str, labels: Iterable[Hashable], data_labels: Collection[Hashable]
) -> None:
    """Warn if a parameter refers to labels that are not in the data."""
    unknown = [label for label in labels if label not in data_labels]
    if unknown:
        warn(
            f"{parameter} names {unknown}, which the data do not have. Correct or drop that; the "
            f"labels are {reprlib.repr(list(data_labels))}."
        )


def warn_of_blind_spots(
    all_series: list[Series],
    grids: list[np.ndarray],
    target_masks: list[np.ndarray],
    inserted: bool,
) -> None:
    """Warn once if a part of the day or week is filled although it is never observed.

    An example is the nights between business hours, for which the data offer no evidence.

    Parameters
    ----------
    all_series : list of Series
        The series of the input.
    grids : list of ndarray
        The values of each series' record, with NaN where missing.
    target_masks : list of ndarray of bool
        The cells of each record that are filled.
    inserted : bool
        Whether the result has rows for absent timestamps. If not, their fills are ignored.
    """
    columns = _columns_with_many_gaps(all_series, grids, target_masks, inserted)
    for timeline, is_observed, is_filled in islice(columns, MAX_BLIND_SPOT_CHECKS):
        wall = timeline.timestamps_at(np.arange(timeline.length)).wall
        assert wall is not None
        blind_spot = _describe_blind_spot(wall, is_observed, is_filled)
        if blind_spot is None:
            continue
        remedy = "a max_gap that is shorter than they are"
        if inserted and timeline.has_absent_rows:
            remedy = f"insert=False, or {remedy}"
        warn(
            f"Nothing is ever observed from {blind_spot}, so the fill there is a guess. To "
            f"leave those hours out, pass {remedy}."
        )
        return


def _columns_with_many_gaps(
    all_series: list[Series],
    grids: list[np.ndarray],
    target_masks: list[np.ndarray],
    inserted: bool,
) -> Iterator[tuple[Timeline, np.ndarray, np.ndarray]]:
    """Yield ``(timeline, is_observed, is_filled)`` for the columns that are worth checking.

    Only a column with enough gaps can have a part of the day or week that is never observed.
    The masks have shape (timeline.length,). The parameters are those of `warn_of_blind_spots`.
    """
    max_observed_fraction = 1 - MIN_BLIND_SPOT_SECONDS / SECONDS_PER_WEEK
    checked_series = all_series[:MAX_BLIND_SPOT_CHECKS]
    for series, values, target_mask in zip(checked_series, grids, target_masks, strict=False):
        timeline = series.timeline
        if timeline is None or not _resolves_days_of_week(timeline):
            continue
        cells = slice(series.start, series.start + timeline.length)
        is_observed = _mask_by_column(~np.isnan(values[cells]))
        is_filled = _mask_by_column(target_mask[cells])
        if not inserted:
            is_filled &= np.isin(np.arange(timeline.length), timeline.positions)[:, None]
        has_many_gaps = is_observed.mean(axis=0) < max_observed_fraction
        for column in np.flatnonzero(has_many_gaps & is_filled.any(axis=0)):
            yield timeline, is_observed[:, column], is_filled[:, column]


def _resolves_days_of_week(timeline: Timeline) -> bool:
    """Return whether a grid has real dates and at least one point on every day of the week."""
    clock, _ = timeline.step
    has_real_dates = timeline.timestamps.wall is not None and timeline.timestamps.real_calendar
    return has_real_dates and not is_discrete(clock) and step_size(timeline.step) <= SECONDS_PER_DAY


def _mask_by_column(mask: np.ndarray) -> np.ndarray:
    """Reduce a record's mask to shape (n_rows, n_columns). A whole field counts as one column."""
    n_columns = mask[0].size if mask.ndim < 3 else 1
    return np.asarray(mask.reshape(len(mask), -1, n_columns).any(axis=1))


def _describe_blind_spot(
    wall: np.ndarray, is_observed: np.ndarray, is_filled: np.ndarray
) -> str | None:
    """Return a filled blind spot of a column as text, such as "19:00 to 06:00", or None.

    A blind spot is a part of the day or week that is never observed. `wall` holds the local time
    of each row. The observed times are folded onto one day, and then onto one week. The candidate
    is the widest interval between the resulting phases.
    """
    if not is_observed.any():
        return None
    seconds = (wall - _A_MONDAY) / np.timedelta64(1, "s")
    observed_seconds = seconds[is_observed]
    for period in (SECONDS_PER_DAY, SECONDS_PER_WEEK):
        if np.ptp(observed_seconds) < MIN_OBSERVED_PERIODS * period:
            break
        phases = np.unique(observed_seconds % period)
        phase_gaps = np.diff(phases, append=phases[0] + period)
        start = phases[phase_gaps.argmax()]
        width = phase_gaps.max()
        since_start = (seconds - start) % period
        is_inside = (since_start > 0) & (since_start < width)

        # With random gaps, no observation falls inside with a probability of about
        # exp(-n_expected). Require that to be below n_rows**-3.
        n_expected = is_inside.sum() * is_observed[~is_inside].mean()
        is_significant = n_expected > 3 * np.log(len(is_observed))
        # Sampling that is merely sparser than the grid leaves gaps that are all alike.
        median_interval = np.median(np.diff(observed_seconds))
        median_phase_gap = np.median(phase_gaps)
        is_wide = width > max(MIN_BLIND_SPOT_SECONDS, 2 * median_interval, 2 * median_phase_gap)
        if is_significant and is_wide and is_filled[is_inside].any():
            return f"{_format_phase(start, period)} to {_format_phase(start + width, period)}"
    return None


def _format_phase(seconds: float, period: float) -> str:
    """Format seconds since Monday 00:00 as a time of day, with the weekday for a weekly period."""
    time: Any = _A_MONDAY + np.timedelta64(int(seconds), "s")
    return time.item().strftime("%a %H:%M" if period > SECONDS_PER_DAY else "%H:%M")
