"""The rows that `fill_gaps` adds for absent stamps."""

import numpy as np

from .._runtime import warn
from .adapter import Adapter, Insertion
from .series import Series

MULTIPLIED = 3  # times the rows, from which an insertion that was not asked for is reported


def absent_cells(series: Series) -> np.ndarray:
    """Return the cells of a series' timeline that no row holds."""
    if series.timeline is None:
        return np.zeros(0, int)
    absent = np.ones(series.timeline.length, bool)
    absent[series.timeline.positions] = False
    return series.start + np.flatnonzero(absent)


def plan(source: Adapter, series: list[Series]) -> Insertion | None:
    """Decide whether to add rows, and where they go."""
    time = source.time
    if time is None or not source.inserts:
        return None
    stamps, siblings, n_rows = [], [], len(time.stamps)
    for one in series:
        if one.timeline is not None and len(cells := absent_cells(one)):
            stamps.append((one.timeline.stamps_at(cells - one.start), one.timeline.step[0]))
            siblings.append(np.full(len(cells), one.rows[0]))
    if not stamps:
        return None
    sources = np.concatenate([np.arange(n_rows), *siblings])
    if source.options.insert is None and len(sources) > MULTIPLIED * n_rows:
        warn(
            f"Inserting the absent stamps turns the {n_rows:,} rows of {source.called} into "
            f"{len(sources):,}, so most values are made up. Pass insert=False to keep the rows, "
            "max_gap to fill only short gaps, or insert=True if this is meant."
        )
    instants = np.concatenate([time.stamps.instants, *(new.instants for new, _ in stamps)])
    return Insertion(stamps, sources[n_rows:], _order(source, instants, sources))


def _order(source: Adapter, instants: np.ndarray, sources: np.ndarray) -> np.ndarray:
    """Sort all rows by time and series, as the caller's were; rows with no time go last."""
    assert source.time is not None
    known = source.time.stamps.known
    moments = np.unique(instants, return_inverse=True)[1]
    steps = np.diff(moments[: len(known)][known])
    if np.all(steps <= 0):
        moments = -moments
    keys = [moments]
    if source.keys is not None:
        appearance = np.unique(source.keys.codes, return_index=True)[1][source.keys.codes][sources]
        by_time = np.all(steps >= 0) or np.all(steps <= 0)
        keys = [appearance, moments] if by_time else [moments, appearance]
    return np.lexsort([*keys, ~known[sources]])
