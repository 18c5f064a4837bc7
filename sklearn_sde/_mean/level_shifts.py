"""Detection of a few abrupt, lasting level shifts in a series, as after the swap of a sensor.

Left in the data, they would inflate the spectrum and widen every prediction interval. A shift's
*position* is the index, among the observations, of the first one at the new level.
"""

from typing import NamedTuple

import numpy as np

MAX_SHIFTS = 4  # in a record; more are its normal behaviour, and are left to the spectrum
MIN_SEGMENT_VALUES = 50  # observations on either side of a shift
MIN_SHIFT_SIGMAS = 4.0  # its size, in standard deviations of the series without the shifts
MIN_CANDIDATE_SIGMAS = MIN_SHIFT_SIGMAS / 2  # the same for the first, noisy estimate of its size
MAX_JUMP_RATIO = 4.0  # a jump so many times smaller than the largest is no candidate


class LevelShifts(NamedTuple):
    """What the shifts add to each row of a series. Both arrays have shape (n_rows,)."""

    mean: np.ndarray  # 0 at the end of the series
    variance: np.ndarray  # 0 but in the gaps that hide a shift


def find_level_shifts(series: np.ndarray) -> LevelShifts | None:
    """Return the level shifts of a series with NaN in its gaps, or None if it has none.

    A shift within a gap may have come at any time. So there the mean is a ramp, and the variance
    is that of a mixture of the two levels.
    """
    missing = np.isnan(series)
    rows = np.flatnonzero(~missing)
    if len(rows) <= 2 * MIN_SEGMENT_VALUES:
        return None
    values = series[rows]
    # Take a running median of three, so that no spike hides a shift.
    previous, following = values[:-2], values[2:]
    values[1:-1] = values[1:-1].clip(
        np.minimum(previous, following), np.maximum(previous, following)
    )

    jumps = np.diff(values)
    positions = _candidate_positions(jumps)
    if len(positions):
        is_large = _is_large(values, positions, jumps[positions - 1], MIN_CANDIDATE_SIGMAS)
        positions = positions[is_large]
    if not len(positions):
        return None
    sizes = _refined_sizes(values, positions, jumps[positions - 1])
    sizes = np.where(_is_large(values, positions, sizes, MIN_SHIFT_SIGMAS), sizes, 0)
    if not sizes.any():
        return None

    offsets = _offsets(positions, sizes, len(values))
    all_rows = np.arange(len(series))
    mean = np.interp(all_rows, rows, offsets)
    variance = np.maximum(np.interp(all_rows, rows, offsets**2) - mean**2, 0)
    return LevelShifts(mean, np.where(missing, variance, 0))


def _candidate_positions(jumps: np.ndarray) -> np.ndarray:
    """Return the positions of the largest jumps that are far from each other and from the ends."""
    sizes = np.abs(jumps)
    positions = np.sort(np.argpartition(-sizes, MAX_SHIFTS)[:MAX_SHIFTS]) + 1
    lengths = np.diff(positions, prepend=0, append=len(jumps) + 1)
    positions = positions[np.minimum(lengths[:-1], lengths[1:]) >= MIN_SEGMENT_VALUES]
    return positions[sizes[positions - 1] > sizes.max() / MAX_JUMP_RATIO]


def _offsets(positions: np.ndarray, sizes: np.ndarray, n_values: int) -> np.ndarray:
    """Return the step function that has these shifts, and ends at 0."""
    return np.cumsum(np.bincount(positions, sizes, n_values)) - sizes.sum()


def _is_large(
    values: np.ndarray, positions: np.ndarray, sizes: np.ndarray, min_sigmas: float
) -> np.ndarray:
    """Mark the shifts that exceed so many standard deviations of the values without them."""
    residuals = values - _offsets(positions, sizes, len(values))
    return np.abs(sizes) > min_sigmas * np.std(residuals)


def _refined_sizes(values: np.ndarray, positions: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Measure each shift as the difference between the means of a window on either side.

    Wide windows average out noise, and narrow ones avoid drift. The width is the power of 2 at
    which that difference is typically smallest once the shifts' first `sizes` are removed.
    """
    residuals = values - _offsets(positions, sizes, len(values))
    sums = np.append(0, np.cumsum(residuals))
    shortest_segment = np.diff(positions, prepend=0, append=len(values)).min()
    max_width = min(shortest_segment, len(values) // 8)

    smallest_error = np.inf
    corrections = np.zeros(len(positions))
    for width in 2 ** np.arange(int(np.log2(max_width)) + 1):
        differences = (sums[2 * width :] - 2 * sums[width:-width] + sums[: -2 * width]) / width
        typical_error = float(np.median(np.abs(differences)))
        if typical_error < smallest_error:
            smallest_error = typical_error
            corrections = differences[positions - width]
    return sizes + corrections
