"""Planning of the rows that `fill_gaps` adds for absent timestamps."""

import numpy as np

from ..._utils.runtime import warn
from ..containers.adapter import Adapter, Insertion, SeriesKeys
from ..time.timestamps import Timestamps
from .series import Series

# Insertion by default warns beyond this ratio of rows in the result to rows in the input.
MAX_SILENT_GROWTH_FACTOR = 3


def plan_insertion(source: Adapter, all_series: list[Series]) -> Insertion | None:
    """Return the rows to add for absent timestamps, or None if none are to be added."""
    if source.time is None or not source.inserts_rows:
        return None
    if not any(series.timeline and series.timeline.has_absent_rows for series in all_series):
        return None
    new_timestamps = []
    new_cells = []
    template_rows = []
    record_start = 0  # in the concatenated records
    for series in all_series:
        timeline = series.timeline
        if timeline is not None and timeline.has_absent_rows:
            clock, _ = timeline.step
            absent = np.delete(np.arange(timeline.length), timeline.positions)
            new_timestamps.append((timeline.timestamps_at(absent), clock))
            new_cells.append(record_start + series.start + absent)
            template_rows.append(np.full(len(absent), series.rows[0]))
        record_start += series.length

    old_timestamps = source.time.timestamps
    n_old = len(old_timestamps)
    source_rows = np.concatenate([np.arange(n_old), *template_rows])
    if source.options.insert is None and len(source_rows) > MAX_SILENT_GROWTH_FACTOR * n_old:
        warn(
            f"Inserting the absent timestamps turns the {n_old:,} rows of {source.input_name} "
            f"into {len(source_rows):,}, so most values are imputed. Pass insert=False to keep "
            "the rows, max_gap to fill only short gaps, or insert=True if this is intended."
        )
    batches = [timestamps for timestamps, _ in new_timestamps]
    order = _result_order(old_timestamps, batches, source.keys, source_rows)
    return Insertion(new_timestamps, np.concatenate(new_cells), source_rows[n_old:], order)


def warn_if_rows_stay_absent(source: Adapter, all_series: list[Series]) -> None:
    """Warn that a statistic misses the absent timestamps, unless the user has chosen that."""
    is_chosen = source.options.insert is not None or source.time is None or source.time.is_complete
    if is_chosen or source.inserts_rows:
        return
    timelines = [series.timeline for series in all_series if series.timeline]
    n_absent = sum(timeline.length - len(timeline.positions) for timeline in timelines)
    if n_absent:
        warn(
            f"{source.input_name} has no rows for {n_absent:,} timestamp(s), so totals leave them "
            "out. To include them, pass insert=True to reconstruct. Otherwise pass insert=False."
        )


def _result_order(
    old: Timestamps, new: list[Timestamps], keys: SeriesKeys | None, source_rows: np.ndarray
) -> np.ndarray:
    """Return the permutation that sorts the old rows, followed by the new, like the input.

    Input that is sorted by time, in either direction, stays so. Any other is sorted by series,
    in order of first appearance, and then by time. Rows without a timestamp go last.
    `source_rows` gives, for each old or new row, an old row of the same series.
    """
    instants = np.concatenate([old.instants, *(batch.instants for batch in new)])
    _, time_ranks = np.unique(instants, return_inverse=True)
    has_time = old.is_valid
    rank_changes = np.diff(time_ranks[: len(old)][has_time])
    is_descending = np.all(rank_changes <= 0)
    time_key = -time_ranks if is_descending else time_ranks

    # np.lexsort sorts by the last key first.
    if keys is None:
        sort_keys = [time_key]
    else:
        _, first_row_of_series = np.unique(keys.codes, return_index=True)
        series_key = first_row_of_series[keys.codes][source_rows]
        if is_descending or np.all(rank_changes >= 0):
            sort_keys = [series_key, time_key]
        else:
            sort_keys = [time_key, series_key]
    return np.lexsort([*sort_keys, ~has_time[source_rows]])
