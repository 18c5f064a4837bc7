"""Find spikes that only stand out once a related column is subtracted.

A sensor that fails for a few rows may stay within its usual range. But it then contradicts the
sensors that normally move with it, and would spoil their fills. This is rule 13 in the table of the
package's docstring. A *jump* is the change from one observation to the next.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from ..._data.record import Record
from ..._utils.linalg import TINY
from .detector import OutlierDetector
from .jumps import MIN_SPIKE_SIGMAS, robust_std

MIN_COMMON_JUMPS = 100  # from which the ratio of two columns' jumps is estimated
MIN_CORRELATION = 0.8  # of their jumps; with less, subtracting one column gains little
MAX_COLUMNS = 256  # that are compared in all pairs; a wider table is split
N_PARTNERS = 2  # with which each column is compared, since the closest one may be missing
MAX_JUMP_SIGMAS = 3.0  # jumps are clipped to this, so that the spikes do not hide the relation
# The least height of a contradiction, in standard deviations of the jumps of the difference.
MIN_CONTRADICTION_SIGMAS = 3 * MIN_SPIKE_SIGMAS


def find_contradictions(columns: Sequence[Record], stacked: bool) -> list[np.ndarray]:
    """Return for each column a mask of the spikes that its closest relatives do not share.

    The columns are series on the same rows, without the outliers that each shows by itself. If
    `stacked`, each column holds several independent series along axis 0.
    """
    if len(columns) > MAX_COLUMNS:
        half = len(columns) // 2
        halves = columns[:half], columns[half:]
        return [mask for part in halves for mask in find_contradictions(part, stacked)]
    flags = [np.zeros(column.values.shape, bool) for column in columns]
    for i, j, ratio in _close_pairs(columns):
        first, second = columns[i].values, ratio * columns[j].values
        difference = replace(columns[i], values=first - second, errors=None)
        jumps = np.abs(np.diff(difference.values[~np.isnan(difference.values)]))
        min_height = MIN_CONTRADICTION_SIGMAS * robust_std(jumps)
        if jumps.max() <= min_height:
            continue
        # A constant difference means that the columns agree, not that a sensor is stuck.
        detector = replace(OutlierDetector.learn(difference, stacked), stuck=None)
        is_spike = detector.find(difference)
        if not is_spike.any():
            continue
        # Of the two, the column that has left its own course is at fault.
        first_departure = _departure(first, is_spike)
        second_departure = _departure(second, is_spike)
        flags[i] |= first_departure > np.maximum(second_departure, min_height)
        flags[j] |= second_departure > np.maximum(first_departure, min_height)
    return flags


def _close_pairs(columns: Sequence[Record]) -> Iterator[tuple[int, int, float]]:
    """Yield pairs of columns that jump together, with the ratio of the first's to the second's."""
    jumps = np.array([np.diff(column.values.ravel()) for column in columns])
    is_known = ~np.isnan(jumps)
    if jumps.shape[1] < MIN_COMMON_JUMPS:
        return
    for row, known in zip(jumps, is_known, strict=True):
        limit = MAX_JUMP_SIGMAS * robust_std(row[known]) if known.any() else 0
        row[:] = np.where(known, row.clip(-limit, limit), 0)

    weights = is_known.astype(float)
    products = jumps @ jumps.T
    # Entry (i, j) sums the squared jumps of column i over the rows where column j has a jump too.
    squares = jumps**2 @ weights.T + TINY
    correlations = np.abs(products) / np.sqrt(squares) / np.sqrt(squares.T)
    correlations[weights @ weights.T < MIN_COMMON_JUMPS] = 0
    np.fill_diagonal(correlations, 0)

    pairs = set()
    for i, with_others in enumerate(correlations):
        for j in np.argsort(-with_others)[:N_PARTNERS].tolist():
            if with_others[j] > MIN_CORRELATION:
                pairs.add((min(i, j), max(i, j)))
    for i, j in sorted(pairs):
        yield i, j, float(np.copysign(np.sqrt(squares[i, j] / squares[j, i]), products[i, j]))


def _departure(values: np.ndarray, is_spike: np.ndarray) -> np.ndarray:
    """Return how far the marked values lie from a line between the others, and 0 elsewhere."""
    trusted = np.flatnonzero(~is_spike & ~np.isnan(values))
    departure = np.zeros(values.shape)
    line = np.interp(np.flatnonzero(is_spike), trusted, values.take(trusted))
    departure[is_spike] = np.abs(values[is_spike] - line)
    return departure
