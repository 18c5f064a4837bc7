"""The rows from which the model of a long record is learned."""

from functools import partial, reduce
from math import prod
from typing import Any

import numpy as np
from scipy import signal

SAMPLE_CELLS = 2**19  # read to learn the model
FEWEST_ROWS = 64  # in one window of the sample
MAX_WINDOWS = 8
SHORTEST_GAP, LONGEST_GAP = 256, 4096  # rows between two windows
LEAP = 4.0  # about twice what a random walk shows across a gap
ENOUGH = 256  # values of a column, short of which the whole record is searched for more


def sample_rows(array: Any, independent: bool, is_table: bool) -> tuple[np.ndarray, int]:
    """Return evenly spread windows as one record, and the rows in each window."""
    budget = max(SAMPLE_CELLS // prod(array.shape[1:]), FEWEST_ROWS)
    if budget >= len(array):
        return array.compute(), len(array)
    count = MAX_WINDOWS if independent else int(np.clip(budget // 2048, 1, MAX_WINDOWS))
    window, stretch = budget // count, len(array) / count
    pieces = {}
    for part in range(count):
        best = -1, np.empty(0)
        # Look elsewhere in this part of the record if its middle is mostly missing.
        for place in (0.5, 0, 1, 0.25, 0.75):
            start = int(part * stretch + place * (stretch - window))
            found = start, array[start : start + window].compute()
            best = max(found, best, key=lambda piece: _information(piece[1]))
            if _information(best[1]) > (best[1][0].size, best[1].size // 2):
                break
        pieces[best[0]] = best[1]
    pieces |= _for_missed_columns(array, list(pieces.values()), window, is_table)
    ordered = [pieces[start] for start in sorted(pieces)]
    if independent:
        return np.concatenate(ordered), window
    return reduce(partial(_splice, window=window), ordered), window


def _splice(before: np.ndarray, after: np.ndarray, window: int) -> np.ndarray:
    """Join two windows so that their cycles stay in phase, with a gap for the level to change.

    A jump in phase would smear each line, and a long gap makes the fit many times slower.
    """
    if len(after) < min(len(before), window):  # kept for a rare column, so it has no rows to spare
        return _splice(after[::-1], before[::-1], window)[::-1]
    span = min(len(before), len(after) // 8, window // 8, LONGEST_GAP)
    if span > 1:
        end, start = (_standardised(rows) for rows in (before[-span:], after[: 2 * span]))
        likeness = signal.fftconvolve(start, end[::-1], "valid", axes=0).sum(axis=1)
        after = after[likeness.argmax() + span :]
    gap, longest = min(SHORTEST_GAP, span), min(len(after) // 4, window // 4, LONGEST_GAP)
    while 0 < 2 * gap <= longest and _is_leap(before[-gap:], after[gap : 2 * gap]):
        gap *= 2
    return np.concatenate([before, np.full_like(after[:gap], np.nan), after[gap:]])


def _standardised(rows: np.ndarray) -> np.ndarray:
    table = np.ma.masked_invalid(rows.reshape(len(rows), -1))
    return (table.anom(axis=0) / table.std(axis=0)).filled(0)


def _is_leap(before: np.ndarray, after: np.ndarray) -> bool:
    """Tell whether some column's level differs by far more than it wanders within these rows."""
    a, b = map(np.ma.masked_invalid, (before, after))
    return bool(
        np.ma.filled(abs(a.mean(0) - b.mean(0)) > LEAP * (a.std(0) + b.std(0)), False).any()
    )


def _information(values: np.ndarray) -> tuple[int, int]:
    """Count the places at which a window's values vary in time, then its observed cells."""
    if not len(values):
        return -1, 0
    varies = np.fmax.reduce(values) > np.fmin.reduce(values)
    return int(varies.sum()), int(np.sum(~np.isnan(values)))


def _for_missed_columns(
    array: Any, pieces: list[np.ndarray], window: int, is_table: bool
) -> dict[int, np.ndarray]:
    """Search the record for the columns that the sample saw too little of, or saw constant.

    Return the best window of each by its first row. A field counts as one column.
    """
    width = prod(array.shape[1:]) if is_table else 1
    missed = np.flatnonzero(
        count_values(np.concatenate(pieces), width)[0] < min(ENOUGH, window // 2)
    )
    if not len(missed):
        return {}
    blocks = array.rechunk((window, *array.shape[1:]))
    counts = blocks.reshape(len(array), -1).map_blocks(
        count_values, width, chunks=(1, width), meta=np.empty((0, 0), int)
    )
    counts, windows = counts.compute()[:, missed], {}
    for i in np.unique(counts.argmax(axis=0)[counts.any(axis=0)]).tolist():
        values = blocks.blocks[i].compute()
        # Only the rows in which such a column lives, so that the sample stays small.
        own = missed[counts.argmax(axis=0) == i]
        alive = ~np.isnan(values.reshape(len(values), -1, width)[..., own]).all(axis=(1, 2))
        first, last = np.flatnonzero(alive)[[0, -1]]
        windows[i * window + int(first)] = values[first : last + 1]
    return windows


def count_values(values: np.ndarray, width: int) -> np.ndarray:
    """Count each column's observed values; a constant column has only one to show."""
    table = values.reshape(-1, width)
    counts = np.sum(~np.isnan(table), axis=0)
    return np.where(np.fmax.reduce(table) > np.fmin.reduce(table), counts, counts > 0)[None]
