"""Learning the thresholds of the spike rules from a training series.

In this order: the scale of ordinary changes, a threshold above the series' heavy tail, the size of
its level shifts, and the height of any pulse that recurs. `times` counts in typical steps.
"""

import numpy as np

from .jumps import (
    LAGS,
    MIN_GAP_STEPS,
    MIN_SPIKE_SIGMAS,
    RECORD_SEPARATION,
    JumpScale,
    detrend,
    robust_std,
    run_bounds,
)
from .runs import MAX_RUN_LENGTH, RunSearch, Spikes

MIN_RELATIVE_JUMP = 1e-7  # times the data's radius; smaller jumps are rounding error
SMALL_SAMPLE_MARGIN = 8  # the scale of n jumps is uncertain, and is raised by 1 + this / n
PAIRS_PER_LAG = 256  # of observations, from which the change over a lag is estimated
CHANGE_QUANTILE = 0.8  # of their differences, likewise

TAIL_QUANTILE = 0.995  # of the jumps, which measures a heavy tail
TAIL_MARGIN = 1.5  # the factor by which a spike must exceed that quantile
MAX_TAIL_FACTOR = 3  # the largest further factor, for a tail far beyond a Gaussian's

MIN_PULSE_INTERVALS = 3
# The error allowed in an interval between pulses, as a fraction of the median interval. A few
# intervals agree by chance more easily, so they must agree more closely.
FEW_INTERVALS = 8
FEW_INTERVALS_TOLERANCE = 0.03
MANY_INTERVALS_TOLERANCE = 0.2
RARE_GAP_FRACTION = 0.1  # of the steps; with fewer gaps, runs do not border them by chance


def calibrate(
    times: np.ndarray, values: np.ndarray, period: float, radius: float
) -> tuple[JumpScale, float]:
    """Return the scale of a series' changes, and the height of its recurring pulse or 0.

    `period` selects the detrending, as in `detrend`. `radius` is the result of `data_radius`.
    """
    detrended = detrend(times, values, period)
    jumps = np.abs(np.diff(detrended))
    raw_jumps = np.abs(np.diff(values))
    is_short = np.diff(times) < MIN_GAP_STEPS
    is_move = is_short & (raw_jumps > 0)

    # A series that stays at one value is measured by its moves: dry days say nothing about the
    # size of showers. Rounded data cannot resolve a jump below half their last digit.
    stays_at_median = (raw_jumps == 0) & (values[1:] == np.median(values))
    resolution = max(raw_jumps[is_move].min() / 2, MIN_RELATIVE_JUMP * radius)
    jump_std = _jump_std(jumps[is_short & ~stays_at_median], resolution)
    gaussian_scale = JumpScale(
        jump=float(jump_std),
        threshold=float(MIN_SPIKE_SIGMAS * jump_std),
        changes=_change_stds(times, values, detrended),
    )

    spikes = RunSearch(times, detrended, gaussian_scale).find_spikes()
    threshold = _threshold_above_tail(jumps, is_move, spikes.heights, gaussian_scale.threshold)
    shift_size = _level_shift_size(jumps, is_move, spikes, threshold)
    # Pulses may have raised the threshold above their height, so lower runs count here too.
    may_be_pulse = np.abs(spikes.heights) > threshold / MAX_TAIL_FACTOR
    pulse = _recurring_pulse_height(times, np.where(may_be_pulse, spikes.heights, 0))
    return gaussian_scale._replace(threshold=float(threshold), step=shift_size), pulse


def _jump_std(jumps: np.ndarray, resolution: float) -> float:
    """Return a robust standard deviation of the jumps, of at least `resolution`.

    The estimate from the median resists many spikes. That from a higher quantile allows for
    heavier tails, and may raise it up to twofold.
    """
    from_median = float(robust_std(jumps, 0.5))
    from_shoulder = float(robust_std(jumps, 0.85))
    std = max(from_median, min(from_shoulder, 2 * from_median), resolution)
    return std * (1 + SMALL_SAMPLE_MARGIN / len(jumps))


