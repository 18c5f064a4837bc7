"""The spike finder for one axis: its choice of detrending, rules 8 and 9, and the causal rule.

`steps` and `values` are a sequence of observations, as `jumps.observed_sequence` returns it.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from ..periodicity import MIN_CYCLES, dominant_period
from .calibration import calibrate
from .gross import GROSS_OUTLIER_FACTOR, data_radius, is_gross_outlier
from .jumps import (
    LOCAL_SLOPE,
    MIN_GAP_STEPS,
    MIN_SPIKE_SIGMAS,
    NO_DETRENDING,
    RECORD_SEPARATION,
    JumpScale,
    detrend,
    observed_sequence,
    robust_std,
    times_from_steps,
)
from .runs import VOLATILITY_QUANTILE, VOLATILITY_WINDOW, RunSearch, Spikes

MIN_VALUES_FOR_OUTLIERS = 12  # observations needed to estimate the size of an ordinary jump
SAMPLE_STRETCH_LENGTH = 4096  # a long record is learned from stretches of so many observations
MEDIAN_ABS_GAUSSIAN = 0.674  # the median of |x| for a standard Gaussian x

MAX_DETRENDED_STD_RATIO = 0.8  # the local slope is removed if that shrinks the jumps so much
MAX_CYCLIC_THRESHOLD_RATIO = 0.7  # a cycle is removed if that lowers the threshold so much
MIN_CYCLE_CORRELATION = 0.4  # of the jumps with those one period later
MAX_JUMP_SIGMAS = 3  # jumps are clipped to this, so that spikes do not hide the cycle

LEVEL_SHIFT_MARGIN = 1.5  # the factor by which an ambiguous spike must exceed the level shifts
# Heights from 0.4 to 2.1 times that of a recurring pulse match it.
PULSE_RANGE_CENTRE = 1.25
PULSE_RANGE_HALF_WIDTH = 0.85


@dataclass(frozen=True)
class SpikeFinder:
    """Finds the spikes and gross outliers along one axis.

    Attributes
    ----------
    usual_step : float
        The median time between observations.
    period : int
        What is removed before the search: `NO_DETRENDING`, `LOCAL_SLOPE` in a smooth series, or
        else a cycle of so many rows.
    jump_scale : JumpScale
        The size of the ordinary changes.
    radius : float
        The radius of the training data about their median, without gross outliers.
    pulse : float
        The signed height of a pulse that recurs, and so is signal, or 0.
    acyclic : SpikeFinder or None
        If `period` is that of a cycle, the finder that ignores it. It serves for causal fills,
        and for records too short to show the cycle.
    """

    usual_step: float
    period: int
    jump_scale: JumpScale
    radius: float
    pulse: float
    acyclic: "SpikeFinder | None" = None

    @classmethod
    def learn(cls, lines: np.ndarray, line_times: np.ndarray) -> Self | None:
        """Learn from series and their times, both of shape (n_series, n_rows).

        Return None if there are too few observations, or if adjacent ones never differ.
        """
        steps, values = observed_sequence(lines, line_times)
        proper_steps = steps[(steps > 0) & (steps < np.inf)]
        if len(proper_steps) + 1 < MIN_VALUES_FOR_OUTLIERS:
            return None
        step = float(np.median(proper_steps))
        radius = data_radius(values)
        in_sample = _training_sample(values, radius)
        times = times_from_steps(steps, step)[in_sample]
        values = values[in_sample]
        is_short = np.diff(times) < MIN_GAP_STEPS
        raw_jumps = np.diff(values)[is_short]
        if not raw_jumps.any():
            return None

        raw_std = robust_std(raw_jumps)
        detrended_std = robust_std(np.diff(detrend(times, values, LOCAL_SLOPE))[is_short])
        is_smooth = detrended_std < MAX_DETRENDED_STD_RATIO * raw_std
        detrending = LOCAL_SLOPE if is_smooth else NO_DETRENDING
        scale, pulse = calibrate(times, values, detrending, radius)
        acyclic = cls(step, detrending, scale, radius, pulse)

        # A fast cycle makes ordinary jumps as large as those of a spike, unless it is removed.
        is_one_regular_series = len(lines) == 1 and line_times.dtype.kind == "i"
        if is_one_regular_series and scale.threshold > 2 * values.std():
            period = _period_of_jumps(lines[0], raw_std)
            if period:
                cyclic_scale, pulse = calibrate(times, values, period / step, radius)
                if cyclic_scale.threshold < MAX_CYCLIC_THRESHOLD_RATIO * scale.threshold:
                    return cls(step, period, cyclic_scale, radius, pulse, acyclic=acyclic)
        return acyclic

    def find(self, steps: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Mark the outliers among the values by rules 1 to 9."""
        if self.acyclic is not None and len(values) < MIN_CYCLES * self.period:
            return self.acyclic.find(steps, values)
        # Most series have no jump anywhere near the threshold, and need no search.
        if len(values) < 3 or np.abs(np.diff(values)).max() < self.jump_scale.threshold / 2:
            return np.zeros(len(values), bool)

        is_outlier = is_gross_outlier(values, self.radius)
        remaining = ~is_outlier
        times = times_from_steps(steps, self.usual_step)[remaining]
        period = self.period if self.acyclic is None else self.period / self.usual_step
        detrended = detrend(times, values[remaining], period)
        if np.abs(np.diff(detrended)).max(initial=0) > self.jump_scale.threshold:
            spikes = RunSearch(times, detrended, self.jump_scale).find_spikes()
            is_outlier[remaining] = (
                (spikes.heights != 0)
                & ~_may_be_level_shift(spikes, self.jump_scale.step)
                & ~_matches_pulse(spikes.heights, self.pulse)
            )
        return is_outlier

    def find_causally(self, steps: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Mark the values that lie far from the median of the three before them.

        Such a value must also follow a quiet stretch or be a gross outlier, and a recurring pulse
        is exempt. A level shift is flagged too, until it has moved that median.
        """
        if self.acyclic is not None:
            return self.acyclic.find_causally(steps, values)
        times = times_from_steps(steps, self.usual_step)
        first, second, third = values[:-3], values[1:-2], values[2:-1]
        medians = np.clip(third, np.minimum(first, second), np.maximum(first, second))
        heights = values[3:] - medians
        lags = times[3:] - times[:-3]
        is_high = np.abs(heights) > self.jump_scale.threshold + 2 * self.jump_scale.change_std(lags)
        is_candidate = is_high & (lags < RECORD_SEPARATION) & ~_matches_pulse(heights, self.pulse)

        candidates = 3 + np.flatnonzero(is_candidate)
        is_outlier = np.zeros(len(values), bool)
        is_outlier[candidates] = self._stands_out_from_past(
            times, values, candidates, np.abs(heights[is_candidate])
        )
        return is_outlier

    def _stands_out_from_past(
        self, times: np.ndarray, values: np.ndarray, candidates: np.ndarray, heights: np.ndarray
    ) -> np.ndarray:
        """Apply rules 1 and 6 to the values at `candidates`, using only the jumps before them.

        A spike needs a full, quiet window of the same record before it. A gross outlier does not.
        `heights` are the candidates' absolute heights.
        """
        past = candidates[:, None] - np.arange(1, VOLATILITY_WINDOW + 1)
        ages = times[candidates, None] - times[past.clip(0)]
        in_record = (past >= 0) & (ages < RECORD_SEPARATION)
        past_jumps = np.abs(np.diff(values[past.clip(0)]))
        sorted_jumps = np.sort(np.where(in_record[:, 1:], past_jumps, 0))
        local_scale = sorted_jumps[:, int(VOLATILITY_QUANTILE * VOLATILITY_WINDOW)]
        is_gross = heights > GROSS_OUTLIER_FACTOR * np.maximum(self.radius, sorted_jumps[:, -1])
        is_isolated = in_record.all(axis=1) & (heights > MIN_SPIKE_SIGMAS * local_scale)
        return is_gross | is_isolated


def may_have_spikes(values: np.ndarray) -> bool:
    """Tell quickly, without a fitted finder, whether any jump is far beyond the median one."""
    jumps = np.sort(np.abs(np.diff(values[~np.isnan(values)])))
    if len(jumps) + 1 < MIN_VALUES_FOR_OUTLIERS:
        return False
    median_jump = jumps[len(jumps) // 2]
    return bool(jumps[-1] > MIN_SPIKE_SIGMAS * median_jump / MEDIAN_ABS_GAUSSIAN)


def _may_be_level_shift(spikes: Spikes, shift_size: float) -> np.ndarray:
    """Rule 8: keep a run beside a gap unless it is clearly higher than the series' level shifts.

    The run may be the start or the end of a level that the gap hides.
    """
    return spikes.is_ambiguous & (np.abs(spikes.heights) <= LEVEL_SHIFT_MARGIN * shift_size)


def _matches_pulse(heights: np.ndarray, pulse: float) -> np.ndarray:
    """Rule 9: keep a run about as high as the series' recurring pulse, which is signal.

    Nothing matches a `pulse` of 0.
    """
    return np.abs(heights - PULSE_RANGE_CENTRE * pulse) < PULSE_RANGE_HALF_WIDTH * abs(pulse)


def _training_sample(values: np.ndarray, radius: float) -> np.ndarray:
    """Mark the values to learn from: stretches from all over the record, without gross outliers.

    The stretches are counted from both ends, so that the direction of time does not matter.
    """
    index = np.arange(len(values))
    stretch = np.minimum(index, index[::-1]) // SAMPLE_STRETCH_LENGTH
    stride = 1 + len(values) // (4 * SAMPLE_STRETCH_LENGTH)
    in_sample = stretch % stride == 0
    return in_sample & (np.abs(values - np.median(values[in_sample])) <= radius)


def _period_of_jumps(series: np.ndarray, jump_std: np.ndarray) -> int:
    """Return the period in rows with which the jumps of a regular series repeat, or 0."""
    first_observed = np.isnan(series).argmin()
    max_jump = MAX_JUMP_SIGMAS * jump_std
    jumps = np.diff(series[first_observed:]).clip(-max_jump, max_jump)
    return dominant_period(jumps, MIN_CYCLE_CORRELATION)
