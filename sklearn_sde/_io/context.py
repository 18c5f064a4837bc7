"""The recent past of each series, which new rows that follow it continue."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from .._model.record import Key, Record
from . import clocks
from .reading import Reading
from .series import Series
from .stamps import Stamps
from .timeline import JITTER

MAX_CELLS = 2**21  # in the whole context,
FEWEST_ROWS = 2  # as long as each series keeps this many rows


@dataclass(frozen=True)
class Past:
    """The last rows of a series on its grid, and the stamp of the very last."""

    values: np.ndarray
    errors: np.ndarray | None
    end: Stamps


Context = dict[Key, Past]
Memory = Callable[[Key], int]  # the rows of a series' past that inform a fill


def distance(context: Context, series: Series) -> int | None:
    """Return the steps from a series' past to its first row; None unless all rows follow it."""
    past, line = context.get(series.key), series.timeline
    if past is None or line is None or series.start or line.stamps.kind != past.end.kind:
        return None
    end, first = past.end, line.stamps[:1]
    if first.instants[0] <= end.instants[0]:
        return None
    wall = None if end.wall is None or first.wall is None else np.append(end.wall, first.wall)
    both = Stamps(np.append(end.instants, first.instants), wall, first.real_calendar)
    steps = float(clocks.read(both, line.step[0])[1] / line.step[1])
    # Each of the two stamps may be off the grid by the jitter.
    return round(steps) if steps > 1 - 2 * JITTER else None


def joined(context: Context, reading: Reading, memory: Memory) -> list[Record]:
    """Return the records of a reading, each after as much of its past as is worth it."""
    records = list(reading.records)
    for i, series in enumerate(reading.series):
        steps, record = distance(context, series), records[i]
        if steps is None or (rows := memory(series.key) + 1 - steps) <= 0:
            continue
        past, shape = context[series.key], record.values.shape[1:]
        old, between = past.values[-rows:].reshape(-1, *shape), np.zeros((steps - 1, *shape))
        errors = None
        if past.errors is not None or record.errors is not None:
            old_errors = np.zeros(old.shape) if past.errors is None else past.errors[-rows:]
            new_errors = np.zeros(record.values.shape) if record.errors is None else record.errors
            errors = np.concatenate([old_errors.reshape(old.shape), between, new_errors])
        values = np.concatenate([old, between + np.nan, record.values])
        records[i] = replace(record, values=values, errors=errors, past=len(old) + len(between))
    return records


def remembered(context: Context, reading: Reading, memory: Memory) -> Context:
    """Return a context that ends with the stamped rows of a reading."""
    n_series = len({*context, *(series.key for series in reading.series)})
    most = max(MAX_CELLS // (n_series * reading.values[0].size), FEWEST_ROWS)
    result = dict(context)
    for series, record in zip(reading.series, joined(context, reading, memory), strict=True):
        if series.timeline is not None:
            stop = record.past + series.start + series.timeline.length
            kept = record[max(stop - min(memory(series.key), most), 0) : stop]
            # Copies, which neither keep a large record alive nor follow changes to it.
            errors = None if kept.errors is None else kept.errors.copy()
            result[series.key] = Past(kept.values.copy(), errors, series.timeline.stamps[[-1]])
    return result


def check_follows(context: Context, reading: Reading) -> None:
    """Raise unless all rows of a reading are stamped, and later than the past of their series."""
    for series in reading.series:
        if series.timeline is None:
            raise ValueError(
                "update needs the time of each row, but X is read by position. Give X, and the "
                "training data, a time index or a time column."
            )
        if series.key in context and distance(context, series) is None:
            which = f" of series {series.key}" if series.key else ""
            raise ValueError(
                f"X holds a row{which} at {series.timeline.stamps.describe(0)}, but the rows seen "
                f"so far run to {context[series.key].end.describe(0)}. Pass update only later "
                "rows, each of them once."
            )