def _change_stds(times: np.ndarray, values: np.ndarray, detrended: np.ndarray) -> np.ndarray:
    """Return the table `JumpScale.changes`, which never decreases with the lag.

    It compares observations that are 1, 2, 4, ... indices apart, at their median lag in time.
    """
    offsets = LAGS[len(times) / 2 > LAGS]
    earlier = np.linspace(0, len(times) - 1 - offsets, PAIRS_PER_LAG, axis=1).round().astype(int)
    later = earlier + offsets[:, None]
    lags = np.median(times[later] - times[earlier], axis=1)
    table = []
    for series in (values, detrended):
        stds = robust_std(series[later] - series[earlier], CHANGE_QUANTILE)
        table.append(np.interp(LAGS, lags, np.maximum.accumulate(stds)))
    return np.array(table)


def _signal_jumps(is_move: np.ndarray, is_spike: np.ndarray) -> np.ndarray:
    """Mark the moves, of shape (n_observed - 1,), that lead neither into a spike nor out of one."""
    return is_move & ~is_spike[1:] & ~is_spike[:-1]


def _threshold_above_tail(
    jumps: np.ndarray, is_move: np.ndarray, heights: np.ndarray, gaussian_threshold: float
) -> float:
    """Raise the threshold for spikes until it clears the tail of the signal's jumps.

    Candidate spikes below the threshold count as signal, and may raise it further. So it climbs a
    continuous heavy tail, but stops short of spikes that stand apart from that tail.

    With a fixed threshold, clean real records get over twice as many false outliers.

    `jumps` are the absolute changes of the detrended series, and `is_move` marks those that are not
    0 and span no gap. `heights` holds each value's signed height as a candidate spike, or 0.
    """
    threshold = gaussian_threshold
    while True:
        signal = jumps[_signal_jumps(is_move, np.abs(heights) > threshold)]
        if not len(signal):
            return threshold
        tail = TAIL_MARGIN * np.quantile(signal, TAIL_QUANTILE)
        raised = tail * min(tail / gaussian_threshold, MAX_TAIL_FACTOR)
        if raised <= threshold:
            return threshold
        threshold = raised


def _level_shift_size(
    jumps: np.ndarray, is_move: np.ndarray, spikes: Spikes, threshold: float
) -> float:
    """Return the largest jump outside certain spikes if level shifts are common, and else 0.

    They are common if there are at least half as many as there are ambiguous spikes. Such a spike
    may then be one more level shift, whose other side is hidden in the gap.
    """
    is_spike = np.abs(spikes.heights) > threshold
    shifts = np.flatnonzero(_signal_jumps(is_move, is_spike) & (jumps > threshold))
    n_shifts = np.sum(np.diff(shifts, prepend=-np.inf) > MAX_RUN_LENGTH)  # close ones count once
    n_ambiguous = len(run_bounds(is_spike & spikes.is_ambiguous))
    if n_shifts == 0 or 2 * n_shifts < n_ambiguous:
        return 0.0
    return float(jumps[_signal_jumps(is_move, is_spike & ~spikes.is_ambiguous)].max())


def _recurring_pulse_height(times: np.ndarray, heights: np.ndarray) -> float:
    """Return the median height of the upward, or else the downward, runs if they are periodic.

    Return 0 if neither are.
    """
    is_gap = np.diff(times) >= MIN_GAP_STEPS
    borders_gap = np.append(is_gap, False) | np.append(False, is_gap)
    for in_run in (heights > 0, heights < 0):
        first_and_last = run_bounds(in_run) - [0, 1]
        intervals = np.diff(times[first_and_last].mean(axis=1))
        intervals = intervals[(intervals > 0) & (intervals < RECORD_SEPARATION)]
        # Runs that recur only beside gaps are artefacts of those gaps.
        gaps_are_rare = is_gap.mean() < RARE_GAP_FRACTION
        follows_gaps = gaps_are_rare and np.sum(in_run & borders_gap) > len(intervals)
        if not follows_gaps and _are_regular(intervals):
            return float(np.median(heights[in_run]))
    return 0.0


def _are_regular(intervals: np.ndarray) -> bool:
    """Tell whether clearly more than half of the intervals are once or twice their median.

    Twice allows for a pulse that fell into a gap.
    """
    n_intervals = len(intervals)
    if n_intervals < MIN_PULSE_INTERVALS:
        return False
    tolerance = MANY_INTERVALS_TOLERANCE if n_intervals > FEW_INTERVALS else FEW_INTERVALS_TOLERANCE
    multiples = intervals / np.median(intervals)
    is_regular = np.abs(multiples - np.rint(multiples).clip(1, 2)) < tolerance
    return bool(is_regular.mean() > 0.5 + 1 / np.sqrt(n_intervals + 2))
