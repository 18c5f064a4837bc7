"""Cumulative counters, such as energy meters, which never fall except when they are reset.

A *count* is what the meter shows. The *total* is the count plus an *offset* that undoes all
earlier resets. A series has shape (n_rows,), with NaN in the gaps. `times` are those of its
rows, in steps of the grid if there is one.
"""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from .._data.gaps import observed_neighbours

FEW_INCREMENTS = 20  # a record with no more than these uses the fitted rate

# A counter that stalls repeats its last count, and then catches up in one leap. That is no evidence
# if it often stands still, as a rain gauge does.
MAX_STANDING_FRACTION = 0.25
MIN_LEAP_RATIO = 1.5  # of the leap to the ninth decile of the rates of increase
MIN_CAUGHT_UP_FRACTION = 0.5  # of the growth that the median rate gives during the stall


class _Counts(NamedTuple):
    """A meter's observations, with what is needed to join them across resets."""

    counts: np.ndarray  # (n_rows,), NaN in gaps and at glitches
    offsets: np.ndarray  # (n_rows,), added to the counts to undo earlier resets; NaN likewise
    rate: float  # the mean increase per unit of time


@dataclass(frozen=True)
class Meter:
    """Joins a meter's counts across its resets, and removes their mean rate of increase.

    Attributes
    ----------
    rate : float
        The increase per unit of time in the training data. It serves for records that are too
        short to estimate it.
    """

    rate: float

    @classmethod
    def learn(cls, series: np.ndarray, times: np.ndarray) -> Self:
        """Estimate the rate of a series of counts."""
        return cls(_find_resets(series, times, default_rate=0.0).rate)

    def forward(self, series: np.ndarray, times: np.ndarray) -> np.ndarray:
        """Return the counts as if the meter had never been reset, minus their linear growth."""
        counts, offsets, rate = _find_resets(series, times, self.rate)
        return counts + offsets - rate * times

    def backward(
        self, estimates: list[np.ndarray], series: np.ndarray, times: np.ndarray
    ) -> list[np.ndarray]:
        """Turn `estimates`, the fill and its quantiles, back into counts.

        Each result lies between the observations of `series` on either side, and falls only at
        a reset.
        """
        counts, offsets, rate = _find_resets(series, times, self.rate)
        before, after = observed_neighbours(np.isnan(counts))
        # Beyond either end the neighbour's index is -1 or n_rows. Both select this NaN.
        counts = np.append(counts, np.nan)
        offsets = np.append(offsets, np.nan)
        totals = counts + offsets  # the counts as if the meter had never been reset
        offset_before = np.nan_to_num(offsets[before])
        offset_after = offsets[after]
        gap_has_reset = offset_after > offset_before

        results = []
        for estimate in estimates:
            total = _clip_where_known(estimate + rate * times, totals[before], totals[after])
            total = np.where(np.isnan(estimate), np.nan, _non_decreasing(total))
            # In a gap with a reset, the new count begins where it is no longer negative.
            is_past_reset = gap_has_reset & ((total >= offset_after) | (before == after))
            count = total - np.where(is_past_reset, offset_after, offset_before)
            # Rounding must not take a count past an observation on its side of the reset.
            lower = np.where(is_past_reset, np.nan, counts[before])
            upper = np.where(gap_has_reset & ~is_past_reset, np.nan, counts[after])
            clipped = _clip_where_known(count, lower, upper)
            results.append(np.where(np.isnan(count), np.nan, clipped))
        return results


def find_stalls(series: np.ndarray, times: np.ndarray) -> np.ndarray:
    """Mark the counts that repeat an earlier one, and end in a leap that makes up for them."""
    is_stalled = np.zeros(len(series), bool)
    rows = np.flatnonzero(~np.isnan(series))
    increments, steps = np.diff(series[rows]), np.diff(times[rows])
    is_rising = (increments > 0) & (steps > 0)
    if is_rising.sum() <= FEW_INCREMENTS or np.mean(increments == 0) > MAX_STANDING_FRACTION:
        return is_stalled
    median_rate, high_rate = np.quantile(increments[is_rising] / steps[is_rising], [0.5, 0.9])

    changes = np.flatnonzero(increments)  # each leads from rows[i] to rows[i + 1]
    firsts = np.append(0, changes[:-1] + 1)  # where each count before a change was first shown
    leaps = increments[changes]
    durations = times[rows[changes + 1]] - times[rows[firsts]]
    is_leap = leaps > MIN_LEAP_RATIO * high_rate * steps[changes]
    catches_up = leaps > MIN_CAUGHT_UP_FRACTION * median_rate * durations
    for first, last in zip(
        firsts[is_leap & catches_up], changes[is_leap & catches_up], strict=True
    ):
        is_stalled[rows[first + 1 : last + 1]] = True
    return is_stalled


def _find_resets(series: np.ndarray, times: np.ndarray, default_rate: float) -> _Counts:
    """Drop the glitches of a meter, and take each remaining fall for a reset.

    Across a reset, the metered quantity is assumed to grow at the mean rate. The rate is estimated
    from the series, except that a short series uses `default_rate` if that is not 0.
    """
    counts = _without_glitches(series)
    rows = np.flatnonzero(~np.isnan(counts))
    increments = np.diff(counts[rows])
    steps = np.diff(times[rows])
    is_reset = increments < 0

    rate = default_rate
    estimates_rate = np.sum(~is_reset) > FEW_INCREMENTS or default_rate == 0
    if estimates_rate and steps[~is_reset].any():
        rate = float(increments[~is_reset].sum() / steps[~is_reset].sum())

    lost_at_reset = np.where(is_reset, rate * steps - increments, 0)
    offsets = np.full(len(series), np.nan)
    offsets[rows[:1]] = 0
    offsets[rows[1:]] = np.cumsum(lost_at_reset)
    return _Counts(counts, offsets, rate)


def _without_glitches(series: np.ndarray) -> np.ndarray:
    """Put NaN at each count that is not between its two neighbours, if those do not decrease.

    Such a count would otherwise be taken for a reset.
    """
    rows = np.flatnonzero(~np.isnan(series))
    values = series[rows]
    previous, current, following = values[:-2], values[1:-1], values[2:]
    is_glitch = (following >= previous) & ((current < previous) | (current > following))
    counts = series.copy()
    counts[rows[1:-1][is_glitch]] = np.nan
    return counts


def _non_decreasing(values: np.ndarray) -> np.ndarray:
    """Average the running maximum from the left and the running minimum from the right.

    Using both flattens a wiggle without favouring either direction of time.
    """
    return (np.fmax.accumulate(values) + np.fmin.accumulate(values[::-1])[::-1]) / 2


def _clip_where_known(values: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """Clip values to bounds, of which NaN means none. A NaN value is replaced by a bound."""
    return np.fmin(np.fmax(values, lower), upper)
