"""The context of a fitted imputer: the last rows of each series that it has been given.

When new rows all come after these, the stored rows are put in front of them, so that a gap at the
start of a batch is filled from the end of the previous one.
"""

from collections.abc import Callable
from copy import deepcopy
from dataclasses import dataclass, replace

import numpy as np

from .._data.record import Key, Record
from .._utils.runtime import warn
from .reading import ParsedInput
from .rows.series import Series
from .time.clocks import elapsed_time, to_counts
from .time.timeline import MAX_JITTER
from .time.timestamps import Timestamps

# The values stored for all series together, which bounds the size of a fitted imputer.
MAX_CONTEXT_VALUES = 2**21
# That limit never cuts a series to fewer rows than this.
MIN_CONTEXT_ROWS = 2


@dataclass(frozen=True)
class Past:
    """The last rows of one series.

    Attributes
    ----------
    values : ndarray of shape (n_rows, ...)
        The values, with NaN in the gaps.
    errors : ndarray of shape (n_rows, ...) or None
        Their standard errors.
    end : Timestamps of length 1
        The timestamp of the last row.
    times : ndarray of shape (n_rows,) or None
        The time of each row relative to the last, so at most 0. None on a regular grid.
    labels : ndarray of shape (n_rows, n_labels) or None
        The local time, UTC offset and categorical covariates of each row, as in `Record.labels`.
    censoring : ndarray of shape (n_rows, ...) or None
        As `Record.censoring`.
    """

    values: np.ndarray
    errors: np.ndarray | None
    end: Timestamps
    times: np.ndarray | None = None
    labels: np.ndarray | None = None
    censoring: np.ndarray | None = None


Context = dict[Key, Past]
# Takes the key of a series, and returns how many of its past rows can affect a fill.
Memory = Callable[[Key], int]


def steps_since_past(context: Context, series: Series) -> int | None:
    """Count the time steps from the last stored row of a series to its first new row.

    The count is 1 if no row lies between them. It is None unless the new rows follow the stored
    ones on the same regular grid.
    """
    boundary = _boundary_timestamps(context, series)
    if boundary is None or series.timeline is None or series.times is not None:
        return None
    clock, units_per_step = series.timeline.step  # such as ("second", 3600.0)
    exact_steps = float(to_counts(boundary, clock)[1] / units_per_step)
    if context[series.key].times is not None:  # the stored rows are not on a regular grid
        return None
    n_steps = round(exact_steps)
    if n_steps == 0 or abs(exact_steps - n_steps) > MAX_JITTER:
        return None
    return n_steps


def records_with_past(context: Context, parsed: ParsedInput, memory: Memory) -> list[Record]:
    """Return the records of `parsed`, each preceded by the stored rows that can affect its fill.

    `memory` gives the number of such rows for the key of a series. In each result, `Record.past`
    counts the rows that were put in front.
    """
    records = []
    for series, record in zip(parsed.series, parsed.records, strict=True):
        boundary = _boundary_timestamps(context, series)
        if boundary is None or series.step is None:
            records.append(record)
            continue
        past = context[series.key]
        max_rows = memory(series.key)
        n_steps = steps_since_past(context, series)
        if n_steps is None:  # the stored and the new rows are not on one regular grid
            clock, _ = series.step
            elapsed = elapsed_time(boundary, clock)[1]
            record = _prepend_off_grid(past, max_rows, elapsed, record)
        elif n_steps <= max_rows:  # they are on one grid, and close enough to matter
            n_absent = n_steps - 1
            record = _prepend(past, max_rows - n_absent, n_absent, record)
        records.append(record)
    return records


