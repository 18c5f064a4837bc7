"""The quantities in which the outlier rules are stated: times, jumps and their robust scale.

The rules see only the observed values, with those of all records joined into one sequence.
`values` has shape (n_observed,). `steps`, of shape (n_observed - 1,), holds the time from each to
the next, and is infinite from one record to the next. `times` counts in typical steps.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

# The height of a spike, in standard deviations of a jump. In Gaussian data about one value in a
# million stands so far out.
MIN_SPIKE_SIGMAS = 4.3
MIN_GAP_STEPS = 1.5  # typical steps from which two observations have a gap between them
# The lags, in typical steps, at which `JumpScale.changes` is tabulated. Pickles depend on them.
LAGS = 2 ** np.arange(21)
RECORD_SEPARATION = LAGS[-1]  # observations at least so far apart belong to different records

# The two values of a `period` that stand for no cycle.
NO_DETRENDING = 0
LOCAL_SLOPE = 1


class JumpScale(NamedTuple):
    """The size of a series' ordinary changes, in the data's units.

    Attributes
    ----------
    jump : float
        The robust standard deviation of a detrended jump over one typical step.
    threshold : float
        The least height of a spike.
    changes : ndarray of shape (2, len(lags))
        The robust standard deviation of the change over each lag, of the raw series and of the
        detrended one.
    step : float
        The size of the series' largest level shift if it often has them, and otherwise 0.
    lags : ndarray
        Those of `changes`, in typical steps.
    """

    jump: float
    threshold: float
    changes: np.ndarray
    step: float = 0.0
    lags: np.ndarray = LAGS

    def change_std(self, lags: np.ndarray, detrended: np.ndarray | bool = False) -> np.ndarray:
        """Return the standard deviation of the change over each lag, at least that of a jump.

        `detrended` marks the lags over which the trend is known, and has been removed.
        """
        raw_std = np.interp(lags, self.lags, self.changes[0])
        detrended_std = np.interp(lags, self.lags, self.changes[1])
        return np.maximum(np.where(detrended, detrended_std, raw_std), self.jump)


def observed_sequence(lines: np.ndarray, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the `steps` and `values` of series and their times, both (n_series, n_rows)."""
    observed = ~np.isnan(lines)
    observed_times = times[observed]
    steps = np.subtract(observed_times[1:], observed_times[:-1], dtype=float)
    series_ends = observed.sum(axis=1).cumsum() - 1  # the last observation of each series
    is_between_series = (series_ends >= 0) & (series_ends < len(steps))
    steps[series_ends[is_between_series]] = np.inf
    return steps, lines[observed]


def times_from_steps(steps: np.ndarray, typical_step: float) -> np.ndarray:
    """Return the time of each observation in typical steps, with records finitely far apart."""
    return np.append(0, np.cumsum(np.minimum(steps / typical_step, 2 * RECORD_SEPARATION)))


def robust_std(changes: np.ndarray, quantile: float = 0.85) -> np.ndarray:
    """Estimate a standard deviation along the last axis from a quantile of the absolute values.

    The estimate is consistent for a Gaussian of mean 0.
    """
    sizes = np.sort(np.abs(changes))
    return sizes[..., int(quantile * sizes.shape[-1])] / special.ndtri((1 + quantile) / 2)


def run_bounds(mask: np.ndarray) -> np.ndarray:
    """Return the start and the stop of each run of True, with shape (n_runs, 2)."""
    return np.flatnonzero(np.diff(mask, prepend=False, append=False)).reshape(-1, 2)


def detrend(times: np.ndarray, values: np.ndarray, period: float) -> np.ndarray:
    """Subtract from each jump the slope that comparable jumps have, and sum the jumps again.

    With a `period` of `LOCAL_SLOPE`, the comparable jumps are the adjacent ones, up to the next
    gap. With that of a cycle, in typical steps, they are those at the same phase of adjacent
    cycles. Jumps across gaps stay as they are, and the level of the result is arbitrary.
    """
    if period == NO_DETRENDING:
        return values
    steps = np.diff(times).clip(0.5)  # nearly equal times must not give huge slopes
    jumps = np.diff(values)
    short = np.flatnonzero(steps < MIN_GAP_STEPS)

    if period == LOCAL_SLOPE:
        groups = short - np.arange(len(short))  # constant from one gap to the next
        slopes = (jumps / steps)[short]
        if len(short):  # a few steep jumps in a row are no trend
            slopes[np.abs(slopes) > MIN_SPIKE_SIGMAS * robust_std(slopes)] = 0
    else:
        # The offset of 0.1 keeps the midpoints off the point at which the phase wraps around.
        phases = np.round((times[short] + steps[short] / 2 + 0.1) % period, 3)
        short = short[np.argsort(phases, kind="stable")]
        groups = np.sort(phases)
        slopes = (jumps / steps)[short]

    jumps[short] -= _median_of_neighbours(slopes, groups) * steps[short]
    return np.append(0, np.cumsum(jumps))


def _median_of_neighbours(slopes: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """Return the median of the two slopes before and the two after each one, within its group.

    A spike does not move this median. It is shrunk toward 0 where the middle two of the four
    disagree. A neighbour outside the group is replaced by the opposite one, or else by 0.
    """
    neighbours = np.arange(len(slopes)) + np.array([[-2], [-1], [1], [2]])
    in_group = np.concatenate([[-1, -1], groups, [-1, -1]])[neighbours + 2] == groups
    nearby = np.where(in_group, slopes.take(neighbours, mode="clip"), 0)
    a, b, c, d = np.where(in_group, nearby, nearby[::-1])
    # The middle two of four numbers, in either order, without a sort.
    middle_1 = np.maximum(np.minimum(a, b), np.minimum(c, d))
    middle_2 = np.minimum(np.maximum(a, b), np.maximum(c, d))
    max_size = 2 * np.minimum(np.abs(middle_1), np.abs(middle_2))
    return np.clip((middle_1 + middle_2) / 2, -max_size, max_size)
