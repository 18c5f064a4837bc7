"""The recent past of each series, which new rows that follow it continue."""

from collections.abc import Callable
from copy import deepcopy
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._data.record import Key, Record
from .._utils.runtime import warn
from . import calendar as clocks
from .calendar import JITTER
from .reading import Reading
from .series import Series
from .timestamps import Stamps

MAX_CELLS = 2**21  # in the whole context,
FEWEST_ROWS = 2  # as long as each series keeps this many rows


@dataclass(frozen=True)
class Past:
    """The last rows of a series, and the stamp of the very last."""

    values: np.ndarray
    errors: np.ndarray | None
    end: Stamps
    times: np.ndarray | None = None  # up to 0, unless the rows are the cells of a grid
    labels: np.ndarray | None = None


Context = dict[Key, Past]
Memory = Callable[[Key], int]  # the rows of a series' past that inform a fill


def distance(context: Context, series: Series) -> int | None:
    """Return the steps from a series' past to its first row, if its grid continues that past."""
    ends, line = _ends(context, series), series.timeline
    if ends is None or line is None or series.times is not None:
        return None
    steps = float(clocks.read(ends, line.step[0])[1] / line.step[1])
    is_on_grid = context[series.key].times is None and abs(steps - round(steps)) <= JITTER
    return round(steps) if is_on_grid and round(steps) else None


def _ends(context: Context, series: Series) -> Stamps | None:
    """Return the last stamp of a series' past and its own first; None unless all rows follow."""
    past, stamps = context.get(series.key), series.stamps
    if past is None or stamps is None or series.start or stamps.kind != past.end.kind:
        return None
    end: Any = past.end
    first: Any = stamps[:1]
    if {end.is_zoned, first.is_zoned} == {True, False}:
        if np.any(end.wall - end.instants) or np.any(first.wall - first.instants):
            warn(
                "Either the new stamps or the earlier ones have no time zone, so both are read on "
                "their local clock. If those without one are in UTC, use tz_localize('UTC')."
            )
        end = replace(end, instants=end.wall - (first.wall - first.instants))
    return end.followed_by(first) if first.instants[0] > end.instants[0] else None


def joined(context: Context, reading: Reading, memory: Memory) -> list[Record]:
    """Return the records of a reading, each after as much of its past as is worth it."""
    records = list(reading.records)
    for i, (series, record) in enumerate(zip(reading.series, records, strict=True)):
        if (ends := _ends(context, series)) is None or series.step is None:
            continue
        past, rows = context[series.key], memory(series.key)
        if (steps := distance(context, series)) is not None:
            records[i] = (
                _after(past, rows + 1 - steps, steps - 1, record) if steps <= rows else record
            )
            continue
        size, lead = record.step or 1.0, clocks.elapsed(ends, series.step[0])[1]
        old = size * np.arange(1 - len(past.values), 1) if past.times is None else past.times
        times = np.append(old[-rows:], lead + record.row_times)
        records[i] = _after(past, rows, 0, record).at(times - times[0])
    return records


def _after(past: Past, rows: int, absent: int, record: Record) -> Record:
    """Put the last rows of a past, and then some absent ones, before a record."""
    shape = record.values.shape[1:]
    old, between = past.values[-rows:].reshape(-1, *shape), np.zeros((absent, *shape))
    errors = None
    if past.errors is not None or record.errors is not None:
        old_errors = np.zeros(old.shape) if past.errors is None else past.errors[-rows:]
        new_errors = np.zeros(record.values.shape) if record.errors is None else record.errors
        errors = np.concatenate([old_errors.reshape(old.shape), between, new_errors])
    values = np.concatenate([old, between + np.nan, record.values])
    if (labels := record.labels) is not None:
        labels = np.pad(labels, [(len(old) + absent, 0), (0, 0)], constant_values=np.nan)
        labels[: len(old)] = np.nan if past.labels is None else past.labels[-rows:]
    return replace(record, values=values, errors=errors, past=len(old) + absent, labels=labels)


def remembered(context: Context, reading: Reading, memory: Memory) -> Context:
    """Return a context that ends with the stamped rows of a reading."""
    n_series = len({*context, *(series.key for series in reading.series)})
    most = max(MAX_CELLS // (n_series * reading.values[0].size), FEWEST_ROWS)
    result = dict(context)
    for series, record in zip(reading.series, joined(context, reading, memory), strict=True):
        if series.stamps is not None:
            line = series.timeline
            stop = record.past + (series.start + line.length if line else series.length)
            kept = record[max(stop - min(memory(series.key), most), 0) : stop]
            # Copies, which neither keep a large record alive nor follow changes to it.
            values, errors, labels = deepcopy((kept.values, kept.errors, kept.labels))
            times = None if kept.times is None else kept.row_times - kept.row_times[-1]
            result[series.key] = Past(values, errors, series.stamps[[-1]], times, labels)
    return result


def check_follows(context: Context, reading: Reading) -> None:
    """Raise unless all rows of a reading are stamped, and later than the past of their series."""
    for series in reading.series:
        if series.stamps is None:
            raise ValueError(
                "update needs the time of each row, but X is read by position. Give X, and the "
                "training data, a time index, a time column or times=."
            )
        if series.key in context and _ends(context, series) is None:
            which = f" of series {series.key}" if series.key else ""
            raise ValueError(
                f"X holds a row{which} at {series.stamps.describe(0)}, but the rows seen "
                f"so far run to {context[series.key].end.describe(0)}. Pass update only later "
                "rows, each of them once."
            )