def updated_context(context: Context, parsed: ParsedInput, memory: Memory) -> Context:
    """Return a new context in which each series ends with its timestamped rows in `parsed`.

    `memory` gives, for the key of a series, the number of rows that are worth keeping.
    """
    n_series = len({*context, *(series.key for series in parsed.series)})
    max_rows = max(MAX_CONTEXT_VALUES // (n_series * parsed.values[0].size), MIN_CONTEXT_ROWS)
    records = records_with_past(context, parsed, memory)

    updated = dict(context)
    for series, record in zip(parsed.series, records, strict=True):
        if series.timestamps is None:
            continue
        if series.timeline is None:
            stop = record.past + series.length
        else:  # leave out any isolated timestamps far beyond the end of the timeline
            stop = record.past + series.start + series.timeline.length
        n_rows = min(memory(series.key), max_rows)
        tail = record[max(stop - n_rows, 0) : stop]
        # Views would keep a large record in memory, and change along with the caller's array.
        values, errors, labels, censoring = deepcopy(
            (tail.values, tail.errors, tail.labels, tail.censoring)
        )
        times = None if tail.times is None else tail.row_times - tail.row_times[-1]
        updated[series.key] = Past(
            values, errors, series.timestamps[[-1]], times, labels, censoring
        )
    return updated


def check_follows(context: Context, parsed: ParsedInput) -> None:
    """Raise unless all rows have timestamps, and come after the stored rows of their series."""
    for series in parsed.series:
        if series.timestamps is None:
            raise ValueError(
                "update needs the time of each row, but X is read by position. Give X, and the "
                "training data, a time index, a time column or times=."
            )
        if series.key in context and _boundary_timestamps(context, series) is None:
            of_series = f" of series {series.key}" if series.key else ""
            raise ValueError(
                f"X holds a row{of_series} at {series.timestamps.describe(0)}, but the rows given "
                f"so far run to {context[series.key].end.describe(0)}. Pass update only later "
                "rows, each of them once."
            )


def _boundary_timestamps(context: Context, series: Series) -> Timestamps | None:
    """Return two timestamps: the last stored one of a series, and its first new one.

    The result is None unless all new rows come after the stored ones.
    """
    past = context.get(series.key)
    if past is None or series.timestamps is None or series.timestamps.kind != past.end.kind:
        return None
    if series.start > 0:  # some rows lie far before `series.timestamps`
        return None
    last = past.end
    first = series.timestamps[:1]
    if {last.is_zoned, first.is_zoned} == {True, False}:
        last = _in_time_zone_of(last, first)
    if first.instants[0] > last.instants[0]:
        return last.followed_by(first)
    return None


def _in_time_zone_of(timestamp: Timestamps, reference: Timestamps) -> Timestamps:
    """Give a timestamp the UTC offset of another, keeping its local time.

    This makes the two comparable when only one has a time zone. It warns unless that zone is UTC.
    """
    assert timestamp.wall is not None
    assert reference.wall is not None
    reference_offset = reference.wall - reference.instants
    if np.any(timestamp.wall - timestamp.instants) or np.any(reference_offset):
        warn(
            "Either the new timestamps or the earlier ones have no time zone, so both are read "
            "as local times. If those without one are in UTC, use tz_localize('UTC')."
        )
    return replace(timestamp, instants=timestamp.wall - reference_offset)


def _prepend(past: Past, max_rows: int, n_absent: int, record: Record) -> Record:
    """Put the last `max_rows` stored rows, then `n_absent` rows of NaN, in front of a record."""
    row_shape = record.values.shape[1:]
    past_values = past.values[-max_rows:].reshape(-1, *row_shape)
    absent_shape = (n_absent, *row_shape)
    n_prepended = len(past_values) + n_absent
    values = np.concatenate([past_values, np.full(absent_shape, np.nan), record.values])

    def joined(earlier: np.ndarray | None, later: np.ndarray | None) -> np.ndarray | None:
        """Join arrays that are 0 wherever they are not given."""
        if earlier is None and later is None:
            return None
        result = np.zeros(values.shape)
        if earlier is not None:
            result[: len(past_values)] = earlier[-max_rows:].reshape(past_values.shape)
        if later is not None:
            result[n_prepended:] = later
        return result

    errors = joined(past.errors, record.errors)
    censoring = joined(past.censoring, record.censoring)
    labels = None
    if record.labels is not None:
        labels = np.pad(record.labels, [(n_prepended, 0), (0, 0)], constant_values=np.nan)
        if past.labels is not None:
            labels[: len(past_values)] = past.labels[-max_rows:]
    return replace(
        record, values=values, errors=errors, past=n_prepended, labels=labels, censoring=censoring
    )


def _prepend_off_grid(past: Past, max_rows: int, elapsed: float, record: Record) -> Record:
    """Put the last `max_rows` stored rows in front of a record, and give every row a time.

    `elapsed` is the time from the last stored row to the first row of the record.
    """
    past_times = past.times
    if past_times is None:
        step = record.step if record.step else 1.0
        past_times = step * np.arange(1 - len(past.values), 1)
    times = np.append(past_times[-max_rows:], elapsed + record.row_times)
    return _prepend(past, max_rows, 0, record).at(times - times[0])
