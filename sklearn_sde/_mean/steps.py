"""Detection of a few abrupt, lasting steps in a series, as after the swap of a sensor.

Left in the data, they would inflate the spectrum and widen every prediction interval. A step's
*position* is the index, among the observations, of the first one at the new level.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from .._utils.linalg import TINY

MAX_STEPS = 4  # in a record; more are its normal behaviour, and are left to the spectrum
# A step lasts on either side for this fraction of the observations, or for the most in this range.
SEGMENT_FRACTION = 0.1
SEGMENT_RANGE = 10, 50
MIN_VALUES = 40  # fewer do not tell a step from the series' usual behaviour
MIN_STEP_SIGMAS = 4.0  # its height, in standard deviations of the series without the steps
MIN_CANDIDATE_SIGMAS = MIN_STEP_SIGMAS / 2  # the same for the first, noisy estimate of its height
MAX_HEIGHT_RATIO = 4.0  # a jump so many times smaller than the largest is no candidate
# Single values would seem to measure a height best, as the running median makes neighbours equal.
MIN_WINDOW = 2
# Of `MAX_STEPS` steps in one direction, the largest is at least this fraction of the series' std.
MIN_JUMP_OVER_STD = 0.5


class Steps(NamedTuple):
    """The steps of a series, as a mean in each of its rows.

    A step within a gap may have come at any time. So the expected level there is a ramp, and each
    draw steps once.
    """

    offset: np.ndarray  # 0 at the end of the series
    basis: np.ndarray  # (n_steps, n_rows), each step at the size of its height's standard error
    hidden_heights: np.ndarray  # in a gap that hides a step, its height; else 0
    hidden_probabilities: np.ndarray  # in such a gap, the probability that the step has come


def may_have_steps(table: np.ndarray) -> np.ndarray:
    """Quickly mark the columns of a table that are worth searching for steps."""
    observed = ~np.isnan(table)
    counts = observed.sum(axis=0)
    if counts.max() < MIN_VALUES:
        return np.zeros(table.shape[1], bool)
    last_rows = np.maximum.accumulate(observed * np.arange(len(table))[:, None])
    jumps = np.abs(np.diff(np.take_along_axis(table, last_rows, 0), axis=0))
    deviations = table - np.nansum(table, axis=0) / np.maximum(counts, 1)
    std = np.sqrt(np.nansum(deviations**2, axis=0) / np.maximum(counts, 1))
    return (counts >= MIN_VALUES) & (np.fmax.reduce(jumps, initial=0) > MIN_JUMP_OVER_STD * std)


def find_steps(series: np.ndarray, times: np.ndarray, min_width: int = MIN_WINDOW) -> Steps | None:
    """Return the steps of a series with NaN in its gaps, or None if it has none.

    A height is measured between windows of at least `min_width` values.
    """
    rows = np.flatnonzero(~np.isnan(series))
    if len(rows) < MIN_VALUES:
        return None
    values = series[rows]
    # Take a running median of three, so that no spike hides a step.
    low, high = np.minimum(values[:-2], values[2:]), np.maximum(values[:-2], values[2:])
    values[1:-1] = values[1:-1].clip(low, high)

    jumps = np.diff(values)
    positions = _candidate_positions(values, jumps)
    while len(positions):
        heights, error = _refined_heights(values, positions, jumps[positions - 1], min_width)
        if _is_large(values, positions, heights, MIN_STEP_SIGMAS).all():
            return _on_rows(times, rows, positions, heights, error)
        positions = np.delete(positions, np.abs(heights).argmin())
    return None


def _candidate_positions(values: np.ndarray, jumps: np.ndarray) -> np.ndarray:
    """Return the positions of the largest jumps that are large enough, and last.

    Candidates are dropped one by one, the smaller first, so that noise never vetoes a step nearby.
    """
    sizes = np.abs(jumps)
    largest = np.sort(np.argpartition(sizes, -MAX_STEPS)[-MAX_STEPS:])
    # Removing a step at every one of these jumps leaves the least scatter possible. A jump that is
    # small even beside that scatter cannot pass the test below, so it is dropped at once.
    least_std = _std_within_segments(values, 1 + largest)
    min_size = max(MIN_CANDIDATE_SIGMAS * least_std, sizes[largest].max() / MAX_HEIGHT_RATIO)
    positions = 1 + largest[sizes[largest] > min_size]

    shortest, longest = SEGMENT_RANGE
    min_length = min(max(SEGMENT_FRACTION * len(values), shortest), longest)
    while len(positions):
        lengths = _segment_lengths(positions, len(values))
        fails = np.minimum(lengths[:-1], lengths[1:]) < min_length
        if not fails.any():
            fails = ~_is_large(values, positions, jumps[positions - 1], MIN_CANDIDATE_SIGMAS)
        if not fails.any():
            break
        dropped = positions[np.where(fails, sizes[positions - 1], np.inf).argmin()]
        positions = positions[positions != dropped]
    return positions


def _segment_lengths(positions: np.ndarray, n_values: int) -> np.ndarray:
    """Return the number of values before the first step, between the steps, and after the last."""
    edges = np.concatenate([[0], positions, [n_values]])
    return edges[1:] - edges[:-1]


def _std_within_segments(values: np.ndarray, positions: np.ndarray) -> float:
    """Return the standard deviation of the values about the mean of their segment."""
    lengths = _segment_lengths(positions, len(values))
    means = np.add.reduceat(values, [0, *positions]) / lengths
    residuals = values - means.repeat(lengths)
    return float(np.sqrt(residuals @ residuals / len(values)))


def _offsets(positions: np.ndarray, heights: np.ndarray, n_values: int) -> np.ndarray:
    """Return the step function that has these steps, and ends at 0."""
    levels = np.concatenate([[0], heights.cumsum()])
    return (levels - levels[-1]).repeat(_segment_lengths(positions, n_values))


def _is_large(
    values: np.ndarray, positions: np.ndarray, heights: np.ndarray, min_sigmas: float
) -> np.ndarray:
    """Mark the steps that exceed so many standard deviations of the values without them."""
    residuals = values - _offsets(positions, heights, len(values))
    residuals -= residuals.sum() / len(values)
    return heights**2 > min_sigmas**2 * (residuals @ residuals) / len(values)


def _refined_heights(
    values: np.ndarray, positions: np.ndarray, jumps: np.ndarray, min_width: int
) -> tuple[np.ndarray, float]:
    """Measure each step as the difference between the means of a window on either side.

    Wide windows average out noise, and narrow ones avoid drift. The width is the power of 2 at
    which that difference is typically smallest once the `jumps` are removed. Its standard
    deviation is returned too, as the error of the heights.
    """
    residuals = values - _offsets(positions, jumps, len(values))
    sums = np.append(0, np.cumsum(residuals))
    shortest_segment = _segment_lengths(positions, len(values)).min()
    max_width = min(shortest_segment, len(values) // 8)

    smallest_error = np.inf
    corrections = np.zeros(len(positions))
    widths = 2 ** np.arange(int(np.log2(max_width)) + 1)
    for width in widths[widths >= min_width]:
        differences = (sums[2 * width :] - 2 * sums[width:-width] + sums[: -2 * width]) / width
        typical_error = float(np.median(np.abs(differences)))
        if typical_error < smallest_error:
            smallest_error = typical_error
            corrections = differences[positions - width]
    return jumps + corrections, smallest_error / ndtri(0.75)


def _on_rows(
    times: np.ndarray, rows: np.ndarray, positions: np.ndarray, heights: np.ndarray, error: float
) -> Steps:
    """Spread steps between the observed `rows` over all rows, which lie at these times."""
    ramps = np.zeros((len(positions), len(times)))  # from -1 before each step to 0 after it
    hidden_heights, hidden_probabilities = np.zeros((2, len(times)))
    for ramp, position, height in zip(ramps, positions, heights, strict=True):
        before, after = rows[position - 1], rows[position]
        gap = slice(before + 1, after)
        probabilities = (times[gap] - times[before]) / max(times[after] - times[before], TINY)
        ramp[: before + 1] = -1
        ramp[gap] = probabilities - 1
        hidden_heights[gap] = height
        hidden_probabilities[gap] = probabilities
    # An error in a height leaves the series' average as it is, since the level was fitted to that.
    basis = error * (ramps - ramps[:, rows].mean(axis=1, keepdims=True))
    return Steps(heights @ ramps, basis, hidden_heights, hidden_probabilities)
